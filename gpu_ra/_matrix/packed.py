"""A start for a matrix that is nearly all at its least values, as a loan book's is.

From a shuffle, the small values level the rows before the large ones have found rows of their own,
and two large ones then stay together for want of an empty row. Packing the largest first does not.
"""

import numpy as np

from gpu_ra._matrix.store import Store
from gpu_ra._types import Integers

_SPARSE = 0.1  # the share of the cells that may be above their column's least


def pack(store: Store) -> bool:
    """Arrange the store, unless it is too dense for this."""
    raised, count = [], 0
    for table in (table for chunk in store.values(store.source) for table in chunk):
        raised.append(table[np.searchsorted(table, table[0], side="right") :] - table[0])
        if (count := count + raised[-1].size) > _SPARSE * store.n_rows * store.n_columns:
            return False
    sums, rows = np.zeros(store.n_rows), {}
    for column in sorted(range(store.n_columns), key=lambda k: -raised[k].max(initial=0)):
        size = raised[column].size
        # Ties are broken by row number, so that every machine packs alike.
        bar = np.partition(sums, size)[size]
        lowest = np.append(np.flatnonzero(sums < bar), np.flatnonzero(sums == bar)[:size])[:size]
        rows[column] = lowest[np.argsort(-sums[lowest], kind="stable")]
        sums[rows[column]] += raised[column]

    def order(column: int) -> Integers:
        free = np.ones(store.n_rows, dtype=bool)
        free[rows[column]] = False
        return np.append(np.flatnonzero(free), rows[column]).astype(np.int32)[None]

    store.arrange(order(column) for column in range(store.n_columns))
    return True
