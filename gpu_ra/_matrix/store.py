"""A matrix as tables, one permutation a column, and row sums, wherever they have to be kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine, Key, Slab
from gpu_ra._io.spill import SpillArray, TooLargeError
from gpu_ra._matrix.grids import StoredTables, Tables
from gpu_ra._matrix.placement import Demand, place
from gpu_ra._matrix.ring import Ring
from gpu_ra._numerics import allowances
from gpu_ra._types import DeviceArray, Floats, Integers

Operation = Callable[[Slab], None]

_CHUNK_BYTES = 2**22


class Store:
    """Column ``j`` arranges the table ``source[j]``. Its order is unset until it is given one."""

    def __init__(
        self, tables: Tables, source: Integers, engine: Engine, limit: int | None, ring: Ring
    ) -> None:
        self.tables, self.source, self.engine = tables, source, engine
        self.limit, self.ring = limit, ring
        self.n_rows, self.n_columns = tables.n_rows, len(source)
        self.own = ring.share(self.n_columns)
        least, greatest = tables.extremes[source].T
        self._losses, self._gains = (
            float(greatest.clip(min=0).sum()),
            -float(least.clip(max=0).sum()),
        )
        self.magnitude = self._losses + self._gains
        self.key = Key.up_to(self.magnitude)
        self.resident: Slab | None = None
        used = np.unique(source[self.own.start : self.own.stop])
        shared = tables.on_device and engine.name == "cuda" and len(used) == len(tables.extremes)
        demand = Demand(self.n_rows, len(self.own), 0 if shared else len(used), tables.on_demand)
        self.placement = place(demand, engine, limit)
        self.sums = engine.xp.zeros(self.n_rows, np.float64)
        if self.own and not self.placement.slab_columns:
            try:
                order = engine.xp.empty((len(self.own), self.n_rows), np.int32)
                self.resident = self._slab(self.own, order, tables)
            except MemoryError as error:  # another process took the memory that was counted on
                if engine.name != "cuda":
                    raise TooLargeError(f"the matrix does not fit in memory: {error}") from error
                self.placement = place(demand, engine, limit, stream=True)
        if self.resident is None:
            self._orders = SpillArray(
                (len(self.own), self.n_rows), np.int32, self.placement.on_disk
            )
            if not tables.on_demand:
                self.tables = self._spill_tables()

    def slabs(self, changing: bool = True) -> Iterator[Slab]:
        """This process's columns in order. A streamed slab is put back once it has been used."""
        if self.resident is not None:
            yield self.resident
            return
        step = max(self.placement.slab_columns, 1)
        for start in range(0, len(self.own), step):
            spilled = self._orders[start : start + step]
            order = self.engine.upload(spilled)
            yield self._slab(self.own[start : start + step], order, self.tables)
            if changing and order is not spilled:
                spilled[:] = self.engine.download(order)

    def begin(self, operation: Operation, sums: DeviceArray, changing: bool = True) -> None:
        """This process's part in a pass over the columns. ``Ring.close`` completes the pass."""
        self.ring.receive(self.engine, sums)
        for slab in self.slabs(changing):
            operation(replace(slab, sums=sums, key=self.key))
        self.ring.pass_on(self.engine, sums)

    def add_up(self, add: Operation | None = None) -> DeviceArray:
        """Fresh row sums, of every column or of those that ``add`` accumulates."""
        sums = self.engine.xp.zeros(self.n_rows, np.float64)
        self.begin(add or self.engine.accumulate, sums, changing=False)
        self.ring.close(self.engine, sums)
        return sums

    def resum(self) -> None:
        self.sums = self.add_up()

    def shuffle(self, seed: int) -> None:
        for slab in self.slabs():
            self.engine.shuffle(slab, seed)
        self.resum()

    def arrange(self, chunks: Iterable[DeviceArray]) -> None:
        """Take every column's order, and add the rows up afresh."""
        self.set_order(chunks)
        self.resum()

    def set_order(self, chunks: Iterable[DeviceArray]) -> None:
        """Take every column's order, a few columns at a time. The sums are left stale."""
        stop = 0
        for chunk in chunks:
            start, stop = stop, stop + len(chunk)
            first, last = max(start, self.own.start), min(stop, self.own.stop)
            if first < last:
                part = self.engine.upload(chunk[first - start : last - start])
                lines = slice(first - self.own.start, last - self.own.start)
                if self.resident is None:
                    self._orders[lines][:] = self.engine.download(part)
                else:
                    self.engine.xp.copyto(self.resident.order[lines], part)

    def orders(self) -> Iterator[Integers]:
        """Every column's order on the host, a few columns at a time. All ranks must ask."""
        for rank in range(self.ring.size):
            for lines in self.chunks(len(self.ring.share(self.n_columns, rank))):
                chunk: Any = None
                if rank == self.ring.rank and self.resident is None:
                    chunk = self._orders[lines]
                elif rank == self.ring.rank and self.resident is not None:
                    chunk = self.engine.download(self.resident.order[lines])
                yield self.ring.agree(chunk, rank)

    def values(self, indices: Integers) -> Iterator[Floats]:
        """Tables on the host, a few at a time."""
        tables = self.held_tables()
        for lines in self.chunks(len(indices)):
            wanted, places = np.unique(indices[lines], return_inverse=True)
            yield self.engine.download(tables.load(self.engine, wanted))[places]

    def table_variances(self) -> Floats:
        tables, indices = self.held_tables(), np.arange(len(self.tables.extremes))[:, None]
        each = [self.engine.moments(tables.load(self.engine, k)[0]).variance for k in indices]
        return self.ring.agree(np.array(each))

    def held_tables(self) -> Tables:
        """The tables, sharing the resident copy if that is whole."""
        if self.resident is None or len(self.resident.values) < len(self.tables.extremes):
            return self.tables
        return StoredTables(self.resident.values, self.tables.extremes)

    def chunks(self, n_lines: int) -> list[slice]:
        size = min(_CHUNK_BYTES, (self.limit or 2**62) // 16)
        step = max(1, size // (8 * self.n_rows))
        return [slice(start, min(start + step, n_lines)) for start in range(0, n_lines, step)]

    def rounding(self, total: float) -> float:
        """The most by which a freshly added row can be wrong, if it comes to ``total``."""
        terms = allowances.terms_of(total, self._losses, self._gains)
        return allowances.of_row(self.n_columns) * terms

    def _slab(self, columns: range, order: DeviceArray, tables: Tables) -> Slab:
        used, source = np.unique(self.source[columns.start : columns.stop], return_inverse=True)
        values, source = tables.load(self.engine, used), self.engine.upload(source.astype(np.int32))
        return Slab(values, source, order, None, self.key, columns.start)

    def _spill_tables(self) -> Tables:
        indices = np.arange(len(self.tables.extremes))
        spill = SpillArray((len(indices), self.n_rows), np.float64, self.placement.on_disk)
        for lines in self.chunks(len(indices)):
            spill[lines][:] = self.engine.download(self.tables.load(self.engine, indices[lines]))
        return StoredTables(spill, self.tables.extremes)
