"""A matrix as sorted columns, their permutations and row sums, wherever they have to be kept."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine, Key, Slab
from gpu_ra._io.spill import SpillArray, TooLargeError
from gpu_ra._laws.empirical.samples import Ranks
from gpu_ra._matrix.cuts import Aim, cut
from gpu_ra._matrix.placement import Demand, place
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.sorted_columns import GridColumns, SortedColumns, StoredColumns, moved
from gpu_ra._matrix.tiles import Tiling
from gpu_ra._numerics import allowances
from gpu_ra._types import EPSILON, DeviceArray, Floats, Integers

Operation = Callable[[Slab], None]

_CHUNK_BYTES = 2**22
_WORK_BYTES = {"cuda": 2**29, "cpu": 2**24, "numpy": 2**24}  # of values that are used once
_TILE_BYTES = 2**29  # of host memory; more makes tiles no quicker


class Store:
    """Column ``j`` arranges the sorted column ``source[j]``.

    Its order is unset until it is given one.

    Orders and values take no memory before they are needed. While there is a ``tiling``, it has the
    arrangement, and whole columns' orders are written from it on demand.
    """

    def __init__(
        self,
        sorted_columns: SortedColumns,
        source: Integers,
        engine: Engine,
        limit: int | None,
        ring: Ring,
    ) -> None:
        self.sorted_columns, self.source, self.engine = sorted_columns, source, engine
        self.limit, self.ring = limit, ring
        self.n_rows, self.n_columns = sorted_columns.n_rows, len(source)
        self.own = ring.share(self.n_columns)
        least, greatest = sorted_columns.extremes[source].T
        self._losses, self._gains = (
            float(greatest.clip(min=0).sum()),
            -float(least.clip(max=0).sum()),
        )
        self.magnitude = self._losses + self._gains
        self.key = Key.up_to(self.magnitude)
        used = np.unique(source[self.own.start : self.own.stop])
        shared = (
            sorted_columns.on_device
            and engine.name == "cuda"
            and len(used) == len(sorted_columns.extremes)
        )
        self._demand = Demand(
            self.n_rows, len(self.own), 0 if shared else len(used), sorted_columns.on_demand
        )
        self.placement = place(self._demand, engine, limit)
        self.sums = engine.xp.zeros(self.n_rows, np.float64)
        self.tiling: Tiling | None = None
        self._orders: SpillArray | DeviceArray = None
        self._values: tuple[DeviceArray, DeviceArray] | None = (
            None  # and each column's line of them
        )

    def resident(self) -> Slab | None:
        """The whole matrix, to be changed, if the engine's memory holds it."""
        self._prepare()
        return None if self._streams() or self.ring.size > 1 else next(self.slabs())

    def slabs(self, changing: bool = True) -> Iterator[Slab]:
        """This process's columns in order. A streamed slab is put back once it has been used."""
        self._prepare()
        step = self._slab_columns() if self._streams() else None
        for columns, order in self._blocks(step, changing):
            values = self._values or self._load(columns)
            yield Slab(*values, order, self.sums, self.key, columns.start)

    def blocks(self) -> Iterator[tuple[range, DeviceArray]]:
        """This process's columns and their orders, a few at a time, to be read."""
        self._prepare()
        return self._blocks(self.columns_at_once(), changing=False)

    def columns_at_once(self) -> int:
        """Of values that are made, used once and dropped."""
        size = min(_WORK_BYTES[self.engine.name], (self.limit or 2**62) // 8, self._spare())
        return max(size // (8 * self.n_rows), 1)

    def begin(self, operation: Operation, sums: DeviceArray, changing: bool = True) -> None:
        """This process's part in a pass over the columns. ``Ring.close`` completes the pass."""
        self._prepare()
        self.ring.receive(self.engine, sums)
        for slab in self.slabs(changing):
            operation(replace(slab, sums=sums))
        self.ring.pass_on(self.engine, sums)

    def add_up(self, add: Operation | None = None) -> DeviceArray:
        """Fresh row sums, of every column or of those that ``add`` accumulates."""
        sums = self.engine.xp.zeros(self.n_rows, np.float64)
        self.begin(add or self.engine.accumulate, sums, changing=False)
        self.ring.close(self.engine, sums)
        return sums

    def add_other(self, values: Callable[[range], DeviceArray]) -> Floats:
        """The row sums of other values, given by rank for some columns, in this arrangement."""
        engine, blocks = self.engine, self.blocks()
        self.ring.receive(engine, sums := engine.xp.zeros(self.n_rows, np.float64))
        for columns, order in blocks:
            lines = engine.xp.arange(len(columns), dtype=np.int32)
            engine.accumulate(
                Slab(values(columns).reshape(order.shape), lines, order, sums, self.key)
            )
        self.ring.pass_on(engine, sums)
        self.ring.close(engine, sums)
        return np.asarray(engine.download(sums))

    def resum(self) -> None:
        self.sums = self.add_up()

    def recheck(self) -> None:
        """Add the rows afresh, but keep sums that differ only as another order of adding would.

        Additions use up half of what ``rounding`` allows for them, and this takes the other half.
        """
        given, own = self.engine.download(self.sums), self.engine.download(fresh := self.add_up())
        terms = allowances.terms_of(own, self._losses, self._gains)
        if not (abs(given - own) <= EPSILON / 2 * self.n_columns * terms).all():
            self.sums = fresh

    def shuffle(self, seed: int) -> None:
        self.tiling = None
        for slab in self.slabs():
            self.engine.shuffle(slab, seed)
        self.resum()

    def tile(self, aim: Aim, seed: int, max_sweeps: int = 1) -> int:
        """Cut the matrix into tiles, which are yet to be arranged; and count their sweeps."""
        engine, ring = self.engine, self.ring
        sorted_columns = self.sorted_columns if ring.size > 1 else self.held_columns()
        limit = min((self.limit or 2**62) // 8, 2**62 if engine.name == "cuda" else _TILE_BYTES)
        how = ring.agree(cut(engine, sorted_columns, self.source, aim, seed))
        self.tiling = Tiling(
            engine, ring, sorted_columns, self.source, how, self.key, limit, max_sweeps
        )
        return self.tiling.n_sweeps

    def rest(self) -> None:
        """At the end of a descent, let go of values that the engine can make again.

        A caller's function is not asked twice, since it may have changed by then.
        """
        hosted = isinstance(self.sorted_columns, GridColumns) and not self.sorted_columns.on_demand
        if not (hosted or isinstance(self.sorted_columns, StoredColumns)):
            self._values = None

    def shrink(self) -> None:
        """Of a matrix that will only be read, keep short orders on the host in half the memory."""
        if self.engine.name != "cuda" and self.n_rows <= 2**16 and not self.placement.on_disk:
            self._prepare()
            self._orders = self._orders[:].astype(np.uint16, copy=False)

    def arrange(self, chunks: Iterable[DeviceArray]) -> None:
        """Take every column's order, and add the rows up afresh."""
        self.set_order(chunks)
        self.resum()

    def arrange_in_step(self) -> None:
        """Give every column the same order, which is the comonotonic coupling."""
        self.tiling, xp = None, self.engine.xp
        for slab in self.slabs():
            xp.copyto(slab.order, xp.arange(self.n_rows, dtype=np.int32))
        self.resum()

    def follow(
        self, other: "Store", change: Callable[[DeviceArray], DeviceArray] = lambda x: x
    ) -> None:
        """Take the orders of another's first columns, as ``change`` makes them from its own."""
        shares = {(x.ring.size, x.ring.size > 1 and x.n_columns) for x in (self, other)}
        if len(shares) > 1:  # the ranks hold other columns of it
            self.arrange(change(self.engine.upload(chunk)) for chunk in other.orders())
        else:
            self.set_order(
                (change(moved(self.engine, x)) for _, x in other.blocks()), self.own.start
            )
            self.resum()

    def set_columns(self, orders: Mapping[int, Integers]) -> None:
        """Take the orders of a few columns. The sums are left stale."""
        for slab in self.slabs():
            for column, order in orders.items():
                if 0 <= (line := column - slab.first_column) < slab.n_columns:
                    self.engine.xp.copyto(
                        slab.order[line], self.engine.upload(order.astype(np.int32))
                    )

    def move_to_end(self, firsts: Integers, rows: DeviceArray, last: bool) -> None:
        """The engine's operation on every column. The rows are then added up afresh."""
        for slab in self.slabs():
            own = self.engine.upload(firsts[slab.first_column :][: slab.n_columns + 1])
            self.engine.move_to_end(slab.order, own, rows, last)
        self.resum()

    def set_order(self, chunks: Iterable[DeviceArray], first_column: int = 0) -> None:
        """Take columns' orders, a few columns at a time. The sums are left stale."""
        self.tiling, stop = None, first_column
        self._prepare()
        for chunk in chunks:
            start, stop = stop, stop + len(chunk)
            first, last = max(start, self.own.start), min(stop, self.own.stop)
            if first < last:
                part = self.engine.upload(chunk[first - start : last - start])
                lines = self._orders[first - self.own.start : last - self.own.start]
                if isinstance(self._orders, SpillArray):
                    lines[:] = self.engine.download(part)
                else:
                    self.engine.xp.copyto(lines, part)

    def orders(self) -> Iterator[Integers]:
        """Every column's order on the host, a few columns at a time. All ranks must ask."""
        self._prepare()
        for rank in range(self.ring.size):
            for lines in self.chunks(len(self.ring.share(self.n_columns, rank))):
                chunk: Any = self._orders[lines] if rank == self.ring.rank else None
                if chunk is not None and not isinstance(self._orders, SpillArray):
                    chunk = self.engine.download(chunk).astype(np.int32, copy=False)
                yield self.ring.agree(chunk, rank)

    def rows_at(self, ranks: slice) -> Integers:
        """The rows that hold a few ranks of every column. All ranks must ask."""
        self._prepare()
        engine, orders = self.engine, self._orders
        if isinstance(orders, SpillArray):
            own = [np.array(orders[lines][:, ranks]) for lines in self.chunks(len(self.own))]
        else:
            own = [engine.download(engine.xp.ascontiguousarray(orders[:, ranks], np.int32))]
        return np.concatenate([part for parts in self.ring.gather(own) for part in parts])

    def values(self, indices: Integers) -> Iterator[Floats]:
        """Sorted columns on the host, a few at a time."""
        sorted_columns = self.held_columns()
        for lines in self.chunks(len(indices)):
            wanted, places = np.unique(indices[lines], return_inverse=True)
            yield self.engine.download(sorted_columns.load(self.engine, wanted))[places]

    def table_variances(self) -> Floats:
        sorted_columns, each = self.held_columns(), list[Floats]()
        indices, step = np.arange(len(sorted_columns.extremes)), self.columns_at_once()
        for some in np.split(indices, indices[step::step]):
            each.append(Ranks.of_lines(sorted_columns.load(self.engine, some)).variances[:, 0])
        return self.ring.agree(np.concatenate(each))

    def held_columns(self) -> SortedColumns:
        """The sorted columns, sharing the resident copy if that is whole.

        Costly ones are loaded now.
        """
        if not self.sorted_columns.on_demand:
            self._streams()
        if self._values is None or len(self._values[0]) < len(self.sorted_columns.extremes):
            return self.sorted_columns
        return StoredColumns(self._values[0], self.sorted_columns.extremes)

    def chunks(self, n_lines: int) -> list[slice]:
        size = min(_CHUNK_BYTES, (self.limit or 2**62) // 16)
        step = max(1, size // (8 * self.n_rows))
        return [slice(start, min(start + step, n_lines)) for start in range(0, n_lines, step)]

    def rounding(self, total: float) -> float:
        """The most by which a freshly added row can be wrong, if it comes to ``total``."""
        terms = allowances.terms_of(total, self._losses, self._gains)
        return float(allowances.of_row(self.n_columns) * terms)

    def _prepare(self) -> None:
        """Make whole columns' orders, from the tiles if there are any. All ranks must ask."""
        shape = len(self.own), self.n_rows
        if self._orders is None and not self.placement.slab_columns:
            allocate = partial(self.engine.xp.empty, shape, np.int32)
            self._orders = self._claim(4 * len(self.own) * self.n_rows, allocate)
        if self._orders is None:
            self._orders = SpillArray(shape, np.int32, self.placement.on_disk)
        if tiling := self.tiling:
            for tiles, tile_orders in tiling.arrangements():
                for columns, order in self._blocks(self._slab_columns(), changing=True):
                    tiling.enter(order, columns, tiles, tile_orders)
            self.tiling = None

    def _streams(self) -> bool:
        """Whether values go through the engine a slab at a time. If not, they are now there."""
        if self._values is None and self.own and not self.placement.slab_columns:
            size = 8 * self._demand.n_sorted * self.n_rows
            self._values = self._claim(size, partial(self._load, self.own))
        if self.placement.slab_columns and not self.sorted_columns.on_demand:
            self.sorted_columns = self._spill_tables()
        return bool(self.placement.slab_columns)

    def _claim(self, size: int, allocate: Callable[[], Any]) -> Any:
        """Some resident memory; or ``None``, and from then on the matrix streams.

        Other matrices, or another process, may have filled a GPU since this one was placed.
        """
        try:
            if (
                self.engine.name != "cuda"
                or size + self.placement.reserve <= self.engine.free_bytes()
            ):
                return allocate()
        except MemoryError as error:
            if self.engine.name != "cuda":
                raise TooLargeError(f"the matrix does not fit in memory: {error}") from error
        self.placement = place(self._demand, self.engine, self.limit, stream=True)
        self._values = None
        return None

    def _spare(self) -> int:
        """The bytes that one array in passing may take, on a GPU that other matrices share."""
        return self.engine.free_bytes() // 8 if self.engine.name == "cuda" else 2**62

    def _slab_columns(self) -> int:
        planned = self.placement.slab_columns
        return planned and min(planned, max(self._spare() // (12 * self.n_rows), 1))

    def _blocks(self, step: int | None, changing: bool) -> Iterator[tuple[range, DeviceArray]]:
        step, spilled = step or max(len(self.own), 1), isinstance(self._orders, SpillArray)
        for start in range(0, len(self.own), step):
            kept = self._orders[start : start + step]
            order = self.engine.upload(kept) if spilled else kept.astype(np.int32, copy=False)
            yield self.own[start : start + step], order
            if changing and order is not kept:
                kept[:] = self.engine.download(order)

    def _load(self, columns: range) -> tuple[DeviceArray, DeviceArray]:
        used, source = np.unique(self.source[columns.start : columns.stop], return_inverse=True)
        return self.sorted_columns.load(self.engine, used), self.engine.upload(
            source.astype(np.int32)
        )

    def _spill_tables(self) -> SortedColumns:
        indices = np.arange(len(self.sorted_columns.extremes))
        spill = SpillArray((len(indices), self.n_rows), np.float64, self.placement.on_disk)
        for lines in self.chunks(len(indices)):
            spill[lines][:] = self.engine.download(
                self.sorted_columns.load(self.engine, indices[lines])
            )
        return StoredColumns(spill, self.sorted_columns.extremes)
