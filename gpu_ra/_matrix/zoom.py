"""A finer look at some rows of a matrix of cell means.

A few rows hold the cells that are widest, and nearly all the error. Cutting each of their cells
into equal parts gives a matrix of its own. However that is arranged, it and the other rows are a
coupling, whose rows are no longer equally likely.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import Cells
from gpu_ra._laws.empirical.samples import Ranks
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, GridValues, have_few_steps, uploaded
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.store import Store
from gpu_ra._types import DeviceArray, Floats, Integers, Mask

_SHARE, _PARTS = 8, 8  # one row in 8 is cut into 8, so every matrix has the same size
_FINEST = 2.0**-40  # a cell's edges, and its mean if that is a difference, would lose their digits
_CELLS_AT_ONCE = 2**21
_END_WEIGHT = 2**4  # how much wider than it shows that the last cell of a heavy tail is


@dataclass(eq=False)
class Level:
    """A matrix, of whose rows those ``kept`` count. ``cells`` has a line for each column."""

    store: Store
    means: GridValues
    cells: Cells
    kept: Mask
    parent: Any = None  #: the coarser level, and the rows of it that were cut

    @classmethod
    def whole(cls, store: Store, portfolio: Portfolio, steps_up: bool) -> "Level":
        n_rows, rounded = store.n_rows, have_few_steps(portfolio, store.n_rows) & steps_up
        means = GridValues(portfolio, Grid(0.0, 1.0, 0.0, "mean"), n_rows, rounded)
        cells = Cells(np.zeros((store.n_columns, 1), np.int64), n_rows)
        return cls(store, means, cells, np.ones(n_rows, dtype=bool))

    @property
    def n_cells(self) -> int:
        return self.means.n_cells

    @cached_property
    def sums(self) -> Floats:
        return np.array(self.store.engine.download(self.store.sums))

    @cached_property
    def limits(self) -> tuple[GridValues, GridValues, Floats]:
        """The cells' least and greatest values, except that an unbounded cell keeps its mean.

        With them, for each law and end, how far such a cell's mean lies from its finite limit.
        """
        means = self.means
        least, most = (
            GridValues(
                means.portfolio, replace(means.grid, kind=kind), means.n_cells, means.rounded
            )
            for kind in ("lower", "upper")
        )
        unbounded = np.isinf(least.ends) | np.isinf(most.ends)
        finite = np.stack([most.ends[:, 0], least.ends[:, 1]], axis=1)
        spreads = np.where(unbounded, abs(means.ends - finite) + 1e-300, 0.0)
        least.ends[unbounded] = most.ends[unbounded] = means.ends[unbounded]
        return least, most, spreads

    @cached_property
    def falls(self) -> Floats:
        """How far each row can fall, as its bounded cells are ranged over."""
        return (self.sums - self.totals(self.limits[0])).clip(min=0)

    @cached_property
    def rises(self) -> Floats:
        return (self.totals(self.limits[1]) - self.sums).clip(min=0)

    @cached_property
    def squares(self) -> Floats:
        """The sum of all its means' squared distances from their laws' own, and its error."""
        store = self.store
        _, risks, counts = np.unique(store.source, return_index=True, return_counts=True)
        sorted_columns = store.held_columns()
        return self._squares(
            lambda k: sorted_columns.load(store.engine, store.source[k]), risks, counts
        )

    @cached_property
    def replaced_squares(self) -> Floats:
        """The same for the coarser level's rows that it stands for."""
        engine, source = self.store.engine, self.means.portfolio.source

        def means(risks: Integers) -> DeviceArray:
            cells = Cells(
                engine.xp.floor_divide(_some(engine, self.cells, risks).starts, _PARTS), 1
            )
            return self.parent[0].means.at(engine, source[risks], cells)

        return self._squares(means, np.arange(source.size), np.ones(source.size))

    def _squares(
        self, load: Callable[[Integers], DeviceArray], risks: Integers, counts: Any
    ) -> Floats:
        portfolio, ring, found = self.means.portfolio, self.store.ring, [np.empty((0, 2))]
        centres, own = portfolio.mean().value[portfolio.source, 0], ring.share(risks.size)
        step = self.store.columns_at_once()
        for start in own[::step]:
            some = risks[start : min(start + step, own.stop)]
            found.append(Ranks.of_lines(load(some)).squares(centres[some]))
        each = np.concatenate([part for parts in ring.gather(found) for part in parts])
        return np.asarray((counts[:, None] * each).sum(axis=0))

    def totals(self, values: GridValues) -> Floats:
        """The row sums, if the cells had other values."""

        def of(columns: range) -> DeviceArray:
            own = slice(columns.start, columns.stop)
            cells = self.cells._replace(starts=self.cells.starts[own])
            return values.at(self.store.engine, values.portfolio.source[own], cells)

        return self.store.add_other(of)

    def outer_rows(self, top: bool, count: int) -> tuple[Integers, Mask]:
        """The rows of each column's outermost cells, and whether they start at an unbounded end."""
        rows = self.store.rows_at(slice(-count, None) if top else slice(count))
        at_end = _outermost(self.store.engine, self.cells)[:, int(top)] == top * (self.n_cells - 1)
        spreads = self.limits[2][self.means.portfolio.source, int(top)]
        return rows[:, :: -1 if top else 1], at_end & (spreads > 0)

    def cells_in(self, rows: Mask) -> DeviceArray:
        """For each column, the ascending cells that some rows hold."""
        store, engine = self.store, self.store.engine
        found = engine.xp.empty((len(store.own), int(rows.sum())), np.int64)
        marks = engine.upload(rows.view(np.uint8))
        for columns, order in store.blocks():
            cells = self.cells._replace(starts=self.cells.starts[columns.start : columns.stop])
            lines = found[columns.start - store.own.start : columns.stop - store.own.start]
            engine.pick(lines, order, marks, uploaded(engine, cells))
        if store.ring.size > 1:
            found = engine.upload(np.concatenate(store.ring.gather(engine.download(found))))
        return found


class _Finer:
    """Sorted columns of the means of some runs of cells."""

    on_device = on_demand = False

    def __init__(self, engine: Engine, means: GridValues, cells: Cells) -> None:
        self._means, self._cells, self._laws = means, cells, means.portfolio.source
        self.n_rows = cells.starts.shape[1] * cells.length
        outermost = Cells(_outermost(engine, cells), 1)
        self.extremes = np.array(engine.download(means.at(engine, self._laws, outermost))[..., 0])

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        cells = _some(engine, self._cells, indices)
        return self._means.at(engine, self._laws[indices], cells).reshape(len(indices), -1)

    def at(self, engine: Engine, indices: Integers, ranks: Cells) -> DeviceArray:
        step = max(_CELLS_AT_ONCE // self.n_rows, 1)
        out = engine.xp.empty((*ranks.starts.shape, ranks.length), np.float64)
        for own in (slice(start, start + step) for start in range(0, len(indices), step)):
            sorted_columns, starts = (
                self.load(engine, indices[own]),
                engine.upload(ranks.starts[own]),
            )
            lines = engine.xp.arange(len(sorted_columns), dtype=np.int32)
            engine.take(out[own], sorted_columns, lines, ranks._replace(starts=starts))
        return out


def _some(engine: Engine, cells: Cells, columns: Integers) -> Cells:
    starts = engine.xp.take(engine.upload(cells.starts), engine.upload(columns), axis=0)
    return cells._replace(starts=starts)


def _outermost(engine: Engine, cells: Cells) -> Integers:
    """Each column's first cell and its last, on the host."""
    starts = engine.upload(cells.starts[:, :: max(cells.starts.shape[1] - 1, 1)])
    return np.asarray(engine.download(starts)[:, [0, -1]] + np.array([0, cells.length - 1]))


def can_zoom(portfolio: Portfolio, level: Level) -> bool:
    """Whether every law still knows its quantiles at the edges of finer cells."""
    return bool(level.n_cells * _PARTS * max(portfolio.least_depth, _FINEST) <= 1)


def zoom(run: Run, level: Level) -> Level:
    """Drop a level's roughest rows. The level that takes their place is yet to be arranged."""
    portfolio, engine = level.means.portfolio, level.store.engine
    roughness, spreads = 2 * level.rises, level.limits[2][portfolio.source]
    room_for_ends = roughness.size // _SHARE >= np.count_nonzero(spreads)
    for top in (False, True):
        rows, unbounded = level.outer_rows(top, 1)
        weights = np.inf if room_for_ends else _END_WEIGHT * spreads[unbounded, int(top)]
        np.add.at(roughness, rows[unbounded, 0], weights)
    roughness[~level.kept] = -1
    chosen = np.zeros(roughness.size, dtype=bool)
    chosen[run.ring.agree(np.argsort(-roughness, kind="stable")[: roughness.size // _SHARE])] = True
    means = GridValues(portfolio, level.means.grid, level.n_cells * _PARTS, level.means.rounded)
    short = np.int32 if means.n_cells < 2**31 else np.int64
    starts = engine.xp.ascontiguousarray(level.cells_in(chosen), dtype=short)
    cells = Cells(engine.xp.multiply(starts, _PARTS), _PARTS)
    source = np.arange(portfolio.n_risks, dtype=np.int32)
    store = run.store(_Finer(engine, means, cells), source, engine)
    level.kept = level.kept & ~chosen
    parent = level, np.flatnonzero(chosen)
    return Level(store, means, cells, np.ones(store.n_rows, dtype=bool), parent)
