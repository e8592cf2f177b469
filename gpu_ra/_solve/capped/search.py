"""Worst and best cases among the couplings whose sum has at most a given variance.

The outer end is the better of the unconstrained one and the ``VarianceBound``. The inner end is
attained by a ``CappedGrid`` whose variance has been checked.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.grids import aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.placement import Demand
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import CAP_PRECISION, SUM_ERROR
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.knowledge.cap import VarianceCap
from gpu_ra._problem.measures.variance import Variance
from gpu_ra._problem.problem import Problem, Sense
from gpu_ra._proofs.convex_floor import convex_floor
from gpu_ra._proofs.packing import Plan, plan_orders
from gpu_ra._proofs.transport import Programme
from gpu_ra._proofs.variance_cap import VarianceBound
from gpu_ra._solve.bracket import NEGLIGIBLE, Bracket, Request
from gpu_ra._solve.capped.grid import CappedGrid
from gpu_ra._solve.refinement import Search

_FLOOR_POINTS = 512
_FIRST_ROWS, _FIRST_HIGH_ROWS = 2**10, 40
_DEFAULT_CELLS = 2**24  # each grid is arranged a dozen times; only an rtol asks for more
_MAX_GAPS = 10
_GAP_MARGIN = 0.02  # of the gaps still in doubt: a step this far inside aims to meet the cap
_BLENDS = (0.0, 1e-4, 1e-3, 1e-2)  # of the least-variance plan, for a plan on the cap to be rounded


class CappedSearch(Search):
    """Subclasses say what an arrangement is worth, and how to look for a good one."""

    finds_with_rows = True
    on_average = False  #: whether the measure may take a cell's mean for its values

    def __init__(self, request: Request, key: str, mass: float) -> None:
        portfolio, known = request.problem.portfolio, request.problem.knowledge
        assert isinstance(known, VarianceCap)
        super().__init__(request, f"capped {key} {mass:.15g} {portfolio.mirror is not None}")
        self.mass, self._known = mass, known

    def begin(self) -> None:
        portfolio, known = self.portfolio, self._known
        self.floor = convex_floor(portfolio, _FLOOR_POINTS, min(self.mass, 1 - 1e-9))
        size = Variance().typical_size(portfolio)
        self.cap = known.variance * (1 + CAP_PRECISION) + SUM_ERROR * size
        self.hull = VarianceBound(self.floor.law, self.floor.shift, self.cap)
        self.negligible = NEGLIGIBLE * self.run.settings.tolerance * math.sqrt(size)
        self.grids = _MAX_GAPS // 2
        if portfolio.all_atoms:
            self.row_multiple = aligned_rows(portfolio.breaks())

    @abstractmethod
    def unconstrained(self) -> Task[None]:
        """Set the outer end."""

    @abstractmethod
    def worth(self, grid: CappedGrid) -> float:
        """An inner end, if the grid's arrangement meets the cap."""

    @abstractmethod
    def solve(self, programme: Programme) -> Iterable[Plan]:
        """Narrow the outer end by linear programming, and propose plans."""

    @abstractmethod
    def assured(self) -> End:
        """What any coupling that meets the cap is worth."""

    def free(self) -> Bracket:
        """The same problem with no cap. It leaves half of the tolerance to the inner end."""
        share = self.request.share / 2
        return self.within(self.problem.but(knowledge=Unknown()), self.name, share=share)

    def by_hull(self, value: float, at: float) -> End:
        return End.by(Source.CAP, value, at=at, floor=self.floor.evidence)

    def by_prices(self, value: float, *prices: Any, **evidence: Any) -> End:
        return End.by(Source.TRANSPORT, value, prices=prices, **evidence)

    def explore(self, grid: CappedGrid) -> Task[None]:
        """Seek the greatest gap that the cap allows. The variance is about linear in its square."""
        low, high = (0.0, self.hull.least_variance()), None
        gap = max(self.upper - self.hull.mean, self.target()) / (1 - self.mass)
        for _ in range(_MAX_GAPS):
            yield from grid.spread(self.high_rows(grid), self.agreed(gap))
            variance = self.offer(grid)
            if self.closed() or self.halted():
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
                share = min(max(share, 0.2), 0.95)
                gap = math.sqrt(low[0] ** 2 + share * (high[0] ** 2 - low[0] ** 2))
        if not low[0]:
            yield from grid.spread(0, 0.0)
            self.offer(grid)

    def high_rows(self, grid: CappedGrid) -> int:
        return min(math.ceil(self.mass * grid.n_rows * (1 - 4e-16) - 1e-12), grid.n_rows) or 1

    def refine(self) -> Task[Status]:
        if self.agreed(self.hull.least_variance() > self.cap):
            yield from self._least_variance()
        self.show("the unconstrained bound")
        yield from self.unconstrained()
        status = yield from super().refine()
        if self.coupling is None and not self._known.met:
            self.coupling = (yield from self._least_variance()).coupling
        self.attain(self.assured())
        return status

    def estimate(self) -> float:
        return self.attained

    def first_rows(self) -> int:
        least = max(_FIRST_ROWS, _FIRST_HIGH_ROWS / max(min(self.mass, 1 - self.mass), 1e-4))
        self.row_multiple = math.lcm(self.row_multiple, aligned_rows(np.array([self.mass])))
        return math.ceil(least * 0.97)  # so that a multiple just under it will do

    def demand(self, n_rows: int) -> Demand:
        return Demand(n_rows, 4 * self.portfolio.n_risks, 3 * len(self.portfolio.laws))

    def most_rows(self) -> float:
        return math.inf if self.run.settings.rtol else _DEFAULT_CELLS / self.portfolio.n_risks

    def attempt(self, n_rows: int) -> Task[None]:
        grid = CappedGrid(self.run, self.name, self.portfolio, n_rows, self.on_average)
        yield from self.explore(grid)
        self.sweeps += grid.sweeps

    def tighten(self) -> Task[None]:
        yield from ()
        if self.run.settings.n_rows or not Programme.suits(self.portfolio):
            return
        programme = Programme(self.portfolio)
        programme.least(squares := (programme.totals - self.hull.mean) ** 2)
        steadiest, programme.limit = programme.plan, (squares, self.cap)
        steadiest, plans = self.agreed((steadiest, list(self.solve(programme.afresh()))))
        for plan in plans if steadiest is not None else ():
            for blend in _BLENDS:
                assert steadiest is not None
                scenarios = np.vstack([plan.scenarios, steadiest.scenarios])
                masses = np.append((1 - blend) * plan.masses, blend * steadiest.masses)
                orders = plan_orders(Plan(scenarios, masses), self.row_multiple, top_down=False)
                n_rows = orders.shape[1]
                grid = CappedGrid(self.run, self.name, self.portfolio, n_rows, self.on_average)
                grid.follow(orders)
                if self.offer(grid) <= self.cap:
                    break

    def offer(self, grid: CappedGrid) -> float:
        """Keep an arrangement that meets the cap and is worth more. Return its variance."""
        if (variance := self.agreed(grid.variance())) <= self.cap:
            end = End.by(Source.CELLS, self.worth(grid))
            if self.attain(end):
                self.coupling = QuantileMatrix(store := grid.snapshot(), self.portfolio.given_names)
                end.evidence["levels"] = [{"orders": store}]
                self.show(f"{grid.n_rows:,} rows")
        return variance

    def _least_variance(self) -> Task[Bracket]:
        """The search for the least variance, once it has shown that the cap can be met."""
        search = self.within(Problem(self.portfolio, Variance(), Sense.BEST), self.name)
        yield from search.refine()
        if search.upper <= self.cap:
            return search
        found = "can meet" if search.lower > self.cap else "was found to meet"
        raise ValueError(
            f"no coupling {found} a variance of {self._known.variance:.7g}: the least variance of "
            f"the sum is proven to lie in [{search.lower:.7g}, {search.upper:.7g}]"
        )
