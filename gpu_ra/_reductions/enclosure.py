"""Convex measures of laws that are only known to lie between two others.

A measure that moves one way with the sum lies between its values at the two. A standard deviation
is within the laws' distances of its value at the lower ones.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpu_ra._bounds.end import Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket

_SHARE = 0.4  # of the tolerance, for each search; the rest is for the distance between the laws


class Enclosure(Reduction):
    def apply(self) -> list[Bracket]:
        rises = self.problem.measure.increases(self.portfolio)
        knowledge = self.problem.knowledge
        if isinstance(knowledge, Ordered) and not self.problem.worst:
            if rises is None:
                raise ValueError("with ordered=True, the variance does not take a discretised law")
            knowledge = replace(knowledge, laws=self.portfolio)

        def at(side: int) -> Bracket:
            laws = self.portfolio.mapped(lambda law: sides(law)[side])
            problem = self.problem.but(portfolio=laws, knowledge=knowledge)
            return self.within(problem, f"side {side}", share=_SHARE * self.request.share)

        self._sides = [0] if rises is None else [0, 1] if rises else [1, 0]
        return [at(side) for side in self._sides]

    def invert(self, statuses: Sequence[Status]) -> Status:
        lower, upper = self.inner[0].ends[0], self.inner[-1].ends[1]
        least, most = lower.value, upper.value
        if len(self.inner) == 1:
            laws = zip(self.portfolio.laws, self.portfolio.counts, strict=True)
            distance = sum(n * law.distance() for law, n in laws if isinstance(law, Enclosed))
            least = least if least == math.inf else max(math.sqrt(least) - distance, 0) ** 2
            most = (math.sqrt(most) + distance) ** 2
        self.raise_lower(lower.through(Source.ENCLOSURE, least, side=self._sides[0]))
        self.lower_upper(upper.through(Source.ENCLOSURE, most, side=self._sides[-1]))
        attaining = self.inner[0 if self.problem.worst else -1]
        self.coupling, self.parts = attaining.coupling, attaining.parts
        self.mark(self.coupling.n_rows if self.coupling else 0)
        status = statuses[-1]
        return Status.DISCRETISED if status.claims_success and not self.closed() else status
