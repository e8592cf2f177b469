"""Continuous laws whose quantiles SciPy finds slowly. The density is integrated once instead.

Each half of the support is mapped onto (0, 1/2], with its end at 0, which is the form that
``Antiderivative`` takes. Its error estimate moves quantiles and means outward.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._laws.law import Law, Traits
from gpu_ra._laws.numerical.numeric import Numeric
from gpu_ra._laws.parametric.newton import OLD_SCIPY
from gpu_ra._numerics.quadrature import NOISY, Antiderivative, Effort
from gpu_ra._types import EPSILON, Floats, Integers
from gpu_ra._warnings import quietly

#: Families with an inverse of their own that is no quicker than SciPy's general one.
_SLOW_INVERSES = {"norminvgauss", "kstwo", "ksone", "ncf"}
#: Families whose distribution function is too inexact in the tail for Newton's method to help.
_INEXACT = {"rice"} if OLD_SCIPY else set()
#: Families whose density is itself an integral or a long sum, of milliseconds a point.
_COSTLY = {"levy_stable", "studentized_range", "kstwo", "ksone"}
_EFFORTS = {False: (NOISY._replace(tolerance=1e-13), 1e-12), True: (Effort(1e-8, 16), 1e-6)}
_NODES_PER_PANEL = 128
_TRUSTED_ERROR = 1e-2  # the tail is extrapolated from where a probability is no surer than this
_TOTAL_ERROR = 1e-4
#: If mass is missed, a caller's density is integrated again, on panels this narrow in log u.
_CLOSE_WIDTH = 0.02
_FOUND = 1e-12  # less than this is missed by rounding alone
_AGREED, _ROUNDED_MASS = 1e-6, 1e-14  # the latter, as 1 - cdf keeps no more


def is_costly(family: Any) -> bool:
    return bool(family.name in _COSTLY)


def is_slow(family: Any) -> bool:
    from scipy import stats

    kind = type(family)
    return kind._ppf is stats.rv_continuous._ppf or family.name in _SLOW_INVERSES | _INEXACT


class _Half:
    """From one end of the support to the median, as a function of u in (0, 1/2]."""

    def __init__(
        self, frozen: Any, end: float, quartiles: Floats, top: bool, closely: bool
    ) -> None:
        self._end, self._centre = end, float(quartiles[1])
        self._size = (
            float(quartiles[2 * top]) - self._centre if math.isinf(end) else self._centre - end
        )
        self._pdf = frozen.pdf
        effort, reach = _EFFORTS[is_costly(frozen.dist)]
        effort = effort._replace(first_width=_CLOSE_WIDTH) if closely else effort
        probability_error = 0.0 if math.isinf(end) else EPSILON * abs(end / self._size)
        self._area = Antiderivative(
            self._density, max(reach, 1e4 * probability_error), 0.5, (), probability_error, effort
        )
        edges = np.log(np.append(self._area.starts(), 0.5))
        self._log_u = np.interp(
            np.arange((edges.size - 1) * _NODES_PER_PANEL + 1),
            np.arange(edges.size) * _NODES_PER_PANEL,
            edges,
        )
        self._log_u[0] += 1e-12
        masses, errors = self._area.between(0.0, np.exp(self._log_u))
        self.mass = float(masses[-1])
        first = np.flatnonzero(~(errors < _TRUSTED_ERROR * masses)).max(initial=0) + 1
        if first > masses.size - _NODES_PER_PANEL:
            raise ArithmeticError
        rising = np.append(
            True, masses[first + 1 :] > np.maximum.accumulate(masses[first:-1]) * (1 + 1e-13)
        )
        self._log_u, self.masses, errors = (
            x[first:][rising] for x in (self._log_u, masses, errors)
        )
        if self.masses.size < _NODES_PER_PANEL:
            raise ArithmeticError
        self.errors, self._log_p = np.maximum.accumulate(errors), np.log(self.masses)
        self._slopes = np.gradient(self._log_u, self._log_p)
        del self._pdf

    def value(self, u: Floats) -> Floats:
        if math.isinf(self._end):
            return self._centre + self._size * (0.5 / u - 1)
        return self._end + self._size * 2 * u

    def beyond(self, x: Floats) -> Floats:
        """For x in this half."""
        scaled = (x - (self._centre if math.isinf(self._end) else self._end)) / self._size
        u = 0.5 / (1 + scaled.clip(min=0)) if math.isinf(self._end) else scaled.clip(0, 1) / 2
        return self._area.between(0.0, u)[0]

    def quantile(self, p: Floats) -> Floats:
        """From the table, and then by Newton's method on the integral itself."""
        log_p = np.log(p).clip(self._log_p[0], self._log_p[-1])
        cell = np.searchsorted(self._log_p[1:-1], log_p)
        log_u, slopes = (np.interp(log_p, self._log_p, y) for y in (self._log_u, self._slopes))
        for _ in range(3):
            log_u = log_u + slopes * (log_p - np.log(self._area.up_to(np.exp(log_u))))
            log_u = log_u.clip(self._log_u[cell], self._log_u[cell + 1])
        return self.value(np.exp(log_u))

    def disagrees(self, mass_beyond: Callable[[Floats], Any]) -> bool:
        """Whether the law's own function gives other probabilities, here or far past the table."""
        further = np.exp(self._log_u[0]) * 16.0 ** -np.arange(1, 40)
        x = self.value(np.append(np.exp(self._log_u[:: _NODES_PER_PANEL // 4]), further))
        with quietly():
            own, ours = np.asarray(mass_beyond(x)), self.beyond(x)
        allowed = _AGREED * ours + 4 * np.interp(ours, self.masses, self.errors) + _ROUNDED_MASS
        return bool((abs(own - ours) > allowed + self.masses[0]).any())

    def nodes(self) -> Floats:
        return self.value(np.exp(self._log_u))

    def _density(self, u: Floats) -> Floats:
        slope = abs(self._size) * (0.5 / u**2 if math.isinf(self._end) else 2.0)
        with quietly():
            return np.asarray(np.nan_to_num(self._pdf(self.value(u)), posinf=0) * slope)


class Inverted(Numeric):
    """Raises ``ArithmeticError`` unless the density integrates to 1, and to the law's own cdf."""

    #: The probability that was not found, of a caller's density with no cdf to say where it is.
    unplaced = 0.0

    def __init__(self, frozen: Any, ends: Any, traits: Callable[[Any], Traits]) -> None:
        from scipy import stats

        super().__init__()
        with quietly():
            quartiles = frozen.ppf([0.25, 0.5, 0.75])
        self._ends, self._median, self._outward = ends, float(quartiles[1]), 1.0
        kind = type(frozen.dist)
        scipys, has_cdf = (
            kind.__module__.startswith("scipy."),
            kind._cdf is not stats.rv_continuous._cdf,
        )
        for closely in (False, True):
            self._halves = [_Half(frozen, ends[x], quartiles, x, closely) for x in (False, True)]
            missing = abs(sum(half.mass for half in self._halves) - 1)
            doubt = 4 * sum(half.errors[-1] for half in self._halves) + _FOUND
            for half in self._halves:  # what is missing is put down to each part pro rata
                half.errors = half.errors + (2 * missing + 1e-13) * half.masses
            checks = zip(self._halves, (frozen.cdf, frozen.sf), strict=True)
            if scipys or not (
                any(x.disagrees(f) for x, f in checks) if has_cdf else missing > doubt
            ):
                break
        else:
            if has_cdf:
                raise ArithmeticError
            self.unplaced = missing
        if not missing < _TOTAL_ERROR:
            raise ArithmeticError
        self._traits = traits(self.beyond)

    def some(self, rows: Integers) -> Law:
        """The quadrature takes quantiles as they are, and their error is added to its own."""
        plain = copy.copy(self)
        plain._outward = 0.0
        return plain

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        far, values = p > self._halves[top].mass, np.empty(p.shape)
        for side, part, depth in ((top, ~far, p), (not top, far, 1 - p)):
            half, depth, inward = self._halves[side], depth[part], upper == side
            error = self._outward * np.interp(depth, half.masses, half.errors)
            found = half.quantile(np.maximum(depth + (error if inward else -error), half.masses[0]))
            at_end = depth <= 0 if inward else depth < self.least_depth(side) * (1 - 1e-9)
            values[part] = np.where(at_end, self._ends[side], found)
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        (value, error), half = super().half_integral(start, stop, top), self._halves[top]
        doubts = np.append(0, np.cumsum(abs(np.diff(half.nodes())) * half.errors[1:]))
        first, last = (np.interp(p, half.masses, doubts) for p in (start, stop))
        return value, error + 2 * (last - first)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        with np.errstate(all="ignore"):
            near, far = (self._halves[side].beyond(x) for side in (top, not top))
        return np.where((x > self._median) == top, near, 1 - far)

    def traits(self) -> Traits:
        return self._traits

    def least_depth(self, top: bool) -> Any:
        return max(float(self._halves[top].masses[0]) * (1 + 2 * _TRUSTED_ERROR), 1e-100)

    def probability_error(self, top: bool) -> Any:
        return float(self._halves[top].errors[0])
