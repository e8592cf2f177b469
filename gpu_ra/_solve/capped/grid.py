"""Couplings of small variance in which some rows stand high above the others.

One more column takes ``gap`` off a number of rows. Evening out all the row sums then makes the
risks' own total as near as it can to two levels, that gap apart. With a great gap, this is the
rearrangement of the tails by themselves.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, descend
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tables import GridTables, StoredTables
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._proofs.convex_ceiling import mean_error
from gpu_ra._types import Floats, Integers

_SWEEPS, _SMALL_SWEEPS = 3, 8  # for each gap; neighbouring gaps carry on each other's work
_SMALL_CELLS = 2**17


class CappedGrid:
    """``means`` is the arrangement in hand. Within their cells, the risks are left independent."""

    def __init__(
        self, run: Run, name: str, portfolio: Portfolio, n_rows: int, on_average: bool
    ) -> None:
        """``on_average`` values a row by its cells' means, and not by their least values."""
        self._run, self._name, self._steps = run, f"{name}, {n_rows} rows", 0
        self.n_rows, self.sweeps = n_rows, 0
        means = GridTables(portfolio, Grid(0.0, 1.0, 0.0, "mean"), n_rows)
        self.means = self._valued = run.store(means, means.source)
        self._bottomless = np.zeros(portfolio.n_risks, dtype=bool)
        if not on_average:
            lower = GridTables(portfolio, Grid(0.0, 1.0, 0.0, "lower"), n_rows)
            self._valued = run.store(lower, lower.source)
            self._bottomless = np.isinf(portfolio.quantile(0.0, upper=True))[portfolio.source, 0]
        values = self._valued.values(np.arange(len(portfolio.laws)))
        self._values = np.vstack([*values, np.zeros(n_rows)])
        self._source = np.append(portfolio.source, len(portfolio.laws)).astype(np.int32)
        self._work: Store | None = None
        self._error = mean_error(means.values)
        self._own_error = self._error * on_average
        spread = math.sqrt(portfolio.counts @ self.means.table_variances()) - means.values.error
        on_grid = max(spread, 0.0) ** 2
        self._within = max(float(portfolio.counts @ portfolio.variances) - on_grid, 0.0)

    def spread(self, n_high: int, gap: float) -> Task[None]:
        """Arrange the rows so that ``n_high`` of them stand about ``gap`` above the others."""
        self._values[-1] = np.where(np.arange(self.n_rows) < n_high, -gap, 0.0)
        tables = StoredTables(self._values, self._values[:, [0, -1]])
        before = self._work
        work = self._run.store(tables, self._source, self.means.engine)

        def start(store: Store) -> None:
            store.arrange(before.orders()) if before else store.shuffle(self._run.settings.seed)
            if n_high and not before:
                store.arrange(self._seeded(np.vstack(list(store.orders())), n_high, gap))

        n_sweeps = _SMALL_SWEEPS if self.n_rows * self._source.size <= _SMALL_CELLS else _SWEEPS
        goal = Goal("variance", least_gain=math.inf, sweeps_per_round=n_sweeps)
        self._steps += 1
        outcome = yield from descend(
            self._run, f"{self._name}, step {self._steps}", work, goal, start
        )
        self._work, self.sweeps = work, self.sweeps + outcome.descent.sweeps
        for store in {id(store): store for store in (self.means, self._valued)}.values():
            store.arrange(work.orders())

    def _seeded(self, orders: Integers, n_high: int, gap: float) -> Iterator[Integers]:
        """Shuffled orders, but with the farthest values in the fewer rows, as the gap needs.

        No column step moves a far value and its row's mark together, so they must start so.
        """
        step, few = (
            (-1, orders[-1, :n_high]) if 2 * n_high < self.n_rows else (1, orders[-1, n_high:])
        )
        ends = self._values[:-1, ::step][:, : few.size]
        distances = abs(ends - np.median(self._values[:-1], axis=1)[:, None])[self._source[:-1]]
        ranked = np.sort(distances, axis=None)[::-1]
        count = np.searchsorted(np.cumsum(ranked), gap * few.size * (1 - few.size / self.n_rows))
        bar = ranked[:count].min(initial=np.inf)
        for order, own in zip(orders, distances, strict=False):
            chosen = np.isin(order, order[np.isin(order, few)][: np.count_nonzero(own >= bar)])
            yield np.append(order[chosen], order[~chosen])[None, ::step]
        yield orders[-1:]

    def follow(self, orders: Integers) -> None:
        for store in (self.means, self._valued):
            store.arrange([orders])

    def variance(self) -> float:
        """An upper bound on that of the coupling."""
        rows = self.means.engine.moments(self.means.sums).variance
        return (math.sqrt(rows) + self._error) ** 2 * (1 + SUM_ERROR) + self._within

    def totals(self) -> tuple[Floats, float]:
        """What the rows are worth, from the greatest down, and how far those may have rounded."""
        store = self._valued
        sums = np.array(store.engine.download(store.sums))
        sums[self._bottomless_rows()] = -np.inf
        return np.sort(sums)[::-1], self._own_error

    def bottomless_among_highest(self, count: int) -> int:
        """How many of the highest rows hold the lowest cell of a law with no least value."""
        sums = self._valued.engine.download(self._valued.sums)
        return int((sums[self._bottomless_rows()] >= np.sort(sums)[-count]).sum())

    def rounding(self, total: float) -> float:
        return self._valued.rounding(total)

    def _bottomless_rows(self) -> Integers:
        if not self._bottomless.any():
            return np.empty(0, dtype=np.int32)
        lowest = np.concatenate([chunk[:, 0] for chunk in self._valued.orders()])
        return np.unique(lowest[self._bottomless])

    def snapshot(self) -> Store:
        means = self.means
        kept = self._run.store(means.held_tables(), means.source, means.engine)
        kept.arrange(means.orders())
        return kept
