"""The sum of independent risks: exact for few atoms, and otherwise by FFT on a lattice.

Each risk is spread onto the lattice in a way that keeps its mean. Below any point, the sum's
law does not depend on what the risks do beyond that point, so a heavy tail is cut off at no
cost, and never wraps round. Means over the tail follow from the exact mean of the whole.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import check_number
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Estimate, Horizon, Law
from gpu_ra._laws.parametric.counts import CUT, Extended
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.model import portfolio_of
from gpu_ra._sums.distribution import Distribution
from gpu_ra._types import Floats, Marginals

_POINTS = 2**18
_ROUGH_POINTS = 2**12
_MAX_PRODUCT = 2**22
_REACH = 1e-10
_WIDEST_FLOOR = 400  # in interquartile ranges below the median
_PROBES = (1e-14, 0.01, 0.25, 0.5, 0.75, 0.99)
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)


class _Lattice(NamedTuple):
    """The distribution function, linear between ``points``, and E (x - S)₊ at each."""

    points: Floats
    below: Floats
    shortfall: Floats


class _Convolution(Law):
    def __init__(self, portfolio: Portfolio) -> None:
        self._portfolio, self.description = portfolio, {"independent": portfolio.describe()}
        self._lattices: dict[tuple[int, int], _Lattice] = {}
        far, low, lower, median, upper, high = portfolio.quantile(_PROBES).T
        scale = max(float(portfolio.counts @ (upper - lower + (high - low) / 50)), 1e-300)
        ends = np.array([law.ends()[0] for law in portfolio.laws])
        # What lies under a risk's floor is moved up to it.
        cuts = np.maximum(far, median - _WIDEST_FLOOR * scale)
        self._floors = np.where(np.isfinite(ends), ends, cuts)
        self._start = float(portfolio.counts @ self._floors)
        self._unit = max(float(portfolio.counts @ (median - self._floors)), scale) / 1024
        self.moved = self._summed(lambda law, floor: law.beyond(floor, inclusive=False))

    def beyond(
        self, x: Any, top: bool = False, inclusive: bool = True, size: int = _POINTS
    ) -> Floats:
        below = self._read(x, "below", size)
        return 1 - below if top else below

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        level = (1 - p if top else p).clip(0, 1 - _REACH)
        values = np.where(p <= 0, self.ends()[top], self.ends()[not top])
        waiting = np.array((p > 0) & (p < 1))
        for doublings in range(1000):
            if not waiting.any():
                break
            rough = self._lattice(doublings, _ROUGH_POINTS)
            if (reached := waiting & (level < rough.below[-_ROUGH_POINTS // 16])).any():
                fine = self._lattice(doublings, _POINTS)
                values[reached] = np.interp(level[reached], fine.below, fine.points)
                waiting &= ~reached
        return values.clip(*self.ends())

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        # With the floors in place, the integral runs from the mean that they add to the whole mean.
        excess = self._summed(lambda law, floor: law.excess(floor, top))
        at_end = self._start + excess if top else excess

        def up_to(p: Floats) -> Floats:
            x = self.quantile(np.where(p > 0, p, 0.5), top)
            area = (1 - p if top else p) * x - self._read(x, "shortfall", _POINTS)
            return np.where(p > 0, area, at_end)

        value = (up_to(stop) - up_to(start)) * (-1 if top else 1)
        return np.where(stop > start, value, 0.0), np.zeros_like(value)

    def mean(self, start: Any = 0.0, stop: Any = 1.0, top: bool = False) -> Estimate:
        if np.ndim(start) or np.ndim(stop) or start > 0 or stop < 1:
            return super().mean(start, stop, top)
        return Estimate(*(self._portfolio.total(part)[0] for part in self._portfolio.mean()))

    def variance(self) -> tuple[float, float]:
        value, error = self._portfolio.total(
            np.array([law.variance() for law in self._portfolio.laws])
        )
        return float(value), float(error)

    def ends(self) -> tuple[float, float]:
        least, most = self._portfolio.total(np.array([law.ends() for law in self._portfolio.laws]))
        return float(least), float(most)

    def horizon(self, top: bool = True) -> Horizon:
        return self._portfolio.horizon(top)

    def least_depth(self, top: bool) -> float:
        return 100 * _REACH

    def probability_error(self, top: bool) -> float:
        return 1e-10

    def _summed(self, term: Callable[[Law, float], Any]) -> float:
        terms = list(map(term, self._portfolio.laws, self._floors))
        return float(self._portfolio.counts @ np.array(terms))

    def _read(self, x: Any, column: str, size: int) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        needed = np.ceil(np.log2(np.maximum(1.05 * (x - self._start) / self._unit, 1))).astype(int)
        values = np.empty(x.shape)
        for doublings in np.unique(needed).tolist():
            lattice = self._lattice(doublings, size)
            values[needed == doublings] = np.interp(
                x[needed == doublings], lattice.points, getattr(lattice, column)
            )
        return values

    def _lattice(self, doublings: int, size: int) -> _Lattice:
        if (doublings, size) not in self._lattices:
            step, total = self._unit * 2.0**doublings / size, None
            for law, floor, count in zip(
                self._portfolio.laws, self._floors, self._portfolio.counts, strict=True
            ):
                total = _convolve(total, _power(_spread(law, floor, step, size), int(count)))
            assert total is not None
            below = np.append(0.0, np.maximum.accumulate(np.cumsum(total).clip(0, 1)))
            points = self._start + step * np.append(0.0, np.arange(size) + 0.5)
            shortfall = step * (np.cumsum(below) - below / 2)
            self._lattices[doublings, size] = _Lattice(points, below, shortfall)
        return self._lattices[doublings, size]


def _spread(law: Law, floor: float, step: float, size: int) -> Floats:
    """Masses at floor + k·step: each bit of probability is split between its two neighbours."""
    if isinstance(law, Atoms):
        places = np.minimum((law.values - floor) / step, size)
        left, share = places.astype(np.int64), places % 1
        masses = np.bincount(
            np.append(left, left + 1), np.append(1 - share, share) * np.tile(law.weights, 2), size
        )
        return np.asarray(masses[:size], dtype=np.float64)
    means = law.beyond(floor + step * (np.arange(size) + _GAUSS)).mean(axis=0)
    if np.isfinite(law.ends()[0]):  # the density may be unbounded there
        means[:16] = np.diff(law.excess(floor + step * np.arange(17), top=False)) / step
    return np.asarray(np.diff(means, prepend=0.0))


def _convolve(first: Floats | None, second: Floats) -> Floats:
    if first is None:
        return second
    spectrum = np.fft.rfft(first, 2 * first.size) * np.fft.rfft(second, 2 * first.size)
    return np.fft.irfft(spectrum)[: first.size]


def _power(masses: Floats, count: int) -> Floats:
    if count == 1:
        return masses
    half = _power(masses, count // 2)
    return _convolve(masses if count % 2 else None, _convolve(half, half))


def _exact(portfolio: Portfolio) -> Atoms | None:
    total, laws = Atoms(np.zeros(1)), portfolio.atoms()
    for law in (laws[k] for k in portfolio.source):
        if total.values.size * law.values.size > _MAX_PRODUCT:
            return None
        sums = np.add.outer(total.values, law.values).ravel()
        total = Atoms(sums, np.outer(total.weights, law.weights).ravel())
    total.inherited = portfolio.horizon()
    return total


class IndependentSum(Distribution):
    """The result of ``independent_sum``."""

    def __init__(self, portfolio: Portfolio) -> None:
        law: Law | None = _exact(portfolio) if portfolio.all_atoms else None
        self._lattice, self._sign = None, 1.0
        if law is None:
            bottom, middle, top = portfolio.total(portfolio.quantile([1e-9, 0.5, 1 - 1e-9]))
            if middle - bottom > 1.01 * (top - middle):  # a lattice starts from the lighter tail
                self._sign = -1.0
            self._lattice = _Convolution(portfolio if self._sign > 0 else portfolio.negated())
            law = self._lattice if self._sign > 0 else self._lattice.negated()
        if portfolio.is_cut:
            least, most = portfolio.total(portfolio.uncut().support).tolist()
            law.cut_from(Extended(copy.copy(law), (least, most), CUT * portfolio.n_risks))
        super().__init__(law, portfolio.names)

    def cdf_error(self, x: float) -> float:
        """The estimated error of ``cdf(x)``: its change on a coarser lattice, plus any cut tail."""
        if self._lattice is None:
            return 0.0
        x = self._sign * check_number(x, "x")
        change = self._lattice.beyond(x) - self._lattice.beyond(x, size=_POINTS // 2)
        return float(abs(change)) + self._lattice.moved


def independent_sum(marginals: Marginals) -> IndependentSum:
    """The law of the sum of independent risks.

    >>> independent_sum([[0, 1], [0, 1]]).cdf(1)
    0.75
    """
    return IndependentSum(portfolio_of(marginals))
