"""Worst VaR and range VaR: rearrangement from below, the convolution bound from above.

A best case is the worst case of -S. The bracket is kept in those terms, while the matrix holds
the risks as they were given.
"""

import math
from contextlib import suppress
from dataclasses import replace

from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, best_descent, tail_score
from gpu_ra._matrix.grids import GridTables
from gpu_ra._matrix.placement import Demand
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.store import VALUE_ULPS, Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convex_floor import NEARBY, tail_cap
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._proofs.packing import MAX_RISKS, OutOfWork, Packing, Plan, plan_orders
from gpu_ra._solve.refinement import Search, aligned_rows

_LEAST_ROWS = 256  # fewer trap the search, and save nothing
_ROW_MARGIN = 1.45  # rearrangement ends up to a third further off than its grid explains
_SMALL_CELLS = 2**14  # a matrix this small is swept several times to a launch
_POLISH_CELLS = 2**19  # the most that restarts with block steps may add up to
_POLISH_RESTARTS = 8
_UNFOLDED_CELLS = 2**26  # once folding has trapped the search, it only keeps a matrix this small
_MAX_BISECTIONS = 60  # enough for every digit
_NEGLIGIBLE = 0.01  # of rtol times the risks' own size: the width at which to give up around 0
_EXPLAINED = 3  # a width within this many grid errors is put down to the grid
_WIDE_WINDOW = 0.02  # of the tail; the grid's error cannot be foreseen in narrower windows
#: Sweeps stop at one that gains less than this share of the width. A fixed grid waits for longer,
#: as no finer one will follow.
_PATIENCE, _FIXED_PATIENCE = 0.01, 0.002


class TailSearch(Search):
    """``lower`` is attained by the coupling, and ``upper`` is analytic."""

    def __init__(self, run: Run, portfolio: Portfolio, tail: Tail) -> None:
        super().__init__(run, portfolio, f"{'top' if tail.worst else 'bottom'} {tail.mass:.15g}")
        self.tail = tail
        self.oriented = portfolio if tail.worst else portfolio.negated()
        self.outer = ConvolutionBound(self.oriented, tail.mass, tail.width)
        self.show("convolution bound")
        self.cap(self.outer.search())
        #: With this set, the search is only to decide whether the value reaches it.
        self.threshold: float | None = None
        self.worth_widening = True  #: false once a wide search of smooth laws has found nothing
        self._attained, self._rows = -math.inf, 0
        self._programme_first = False  # whether few atoms make it cheaper than the grid predicted
        self._least_stored = max(_LEAST_ROWS, 2 * portfolio.n_risks)
        sizes = abs(portfolio.quantile([0.25, 0.75]))
        self.negligible = _NEGLIGIBLE * run.settings.tolerance * float(portfolio.total(sizes).sum())
        if portfolio.all_atoms:
            edges = self.oriented.breaks(top=True) / tail.mass
            self.row_multiple = aligned_rows(edges[edges < 1])

    def first_rows(self) -> int:
        least = self._least_stored
        if self.aligns(least):
            return max(self.row_multiple, least // 4)
        if not (self._predictable() and self.target() > 0):
            return least
        n_rows = float(least)
        for _ in range(3):
            excess = self.outer.grid_error(math.ceil(n_rows)) / self.target()
            n_rows = (
                max(least, n_rows * min(1e12, _ROW_MARGIN * excess)) if excess < math.inf else least
            )
        self._programme_first = not self._cheap(n_rows) and self.packing() is not None
        return least if self._programme_first else math.ceil(n_rows)

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows = n_rows
        goal = self._goal(n_rows)
        yield from self._descend(n_rows, goal, self.run.settings.restarts or 1)

    def tighten(self) -> Task[None]:
        if self.tail.width or not self.outer.is_optimal():
            self._cap_by_floor()
        if self.run.settings.n_rows or not self.portfolio.smooth:
            self._search_widely()  # for smooth laws it seldom helps, and is left to the last
        if self.run.settings.n_rows or self.closed() or self.run.halted():
            return
        restarts = min(_POLISH_CELLS // (self._rows * self.portfolio.n_risks), _POLISH_RESTARTS)
        # Polish is wasted on a grid that is coarser than the atoms.
        resolved = self.aligns(self._rows) or all(
            x.is_few(self._rows) for x in self.portfolio.atoms()
        )
        if restarts and resolved and not (self.portfolio.smooth or self.run.settings.max_sweeps):
            goal = replace(self._goal(self._rows), method=self.run.settings.method or "block")
            yield from self._descend(self._rows, goal, restarts, "polish")
        if not self.tail.width and self.threshold is None and (packing := self.packing()):
            with suppress(OutOfWork):
                self._bisect(packing)

    def last_resort(self) -> None:
        if self.portfolio.smooth and self.worth_widening:
            before = self.upper
            self._search_widely()
            self.worth_widening = self.upper < before
        if self.tail.width and not self.closed():
            self._cap_by_floor(NEARBY)

    def estimate(self) -> float:
        width = self.upper - self._attained
        if self.portfolio.all_atoms or not math.isfinite(self.upper):
            return self._attained
        if not math.isfinite(width) or (not self.tail.width and self.outer.sharpness()[0]):
            return self.upper
        error = self.outer.grid_error(self._rows)
        return self.upper if width < _EXPLAINED * error else self._attained + min(width / 2, error)

    def closed(self) -> bool:
        if self.threshold is None:
            return super().closed()
        # Atoms whose sum is the threshold but for the rounding of the additions do reach it.
        n_risks = self.portfolio.n_risks
        additions = 2 * self.rounding * n_risks / (n_risks + VALUE_ULPS)
        reached = self.lower if self.portfolio.smooth else self._attained + additions
        return reached >= self.threshold or self.upper < self.threshold

    def target(self) -> float:
        return super().target() if self.threshold is None else self.upper - self.threshold

    def grid_error(self) -> float:
        return self.outer.grid_error(self._rows) if self._predictable() else math.nan

    def demand(self, n_rows: int) -> Demand:
        stored, fold = self._folded(n_rows)
        on_demand = GridTables.regenerate(self.portfolio, self.tail.grid())
        return Demand(stored, self.portfolio.n_risks, fold * len(self.portfolio.laws), on_demand)

    def packing(self) -> Packing | None:
        """The linear programme over the tails, if they are few enough atoms."""
        if not self.portfolio.all_atoms or self.portfolio.n_risks > MAX_RISKS:
            return None
        distinct = [law.tail(self.tail.mass, top=True) for law in self.oriented.atoms()]
        tails = [distinct[law] for law in self.portfolio.source]
        if not Packing.suits(tails):
            return None
        packing = Packing(tails)
        if self.coupling is not None and self.coupling.n_rows <= _POLISH_CELLS:
            packing.seed(self.tail.sign * self.coupling.to_numpy())
        return packing

    def follow(self, plan: Plan) -> None:
        """Offer the matrix that comes nearest to a plan."""
        orders = self.run.ring.agree(plan_orders(plan, self.row_multiple, self.tail.worst))
        store = self.store(orders.shape[1])
        store.arrange([orders])
        self.offer(store)

    def store(self, n_rows: int, fold: int = 1, inner: bool = True) -> Store:
        tables = GridTables(self.portfolio, self.tail.grid(inner), n_rows, fold)
        return self.run.store(tables, tables.source)

    def cap(self, bound: float) -> None:
        """Take an upper bound. A VaR of whole numbers is a whole number."""
        if self.portfolio.whole_numbers and not self.tail.width and math.isfinite(bound):
            bound = float(math.floor(bound))
        self.upper = self.run.ring.agree(min(self.upper, bound))

    def offer(self, store: Store, fold: int = 1) -> None:
        """Take a matrix with fresh sums as the coupling, if it attains more than the last."""
        attained = self.tail.sign * self._value(store)
        if attained > self._attained:
            self.rounding = store.rounding(self.tail.sign * attained)
            if self.tail.width:  # a mean of rows, which reach out to the most extreme
                moments = store.engine.moments(store.sums)
                self.rounding += store.rounding(
                    moments.least if self.tail.worst else moments.greatest
                )
            elif self.portfolio.whole_numbers:
                self.rounding = 0.0
            self._attained, self.lower = attained, attained - self.rounding
            self.keep(store, fold)

    def two_grid_range(self) -> Task[tuple[float, float]]:
        """The classical range, from both grids. Its outer end is not a bound."""
        assert self.coupling is not None
        goal, ends = Goal("min" if self.tail.worst else "max"), []
        for inner in (True, False):
            store = self.store(self.coupling.n_rows, inner=inner)
            outcome = yield from best_descent(self.run, f"{self.tail}, {inner=}", store, goal, 1)
            ends.append(self._value(outcome.store))
        return min(ends), max(ends)

    def _cap_by_floor(self, span: float = 0.0) -> None:
        tail = self.tail
        tails = self.oriented.mapped(
            lambda law: sliced(law, tail.outside, tail.mass, 0.0, listed=False)
        )
        self.cap(tail_cap(tails, tail.width / tail.mass, span))

    def _search_widely(self) -> None:
        if not (self.closed() or self.outer.is_optimal() or self.run.halted()):
            self.cap(self.outer.search_widely())

    def _value(self, store: Store) -> float:
        if self.tail.width:
            sums = self.tail.sign * store.engine.download(store.sums)
            return self.tail.sign * self.run.ring.agree(self.tail.measure(sums))
        moments = store.engine.moments(store.sums)
        return moments.least if self.tail.worst else moments.greatest

    def _predictable(self) -> bool:
        wide = self.outer.width > _WIDE_WINDOW * self.tail.mass and math.isfinite(self.upper)
        aligned = self.aligns(self._rows or self._least_stored)
        return self.outer.balanced and wide and not (aligned or self._programme_first)

    def _folded(self, n_rows: int) -> tuple[int, int]:
        """The rows to store, and the fold that makes them stand for ``n_rows`` or more."""
        if self.run.settings.n_rows or self.row_multiple > 1:
            return n_rows, 1
        copies = math.gcd(*map(int, self.portfolio.counts))
        least = self._least_stored
        folds = [fold for fold in range(1, copies + 1) if copies % fold == 0]
        fold = next((fold for fold in folds if fold * least >= n_rows), copies)
        return max(-(-n_rows // fold), least if fold > 1 else 1), fold

    def _goal(self, n_rows: int) -> Goal:
        settings, tail = self.run.settings, self.tail
        cells = self._folded(n_rows)[0] * self.portfolio.n_risks
        return Goal(
            "min" if tail.worst else "max",
            score=tail_score(tail.width / tail.mass, top=not tail.worst) if tail.width else None,
            floor=-self.upper,
            enough=-math.inf if settings.n_rows else 0.999 * self.target() - self.upper,
            patience=_FIXED_PATIENCE if settings.n_rows else _PATIENCE,
            thorough=not self.portfolio.smooth and cells <= _POLISH_CELLS,
            method=settings.method or "column",
            sweeps_per_round=3 if cells <= _SMALL_CELLS else 1,
            packs=self.portfolio.all_atoms and not settings.n_rows,
            watch=lambda score: self.show(f"{n_rows:,} rows", score + self.upper),
        )

    def _descend(self, n_rows: int, goal: Goal, restarts: int, label: str = "") -> Task[None]:
        stored, fold = self._folded(n_rows)
        name = f"{self.tail}, {n_rows} rows {label}"
        outcome = yield from best_descent(self.run, name, self.store(stored, fold), goal, restarts)
        self.count(outcome)
        self.trace += [(n_rows, score + self.upper) for score in outcome.descent.scores[:-1]]
        self.offer(outcome.store, fold)
        trapped = fold > 1 and outcome.score + self.upper > _EXPLAINED * self.outer.grid_error(
            n_rows
        )
        if trapped and self.outer.sharpness()[0]:
            # Few stored rows can trap rearrangement, so fold from here on only to save memory.
            self._least_stored = max(self._least_stored, _UNFOLDED_CELLS // self.portfolio.n_risks)

    def _bisect(self, packing: Packing) -> None:
        """Close the bracket with thresholds that the programme either reaches or rules out."""
        reached, plan = self._attained, None
        try:
            for step in range(_MAX_BISECTIONS):
                gap = self.upper - reached
                if gap <= max(self.target(), 8 * packing.rounding):
                    break
                # Rearrangement is often exact already, which a threshold just above it shows.
                nudge = max(self.target() / 2, 4 * packing.rounding)
                threshold = reached + (gap / 2 if step % 2 else nudge)
                packed = packing.pack(threshold, decide=True)
                self.upper = min(self.upper, packing.ceiling)
                if self.upper >= threshold:
                    if packed.masses.sum() < 1 - 1e-9:
                        break
                    reached, plan = float(packing.totals(packed.scenarios).min()), packed
        finally:
            self.cap(packing.ceiling)
            if (plan := self.run.ring.agree(plan)) is not None:
                self.follow(plan)
