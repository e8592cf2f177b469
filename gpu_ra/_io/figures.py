"""Figures without pyplot, so that drawing needs no screen and touches no global state."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpu_ra._extras import require
from gpu_ra._io.atomic import replacing
from gpu_ra._types import PathLike

WORST, BEST, NEUTRAL = "#d55e00", "#0072b2", "#555555"  # distinct to colour-blind eyes


def new_panels(count: int) -> list[Any]:
    figure = require("matplotlib.figure", "plot").Figure(
        (5.2 * count + 0.8, 4.2), dpi=130, layout="constrained"
    )
    return list(figure.subplots(1, count, squeeze=False)[0])


@contextmanager
def drawing(
    ax: Any, path: PathLike | None, title: str, x_label: str, y_label: str
) -> Iterator[Any]:
    ax = ax or new_panels(1)[0]
    ax.set(title=title, xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    yield ax
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.9, edgecolor="none")
    if isinstance(path, str | os.PathLike) and Path(path).suffix:
        with replacing(path) as file:
            ax.figure.savefig(file, format=Path(path).suffix[1:])
    elif path is not None:
        ax.figure.savefig(path)


def literal(name: str) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")
