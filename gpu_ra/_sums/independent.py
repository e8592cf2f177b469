"""The sum of independent risks: exact for few atoms, and otherwise by FFT on a lattice.

Each risk is spread onto the lattice in a way that keeps its mean. Below any point, the sum's
law does not depend on what the risks do beyond that point, so a heavy tail is cut off at no
cost, and never wraps round. Means over the tail follow from the exact mean of the whole.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import check_number
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Estimate, Horizon, Law
from gpu_ra._laws.parametric.counts import CUT, Extended
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.model import book_of
from gpu_ra._model.state import State
from gpu_ra._sums.convolution import Term, exact, on_lattice
from gpu_ra._sums.distribution import Distribution
from gpu_ra._types import Floats, Marginals

_POINTS = 2**18
_ROUGH_POINTS = 2**12
_REACH = 1e-10
_WIDEST_FLOOR = 400  # in interquartile ranges below the median
_PROBES = (1e-14, 0.01, 0.25, 0.5, 0.75, 0.99)


class _Lattice(NamedTuple):
    """The distribution function, linear between ``points``, and E (x - S)₊ at each."""

    points: Floats
    below: Floats
    shortfall: Floats


class _Convolution(Law):
    """With ``states``, the risks are independent within each, and the portfolio has them pooled."""

    _states: Sequence[State] = ()

    def __init__(self, portfolio: Portfolio, states: Sequence[State]) -> None:
        self._portfolio, self.description = portfolio, {"independent": portfolio.describe()}
        self.description |= {"in_states": len(states)} if states else {}
        self._states = states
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
        for doublings in range(self._too_short(level[waiting]), 1000):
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
        found, centre = np.zeros(2), float(self.mean().value)
        for weight, own in _weighted(self._portfolio, self._states):
            found += weight * own.total(np.array([law.variance() for law in own.laws]))
            if self._states and math.isfinite(centre):
                found[0] += weight * (own.total(own.mean().value)[0] - centre) ** 2
        return float(found[0]), float(found[1])

    def ends(self) -> tuple[float, float]:
        ends = np.array(
            [own.total(own.support) for _, own in _weighted(self._portfolio, self._states)]
        )
        return float(ends[:, 0].min()), float(ends[:, 1].max())

    def horizon(self, top: bool = True) -> Horizon:
        return self._portfolio.horizon(top)

    def least_depth(self, top: bool) -> float:
        return 100 * _REACH

    def probability_error(self, top: bool) -> float:
        return 1e-10

    @cached_property
    def _terms(self) -> list[tuple[float, list[Term]]]:
        found = []
        for weight, own in _weighted(self._portfolio, self._states):
            kinds = np.stack([own.source, self._portfolio.source], axis=1)
            pairs, counts = (x.tolist() for x in np.unique(kinds, axis=0, return_counts=True))
            each = zip(pairs, counts, strict=True)
            found.append((weight, [Term(own.laws[k], self._floors[j], n) for (k, j), n in each]))
        return found

    def _too_short(self, levels: Floats) -> int:
        """The lattices before this one end under every quantile, by Cantelli's inequality."""
        if not (self._portfolio.all_atoms and levels.size):
            return 0
        p = max(float(levels.min()), 1e-300)
        least = float(self.mean().value) - math.sqrt(self.variance()[0] * (1 - p) / p)
        return int(math.log2(max((least - self._start) / self._unit, 1)))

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
            step = self._unit * 2.0**doublings / size
            total = sum(weight * on_lattice(terms, step, size) for weight, terms in self._terms)
            below = np.append(0.0, np.maximum.accumulate(np.cumsum(total).clip(0, 1)))
            points = self._start + step * np.append(0.0, np.arange(size) + 0.5)
            shortfall = step * (np.cumsum(below) - below / 2)
            self._lattices[doublings, size] = _Lattice(points, below, shortfall)
        return self._lattices[doublings, size]


def _weighted(pooled: Portfolio, states: Sequence[State]) -> list[tuple[float, Portfolio]]:
    return [(state.weight, state.portfolio) for state in states] or [(1.0, pooled)]


def _exact(portfolio: Portfolio, states: Sequence[State]) -> Atoms | None:
    values, weights = [], []
    for weight, own in _weighted(portfolio, states):
        if not (own.all_atoms and (found := exact(own))):
            return None
        values.append(found[0])
        weights.append(weight * found[1])
    total = Atoms(np.concatenate(values), np.concatenate(weights))
    total.inherited = portfolio.horizon()
    return total


class IndependentSum(Distribution):
    """The result of ``independent_sum``."""

    def __init__(self, portfolio: Portfolio, states: Sequence[State] = ()) -> None:
        law: Law | None = _exact(portfolio, states)
        self._lattice, self._sign = None, 1.0
        if law is None:
            bottom, middle, top = portfolio.total(portfolio.quantile([1e-9, 0.5, 1 - 1e-9]))
            if middle - bottom > 1.01 * (top - middle):  # a lattice starts from the lighter tail
                self._sign = -1.0
                self._lattice = _Convolution(portfolio.negated(), [x.negated() for x in states])
            else:
                self._lattice = _Convolution(portfolio, states)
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
    """The law of the sum of independent risks. Given ``states``, they are independent in each.

    The result can itself be used as a marginal.

    >>> independent_sum([[0, 1], [0, 1]]).cdf(1)
    0.75
    """
    book = book_of(marginals).grouped()
    return IndependentSum(book.portfolio(), book.states)
