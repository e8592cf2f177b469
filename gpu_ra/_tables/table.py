"""``Table``: named columns, the rows still in use, and a record of what was decided about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._options import nearest
from gpu_ra._tables import cells as rules
from gpu_ra._tables.columns import Cells, Column
from gpu_ra._types import Floats, Integers, Mask

PROBED_CELLS = 1000


@dataclass
class Table:
    names: list[str]
    columns: list[Column]
    lines: Sequence[int]  #: where each row is in the file, counted from 1
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  #: to be warned of
    indices: set[int] = field(default_factory=set)  #: the columns that the source calls row names
    decimal: str | None = None
    skip_missing: bool = False
    rule: bool = False  #: whether the first line is all dashes, and no later line has one

    def __post_init__(self) -> None:
        self.rows: range | Integers = range(len(self.lines))
        self._parsed: dict[tuple[int, bool], Floats] = {}

    def keep(self, wanted: Mask) -> None:
        """Go on with only some of the rows in use."""
        rows = np.asarray(self.rows)[wanted] if not wanted.all() else self.rows
        if len(rows) == 0:
            raise ValueError("it has names but no values")
        together = rows[-1] - rows[0] + 1 == len(rows)  # a range is taken without a copy
        self.rows = range(rows[0], rows[-1] + 1) if together else rows

    def take(self, array: Any) -> Any:
        """The entries of the rows in use."""
        rows = self.rows
        return array[rows.start : rows.stop] if isinstance(rows, range) else array[rows]

    def line(self, row: Any) -> int:
        """The line of one of the rows in use."""
        return int(self.lines[self.rows[row]])

    def label(self, place: int) -> str:
        return self.names[place] or f"column {place + 1}"

    def cells(self, place: int, start: int = 0, stop: int = PROBED_CELLS) -> list[Any]:
        return self.columns[place].cells(self.rows[start:stop])

    def raw(self, place: int, percentages: bool = False) -> Floats:
        """A column's numbers, with NaN for every cell that is not one."""
        if (place, percentages) not in self._parsed:
            parse = rules.parse_percentage if percentages else rules.parse
            numbers = self.columns[place].numbers(partial(parse, decimal=self.decimal or "."))
            self._parsed[place, percentages] = numbers
        values: Floats = self.take(self._parsed[place, percentages])
        return values

    def numbers(self, place: int, padded: bool = True, percentages: bool = False) -> Floats:
        """The same, but a cell that is not blank must be a number, unless it pads the column."""
        values, column = self.raw(place, percentages), self.columns[place]
        faults = column.faults(self._parsed[place, percentages])
        if not (faults := faults[np.isin(faults, self.rows)] if faults.size else faults).size:
            return values
        last = np.flatnonzero(~np.isnan(values)).max(initial=-1) if padded else len(values) - 1
        end = self.rows[last] if last >= 0 else -1
        for row, cell in zip(faults.tolist(), column.cells(faults), strict=True):
            absent = rules.is_missing(cell) or rules.is_error(cell)
            if not ((absent and self.skip_missing) or (rules.is_missing(cell) and row > end)):
                raise ValueError(
                    f"line {self.lines[row]}, column {self.label(place)!r}: "
                    f"{cell!r} is not a finite number; {self._remedy(cell, absent)}"
                )
        return values

    def labels(self, place: int) -> tuple[Integers, list[str]]:
        """For each row its place among the column's labels, which ignore case and spacing."""
        codes, cells = self.columns[place].labels()
        codes, spellings = self.take(codes), dict[str, tuple[int, str]]()
        places = np.zeros(len(cells), dtype=np.int64)
        for code in np.flatnonzero(np.bincount(codes, minlength=1)).tolist():
            label = rules.tidy(cells[code])
            places[code] = spellings.setdefault(rules.folded(label), (len(spellings), label))[0]
        return places[codes], [label for _, label in spellings.values()]

    def row_labels(self, place: int) -> Any:
        codes, spellings = self.labels(place)
        return np.array(spellings, dtype=object)[codes]

    def transposed(self, n_labels: int) -> "Table":
        """Each row becomes a column, named by its first cells. Its "lines" are the old columns."""
        rows = list(zip(*(column.cells(self.rows) for column in self.columns), strict=True))
        labels = [" ".join(map(rules.tidy, row[:n_labels])).strip() for row in rows]
        names = [label or f"X{k + 1}" for k, label in enumerate(labels)]
        columns: list[Column] = [Cells(x[n_labels:]) for x in (*rows, self.names)]
        self.notes.append("transposed: each row is a risk, and a line number counts the columns")
        lines = range(n_labels + 1, len(self.names) + 1)
        return replace(self, names=[*names, ""], columns=columns, lines=lines, indices={len(names)})

    def _remedy(self, cell: Any, absent: bool) -> str:
        if absent:
            return "give --skip-missing to leave such cells out"
        if rules.is_percentage(cell):
            return "it is a percentage among amounts; correct it, or see --columns and --lines"
        if isinstance(cell, str) and rules.is_number(cell):
            return f"the decimal mark is taken as {self.decimal!r} (--decimal)"
        return "correct it, or see --columns, --header-row and --lines"


def find(name: str, names: Sequence[str], kind: str = "column") -> int:
    """The place of a name: exactly as written if possible, else whatever its case."""
    for fold in (rules.tidy, rules.folded):
        places = [k for k, other in enumerate(names) if fold(other) == fold(name)]
        if len(places) > 1:
            raise ValueError(f"more than one {kind} is named {name!r}; rename one")
        if places:
            return places[0]
    raise ValueError(f"it has no {kind} {name!r}, only {listed(names)}{nearest(name, names)}")


def listed(items: Sequence[str], most: int = 20) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
