"""How a matrix is cut into tiles that have nearly equal totals.

Of T tiles, each takes every T-th value of a column, from an offset of its own. Choosing the offsets
is itself a rearrangement, of a matrix of T rows. The rows that are left over, fewer than T, take
the same ranks in every column, where those ranks add up to just the total that is aimed at.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_ra._engine.contract import TILE_ROWS, Engine, Key, Slab
from gpu_ra._engine.laws import Cells
from gpu_ra._matrix.sorted_columns import SortedColumns
from gpu_ra._types import DeviceArray, Floats, Integers

_OUTER = 3  # of a tile's values at each end are read; between them an offset moves all alike
_OFFSET_SWEEPS = 4
_CELLS_AT_ONCE = 2**19


class Aim(NamedTuple):
    """The total that rows should come to, if that is known, and whether they may fall short."""

    total: float = math.nan
    from_below: bool = False


class Cut(NamedTuple):
    ranks: Cells  #: of each column's values in each tile
    widest_first: Integers

    @property
    def spare(self) -> range:
        """The ranks that are in no tile."""
        first = self.ranks.gap_at * self.ranks.stride
        return range(first, first + self.ranks.gap)


def cut(
    engine: Engine, sorted_columns: SortedColumns, source: Integers, aim: Aim, seed: int
) -> Cut:
    n_tiles = -(-sorted_columns.n_rows // TILE_ROWS)
    size, spare = divmod(sorted_columns.n_rows, n_tiles)
    total, gap_at = aim.total, 0
    if spare or not math.isfinite(total):
        together = engine.download(
            in_step(engine, sorted_columns, source, n_tiles // 2, size, n_tiles)
        )
        total = total if math.isfinite(total) else float(together.mean())
        gap_at = int(np.clip(np.searchsorted(together, total) + 1 - 2 * aim.from_below, 0, size))
    ranks = Cells(np.empty(0), size, n_tiles, gap_at, spare)
    outer = _outer_values(engine, sorted_columns, source, ranks, total)
    inner = (outer[:, 0, _OUTER] - outer[:, -1, _OUTER - 1]).clip(min=0)
    totals = outer.sum(axis=2) + inner[:, None] * np.arange(n_tiles) / n_tiles
    spreads = inner + outer[:, -1, -1] - outer[:, 0, 0]
    offsets = _offsets(engine, totals - totals[:, :1], seed)
    return Cut(ranks._replace(starts=offsets), np.argsort(-spreads, kind="stable"))


def in_step(
    engine: Engine,
    sorted_columns: SortedColumns,
    source: Integers,
    first: int,
    count: int,
    stride: int = 1,
) -> DeviceArray:
    """The sums of rows that take the same rank in every column."""
    sums, step = engine.xp.zeros(count, np.float64), max(_CELLS_AT_ONCE // count, 1)
    order = engine.upload(np.tile(np.arange(count, dtype=np.int32), (min(step, source.size), 1)))
    for some in np.split(source, range(step, source.size, step)):
        values = sorted_columns.at(
            engine, some, Cells(np.full((some.size, 1), first), count, stride)
        )
        lines = engine.xp.arange(some.size, dtype=np.int32)
        engine.accumulate(
            Slab(values.reshape(-1, count), lines, order[: some.size], sums, Key(0, 0))
        )
    return sums


def _outer_values(
    engine: Engine, sorted_columns: SortedColumns, source: Integers, ranks: Cells, total: float
) -> Floats:
    """(columns, offsets, places). A value counts no further than what alone reaches the total."""
    used, places = np.unique(source, return_inverse=True)
    starts = np.tile(np.arange(ranks.stride), (used.size, 1))
    gap = sorted_columns.n_rows - 2 * _OUTER * ranks.stride
    values = sorted_columns.at(engine, used, Cells(starts, 2 * _OUTER, ranks.stride, _OUTER, gap))
    least, most = sorted_columns.extremes[source].T[..., None, None]
    limits = most - max(most.sum() - total, 0), least + max(total - least.sum(), 0)
    return np.asarray(np.clip(engine.download(values)[places], *limits))


def _offsets(engine: Engine, totals: Floats, seed: int) -> Integers:
    """For each column and tile. ``totals`` has what each offset would give."""
    xp, (n_columns, n_tiles) = engine.xp, totals.shape
    order, sums = xp.empty(totals.shape, np.int32), xp.zeros(n_tiles, np.float64)
    key = Key.up_to(float(abs(totals).max(axis=1).sum()))
    slab = Slab(engine.upload(totals), xp.arange(n_columns, dtype=np.int32), order, sums, key)
    engine.shuffle(slab, seed)
    engine.accumulate(slab)
    engine.sweep([slab], _OFFSET_SWEEPS)
    return np.argsort(engine.download(order), axis=1)
