"""Knowledge that rules nothing out: a cap that every coupling meets, or a single state."""

from collections.abc import Sequence

from gpu_ra._bounds.status import Status
from gpu_ra._model.state import State
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._reductions.base import Reduction
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.states.coupling import Part, side_by_side


class Relaxation(Reduction):
    """The coupling is completed to the whole law, as it is under knowledge that binds."""

    def apply(self) -> list[Bracket]:
        known = self.problem.knowledge
        self._state = known.states[0] if isinstance(known, InStates) else State(1.0, self.portfolio)
        problem = self.problem.but(portfolio=self._state.portfolio, knowledge=Unknown())
        return [self.within(problem, is_part=self.problem.measure.reads_tail)]

    def invert(self, statuses: Sequence[Status]) -> Status:
        (inner,) = self.inner
        self.follow(inner, lambda lower, upper: (lower, upper))
        self.raise_lower(inner.ends[0])
        self.lower_upper(inner.ends[1])
        if self.problem.measure.reads_tail:
            self.covered, self.parts = 1.0, None
            side_by_side(self, [self._state], [Part.of(inner)])
        return statuses[0]

    def estimate(self) -> float:
        return self.inner[0].estimate()
