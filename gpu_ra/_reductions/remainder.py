"""Discrete laws are listed only as far as a probability of 1e-40.

Some measures can see the rest.
"""

import math
from collections.abc import Sequence

from gpu_ra._bounds.status import Status
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket


class Remainder(Reduction):
    """Widen the bracket by what the rest can add; or if that is not slight, take the whole laws."""

    def apply(self) -> list[Bracket]:
        margin = self.agreed(self.problem.measure.remainder(self.portfolio) or 0.0)
        slight = math.isfinite(margin)
        self._margin = margin if slight else 0.0
        laws = self.portfolio.as_listed() if slight else self.portfolio.uncut()
        return [self.within(self.problem.but(portfolio=laws))]

    def invert(self, statuses: Sequence[Status]) -> Status:
        (inner,), (lower, upper) = self.inner, self.inner[0].ends
        self.follow(inner, lambda lower, upper: (lower, upper))
        self.rounding += self._margin
        least = max(lower.value - self._margin, self.problem.measure.least)
        self.raise_lower(lower._replace(value=least))
        self.lower_upper(upper._replace(value=upper.value + self._margin))
        return statuses[0]

    def estimate(self) -> float:
        return self.inner[0].estimate()
