"""What every engine computes, bit for bit. Engines know arrays, not risk.

Column step
    Visit the column's rows from its least value to its greatest, with ``rest = sum - value``.
    Sort them stably by the key of ``pivot - rest``, where the pivot is the rest at rank
    ``n_rows // 2``. The k-th row of the result takes the k-th value: ``sum = rest + value``.
    Tied rows keep their values, so ties never swap for ever.

Sweep in row groups
    Sort the rows as a column step on a column of zeros would, and deal them like cards into the
    fewest groups of at most ``GROUP_ROWS``. Each group then takes a column step on every column in
    turn, among its own rows and the values that they hold, with its own pivot. Its key has
    ``GROUP_KEY_DROP`` fewer bits of mantissa. Groups share nothing, so no order of running them
    can change the result. The rows are added afresh along the way.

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

Additions
    A row is summed from its first column to its last. Moments are summed in tiles of
    ``LANES * DEPTH`` rows: down each lane, then by halving. The host adds up the tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_ra._types import DeviceArray, Floats, Integers

MAX_ROWS = 2**31 - 2**13  # row numbers are int32, with room to round up to a tile

KEY_MIDDLE = 2**31
SHUFFLE_ROUNDS, DEALING_ROUND = 3, 1
LANES, DEPTH = 256, 16
SEAT_BITS = GROUP_KEY_DROP = 11  # so that a key and a seat fill 32 bits
GROUP_ROWS = 2**SEAT_BITS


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

    values: DeviceArray  #: float64 (tables, rows), each table ascending
    source: DeviceArray  #: int32 (columns,): the table that a column draws on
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
        return replace(
            self,
            source=self.source[start:stop],
            order=self.order[start:stop],
            first_column=self.first_column + start,
        )


class Seating(NamedTuple):
    """Rows dealt into groups. Spare seats, at the end of a group, hold row 0 and are never used."""

    rows: DeviceArray  #: int32 (groups, GROUP_ROWS): the row in each seat
    seats: DeviceArray  #: int32 (rows,): each row's place in that array
    running: DeviceArray  #: float64 (groups, GROUP_ROWS): the sums that steps work on
    fresh: DeviceArray  #: the same: the sum of the columns that have been stepped


class Hands(NamedTuple):
    """A slab whose values have been dealt to the groups. Its order is unset until ``gather``."""

    slab: Slab
    seating: Seating
    cards: Any  #: in the engine's own form


class Moments(NamedTuple):
    """A summary of the row sums."""

    least: float
    greatest: float
    mean: float
    variance: float


class Formula(NamedTuple):
    """Tables ``loc + scale * standard quantile``, for an engine to evaluate in place."""

    family: str
    parameters: Floats  #: (tables, 3): shape, loc, scale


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

    def fill(self, tables: DeviceArray, formula: Formula, bottom: Floats, top: Floats) -> None:
        """Write quantiles at probabilities ``bottom``, then at ``1 - top``, into each table."""

    def shuffle(self, slab: Slab, seed: int) -> None:
        """Put every column in a pseudo-random order. The sums are left stale."""

    def accumulate(self, slab: Slab) -> None:
        """Add the slab's columns to its sums."""

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        """Take a column step on every column of each slab in turn, ``n_sweeps`` times."""

    def hand_bytes(self, n_rows: int) -> int:
        """The memory that ``deal`` takes for each column."""

    def deal(self, slab: Slab, seating: Seating) -> Hands:
        """Find the values that each group holds."""

    def sweep_groups(self, batch: Sequence[Hands], groups: slice) -> None:
        """Take some groups of each slab through its columns. The slabs' own sums are not used."""

    def gather(self, hands: Hands) -> None:
        """Give the slab its new order, once every group has been swept."""

    def move_rows(self, slab: Slab, old: DeviceArray, new: DeviceArray) -> None:
        """Move what row ``old[k]`` holds to row ``new[k]``. The sums are left stale."""

    def moments(self, sums: DeviceArray) -> Moments:
        """Summarise row sums."""

    def match(self, x: DeviceArray, y: DeviceArray) -> DeviceArray:
        """Match ascending ``x <= y``: from the last x down, each takes the first free y >= it."""


def group_starts(n_rows: int) -> Integers:
    """How many rows the groups before each one hold, and then all of them."""
    n_groups = -(-n_rows // GROUP_ROWS)
    groups = np.arange(n_groups + 1)
    return np.asarray(groups * (n_rows // n_groups) + np.minimum(groups, n_rows % n_groups))


def tile_count(n_rows: int) -> int:
    """How many tiles the moments are summed in."""
    return -(-n_rows // (LANES * DEPTH))


def join_tiles(tiles: Floats, origin: float, n_rows: int) -> Moments:
    """Moments from each tile's (least, greatest, Σ d, Σ d²), where d = sum - origin."""
    with np.errstate(over="ignore"):
        offset = float(tiles[:, 2].sum()) / n_rows
        square = float(tiles[:, 3].sum()) / n_rows
    variance = max(square - offset * offset, 0.0) if math.isfinite(square) else math.inf
    return Moments(float(tiles[:, 0].min()), float(tiles[:, 1].max()), origin + offset, variance)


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
