"""The NumPy engine's operations along rows, as ``gpu_ra._engine.by_row`` defines them."""

from collections.abc import Iterator

import numpy as np

from gpu_ra._engine.by_row import OFFERS, SparseRows
from gpu_ra._types import Floats, Integers

_CELLS_AT_ONCE = 2**17


def trade(sparse_rows: SparseRows, ranked: Integers, n_pairs: int, turn: int) -> None:
    values, columns, held, firsts, sums = sparse_rows
    counts = np.diff(firsts)

    def places(rows: Integers, turns: Integers) -> Integers:
        return np.asarray(firsts[rows, None] + turns % counts[rows, None])

    for part in _parts(n_pairs, OFFERS**2):
        k = np.arange(n_pairs)[part]
        pairs = ranked[[k, -1 - (k + turn) % n_pairs]]
        offers = places(pairs, k[:, None] + turn + np.arange(OFFERS))
        given, got = values[held[offers]]
        wanted = (sums[pairs[0], None] - sums[pairs[1], None]) / 2
        misses = abs((given - wanted)[:, :, None] - got[:, None, :]).reshape(k.size, -1)
        best = np.array(np.divmod(misses.argmin(axis=1), OFFERS))
        swaps = np.take_along_axis(offers, best[..., None], axis=2)
        theirs = columns[held[places(pairs[::-1], np.arange(counts[pairs].max()))]]
        good = (theirs != columns[held[swaps]]).all(axis=(0, 2))
        good &= misses.min(axis=1) < wanted[:, 0]
        pairs, swaps = pairs[:, good], swaps[:, good, 0]
        sums[pairs] += values[held[swaps[::-1]]] - values[held[swaps]]
        held[swaps] = held[swaps[::-1]]


def add_layers(out: Floats, table: Floats, lows: Floats, width: float) -> None:
    for part in _parts(*table.shape):
        layers = np.subtract(table[part], lows)
        out[part] = layers.clip(0, width, out=layers).cumsum(axis=1, out=layers)[:, -1]


def weight_above(table: Floats, weights: Floats, bars: Floats) -> Floats:
    found = np.zeros(bars.shape)
    for part in _parts(*table.shape):
        found += np.einsum("i,kij->kj", weights[part], table[part] > bars[:, None])
    return found


def _parts(n_lines: int, width: int) -> Iterator[slice]:
    step = max(_CELLS_AT_ONCE // width, 1)
    return (slice(start, start + step) for start in range(0, n_lines, step))
