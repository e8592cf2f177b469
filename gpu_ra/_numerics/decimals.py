"""What a typed level or threshold means, when its float is not quite that number."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from gpu_ra._numerics.allowances import EDGE, EDGE_SHARE
from gpu_ra._types import Floats


def difference(high: float, low: float) -> float:
    """Of two decimals as they were typed: 1 - 0.95 is 0.05, and not 0.05000000000000004."""
    return float(Fraction(repr(float(high))) - Fraction(repr(float(low))))


def complement(level: Any) -> Any:
    """1 - level, likewise, for a number or an array."""
    if np.ndim(level) == 0:
        return difference(1.0, level)
    return np.reshape([difference(1.0, x) for x in np.ravel(level)], np.shape(level))


def snap_distance(p: Any) -> Any:
    """How near a probability must be to an atom's edge, or a gap in the support, to be on it.

    The float 0.99 is not 99/100, yet on a sample of 100 it must mean exactly that.
    """
    return np.minimum(EDGE, EDGE_SHARE * p)


def snapped(p: Floats, edges: Floats, distance: Any) -> Floats:
    """Each probability, or the one of the ascending ``edges`` that lies within ``distance``."""
    if not edges.size:
        return p
    edge = edges[np.searchsorted(edges[:-1], p - distance)]
    return np.where(abs(p - edge) <= distance, edge, p)


def snapped_area(jumps: Floats, sides: Iterable[Floats]) -> float:
    """The error that snapping puts in an integral, given a function's values beside its jumps."""
    if not jumps.size:
        return 0.0
    with np.errstate(all="ignore"):
        before, after = sides
        return float(2 * np.nansum(abs(after - before) * snap_distance(jumps)))
