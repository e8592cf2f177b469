"""VaR, expected shortfall and tail probabilities under a cap on the variance."""

import math
from collections.abc import Iterable

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.tasks import Task
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import EDGE
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.packing import Plan
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.capped.grid import CappedGrid
from gpu_ra._solve.capped.search import CappedSearch

_MAX_COUNTS, _MAX_CORRECTIONS = 9, 3


class CappedVar(CappedSearch):
    def __init__(self, request: Request) -> None:
        super().__init__(request, "CappedVar", request.problem.measure.tail.mass)

    def unconstrained(self) -> Task[None]:
        free, most = self.free(), self.hull.level(self.mass, on_average=False)
        self.limit(self.by_hull(np.floor(most) if self.portfolio.whole_numbers else most, most))
        if free.upper < self.upper + self.allowed(self.upper):  # else the cap binds in any case
            yield from free.refine()
        self.limit(free.ends[1])

    def worth(self, grid: CappedGrid) -> float:
        total = float(grid.totals()[0][self.high_rows(grid) - 1])
        exact = self.portfolio.whole_numbers or not math.isfinite(total)
        self.rounding = 0.0 if exact else grid.rounding(total)
        return total - self.rounding

    def assured(self) -> End:
        return End.by(Source.CANTELLI, self.hull.mean - self.hull.cantelli(1 - self.mass))

    def solve(self, programme: Programme) -> Iterable[Plan]:
        """Find the greatest total that the tail's mass can reach within the cap."""
        totals, slack = programme.totals, programme.rounding
        levels, end = np.unique(totals[totals > self.lower + slack]), End.by(Source.RANGE, math.inf)
        first, stop, most = 0, levels.size, 0.0
        while first < stop:
            middle = (first + stop) // 2
            least, prices = programme.afresh().least(-1.0 * (totals >= levels[middle] - slack))
            if -least < self.mass - EDGE:
                stop, below = middle, totals[totals < levels[middle] - slack].max(initial=-math.inf)
                end = self.by_prices(below + slack, prices | {"at": (below + levels[middle]) / 2})
            else:
                first, most = middle + 1, -least
        self.limit(end)
        if not (first and programme.limit):
            return []
        # A plan with both probability and variance to spare survives being rounded to equal rows.
        reaching, (squares, _) = -1.0 * (totals >= levels[first - 1] - slack), programme.limit
        programme.afresh().least(reaching)
        programme.limit = reaching, -min((self.mass + most) / 2, most - 1e-9)
        programme.afresh().least(squares)
        return [programme.plan] if programme.plan else []


class CappedShortfall(CappedSearch):
    """In the best case, even sums lower both the shortfall and the variance."""

    on_average = True

    def __init__(self, request: Request) -> None:
        key = f"Capped{request.problem.sense.title()}Es"
        super().__init__(request, key, request.problem.measure.top_mass)

    def unconstrained(self) -> Task[None]:
        yield from (free := self.free()).refine()
        self.limit(free.ends[self.problem.worst])
        if self.problem.worst:
            self.limit(self.by_hull(most := self.hull.level(self.mass, on_average=True), most))

    def explore(self, grid: CappedGrid) -> Task[None]:
        if self.problem.worst:
            return (yield from super().explore(grid))
        for _ in range(2):
            yield from grid.spread(0, 0.0)
        self.offer(grid)

    def worth(self, grid: CappedGrid) -> float:
        totals, self.rounding = grid.totals()
        if self.problem.worst:  # cell means lie below the laws in convex order
            return -mean_of_least(-totals, self.mass) - self.rounding
        if grid.n_rows == 1:
            return math.inf
        return Rows([Level.whole(grid.means, self.portfolio, False)], False).shortfall(self.mass)

    def assured(self) -> End:
        excess = -self.hull.cantelli(1.0) if self.problem.worst else self.hull.cantelli(self.mass)
        return End.by(Source.CANTELLI, self.hull.mean + excess)

    def solve(self, programme: Programme) -> Iterable[Plan]:
        if not self.problem.worst:
            least, each = self.problem.measure.solve(self.portfolio, programme, self.floor.law)
            self.limit(self.by_prices(least - programme.rounding, *each, floor=self.floor.evidence))
            return [programme.plan] if programme.plan else []
        # One more risk marks the rows that are averaged. Its prices give the retention.
        flag, laws = (
            Atoms(np.array([0.0, 1.0]), np.array([1 - self.mass, self.mass])),
            self.portfolio.laws,
        )
        flagged = Programme(
            Portfolio([*laws, flag], np.append(self.portfolio.source, len(laws)), None)
        )
        totals = np.repeat(programme.totals, 2)
        flagged.least(squares := (totals - self.hull.mean) ** 2)
        flagged.limit = squares, self.cap
        least, prices = flagged.afresh().least(-totals * (np.arange(totals.size) % 2) / self.mass)
        *each, (unmarked, marked) = prices["states"][0]
        prices |= {"states": [each], "at": self.mass * (unmarked - marked)}
        self.limit(self.by_prices(programme.rounding - least, prices))
        return [Plan(plan.scenarios[:, :-1], plan.masses)] if (plan := flagged.plan) else []


class CappedProbability(CappedSearch):
    def __init__(self, request: Request) -> None:
        super().__init__(request, "CappedMass", 0.5)

    def begin(self) -> None:
        super().begin()
        measure, self.negligible = self.problem.measure, self.run.settings.tolerance**3
        self._threshold = measure.threshold - self.portfolio.slack(measure.threshold)
        self._offset, self.rounding = int(measure.offset), 4 * EDGE

    def unconstrained(self) -> Task[None]:
        yield from (free := self.free()).refine()
        self.limit(free.ends[1])
        self.limit(self.by_hull((most := self.hull.mass(self._threshold)) - self._offset, most))
        self.mass = min(max(self.upper + self._offset, 1e-9), 1 - 1e-9)

    def explore(self, grid: CappedGrid) -> Task[None]:
        """Bisect on the count of high rows. For each, find the least gap that lifts them enough."""
        low, high = self._count(self.lower, grid), self._count(self.upper + 1e-15, grid)
        count, lift = high, self.agreed(max(self._threshold - self.hull.mean, 0.0))
        for _ in range(_MAX_COUNTS):
            if count <= low or self.closed() or self.halted():
                break
            rest, own = max(1 - count / grid.n_rows, 0.5 / grid.n_rows), lift
            for _ in range(_MAX_CORRECTIONS):
                yield from grid.spread(count, own / rest)
                variance, short = self.offer(grid), self._threshold - grid.totals()[0][count - 1]
                if short <= 0 or variance > self.cap:
                    break
                own += 1.5 * short if short < math.inf else 0.0
            if short <= 0 and variance <= self.cap:
                low, lift = count, own
            else:
                high = count - 1
            low = max(low, self._count(self.lower, grid))
            count = (low + high + 1) // 2 if low or high < 8 else high * 7 // 8
        if self.coupling is None:
            yield from grid.spread(0, 0.0)
            self.offer(grid)

    def worth(self, grid: CappedGrid) -> float:
        margin = grid.rounding(self._threshold) if self.portfolio.smooth else 0.0
        count = int((grid.totals()[0] >= self._threshold + margin).sum())
        return (count - self._offset * grid.n_rows) / grid.n_rows

    def assured(self) -> End:
        return End.by(Source.RANGE, -self._offset)

    def solve(self, programme: Programme) -> Iterable[Plan]:
        least, prices = programme.least(-1.0 * (programme.totals >= self._threshold))
        self.limit(self.by_prices(-least - self._offset, prices | {"at": self._threshold}))
        return [programme.plan] if programme.plan else []

    def _count(self, value: float, grid: CappedGrid) -> int:
        return min(math.floor(max(value + self._offset, 0) * grid.n_rows + 1e-9), grid.n_rows)
