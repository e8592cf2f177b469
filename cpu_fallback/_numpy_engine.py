"""The NumPy engine: the contract in ``gpu_ra._engine.contract``, written to be read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.by_row import SparseRows
from gpu_ra._engine.contract import (
    DEALING_ROUND,
    DEPTH,
    KEY_MIDDLE,
    LANES,
    TILE_KEY_DROP,
    TILE_ROW_BITS,
    TILE_ROWS,
    Key,
    Moments,
    Slab,
    Tiles,
    Visit,
)
from gpu_ra._engine.host import free_host_bytes
from gpu_ra._engine.laws import Cells, Fill, Samples
from gpu_ra._engine.queries import Query, Term
from gpu_ra._types import Floats, Integers
from gpu_ra.cpu_fallback import _numpy_by_row, _numpy_laws, _numpy_queries

_CELLS_IN_CACHE = 2**15


class NumpyEngine:
    """The reference that the other engines are tested against."""

    name = "numpy"
    xp: Any = np

    def upload(self, array: Any) -> Any:
        return np.ascontiguousarray(array)

    def download(self, array: Any) -> Any:
        return array

    def free_bytes(self) -> int:
        return free_host_bytes()

    def fill(self, out: Floats, request: Fill) -> None:
        _numpy_laws.fill(out, request)

    def read(self, out: Floats, query: Query) -> None:
        with np.errstate(all="ignore"):
            _numpy_queries.read(out, query)

    def running_sums(self, out: Floats, samples: Samples, term: Term) -> None:
        with np.errstate(all="ignore"):
            _numpy_queries.running_sums(out, samples, term)

    def take(self, out: Floats, sorted_columns: Floats, source: Integers, cells: Cells) -> None:
        for column, table in enumerate(source):
            sorted_columns[table].take(cells.of(column), out=out[column], mode="wrap")

    def shuffle(self, slab: Slab, seed: int) -> None:
        keys = contract.shuffle_keys(seed, slab.first_column, slab.n_columns)
        step = max(1, _CELLS_IN_CACHE // slab.n_rows)
        for start in range(0, slab.n_columns, step):
            for first in range(0, slab.n_rows, _CELLS_IN_CACHE):
                part = slab.order[start : start + step, first : first + _CELLS_IN_CACHE]
                ranks = np.arange(first, first + part.shape[1], dtype=np.uint32)
                part[:] = shuffled_rows(keys[start : start + step], ranks, slab.n_rows)

    def accumulate(self, slab: Slab) -> None:
        column = np.empty(slab.n_rows)
        for order, table in zip(slab.order, slab.source, strict=True):
            column[order.astype(np.intp)] = slab.values[table]
            np.add(slab.sums, column, out=slab.sums)

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        for slab in slabs:
            ranks = np.arange(slab.n_rows)
            for _ in range(n_sweeps):
                for order, table in zip(slab.order, slab.source, strict=True):
                    column_step(slab.values[table], order, slab.sums, slab.key, ranks)

    def sweep_tiles(self, batch: Sequence[Tiles]) -> None:
        at_once = _CELLS_IN_CACHE // TILE_ROWS
        for steps, values, start, tile_orders, running, fresh, key in batch:
            start = np.broadcast_to(start, tile_orders.shape)
            for first in range(0, len(running), at_once):
                own = slice(first, first + at_once)
                for line, column, visited in steps:
                    if visited == Visit.NONE:
                        rows = np.arange(len(running[own]))[:, None], start[column, own]
                        running[own][rows] += values[line, own]
                        continue
                    before = start[visited, own] if visited >= 0 else np.arange(running.shape[1])
                    sums, starting = (running[own], fresh[own]), visited != column
                    tile_orders[column, own] = tile_step(
                        values[line, own], before, *sums, key, starting
                    )

    def join_tiles(self, order: Integers, tile_orders: Any, ranks: Cells, first_row: int) -> None:
        firsts = first_row + ranks.length * np.arange(tile_orders.shape[1])[:, None]
        for column, rows in enumerate(order):
            rows[ranks.of(column)] = firsts + tile_orders[column]

    def pick(self, out: Integers, order: Integers, marks: Any, cells: Cells) -> None:
        for column, rows in enumerate(order):
            out[column] = cells.of(column).ravel()[marks[rows] != 0]

    def move_rows(self, slab: Slab, old: Integers, new: Integers) -> None:
        destination = np.empty_like(old)
        destination[old] = new
        for order in slab.order:
            order[:] = destination.take(order)

    def move_to_end(self, order: Integers, firsts: Integers, rows: Integers, last: bool) -> None:
        for column, own in enumerate(order[:, :: 1 if last else -1]):
            moved, stays = rows[firsts[column] : firsts[column + 1]], np.ones(own.size, dtype=bool)
            stays[moved] = False
            own[:] = np.append(own[stays[own]], moved)

    def trade(self, sparse_rows: SparseRows, ranked: Integers, n_pairs: int, turn: int) -> None:
        _numpy_by_row.trade(sparse_rows, ranked, n_pairs, turn)

    def add_layers(self, out: Floats, table: Floats, lows: Floats, width: float) -> None:
        _numpy_by_row.add_layers(out, table, lows, width)

    def weight_above(self, table: Floats, weights: Floats, bars: Floats) -> Floats:
        return _numpy_by_row.weight_above(table, weights, bars)

    def moments(self, sums: Floats) -> Moments:
        n_strips = contract.strip_count(sums.size)
        offsets = np.zeros((n_strips, DEPTH, LANES))
        np.subtract(sums, sums[0], out=offsets.reshape(-1)[: sums.size])
        strips = np.empty((n_strips, 4))
        strips[:, :2] = sums.min(), sums.max()
        with np.errstate(over="ignore"):
            strips[:, 2] = _strip_sums(offsets)
            strips[:, 3] = _strip_sums(np.square(offsets, out=offsets))
        return contract.join_strips(strips, float(sums[0]), sums.size)

    def match(self, x: Floats, y: Floats) -> Integers:
        # Read in ascending order, each x opens a bracket and each y closes the latest one.
        # At any one depth, openings and closings alternate, so the k-th of each are a pair.
        ranks = np.arange(x.size)
        opening_depth = ranks - np.searchsorted(y, x, side="left")
        closing_depth = np.searchsorted(x, y, side="right") - ranks - 1
        partners = np.empty(x.size, dtype=np.int32)
        partners[stable_order(opening_depth, ranks)] = stable_order(closing_depth, ranks)
        return partners


def column_step(values: Floats, order: Integers, sums: Floats, key: Key, ranks: Integers) -> None:
    """Order one column oppositely to the sum of the others."""
    rows = order.astype(np.intp)
    rest = sums.take(rows, mode="wrap")  # "wrap" skips the bounds check
    rest -= values
    pivot, keys = rest[rest.size // 2], np.empty_like(rows)
    for start in range(0, rest.size, _CELLS_IN_CACHE):
        part = slice(start, start + _CELLS_IN_CACHE)
        keys[part] = sort_keys(pivot - rest[part], key)
    moves = stable_order(keys, ranks)
    order[:] = rows = rows.take(moves, mode="wrap")
    rest = rest.take(moves, mode="wrap")
    rest += values
    sums[rows] = rest


def tile_step(
    values: Floats, tile_orders: Any, running: Floats, fresh: Floats, key: Key, starting: bool
) -> Integers:
    """A column step in each of some tiles. It gives the new tile orders."""
    n_tiles, size = values.shape
    ranks, firsts = np.arange(size, dtype=np.uint32), size * np.arange(n_tiles)[:, None]
    rows = firsts + tile_orders
    rest = running.take(rows) - (0.0 if starting else values)
    keys = sort_keys(rest[:, size // 2, None] - rest, key, TILE_KEY_DROP)
    keys = (keys + (KEY_MIDDLE >> TILE_KEY_DROP)).astype(np.uint32) << TILE_ROW_BITS | ranks
    moves = firsts + (np.sort(keys) & TILE_ROWS - 1)
    rows = rows.take(moves)
    running.reshape(-1)[rows] = rest.take(moves) + values
    fresh.reshape(-1)[rows] += values
    return np.asarray(rows - firsts)


def sort_keys(gaps: Floats, key: Key, drop: int = 0) -> Integers:
    """Signed keys of 32 bits less ``drop`` that ascend with ``gaps``, which are overwritten."""
    signs = gaps.view(np.int64) >> 63
    keys = np.abs(gaps, out=gaps).view(np.int64)
    keys >>= key.shift + drop
    keys -= key.floor >> drop
    keys.clip(np.int64(0), np.int64((KEY_MIDDLE >> drop) - 1), out=keys)
    keys ^= signs
    keys -= signs
    return keys


def stable_order(keys: Integers, ranks: Integers) -> Integers:
    """A stable argsort of int64 keys that fit 32 bits, which are overwritten.

    With its rank packed below it every key is unique, so the vectorised unstable sort serves.
    """
    keys <<= 32
    keys |= ranks
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys


def shuffled_rows(keys: Any, ranks: Any, n_rows: int) -> Any:
    """The rows of some ranks, under the permutation of each column of ``keys``."""
    mask, shift = contract.shuffle_window(n_rows)
    rows = ranks[None, :]
    for turn, (first, second) in enumerate(keys.transpose(1, 2, 0)[..., None]):
        mixed = (rows * (first | 1) + (second >> 7)) & mask
        mixed ^= mixed >> shift
        mixed = (mixed * (second | 1)) & mask
        mixed ^= mixed >> shift
        rows = np.where(rows <= mask, mixed, rows)
        if turn == DEALING_ROUND:
            rows = (rows >> 1) + (rows & 1) * (n_rows - rows)
        else:
            rows = n_rows - 1 - rows
    return rows


def _strip_sums(terms: Floats) -> Floats:
    lanes: Floats = terms.sum(axis=1)
    while (half := lanes.shape[1] // 2) > 0:
        lanes = lanes[:, :half] + lanes[:, half:]
    return lanes[:, 0]
