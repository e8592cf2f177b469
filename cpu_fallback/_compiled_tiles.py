"""Tiles, compiled. A tile's work fits the fastest cache, and needs no barrier.

Indices are unsigned, as Numba tests signed ones for sign.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy import uint64 as u64

from gpu_ra._engine.contract import (
    KEY_MIDDLE,
    TILE_KEY_DROP,
    TILE_ROW_BITS,
    TILE_ROWS,
    Key,
    Tiles,
    Visit,
)
from gpu_ra._engine.laws import Cells
from gpu_ra.cpu_fallback import _network as network
from gpu_ra.cpu_fallback._jit import compiled, float_bits, inlined

_SPACING = TILE_ROWS + 48  # a power of two would put the scratch arrays in one cache set
_SEAT = u32(TILE_ROWS - 1)
_MIDDLE = KEY_MIDDLE >> TILE_KEY_DROP
_PADDING = u32(0xFFFFFFFF)
_CACHE_LINE = 64
_PLACES_AT_ONCE = 32  # of every run, so that a column's cache lines are used up while they are held


class Workspace(NamedTuple):
    """One thread's scratch. All but the keys go by a value's place before the step."""

    rests: Any
    tile_orders: Any
    keys: Any

    @classmethod
    def new(cls) -> "Workspace":
        tile_orders, keys = np.empty((2, _SPACING), u32)
        keys = keys[-keys.ctypes.data % _CACHE_LINE // keys.itemsize :]
        return cls(np.empty(_SPACING), tile_orders, keys)


@compiled
def take(out: Any, sorted_columns: Any, source: Any, cells: Cells) -> None:
    for column in range(source.size):
        table = sorted_columns[source[column]]
        for first in range(0, cells.length, _PLACES_AT_ONCE):
            for run in range(out.shape[1]):
                own, start = (
                    out[column, run, first : first + _PLACES_AT_ONCE],
                    cells.starts[column, run],
                )
                for k in range(own.size):
                    own[k] = table[_cell(cells, start, first + k)]


@compiled
def join(order: Any, tile_orders: Any, ranks: Cells, first_row: int) -> None:
    for column in range(len(order)):
        rows = order[column]
        for first in range(0, ranks.length, _PLACES_AT_ONCE):
            for tile in range(tile_orders.shape[1]):
                own, start = (
                    tile_orders[column, tile, first : first + _PLACES_AT_ONCE],
                    ranks.starts[column, tile],
                )
                for k in range(own.size):
                    rows[_cell(ranks, start, first + k)] = first_row + tile * ranks.length + own[k]


@compiled
def pick(out: Any, order: Any, marks: Any, cells: Cells) -> None:
    for column in range(len(order)):
        rows, count = order[column], 0
        for run in range(cells.starts.shape[1]):
            for place in range(cells.length):
                if count < out.shape[1]:  # each cell is written, and kept only if it is marked
                    out[column, count] = _cell(cells, cells.starts[column, run], place)
                    count += marks[u32(rows[run * cells.length + place])]


@inlined
def _cell(cells: Cells, start: int, place: int) -> Any:
    return u64(start + cells.stride * place + (cells.gap if place >= cells.gap_at else 0))


@compiled
def sweep(tiles: Tiles, first: int, stop: int, work: Workspace) -> None:
    for tile in range(first, stop):
        running, fresh = tiles.running[tile], tiles.fresh[tile]
        like = tile if tiles.before.shape[1] > 1 else 0
        for step in range(len(tiles.steps)):
            line, column, visited = tiles.steps[step, 0], tiles.steps[step, 1], tiles.steps[step, 2]
            values, tile_orders = tiles.values[line, tile], tiles.tile_orders[column, tile]
            before = tiles.before[visited if visited >= 0 else column, like]
            if visited == Visit.NONE:
                for k in range(values.size):
                    running[before[k]] += values[k]
                continue
            _visit(before, visited >= 0, work)
            _take_out(values, running, 1.0 if visited == column else 0.0, work)
            _make_keys(values.size, tiles.key, work)
            network.sort(work.keys)
            _put_back(values, tile_orders, running, fresh, work)


@inlined
def _visit(tile_orders: Any, given: bool, work: Workspace) -> None:
    before = work.tile_orders
    for k in range(tile_orders.size):
        before[k] = u32(tile_orders[k]) if given else u32(k)


@inlined
def _take_out(values: Any, running: Any, share: float, work: Workspace) -> None:
    rests, before, _ = work
    for k in range(values.size):
        rests[k] = running[before[k]] - share * values[k]


@inlined
def _make_keys(size: int, key: Key, work: Workspace) -> None:
    """A key above each place. It lies in the upper half of a float64, and so takes 32-bit lanes."""
    rests, _, keys = work
    shift, floor = i32((key.shift + TILE_KEY_DROP - 32) & 31), i32(key.floor >> TILE_KEY_DROP)
    pivot = rests[size // 2]
    for k in range(size):
        bits = i32(float_bits(pivot - rests[k]) >> 32)
        gap = i32(i32(i32(bits & 0x7FFFFFFF) >> shift) - floor)
        gap = min(max(gap, i32(0)), i32(_MIDDLE - 1))
        keys[k] = (_MIDDLE - gap if bits < 0 else _MIDDLE + gap) << TILE_ROW_BITS | k
    keys[size:TILE_ROWS] = _PADDING


@inlined
def _put_back(values: Any, tile_orders: Any, running: Any, fresh: Any, work: Workspace) -> None:
    rests, before, keys = work
    for k in range(values.size):
        place = keys[u32(network.place(u32(k)))] & _SEAT
        tile_orders[k] = tile_row = before[place]
        value = values[k]
        running[tile_row] = rests[place] + value
        fresh[tile_row] += value
