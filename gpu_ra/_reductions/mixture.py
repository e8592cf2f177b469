"""Over states, the greatest P(S ≥ s) is the weighted mean of the greatest in each."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._numerics.allowances import EDGE
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.states.coupling import Part, side_by_side


class Mixture(Reduction):
    def apply(self) -> list[Bracket]:
        known, measure = self.problem.knowledge, self.problem.measure
        assert isinstance(known, InStates)
        self._states, self._weights = known.states, np.array([x.weight for x in known.states])
        worst, threshold = not measure.offset, measure.threshold * (-1 if measure.offset else 1)
        # Trusted rows were added up before their state was made, and so round as the risks do.
        of_rows = measure.threshold - self.portfolio.slack(measure.threshold)
        return [
            self.within(
                self.problem.but(
                    portfolio=state.portfolio,
                    measure=measure if state.rows is None else TailProbability(of_rows, not worst),
                    knowledge=Unknown(),
                ),
                f"states, {worst=}, threshold {threshold!r}, state {k + 1} ",
                is_part=True,
            )
            for k, state in enumerate(_clock.paced(known.states))
        ]

    def invert(self, statuses: Sequence[Status]) -> Status:
        offset, self.rounding = self.problem.measure.offset, 4 * EDGE
        self.raise_lower(End.by(Source.RANGE, -offset))
        self.lower_upper(End.by(Source.RANGE, 1 - offset))
        for side, move in enumerate((self.raise_lower, self.lower_upper)):
            ends = [bracket.ends[side] for bracket in self.inner]
            mean = math.fsum(self._weights * [end.value for end in ends])
            mean += (2 * side - 1) * EDGE * abs(mean)
            move(End.by(Source.MIXTURE, mean, each=[end.evidence for end in ends]))
        side_by_side(self, self._states, [Part.of(bracket) for bracket in self.inner])
        widest = int(np.argmax(self._weights * [bracket.width for bracket in self.inner]))
        return Status.RTOL_MET if self.closed() else statuses[widest]

    def estimate(self) -> float:
        each = [np.clip(x.estimate(), x.lower, x.upper) for x in self.inner]
        return math.fsum(self._weights * each) if self.closed() else self.lower
