"""A bracket while it is being narrowed. Its ends move through two methods, and no other way."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpu_ra._bounds.bound import Stage
from gpu_ra._bounds.end import ContradictionError, End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._problem.problem import Problem
from gpu_ra._types import Floats

T = TypeVar("T")

#: A value under this share of the risks' own size is near 0, and is judged against that share.
NEGLIGIBLE = 1e-3


class Decision(NamedTuple):
    """A search that need only say whether a value reaches ``threshold``."""

    threshold: float
    max_cells: float = math.inf
    widen: bool = True  #: false once a wide search of these smooth laws has found nothing


class Request(NamedTuple):
    """What a solver is given.

    ``solver_for`` finds the solver for any problem that it meets within.
    """

    run: Run
    problem: Problem[Any]
    solver_for: Callable[["Request"], "Bracket"]
    share: float = 1.0  #: of the caller's tolerances, that may be spent
    decision: Decision | None = None
    on_grid: bool = False  #: whether the lower end must come from a rearrangement
    is_part: bool = False  #: whether its coupling will stand beside others, in one matrix


class Bracket(ABC):
    """``lower`` and ``upper`` hold the true value at all times."""

    def __init__(self, request: Request, name: str) -> None:
        self.request, self.name = request, name
        self.run, self.problem, self.portfolio = *request[:2], request.problem.portfolio
        self._ends = [End.by(Source.RANGE, -math.inf), End.by(Source.RANGE, math.inf)]
        self.rounding = 0.0  #: a width that rounding alone explains
        self._negligible = 0.0
        self.coupling: QuantileMatrix | None = None
        self.covered = 1.0  #: the share of the laws, from the sense's own end, that it covers
        self.parts: Floats | None = None  #: each law's part of the value, if a theorem gives it
        self.stages: list[Stage] = []
        self.trace: list[tuple[int, float]] = []
        self.sweeps = 0
        self.notes: dict[str, Any] = {}  #: for the result's record
        self.rows_needed = 0  #: if they did not fit in memory

    def begin(self) -> None:  # noqa: B027 (many solvers have nothing to do here)
        """Set the ends that need no matrix. It is called once, before ``refine``."""

    @abstractmethod
    def refine(self) -> Task[Status]:
        """Narrow the bracket as the settings ask, and say why it went no further."""

    @property
    def ends(self) -> tuple[End, End]:
        return self._ends[0], self._ends[1]

    @property
    def lower(self) -> float:
        return self._ends[0].value

    @property
    def upper(self) -> float:
        return self._ends[1].value

    @property
    def width(self) -> float:
        return 0.0 if self.lower == self.upper else self.upper - self.lower

    @property
    def attained(self) -> float:
        """The end that a coupling stands behind."""
        return self.lower if self.problem.worst else self.upper

    def raise_lower(self, end: End) -> bool:
        """Take a lower end if it is the better, and say whether it was."""
        return self._move(0, end)

    def lower_upper(self, end: End) -> bool:
        """The same for an upper end."""
        return self._move(1, end)

    def attain(self, end: End) -> bool:
        """The same for the end that a coupling reaches."""
        return self._move(0 if self.problem.worst else 1, end)

    def limit(self, end: End) -> bool:
        """The same for the end that no coupling can pass."""
        return self._move(1 if self.problem.worst else 0, end)

    def _move(self, side: int, end: End) -> bool:
        sign, other, value = 1 - 2 * side, self._ends[1 - side], self.agreed(end.value)
        if (crossed := sign * (value - other.value)) > 0:
            allowance = 4 * self.rounding + SUM_ERROR * min(abs(value), abs(other.value))
            if not crossed <= allowance < math.inf:
                low, high = (end, other)[::sign]
                raise ContradictionError(
                    f"{self.name}: the lower end {low.value!r}, from {low.route()}, is above the "
                    f"upper end {high.value!r}, from {high.route()}. Unless a function that you "
                    "gave is not as it must be, this is a fault in gpu_ra: please report it, with "
                    "the call"
                )
            value -= sign * allowance  # its own rounding was not allowed for in full
        if better := sign * value > sign * self._ends[side].value:
            self._ends[side] = end._replace(value=value)
        return better

    def agreed(self, value: T) -> T:
        """The first MPI rank's result of some host mathematics, which may differ between machines.

        Ends are agreed as they move, and sweeps by the matrix. Only a choice that decides which
        matrix is built needs this. Every rank must ask.
        """
        return self.run.ring.agree(value)

    def halted(self) -> Status | None:
        return Status(reason) if (reason := self.run.halted()) else None

    def within(self, problem: Problem[Any], scope: str = "", **changes: Any) -> "Bracket":
        """The solver of another problem. A ``scope`` tells its descents apart in a checkpoint."""
        run = self.run.scoped(scope) if scope else self.run
        return self.request.solver_for(
            self.request._replace(run=run, problem=problem)._replace(**changes)
        )

    def estimate(self) -> float:
        """The attained end, unless the bracket is so narrow that its middle does as well."""
        return (self.lower + self.upper) / 2 if self.closed() else self.attained

    @property
    def negligible(self) -> float:
        """A width at which a value near 0 is given up on, unless ``atol`` says what is wanted."""
        return 0.0 if self.run.settings.atol else self._negligible

    @negligible.setter
    def negligible(self, width: float) -> None:
        self._negligible = self.agreed(width)

    def allowed(self, value: float) -> float:
        """The width that the tolerances allow around a value."""
        settings = self.run.settings
        return self.request.share * max(settings.tolerance * abs(value), settings.atol)

    def closed(self) -> bool:
        around_zero = self.lower <= 0 <= self.upper
        size = 0.0 if around_zero else min(abs(self.lower), abs(self.upper))
        return not self.width or self.width <= max(
            self.allowed(size), 8 * self.rounding * around_zero
        )

    def show(self, phase: str, width: float = math.inf) -> None:
        """Report progress, with the bracket's width or a lesser one that is in sight."""
        width, size = min(self.width, max(width, 0.0)), min(abs(self.lower), abs(self.upper))
        relative = f" ({width / size:.2%})" if 0 < size < math.inf and width < math.inf else ""
        known = f", width {width:.3g}{relative}" if width < math.inf else ""
        self.run.report(f"{self.name}: {phase}{known}")

    def mark(self, n_rows: int) -> None:
        """Note the bracket as it stands after a grid."""
        self.stages.append(Stage(n_rows, self.lower, self.upper))
        self.trace.append((n_rows, self.width))


class Unbegun(Bracket):
    """What is known if the time runs out before a search is even set up."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, request.problem.name)

    def refine(self) -> Task[Status]:
        yield from ()
        return Status.TIME_LIMIT
