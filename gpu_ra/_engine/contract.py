"""What every engine computes, bit for bit. Engines know arrays, not risk.

Column step
    Visit the column's rows from its least value to its greatest, with ``rest = sum - value``.
    Sort them stably by the key of ``pivot - rest``, where the pivot is the rest at rank
    ``n_rows // 2``. The k-th row of the result takes the k-th value: ``sum = rest + value``.
    Tied rows keep their values, so ties never swap for ever.

Sweep of a tile
    A tile is a matrix of at most ``TILE_ROWS`` rows, with values of its own. Its column steps have
    a key of ``TILE_KEY_DROP`` fewer bits of mantissa. A column that is not yet in the sums may be
    *added* opposite to them, visiting the rows as another column left them; or *placed* where its
    earlier tile orders say. Tiles share nothing, so no order of running them can change the result.

Key
    The sign of a float64, and 31 bits of its exponent and mantissa, cut out with integer
    operations so that a GPU's flush-to-zero cannot touch it. ``Key.floor`` slides the exponent's
    window to the matrix's own scale. Both zeros have one key. Measuring from the pivot spends the
    mantissa on how rows differ, not on what they share.

Shuffle
    Three rounds of a bijection on the greatest power of two that fits. After the first and the
    last, the whole range is reflected; after the second it is dealt out, the even rows upward
    from the bottom and the odd ones downward from the top. A cell's
    row depends on (seed, column, rank) alone.

Laws
    ``_engine/laws.py`` says how a batch of laws is held, and which value a cell takes.
    ``_engine/queries.py`` defines its quantiles, integrals and exceedances at any points.

Rows
    ``_engine/by_row.py`` defines the trades in a sparse matrix, and the layers of a table.

Additions
    A row is summed from its first column to its last, or in a tile by its steps. Moments are summed
    in strips of ``LANES * DEPTH`` rows: down each lane, then by halving. The host adds those up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_ra._engine.by_row import SparseRows
from gpu_ra._engine.laws import Cells, Fill, Samples
from gpu_ra._engine.queries import Query, Term
from gpu_ra._types import DeviceArray, Floats

MAX_ROWS = 2**31 - 2**13  # row numbers are int32, with room to round up to a tile

KEY_MIDDLE = 2**31
SHUFFLE_ROUNDS, DEALING_ROUND = 3, 1
LANES, DEPTH = 256, 16
TILE_ROW_BITS = TILE_KEY_DROP = 11  # so that a key and a tile row fill 32 bits
TILE_ROWS = 2**TILE_ROW_BITS


class Key(NamedTuple):
    """A gap's size in the sort: its bits ``>> shift``, less ``floor``, clipped to 31 bits."""

    shift: int
    floor: int

    @classmethod
    def up_to(cls, magnitude: float, fine: bool = False) -> "Key":
        """For row sums no greater than ``magnitude`` in absolute value.

        A heavy tail needs 255 octaves. A variance cannot feel anything 63 octaves down, and a
        ``fine`` key spends the two bits saved on telling millions of rows apart.
        """
        mantissa_bits, octaves = (25, 63) if fine else (23, 255)
        top_exponent = math.frexp(magnitude)[1] + 1024
        return cls(52 - mantissa_bits, max(top_exponent - octaves, 0) << mantissa_bits)


@dataclass(frozen=True)
class Slab:
    """Consecutive columns of a matrix, in an engine's memory, with the sums of whole rows."""

    values: DeviceArray  #: float64 (sorted columns, rows), each ascending
    source: DeviceArray  #: int32 (columns,): the sorted column that a column draws on
    order: DeviceArray  #: int32 (columns, rows): the row that holds a column's k-th value
    sums: DeviceArray  #: float64 (rows,)
    key: Key
    first_column: int = 0

    @property
    def n_columns(self) -> int:
        return int(self.order.shape[0])

    @property
    def n_rows(self) -> int:
        return int(self.order.shape[1])

    def columns(self, start: int, stop: int) -> "Slab":
        """A view of some of the columns."""
        source, order = self.source[start:stop], self.order[start:stop]
        return Slab(self.values, source, order, self.sums, self.key, self.first_column + start)


class Visit(IntEnum):
    IN_TURN = -1  #: the column is added, and the rows are visited in their own order
    NONE = -2  #: the column is placed


class Tiles(NamedTuple):
    """Some column steps, to be taken by each of several tiles."""

    #: int32 (steps, 3): each one's line of ``values``; its column; and the column of ``before``
    #: that it visits the rows by, which is its own unless it is added, or else a ``Visit``.
    steps: DeviceArray
    values: DeviceArray  #: float64 (lines, tiles, rows), ascending within each tile
    before: DeviceArray  #: ``tile_orders`` itself, or those of one tile that all start from
    tile_orders: (
        DeviceArray  #: uint16 (columns, tiles, rows): the tile's row that holds its k-th value
    )
    running: DeviceArray  #: float64 (tiles, rows): the sums that steps work on
    fresh: DeviceArray  #: the same: the sum of the columns that have been stepped
    key: Key


class Moments(NamedTuple):
    """A summary of the row sums."""

    least: float
    greatest: float
    mean: float
    variance: float


class Engine(Protocol):
    """The operations that algorithms are written in."""

    name: str
    xp: Any  #: the array module, for allocation and copies

    def upload(self, array: Any) -> DeviceArray:
        """A contiguous array in the engine's memory. It may share the argument's."""

    def download(self, array: DeviceArray) -> Any:
        """A NumPy array. It may share the argument's memory."""

    def free_bytes(self) -> int:
        """The memory that can still be allocated."""

    def fill(self, out: DeviceArray, request: Fill) -> None:
        """Write the cells' values into ``out``, which is (columns, runs, length)."""

    def read(self, out: DeviceArray, query: Query) -> None:
        """Answer into ``out``, which is (1, lines, points); for integrals, 2, with their errors."""

    def running_sums(self, out: DeviceArray, samples: Samples, term: Term) -> None:
        """Write the running sums of every sample's terms."""

    def take(
        self, out: DeviceArray, sorted_columns: DeviceArray, source: DeviceArray, cells: Cells
    ) -> None:
        """The same from sorted columns that are held.

        Column j reads ``sorted_columns[source[j]]``.
        """

    def shuffle(self, slab: Slab, seed: int) -> None:
        """Put every column in a pseudo-random order. The sums are left stale."""

    def accumulate(self, slab: Slab) -> None:
        """Add the slab's columns to its sums."""

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        """Take a column step on every column of each slab in turn, ``n_sweeps`` times."""

    def sweep_tiles(self, batch: Sequence[Tiles]) -> None:
        """Take every tile through its steps."""

    def join_tiles(
        self, order: DeviceArray, tile_orders: DeviceArray, ranks: Cells, first_row: int
    ) -> None:
        """Enter tiles in whole columns' orders. Their rows are numbered on from ``first_row``."""

    def pick(self, out: DeviceArray, order: DeviceArray, marks: DeviceArray, cells: Cells) -> None:
        """For each column, list the ascending ``cells`` that are in the rows with a uint8 mark."""

    def move_rows(self, slab: Slab, old: DeviceArray, new: DeviceArray) -> None:
        """Move what row ``old[k]`` holds to row ``new[k]``. The sums are left stale."""

    def move_to_end(
        self, order: DeviceArray, firsts: DeviceArray, rows: DeviceArray, last: bool
    ) -> None:
        """Move column j's distinct ``rows[firsts[j] : firsts[j + 1]]`` to its last ranks or first.

        They are listed from the inside outwards. The other rows keep their order.
        """

    def trade(self, sparse_rows: SparseRows, ranked: DeviceArray, n_pairs: int, turn: int) -> None:
        """Let pairs of a high and a low row each swap two cells."""

    def add_layers(
        self, out: DeviceArray, table: DeviceArray, lows: DeviceArray, width: float
    ) -> None:
        """Write the sum of each row's layers. Each column of the table has a low of its own."""

    def weight_above(self, table: DeviceArray, weights: DeviceArray, bars: DeviceArray) -> Floats:
        """For (lines, columns) of bars, the weight of the table's rows that are above each."""

    def moments(self, sums: DeviceArray) -> Moments:
        """Summarise row sums."""

    def match(self, x: DeviceArray, y: DeviceArray) -> DeviceArray:
        """Match ascending ``x <= y``: from the last x down, each takes the first free y >= it."""


def strip_count(n_rows: int) -> int:
    """How many strips the moments are summed in."""
    return -(-n_rows // (LANES * DEPTH))


def join_strips(strips: Floats, origin: float, n_rows: int) -> Moments:
    """Moments from each strip's (least, greatest, Σ d, Σ d²), where d = sum - origin."""
    with np.errstate(over="ignore"):
        offset = float(strips[:, 2].sum()) / n_rows
        square = float(strips[:, 3].sum()) / n_rows
    variance = max(square - offset * offset, 0.0) if math.isfinite(square) else math.inf
    return Moments(float(strips[:, 0].min()), float(strips[:, 1].max()), origin + offset, variance)


def shuffle_keys(seed: int, first_column: int, n_columns: int) -> Any:
    """uint32 (columns, rounds, 2): the SplitMix64 stream of ``seed``, from a column's place on."""
    start = first_column * SHUFFLE_ROUNDS + 1
    counters = np.arange(start, start + n_columns * SHUFFLE_ROUNDS, dtype=np.uint64)
    state = counters * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state.view(np.uint32).reshape(n_columns, SHUFFLE_ROUNDS, 2)


def shuffle_window(n_rows: int) -> tuple[int, int]:
    """The mask of the greatest power of two within ``n_rows``, and the shift that mixes it."""
    bits = n_rows.bit_length() - 1
    return (1 << bits) - 1, bits // 2 + 1
