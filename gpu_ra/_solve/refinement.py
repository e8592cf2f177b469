"""The loop that every bound shares: grow the grid until the bracket is narrow, or cannot be."""

import math
import time
from abc import abstractmethod

from gpu_ra import _clock
from gpu_ra._bounds.bound import Stage
from gpu_ra._bounds.status import Status
from gpu_ra._io.spill import TooLargeError
from gpu_ra._matrix.descent import Outcome
from gpu_ra._matrix.placement import Demand, place
from gpu_ra._matrix.tasks import Task
from gpu_ra._solve.bracket import Bracket, Request

_CHEAP_CELLS = 2**21  # up to here, a grid is tried even though it may not help
_COSTLY_CELLS = 2**26  # several seconds' work
_FALLBACK_CELLS = 2**23  # the size settled for when the rows needed are out of reach
_MAX_GROWTH = 16  # in one step, while the width has not been seen to follow the rate
_LEAST_GROWTH, _LEAST_TRUSTED_GROWTH = 2.0, 1.25  # a smaller step would not pay for a new start
_MARGIN = 1.1  # over the rows predicted, so as not to miss narrowly
_STALLED_RATE, _TRUSTED_RATE = 0.2, 0.9  # as shares of the rate that is expected
_EXPLAINED = 2  # the grid explains a width within this factor of its own error
_WORTHWHILE = 0.15  # of the width: a gain that is worth a grid that is not cheap
_FUTILE = 0.02  # more rows cannot help if the grid causes less than this share of the width
_TIMING_CELLS = 2**19  # under a time limit, a first grid of this size shows what a cell costs
_HURRIED_CELLS = 2**14  # once the time is up
_ALIGNING_COST = 4  # the factor in rows that it is worth, to lose nothing at the atoms' edges


class Search(Bracket):
    """A bracket that finer grids narrow. Subclasses supply both of its ends."""

    rate = 1.0  #: the width is expected to fall as n_rows ** -rate
    finds_with_rows = False  #: whether an end that is still infinite may come with a finer grid

    def __init__(self, request: Request, name: str) -> None:
        super().__init__(request, name)
        self.row_multiple = 1
        self.max_cells = math.inf
        self.grids = 1  #: how many matrices an attempt arranges
        self._capped = self._tightened = self._resorted = False
        self._seconds_per_row = 0.0

    @abstractmethod
    def first_rows(self) -> int: ...

    @abstractmethod
    def attempt(self, n_rows: int) -> Task[None]:
        """Arrange one grid, and narrow the bracket with it."""

    def tighten(self) -> Task[None]:
        """Try the costlier remedies, once it is plain that the grid is not all that is wrong."""
        yield from ()

    def last_resort(self) -> None:
        """Try a costly search for a better analytic end, once rows no longer help."""

    def grid_error(self) -> float:
        """How much of the width the last grid is thought to cause; NaN if that is unknown."""
        return math.nan

    def demand(self, n_rows: int) -> Demand:
        return Demand(n_rows, self.portfolio.n_risks, len(self.portfolio.laws))

    def most_rows(self) -> float:
        """A size past which a grid is not worth its time."""
        return math.inf

    def target(self) -> float:
        """The width that is wanted."""
        finite = [abs(end) for end in (self.lower, self.upper) if math.isfinite(end)]
        if len(finite) == 2 and self.lower <= 0 <= self.upper:
            return max(self.allowed(max(finite) / 2), self.negligible)
        size = min(finite, default=0)
        if len(finite) < 2 and size < self.negligible:
            return self.negligible
        return self.allowed(size)

    def planned_width(self) -> float:
        """The width that grids are sized for. With no ``rtol`` given, it is never negligible."""
        lenient = self.run.settings.rtol is None
        return max(self.target(), self.negligible) if lenient else self.target()

    def refine(self) -> Task[Status]:
        fixed = self.run.settings.n_rows
        n_rows, shortfall = (
            (fixed, Status.FIXED_ROWS) if fixed else self._affordable(self.first_rows())
        )
        stalls, before = 0, None
        while True:
            self.show(f"{n_rows:,} rows")
            started = time.monotonic()
            yield from self.attempt(n_rows)
            self._seconds_per_row = (time.monotonic() - started) / n_rows
            stalled = yield from self._remedy(before, n_rows)
            self.mark(n_rows)
            gaining = before and self.width < 0.9 * (before.upper - before.lower)
            stalls = stalls + 1 if stalled and not (gaining and self._cheap(n_rows)) else 0
            if self.closed():
                return Status.FIXED_ROWS if fixed else Status.RTOL_MET
            if reason := self.halted() or shortfall or self._hopeless(n_rows, stalls):
                return reason
            if not (wanted := self._wanted_rows(before, n_rows, stalled)):
                return Status.NEAR_ZERO
            if n_rows * _LEAST_GROWTH > self.most_rows():
                return Status.TOO_COSTLY
            before = self.stages[-1]
            n_rows, shortfall = self._affordable(wanted)
            if n_rows <= before.n_rows:
                return shortfall or Status.TIME_LIMIT

    def _remedy(self, before: Stage | None, n_rows: int) -> Task[bool]:
        """Try the remedies that are due, each once. Say whether more rows have stopped helping."""
        if self.closed() or self.halted():
            return False
        rate = math.inf if before is None else self._observed_rate(before, n_rows)
        stalled = rate < _STALLED_RATE * self.rate
        if before is not None and not self._cheap(n_rows):
            # If the width were a + b / n_rows, the grid would now cause this share of it.
            growth = n_rows / before.n_rows
            stalled |= (growth ** min(rate, 1) - 1) / (growth - 1) < self._worthwhile(n_rows)
        explained = self.agreed(self.width < _EXPLAINED * self.grid_error())
        if not self._tightened and (stalled or not explained):
            self._tightened, width = True, self.width
            self.show("tightening")
            yield from self.tighten()
            stalled &= self.width > (1 - _WORTHWHILE) * width
        if stalled and not (self._resorted or self.closed()):
            self._resorted, width = True, self.width
            self.show("searching for a better proof")
            self.last_resort()
            stalled = self.width > width / 2
        return stalled

    def _worthwhile(self, n_rows: int) -> float:
        """The share of the width that a finer grid must promise: more, if it is costly."""
        if _LEAST_GROWTH * self._cells(n_rows) < _COSTLY_CELLS:
            return _WORTHWHILE
        return min(max(1 - self.target() / self.width, _WORTHWHILE), 0.5)

    def _hopeless(self, n_rows: int, stalls: int) -> Status | None:
        """Why not to try a finer grid, if there is a reason."""
        width, cheap = self.width, self._cheap(n_rows)
        if self._capped:
            return Status.MAX_SWEEPS
        if self.lower <= 0 <= self.upper and width <= self.negligible:
            return Status.NEAR_ZERO
        # A cheap grid gets a second chance to help, since rearrangement has its luck.
        futile = self.agreed(self.grid_error() < _FUTILE * width) or width <= 4 * self.rounding
        if (
            stalls > (cheap and (self._moved() or self._cheap(4 * n_rows)))
            or (futile and (stalls or not cheap))
            or not (math.isfinite(width) or (cheap and self.finds_with_rows))
        ):
            return Status.NO_GAIN
        return None

    def _moved(self) -> bool:
        """Whether the last grid narrowed the bracket at all."""
        return len(self.stages) < 2 or self.stages[-1][1:] != self.stages[-2][1:]

    def _wanted_rows(self, before: Stage | None, n_rows: int, stalled: bool) -> float:
        """The next grid's rows, or 0 for none.

        With no ``rtol`` given, a value near 0 gets only cheap grids once its width is negligible,
        or is known to come from something other than the grid.
        """
        settled, lenient = self.width <= self.negligible, self.run.settings.rtol is None
        target = self.target() if settled else self.planned_width()
        if target > self.target():
            settled = self.agreed(self.grid_error() < _WORTHWHILE * self.width)
        wanted = max(self._next_rows(before, n_rows, target), 4 * n_rows * stalled)
        return 0 if lenient and settled and not self._cheap(wanted) else wanted

    def aligns(self, n_rows: float) -> bool:
        """Whether to round these rows up to a grid that has an edge wherever an atom has."""
        affordable = max(_ALIGNING_COST * n_rows, _CHEAP_CELLS / self.portfolio.n_risks)
        return 1 < self.row_multiple <= affordable

    def count(self, outcome: Outcome) -> None:
        self.sweeps += outcome.descent.sweeps
        if self.run.settings.max_sweeps:
            self._capped = outcome.descent.stop_reason == "max_sweeps"

    def _cheap(self, n_rows: float) -> bool:
        return self._cells(n_rows) < _CHEAP_CELLS

    def _cells(self, n_rows: float) -> int:
        return self.demand(math.ceil(n_rows)).n_rows * self.portfolio.n_risks * self.grids

    def _observed_rate(self, before: Stage, n_rows: int) -> float:
        if not math.isfinite(before.upper - before.lower):
            return math.inf
        shrunk = (before.upper - before.lower) / max(self.width, 1e-300)
        return math.log(shrunk) / math.log(n_rows / before.n_rows)

    def _next_rows(self, before: Stage | None, n_rows: int, target: float) -> float:
        """Go straight to the rows that the rate predicts, if the width has been following it."""
        if not math.isfinite(width := self.width):
            return n_rows * math.sqrt(_MAX_GROWTH)
        trusted = 1 / _EXPLAINED < self.grid_error() / width < _EXPLAINED
        if before is not None:
            trusted = self._observed_rate(before, n_rows) > _TRUSTED_RATE * self.rate
        growth = _MARGIN * (width / max(target, 1e-15 * width)) ** (1 / self.rate)
        least = _LEAST_TRUSTED_GROWTH if trusted else _LEAST_GROWTH
        # A step on trial goes no further than a costly grid, or than what shows the rate.
        most = math.inf if trusted else min(_MAX_GROWTH, _COSTLY_CELLS / self._cells(n_rows))
        return float(n_rows * max(least, min(growth, most)))

    def _affordable(self, wanted: float) -> tuple[int, Status | None]:
        """The rows to try next and, if they are not those wanted, the reason."""
        wanted = min(wanted, self.most_rows(), self._rows_in_time())
        multiple = self.row_multiple if self.aligns(wanted) else 1
        count = math.ceil(wanted / multiple)
        if self.request.is_part and self.portfolio.all_atoms:  # so that all parts fit one matrix
            count = 1 << (count - 1).bit_length()
        n_rows = self.agreed(count * multiple)
        if self._fits(n_rows):
            return n_rows, None
        settled = min(n_rows // 2, max(_FALLBACK_CELLS // self.portfolio.n_risks, 1024))
        while settled > 1 and not self._fits(settled):
            settled //= 2
        self.rows_needed = n_rows
        return max(settled, 1), Status.NO_MEMORY

    def _rows_in_time(self) -> float:
        """The most rows that the time left allows, if a row costs what it did on the last grid."""
        if (left := _clock.seconds_left()) == math.inf:
            return left
        if not self._seconds_per_row:
            cells = _TIMING_CELLS * min(max(left, 0.0), 1.0) ** 2
            return max(
                cells / self.portfolio.n_risks, min(_HURRIED_CELLS / self.portfolio.n_risks, 256), 2
            )
        # The first grid may have paid for loading an engine, so a cheap one is always tried.
        doubled = 2 * self.stages[-1].n_rows
        return max(left / self._seconds_per_row, doubled if self._cheap(doubled) else 1)

    def _fits(self, n_rows: int) -> bool:
        demand, ranks = self.demand(n_rows), self.run.ring.size
        cells: float = demand.n_rows * demand.n_columns
        share = demand._replace(n_columns=-(-demand.n_columns // ranks))
        share = share._replace(n_sorted=min(share.n_sorted, share.n_columns))
        try:
            place(share, self.run.engine(int(min(cells, 2**18))), self.run.settings.memory_limit)
        except TooLargeError:
            cells = math.inf
        return all(self.run.ring.gather(cells < math.inf and cells <= self.max_cells))
