"""The best case of a measure that grows with convex order, for three or more risks or two ordered.

There may be no least sum, so each measure is searched for itself.
"""

import copy
import math
from dataclasses import replace
from itertools import takewhile

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid, aligned_rows, have_few_steps
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.packed import pack
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._order.cells import CellEnds, pair_cells
from gpu_ra._order.directional import exact_directional_law
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._proofs.convex_ceiling import Rows, cells_evidence
from gpu_ra._proofs.convex_floor import FEW_RISKS, NEARBY, Floor, convex_floor
from gpu_ra._proofs.packing import Plan, plan_orders
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import NEGLIGIBLE, Request
from gpu_ra._solve.convex.zooming import FIRST_ROWS, SLIGHT, ZoomingSearch
from gpu_ra._sums.countermonotonic import countermonotonic_law

_FLOOR_POINTS, _WIDE_FLOOR_POINTS = 512, 128
_FLOOR_EVALUATIONS = 2**18
_FLOOR_EVALUATIONS_A_SECOND = 2**16  # of any time limit, which leaves most of it to the grids
_FINEST_FLOOR = 1e-7  # as a tolerance; more points would gain less than they round
_ROWS_PER_RISK = 16  # so that the risks' end cells can have rows to themselves
_ZOOMED_ROWS = 2**14  # more risks need no more, if a zoom picks out those whose end cells matter
_POLISH_CELLS = 2**18  # the most that restarts with block steps may add up to
_ILLUSTRATION_CELLS = 2**20  # for the coupling of a closed form, which proves nothing


class ConvexSearch(ZoomingSearch):
    """The worst case is the comonotonic sum, and the best of two risks has a closed form too."""

    def __init__(self, request: Request) -> None:
        self._measure = request.problem.measure
        super().__init__(request, self._measure.key)
        known = self.problem.knowledge
        self._order, self.rate = known if isinstance(known, Ordered) else None, self._measure.rate
        self._estimate, self._rows = math.nan, 0
        self._split_freely = False
        self._attained: Law | Rows | list[Level] = Comonotonic(self.portfolio)

    def begin(self) -> None:
        self.raise_lower(End.by(Source.RANGE, self._measure.least))
        if self.portfolio.all_atoms:
            self.row_multiple = aligned_rows(self.portfolio.breaks())

    def refine(self) -> Task[Status]:
        if (law := self._known_law()) is not None:
            return self._evaluate(law)
        if self._measure.infinite(self.portfolio):
            self.raise_lower(End.by(Source.INFINITE, math.inf))
            return Status.INFINITE
        for k in np.flatnonzero(~np.isfinite(self.portfolio.mean().value[:, 0])):
            raise ValueError(f"{self.portfolio.subject(k)}: this best case needs a finite mean")
        self.show("convex floor")
        size = self._measure.typical_size(self.portfolio)
        self.negligible = NEGLIGIBLE * self.run.settings.tolerance * size
        self.rounding = SUM_ERROR / 10 * size * self.portfolio.all_atoms
        self._raise_floor(_FLOOR_POINTS)
        return (yield from super().refine())

    def first_rows(self) -> int:
        apart = _ROWS_PER_RISK * self.portfolio.n_risks
        if self.zooms(apart):
            apart = min(apart, _ZOOMED_ROWS)
        least = max(FIRST_ROWS, apart, int(8 / self._measure.top_mass))
        return max(self.row_multiple, least // 16) if self.aligns(least) else least

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows = n_rows
        if self._order:
            self.offer(self._paired(self._store(n_rows, "mean")))
        else:
            yield from self._descend(self._goal(), self.run.settings.restarts or 1, "")
        unbounded = self.upper == math.inf and not self.run.settings.n_rows
        in_time = takewhile(lambda _: not self.halted(), self.portfolio.laws)
        if unbounded and any(self._measure.of(law)[0] == math.inf for law in in_time):
            raise ValueError(
                "the best case appears to be infinite, as a moment that it needs diverges"
            )

    def tighten(self) -> Task[None]:
        if self._order:
            return
        # The floor's error falls with the square of its points.
        finer = math.sqrt(DEFAULT_RTOL / max(self.run.settings.tolerance, _FINEST_FLOOR))
        if finer > 1:
            self._raise_floor(int(2 * _FLOOR_POINTS * finer))
        if self.closed() or self.portfolio.smooth:
            return
        if self.portfolio.n_risks > FEW_RISKS and not Programme.suits(self.portfolio):
            return
        floor, self._split_freely = self._raise_floor(_WIDE_FLOOR_POINTS, math.inf), True
        if self.run.settings.n_rows or self.closed() or self.halted():
            return
        if restarts := min(_POLISH_CELLS // (self._rows * self.portfolio.n_risks), 8):
            goal = replace(self._goal(), thorough=True, method=self.run.settings.method or "block")
            yield from self._descend(goal, restarts, "polish")
        if not self.closed() and Programme.suits(self.portfolio):
            programme = Programme(self.portfolio)
            least, prices = self._measure.solve(self.portfolio, programme, floor.law)
            least -= self.rounding + floor.shift
            self.raise_lower(End.by(Source.TRANSPORT, least, prices=prices, floor=floor.evidence))
            if (plan := self.agreed(programme.plan)) is not None:
                self.follow(plan)

    def follow(self, plan: Plan, always: bool = False) -> None:
        """Offer the matrix that comes nearest to a plan. It may be ``always`` taken."""
        orders = plan_orders(plan, aligned_rows(self.portfolio.breaks()), top_down=False)
        store = self._store(orders.shape[1], "mean")
        store.arrange([orders])
        self.coupling = None if always else self.coupling
        self.offer(store)

    def premium(self, retention: float) -> float:
        """An upper bound on E (S - retention)₊ under ``coupling``, whose evidence is ``behind``."""
        if isinstance(self._attained, list):
            self._attained = Rows(self._attained, self._measure.steps_up)
        if isinstance(law := self._attained, Rows):
            return law.premium(retention)
        mass = law.beyond(retention, top=True, inclusive=False)
        area, error = law.integral(0.0, mass, top=True)
        return max(float(area + error - mass * retention), 0.0)

    def last_resort(self) -> None:
        if not (self._order or self._split_freely):
            self._raise_floor(_FLOOR_POINTS, NEARBY if self._measure.steps_up else math.inf)
            self.zoom_pays = True  # it was judged against a width that it could not cut

    def estimate(self) -> float:
        return self._estimate if self.closed() or not self._rows else self.upper

    def _known_law(self) -> Law | None:
        if self.problem.worst or self.portfolio.n_risks == 1:
            return Comonotonic(self.portfolio)
        if self.portfolio.n_risks > 2:
            return None
        if self._order:
            pair = self.portfolio.pair()[:: self._order.step]
            return None if self._order.laws else exact_directional_law(*pair)
        return countermonotonic_law(*(law.with_breaks() for law in self.portfolio.pair()))

    def _evaluate(self, law: Law) -> Status:
        """A closed form. The coupling is that same dependence, on a grid of midpoints."""
        measure, portfolio, together = self._measure, self.portfolio, isinstance(law, Comonotonic)
        (value, error), self._attained = measure.of(law), law
        if math.isnan(value):
            raise ValueError("the measure is undefined: it has infinite parts of both signs")
        self._estimate, size = value, abs(value) + 0.01 * measure.typical_size(portfolio)
        self.rounding = SUM_ERROR * size if math.isfinite(value) else 0.0
        margin = error + self.rounding if math.isfinite(value) else 0.0
        source = Source.ORDERED if self._order and not together else Source.CLOSED_FORM
        source = source if math.isfinite(value) else Source.INFINITE
        self.raise_lower(End.by(source, value - margin, opposed=not together))
        self.lower_upper(end := End.by(source, value + margin, opposed=not together))
        self.behind = end.evidence
        if margin == math.inf and together and np.isfinite(portfolio.mean().value).all():
            self._raise_floor(_FLOOR_POINTS)  # the tail is unknown, but no sum lies under this
        most = max(min(_ILLUSTRATION_CELLS // portfolio.n_risks, 4096), 16)
        n_rows = self.run.settings.n_rows or (
            self.row_multiple if 1 < self.row_multiple <= most else most
        )
        store = self._store(n_rows, "midpoint")
        if together:
            store.arrange_in_step()
        store = store if together else self._paired(store, bound=False)
        self.coupling = QuantileMatrix(store, portfolio.given_names)
        if self.problem.worst and measure.steps_up:
            self.parts = portfolio.mean(0.0, measure.top_mass, top=True).value
        self.mark(n_rows)
        return Status.CLOSED_FORM if self.closed() else Status.QUADRATURE

    def _raise_floor(self, n_points: int, span: float = 0.0) -> Floor:
        # Among many risks the floor is smooth, and a tail mean needs fewer points.
        affordable = _FLOOR_EVALUATIONS // len(self.portfolio.laws)
        n_points = max(
            min(n_points, affordable),
            256 if self._measure.steps_up else 512 if self.portfolio.smooth else 256,
        )
        in_time = _FLOOR_EVALUATIONS_A_SECOND * _clock.seconds_left() / len(self.portfolio.laws)
        n_points = self.agreed(int(max(min(n_points, in_time), 4)))
        floor = convex_floor(self.portfolio, n_points, self._measure.top_mass, span)
        shifted = [
            self._measure.of(floor.law.mapped(s.__add__))
            for s in np.array([[-1], [1]]) * floor.shift
        ]
        # The floor's mean is itself rounded, which matters where it was spread onto whole numbers.
        slack = self.portfolio.whole_numbers * 4 * floor.shift * max(abs(shifted[0][0]), 1.0)
        lower = min(value - error for value, error in shifted) - slack
        self.raise_lower(End.by(Source.FLOOR, lower, floors=[floor.evidence]))
        return floor

    def _store(self, n_rows: int, kind: str) -> Store:
        rounded = have_few_steps(self.portfolio, n_rows) & (
            self._measure.steps_up and kind == "mean"
        )
        sorted_columns = GridColumns(
            self.portfolio, Grid(0.0, 1.0, 0.0, kind), n_rows, rounded=rounded
        )
        return self.run.store(sorted_columns, sorted_columns.source)

    def _whole(self, store: Store) -> list[Level]:
        return [Level.whole(store, self.portfolio, self._measure.steps_up)]

    def _paired(self, store: Store, bound: bool = True) -> Store:
        """Arrange two columns oppositely, as far as any order allows."""
        ranks = np.arange(store.n_rows, dtype=np.int32)
        orders = np.stack([ranks, ranks[::-1]])
        if self._order:
            pair = (self._order.laws or self.portfolio).pair()[:: self._order.step]
            x, y = (CellEnds.of(law, 0.0, 1.0, 0.0, store.n_rows) for law in pair)
            orders[1, pair_cells(store.engine, x, y, surely=True)] = ranks
            orders = orders[:: self._order.step]
            if bound:
                possibly = pair_cells(store.engine, x, y, surely=False)
                sums = x.least + y.least[possibly], x.most + y.most[possibly]
                floor = self._measure.floor_between(self.portfolio, *sums)
                self.raise_lower(End.by(Source.ORDERED, floor - SUM_ERROR * abs(floor)))
        store.arrange([orders])
        return store

    def _goal(self) -> Goal:
        # The score of cell means can be under the floor, so that cannot tell when to stop.
        measure, enough = self._measure, -math.inf
        if measure.zooms and not self.run.settings.n_rows:  # nothing beats a constant sum
            even = Atoms(self.portfolio.total(self.portfolio.mean().value))
            enough = self.agreed(measure.of(even)[0] + SLIGHT * self.target())
        return Goal(
            "variance",
            measure.score,
            enough=enough,
            least_gain=0.01 * max(self.target(), self.negligible),
            method=self.run.settings.method or "column",
            first_start=pack if self.portfolio.all_atoms and not self.run.settings.n_rows else None,
            watch=lambda score: self.show(f"{self._rows:,} rows", score - self.lower),
        )

    def _descend(self, goal: Goal, restarts: int, label: str) -> Task[None]:
        name, store = f"{self.name}, {self._rows} rows {label}", self._store(self._rows, "mean")
        outcome = yield from best_descent(self.run, name, store, goal, restarts)
        self.count(outcome)
        self.offer(outcome.store, levels := self._whole(outcome.store))
        if not (label or self.run.settings.n_rows):
            yield from self.deepen(levels, goal)

    def offer(self, store: Store, levels: list[Level] | None = None) -> None:
        measure, portfolio, levels = self._measure, self.portfolio, levels or self._whole(store)
        if store.n_rows == 1:  # its one cell may have two unbounded ends; any coupling will do
            ceiling = sum(measure.of(Comonotonic(portfolio)))
            end = End.by(Source.CLOSED_FORM, ceiling + self.rounding, opposed=False)
        else:
            ceiling = measure.ceiling(portfolio, levels, bool(self._order))
            source = Source.ORDERED if self._order else Source.CELLS
            evidence = cells_evidence(levels)
            end = End.by(source, ceiling + self.rounding, **evidence)
        self.ceiling = self.agreed(end.value)
        if self.lower_upper(end) or self.coupling is None:
            self._estimate = self._goal().judge(store)[0] if measure.score else self.upper
            self.coupling, self.behind = QuantileMatrix(store, portfolio.given_names), end.evidence
            if store.n_rows > 1 and self.request.is_part:  # a later zoom changes which rows count
                self._attained = [copy.copy(level) for level in levels]
