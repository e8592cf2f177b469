"""The product of positive risks is the exponential of the sum of their logarithms."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_ra._bounds.end import Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.logarithm import logarithms
from gpu_ra._matrix.assembly import assembled
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket
from gpu_ra._types import EPSILON


class Logarithms(Reduction):
    def apply(self) -> list[Bracket]:
        logs, measure = logarithms(self.portfolio), self.problem.measure
        problem = self.problem.but(portfolio=logs, knowledge=Unknown())
        # A logarithm is rounded on its own scale, and on that of its argument.
        sizes = abs(logs.quantile([0.0, 1.0] if logs.all_atoms else [0.01, 0.99])).max(axis=1)
        self._error = 4 * EPSILON * float(logs.counts @ (1 + sizes)) * logs.n_risks
        self._is_level = not isinstance(measure, TailProbability)
        if self._is_level:  # a relative width of the product is an absolute one of its logarithm
            settings = self.run.settings
            settings = replace(settings, rtol=EPSILON, atol=0.98 * math.log1p(settings.tolerance))
            return [self.within(problem, run=self.run.scoped("product", settings))]
        edge = math.log(measure.threshold) if measure.threshold > 0 else -1e290
        edge += (-self._error if problem.worst else self._error) * (not logs.smooth)
        return [self.within(problem.but(measure=TailProbability(edge)))]

    def invert(self, statuses: Sequence[Status]) -> Status:
        (inner,), (lower, upper) = self.inner, self.inner[0].ends
        self.follow(inner, lambda *ends: (self._raised(ends[0]), self._raised(ends[1])))
        self.trace = [(stage.n_rows, stage.upper - stage.lower) for stage in self.stages]
        self.rounding, self.parts = inner.rounding * (not self._is_level), None
        error = self._error * self._is_level
        self.raise_lower(lower.through(Source.LOGARITHMS, self._raised(lower.value) * (1 - error)))
        self.lower_upper(upper.through(Source.LOGARITHMS, self._raised(upper.value) * (1 + error)))
        if (logs := inner.coupling) is not None:
            names = self.portfolio.given_names
            self.coupling = assembled(
                self.run, lambda _: np.exp(logs.to_numpy().T), logs.shape, names
            )
        return statuses[0]

    def estimate(self) -> float:
        return self._raised(self.inner[0].estimate())

    def _raised(self, x: float) -> float:
        return x if not self._is_level else math.exp(x) if x < 709 else math.inf
