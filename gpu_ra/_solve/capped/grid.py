"""Couplings of small variance in which some rows stand high above the others.

One more column takes ``gap`` off a number of rows. Evening out all the row sums then makes the
risks' own total as near as it can to two levels, that gap apart. With a great gap, this is the
rearrangement of the tails by themselves.
"""

import math

import numpy as np

from gpu_ra._engine.contract import Slab
from gpu_ra._engine.laws import Cells
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, descend
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import ExtendedColumns, GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._proofs.convex_ceiling import mean_error
from gpu_ra._types import Floats, Integers

_SWEEPS, _SMALL_SWEEPS = 3, 8  # for each gap; neighbouring gaps carry on each other's work
_SMALL_CELLS = 2**17
_PROBES = 128  # of each column's farthest values


class CappedGrid:
    """``means`` is the arrangement in hand. Within their cells, the risks are left independent."""

    def __init__(
        self, run: Run, name: str, portfolio: Portfolio, n_rows: int, on_average: bool
    ) -> None:
        """``on_average`` values a row by its cells' means, and not by their least values."""
        self._run, self._name, self._steps = run, f"{name}, {n_rows} rows", 0
        self.n_rows, self.sweeps = n_rows, 0
        means = GridColumns(portfolio, Grid(0.0, 1.0, 0.0, "mean"), n_rows)
        self.means = self._valued = run.store(means, means.source)
        self._bottomless = np.zeros(portfolio.n_risks, dtype=bool)
        if not on_average:
            lower = GridColumns(portfolio, Grid(0.0, 1.0, 0.0, "lower"), n_rows)
            self._valued = run.store(lower, lower.source)
            self._bottomless = np.isinf(portfolio.quantile(0.0, upper=True))[portfolio.source, 0]
        self._stores = list(dict.fromkeys([self.means, self._valued]))
        self._source = np.append(portfolio.source, len(portfolio.laws)).astype(np.int32)
        self._work: Store | None = None
        self._error = mean_error(means.values)
        self._own_error = self._error * on_average
        spread = math.sqrt(portfolio.counts @ self.means.table_variances()) - means.values.error
        on_grid = max(spread, 0.0) ** 2
        self._within = max(float(portfolio.counts @ portfolio.variances) - on_grid, 0.0)

    def spread(self, n_high: int, gap: float) -> Task[None]:
        """Arrange the rows so that ``n_high`` of them stand about ``gap`` above the others."""
        marks = np.where(np.arange(self.n_rows) < n_high, -gap, 0.0)
        sorted_columns, before = ExtendedColumns(self._valued.held_columns(), marks), self._work
        work = self._run.store(sorted_columns, self._source, self.means.engine)

        def start(store: Store) -> None:
            store.follow(before) if before else store.shuffle(self._run.settings.seed)
            if 0 < n_high < self.n_rows and not before:
                self._seed(store, n_high, gap)

        n_sweeps = _SMALL_SWEEPS if self.n_rows * self._source.size <= _SMALL_CELLS else _SWEEPS
        goal = Goal("variance", least_gain=math.inf, sweeps_per_round=n_sweeps)
        self._steps += 1
        outcome = yield from descend(
            self._run, f"{self._name}, step {self._steps}", work, goal, start
        )
        self._work, self.sweeps = work, self.sweeps + outcome.descent.sweeps
        for store in self._stores:
            store.follow(work)
        if self._bottomless.any() and 0 < n_high < self.n_rows:
            self._spare_high_rows(n_high)

    def _spare_high_rows(self, n_high: int) -> None:
        """A row with a law's unbounded lowest cell is worth nothing, so give those to low rows.

        The other rows only gain by it, each by at most one cell of that law.
        """
        engine = self._valued.engine
        ranked = np.argsort(engine.download(self._valued.sums), kind="stable")
        low = np.zeros(self.n_rows, dtype=bool)
        low[ranked[:-n_high]] = True
        lowest = self._valued.rows_at(slice(_PROBES))
        if (wrong := self._bottomless & ~low[lowest[:, 0]]).any():
            rows = np.append(lowest[wrong], np.full((wrong.sum(), 1), ranked[0]), axis=1)
            rows = rows[np.arange(len(rows)), low[rows].argmax(axis=1)].astype(np.int32)
            for store in self._stores:
                store.move_to_end(np.cumsum([0, *wrong]), engine.upload(rows), last=False)

    def _seed(self, store: Store, n_high: int, gap: float) -> None:
        """Deal the farthest values out among the fewer rows, high or low, as the gap needs.

        No column step moves a far value and its row's mark together, so they must start so.
        """
        (engine, n_rows), xp = (store.engine, self.n_rows), store.engine.xp
        few = n_high if (top := 2 * n_high < n_rows) else n_rows - n_high
        depths = np.unique(np.geomspace(1, few, _PROBES).round().astype(np.int64))
        ranks = np.append(n_rows - depths if top else depths - 1, n_rows // 2)
        source, cells = self._source[:-1], Cells(np.tile(ranks, (store.n_columns - 1, 1)), 1)
        values = engine.download(store.sorted_columns.at(engine, source, cells))[..., 0]
        distances, widths = abs(values[:, :-1] - values[:, -1:]), np.diff(depths, prepend=0)
        farthest = np.argsort(-distances, axis=None, kind="stable")
        needed = np.cumsum((distances * widths).take(farthest)) < gap * few * (1 - few / n_rows)
        counts = (distances >= distances.take(farthest[needed]).min(initial=np.inf)) @ widths
        dealt = xp.empty((store.n_columns, few), np.int32)
        only_order = Slab(None, None, dealt, None, store.key)
        engine.shuffle(only_order, self._run.settings.seed)
        taken = xp.greater(engine.upload(np.append(counts, 0)[:, None]), xp.arange(few))
        rows = xp.add(xp.take(dealt, xp.flatnonzero(taken)), 0 if top else n_high)
        store.set_columns({source.size: np.arange(n_rows)})
        store.move_to_end(np.cumsum([0, *counts, 0]), rows, top)

    def follow(self, orders: Integers) -> None:
        for store in self._stores:
            store.arrange([orders])

    def variance(self) -> float:
        """An upper bound on that of the coupling."""
        rows = self.means.engine.moments(self.means.sums).variance
        return (math.sqrt(rows) + self._error) ** 2 * (1 + SUM_ERROR) + self._within

    def totals(self) -> tuple[Floats, float]:
        """What the rows are worth, from the greatest down, and how far those may have rounded."""
        store = self._valued
        sums = np.array(store.engine.download(store.sums))
        if self._bottomless.any():
            sums[store.rows_at(slice(1))[self._bottomless]] = -np.inf
        return np.sort(sums)[::-1], self._own_error

    def rounding(self, total: float) -> float:
        return self._valued.rounding(total)

    def snapshot(self) -> Store:
        means = self.means
        kept = self._run.store(means.held_columns(), means.source, means.engine)
        kept.follow(means)
        return kept
