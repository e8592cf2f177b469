"""What a batch of laws is asked at any points, as the searches for an analytic end need.

A point is read from one end of its law. On panels, one beyond ``split`` is read from the other end.

Quantile
    The value at a probability, with no allowance for a polynomial's error. On an edge it is that
    of the panel further from the end if ``onward`` is set, and otherwise that of the nearer.

Integral
    From the end to a probability: the area before its panel, plus the rest at the panel's mean over
    it. With it comes a bound on its error. It is never read from the other end.

Exceedance
    The probability of the values from the end up to a point, with the point itself if ``onward`` is
    set. On a polynomial it takes ``SECANT_STEPS``: exact for a line, and near enough for a search.

Running sums
    A sample's terms are added from one end in strides of ``STRIDE``. The strides are added in turn,
    and so are the errors of those additions (Ogita, Rump and Oishi's Sum2). A sample's sums start
    with 0 at ``first_sum``, and end with its total.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from gpu_ra._engine.laws import Panels, Samples
from gpu_ra._types import EPSILON, DeviceArray

QUANTILE, INTEGRAL, EXCEEDANCE = range(3)
SECANT_STEPS = 5
STRIDE = 8
WHOLE = 2.0  #: as a ``split``, for halves that each hold the whole law; as a probability, past it

#: Beside their terms, the rounding of the area within a panel, and of any area of a sample.
PANEL_ROUNDING, SAMPLE_ROUNDING = 4 * EPSILON, 4 * STRIDE * EPSILON
JUST_UNDER = 1 - EPSILON / 2  #: times a float, the one before it


class Term(IntEnum):
    RISING = 0  #: the values, from the least up
    FALLING = 1
    SQUARES = 2  #: of the distances from the middle value
    FRACTIONS = 3  #: the distances from whole numbers


class Query(NamedTuple):
    laws: Panels | Samples  #: of samples, none negated
    #: For integrals: (panels, 2), the area before each and its error; or (sums, 1) of samples.
    areas: DeviceArray
    source: DeviceArray  #: int32 (lines,): each one's law
    points: DeviceArray  #: float64 (lines, points)
    kind: int
    top: bool
    onward: bool
    split: float


def first_sum(start: Any, sample: Any) -> Any:
    """Where a sample's running sums start. For the one after the last, how many there are."""
    return start // STRIDE + 2 * sample
