"""The column step, compiled: a stable radix sort that a team of threads shares.

A pair is a key above a rank, in one uint64. The team splits the pairs into buckets by the key's
top digit; each member then finishes whole buckets, which fit its cache, and writes their rows
back. A step reads each row sum once and writes it once: all else is done in rank order, which
changes little after the first sweep. Late in a descent a column is nearly in order already; then
insertion sorts it, and only the rows that change are written. Indices are unsigned, as Numba tests
signed ones for sign.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from gpu_ra._engine.contract import KEY_MIDDLE, Key
from gpu_ra.cpu_fallback._jit import (
    atomic_add,
    atomic_load,
    compiled,
    float_bits,
    inlined,
    yield_core,
)

FEW_ROWS = 2**13  # up to here, the buckets cost more than they save
_TOP_BITS = 12
_N_BUCKETS = 1 << _TOP_BITS
_NO_DIGIT, _ONE_DIGIT, _TWO_DIGITS = 12, 160, 2048  # the largest buckets for each shortcut
_MAX_MOVES = 1024
_MOVES_PER_PAIR = 6  # insertion that takes more is slower than the buckets
_SPINS_BEFORE_YIELD = 2000
_RANK = u64(0xFFFFFFFF)
_ROW, _ROUNDS = u32(2**31 - 1), u32(2**31)


class Workspace(NamedTuple):
    """The scratch arrays of one team."""

    pairs: Any
    spare: Any
    rests: Any  #: by old rank: the row's sum without this column
    old_rows: Any  #: with ``_ROUNDS`` set if putting the same value back would change the sum
    in_order: Any  #: for each member, whether insertion sorted its share; and then for them all
    counts: Any  #: for each member and bucket
    private: Any  #: for each member: bucket edges, bucket cursors, and the counts of four digits
    arrivals: Any  #: the barrier's counter
    signal: Any  #: 1 once member 0 has arrived, or -1 if it never will

    @classmethod
    def sized(cls, n_rows: int, team_size: int) -> "Workspace":
        return cls(
            np.empty(n_rows, u64),
            np.empty(n_rows, u64),
            np.empty(n_rows),
            np.empty(n_rows, u32),
            np.zeros(team_size + 1, np.int64),
            np.empty((team_size, _N_BUCKETS), u32),
            np.empty((team_size, 6, _N_BUCKETS + 16), u32),
            np.zeros(16, np.int64),
            np.zeros(16, np.int64),
        )

    def dismiss(self) -> None:
        """Release any members that wait for a leader who was interrupted."""
        self.signal[0] = self.signal[0] or -1


@compiled
def sweep_few_rows(
    values: Any, source: Any, order: Any, sums: Any, key: Key, work: Workspace
) -> None:
    """A sweep by one thread, which sorts each column whole, a byte of the key at a time."""
    for column in range(source.size):
        table, rows = values[source[column]], order[column]
        _take_out(table, rows, sums, key, work, work.pairs, 0, sums.size)
        ordered = _sort_digits(work.pairs, work.spare, work.private[0, 2:], 4, 8, 32)
        _put_back(ordered, table, rows, sums, work)


@compiled
def sweep_as_team(
    member: int, values: Any, source: Any, order: Any, sums: Any, key: Key, work: Workspace
) -> None:
    """One member's part in a sweep. Every member of the team must call this at once."""
    if member == 0:
        atomic_add(work.signal, 0, 1)
    while atomic_load(work.signal, 0) == 0:
        yield_core()
    if work.signal[0] < 0:
        return
    team_size = len(work.counts)
    start, stop = sums.size * member // team_size, sums.size * (member + 1) // team_size
    edges, cursors, digit_counts = (
        work.private[member, 0],
        work.private[member, 1],
        work.private[member, 2:],
    )
    mine = work.spare[start:stop]
    for column in range(source.size):
        table, rows = values[source[column]], order[column]
        _take_out(table, rows, sums, key, work, mine, start, stop)
        work.in_order[member] = _insertion_sort(mine, _MAX_MOVES, _MOVES_PER_PAIR)
        _wait_for_team(work.arrivals, team_size)
        if member == 0:
            work.in_order[team_size] = _join_shares(work.spare, work.in_order[:team_size])
        _wait_for_team(work.arrivals, team_size)
        if work.in_order[team_size]:
            _put_back_changed(mine, start, table, rows, sums, work)
            _wait_for_team(work.arrivals, team_size)
            continue
        _count_buckets(mine, work.counts[member])
        _wait_for_team(work.arrivals, team_size)
        _place_buckets(work.counts, member, edges, cursors)
        _distribute(mine, work.pairs, cursors, u64(64 - _TOP_BITS), u64(_N_BUCKETS - 1))
        _wait_for_team(work.arrivals, team_size)
        for bucket in range(_N_BUCKETS):
            low, high = np.int64(edges[bucket]), np.int64(edges[bucket + 1])
            if high > low and start <= (low + high) // 2 < stop:
                ordered = _sort_bucket(work.pairs[low:high], work.spare[low:high], digit_counts)
                _put_back(ordered, table[low:high], rows[low:high], sums, work)
        _wait_for_team(work.arrivals, team_size)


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
def _take_out(
    table: Any,
    rows: Any,
    sums: Any,
    key: Key,
    work: Workspace,
    pairs: Any,
    start: int,
    stop: int,
) -> None:
    """Make the pairs of some ranks. The gather has its own loop, so that the rest vectorises."""
    shift, floor = key.shift & 63, key.floor
    pivot = sums[rows[rows.size // 2]] - table[rows.size // 2]
    table, rows = table[start:stop], rows[start:stop]
    rests, old_rows = work.rests[start:stop], work.old_rows[start:stop]
    for k in range(rows.size):
        row = u32(rows[k])
        rests[k] = rest = sums[row] - table[k]
        old_rows[k] = row | _ROUNDS * u32(rest + table[k] != sums[row])
    for k in range(rows.size):
        bits = float_bits(pivot - rests[k])
        size = min(max(((bits & 0x7FFFFFFFFFFFFFFF) >> shift) - floor, 0), KEY_MIDDLE - 1)
        signed = KEY_MIDDLE - size if bits < 0 else KEY_MIDDLE + size
        pairs[k] = u64(signed) << u64(32) | u64(start + k)


@inlined
def _count_buckets(pairs: Any, counts: Any) -> None:
    counts[:] = 0
    for k in range(pairs.size):
        counts[pairs[k] >> u64(64 - _TOP_BITS)] += 1


@inlined
def _place_buckets(counts: Any, member: int, edges: Any, cursors: Any) -> None:
    total = 0
    for bucket in range(_N_BUCKETS):
        edges[bucket] = total
        for other in range(len(counts)):
            if other == member:
                cursors[bucket] = total
            total += counts[other, bucket]
    edges[_N_BUCKETS] = total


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
    """Sort by the key's low bits; return whichever buffer ends up holding the result.

    In a small bucket the leading bits nearly settle the order, and insertion does the rest.
    """
    if _ONE_DIGIT < pairs.size <= _TWO_DIGITS:
        _sort_digits(pairs, spare, counts, 2, 8, 36)
    elif _NO_DIGIT < pairs.size <= _ONE_DIGIT:
        pairs, spare = _sort_digits(pairs, spare, counts, 1, 8, 44), pairs
    if pairs.size <= _TWO_DIGITS and _insertion_sort(pairs, _MAX_MOVES, 0):
        return pairs
    return _sort_digits(pairs, spare, counts, 2, 10, 32)


@inlined
def _sort_digits(pairs: Any, spare: Any, counts: Any, n_digits: int, bits: int, lowest: int) -> Any:
    size, mask = 1 << bits, u64((1 << bits) - 1)
    for digit in range(n_digits):
        for d in range(size):
            counts[digit, d] = 0
    for k in range(pairs.size):
        pair = pairs[k]
        for digit in range(n_digits):
            counts[digit, (pair >> u64(lowest + digit * bits)) & mask] += 1
    for digit in range(n_digits):
        cursors, total = counts[digit], 0
        for d in range(size):
            cursors[d], total = total, total + cursors[d]
        _distribute(pairs, spare, cursors, u64(lowest + digit * bits), mask)
        pairs, spare = spare, pairs
    return pairs


@inlined
def _insertion_sort(pairs: Any, spare_moves: int, moves_per_pair: int) -> bool:
    """Sort, unless that takes too many moves. Equal keys keep their order."""
    for k in range(1, pairs.size):
        if pairs[u64(k - 1)] > pairs[u64(k)]:
            spare_moves -= _insert(pairs, k)
            if spare_moves + moves_per_pair * k < 0:
                return False
    return True


@inlined
def _insert(pairs: Any, k: int) -> int:
    """Move a pair down to its place, and say how far."""
    pair, place = pairs[u64(k)], k
    while place > 0 and pairs[u64(place - 1)] > pair:
        pairs[u64(place)] = pairs[u64(place - 1)]
        place -= 1
    pairs[u64(place)] = pair
    return k - place


@inlined
def _join_shares(pairs: Any, in_order: Any) -> bool:
    """Make one order of the members' own, if each has one and they overlap but little."""
    for member in range(in_order.size):
        if not in_order[member]:
            return False
    spare_moves = pairs.size
    for member in range(1, in_order.size):
        k = pairs.size * member // in_order.size
        while k < pairs.size * (member + 1) // in_order.size and pairs[k - 1] > pairs[k]:
            spare_moves, k = spare_moves - _insert(pairs, k), k + 1
            if spare_moves < 0:
                return False
    return True


@inlined
def _put_back_changed(
    pairs: Any, start: int, table: Any, rows: Any, sums: Any, work: Workspace
) -> None:
    for k in range(pairs.size):
        rank, place = pairs[k] & _RANK, u64(start + k)
        if rank != place or work.old_rows[rank] & _ROUNDS:
            rows[place] = row = work.old_rows[rank] & _ROW
            sums[row] = work.rests[rank] + table[place]


@inlined
def _put_back(pairs: Any, table: Any, rows: Any, sums: Any, work: Workspace) -> None:
    for k in range(pairs.size):
        rank = pairs[k] & _RANK
        rows[k] = row = work.old_rows[rank] & _ROW
        sums[row] = work.rests[rank] + table[k]
