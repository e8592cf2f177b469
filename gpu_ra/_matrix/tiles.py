"""A large matrix's first sweeps, tile by tile. Nothing passes between tiles, threads or ranks.

Tiles are nearly alike, so all start from the arrangement of one *pilot*, which has the middle
offset in every column. One sweep from there does what two or three do from a greedy start. A tile's
values and orders follow from its number, so only the row sums need be kept. Orders that there is no
room to hold are made again if they are wanted.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from gpu_ra._engine.contract import TILE_ROWS, Engine, Key, Tiles, Visit
from gpu_ra._engine.host import get_num_threads, share_out
from gpu_ra._engine.laws import Cells
from gpu_ra._matrix.cuts import Cut, in_step
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.sorted_columns import GridColumns, SortedColumns
from gpu_ra._types import DeviceArray, Integers

_LEAST_TILES = 4  # a shorter column fits the cache, and gains nothing
_LEAST_COLUMNS = 16  # with fewer, tiles level off far from what whole columns reach
_MANY_COLUMNS = 64  # fewer gain enough from a second sweep
_VALUE_BYTES = {"cuda": 2**33, "cpu": 2**23, "numpy": 2**26}  # that are best made at once


def suit(n_rows: int, n_columns: int) -> bool:
    return n_rows >= _LEAST_TILES * TILE_ROWS and n_columns >= _LEAST_COLUMNS


class Tiling:
    """Values in flight may take ``limit`` bytes at most, and so may kept orders."""

    def __init__(
        self,
        engine: Engine,
        ring: Ring,
        sorted_columns: SortedColumns,
        source: Integers,
        cut: Cut,
        key: Key,
        limit: int,
        max_sweeps: int,
    ) -> None:
        self.engine, self._ring, self._tables, self._source = engine, ring, sorted_columns, source
        self._cut, self._key, self._limit = cut, key, limit
        self.n_sweeps = min(1 + (source.size < _MANY_COLUMNS), max_sweeps)
        self._n_tiles, self._size = cut.ranks.stride, cut.ranks.length
        self._own = ring.share(self._n_tiles)
        #: Whether threads take whole batches of tiles, so that none waits for another.
        self.threaded = engine.name == "cpu" and sorted_columns.on_demand
        self._kept, self._room, self._at_once = False, 0, 1
        self._pilot = engine.xp.empty((source.size, 1, self._size), np.uint16)
        self._sums = engine.xp.zeros((len(self._own), self._size), np.float64)
        self._orders: dict[range, DeviceArray] = {}

    def works(self, room: int) -> list[Iterator[Tiles]]:
        """The pilot's work; then that of each batch of tiles, which may come in any order.

        ``room`` is this matrix's share of the engine's memory, in bytes.
        """
        room = min(self._ring.gather(min(room, self._limit)))
        n_cells = self._source.size * self._size * -(-self._n_tiles // self._ring.size)
        self._kept = 2 * n_cells <= room
        self._size_batches(room)
        return [self._make_pilot(), *map(self._arrange, self._batches(self._own))]

    def sums(self) -> DeviceArray:
        """Of all rows, fresh, on every rank. They are asked for once."""
        engine, tiled, spare = self.engine, self._sums, self._cut.spare
        if self._ring.size > 1:
            tiled = engine.upload(np.concatenate(self._ring.gather(engine.download(tiled))))
        sums = engine.xp.empty(self._tables.n_rows, np.float64)
        engine.xp.copyto(sums[: tiled.size], tiled.reshape(-1))
        if spare:
            left = in_step(engine, self._tables, self._source, spare.start, len(spare))
            engine.xp.copyto(sums[tiled.size :], left)
        if self._kept:  # no tile will be made again, so any values that are held can go
            del self._tables
        return sums

    def arrangements(self) -> Iterator[tuple[range, DeviceArray]]:
        """All tiles' orders, some tiles at a time. Every rank must ask."""
        engine, ring = self.engine, self._ring
        if not self._kept:  # whole columns have taken memory since the tiles were first made
            self._size_batches(min(ring.gather(min(_room(engine), self._limit))))
        for rank in range(ring.size):
            for tiles in self._batches(ring.share(self._n_tiles, rank)):
                tile_orders = self._orders.get(tiles)
                if rank == ring.rank and tile_orders is None:
                    sums = engine.xp.zeros((len(tiles), self._size), np.float64)
                    _perform(
                        engine,
                        self._from_pilot(tiles, tile_orders := self._new_orders(tiles), sums),
                    )
                if ring.size > 1:
                    tile_orders = engine.upload(
                        ring.agree(
                            None if tile_orders is None else engine.download(tile_orders), rank
                        )
                    )
                yield tiles, tile_orders

    def enter(
        self, order: DeviceArray, columns: range, tiles: range, tile_orders: DeviceArray
    ) -> None:
        """Write one of the ``arrangements`` into some whole columns' orders."""
        engine, spare, lines = self.engine, self._cut.spare, slice(columns.start, columns.stop)
        ranks = self._ranks(tiles)
        ranks = ranks._replace(starts=engine.upload(ranks.starts[lines]))
        engine.join_tiles(order, tile_orders[lines], ranks, tiles.start * self._size)
        if spare and not tiles.start:
            rows = engine.xp.arange(order.shape[1] - len(spare), order.shape[1], dtype=np.int32)
            engine.xp.copyto(order[:, spare.start : spare.stop], rows)

    def _size_batches(self, room: int) -> None:
        ring, cells = self._ring, self._source.size * self._size
        threads = max(ring.gather(get_num_threads() if self.threaded else 1))
        self._room = room // threads
        at_once = min(self._room // (2 * cells), -(-self._n_tiles // (ring.size * threads)))
        if isinstance(self._tables, GridColumns):  # any others are best read a column at a time
            at_once = min(at_once, _VALUE_BYTES[self.engine.name] // (8 * cells))
        self._at_once = max(min(ring.gather(at_once)), 1)

    def _make_pilot(self) -> Iterator[Tiles]:
        columns, sums = self._cut.widest_first, self.engine.xp.zeros((1, self._size), np.float64)
        middle = self._cut.ranks._replace(starts=np.full((columns.size, 1), self._n_tiles // 2))
        return self._start_and_sweep(
            middle, self._pilot, np.append(Visit.IN_TURN, columns[:-1]), sums
        )

    def _arrange(self, tiles: range) -> Iterator[Tiles]:
        lines = slice(tiles.start - self._own.start, tiles.stop - self._own.start)
        yield from self._from_pilot(
            tiles, tile_orders := self._new_orders(tiles), self._sums[lines]
        )
        if self._kept:
            self._orders[tiles] = tile_orders

    def _batches(self, tiles: range) -> list[range]:
        return [
            tiles[start : start + self._at_once] for start in range(0, len(tiles), self._at_once)
        ]

    def _new_orders(self, tiles: range) -> DeviceArray:
        return self.engine.xp.empty((self._source.size, len(tiles), self._size), np.uint16)

    def _ranks(self, tiles: range) -> Cells:
        return self._cut.ranks._replace(starts=self._cut.ranks.starts[:, tiles.start : tiles.stop])

    def _from_pilot(
        self, tiles: range, tile_orders: DeviceArray, sums: DeviceArray
    ) -> Iterator[Tiles]:
        placed = np.full(self._source.size, Visit.NONE)
        return self._start_and_sweep(self._ranks(tiles), tile_orders, placed, sums)

    def _start_and_sweep(
        self, ranks: Cells, tile_orders: DeviceArray, start: Integers, sums: DeviceArray
    ) -> Iterator[Tiles]:
        """Values are made once if there is room for all of them, and otherwise twice."""
        engine, columns, line_bytes = self.engine, self._cut.widest_first, 8 * tile_orders[0].size
        running, unused = engine.xp.zeros((2, *sums.shape), np.float64)
        once = line_bytes * columns.size <= min(4 * _VALUE_BYTES[engine.name], self._room)
        step = (
            columns.size
            if once
            else max(min(_VALUE_BYTES[engine.name], self._room) // line_bytes, 1)
        )
        passes = [(start, self._pilot, unused)]
        for sweep in range(self.n_sweeps):
            fresh = sums if sweep == self.n_sweeps - 1 else unused
            passes.append((columns, tile_orders if sweep else self._pilot, fresh))
        values = None
        for visited, before, fresh in passes:
            for own in (slice(first, first + step) for first in range(0, columns.size, step)):
                if values is None or not once:
                    some, values = ranks._replace(starts=ranks.starts[columns[own]]), None
                    values = self._tables.at(engine, self._source[columns[own]], some)
                steps = np.stack([np.arange(len(values)), columns[own], visited[own]], axis=1)
                arrays = (
                    engine.upload(steps.astype(np.int32)),
                    values,
                    before,
                    tile_orders,
                    running,
                    fresh,
                )
                yield Tiles._make([*arrays, self._key])


def sweep_together(tilings: Sequence[Tiling]) -> None:
    """For matrices that share an engine and its memory: on threads, or else in shared launches."""
    engine = tilings[0].engine
    room = _room(engine) // len(tilings)
    each = {tiling: tiling.works(room) for tiling in tilings}
    threaded = [works for tiling, works in each.items() if tiling.threaded]
    for works in ([own[0] for own in threaded], [work for own in threaded for work in own[1:]]):
        share_out(partial(_perform, engine), works)
    _perform(engine, *(chain(*works) for tiling, works in each.items() if not tiling.threaded))


def _room(engine: Engine) -> int:
    """Values take this much and orders as much again, which leaves half for everything else."""
    return engine.free_bytes() // 4


def _perform(engine: Engine, *works: Iterator[Tiles]) -> None:
    while batch := list(filter(None, (next(work, None) for work in works))):
        engine.sweep_tiles(batch)
        batch.clear()  # or its values would be held while the next are made
