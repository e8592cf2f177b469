"""A table that holds a square matrix: with or without names, or as a list of pairs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._tables import cells
from gpu_ra._tables.roles import not_numbers
from gpu_ra._tables.table import Table
from gpu_ra._types import Floats


class Labelled(NamedTuple):
    """A matrix with NaN for its blanks, and whichever names it has."""

    across: Sequence[Any] | None
    down: Sequence[Any] | None
    values: Floats
    notes: Sequence[str] = ()


def from_table(table: Table, down: Sequence[Any] | None = None) -> Labelled:
    """``down`` names the rows, if no column does."""
    size, places = len(table.rows), range(len(table.names))
    reasons = [not_numbers(table, k) for k in places]
    sides = [k for k in places if reasons[k].startswith("not numbers") or k in table.indices]
    unnamed = [table.names[k] in ("", f"X{k + 1}") for k in places]
    numeric = [k for k in places if k not in sides and not (unnamed[k] and reasons[k] == "empty")]
    texts = [table.columns[k].texts() for k in numeric]
    table.decimal = table.decimal or cells.decimal_mark(texts, table.delimiter or ",", [])
    table.skip_missing = True
    columns = {k: _numbers(table, k) for k in numeric}
    if _lists_pairs(sides, list(columns.values())):
        first, second = (table.cells(k, stop=size) for k in [*sides, *numeric][:2])
        return from_pairs(zip(first, second, columns[numeric[-1]].tolist(), strict=True))
    if len(numeric) == size + 1 and not (columns[numeric[0]] % 1).any():  # numbers as names
        sides.append(numeric.pop(0))
    if len(numeric) != size:
        raise ValueError(
            f"a correlation matrix is square, but this has {size} rows and {len(numeric)} columns "
            "of numbers"
        )
    across = [table.names[k] for k in numeric]
    named = [names for k in sides if any(names := [*map(cells.tidy, table.cells(k, stop=size))])]
    alike = [x for x in named if {*map(cells.folded, x)} == {*map(cells.folded, across)}]
    is_unnamed = all(unnamed[k] for k in numeric)
    values = np.array([columns[k] for k in numeric]).T
    return Labelled(None if is_unnamed else across, next(iter(alike or named), down), values)


def from_pairs(entries: Iterable[Sequence[Any]]) -> Labelled:
    """Each entry is two names and a number."""
    places: dict[str, tuple[int, str]] = {}
    found: dict[tuple[int, int], float] = {}
    for first, second, value in entries:
        i, j = (
            places.setdefault(cells.folded(x), (len(places), cells.tidy(x)))[0]
            for x in (first, second)
        )
        if value is not None and value == value and found.setdefault((i, j), value) != value:
            raise ValueError(
                f"it has both {found[i, j]:g} and {value:g} for {first!r} and {second!r}"
            )
    values = np.full((len(places), len(places)), np.nan)
    for place, value in found.items():
        values[place] = value
    return Labelled([name for _, name in places.values()], None, values)


def _numbers(table: Table, place: int) -> Floats:
    """In a matrix a dash is a blank, as in the other triangle, and not a zero."""
    values = np.array(table.numbers(place, percentages=True), np.float64)
    values[[*map(cells.is_dash, table.cells(place, stop=values.size))]] = np.nan
    return values


def _lists_pairs(sides: Sequence[int], numeric: Sequence[Floats]) -> bool:
    """Two columns of names and one of numbers. Names that are numbers are whole, and repeat."""
    if sides:
        return len(sides) >= 2 and len(numeric) == 1
    if len(numeric) != 3 or (np.array(numeric[:2]) % 1 != 0).any():
        return False
    diagonal = np.diag(numeric[-len(numeric[0]) :]) if len(numeric[0]) in (2, 3) else [0]
    return not np.isin(diagonal, (1, 100)).all()
