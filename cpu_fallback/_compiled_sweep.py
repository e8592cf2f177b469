"""The column step, compiled: a stable radix sort that a team of threads shares.

A pair is a key above a row number, in one uint64. The team splits the pairs into buckets by the
key's top digit; each member then finishes whole buckets, which fit its cache, and writes their
rows back. Indices are unsigned because Numba tests signed ones for wrap-around.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u64

from gpu_ra._engine.contract import KEY_MIDDLE, KEY_SHIFT
from gpu_ra.cpu_fallback._jit import (
    atomic_add,
    atomic_load,
    compiled,
    float_bits,
    inlined,
    yield_core,
)

TOP_BITS = 12
N_BUCKETS = 1 << TOP_BITS
_INSERTION_LIMIT = 24
_WIDE_DIGIT_LIMIT = 512  # from this many pairs, two wide digits beat three narrow ones
_SPINS_BEFORE_YIELD = 2000
FEW_ROWS = 2**12  # up to here, the buckets cost more than they save
_ROW = u64(0xFFFFFFFF)


def workspace(n_rows: int, team_size: int) -> tuple[Any, ...]:
    """The scratch arrays of one team: pairs (twice), bucket counts, and the barrier's counter."""
    return (
        np.empty(n_rows, np.uint64),
        np.empty(n_rows, np.uint64),
        np.empty((team_size, N_BUCKETS), np.uint32),
        np.zeros(16, np.int64),
    )


@compiled
def sweep_few_rows(
    values: Any, source: Any, order: Any, sums: Any, key_floor: int, scratch: tuple[Any, ...]
) -> None:
    """A sweep by one thread, which sorts each column whole, a byte of the key at a time."""
    pairs, spare = scratch[0], scratch[1]
    counts = np.empty((4, 256), np.uint32)
    for column in range(source.size):
        table, rows = values[source[column]], order[column]
        pivot = sums[rows[rows.size // 2]] - table[rows.size // 2]
        _take_out(table, rows, sums, pairs.view(np.float64))
        _make_pairs(pairs, rows, pivot, key_floor)
        _put_back(_sort_digits(pairs, spare, counts, 4, 8), table, rows, sums)


@compiled
def sweep_as_team(
    member: int,
    values: Any,
    source: Any,
    order: Any,
    sums: Any,
    key_floor: int,
    scratch: tuple[Any, ...],
) -> None:
    """One member's part in a sweep. Every member of the team must call this at once."""
    pairs, spare, counts, arrivals = scratch
    team_size, n_rows = len(counts), sums.size
    start, stop = n_rows * member // team_size, n_rows * (member + 1) // team_size
    edges = np.empty(N_BUCKETS + 1, np.uint32)
    cursors = np.empty(N_BUCKETS, np.uint32)
    digit_counts = np.empty((3, 1024), np.uint32)
    for column in range(source.size):
        table, rows = values[source[column]], order[column]
        pivot = sums[rows[n_rows // 2]] - table[n_rows // 2]
        _wait_for_team(arrivals, team_size)
        mine = spare[start:stop]
        _take_out(table[start:stop], rows[start:stop], sums, mine.view(np.float64))
        _make_pairs(mine, rows[start:stop], pivot, key_floor)
        _count_buckets(mine, counts[member])
        _wait_for_team(arrivals, team_size)
        _place_buckets(counts, member, edges, cursors)
        _distribute(mine, pairs, cursors, u64(64 - TOP_BITS), u64(N_BUCKETS - 1))
        _wait_for_team(arrivals, team_size)
        for bucket in range(N_BUCKETS):
            low, high = np.int64(edges[bucket]), np.int64(edges[bucket + 1])
            if high > low and start <= (low + high) // 2 < stop:
                ordered = _sort_bucket(pairs[low:high], spare[low:high], digit_counts)
                _put_back(ordered, table[low:high], rows[low:high], sums)
        _wait_for_team(arrivals, team_size)


@inlined
def _wait_for_team(arrivals: Any, team_size: int) -> None:
    if team_size > 1:
        release = (atomic_add(arrivals, 0, 1) // team_size + 1) * team_size
        spins = 0
        while atomic_load(arrivals, 0) < release:
            spins += 1
            if spins > _SPINS_BEFORE_YIELD:
                yield_core()


@inlined
def _take_out(table: Any, rows: Any, sums: Any, rests: Any) -> None:
    for k in range(table.size):
        row = np.uint32(rows[k])
        rest = sums[row] - table[k]
        sums[row] = rest
        rests[k] = rest


@inlined
def _make_pairs(pairs: Any, rows: Any, pivot: float, key_floor: int) -> None:
    for k in range(pairs.size):
        bits = float_bits(pivot - u64(pairs[k]).view(np.float64))
        size = min(max(((bits & 0x7FFFFFFFFFFFFFFF) >> KEY_SHIFT) - key_floor, 0), KEY_MIDDLE - 1)
        key = KEY_MIDDLE - size if bits < 0 else KEY_MIDDLE + size
        pairs[k] = u64(key) << u64(32) | u64(np.uint32(rows[k]))


@inlined
def _count_buckets(pairs: Any, counts: Any) -> None:
    counts[:] = 0
    for k in range(pairs.size):
        counts[pairs[k] >> u64(64 - TOP_BITS)] += 1


@inlined
def _place_buckets(counts: Any, member: int, edges: Any, cursors: Any) -> None:
    total = 0
    for bucket in range(N_BUCKETS):
        edges[bucket] = total
        for other in range(len(counts)):
            if other == member:
                cursors[bucket] = total
            total += counts[other, bucket]
    edges[N_BUCKETS] = total


@inlined
def _distribute(pairs: Any, out: Any, cursors: Any, shift: Any, mask: Any) -> None:
    for k in range(pairs.size):
        pair = pairs[k]
        digit = (pair >> shift) & mask
        place = cursors[digit]
        cursors[digit] = place + 1
        out[place] = pair


@inlined
def _sort_bucket(pairs: Any, spare: Any, counts: Any) -> Any:
    """Sort by the key's low bits; return whichever buffer ends up holding the result."""
    if pairs.size <= _INSERTION_LIMIT:
        _insertion_sort(pairs)
        return pairs
    if pairs.size >= _WIDE_DIGIT_LIMIT:
        return _sort_digits(pairs, spare, counts, 2, 10)
    return _sort_digits(pairs, spare, counts, 3, 7)


@inlined
def _sort_digits(pairs: Any, spare: Any, counts: Any, n_digits: int, bits: int) -> Any:
    size, mask = 1 << bits, u64((1 << bits) - 1)
    for digit in range(n_digits):
        counts[digit, :size] = 0
    for k in range(pairs.size):
        for digit in range(n_digits):
            counts[digit, (pairs[k] >> u64(32 + digit * bits)) & mask] += 1
    for digit in range(n_digits):
        cursors, total = counts[digit], 0
        for d in range(size):
            cursors[d], total = total, total + cursors[d]
        _distribute(pairs, spare, cursors, u64(32 + digit * bits), mask)
        pairs, spare = spare, pairs
    return pairs


@inlined
def _insertion_sort(pairs: Any) -> None:
    for k in range(1, pairs.size):
        pair, place = pairs[k], k
        while place > 0 and pairs[place - 1] > pair | _ROW:
            pairs[place] = pairs[place - 1]
            place -= 1
        pairs[place] = pair


@inlined
def _put_back(pairs: Any, table: Any, rows: Any, sums: Any) -> None:
    for k in range(pairs.size):
        row = pairs[k] & _ROW
        rows[k] = row
        sums[row] += table[k]
