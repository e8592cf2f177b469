"""The sweep in row groups, compiled. A group's work fits the fastest cache, and needs no barrier.

A card is a rank above a seat, in one word. A column's cards lie group after group, each group's by
ascending rank. Indices are unsigned, as Numba tests signed ones for sign.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy import uint64 as u64

from gpu_ra._engine.contract import GROUP_KEY_DROP, GROUP_ROWS, KEY_MIDDLE, SEAT_BITS, Key
from gpu_ra.cpu_fallback import _network as network
from gpu_ra.cpu_fallback._jit import compiled, float_bits, inlined

#: Between the groups' piles while dealing. A power of two would put them all in one cache set.
PILE_STRIDE = GROUP_ROWS + 48
_SEAT = u32(GROUP_ROWS - 1)
_MIDDLE = KEY_MIDDLE >> GROUP_KEY_DROP
_PADDING = u32(0xFFFFFFFF)
_CACHE_LINE = 64


class Workspace(NamedTuple):
    """One thread's scratch. All but the keys go by a card's place before the step."""

    values: Any
    rests: Any
    seats: Any
    keys: Any

    @classmethod
    def new(cls) -> "Workspace":
        values, rests = np.empty((2, PILE_STRIDE))
        seats, keys = np.empty((2, PILE_STRIDE), u32)
        keys = keys[-keys.ctypes.data % _CACHE_LINE // keys.itemsize :]
        return cls(values, rests, seats, keys)


@compiled
def deal(order: Any, seats: Any, starts: Any, cards: Any, piles: Any, cursors: Any) -> None:
    """``cards`` may be the memory of ``order``."""
    for column in range(len(order)):
        rows, hand = order[column], cards[column]
        for group in range(cursors.size):
            cursors[group] = group * PILE_STRIDE
        for rank in range(rows.size):  # apart, or each load would wait for a store's address
            rows[rank] = seats[u32(rows[rank])]
        for rank in range(rows.size):
            seat = u32(rows[rank])
            place = cursors[seat >> SEAT_BITS]
            cursors[seat >> SEAT_BITS] = place + 1
            piles[place] = u64(rank) << u64(SEAT_BITS) | u64(seat & _SEAT)
        for group in range(cursors.size):
            pile, own = piles[group * PILE_STRIDE :], hand[starts[group] : starts[group + 1]]
            for k in range(own.size):
                own[k] = pile[k]


@compiled
def gather(order: Any, rows: Any, starts: Any, cards: Any, spare: Any) -> None:
    for column in range(len(order)):
        hand, ranked = cards[column], order[column]
        for group in range(len(rows)):
            seated, own = rows[group], hand[starts[group] : starts[group + 1]]
            for k in range(own.size):
                spare[u64(own[k]) >> u64(SEAT_BITS)] = seated[u32(own[k]) & _SEAT]
        for rank in range(ranked.size):
            ranked[rank] = spare[rank]


@compiled
def sweep(
    values: Any,
    source: Any,
    cards: Any,
    starts: Any,
    running: Any,
    fresh: Any,
    key: Key,
    work: Workspace,
) -> None:
    """The groups that ``starts`` bounds, a column at a time so that its table is read once."""
    for column in range(source.size):
        table, hand = values[source[column]], cards[column]
        for group in range(len(running)):
            own = hand[starts[group] : starts[group + 1]]
            _take_out(own, table, running[group], key, work)
            network.sort(work.keys)
            _put_back(own, running[group], fresh[group], work)


@inlined
def _take_out(own: Any, table: Any, running: Any, key: Key, work: Workspace) -> None:
    """Give each card a key above its place. The gathers stand apart, so the rest vectorises."""
    values, rests, seats, keys = work
    for k in range(own.size):
        card = own[k]
        values[k] = value = table[u64(card) >> u64(SEAT_BITS)]
        rests[k] = running[u32(card) & _SEAT] - value
    # The key lies in the upper half of a float64, and so is found in 32-bit lanes.
    shift, floor = i32((key.shift + GROUP_KEY_DROP - 32) & 31), i32(key.floor >> GROUP_KEY_DROP)
    pivot = rests[own.size // 2]
    for k in range(own.size):
        bits = i32(float_bits(pivot - rests[k]) >> 32)
        size = i32(i32(i32(bits & 0x7FFFFFFF) >> shift) - floor)
        size = min(max(size, i32(0)), i32(_MIDDLE - 1))
        keys[k] = (_MIDDLE - size if bits < 0 else _MIDDLE + size) << SEAT_BITS | k
    for k in range(own.size):
        seats[k] = u32(own[k]) & _SEAT
    keys[own.size : GROUP_ROWS] = _PADDING


@inlined
def _put_back(own: Any, running: Any, fresh: Any, work: Workspace) -> None:
    values, rests, seats, keys = work
    for k in range(own.size):
        before = keys[u32(network.place(u32(k)))] & _SEAT
        seat, value = seats[before], values[k]
        running[seat] = rests[before] + value
        fresh[seat] += value
        own[k] ^= seat ^ seats[k]
