"""Tables for terminals, notebooks, spreadsheets and other programs."""

import csv
import html
import io
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gpu_ra._extras import require
from gpu_ra._io.atomic import replacing
from gpu_ra._types import PathLike
from gpu_ra._warnings import warn_caller

_OTHER_FORMATS = (".xlsx", ".xls", ".xlsm", ".ods", ".parquet", ".npy", ".json", ".gz", ".zip")

JSON_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Tabular(ABC):
    """A result that can be shown and exported as a table."""

    @abstractmethod
    def _rows(self) -> list[dict[str, Any]]:
        """The table's lines, each with the same keys."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain data."""

    def to_json(self, path: PathLike | None = None) -> str:
        """``to_dict`` as JSON text, which is also written to ``path`` if one is given."""
        return write_json(path, {"format_version": JSON_VERSION} | self.to_dict())

    def to_csv(self, path: PathLike | None = None) -> str | None:
        """Write the table to ``path``, or return it as text."""
        return write_csv(path, *as_table(self._rows()))

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        return pandas().DataFrame(self._rows())

    def _repr_html_(self) -> str:
        return html_table(*as_table(self._rows()))


def as_table(rows: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    header = list(dict.fromkeys(key for row in rows for key in row))
    return header, [[row.get(key) for key in header] for row in rows]


def assumed(texts: Sequence[str]) -> dict[str, str]:
    """A column for a result's assumptions, if it has any."""
    return {"assumptions": "; ".join(texts)} if texts else {}


def plain_table(rows: Sequence[dict[str, Any]]) -> str:
    """For a terminal, where assumptions go at the foot and not in a column."""
    return text_table(
        *as_table([{k: x for k, x in row.items() if k != "assumptions"} for row in rows])
    )


def pandas() -> Any:
    return require("pandas", "files")


def number(value: Any) -> str:
    """Seven significant digits, grouped, and with no exponent at the sizes that losses have."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else "" if value is None else str(value)
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:,.7g}"


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: words to the left, numbers to the right."""
    body = list(rows)
    cells = [list(header), *([number(value) for value in row] for row in body)]
    columns = []
    for k, column in enumerate(zip(*cells, strict=True)):
        pad = str.rjust if any(isinstance(row[k], float | int) for row in body) else str.ljust
        width = max(map(len, column))
        columns.append([pad(cell, width) for cell in column])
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
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        warn_caller(f"{path} is written as CSV text, although its name ends in {suffix}")
    with replacing(path) as file:
        write(stream := io.TextIOWrapper(file, encoding="utf-8", newline=""))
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
