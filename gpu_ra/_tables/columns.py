"""A table's column, in the form that suits its origin: Python cells, numbers, or Arrow text."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gpu_ra._tables.cells import is_blank
from gpu_ra._types import Floats, Integers

Parser = Callable[[Any], float | None]
_PLAIN = re.compile(r"[-+.eE0-9 ]*")


class Column(ABC):
    """A blank cell is ``None``, or text with nothing in it."""

    finite = False  #: known to be finite numbers, where a look would mean reading a file again

    @abstractmethod
    def cells(self, rows: Iterable[int]) -> list[Any]: ...

    @abstractmethod
    def labels(self) -> tuple[Integers, list[Any]]:
        """The distinct cells, and for each row the place of its own among them."""

    @abstractmethod
    def matching(self, pattern: str) -> list[int]:
        """The rows with text in which a pattern is found, in either case."""

    def texts(self) -> Sequence[Any]:
        """Cells from which the decimal mark can be told."""
        return self.labels()[1]

    def numbers(self, parse: Parser) -> Floats:
        """NaN where a cell is not a number. It may be the table's own array, of any real type."""
        codes, cells = self.labels()
        return np.array([parse(cell) for cell in cells], dtype=np.float64)[codes]

    def faults(self, values: Floats) -> Integers:
        """The rows that are not blank, and yet gave no finite value."""
        codes, cells = self.labels()
        filled = np.array([not is_blank(cell) for cell in cells])
        return np.flatnonzero(filled[codes] & ~np.isfinite(values))


class Cells(Column):
    def __init__(self, cells: Sequence[Any]) -> None:
        self._cells = list(cells)

    def cells(self, rows: Iterable[int]) -> list[Any]:
        return [self._cells[row] for row in rows]

    def labels(self) -> tuple[Integers, list[Any]]:
        return np.arange(len(self._cells)), self._cells

    def matching(self, pattern: str) -> list[int]:
        return _matching(enumerate(self._cells), pattern)

    def numbers(self, parse: Parser) -> Floats:
        try:  # the quick way, for a column of bare numbers
            if parse(".5") and _PLAIN.fullmatch("".join(self._cells)):
                return np.array(self._cells, dtype=np.float64)
        except (TypeError, ValueError):
            pass
        return super().numbers(parse)


class Numbers(Column):
    """Values that are parsed already. A NaN stands for a cell in ``others``, or for ``nan``."""

    def __init__(
        self,
        values: Any,
        others: dict[int, Any] | None = None,
        nan: Any = np.nan,
        finite: bool = False,
    ) -> None:
        self._values, self._others, self._nan = values, others or {}, nan
        self.finite = finite

    def cells(self, rows: Iterable[int]) -> list[Any]:
        rows = list(rows)
        values = self._values[rows].astype(np.float64).tolist()
        return [
            x if x == x else self._others.get(k, self._nan)
            for k, x in zip(rows, values, strict=True)
        ]

    def labels(self) -> tuple[Integers, list[Any]]:
        distinct, codes = np.unique(self._values, return_inverse=True)
        codes[list(self._others)] = distinct.size + np.arange(len(self._others))
        return codes, [x if x == x else None for x in distinct.tolist()] + [*self._others.values()]

    def matching(self, pattern: str) -> list[int]:
        return _matching(self._others.items(), pattern)

    def texts(self) -> Sequence[Any]:
        return ()

    def numbers(self, parse: Parser) -> Floats:
        parsed = {row: x for row, cell in self._others.items() if (x := parse(cell)) is not None}
        values: Floats = self._values.copy() if parsed else self._values
        if parsed:
            values[list(parsed)] = list(parsed.values())
        return values

    def faults(self, values: Floats) -> Integers:
        if self.finite or np.isfinite(values).all():
            return np.empty(0, dtype=np.int64)
        faulty = np.isinf(values) if self._nan is None else ~np.isfinite(values)
        faulty[list(self._others)] = ~np.isfinite(values[list(self._others)])
        return np.flatnonzero(faulty)


class Words(Column):
    """An Arrow array that is not numeric. Python sees only its distinct cells."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def cells(self, rows: Iterable[int]) -> list[Any]:
        return [self._array[int(row)].as_py() for row in rows]

    def labels(self) -> tuple[Integers, list[Any]]:
        from pyarrow import compute

        distinct = self._array.unique()
        return compute.index_in(self._array, distinct).to_numpy(), distinct.to_pylist()

    def matching(self, pattern: str) -> list[int]:
        from pyarrow import compute

        if "string" not in str(self._array.type):
            return []
        found = compute.match_substring_regex(self._array, pattern, ignore_case=True)
        return list(np.flatnonzero(found.fill_null(False).to_numpy()).tolist())


def from_arrow(array: Any, keep: Callable[[Any], Any] = np.asarray) -> Column:
    """A chunked Arrow array as a column. ``keep`` says where its numbers are to be held."""
    from pyarrow import types

    if types.is_dictionary(array.type) or str(array.type) == "string_view":
        array = array.cast(getattr(array.type, "value_type", "large_string"))
    if not any(
        kind(array.type) for kind in (types.is_integer, types.is_floating, types.is_decimal)
    ):
        return Words(array)
    values = (
        array if types.is_floating(array.type) else array.cast("float64", safe=False)
    ).to_numpy()
    if not array.null_count:
        return Numbers(keep(values), finite=bool(np.isfinite(values).all()))
    undefined = np.flatnonzero(np.isnan(values) & array.is_valid().to_numpy())
    return Numbers(keep(values), dict.fromkeys(undefined.tolist(), np.nan), nan=None)


def from_numpy(array: Any, finite: bool = False) -> Column:
    return Numbers(array, finite=finite) if array.dtype.kind in "iuf" else Cells(array.tolist())


def _matching(cells: Iterable[tuple[int, Any]], pattern: str) -> list[int]:
    search = re.compile(pattern, re.IGNORECASE).search
    return [row for row, cell in cells if isinstance(cell, str) and search(cell)]
