"""The NumPy engine: the contract in ``gpu_ra._engine.contract``, written to be read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.contract import (
    DEALING_ROUND,
    DEPTH,
    GROUP_KEY_DROP,
    GROUP_ROWS,
    KEY_MIDDLE,
    LANES,
    SEAT_BITS,
    Formula,
    Hands,
    Key,
    Moments,
    Seating,
    Slab,
)
from gpu_ra._engine.formulas import STANDARD_QUANTILES
from gpu_ra._engine.host import free_host_bytes
from gpu_ra._types import Floats, Integers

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

    def fill(self, tables: Floats, formula: Formula, bottom: Floats, top: Floats) -> None:
        quantile = STANDARD_QUANTILES[formula.family]
        step = max(1, 16 * _CELLS_IN_CACHE // tables.shape[1])
        with np.errstate(all="ignore"):
            for start in range(0, len(tables), step):
                part = tables[start : start + step]
                shape, loc, scale = formula.parameters[start : start + step].T[:, :, None]
                np.multiply(quantile(shape, bottom, False), scale, out=part[:, : bottom.size])
                np.multiply(quantile(shape, top, True), scale, out=part[:, bottom.size :])
                part += loc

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

    def hand_bytes(self, n_rows: int) -> int:
        return 0

    def deal(self, slab: Slab, seating: Seating) -> Hands:
        return Hands(slab, seating, None)  # each step finds its own

    def sweep_groups(self, batch: Sequence[Hands], groups: slice) -> None:
        for slab, seating, _ in batch:
            starts = contract.group_starts(slab.n_rows)
            first, stop, _ = groups.indices(len(seating.rows))
            for order, table in zip(slab.order, slab.source, strict=True):
                group_steps(slab.values[table], order, seating, slab.key, starts[first : stop + 1])

    def gather(self, hands: Hands) -> None:
        return None

    def move_rows(self, slab: Slab, old: Integers, new: Integers) -> None:
        destination = np.empty_like(old)
        destination[old] = new
        for order in slab.order:
            order[:] = destination.take(order)

    def moments(self, sums: Floats) -> Moments:
        n_tiles = contract.tile_count(sums.size)
        offsets = np.zeros((n_tiles, DEPTH, LANES))
        np.subtract(sums, sums[0], out=offsets.reshape(-1)[: sums.size])
        tiles = np.empty((n_tiles, 4))
        tiles[:, :2] = sums.min(), sums.max()
        with np.errstate(over="ignore"):
            tiles[:, 2] = _tile_sums(offsets)
            tiles[:, 3] = _tile_sums(np.square(offsets, out=offsets))
        return contract.join_tiles(tiles, float(sums[0]), sums.size)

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


def group_steps(
    values: Floats, order: Integers, seating: Seating, key: Key, starts: Integers
) -> None:
    """A column step within each of the consecutive groups that ``starts`` bounds."""
    seats = seating.seats.take(order)
    groups = (seats >> SEAT_BITS).astype(np.min_scalar_type(len(seating.rows)))
    by_group = np.argsort(groups, kind="stable")
    running, fresh = seating.running.reshape(-1), seating.fresh.reshape(-1)
    step = _CELLS_IN_CACHE // GROUP_ROWS
    for edges in (starts[k : k + step + 1] for k in range(0, starts.size - 1, step)):
        ranks, sizes = by_group[edges[0] : edges[-1]], np.diff(edges)
        own, held = seats.take(ranks).astype(np.intp), values.take(ranks)
        rest = running.take(own) - held
        pivots = np.repeat(rest[edges[:-1] - edges[0] + sizes // 2], sizes)
        keys = sort_keys(pivots - rest, key, GROUP_KEY_DROP)
        keys += np.repeat(np.arange(sizes.size) << 32 - GROUP_KEY_DROP, sizes)
        moves = stable_order(keys, np.arange(ranks.size))
        own = own.take(moves)
        order[ranks] = seating.rows.take(own)
        running[own] = rest.take(moves) + held
        fresh[own] += held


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


def _tile_sums(terms: Floats) -> Floats:
    lanes: Floats = terms.sum(axis=1)
    while (half := lanes.shape[1] // 2) > 0:
        lanes = lanes[:, :half] + lanes[:, half:]
    return lanes[:, 0]
