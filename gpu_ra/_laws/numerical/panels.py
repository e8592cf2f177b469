"""Fitted panels in the form that an engine reads, with the areas before them."""

from typing import Any

import numpy as np

from gpu_ra._engine.laws import Panels
from gpu_ra._types import Floats, Integers


def panels_of(
    n_laws: int,
    halves: Integers,
    edges: Floats,
    least: Floats,
    most: Floats,
    terms: Floats,
    *more: Floats,
) -> tuple[Panels, list[Floats]]:
    """From panels in any order, with ``more`` about each. An empty half gets zeros."""
    order, counts = np.lexsort((edges, halves)), np.bincount(halves, minlength=2 * n_laws)
    places = np.searchsorted(halves[order], np.flatnonzero(counts == 0))

    def placed(field: Any, blank: int = 0) -> Any:
        return np.insert(field[order], places, blank, axis=0)

    fits = placed(np.where(least != most, np.cumsum(least != most) - 1, -1).astype(np.int32), -1)
    firsts, lows = np.append(0, np.cumsum(np.maximum(counts, 1))), placed(least)
    highs = lows if most is least else placed(most)
    return Panels(firsts, placed(edges), lows, highs, fits, terms), list(map(placed, more))
