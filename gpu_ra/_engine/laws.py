"""Laws as an engine holds them, in batches, and the value that each cell of a grid takes.

Halves
    A law is held as two halves: its quantile against the probability from its bottom, and against
    that from its top. A cell is read from the bottom if its place is at most ``Window.split``.

Panels
    A half is a run of panels, each from its edge to the next one's. On a panel the law is either
    constant, as at an atom, or a polynomial that is known to within some error. A sample needs no
    edges, since its values are equally likely.

Values
    A probability within ``snap_distance`` of an edge is on it. There the ``LOWER`` end of a cell
    takes the greater value, and the other kinds the lesser. A polynomial's even and odd terms are
    summed apart, by Horner's rule. It is moved down by its error for ``LOWER``, up for ``UPPER``,
    and kept between the panel's least and most. A ``MEAN`` within a panel is a divided difference,
    so that nothing cancels. Across panels it is their means, weighted by width, and added from the
    end of the law inwards.

Only sums, products and quotients are used, and none is fused, so engines agree bit for bit.
"""

from typing import NamedTuple

import numpy as np

from gpu_ra._types import DeviceArray, Integers

LOWER, MIDPOINT, UPPER, MEAN = range(4)

#: A polynomial is its coefficients, from the constant up, in ``(p - centre) * scale``; then those
#: two; its error; and a spare place, which lets a GPU read it in pairs.
N_TERMS = 16
CENTRE, SCALE, ERROR, POLYNOMIAL_SIZE = 16, 17, 18, 20
RECIPROCALS = tuple(1 / (k + 1) for k in range(N_TERMS))


class Panels(NamedTuple):
    """Law k's bottom half is number 2k, and its top half the next. None that is read is empty."""

    halves: DeviceArray  #: int64 (2 × laws + 1,): each one's first panel
    edges: DeviceArray  #: float64 (panels,), ascending within each half
    least: DeviceArray
    most: DeviceArray
    fits: DeviceArray  #: int32 (panels,): its polynomial, or -1 if it is constant
    polynomials: DeviceArray  #: float64 (fits, POLYNOMIAL_SIZE)


class Samples(NamedTuple):
    """The greatest values of each, ascending. The rest equal the least of those."""

    values: DeviceArray  #: float32 or float64, end to end
    layout: DeviceArray  #: int64 (laws, 4): its start, the values kept, its size, and a sign


class Cells(NamedTuple):
    """Runs of cells. Place b of a run is ``stride * b`` on, and ``gap`` more from ``gap_at``."""

    starts: DeviceArray  #: int64 (columns, runs)
    length: int
    stride: int = 1
    gap_at: int = 0
    gap: int = 0

    def of(self, columns: int | slice | Integers) -> Integers:
        """Their numbers, (runs, length) for each column, from ``starts`` on the host."""
        places = np.arange(self.length)
        steps = self.stride * places + self.gap * (places >= self.gap_at)
        return np.asarray(self.starts[columns, :, None] + steps)


class Window(NamedTuple):
    """Equal cells over ``mass``, with probability ``below`` under them and ``above`` over them."""

    below: float
    mass: float
    above: float
    n_cells: float
    split: float
    kind: int
    steps_up: bool = False  #: whether a cell that spans just two panels takes its greatest value


class Fill(NamedTuple):
    laws: Panels | Samples
    source: DeviceArray  #: int32 (columns,): each one's law, or -1 to leave it as it is
    ends: DeviceArray  #: float64 (columns, 2): the values of the window's first and last cell
    cells: Cells
    window: Window
