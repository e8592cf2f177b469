"""What an integral over a tail comes to beyond the last depth that can be read.

This is extrapolation, and no proof. It looks at the *terms*: what each factor of e in the depth
contributes. A remainder is trusted only if they shrink steadily.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_ra._types import Floats

_SPANS = np.array([0.5, 0.75, 1.0])  # of the way to the last depth, in its logarithm
_NEGLIGIBLE = 1e-18  # of the greatest term
#: Over the last span, terms must shrink at this share of their earlier rate for the integral to
#: count as finite. A harmonic series reaches 0.71.
_STILL_SHRINKING = 0.85
_STILL_GROWING = 0.98  # the same, for it to count as infinite
_LEVEL = 1e-7  # a slower rate than this is taken as none


class FarTail(NamedTuple):
    remainder: float  #: infinite if it is not known to be finite
    diverges: bool = False  #: whether it is seen to be infinite


def far_tail(depths: Floats, terms: Floats) -> FarTail:
    """From the terms at descending depths. Any that have overflowed are left out."""
    seen = np.isfinite(terms) & (depths > 0)
    logs, terms = -np.log(depths[seen]), abs(terms[seen])
    if terms.size < _SPANS.size:
        return FarTail(math.inf)
    if terms[-1] <= _NEGLIGIBLE * terms.max() and (terms.any() or seen[depths > 0][-1]):
        return FarTail(float(terms[-1]))
    places = np.searchsorted(logs, _SPANS * logs[-1]).clip(max=logs.size - np.array([3, 2, 1]))
    with np.errstate(all="ignore"):
        earlier, later = np.diff(np.log(terms[places])) / np.diff(logs[places])
    if later < -_LEVEL and later <= _STILL_SHRINKING * earlier < 0:
        return FarTail(float(2 * terms[-1] / -later))
    return FarTail(math.inf, bool(later >= max(_STILL_GROWING * earlier, 0) - _LEVEL))


def ladder(deepest: float) -> Floats:
    """Depths from 1/2 down to the deepest, about a factor of e apart."""
    return np.geomspace(0.5, deepest, math.ceil(math.log(0.5 / deepest)) + 1)
