"""What engines compute along rows: trades in a sparse matrix, and layers of a table.

Trade
    Rows are ranked from the greatest sum down. Pair k is the k-th of them and, counting from the
    other end, number ``(k + turn) % n_pairs``. Each offers up to ``OFFERS`` of its cells, going
    round from its place ``k + turn``. The first two offers whose difference comes nearest to half
    the gap are swapped, if that narrows the gap and neither row then has a column twice.

Layer
    Of a value x, the part between a low and that plus a width: ``x - low`` within [0, width]. A
    row's layers are added from its first column to its last.

Weights
    They are multiples of ``WEIGHT_UNIT`` in [0, 1], so their sums are exact in any order.
"""

from typing import NamedTuple

from gpu_ra._types import DeviceArray

OFFERS = 12
WEIGHT_UNIT = 2.0**-20


class SparseRows(NamedTuple):
    """The cells of a matrix that are above their columns' least values, listed by row."""

    values: DeviceArray  #: float64 (cells,): how far above
    columns: DeviceArray  #: int64 (cells,)
    held: DeviceArray  #: int64 (cells,): row r has the cells from ``held[firsts[r]]`` on
    firsts: DeviceArray  #: int64 (rows + 1,), strictly ascending
    sums: DeviceArray  #: float64 (rows,)
