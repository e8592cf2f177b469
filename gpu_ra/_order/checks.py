"""Whether one law lies below another, in the usual stochastic order and in the strong one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.scan import scan_points
from gpu_ra._model.marginal import as_law
from gpu_ra._types import Floats

_NOISE = 1e-12


@dataclass(frozen=True)
class OrderCheck:
    """The result of a check of order. It is true if the order holds."""

    holds: bool
    violation: float  #: the greatest breach, in probability; 0 if the order holds
    at: float  #: the value at which it is greatest; NaN if the order holds

    def __bool__(self) -> bool:
        return self.holds


def check_stochastic_order(x: Any, y: Any) -> OrderCheck:
    """Whether P(X > t) ≤ P(Y > t) at every t, so that a coupling with X ≤ Y exists.

    Atoms are checked exactly, and other laws on a fine scan that reaches far into both tails.

    >>> check_stochastic_order([1, 2, 6], [2, 3, 5])
    OrderCheck(holds=False, violation=0.3333333333333333, at=5.0)
    """
    return stochastic_order(*as_pair(x, y))


def check_strong_order(x: Any, y: Any) -> OrderCheck:
    """Whether, from Y's least value up, Y has at least X's probability on every interval.

    >>> bool(check_strong_order([1, 2, 3, 4], [3, 4]))
    True
    """
    first, second = as_pair(x, y)
    points = scan_points(first, second)
    points = np.union1d(points[points >= second.ends()[0]], np.maximum(second.ends()[0], points[0]))
    gaps = distance(first, second, points)[0]
    start = 0.0 if np.isinf(second.ends()[0]) else gaps[0]
    floor = np.minimum.accumulate(np.minimum(gaps, start))
    return _verdict(np.maximum(gaps - floor, -gaps), _NOISE, points)


def as_pair(x: Any, y: Any) -> tuple[Law, Law]:
    with naming("x"):
        first = as_law(x)
    with naming("y"):
        return first, as_law(y)


def distance(first: Law, second: Law, points: Floats) -> tuple[Floats, Floats]:
    """F - G, from whichever end keeps its digits, and the size of the terms that cancel in it."""
    high = points > second.quantile(0.5)
    gaps, sizes = np.empty(points.shape), np.empty(points.shape)
    for top, part in ((False, ~high), (True, high)):
        if part.any():
            a, b = (law.beyond(points[part], top, inclusive=not top) for law in (first, second))
            gaps[part], sizes[part] = b - a if top else a - b, a + b
    return gaps, sizes


def stochastic_order(first: Law, second: Law) -> OrderCheck:
    """Discretised laws are out of order only if all the laws that they may be are."""
    first, second = sides(first)[0], sides(second)[1]
    points = scan_points(first, second)
    gaps, sizes = distance(first, second, points)
    unseen = sum(4 * law.least_depth(top) for law in (first, second) for top in (False, True))
    return _verdict(-gaps, _NOISE * sizes + max(unseen, 1e-38), points)


def require_order(first: Law, second: Law, names: tuple[str, ...]) -> None:
    if check := stochastic_order(first, second):
        return
    remedy = "if samples cross by chance (see barrett_donald_test), use isotonic_estimate"
    if stochastic_order(second, first):
        remedy = "swap them, as they are in the opposite order; isotonic_estimate is for crossings"
    raise ValueError(
        f"{names[0]!r} ≤ {names[1]!r} is impossible, as they are not in stochastic order: the "
        f"first is the likelier to exceed {check.at:.9g}, by {check.violation:.3g}; {remedy}"
    )


def _verdict(breaches: Floats, noise: Any, points: Floats) -> OrderCheck:
    breaches = np.where(breaches > noise, breaches, 0.0)
    worst = int(np.argmax(breaches >= breaches.max() * (1 - _NOISE)))
    if breaches[worst] == 0:
        return OrderCheck(True, 0.0, np.nan)
    return OrderCheck(False, float(breaches[worst]), float(points[worst]))
