"""Tables for terminals, notebooks, spreadsheets and other programs."""

import csv
import html
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from gpu_ra._atomic import replacing
from gpu_ra._extras import require
from gpu_ra._types import PathLike

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def pandas() -> Any:
    return require("pandas", "files")


def number(value: Any) -> str:
    """Seven significant digits, grouped, and with no exponent at the sizes that losses have."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:,.7g}"


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: words to the left, numbers to the right."""
    body = list(rows)
    cells = [list(header), *([number(value) for value in row] for row in body)]
    columns = []
    for k, column in enumerate(zip(*cells, strict=True)):
        pad = str.rjust if any(isinstance(row[k], float | int) for row in body) else str.ljust
        columns.append([pad(cell, max(map(len, column))) for cell in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def html_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(number(x))}</{tag}>" for x in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def write_csv(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> str | None:
    """Write a file atomically, or return the text. No word can run as a spreadsheet formula."""

    def write(stream: Any) -> None:
        writer = csv.writer(stream)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)

    if path is None:
        write(text := io.StringIO())
        return text.getvalue()
    with replacing(path) as file:
        write(stream := io.TextIOWrapper(file, encoding="utf-8", newline=""))  # type: ignore[type-var]
        stream.detach()
    return None


def write_json(path: PathLike | None, data: Any) -> str:
    """Strict JSON, which has no infinity: such a number becomes the text "Infinity"."""
    text = json.dumps(_finite(data), indent=2, allow_nan=False)
    if path is not None:
        with replacing(path) as file:
            file.write(f"{text}\n".encode())
    return text


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def _finite(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return json.dumps(data) if isinstance(data, float) and not math.isfinite(data) else data
