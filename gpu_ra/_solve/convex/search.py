"""The best and worst cases of a measure that grows with convex order.

The worst is always the comonotonic sum. The best of two risks is the counter-monotonic or
directional sum. For more there may be no least sum, so each measure is searched for itself.
"""

import math
from dataclasses import replace

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid, GridTables
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._matrix.zoom import Level, can_zoom, zoom
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._order.cells import CellEnds, pair_cells
from gpu_ra._order.directional import exact_directional_law
from gpu_ra._problem.convex import ConvexMeasure, Shortfall
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.convex_floor import FEW_RISKS, NEARBY, convex_floor
from gpu_ra._proofs.packing import Plan, plan_orders
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import NEGLIGIBLE
from gpu_ra._solve.refinement import Search, aligned_rows
from gpu_ra._sums.countermonotonic import countermonotonic_law

_FLOOR_POINTS, _WIDE_FLOOR_POINTS = 512, 128
_FINEST_FLOOR = 1e-7  # as a tolerance; more points would gain less than they round
_ZOOM_GAIN = 0.2  # a zoom that takes less of the width than this is the deepest
_ZOOM_PATIENCE = 0.02
_NEAR = 1.5  # times the width wanted: a second zoom on the whole grid takes off about a third
_LONE_STEPS = 8  # a law of this few atoms seldom has two steps in one cell
_FIRST_ROWS = 2**10  # a smaller grid saves nothing
_ROWS_PER_RISK = 16  # so that the risks' end cells can have rows to themselves
_ZOOMED_ROWS = 2**14  # more risks need no more, if a zoom picks out those whose end cells matter
_POLISH_CELLS = 2**18  # the most that restarts with block steps may add up to
_ILLUSTRATION_CELLS = 2**20  # for the coupling of a closed form, which proves nothing


class ConvexSearch(Search):
    """For a best case, ``upper`` is attained by a coupling, and ``lower`` is analytic."""

    keeps_levels = False  #: whether to hold on to what ``premium`` needs

    def __init__(self, run: Run, measure: ConvexMeasure, worst: bool, ordered: bool) -> None:
        super().__init__(run, measure.portfolio, f"{type(measure).__name__} {measure.top_mass}")
        self._measure, self._worst, self._ordered, self.rate = measure, worst, ordered, measure.rate
        self._estimate, self._ceiling, self._rows = math.nan, math.inf, 0
        self._zoom_pays, self._split_freely = True, False
        self._attained: Law | Rows | list[Level] = Comonotonic(self.portfolio)
        if self.portfolio.all_atoms:
            self.row_multiple = aligned_rows(self.portfolio.breaks())

    def refine(self) -> Task[str]:
        if (law := self._known_law()) is not None:
            return self._evaluate(law)
        if self._measure.infinite():
            self.lower = self._estimate = math.inf
            return "it is infinite under every dependence"
        for k in np.flatnonzero(~np.isfinite(self.portfolio.mean().value[:, 0])):
            raise ValueError(f"{self.portfolio.subject(k)}: this best case needs a finite mean")
        self.show("convex floor")
        self._raise_floor(_FLOOR_POINTS)
        size = self._measure.typical_size()
        self.negligible = NEGLIGIBLE * self.run.settings.tolerance * size
        self.rounding = 1e-13 * size * self.portfolio.all_atoms
        return (yield from super().refine())

    def first_rows(self) -> int:
        apart = _ROWS_PER_RISK * self.portfolio.n_risks
        if self._zooms(apart):
            apart = min(apart, _ZOOMED_ROWS)
        least = max(_FIRST_ROWS, apart, int(8 / self._measure.top_mass))
        return max(self.row_multiple, least // 16) if self.aligns(least) else least

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows = n_rows
        if self._ordered:
            self._offer(self._paired(self._store(n_rows, "mean")))
        else:
            yield from self._descend(self._goal(), self.run.settings.restarts or 1, "")
        if self.upper == math.inf and not self.run.settings.n_rows:
            raise ValueError(
                "the best case appears to be infinite, as a moment that it needs diverges"
            )

    def tighten(self) -> Task[None]:
        if self._ordered:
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
        if self.run.settings.n_rows or self.closed() or self.run.halted():
            return
        if restarts := min(_POLISH_CELLS // (self._rows * self.portfolio.n_risks), 8):
            goal = replace(self._goal(), thorough=True, method=self.run.settings.method or "block")
            yield from self._descend(goal, restarts, "polish")
        if not self.closed() and Programme.suits(self.portfolio):
            programme = Programme(self.portfolio)
            least = self.run.ring.agree(self._measure.solve(programme, floor))
            plan = self.run.ring.agree(programme.plan)
            self.lower = max(self.lower, least - self.rounding)
            if plan is not None:
                self.follow(plan)

    def follow(self, plan: Plan, always: bool = False) -> None:
        """Offer the matrix that comes nearest to a plan. It may be ``always`` taken."""
        multiple = aligned_rows(self.portfolio.breaks())
        orders = plan_orders(plan, multiple, top_down=False)
        store = self._store(orders.shape[1], "mean")
        store.arrange([orders])
        self.coupling = None if always else self.coupling
        self._offer(store)

    def premium(self, retention: float) -> float:
        """An upper bound on E (S - retention)₊ under the coupling behind the upper end."""
        if isinstance(self._attained, list):
            self._attained = Rows(self._attained, self.portfolio, self._measure.steps_up)
        if isinstance(law := self._attained, Rows):
            return law.premium(retention)
        mass = law.beyond(retention, top=True, inclusive=False)
        area, error = law.integral(0.0, mass, top=True)
        return max(float(area + error - mass * retention), 0.0)

    def last_resort(self) -> None:
        if not (self._ordered or self._split_freely):
            span = NEARBY if isinstance(self._measure, Shortfall) else math.inf
            self._raise_floor(_FLOOR_POINTS, span)
            self._zoom_pays = True  # it was judged against a width that it could not cut

    def estimate(self) -> float:
        return min(max(self._estimate, self.lower), self.upper)

    def _known_law(self) -> Law | None:
        if self._worst or self.portfolio.n_risks == 1:
            return Comonotonic(self.portfolio)
        if self.portfolio.n_risks > 2:
            return None
        first, second = self.portfolio.pair()
        if self._ordered:
            return exact_directional_law(first, second)
        return countermonotonic_law(first.with_breaks(), second.with_breaks())

    def _evaluate(self, law: Law) -> str:
        """A closed form. The coupling is that same dependence, on a grid of midpoints."""
        (value, error), self._attained = self._measure.of(law), law
        if math.isnan(value):
            raise ValueError("the measure is undefined: it has infinite parts of both signs")
        scale = self._measure.typical_size()
        self.rounding = error + 1e-12 * (abs(value) + 0.01 * scale) if math.isfinite(value) else 0.0
        self._estimate, self.lower, self.upper = value, value - self.rounding, value + self.rounding
        default = max(min(_ILLUSTRATION_CELLS // self.portfolio.n_risks, 4096), 16)
        n_rows = self.run.settings.n_rows or (
            self.row_multiple if 1 < self.row_multiple <= default else default
        )
        store = self._store(n_rows, "midpoint")
        if isinstance(law, Comonotonic):
            store.arrange([np.arange(n_rows, dtype=np.int32)[None]] * store.n_columns)
        self.keep(store if isinstance(law, Comonotonic) else self._paired(store, bound=False))
        if self._worst and isinstance(self._measure, Shortfall):
            self.parts = self.portfolio.mean(0.0, self._measure.top_mass, top=True).value
        self.mark(n_rows)
        return "closed form" if self.closed() else "closed form, within its quadrature error"

    def _raise_floor(self, n_points: int, span: float = 0.0) -> Atoms:
        floor, shift = convex_floor(self.portfolio, n_points, self._measure.top_mass, span)
        shifted = [
            self._measure.of(Atoms(floor.values + s, floor.weights)) for s in (-shift, shift)
        ]
        # The floor's mean is itself rounded, which matters where it was spread onto whole numbers.
        slack = self.portfolio.whole_numbers * 4 * shift * max(abs(shifted[0][0]), 1.0)
        lower = min(value - error for value, error in shifted) - slack
        self.lower = self.run.ring.agree(max(self.lower, lower, self._measure.least))
        return floor

    def _store(self, n_rows: int, kind: str) -> Store:
        tables = GridTables(
            self.portfolio, Grid(0.0, 1.0, 0.0, kind, self._measure.steps_up), n_rows
        )
        return self.run.store(tables, tables.source)

    def _paired(self, store: Store, bound: bool = True) -> Store:
        """Arrange two columns oppositely, as far as any order allows."""
        ranks = np.arange(store.n_rows, dtype=np.int32)
        orders = np.stack([ranks, ranks[::-1]])
        if self._ordered:
            x, y = (CellEnds.of(law, 0.0, 1.0, 0.0, store.n_rows) for law in self.portfolio.pair())
            orders[1, pair_cells(store.engine, x, y, surely=True)] = ranks
            if bound:
                possibly = pair_cells(store.engine, x, y, surely=False)
                floor = self._measure.floor_between(
                    x.least + y.least[possibly], x.most + y.most[possibly]
                )
                self.lower = max(self.lower, floor - 1e-12 * abs(floor))
        store.arrange([orders])
        return store

    def _goal(self) -> Goal:
        method, score = self.run.settings.method or "column", self._measure.score
        # The score of cell means can be under the floor, so that cannot tell when to stop.
        least_gain = self.run.ring.agree(0.01 * max(self.target(), self.negligible))
        packs = self.portfolio.all_atoms and not self.run.settings.n_rows
        return Goal(
            "variance",
            score,
            least_gain=least_gain,
            method=method,
            packs=packs,
            watch=lambda score: self.show(f"{self._rows:,} rows", score - self.lower),
        )

    def _descend(self, goal: Goal, restarts: int, label: str) -> Task[None]:
        name, store = f"{self.name}, {self._rows} rows {label}", self._store(self._rows, "mean")
        outcome = yield from best_descent(self.run, name, store, goal, restarts)
        self.count(outcome)
        self._offer(outcome.store, levels := [Level.whole(outcome.store)])
        if not (label or self.run.settings.n_rows):
            yield from self._zoom(levels, goal)

    def _zooms(self, n_rows: int) -> bool:
        """Whether a few cells hold the error: those of long tails, or those that atoms split."""
        split = self.portfolio.all_atoms and not self.aligns(n_rows)
        unbounded = not np.isfinite(self.portfolio.quantile([0.0, 1.0])).all()
        return self._measure.zooms and (unbounded or split) and n_rows >= _FIRST_ROWS

    def _rounds_up(self) -> bool:
        """Whether every split cell is rounded up. That error is shared by all the rows."""
        portfolio = self.portfolio
        few = portfolio.all_atoms and all(law.is_few(_LONE_STEPS) for law in portfolio.atoms())
        return self._measure.steps_up and few

    def _zoom(self, levels: list[Level], goal: Goal) -> Task[None]:
        """Look ever closer at the roughest rows, for as long as that pays.

        If that would just fall short, the whole grid's next roughest rows may save a finer grid.
        """
        whole = deepest = levels[0]
        goal = replace(
            goal, score=None, least_gain=0.0, floor=0.0, patience=_ZOOM_PATIENCE, watch=None
        )
        gains, widened = list[float](), False
        deepen = self._zoom_pays and self._zooms(whole.n_cells) and not self._rounds_up()
        while not (self._narrow_enough() or self.run.halted()):
            width, wanted = self._ceiling - self.lower, self._wanted_width()
            deepen = deepen and can_zoom(self.portfolio, deepest)
            short = len(gains) > 1 and width - deepen * gains[-1] / gains[-2] * gains[-1] > wanted
            if short and width < _NEAR * wanted and not widened:
                yield from self._look(levels, whole, goal)
                widened = True
            elif deepen:
                deepest = yield from self._look(levels, deepest, goal)
                gains.append(width - (self._ceiling - self.lower))
                deepen = gains[-1] > _ZOOM_GAIN * width
                self._zoom_pays = deepen or len(gains) > 1
            else:
                break
        self.grids = len(levels) if self._zoom_pays else 1

    def _look(self, levels: list[Level], coarse: Level, goal: Goal) -> Task[Level]:
        """Add a level in place of some of the ``coarse`` one's rows, and offer them all."""
        self.show("zooming")
        levels.append(fine := zoom(self.run, self.portfolio, coarse, self._measure.steps_up))
        name = f"{self.name}, {fine.store.n_rows} rows, zoom {len(levels)}"
        self.count((yield from best_descent(self.run, name, fine.store, goal, 1)))
        self._offer(levels[0].store, levels)
        return fine

    def _wanted_width(self) -> float:
        return max(self.target(), self.negligible * (self.run.settings.rtol is None))

    def _narrow_enough(self) -> bool:
        return self.closed() or (
            self.run.settings.rtol is None and self.upper - self.lower <= self.negligible
        )

    def _offer(self, store: Store, levels: list[Level] | None = None) -> None:
        levels = levels or [Level.whole(store)]
        ceiling = self._measure.ceiling(levels, self._ordered)
        self._ceiling = self.run.ring.agree(ceiling + self.rounding)
        if self._ceiling < self.upper or self.coupling is None:
            self.upper = self._ceiling
            self._estimate = self._goal().judge(store)[0] if self._measure.score else self.upper
            self.keep(store)
            if store.n_rows > 1 and self.keeps_levels:  # a later zoom changes which rows count
                self._attained = [replace(level) for level in levels]
