"""What a reduction is, and the solver that any of them becomes."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

from gpu_ra._bounds.bound import Stage
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._solve.bracket import Bracket, Request


class Reduction(Bracket):
    """A bracket that is read off those of other problems. Their solvers know nothing of it."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, type(self).__name__.lower())

    def begin(self) -> None:
        self.inner = self.apply()

    @abstractmethod
    def apply(self) -> Sequence[Bracket]:
        """State the other problems, and give their solvers."""

    @abstractmethod
    def invert(self, statuses: Sequence[Status]) -> Status:
        """Set this problem's ends and coupling from theirs."""

    def refine(self) -> Task[Status]:
        statuses = yield from together((x.refine() for x in self.inner), paced=True)
        self.sweeps = sum(bracket.sweeps for bracket in self.inner)
        self.rows_needed = max((bracket.rows_needed for bracket in self.inner), default=0)
        return self.invert(statuses)

    def follow(
        self, inner: Bracket, convert: Callable[[float, float], tuple[float, float]]
    ) -> None:
        """Take over an inner search's account of itself, with each stage's ends converted."""
        self.stages = [Stage(stage.n_rows, *convert(*stage[1:])) for stage in inner.stages]
        self.trace, self.notes, self.covered = inner.trace, inner.notes, inner.covered
        self.coupling, self.parts, self.rounding = inner.coupling, inner.parts, inner.rounding
