"""A best case of S is minus a worst case of -S, and the reverse."""

from collections.abc import Sequence

from gpu_ra._bounds.end import Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.matrix import mirrored
from gpu_ra._problem.problem import Problem
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket


class Negation(Reduction):
    def apply(self) -> list[Bracket]:
        measure, sense, knowledge = self.problem.measure, self.problem.sense, self.problem.knowledge
        mirror = self.portfolio.negated(), measure.mirrored(), sense.opposite, knowledge.negated()
        return [self.within(Problem(*mirror))]

    def invert(self, statuses: Sequence[Status]) -> Status:
        (inner,), (lower, upper) = self.inner, self.inner[0].ends
        self.follow(inner, lambda lower, upper: (0.0 - upper, 0.0 - lower))
        self.raise_lower(upper.through(Source.NEGATION, -upper.value))
        self.lower_upper(lower.through(Source.NEGATION, -lower.value))
        self.coupling = inner.coupling and mirrored(inner.coupling)
        self.parts = None if inner.parts is None else -inner.parts
        return statuses[0]

    def estimate(self) -> float:
        return -self.inner[0].estimate()
