"""VaR, expected shortfall and tail probabilities under a cap on the variance."""

import math
from collections.abc import Iterable

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._problem.convex import Shortfall
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.packing import Plan
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.capped.grid import CappedGrid
from gpu_ra._solve.capped.search import CappedSearch
from gpu_ra._solve.convex.search import ConvexSearch
from gpu_ra._solve.tail.pair import tail_search
from gpu_ra._solve.tail.probability import ProbabilitySearch
from gpu_ra._types import EPSILON, Floats

_PENALTY = 64  # times the greatest square: the cost of a high row that falls short
_MAX_COUNTS, _MAX_CORRECTIONS = 9, 3


class CappedVar(CappedSearch):
    def __init__(self, run: Run, portfolio: Portfolio, cap: float, tail: Tail) -> None:
        super().__init__(run, portfolio, cap, tail.mass, negated=not tail.worst)
        self._tail = tail

    def unconstrained(self) -> Task[None]:
        free = tail_search(self.run.scoped(self.name), self.portfolio, self._tail, False)
        reach = self.reach.level(self.mass, on_average=False)
        if free.upper < reach + self.allowed(reach):  # else the cap binds, whatever a search finds
            yield from free.refine()
        self.upper = self.run.ring.agree(min(free.upper, reach))
        if self.portfolio.whole_numbers:
            self.upper = float(math.floor(self.upper))

    def worth(self, grid: CappedGrid) -> float:
        total = float(grid.totals()[0][self.high_rows(grid) - 1])
        exact = self.portfolio.whole_numbers or not math.isfinite(total)
        self.rounding = 0.0 if exact else grid.rounding(total)
        return total - self.rounding

    def lost_rows(self, grid: CappedGrid) -> int:
        return grid.bottomless_among_highest(self.high_rows(grid))

    def assured(self) -> float:
        return self.reach.mean - self.reach.cantelli(1 - self.mass)

    def solve(self, programme: Programme) -> Iterable[Plan]:
        """Find the greatest total that the high rows can reach at a variance within the cap."""
        flagged, totals, high = _with_flag(self.oriented, self.mass)
        squares, slack = (totals - self.reach.mean) ** 2, _addition_error(self.oriented)
        levels = np.unique(totals[(totals > self.lower) & (totals <= self.upper + slack)])
        plans: list[Plan | None] = []
        first, stop = 0, levels.size
        while first < stop:
            middle = (first + stop) // 2
            short = high & (totals < levels[middle] - slack)
            if flagged.afresh().least(squares + _PENALTY * squares.max() * short) > self.cap:
                stop = middle
            else:
                first, plans = middle + 1, [flagged.plan, *plans]
        self.upper = min(self.upper, (levels[first - 1] if first else self.lower) + 2 * slack)
        return [_unflagged(plan) for plan in plans[:2] if plan]


class CappedWorstEs(CappedSearch):
    on_average = True

    def unconstrained(self) -> Task[None]:
        free = sum(Shortfall(self.oriented, self.mass).of(Comonotonic(self.oriented)))
        self.upper = self.run.ring.agree(min(free, self.reach.level(self.mass, on_average=True)))
        yield from ()

    def worth(self, grid: CappedGrid) -> float:
        """Cell means lie below the laws in convex order."""
        totals, self.rounding = grid.totals()
        return -mean_of_least(-totals, self.mass) - self.rounding

    def assured(self) -> float:
        return self.reach.mean - self.reach.cantelli(1.0)

    def solve(self, programme: Programme) -> Iterable[Plan]:
        flagged, totals, high = _with_flag(self.oriented, self.mass)
        flagged.least(squares := (totals - self.reach.mean) ** 2)
        flagged.limit = squares, self.cap
        least = flagged.afresh().least(-totals * high / self.mass)
        self.upper = min(self.upper, _addition_error(self.oriented) - least)
        return [_unflagged(flagged.plan)] if flagged.plan else []


class CappedBestEs(CappedSearch):
    """The bracket is of minus the shortfall. Even sums lower both that and the variance."""

    on_average = True

    def unconstrained(self) -> Task[None]:
        self._measure = Shortfall(self.portfolio, self.mass)
        free = ConvexSearch(self.run.scoped(self.name), self._measure, False, False)
        yield from free.refine()
        self.upper = -free.lower

    def explore(self, grid: CappedGrid) -> Task[None]:
        for _ in range(2):
            yield from grid.spread(0, 0.0)
        self.offer(grid)

    def worth(self, grid: CappedGrid) -> float:
        self.rounding = grid.totals()[1]
        if grid.n_rows == 1:
            return -math.inf
        return -Rows([Level.whole(grid.means)], self.portfolio, False).shortfall(self.mass)

    def assured(self) -> float:
        return -self.reach.mean - self.reach.cantelli(self.mass)

    def solve(self, programme: Programme) -> Iterable[Plan]:
        least = self._measure.solve(programme, self.floor)
        self.upper = min(self.upper, _addition_error(self.oriented) - least)
        return [programme.plan] if programme.plan else []


class CappedMass(CappedSearch):
    """The greatest probability that the oriented sum reaches a threshold."""

    def __init__(
        self, run: Run, portfolio: Portfolio, cap: float, threshold: float, worst: bool
    ) -> None:
        super().__init__(run, portfolio, cap, 0.5, negated=not worst)
        self._free = ProbabilitySearch(run.scoped(self.name), portfolio, threshold, worst, False)
        self._worst, self.negligible = worst, run.settings.tolerance**3
        slack = _addition_error(portfolio) if portfolio.all_atoms else 0.0
        self._threshold = (threshold if worst else -threshold) - slack

    def allowed(self, value: float) -> float:
        return super().allowed(value if self._worst else 1 - value)

    def unconstrained(self) -> Task[None]:
        yield from self._free.refine()
        free = self._free.upper if self._worst else 1 - self._free.lower
        self.upper = self.run.ring.agree(min(free, self.reach.mass(self._threshold)))
        self.mass, self.rounding = min(max(self.upper, 1e-9), 1 - 1e-9), 16 * EPSILON

    def explore(self, grid: CappedGrid) -> Task[None]:
        """Bisect on the count of high rows. For each, find the least gap that lifts them enough."""
        low = math.floor(max(self.lower, 0) * grid.n_rows)
        high = count = min(math.floor(self.upper * grid.n_rows + 1e-9), grid.n_rows)
        lost, lift = 0, max(self._threshold - self.reach.mean, 0.0)
        for _ in range(_MAX_COUNTS):
            if count <= low or self.closed() or self.run.halted():
                break
            rest, own = max(1 - count / grid.n_rows, 0.5 / grid.n_rows), lift
            for _ in range(_MAX_CORRECTIONS):
                yield from grid.spread(count + lost, own / rest)
                variance, short = self.offer(grid), self._threshold - grid.totals()[0][count - 1]
                lost = max(lost, grid.bottomless_among_highest(count))
                if short <= 0 or variance > self.cap:
                    break
                own += 1.5 * short if short < math.inf else 0.0
            if short <= 0 and variance <= self.cap:
                low, lift = count, own
            else:
                high = count - 1
            low = max(low, math.floor(max(self.lower, 0) * grid.n_rows))
            count = (low + high + 1) // 2 if low or high < 8 else high * 7 // 8
        if self.coupling is None:
            yield from grid.spread(0, 0.0)
            self.offer(grid)

    def worth(self, grid: CappedGrid) -> float:
        margin = 0.0 if self.portfolio.all_atoms else grid.rounding(self._threshold)
        return float((grid.totals()[0] >= self._threshold + margin).mean())

    def assured(self) -> float:
        return 0.0

    def solve(self, programme: Programme) -> Iterable[Plan]:
        self.upper = min(
            self.upper, -programme.least(np.where(programme.totals >= self._threshold, -1.0, 0.0))
        )
        return [programme.plan] if programme.plan else []


class Complement(Bracket):
    """A best case's probability, from the greatest probability of the other event."""

    def __init__(self, other: Bracket) -> None:
        super().__init__(other.run, other.portfolio, other.name)
        self._other = other

    def refine(self) -> Task[str]:
        reason = yield from self._other.refine()
        self.adopt(self._other, lambda mass: min(max(1 - mass, 0.0), 1.0))
        self.rounding = self._other.rounding
        return reason

    def estimate(self) -> float:
        return self.upper


def _with_flag(portfolio: Portfolio, mass: float) -> tuple[Programme, Floats, Floats]:
    """A programme with one more risk, which marks the high rows; the totals; and those marks."""
    flag = Atoms(np.array([0.0, 1.0]), np.array([1 - mass, mass]))
    source = np.append(portfolio.source, len(portfolio.laws))
    programme = Programme(Portfolio([*portfolio.laws, flag], source, None))
    totals = np.repeat(programme.totals[::2], 2)
    return programme, totals, np.arange(totals.size) % 2 == 1


def _unflagged(plan: Plan) -> Plan:
    return Plan(plan.scenarios[:, :-1], plan.masses)


def _addition_error(portfolio: Portfolio) -> float:
    """The most by which a total of atoms is rounded."""
    sizes = abs(portfolio.quantile([0.0, 1.0])).max(axis=1)
    return (
        0.0
        if portfolio.whole_numbers
        else portfolio.n_risks * EPSILON * float(portfolio.counts @ sizes)
    )
