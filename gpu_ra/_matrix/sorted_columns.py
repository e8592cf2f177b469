"""Where a matrix's sorted values come from: a grid of quantiles, or an array that holds them."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import Cells
from gpu_ra._engine.selection import on_gpu
from gpu_ra._io.spill import SpillArray
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._types import DeviceArray, Floats, Integers, Mask

LARGEST = 1e300  # row sums and their differences must not overflow


class SortedColumns(Protocol):
    """Ascending sorted columns of one length."""

    n_rows: int
    extremes: Floats  #: (sorted columns, 2): bounds on each sorted column's values
    on_demand: bool  #: whether loading a sorted column again is cheap enough not to keep it
    on_device: bool  #: whether they are in a GPU's memory already

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        """The sorted columns with these ascending indices, in the engine's memory."""

    def at(self, engine: Engine, indices: Integers, ranks: Cells) -> DeviceArray:
        """Runs of values from any sorted columns. The runs' ``starts`` are on the host."""


class GridColumns:
    """A portfolio's quantiles on a grid.

    With ``fold`` copies of each law, the grid has ``fold`` times as many cells as there are rows,
    and copy c holds every ``fold``-th cell from the c-th on. Letting the copies take each other's
    places in turn gives a coupling on the whole grid, with the same row sums.
    """

    on_device = False

    def __init__(
        self,
        portfolio: Portfolio,
        grid: Grid,
        n_rows: int,
        fold: int = 1,
        rounded: Mask | None = None,
    ) -> None:
        self.n_rows, self.fold, n_cells = n_rows, fold, n_rows * fold
        copies = copy_numbers(portfolio.source, fold)
        self.source = (copies * len(portfolio.laws) + portfolio.source).astype(np.int32)
        self.values = GridValues(portfolio, grid, n_cells, rounded)
        self.on_demand, ends = not self.values.on_host.any(), self.values.ends
        # An end cell of an unbounded law has no quantile at its edge, and takes its midpoint's.
        unbounded = (
            np.isinf(ends) & (grid.kind != "mean") & (np.array([grid.below, grid.above]) == 0)
        )
        if unbounded.any():
            inside, outermost = replace(grid, kind="midpoint"), np.array([0.0, n_cells - 1])
            ends[unbounded] = inside.values(portfolio, outermost, n_cells)[unbounded]
        for law in np.flatnonzero(~(abs(ends) < LARGEST / portfolio.n_risks).all(axis=1)):
            cause = "its tail has no finite mean" if grid.kind == "mean" else "it overflows"
            raise ValueError(f"{portfolio.subject(law)}: {cause} on a grid of {n_cells} rows")
        self.extremes = np.tile(ends, (fold, 1))

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        whole = Cells(np.zeros((len(indices), 1), np.int64), self.n_rows)
        return self.at(engine, indices, whole).reshape(len(indices), self.n_rows)

    def at(self, engine: Engine, indices: Integers, ranks: Cells) -> DeviceArray:
        (copies, laws), fold = np.divmod(indices, len(self.values.ends)), self.fold
        starts = copies[:, None] + fold * ranks.starts
        cells = ranks._replace(starts=starts, stride=fold * ranks.stride, gap=fold * ranks.gap)
        return self.values.at(engine, laws, cells)


class StoredColumns:
    """Sorted columns that are held: in a spill array, or in one array on the host or a device."""

    on_demand = True

    def __init__(self, values: SpillArray | DeviceArray, extremes: Floats) -> None:
        self._values, self.extremes = values, extremes
        self.n_rows, self.on_device = int(values.shape[1]), on_gpu(values)

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        first, last = int(indices[0]), int(indices[-1])
        if last - first + 1 == len(indices):
            return moved(engine, self._values[first : last + 1])
        if self.on_device and engine.name == "cuda":
            return engine.xp.take(engine.upload(self._values), engine.upload(indices), axis=0)
        return moved(engine, self._values[first : last + 1][indices - first])

    def at(self, engine: Engine, indices: Integers, ranks: Cells) -> DeviceArray:
        if self.on_device == (engine.name == "cuda"):
            sorted_columns = engine.upload(self._values[:])
        else:
            used, indices = np.unique(indices, return_inverse=True)
            sorted_columns = self.load(engine, used)
        out = engine.xp.empty((*ranks.starts.shape, ranks.length), np.float64)
        source, starts = engine.upload(indices.astype(np.int32)), engine.upload(ranks.starts)
        engine.take(out, sorted_columns, source, ranks._replace(starts=starts))
        return out


class ExtendedColumns:
    """Some sorted columns, and after them one that the host has made."""

    on_device = False

    def __init__(self, sorted_columns: SortedColumns, last: Floats) -> None:
        self._tables, self._last, self._number = sorted_columns, last, len(sorted_columns.extremes)
        self.n_rows, self.on_demand = sorted_columns.n_rows, sorted_columns.on_demand
        self.extremes = np.vstack([sorted_columns.extremes, last[[0, -1]]])

    def load(self, engine: Engine, indices: Integers) -> DeviceArray:
        if indices[-1] < self._number:
            return self._tables.load(engine, indices)
        others = [self._tables.load(engine, indices[:-1])] if len(indices) > 1 else []
        return engine.xp.concatenate([*others, engine.upload(self._last[None])])

    def at(self, engine: Engine, indices: Integers, ranks: Cells) -> DeviceArray:
        out = self._tables.at(engine, indices % self._number, ranks)
        for k in np.flatnonzero(indices == self._number).tolist():
            engine.xp.copyto(out[k], engine.upload(self._last[ranks.of(k)]))
        return out


def copy_numbers(source: Integers, fold: int) -> Integers:
    """For each column, how many earlier columns have its law, modulo ``fold``."""
    by_law = np.argsort(source, kind="stable")
    numbers = np.empty_like(by_law)
    numbers[by_law] = np.arange(source.size) % fold  # every law's count is a multiple of fold
    return numbers


def moved(engine: Engine, array: DeviceArray) -> DeviceArray:
    """An array from any memory, in the engine's."""
    stranded = engine.name != "cuda" and hasattr(array, "get")
    return engine.upload(array.get() if stranded else array)
