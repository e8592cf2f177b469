"""A start for a matrix that is nearly all at its least values, as a loan book's is.

From a shuffle, the small values level the rows before the large ones have found rows of their own,
and two large ones then stay together for want of an empty row. Tiles add the widest columns first.
A column step then moves whole values, so it leaves rows as uneven as the smallest of them. Trading
one value for another moves only their difference.
"""

import numpy as np

from gpu_ra._engine.by_row import SparseRows
from gpu_ra._engine.contract import Engine, Key
from gpu_ra._engine.laws import Cells
from gpu_ra._engine.rows import by_descending
from gpu_ra._matrix.cuts import Aim
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Sweeps, sweep_all
from gpu_ra._types import DeviceArray, Floats, Integers

_SPARSE = 0.1  # the share of the cells that may be above their column's least
_LEAST_ROWS, _PROBES = 16, 32
_TRADING = (3, 6, 12, 24, 48, 96)  # in each round of a cycle, one row in so many trades at each end
_MAX_CYCLES, _CYCLE_GAIN = 16, 0.1  # a cycle that takes less of the rows' spread is the last


def pack(store: Store) -> bool:
    """Arrange the store, unless it is too dense for this."""
    if store.n_rows < _LEAST_ROWS or (found := store.ring.agree(_raised(store))) is None:
        return False
    sweep_all([Sweeps(store, store.tile(Aim(from_below=True), 0), tiled=True)])
    engine, xp, firsts = store.engine, store.engine.xp, np.append(0, np.cumsum(found[1]))
    if not firsts[-1]:
        return True
    values, columns, rows = _cells(store, found[0], firsts)
    places = xp.take(rows, held := xp.argsort(rows, kind="stable"))
    edge = xp.full(1, True)
    starts = xp.flatnonzero(xp.concatenate([edge, xp.not_equal(places[1:], places[:-1]), edge]))
    sums = xp.take(store.sums, xp.take(places, starts[:-1]))
    _trade(engine, SparseRows(values, columns, held, starts, sums), store.key)
    xp.put(rows, held, places)
    store.move_to_end(firsts, rows, last=True)
    return True


def _raised(store: Store) -> tuple[Floats, Integers] | None:
    """Each column's least value, and how many are above it; unless those are too many."""
    sorted_columns, engine = store.held_columns(), store.engine
    used, source = np.unique(store.source, return_inverse=True)
    flat, step = np.zeros(used.size, np.int64), store.n_rows  # the last rank known to be least
    least = np.empty(0)
    while step > 1:
        ranks = flat[:, None] + (step := -(-step // _PROBES)) * np.arange(_PROBES)
        cells = Cells(np.minimum(ranks, store.n_rows - 1), 1)
        values = engine.download(sorted_columns.at(engine, used, cells))[..., 0]
        least = least if least.size else values[:, 0]
        flat = np.where(values <= least[:, None], cells.starts, 0).max(axis=1)
        fewest = np.maximum(store.n_rows - flat - step, 0)[source]
        if fewest.mean() > _SPARSE * store.n_rows:
            return None
    return least[source], fewest


def _cells(store: Store, least: Floats, firsts: Integers) -> list[DeviceArray]:
    """The raised cells of all columns in turn: how far they are raised, their columns and rows."""
    engine, xp, parts = store.engine, store.engine.xp, []
    numbers = xp.arange(int(firsts[-1]), dtype=np.int64)
    columns = xp.searchsorted(engine.upload(firsts[1:]), numbers, side="right")
    for slab in store.slabs(changing=False):
        edges = firsts[slab.first_column :][: slab.n_columns + 1]
        cells = slice(int(edges[0]), int(edges[-1]))
        own, part = xp.subtract(columns[cells], slab.first_column), []
        for array, lines in (
            (slab.values, engine.download(slab.source)),
            (slab.order, np.arange(slab.n_columns)),
        ):
            shifts = engine.upload((lines + np.int64(1)) * store.n_rows - edges[1:])
            part.append(xp.take(array, xp.add(numbers[cells], xp.take(shifts, own))))
        parts.append(part)
    if store.ring.size > 1:
        each = store.ring.gather([[*map(engine.download, part)] for part in parts])
        parts = [[*map(engine.upload, part)] for own in each for part in own]
    values, rows = (xp.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return [xp.subtract(values, xp.take(engine.upload(least), columns)), columns, rows]


def _trade(engine: Engine, sparse_rows: SparseRows, key: Key) -> None:
    """Pair high rows with low ones, and let each pair swap the two values that level it best."""
    xp, rng, spread = engine.xp, np.random.default_rng(0), np.inf
    sums, ranked = sparse_rows.sums, None
    inside = engine.upload(np.array([sums.size // 50, sums.size - 1 - sums.size // 50]))
    for _ in range(_MAX_CYCLES):
        for share in _TRADING:
            ranked = by_descending(engine, sums, key, ranked)
            if n_pairs := sums.size // share:
                engine.trade(sparse_rows, ranked, n_pairs, int(rng.integers(2**30)))
        before, spread = spread, np.ptp(engine.download(xp.take(sums, xp.take(ranked, inside))))
        if not 0 < spread < (1 - _CYCLE_GAIN) * before:
            break
