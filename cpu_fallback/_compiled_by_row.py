"""The compiled engine's operations along rows. Each mirrors one in ``_numpy_by_row``."""

from typing import Any

from gpu_ra._engine.by_row import OFFERS, SparseRows
from gpu_ra.cpu_fallback._jit import compiled, inlined


@compiled
def trade(
    sparse_rows: SparseRows, ranked: Any, n_pairs: int, turn: int, start: int, stop: int, got: Any
) -> None:
    values, _, held, firsts, sums = sparse_rows
    for k in range(start, stop):
        high, low = ranked[k], ranked[ranked.size - 1 - (k + turn) % n_pairs]
        ours, theirs = held[firsts[high] : firsts[high + 1]], held[firsts[low] : firsts[low + 1]]
        n_got, wanted = min(theirs.size, OFFERS), (sums[high] - sums[low]) / 2
        for j in range(n_got):
            got[j] = values[theirs[(k + turn + j) % theirs.size]]
        least, one, other = wanted, -1, -1
        for i in range(min(ours.size, OFFERS)):
            sought = values[ours[(k + turn + i) % ours.size]] - wanted
            for j in range(n_got):
                if abs(sought - got[j]) < least:
                    least, one, other = abs(sought - got[j]), i, j
        if one < 0:
            continue
        one, other = (k + turn + one) % ours.size, (k + turn + other) % theirs.size
        given, taken = ours[one], theirs[other]
        if _lacks(sparse_rows, theirs, given) and _lacks(sparse_rows, ours, taken):
            sums[high] += values[taken] - values[given]
            sums[low] += values[given] - values[taken]
            ours[one], theirs[other] = taken, given


@inlined
def _lacks(sparse_rows: SparseRows, cells: Any, cell: int) -> bool:
    """Whether none of the cells is of this one's column."""
    clashes = 0
    for k in range(cells.size):
        clashes += sparse_rows.columns[cells[k]] == sparse_rows.columns[cell]
    return clashes == 0


@compiled
def add_layers(out: Any, table: Any, lows: Any, width: float) -> None:
    for row in range(len(table)):
        line, total = table[row], 0.0
        for column in range(line.size):
            total += min(max(line[column] - lows[column], 0.0), width)
        out[row] = total


@compiled
def weight_above(out: Any, table: Any, weights: Any, bars: Any) -> None:
    for row in range(len(table)):
        line, weight = table[row], weights[row]
        for k in range(len(bars) if weight else 0):
            found, own = out[k], bars[k]
            for column in range(line.size):
                found[column] += weight if line[column] > own[column] else 0.0
