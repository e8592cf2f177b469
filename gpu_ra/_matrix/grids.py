"""Where a matrix's sorted values come from: a grid of quantiles, or an array that holds them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.selection import on_gpu
from gpu_ra._io.spill import SpillArray
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.interpolated import MANY_POINTS, Interpolated
from gpu_ra._laws.numerical.numeric import check_ascending
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import DeviceArray, Floats, Integers

#: Where in its cell each kind of grid takes the quantile. "mean" averages over the cell.
GRIDS = {"lower": 0.0, "upper": 1.0, "midpoint": 0.5, "mean": 0.5}
_ROWS_AT_ONCE = 2**18
_BLOCK = 32
_MAX_ALIGNED_ROWS = 2**17  # a finer grid than this loses little by missing the atoms' edges
LARGEST = 1e300  # row sums and their differences must not overflow


class Tables(Protocol):
    """Ascending tables of one length."""

    n_rows: int
    extremes: Floats  #: (tables, 2): bounds on each table's values
    on_demand: bool  #: whether loading a table again is cheap enough not to keep it
    on_device: bool  #: whether they are in a GPU's memory already

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        """The tables with these ascending indices, in the engine's memory."""


@dataclass(frozen=True)
class Grid:
    """Equal cells over ``mass``, with probability ``below`` under them and ``above`` over them."""

    below: float
    mass: float
    above: float
    kind: str
    #: On a "mean" grid, whether a cell with a lone step in it is rounded up instead.
    steps_up: bool = False

    @classmethod
    def between(cls, low: float, high: float, kind: str) -> "Grid":
        return cls(low, high - low, 1 - high, kind)

    def probabilities(self, places: Floats, n_cells: int) -> tuple[Floats, Floats]:
        """Ascending places, in cells, as probabilities from the bottom and then from the top."""
        split = np.searchsorted(places, (0.5 - self.below) / self.mass * n_cells, side="right")
        bottom = self.below + self.mass * (places[:split] / n_cells)
        return bottom, self.above + self.mass * ((n_cells - places[split:]) / n_cells)

    def values(self, laws: Law | Portfolio, cells: Floats, n_cells: int) -> Floats:
        """The values of ascending cells, along the last axis."""
        half = self.mass / n_cells / 2
        parts = [
            laws.mean(np.maximum(p - half, 0), p + half, top).value
            if self.kind == "mean"
            else laws.quantile(p, top, upper=self.kind == "lower")
            for top, p in zip(
                (False, True), self.probabilities(cells + GRIDS[self.kind], n_cells), strict=True
            )
            if p.size
        ]
        return np.concatenate(parts, axis=-1)

    def table(self, law: Law, cells: Floats, n_cells: int) -> Floats:
        """The same for one law and many cells, which allows some shortcuts."""
        if isinstance(law, Atoms) and has_few_steps(law, cells.size):
            return self._steps(law, cells, n_cells)
        law = Interpolated(law) if law.is_slow() and cells.size >= MANY_POINTS else law
        if self.kind != "mean":
            return self.values(law, cells, n_cells)
        halves, split = [], self.probabilities(cells + 0.5, n_cells)[0].size
        for top, own in ((False, cells[:split]), (True, n_cells - 1 - cells[split:][::-1])):
            # Neighbours share an edge. A gap between cells counts as one, and is then dropped.
            gaps = np.flatnonzero(np.diff(own, append=np.inf) > 1)
            edges = (self.below, self.above)[top] + self.mass * (
                np.insert(own, gaps + 1, own[gaps] + 1) / n_cells
            )
            means = law.cell_means(edges, top) if own.size else own
            halves.append(np.delete(means, gaps[:-1] + np.arange(1, gaps.size)))
        return np.append(halves[0], halves[1][::-1])

    def _steps(self, law: Atoms, cells: Floats, n_cells: int) -> Floats:
        """A block of cells that starts and ends on one atom need not be looked into."""
        corners = self.values(law, np.append(cells[::_BLOCK], cells[-1]), n_cells)
        values = np.repeat(corners[:-1], _BLOCK)[: cells.size]
        places = np.flatnonzero(np.diff(corners))[:, None] * _BLOCK + np.arange(_BLOCK)
        if (places := places[places < cells.size]).size:
            values[places] = self.values(law, cells[places], n_cells)
        if self.steps_up and self.kind == "mean":
            highs = replace(self, kind="upper").table(law, cells, n_cells)
            lone = np.flatnonzero(values[1:-1] != highs[1:-1]) + 1
            lone = lone[values[lone - 1] == highs[lone - 1]]
            values[lone] = highs[lone]
        return values


class GridTables:
    """A portfolio's quantiles on a grid.

    With ``fold`` copies of each law, the grid has ``fold`` times as many cells as there are rows,
    and copy c holds every ``fold``-th cell from the c-th on. Letting the copies take each other's
    places in turn gives a coupling on the whole grid, with the same row sums.
    """

    on_device = False

    def __init__(self, portfolio: Portfolio, grid: Grid, n_rows: int, fold: int = 1) -> None:
        self.n_rows, self.fold = n_rows, fold
        self._laws, self._grid, self._subject = portfolio.laws, grid, portfolio.subject
        self._n_cells = n_rows * fold
        self.source = copy_numbers(portfolio.source, fold) * len(self._laws) + portfolio.source
        self.source = self.source.astype(np.int32)
        self.on_demand = self.regenerate(portfolio, grid)
        outermost = np.array([0.0, self._n_cells - 1])
        self._ends = np.array(grid.values(portfolio, outermost, self._n_cells))
        # An end cell of an unbounded law has no quantile at its edge, and takes its midpoint's.
        self._unbounded = np.isinf(self._ends) & (grid.kind != "mean")
        self._unbounded &= np.array([grid.below, grid.above]) == 0
        if self._unbounded.any():
            inside = Grid(grid.below, grid.mass, grid.above, "midpoint")
            middles = inside.values(portfolio, outermost, self._n_cells)
            self._ends[self._unbounded] = middles[self._unbounded]
        self._check_size(portfolio.n_risks)
        self.extremes = np.tile(self._ends, (fold, 1))

    @staticmethod
    def regenerate(portfolio: Portfolio, grid: Grid) -> bool:
        """Whether every table is quick to evaluate."""
        return grid.kind != "mean" and all(
            isinstance(law, Atoms) or (isinstance(law, Family) and law.name != "gamma")
            for law in portfolio.laws
        )

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        tables = engine.xp.empty((len(indices), self.n_rows), np.float64)
        copies, laws = np.divmod(indices, len(self._laws))
        for start, stop, copy, family in self._runs(copies, laws):
            cells = np.arange(copy, self._n_cells, self.fold, dtype=np.float64)
            # A CPU interpolates a slow family sooner than it evaluates it.
            slow = self._laws[laws[start]].is_slow() and self.n_rows >= 8 * MANY_POINTS
            if family and not (slow and engine.name != "cuda"):
                run: Any = [self._laws[k] for k in laws[start:stop]]
                p = self._grid.probabilities(cells + GRIDS[self._grid.kind], self._n_cells)
                engine.fill(tables[start:stop], Family.formula(run), *p)
            else:
                for k in range(start, stop):
                    engine.xp.copyto(tables[k], engine.upload(self._evaluate(laws[k], cells)))
        for end, copy, row in ((0, 0, slice(1)), (1, self.fold - 1, slice(-1, None))):
            for k in np.flatnonzero(self._unbounded[laws, end] & (copies == copy)).tolist():
                engine.xp.copyto(tables[k, row], engine.upload(self._ends[laws[k], end : end + 1]))
        return tables

    def _runs(self, copies: Integers, laws: Integers) -> Iterator[tuple[int, int, int, str | None]]:
        """Runs of tables that have the same cells, and the same formula if any."""
        formulas = self._grid.kind != "mean"
        families = (
            law.name if formulas and isinstance(law := self._laws[k], Family) else None
            for k in laws
        )
        stop = 0
        for (copy, family), run in itertools.groupby(zip(copies.tolist(), families, strict=True)):
            start, stop = stop, stop + len(list(run))
            yield start, stop, copy, family

    def _evaluate(self, law: int, cells: Floats) -> Floats:
        values, first, stop = np.empty(cells.size), 0, cells.size
        if self._grid.kind == "mean" and self.fold == 1 and self._laws[law].is_slow():
            # An end cell's mean is costly, and was found for all laws at once. That may have cut a
            # tail shorter than the law's own quadrature would, unless it is bounded.
            low, high = np.isfinite(self._laws[law].ends())
            values[[0, -1]], first, stop = self._ends[law], int(low), stop - int(high)
        with naming(self._subject(law)):
            for start in range(first, stop, _ROWS_AT_ONCE):
                part = slice(start, min(start + _ROWS_AT_ONCE, stop))
                values[part] = self._grid.table(self._laws[law], cells[part], self._n_cells)
            if isinstance(self._laws[law], Atoms):
                return values
            if not np.isfinite(values[1:-1]).all():
                raise ValueError("its quantile function is not finite inside (0, 1)")
            check_ascending(values)
        return np.maximum.accumulate(values, out=values)

    def _check_size(self, n_risks: int) -> None:
        for law in np.flatnonzero(~(abs(self._ends) < LARGEST / n_risks).all(axis=1)):
            cause = "its tail has no finite mean" if self._grid.kind == "mean" else "it overflows"
            raise ValueError(f"{self._subject(law)}: {cause} on a grid of {self._n_cells} rows")


class StoredTables:
    """Tables that are held: in a spill array, or in one array on the host or a device."""

    on_demand = True

    def __init__(self, values: SpillArray | DeviceArray, extremes: Floats) -> None:
        self._values, self.extremes = values, extremes
        self.n_rows, self.on_device = int(values.shape[1]), on_gpu(values)

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        first, last = int(indices[0]), int(indices[-1])
        if last - first + 1 == len(indices):
            return _move(engine, self._values[first : last + 1])
        tables = engine.xp.empty((len(indices), self.n_rows), np.float64)
        for k, index in enumerate(indices.tolist()):
            engine.xp.copyto(tables[k : k + 1], _move(engine, self._values[index : index + 1]))
        return tables


def has_few_steps(law: Law, n_rows: int) -> bool:
    return isinstance(law, Atoms) and law.is_few(min(n_rows, _ROWS_AT_ONCE) // _BLOCK)


def copy_numbers(source: Integers, fold: int) -> Integers:
    """For each column, how many earlier columns have its law, modulo ``fold``."""
    by_law = np.argsort(source, kind="stable")
    numbers = np.empty_like(by_law)
    numbers[by_law] = np.arange(source.size) % fold  # every law's count is a multiple of fold
    return numbers


def _move(engine: Engine, array: DeviceArray) -> DeviceArray:
    stranded = engine.name != "cuda" and hasattr(array, "get")
    return engine.upload(array.get() if stranded else array)


def aligned_rows(edges: Floats) -> int:
    """The fewest equal cells of (0, 1) that have a boundary at every edge; 1 if too many."""
    n_rows = 1
    while (off := edges[abs(edges * n_rows - np.round(edges * n_rows)) > 1e-11 * n_rows]).size:
        finer = math.lcm(n_rows, Fraction(off[0]).limit_denominator(_MAX_ALIGNED_ROWS).denominator)
        if finer == n_rows or finer > _MAX_ALIGNED_ROWS:
            return 1
        n_rows = finer
    return n_rows
