"""Worst VaR and range VaR: rearrangement from below, the convolution bound from above."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._matrix.descent import Goal, best_descent, descend, tail_score
from gpu_ra._matrix.grids import aligned_rows, on_engine
from gpu_ra._matrix.matrix import QuantileMatrix, mirrored
from gpu_ra._matrix.packed import pack
from gpu_ra._matrix.placement import Demand
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convex_floor import NEARBY, tail_cap
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._proofs.lumps import Lumps
from gpu_ra._proofs.packing import OutOfWork, Packing, Plan, plan_orders
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.refinement import Search
from gpu_ra._types import Integers

_LEAST_ROWS = 256  # fewer trap the search, and save nothing
_ROW_MARGIN = 1.45  # rearrangement ends up to a third further off than its grid explains
_SMALL_CELLS = 2**14  # a matrix this small is swept several times to a launch
_POLISH_CELLS = 2**19  # the most that restarts with block steps may add up to
_POLISH_RESTARTS = 8
_PATIENT_ROWS = 2**12  # among more rows, a polish that has stopped gaining does not start again
_UNFOLDED_CELLS = 2**26  # once folding has trapped the search, it only keeps a matrix this small
_QUICKLY_PACKED = 60  # atoms, whose programme is solved sooner than any other remedy is tried
_TILED_CELLS = 2**28  # a larger grid is left in tiles, if its cells explain what it lacks
_MANY_RISKS = 12  # among fewer, none is small
_DECIDING = 2000  # the lumps' bound is known to twice this part of the range that it searches
_MAX_BISECTIONS = 60  # enough for every digit
_NEGLIGIBLE = 0.01  # of rtol times the risks' own size: the width at which to give up around 0
_EXPLAINED = 3  # a width within this many grid errors is put down to the grid
_WIDE_WINDOW = 0.02  # of the tail; the grid's error cannot be foreseen in narrower windows
#: Sweeps stop at one that gains less than this share of the width. A fixed grid waits for longer,
#: as no finer one will follow.
_PATIENCE, _FIXED_PATIENCE = 0.01, 0.002


class TailSearch(Search):
    """Of negated risks, the matrix holds the originals, which the engines can fill themselves."""

    def __init__(self, request: Request) -> None:
        portfolio, tail = request.problem.portfolio, request.problem.measure.tail
        self.tail: Tail = tail
        self._held, self._sign = portfolio.mirror or portfolio, -1 if portfolio.mirror else 1
        super().__init__(request, f"{'top' if self._sign > 0 else 'bottom'} {tail.mass:.15g}")
        self.covered, self.decision = tail.mass, request.decision
        self.widens = self.decision is None or self.decision.widen
        self.max_cells = self.decision.max_cells if self.decision else math.inf
        self._total, self._rows = -math.inf, 0  # what the coupling's rows reach, as they round
        self._programme_first = False  # whether few atoms make it cheaper than the grid predicted
        self._lumps: Lumps | None = None
        self._least_stored = max(_LEAST_ROWS, 2 * portfolio.n_risks)

    def begin(self) -> None:
        portfolio, tail = self.portfolio, self.tail
        self.outer = ConvolutionBound(portfolio, tail.mass, tail.width)
        self.show("convolution bound")
        self.outer.search()
        self.cap(self.outer.end())
        size = float(portfolio.total(abs(portfolio.quantile([0.25, 0.75]))).sum())
        self.negligible = _NEGLIGIBLE * self.run.settings.tolerance * size
        if portfolio.all_atoms:
            edges = portfolio.breaks(top=True) / tail.mass
            self.row_multiple = aligned_rows(edges[edges < 1])

    def first_rows(self) -> int:
        least = self._least_stored
        if self.aligns(least):
            return max(self.row_multiple, least // 4)
        if not (self._predictable() and self.target() > 0):
            return least
        planned = self.target() if self.decision else self.planned_width()
        n_rows, wanted = float(least), max(planned - self._discretised(), planned / 4)
        for _ in range(3):
            excess = self.outer.grid_error(math.ceil(n_rows)) / wanted
            n_rows = (
                max(least, n_rows * min(1e12, _ROW_MARGIN * excess)) if excess < math.inf else least
            )
        self._programme_first = not self._cheap(n_rows) and self.packing() is not None
        return least if self._programme_first else math.ceil(n_rows)

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows = n_rows
        if self._lumps is not None:
            yield from self._follow_lumps(self._lumps)
        if self._lumps is None or not self.closed():
            yield from self._descend(self._goal(), self.run.settings.restarts or 1)

    def tighten(self) -> Task[None]:
        settings, portfolio = self.run.settings, self.portfolio
        if self.agreed(self.width < 2 * self._discretised()):
            return  # no remedy helps with that
        packs = not (self.tail.width or self.decision or settings.n_rows)
        if packs and (packing := self.packing()) and packing.n_atoms <= _QUICKLY_PACKED:
            self._bisect(packing)
            if self.closed():
                return
        if self.tail.width or not self.outer.is_optimal():
            self._cap_by_floor()
        if settings.n_rows or not portfolio.smooth:
            self._search_widely()  # for smooth laws it seldom helps, and is left to the last
        if settings.n_rows or self.closed() or self.halted():
            return
        restarts = min(_POLISH_CELLS // (self._rows * portfolio.n_risks), _POLISH_RESTARTS)
        # Polish is wasted on a grid that is coarser than the atoms.
        resolved = self.aligns(self._rows) or all(x.is_few(self._rows) for x in portfolio.atoms())
        if restarts and resolved and not (portfolio.smooth or settings.max_sweeps):
            goal = replace(self._goal(), method=settings.method or "block")
            goal = replace(goal, thorough=self._rows <= _PATIENT_ROWS)
            yield from self._descend(goal, restarts, "polish")
        if packs and not self.closed() and (packing := self.packing()):
            self._bisect(packing)
        lumpy = self.widens and portfolio.n_risks >= _MANY_RISKS and not portfolio.smooth
        if lumpy and not (self.closed() or self.halted()):
            yield from self._split_off_lumps()

    def last_resort(self) -> None:
        if self.portfolio.smooth and self.widens:
            before = self.upper
            self._search_widely()
            self.widens = self.upper < before
        if self.tail.width and not self.closed():
            self._cap_by_floor(NEARBY)

    def estimate(self) -> float:
        width = self.upper - self._total
        if self.portfolio.all_atoms or not math.isfinite(self.upper):
            return max(self._total, self.lower)
        if not math.isfinite(width) or (not self.tail.width and self.outer.sharpness()[0]):
            return self.upper
        explained = self.closed() or width < _EXPLAINED * self.grid_error()
        return self.upper if explained else self.lower

    def closed(self) -> bool:
        if self.decision is None:
            return super().closed()
        reached = self.lower if self.portfolio.smooth else self._total
        return reached >= self.decision.threshold or self.upper < self.decision.threshold

    def target(self) -> float:
        return self.upper - self.decision.threshold if self.decision else super().target()

    def grid_error(self) -> float:
        return self.outer.grid_error(self._rows) if self._predictable() else math.nan

    def demand(self, n_rows: int) -> Demand:
        stored, fold = self._folded(n_rows)
        on_demand = on_engine(self._held)
        return Demand(stored, self.portfolio.n_risks, fold * len(self.portfolio.laws), on_demand)

    def packing(self) -> Packing | None:
        """The linear programme over the tails, if they are few enough atoms."""
        packing = Packing.of(self.portfolio, self.tail.mass)
        if packing and self.coupling is not None and self.coupling.n_rows <= _POLISH_CELLS:
            packing.seed(self.coupling.to_numpy())
        return packing

    def follow(self, plan: Plan) -> None:
        """Offer the matrix that comes nearest to a plan."""
        orders = self.agreed(plan_orders(plan, self.row_multiple, self._sign > 0))
        store = self.store(orders.shape[1])
        store.arrange([orders])
        self.offer(store)

    def store(self, n_rows: int, fold: int = 1) -> Store:
        sorted_columns = GridColumns(
            self._held, self.tail.grid(mirrored=self._sign < 0), n_rows, fold
        )
        return self.run.store(sorted_columns, sorted_columns.source)

    def cap(self, end: End) -> bool:
        """Take an upper end. A VaR of whole numbers is a whole number."""
        if self.portfolio.whole_numbers and not self.tail.width:
            end = end._replace(value=float(np.floor(end.value)) + 0.0)
        return self.lower_upper(end)

    def offer(self, store: Store, fold: int = 1, source: Source = Source.GRID) -> None:
        """Take a matrix with fresh sums as the coupling, if it attains more than the last."""
        moments = store.engine.moments(store.sums)
        total = least = moments.least if self._sign > 0 else -moments.greatest
        rounding = 0.0 if self.portfolio.whole_numbers else store.rounding(self._sign * total)
        if self.tail.width:  # a mean of rows, which reach out to the most extreme
            total = self.agreed(self.tail.measure(self._sign * store.engine.download(store.sums)))
            rounding = store.rounding(self._sign * total) + store.rounding(self._sign * least)
        cycles = partial(np.argsort, self.portfolio.source, kind="stable")
        evidence = {"orders": store, "descending": self._sign < 0, "fold": fold, "cycles": cycles}
        if self.raise_lower(End.by(source, total - rounding, **evidence)):
            self._total, self.rounding = total, rounding
            matrix = QuantileMatrix(store, self.portfolio.given_names, fold)
            self.coupling = matrix if self._sign > 0 else mirrored(matrix)

    def _cap_by_floor(self, span: float = 0.0) -> None:
        outside, mass = self.tail.outside, self.tail.mass
        tails = self.portfolio.mapped(lambda law: sliced(law, outside, mass, 0.0, listed=False))
        value, floor = tail_cap(tails, self.tail.share, span)
        self.cap(End.by(Source.TAIL_FLOOR, value, floor=floor, mass=mass))

    def _search_widely(self) -> None:
        if not (self.closed() or self.agreed(self.outer.is_optimal()) or self.halted()):
            self.outer.search_widely()
            self.cap(self.outer.end())

    def _split_off_lumps(self) -> Task[None]:
        """Bound the few widest risks by a programme. If that helps, its plan starts each grid."""
        lumps, wanted = Lumps(self.portfolio, self.tail.mass, self.tail.width), self.target()
        if self.decision:  # its plan is worth following if the last grid was far short
            least = self.decision.threshold
            self.cap(lumps.search(least, self.upper, 0.0, first=least - wanted / _DECIDING))
            helps = lumps.applies and least - self.lower > wanted / 20
        else:
            before = self.upper
            self.cap(lumps.search(self.lower, self.upper, wanted / 10))
            helps = before - self.upper > wanted
        self.widens = lumps.applies
        if self.agreed(helps) and not self.closed():
            self._lumps, self.row_multiple = lumps, self.agreed(aligned_rows(lumps.edges()))
            if self.aligns(self._rows):
                self._rows = -(-self._rows // self.row_multiple) * self.row_multiple
            yield from self._follow_lumps(lumps)

    def _follow_lumps(self, lumps: Lumps) -> Task[None]:
        planned: dict[int, Integers] = self.agreed(lumps.orders(self._rows))

        def start(store: Store) -> None:
            store.shuffle(self.run.settings.seed)
            store.set_columns({k: order[:: self._sign] for k, order in planned.items()})
            store.resum()

        name = f"{self.tail.key(self._sign < 0)}, {self._rows} rows from the lumps"
        outcome = yield from descend(self.run, name, self.store(self._rows), self._goal(), start)
        self.count(outcome)
        self.offer(outcome.store)

    def _discretised(self) -> float:
        """The width that comes from laws that are only known to lie between two others."""
        if not self.portfolio.enclosed:
            return 0.0
        means = self.portfolio.mean(self.outer.depths, self.outer.depths + self.outer.width, True)
        return float(np.nan_to_num(self.portfolio.total(means.high - means.low)[0]))

    def _predictable(self) -> bool:
        wide = self.outer.width > _WIDE_WINDOW * self.tail.mass and math.isfinite(self.upper)
        aligned = self.aligns(self._rows or self._least_stored)
        foreseen = self.outer.balanced and wide and self._lumps is None
        return self.agreed(foreseen and not (aligned or self._programme_first))

    def _folded(self, n_rows: int) -> tuple[int, int]:
        """The rows to store, and the fold that makes them stand for ``n_rows`` or more."""
        if self.run.settings.n_rows or self.row_multiple > 1 or self._lumps is not None:
            return n_rows, 1
        copies, least = math.gcd(*map(int, self.portfolio.counts)), self._least_stored
        folds = [fold for fold in range(1, copies + 1) if copies % fold == 0]
        fold = next((fold for fold in folds if fold * least >= n_rows), copies)
        return max(-(-n_rows // fold), least if fold > 1 else 1), fold

    def _goal(self) -> Goal:
        settings, n_rows = self.run.settings, self._rows
        cells = self._folded(n_rows)[0] * self.portfolio.n_risks
        enough = -math.inf if settings.n_rows else 0.999 * self.target()
        if cells > _TILED_CELLS:
            margin = _ROW_MARGIN if settings.n_rows else 2.0  # a finer grid in tiles may follow
            enough = self.agreed(np.fmax(enough, margin * self.grid_error() + self._discretised()))
        return Goal(
            "min" if self._sign > 0 else "max",
            score=tail_score(self.tail.share, top=self._sign < 0) if self.tail.width else None,
            floor=-self.upper,
            enough=enough - self.upper if math.isfinite(self.upper) else -math.inf,
            patience=_FIXED_PATIENCE if settings.n_rows else _PATIENCE,
            thorough=not self.portfolio.smooth and cells <= _POLISH_CELLS,
            method=settings.method or "column",
            sweeps_per_round=3 if cells <= _SMALL_CELLS else 1,
            first_start=pack if self.portfolio.all_atoms and not settings.n_rows else None,
            watch=lambda score: self.show(f"{n_rows:,} rows", score + self.upper),
        )

    def _descend(self, goal: Goal, restarts: int, label: str = "") -> Task[None]:
        n_rows, (stored, fold) = self._rows, self._folded(self._rows)
        name = f"{self.tail.key(self._sign < 0)}, {n_rows} rows {label}"
        outcome = yield from best_descent(self.run, name, self.store(stored, fold), goal, restarts)
        self.count(outcome)
        self.trace += [(n_rows, score + self.upper) for score in outcome.descent.scores[:-1]]
        self.offer(outcome.store, fold)
        short = outcome.score + self.upper
        if (
            fold > 1
            and self.outer.sharpness()[0]
            and short > _EXPLAINED * self.outer.grid_error(n_rows)
        ):
            # Few stored rows can trap rearrangement, so fold from here on only to save memory.
            self._least_stored = max(self._least_stored, _UNFOLDED_CELLS // self.portfolio.n_risks)

    def _bisect(self, packing: Packing) -> None:
        """Close the bracket with thresholds that the programme either reaches or rules out."""
        reached, plan = self._total, None
        with suppress(OutOfWork):
            for step in range(_MAX_BISECTIONS):
                gap = min(self.upper, packing.ceiling) - reached
                if gap <= max(self.target(), 8 * packing.rounding):
                    break
                # Rearrangement is often exact already, which a threshold just above it shows.
                nudge = max(self.target() / 2, 4 * packing.rounding)
                threshold = reached + (gap / 2 if step % 2 else nudge)
                packed = packing.pack(threshold, decide=True)
                if packing.ceiling >= threshold:
                    if packed.masses.sum() < 1 - 1e-9:
                        break
                    reached, plan = float(packing.totals(packed.scenarios).min()), packed
        self.cap(packing.end())
        if (plan := self.agreed(plan)) is not None:
            self.follow(plan)
