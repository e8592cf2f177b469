"""A bracket while it is being narrowed, and the ``Bound`` that it ends as."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from gpu_ra._bounds.bound import Bound, Stage
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import Deferred, QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._types import Floats
from gpu_ra._version import __version__

RTOL_MET = "rtol met"
ATOL_MET = "atol met"
BY_THEOREM = "rtol met by theorem"
FIXED_ROWS = "fixed n_rows"
NO_GAIN = "more rows no longer help"
NEAR_ZERO = "the value is too near 0 for a relative tolerance"
DISCRETISED = "a discretised law is known no more closely"
TOO_COSTLY = "a finer grid is tried only if rtol is given"
MAX_SWEEPS = "max_sweeps reached"
#: A value under this share of the risks' own size is near 0, and is judged against that share.
NEGLIGIBLE = 1e-3


class Bracket(ABC):
    """``lower`` and ``upper`` hold the true value at all times."""

    def __init__(self, run: Run, portfolio: Portfolio, name: str) -> None:
        self.run, self.portfolio, self.name = run, portfolio, name
        self.lower, self.upper = -math.inf, math.inf
        self.share = 1.0  #: of the caller's tolerances, that this bracket may spend
        self.rounding = 0.0  #: a width that rounding alone explains
        self._negligible = 0.0
        self.coupling: QuantileMatrix | None = None
        self.parts: Floats | None = None  #: each law's part of the value, if a theorem gives it
        self.stages: list[Stage] = []
        self.trace: list[tuple[int, float]] = []
        self.sweeps = 0
        self.notes: dict[str, Any] = {}  #: for the result's record

    @abstractmethod
    def refine(self) -> Task[str]:
        """Narrow the bracket as the settings ask, and say why it went no further."""

    @abstractmethod
    def estimate(self) -> float: ...

    @property
    def negligible(self) -> float:
        """A width at which a value near 0 is given up on, unless ``atol`` says what is wanted."""
        return 0.0 if self.run.settings.atol else self._negligible

    @negligible.setter
    def negligible(self, width: float) -> None:
        self._negligible = width

    def show(self, phase: str, width: float | None = None) -> None:
        """Report progress, with the bracket's width or a lesser one that is in sight."""
        width = min(self.upper - self.lower, math.inf if width is None else max(width, 0.0))
        size = min(abs(self.lower), abs(self.upper))
        relative = f" ({width / size:.2%})" if 0 < size < math.inf and width < math.inf else ""
        self.run.report(f"{self.name}: {phase}, width {width:.3g}{relative}")

    def adopt(self, other: "Bracket", convert: Callable[[float], float]) -> None:
        """Take the findings of a search for a monotone function of the value."""
        self.lower, self.upper = sorted(map(convert, (other.lower, other.upper)))
        self.stages = [Stage(s.n_rows, *sorted(map(convert, s[1:]))) for s in other.stages]
        self.trace = [(stage.n_rows, stage.upper - stage.lower) for stage in self.stages]
        self.coupling, self.sweeps = other.coupling, other.sweeps

    def mark(self, n_rows: int) -> None:
        """Note the bracket as it stands after a grid."""
        self.stages.append(Stage(n_rows, self.lower, self.upper))
        self.trace.append((n_rows, float(self.upper - self.lower)))

    def allowed(self, value: float) -> float:
        """The width that the tolerances allow around a value."""
        settings = self.run.settings
        return self.share * max(settings.tolerance * abs(value), settings.atol)

    def closed(self) -> bool:
        width, value = self.upper - self.lower, abs(self.estimate())
        narrow = math.isfinite(width) and width <= self.allowed(value)
        exact = self.lower <= 0 <= self.upper and width <= 4 * self.rounding
        return narrow or exact or self.lower == self.upper

    def result(
        self, measure: str, parameters: dict[str, Any], reason: str, sign: float = 1
    ) -> Bound:
        """The bracket as a ``Bound``, mirrored if the search was of -S."""

        def ends(lower: float, upper: float) -> list[float]:
            return sorted([float(sign * lower) + 0.0, float(sign * upper) + 0.0])

        lower, upper = ends(self.lower, self.upper)
        settings = self.run.settings
        if settings.atol and reason == RTOL_MET and self.allowed(self.estimate()) <= settings.atol:
            reason = ATOL_MET
        limit = {"time_limit": settings.time_limit} if settings.time_limit else {}
        built = None if isinstance(self.coupling, Deferred) else self.coupling
        return Bound(
            measure=measure,
            parameters=parameters,
            value=min(max(float(sign * self.estimate()) + 0.0, lower), upper),
            lower=lower,
            upper=upper,
            converged=bool(self.closed()),
            stop_reason=reason,
            n_rows=0 if self.coupling is None else self.coupling.n_rows,
            sweeps=self.sweeps,
            backend=self.run.engine(0).name if built is None else built.backend,
            coupling=self.coupling,
            stages=tuple(Stage(stage.n_rows, *ends(*stage[1:])) for stage in self.stages),
            trace=tuple(self.trace),
            record={
                "names": list(self.portfolio.names),
                "marginals": self.portfolio.describe(),
                "options": settings.decisive() | limit,
                "version": __version__,
            }
            | self.notes,
            _parts=None if self.parts is None else self.parts[self.portfolio.source, 0].tolist(),
        )
