"""Measures that grow with convex order: variance, expected shortfall, convex expectations."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Score, tail_score
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.roots import half_nodes, last_true, mean_of_least
from gpu_ra._proofs.convex_ceiling import Function, Rows, variance_ceiling
from gpu_ra._proofs.transport import Costed
from gpu_ra._types import Floats

_MAX_RETENTIONS = 24  # each costs a linear programme


class ConvexMeasure(ABC):
    """What a search needs to know about its measure."""

    rate = 1.0  #: the power of the rows with which the bracket narrows
    least = -math.inf
    zooms = True  #: whether its ceiling can take rows of unequal probability
    steps_up = False  #: whether it rises with the sum, so that a grid may round lone steps up
    top_mass = 0.5  #: a depth at which the measure is sensitive
    #: The measure of equally likely sums; ``None`` for their variance, which engines compute.
    score: Score | None = None

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio = portfolio

    @abstractmethod
    def of(self, law: Law) -> tuple[float, float]:
        """The measure of a law, and a bound on its error."""

    def function(self, totals: Floats) -> Floats:
        """The convex function whose expectation the measure is, if it is one."""
        raise NotImplementedError

    def on(self, portfolio: Portfolio) -> "ConvexMeasure":
        """The same measure of other risks."""
        other = copy.copy(self)
        other.portfolio = portfolio
        return other

    def increases(self) -> bool:
        """Whether the measure rises with the sum, or else falls."""
        return True

    def typical_size(self) -> float:
        """The measure of a typical spread of sums, beside which a value may count as 0."""
        return abs(self.of(Atoms(Comonotonic(self.portfolio).quantile([0.05, 0.5, 0.95])))[0])

    def ceiling(self, levels: Sequence[Level], ordered: bool) -> float:
        """An upper bound on the measure of the coupling that matrices of cell means stand for."""
        if levels[0].n_cells == 1:  # its one cell may have two unbounded ends; any coupling will do
            return sum(self.of(Comonotonic(self.portfolio)))
        return self._of_rows(Rows(levels, self.portfolio, self.steps_up))

    def _of_rows(self, rows: Rows) -> float:
        return rows.expectation(self.function)

    def floor_between(self, least: Floats, most: Floats) -> float:
        """A lower bound, when each equally likely row is known only to lie between two sums."""
        f = self.function
        finite = np.concatenate([least, most, Comonotonic(self.portfolio).quantile([0.25, 0.75])])
        finite = finite[np.isfinite(finite)]
        step = 1e-9 * float(np.ptp(finite))
        lowest = float(last_true(lambda x: f(x + step) < f(x), finite.min(), finite.max()))
        points = np.clip(lowest, least, most)
        # Beyond the outermost finite sums f may fall further, in a row that is unbounded.
        unknown = (np.isinf(least) & (lowest <= finite.min())) | (
            np.isinf(most) & (lowest >= finite.max())
        )
        far = f(np.array([-1e300, 1e300])).min() if unknown.any() else 0.0
        return float(np.where(unknown, np.fmin(far, f(points)), f(points)).mean())

    def solve(self, programme: Costed, floor: Atoms) -> float:
        """A lower bound from linear programming. The programme keeps its best plan."""
        return programme.least(self.function(programme.totals))

    def infinite(self) -> bool:
        """Whether the measure is infinite under every dependence."""
        return False

    def _one_sided(
        self, tail_is_infinite: Callable[[Law, bool], bool], sides: tuple[bool, ...]
    ) -> bool:
        """Whether some risk has an infinite tail on one of ``sides`` that no other can offset."""
        heavy = np.array(
            [[tail_is_infinite(law, top) for top in (False, True)] for law in self.portfolio.laws]
        )
        counts = self.portfolio.counts @ heavy
        return any(
            (heavy[:, int(top)] & (counts[1 - top] == heavy[:, 1 - top])).any() for top in sides
        )


class Variance(ConvexMeasure):
    rate, least = 2.0, 0.0

    def of(self, law: Law) -> tuple[float, float]:
        return law.variance()

    def function(self, totals: Floats) -> Floats:
        return (totals - self._centre) ** 2

    @cached_property
    def _centre(self) -> float:
        return float(self.portfolio.total(self.portfolio.mean().value)[0])

    def typical_size(self) -> float:
        """The comonotonic sum's, as far as some cells' means show it."""
        edges, total = np.append(0, np.geomspace(1e-6, 0.5, 64)), Comonotonic(self.portfolio)
        means = np.hstack([total.mean(edges[:-1], edges[1:], top).value for top in (False, True)])
        finite = np.isfinite(means)
        return self.of(Atoms(means[finite], np.tile(np.diff(edges), 2)[finite]))[0]

    def ceiling(self, levels: Sequence[Level], ordered: bool) -> float:
        if ordered:  # cells of ordered risks cannot be left independent
            return super().ceiling(levels, ordered)
        return variance_ceiling(levels, self.portfolio)

    def infinite(self) -> bool:
        def heavy(law: Law, top: bool) -> bool:
            clip = np.maximum if top else np.minimum
            wild = math.isinf(law.variance()[0])
            return wild and math.isinf(law.expectation(lambda x: clip(x, 0) ** 2)[0])

        return self._one_sided(heavy, (False, True))


class Shortfall(ConvexMeasure):
    steps_up = True

    def __init__(self, portfolio: Portfolio, top_mass: float) -> None:
        super().__init__(portfolio)
        self.top_mass = top_mass
        self.score = tail_score(top_mass, top=True)

    def of(self, law: Law) -> tuple[float, float]:
        value, low, high = map(float, law.mean(0.0, self.top_mass, top=True))
        return value, high - low if math.isfinite(value) else 0.0

    def _of_rows(self, rows: Rows) -> float:
        return rows.shortfall(self.top_mass)

    def floor_between(self, least: Floats, most: Floats) -> float:
        return -mean_of_least(-least, self.top_mass)

    def solve(self, programme: Costed, floor: Atoms) -> float:
        """ES is the least of t + E (S - t)₊ / mass, over the totals t."""
        retentions = np.unique(programme.totals)
        premiums, tried = floor.excess(retentions) * (1 - 1e-12), set()
        for _ in range(_MAX_RETENTIONS):
            best = int(np.argmin(retentions + premiums / self.top_mass))
            if best in tried:
                break
            tried.add(best)
            t = retentions[best]
            least = programme.least(np.maximum(programme.totals - t, 0), self.top_mass, t)
            premiums = np.maximum(premiums, least - np.maximum(retentions - t, 0))
        return float((retentions + premiums / self.top_mass).min())

    def infinite(self) -> bool:
        return self._one_sided(
            lambda law, top: bool(np.isinf(law.mean(0.0, 0.5, top).value)), (True,)
        )


class Expectation(ConvexMeasure):
    zooms = False

    def __init__(self, portfolio: Portfolio, f: Function) -> None:
        super().__init__(portfolio)
        self._f, self.score = f, lambda store: float(f(store.engine.download(store.sums)).mean())
        total, half = Comonotonic(portfolio), half_nodes(1e-9, 256)
        ranked = np.append(total.quantile(half), total.quantile(half, top=True))
        self.probes = np.union1d(
            ranked, np.linspace(total.quantile(1e-3), total.quantile(0.999), 513)
        )
        self.values = f(self.probes)
        _require_convex(self.probes, self.values)

    def of(self, law: Law) -> tuple[float, float]:
        return law.expectation(self._f)

    def function(self, totals: Floats) -> Floats:
        return self._f(totals)

    def increases(self) -> bool:
        ends = np.clip(Comonotonic(self.portfolio).ends(), -1e100, 1e100)
        values = self._f(np.union1d(self.probes, ends))
        if not (rising := values[1] >= values[0]) and values[-1] > values[-2]:
            raise ValueError("with a discretised law, such as a compound one, f must be monotone")
        return bool(rising)

    def infinite(self) -> bool:
        # Where f rises, f(S) is at least f(one risk + the others' least values).
        laws, counts = self.portfolio.laws, self.portfolio.counts
        least = np.array([law.ends()[0] for law in laws])
        if not np.isfinite(least).all() or self.values[-1] <= self.values[-2]:
            return False

        def diverges(law: Law, rest: float) -> bool:
            rising = self.probes[-2]
            return law.expectation(lambda x: self._f(np.maximum(x + rest, rising)))[0] == math.inf

        return any(map(diverges, laws, counts @ least - least))


def _require_convex(x: Floats, y: Floats) -> None:
    """Refuse values that rise above a chord, over near neighbours and over distant ones."""
    if np.isnan(y).any():
        raise ValueError(f"f gives NaN at {x[np.isnan(y)][0]:g}, which the sum can reach")
    for step in (1, 16):
        before, here, after = slice(-2 * step), slice(step, -step), slice(2 * step, None)
        with np.errstate(all="ignore"):
            share = (x[here] - x[before]) / (x[after] - x[before])
            chord = y[before] + share * (y[after] - y[before])
            noise = 1e-9 * (abs(y[before]) + abs(y[after]) + np.median(abs(y)))
            above = x[here][y[here] > chord + noise]
        if above.size:
            raise ValueError(f"f must be convex, but it is concave near {above[0]:g}")
