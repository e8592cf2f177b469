"""Worst and best cases among the couplings whose sum has at most a given variance.

The bracket is of the worst case of the ``oriented`` laws, which for a best VaR or probability are
negated. Its outer end is the lesser of the unconstrained one and ``Reach``. Its inner end is
attained by a ``CappedGrid`` whose variance has been checked.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import QuantileMatrix, mirrored
from gpu_ra._matrix.placement import Demand
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.convex import Variance
from gpu_ra._proofs.convex_floor import convex_floor
from gpu_ra._proofs.packing import Plan, plan_orders
from gpu_ra._proofs.transport import Programme
from gpu_ra._proofs.variance_cap import Reach
from gpu_ra._solve.bracket import NEGLIGIBLE, Bracket
from gpu_ra._solve.capped.grid import CappedGrid
from gpu_ra._solve.convex.search import ConvexSearch
from gpu_ra._solve.refinement import Search, aligned_rows

CAP_PRECISION = 1e-9  # of the cap, within which a variance counts as meeting it
_FLOOR_POINTS = 512
_FIRST_ROWS, _FIRST_HIGH_ROWS = 2**10, 40
_DEFAULT_CELLS = 2**24  # each grid is arranged a dozen times; only an rtol asks for more
_MAX_GAPS = 10
_GAP_MARGIN = 0.02  # of the gaps still in doubt: a step this far inside aims to meet the cap
_BLENDS = (0.0, 1e-4, 1e-3, 1e-2)  # of the least-variance plan, for a plan on the cap to be rounded


def variance_limit(
    portfolio: Portfolio, variance: float | None, correlation: float | None
) -> float:
    """The cap, which an average pairwise correlation sets as Σσ² + ρ · Σ σσ′."""
    if portfolio.enclosed:
        raise ValueError("a cap on the variance does not take a discretised law, as a compound is")
    variances = np.array([law.variance()[0] for law in portfolio.laws])
    for law in np.flatnonzero(~np.isfinite(variances)):
        raise ValueError(
            f"{portfolio.subject(law)} has infinite variance, so the sum's cannot be capped"
        )
    if variance is not None:
        return variance
    own, together = portfolio.counts @ variances, (portfolio.counts @ np.sqrt(variances)) ** 2
    return float(own + (correlation or 0) * (together - own))


def is_slack(portfolio: Portfolio, cap: float) -> bool:
    """Whether every coupling meets the cap."""
    deviations = np.sqrt([law.variance()[0] for law in portfolio.laws])
    if (portfolio.counts @ deviations) ** 2 <= (cap := cap * (1 + CAP_PRECISION)):
        return True
    measure = Variance(portfolio)
    return measure.typical_size() <= cap and sum(measure.of(Comonotonic(portfolio))) <= cap


class CappedSearch(Search):
    """Subclasses say what an arrangement is worth, and how to look for a good one."""

    finds_with_rows = True
    on_average = False  #: whether the measure may take a cell's mean for its values

    def __init__(
        self, run: Run, portfolio: Portfolio, cap: float, mass: float, negated: bool
    ) -> None:
        super().__init__(run, portfolio, f"capped {type(self).__name__} {mass:.15g} {negated}")
        self.oriented = portfolio.negated() if negated else portfolio
        self.mass, self._negated, self._given_cap = mass, negated, cap
        self.floor, shift = convex_floor(self.oriented, _FLOOR_POINTS, min(mass, 1 - 1e-9))
        size = Variance(portfolio).typical_size()
        self.cap = cap * (1 + CAP_PRECISION) + 1e-12 * size
        self.reach = Reach(self.floor, shift, self.cap)
        self.negligible = NEGLIGIBLE * run.settings.tolerance * math.sqrt(size)
        self.grids = _MAX_GAPS // 2
        if portfolio.all_atoms:
            self.row_multiple = aligned_rows(self.oriented.breaks())

    @abstractmethod
    def unconstrained(self) -> Task[None]:
        """Set the outer end."""

    @abstractmethod
    def worth(self, grid: CappedGrid) -> float:
        """An inner end, if the grid's arrangement meets the cap."""

    @abstractmethod
    def solve(self, programme: Programme) -> Iterable[Plan]:
        """Lower the outer end by linear programming, and propose plans."""

    @abstractmethod
    def assured(self) -> float:
        """What any coupling that meets the cap is worth."""

    def explore(self, grid: CappedGrid) -> Task[None]:
        """Seek the greatest gap that the cap allows. The variance is about linear in its square."""
        low, high = (0.0, self.reach.least_variance()), None
        gap = max(self.upper - self.reach.mean, self.target()) / (1 - self.mass)
        lost = 0
        for _ in range(_MAX_GAPS):
            yield from grid.spread(self.high_rows(grid) + lost, gap)
            variance = self.offer(grid)
            lost = max(lost, self.lost_rows(grid))
            if self.closed() or self.run.halted():
                return
            if variance > self.cap:
                high = gap, variance
            elif high is None and variance - low[1] < 1e-4 * variance:
                return  # the gap no longer matters
            else:
                low = gap, variance
            if high is None:
                gap *= 2
            elif high[0] - low[0] < self.target() / 4:
                break
            else:
                share = (self.cap - low[1]) / max(high[1] - low[1], 1e-300) - _GAP_MARGIN
                gap = math.sqrt(
                    low[0] ** 2 + min(max(share, 0.2), 0.95) * (high[0] ** 2 - low[0] ** 2)
                )
        if not low[0]:
            yield from grid.spread(0, 0.0)
            self.offer(grid)

    def high_rows(self, grid: CappedGrid) -> int:
        return min(math.ceil(self.mass * grid.n_rows * (1 - 4e-16) - 1e-12), grid.n_rows) or 1

    def lost_rows(self, grid: CappedGrid) -> int:
        """High rows that count for nothing, as they hold the lowest cell of an unbounded law."""
        return 0

    def refine(self) -> Task[str]:
        if self.reach.least_variance() > self.cap:
            yield from self._least_variance()
        self.show("the unconstrained bound")
        yield from self.unconstrained()
        reason = yield from super().refine()
        if self.coupling is None:
            self.coupling = (yield from self._least_variance()).coupling
        self.lower = min(max(self.lower, self.assured()), self.upper)
        return reason

    def estimate(self) -> float:
        return self.lower

    def first_rows(self) -> int:
        least = max(_FIRST_ROWS, _FIRST_HIGH_ROWS / max(min(self.mass, 1 - self.mass), 1e-4))
        self.row_multiple = math.lcm(self.row_multiple, aligned_rows(np.array([self.mass])))
        return math.ceil(least * 0.97)  # so that a multiple just under it will do

    def demand(self, n_rows: int) -> Demand:
        return Demand(n_rows, 4 * self.portfolio.n_risks, 3 * len(self.portfolio.laws))

    def most_rows(self) -> float:
        return math.inf if self.run.settings.rtol else _DEFAULT_CELLS / self.portfolio.n_risks

    def attempt(self, n_rows: int) -> Task[None]:
        grid = CappedGrid(self.run, self.name, self.oriented, n_rows, self.on_average)
        yield from self.explore(grid)
        self.sweeps += grid.sweeps

    def tighten(self) -> Task[None]:
        if self.run.settings.n_rows or not Programme.suits(self.oriented):
            return
        programme = Programme(self.oriented)
        programme.least(squares := (programme.totals - self.reach.mean) ** 2)
        steadiest, programme.limit = programme.plan, (squares, self.cap)
        plans = list(self.solve(programme.afresh()))
        self.upper, steadiest, plans = self.run.ring.agree((self.upper, steadiest, plans))
        if steadiest is None:
            return
        for plan in plans:
            for blend in _BLENDS:
                scenarios = np.vstack([plan.scenarios, steadiest.scenarios])
                masses = np.append((1 - blend) * plan.masses, blend * steadiest.masses)
                orders = plan_orders(Plan(scenarios, masses), self.row_multiple, top_down=False)
                grid = CappedGrid(
                    self.run, self.name, self.oriented, orders.shape[1], self.on_average
                )
                grid.follow(orders)
                if self.offer(grid) <= self.cap:
                    break
        yield from ()

    def offer(self, grid: CappedGrid) -> float:
        """Keep an arrangement that meets the cap and is worth more. Return its variance."""
        variance = self.run.ring.agree(grid.variance())
        if variance <= self.cap and (worth := self.run.ring.agree(self.worth(grid))) > self.lower:
            self.lower, names = min(worth, self.upper), self.portfolio.given_names
            self.coupling = QuantileMatrix(grid.snapshot(), names)
            if self._negated:
                self.coupling = mirrored(self.coupling, names, reverse=False)
            self.show(f"{grid.n_rows:,} rows")
        return variance

    def _least_variance(self) -> Task[Bracket]:
        """The search for the least variance, once it has shown that the cap can be met."""
        search = ConvexSearch(self.run.scoped(self.name), Variance(self.portfolio), False, False)
        yield from search.refine()
        if search.upper <= self.cap:
            return search
        found = (
            "no coupling can meet" if search.lower > self.cap else "no coupling was found to meet"
        )
        raise ValueError(
            f"{found} a variance of {self._given_cap:.7g}: the least variance of the sum is proven "
            f"to lie in [{search.lower:.7g}, {search.upper:.7g}]"
        )
