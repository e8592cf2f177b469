"""How far a sum can reach when its variance is capped.

Write G(t) for the integral of the sum's top t. It is concave, and lies above that of the convex
floor. A VaR of v over the top m lifts the floor's quantiles there to v; an expected shortfall of v
lifts G(m) to v·m. The concave hull of those bounds is the least law in convex order that meets
them, and so has the least variance. With a constant for a floor, this is Cantelli's inequality.
"""

import math
from collections.abc import Callable

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._numerics.allowances import RUNNING_SUM_ERROR

_BISECTIONS = 64
_ERROR = 10 * RUNNING_SUM_ERROR  # of the variance: the hull's sums are squared, and summed again


class VarianceBound:
    """For sums above ``floor`` in convex order, once that is moved by at most ``shift``."""

    def __init__(self, floor: Atoms, shift: float, cap: float) -> None:
        self.mean, self._shift, self._cap = float(floor.weights @ floor.values), shift, cap
        self._values, self._weights = floor.values[::-1] - self.mean, floor.weights[::-1]
        self._above = np.cumsum(self._weights) - self._weights

    def least_variance(self) -> float:
        return float(self._weights @ self._values**2) * (1 - _ERROR)

    def cantelli(self, mass: float) -> float:
        """How far above the mean the top ``mass`` of any sum can lie, on average."""
        return math.sqrt(self._cap * (1 - mass) / mass) * (1 + _ERROR) + self._shift

    def level(self, mass: float, on_average: bool) -> float:
        """An upper bound on the VaR, or else the expected shortfall, over the top ``mass``."""
        excess = _first(lambda v: self._excluded(mass, v, on_average), 0.0, self.cantelli(mass))
        return self.mean + excess + self._shift

    def mass(self, threshold: float) -> float:
        """An upper bound on the probability of reaching a threshold."""
        excess = threshold - self._shift - self.mean
        return 1.0 if excess <= 0 else _first(lambda m: self._excluded(m, excess, False), 0.0, 1.0)

    def _excluded(self, mass: float, excess: float, on_average: bool) -> bool:
        from scipy.optimize import isotonic_regression

        inside = (mass - self._above).clip(0, self._weights)
        widths, values = np.append(inside, self._weights - inside), np.tile(self._values, 2)
        top, rest = (np.flatnonzero(part > 0) for part in np.split(widths, 2))
        if not (top.size and rest.size):
            return False
        rest += inside.size
        lifts = np.maximum(excess - values[top], 0) * widths[top]
        if on_average:
            lifts = np.append(0 * lifts[1:], max(widths[top] @ (excess - values[top]), 0))
        # Past the mass, the bound on G drops back to the floor's.
        areas = np.append(values[top] * widths[top] + lifts, values[rest] * widths[rest])
        areas[top.size] -= lifts.sum()
        widths = widths[np.append(top, rest)]
        hull = isotonic_regression(areas / widths, weights=widths, increasing=False).x
        return bool(widths @ hull**2 * (1 - _ERROR) > self._cap)


def _first(excluded: Callable[[float], bool], low: float, high: float) -> float:
    """A point just past those that are not excluded; ``high`` if none is found to be."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if excluded(middle) else (middle, high)
    return high
