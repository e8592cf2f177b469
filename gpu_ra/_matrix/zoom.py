"""A finer look at some rows of a matrix of cell means.

A few rows hold the cells that are widest, and nearly all the error. Cutting each of their cells
into equal parts gives a matrix of its own. However that is arranged, it and the other rows are a
coupling, whose rows are no longer equally likely.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, StoredTables
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.store import Store
from gpu_ra._types import Floats, Integers, Mask

_SHARE, _PARTS = 8, 8  # one row in 8 is cut into 8, so every matrix has the same size
_FINEST = 2.0**-40  # a cell's mean is a difference of integrals, and would lose its digits
_END_WEIGHT = 2**8  # how much rougher than its step shows that the last cell of a heavy tail is


@dataclass(eq=False)
class Level:
    """A matrix, of whose rows those ``kept`` count. ``cells`` has a line for each column."""

    store: Store
    n_cells: int
    cells: Floats | None  #: ``None`` for the whole grid
    kept: Mask
    parent: Any = None  #: the coarser level's store, and the rows of it that were cut
    survey: Any = None  #: what a ceiling has found out about its rows

    @cached_property
    def orders(self) -> Integers:
        """Once it has been arranged. They are all that evidence need keep of a finer level."""
        return np.vstack(list(self.store.orders()))

    @classmethod
    def whole(cls, store: Store) -> "Level":
        return cls(store, store.n_rows, None, np.ones(store.n_rows, dtype=bool))

    def columns(self) -> Iterator[tuple[Floats, Floats, Integers]]:
        """Each column's cells, their means, and the rows that hold them."""
        store = self.store
        cells = [np.arange(store.n_rows, dtype=np.float64)] * store.n_columns
        means = (table for chunk in store.values(store.source) for table in chunk)
        orders = (order for chunk in store.orders() for order in chunk)
        return zip(cells if self.cells is None else self.cells, means, orders, strict=True)


def can_zoom(portfolio: Portfolio, level: Level) -> bool:
    """Whether every law still knows its quantiles at the edges of finer cells."""
    reach = max(law.least_depth(top) for law in portfolio.laws for top in (False, True))
    return bool(level.n_cells * _PARTS * max(reach, _FINEST) <= 1)


def zoom(run: Run, portfolio: Portfolio, level: Level, steps_up: bool) -> Level:
    """Drop a level's roughest rows. The level that takes their place is yet to be arranged."""
    roughness = np.zeros(level.store.n_rows)
    unbounded = np.isinf(portfolio.quantile([0.0, 1.0]))[portfolio.source]
    room_for_ends = roughness.size // _SHARE >= unbounded.sum()
    for (below, above), (cells, means, order) in zip(unbounded, level.columns(), strict=True):
        steps = np.pad(np.diff(means) * (np.diff(cells) == 1), 1)
        widths = np.maximum(steps[:-1], steps[1:]) ** 2
        ends = (cells == 0) & below | (cells == level.n_cells - 1) & above
        widths[ends] = np.inf if room_for_ends else _END_WEIGHT * widths[ends]
        roughness[order] += widths
    roughness[~level.kept] = -1
    chosen = np.zeros(roughness.size, dtype=bool)
    chosen[run.ring.agree(np.argsort(-roughness, kind="stable")[: roughness.size // _SHARE])] = True
    coarse = np.array([cells[chosen[order]] for cells, _, order in level.columns()])
    fine = (coarse[..., None] * _PARTS + np.arange(float(_PARTS))).reshape(len(coarse), -1)
    grid, n_cells = Grid(0.0, 1.0, 0.0, "mean", steps_up), level.n_cells * _PARTS
    laws = (portfolio.laws[law] for law in portfolio.source)
    values = np.array([grid.table(law, own, n_cells) for law, own in zip(laws, fine, strict=True)])
    np.maximum.accumulate(values, axis=1, out=values)
    source = np.arange(len(values), dtype=np.int32)
    store = run.store(StoredTables(values, values[:, [0, -1]]), source, level.store.engine)
    level.kept = level.kept & ~chosen
    parent = level.store, np.flatnonzero(chosen)
    return Level(store, n_cells, fine, np.ones(store.n_rows, dtype=bool), parent)
