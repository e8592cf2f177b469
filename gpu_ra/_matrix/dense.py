"""A caller's dense matrix, on its way into a store and back out."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._checks import check_values, naming, to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.selection import on_gpu, select_engine
from gpu_ra._io.spill import SpillArray, TooLargeError
from gpu_ra._laws.portfolio import default_names
from gpu_ra._matrix.placement import WORK_BYTES_PER_ROW, Demand, place
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import LARGEST, StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._tables.frames import is_frame, read_frame
from gpu_ra._types import DeviceArray

_CELLS_AT_ONCE = 2**19
_SORTING_BYTES = 64  # a cell: twice what CuPy takes to sort it


class Dense:
    """Rows × risks, of any real type and strides. The array is only ever read."""

    def __init__(self, matrix: Any, run: Run) -> None:
        self._given, self._run = matrix, run
        self._names: Sequence[Any] = range(2**31)
        with naming("matrix"):
            if is_frame(matrix):
                samples, _, _, self._index = read_frame(matrix, whole_rows=True)
                self._names, matrix = list(samples), np.array(list(samples.values())).T
            shape = matrix.shape if hasattr(matrix, "shape") else np.shape(matrix)
            if len(shape) != 2 or 0 in shape:
                raise ValueError(f"it must be rows × risks and not empty, but has shape {shape}")
            self.n_rows, self.n_columns = map(int, shape)
            self.engine = run.engine(self.n_rows * self.n_columns, matrix)
            self._on_device = on_gpu(matrix) and self.engine.name == "cuda"
            self.xp: Any = self.engine.xp if self._on_device else np
            self._matrix = self.xp.asarray(matrix) if self._on_device else to_host(matrix)
        # On a device, the array that is returned holds the sorted columns until the end.
        self._result = self._reserve() if self._on_device else None
        demand = Demand(self.n_rows, self.n_columns, 0 if self._on_device else self.n_columns)
        self._on_disk = place(demand, self.engine, run.settings.memory_limit).on_disk

    def store(self) -> tuple[Store, DeviceArray]:
        """A store of the sorted columns, and the row sums as they were given."""
        xp, values = self.xp, self._lines()
        extremes, sums = np.empty((self.n_columns, 2)), xp.zeros(self.n_rows, np.float64)
        for lines, columns in self._chunks():
            sorted_columns = values[lines]
            xp.copyto(sorted_columns, columns)
            with np.errstate(all="ignore"):
                for table in sorted_columns:
                    xp.add(sums, table, out=sums)
            if self._on_device:
                xp.copyto(sorted_columns, xp.sort(sorted_columns, axis=1))
            else:
                sorted_columns.sort(axis=1)
            for end, rows in enumerate((slice(1), slice(-1, None))):  # NaN sorts last
                extremes[lines, end] = to_host(xp.ascontiguousarray(sorted_columns[:, rows]))[:, 0]
        for column in np.flatnonzero(~(abs(extremes) < LARGEST / self.n_columns).all(axis=1)):
            with naming(f"matrix column {self._names[int(column)]!r}"):
                check_values(self._matrix[:, column])
                raise ValueError("its values are so large that the row sums would overflow")
        source = np.arange(self.n_columns, dtype=np.int32)
        store = self._run.store(StoredColumns(values, extremes), source, self.engine)
        return store, self.engine.upload(sums)

    def arrange(self, store: Store) -> None:
        """As the matrix was given."""
        orders = (self.xp.argsort(x, axis=1, kind="stable") for _, x in self._chunks())
        store.arrange(self.xp.ascontiguousarray(order, dtype=np.int32) for order in orders)

    def fingerprint(self) -> list[Any]:
        digest = hashlib.sha256()
        for _, columns in self._chunks():
            digest.update(np.ascontiguousarray(to_host(columns), dtype=np.float64).data)
        return [self.n_rows, digest.hexdigest()]

    def lines(self) -> Any:
        """A checked copy with a line of float64 for each column, where the matrix is."""
        xp, found = self.xp, self._lines()[:]
        for lines, columns in self._chunks():
            xp.copyto(found[lines], columns)
        for k, line in enumerate(found):
            if not to_host(xp.all(xp.isfinite(line))):
                with naming(f"matrix column {self._names[k]!r}"):
                    check_values(line)
        return found

    @property
    def names(self) -> Sequence[str]:
        is_named = not isinstance(self._names, range)
        return self._names if is_named else default_names(self.n_columns)

    def like_given(self, store: Store) -> tuple[Any, Any, tuple[Any, Any]]:
        """The store's matrix and row sums, as ``wrapped`` gives them."""
        engine, dense = self.engine, self._lines()
        for slab in store.slabs(changing=False):
            for k in range(slab.n_columns):
                column = engine.xp.full(self.n_rows, -0.0)  # the zero that keeps every sign
                engine.accumulate(replace(slab.columns(k, k + 1), sums=column))
                line = dense[slab.first_column + k : slab.first_column + k + 1]
                self.xp.copyto(line[0], column if self._on_device else engine.download(column))
        for rank in range(store.ring.size if store.ring.size > 1 else 0):
            for k in store.ring.share(self.n_columns, rank):
                line = store.ring.agree(to_host(dense[k : k + 1]), rank)
                self.xp.copyto(dense[k : k + 1], engine.upload(line) if self._on_device else line)
        return self.wrapped(dense[:], store.sums)

    def wrapped(
        self, lines: Any, sums: Any, in_place: bool = False
    ) -> tuple[Any, Any, tuple[Any, Any]]:
        """A matrix and its row sums as the kind that was given; and then both matrices as arrays.

        A data frame keeps its index if some rows stay ``in_place``.
        """
        lines, sums = (x if self._on_device else to_host(x) for x in (lines, sums))
        matrix = array = lines.T
        if hasattr(self._given, "iloc"):
            kept = [str(name) in self._names for name in self._given.columns]
            matrix = type(self._given)(
                matrix, self._index if in_place else None, self._given.columns[kept]
            )
        elif is_frame(self._given):
            make = getattr(self._given, "from_pydict", type(self._given))  # Arrow, or Polars
            matrix = make(dict(zip(self._names, matrix.T, strict=True)))
        elif on_gpu(self._given) and not self._on_device:
            upload = select_engine("cuda", data=self._given).upload
            matrix, sums = upload(matrix.T).T, upload(sums)
        return matrix, sums, (self._matrix, array)

    def _lines(self) -> Any:
        """Room for a line of float64 for each column."""
        shape = self.n_columns, self.n_rows
        return self._result if self._on_device else SpillArray(shape, np.float64, self._on_disk)

    def _reserve(self) -> DeviceArray:
        needed = (8 * self.n_columns + WORK_BYTES_PER_ROW) * self.n_rows
        if needed <= (free := self.engine.free_bytes()):
            with suppress(MemoryError):
                return self.xp.empty((self.n_columns, self.n_rows), np.float64)
        remedy = "pass it as a NumPy array, which is streamed through the GPU"
        raise TooLargeError.needing("the result for this device array", needed, free, remedy)

    def _chunks(self) -> Iterator[tuple[slice, DeviceArray]]:
        room = self.engine.free_bytes() // _SORTING_BYTES if self._on_device else _CELLS_AT_ONCE
        step = max(1, min(room, _CELLS_AT_ONCE) // self.n_rows)
        for start in range(0, self.n_columns, step):
            columns = self._matrix[:, start : start + step].T
            if columns.dtype.kind not in "biuf":
                with naming("matrix"):
                    columns = check_values(columns)
            yield slice(start, start + step), widened(self.xp, columns)
