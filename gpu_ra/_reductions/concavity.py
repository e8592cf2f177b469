"""The expectation of a concave f is minus that of the convex -f, with worst and best exchanged."""

from collections.abc import Sequence

from gpu_ra._bounds.end import Source
from gpu_ra._bounds.status import Status
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket


class Concavity(Reduction):
    def apply(self) -> list[Bracket]:
        problem = self.problem
        return [
            self.within(
                problem.but(measure=problem.measure.opposite(), sense=problem.sense.opposite)
            )
        ]

    def invert(self, statuses: Sequence[Status]) -> Status:
        lower, upper = self.inner[0].ends
        self.follow(self.inner[0], lambda lower, upper: (0.0 - upper, 0.0 - lower))
        self.raise_lower(upper.through(Source.NEGATION, -upper.value))
        self.lower_upper(lower.through(Source.NEGATION, -lower.value))
        return statuses[0]

    def estimate(self) -> float:
        return -self.inner[0].estimate()
