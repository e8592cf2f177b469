"""A start for a matrix that is nearly all at its least values, as a loan book's is.

From a shuffle, the small values level the rows before the large ones have found rows of their own,
and two large ones then stay together for want of an empty row. Packing the largest first does not.
A column step then moves whole values, so it leaves rows as uneven as the smallest of them. Trading
one value for another moves only their difference.
"""

import numpy as np

from gpu_ra._matrix.store import Store
from gpu_ra._types import Floats, Integers

_SPARSE = 0.1  # the share of the cells that may be above their column's least
_TRADING = 6  # one row in this many trades from each end of the ranking
_OFFERS = 12  # of a row's values, in one round; the pairs to choose from are their square
_MAX_ROUNDS, _ROUND_GAIN = 60, 0.015  # a round that takes less of the rows' spread is the last
_PAIRS_AT_ONCE = 2**11


def pack(store: Store) -> bool:
    """Arrange the store, unless it is too dense for this."""
    raised, count = [], 0
    for table in (table for chunk in store.values(store.source) for table in chunk):
        raised.append(table[np.searchsorted(table, table[0], side="right") :] - table[0])
        if (count := count + raised[-1].size) > _SPARSE * store.n_rows * store.n_columns:
            return False
    sizes = [values.size for values in raised]
    rows = np.concatenate(_largest_first(raised, store.n_rows))
    _trade(np.concatenate(raised), np.repeat(np.arange(len(sizes)), sizes), rows, store.n_rows)

    def order(taken: Integers) -> Integers:
        free = np.ones(store.n_rows, dtype=bool)
        free[taken] = False
        return np.append(np.flatnonzero(free), taken).astype(np.int32)[None]

    store.arrange(map(order, np.split(rows, np.cumsum(sizes)[:-1])))
    return True


def _largest_first(raised: list[Floats], n_rows: int) -> list[Integers]:
    """The rows of each column's values, which go where the sums so far are least."""
    sums, rows = np.zeros(n_rows), {}
    for column in sorted(range(len(raised)), key=lambda k: -raised[k].max(initial=0)):
        size = raised[column].size
        # Ties are broken by row number, so that every machine packs alike.
        bar = np.partition(sums, size)[size]
        lowest = np.append(np.flatnonzero(sums < bar), np.flatnonzero(sums == bar)[:size])[:size]
        rows[column] = lowest[np.argsort(-sums[lowest], kind="stable")]
        sums[rows[column]] += raised[column]
    return [rows[column] for column in range(len(raised))]


def _trade(values: Floats, columns: Integers, rows: Integers, n_rows: int) -> None:
    """Pair high rows with low ones, and let each pair swap the two values that level it best."""
    sums, counts = np.bincount(rows, values, n_rows), np.bincount(rows, minlength=n_rows)
    held, starts = np.argsort(rows, kind="stable"), np.cumsum(counts) - counts
    traders, rng, spread = np.flatnonzero(counts), np.random.default_rng(0), np.inf

    def slots(some: Integers, turns: Integers) -> Integers:
        """Places in ``held`` of these rows' values, going round them."""
        return starts[some, None] + turns % counts[some, None]

    for _ in range(_MAX_ROUNDS if traders.size >= _TRADING else 0):
        ranked = traders[np.argsort(sums[traders], kind="stable")]
        lows, highs = np.split(ranked, [size := ranked.size // _TRADING, -size])[::2]
        before, spread = spread, sums[highs[size // 2]] - sums[lows[size // 2]]
        if not 0 < spread < (1 - _ROUND_GAIN) * before:
            break
        pairs = np.stack([highs, rng.permutation(lows)])
        for pair in np.array_split(pairs, -(-size // _PAIRS_AT_ONCE), axis=1):
            offers = slots(pair, rng.integers(2**30, size=(*pair.shape, 1)) + np.arange(_OFFERS))
            given, got = values[held[offers]]
            wanted = (sums[pair[0], None] - sums[pair[1], None]) / 2
            misses = abs((given - wanted)[:, :, None] - got[:, None, :]).reshape(len(given), -1)
            best = np.array(np.divmod(misses.argmin(axis=1), _OFFERS))
            swap = np.take_along_axis(offers, best[..., None], axis=2)
            # A row holds one value of each column.
            theirs = columns[held[slots(pair[::-1], np.arange(counts[pair].max()))]]
            good = (theirs != columns[held[swap]]).all(axis=(0, 2))
            good &= misses.min(axis=1) < wanted[:, 0]
            pair, swap = pair[:, good], swap[:, good, 0]
            sums[pair] += values[held[swap[::-1]]] - values[held[swap]]
            held[swap] = held[swap[::-1]]
    rows[held] = np.repeat(np.arange(n_rows), counts)
