"""Equal cells of probability, and the values that a portfolio's laws take on them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import LOWER, MEAN, MIDPOINT, UPPER, Cells, Fill, Window
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.batches import Batches, Spans
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.functions import QuantileFunction
from gpu_ra._laws.numerical.numeric import check_ascending
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import DeviceArray, Floats, Integers, Mask

#: Where in its cell each kind of grid takes the quantile. "mean" averages over the cell.
GRIDS = {"lower": 0.0, "upper": 1.0, "midpoint": 0.5, "mean": 0.5}
_KINDS = {"lower": LOWER, "upper": UPPER, "midpoint": MIDPOINT, "mean": MEAN}
_FITTED_CELLS = 2**10  # fewer quantiles than this cost less than fitting would
_QUANTILES_PER_MEAN, _MANY_LAWS = 8, 32  # for few laws, setting up a fit costs more still
_CELLS_AT_ONCE = 2**18
_CELLS_PER_STEP, _MOST_STEPS = 32, 2**13  # for a law's steps to count as few
_MAX_ALIGNED_ROWS = 2**17  # a finer grid than this loses little by missing the atoms' edges


@dataclass(frozen=True)
class Grid:
    """Equal cells over ``mass``, with probability ``below`` under them and ``above`` over them."""

    below: float
    mass: float
    above: float
    kind: str

    @classmethod
    def between(cls, low: float, high: float, kind: str) -> "Grid":
        return cls(low, high - low, 1 - high, kind)

    def split(self, n_cells: int) -> float:
        """The place, in cells, of the median. Later places are counted from the top."""
        return (0.5 - self.below) / self.mass * n_cells

    def probabilities(self, places: Floats, n_cells: int) -> tuple[Floats, Floats]:
        """Ascending places, in cells, as probabilities from the bottom and then from the top."""
        split = np.searchsorted(places, self.split(n_cells), side="right")
        bottom = self.below + self.mass * (places[:split] / n_cells)
        return bottom, self.above + self.mass * ((n_cells - places[split:]) / n_cells)

    def values(self, laws: Law | Portfolio, cells: Floats, n_cells: int) -> Floats:
        """The values of ascending cells, along the last axis, from the laws themselves."""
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

    def spans(self, n_cells: int) -> Spans:
        """The probabilities that all cells but the outermost two read."""
        cell = self.mass / n_cells
        found: list[tuple[float, float] | None] = []
        for outside in (self.below, self.above):
            near, far = outside + cell, min(outside + self.mass - cell, 0.5 + cell / 2)
            near, far = near - 2 * snap_distance(near), far + 2 * snap_distance(far)
            found.append((float(near), float(far)) if near <= far and n_cells > 2 else None)
        return found


class GridValues:
    """A portfolio on a grid. The engine evaluates all but a caller's functions, and the ``ends``.

    A cell that holds just one step of a ``rounded`` law takes the value above the step.
    """

    def __init__(
        self, portfolio: Portfolio, grid: Grid, n_cells: int, rounded: Mask | None = None
    ) -> None:
        self.portfolio, self.grid, self.n_cells, self.rounded = portfolio, grid, n_cells, rounded
        #: For each law, the values of the outermost cells.
        self.ends = np.array(grid.values(portfolio, np.array([0.0, n_cells - 1]), n_cells))
        side = {"lower": 0, "mean": None}.get(grid.kind, 1)
        self._batches, self._spans = Batches.of(portfolio, side, rounded), grid.spans(n_cells)
        errors = np.where(self._batches.is_atoms, 0.0, np.inf)
        costly = grid.kind == "mean" and errors.size >= _MANY_LAWS
        if any(self._spans) and n_cells * (_QUANTILES_PER_MEAN if costly else 1) >= _FITTED_CELLS:
            own = _are_functions(portfolio) & (grid.kind != "mean")
            errors = np.where(own, np.inf, errors if own.all() else self._batches.fit(self._spans))
        self.on_host: Mask = np.isinf(errors)
        #: The most by which polynomials can move a row of cell means.
        self.error = float(portfolio.counts @ np.where(self.on_host, 0.0, errors))

    def at(self, engine: Engine, laws: Integers, cells: Cells) -> DeviceArray:
        """A line of runs for each of the laws. The cells' ``starts`` may be in any memory."""
        grid, batches = self.grid, self._batches
        out = engine.xp.empty((*cells.starts.shape, cells.length), np.float64)
        limits = grid.below, grid.mass, grid.above, self.n_cells, grid.split(self.n_cells)
        window = Window._make([*map(float, limits), _KINDS[grid.kind], False])
        ends, starts = engine.upload(self.ends[laws]), uploaded(engine, cells).starts

        def fill(batch: Any, source: Integers, steps_up: bool = False) -> None:
            if (source >= 0).any():
                where = cells._replace(starts=starts), window._replace(steps_up=steps_up)
                engine.fill(out, Fill(batch, engine.upload(source.astype(np.int32)), ends, *where))

        hosted = np.flatnonzero(self.on_host[laws])
        numbers = cells._replace(starts=engine.download(starts)) if hosted.size else cells
        if hosted.size and self._small is not None:
            values = self._small[laws[:, None, None], numbers.of(slice(None))]
            engine.xp.copyto(out, engine.upload(values))
        for k in hosted.tolist() if self._small is None else ():
            engine.xp.copyto(out[k], engine.upload(self._evaluate(laws[k], numbers.of(k))))
        if (fitted := ~(self.on_host | batches.is_atoms)[laws]).any():
            fill(batches.polynomials(engine), np.where(fitted, laws, -1))
        if atoms := batches.atoms(engine, self._spans, laws):
            rounded = np.zeros(laws.size, bool) if self.rounded is None else self.rounded[laws]
            for steps_up in (False, True):
                fill(atoms[0], np.where(rounded == steps_up, atoms[1], -1), steps_up)
        for samples in batches.samples(engine, laws):
            fill(*samples)
        return out

    def whole(self) -> Floats:
        """Every law's values, on the host."""
        laws = np.arange(len(self.ends))
        cells = Cells(np.zeros((laws.size, 1), np.int64), self.n_cells)
        values: Floats = self.at(select_engine("numpy"), laws, cells)[:, 0]
        return np.maximum.accumulate(values, axis=1, out=values)

    @cached_property
    def _small(self) -> Floats | None:
        """Of a small grid, the values of all the host's laws at once."""
        if self.n_cells >= _FITTED_CELLS or not (hosted := np.flatnonzero(self.on_host)).size:
            return None
        values = np.zeros((self.on_host.size, self.n_cells))
        laws = self.portfolio if self.on_host.all() else self.portfolio.some(hosted)
        values[hosted] = self.grid.values(laws, np.arange(float(self.n_cells)), self.n_cells)
        values[hosted, 0], values[hosted, -1] = self.ends[hosted].T
        sound = (values[:, 1:] >= values[:, :-1]).all(axis=1) & np.isfinite(values[:, 1:-1]).all(
            axis=1
        )
        for law in np.flatnonzero(~sound).tolist():
            values[law] = self._evaluate(law, np.arange(self.n_cells))
        return values

    def _evaluate(self, law: int, numbers: Integers) -> Floats:
        order = np.argsort(numbers, axis=None, kind="stable")
        cells, values = numbers.take(order).astype(np.float64), np.empty(numbers.size)
        with naming(self.portfolio.subject(law)):
            for start in range(0, cells.size, _CELLS_AT_ONCE):
                part = slice(start, start + _CELLS_AT_ONCE)
                values[part] = self.grid.values(self.portfolio.laws[law], cells[part], self.n_cells)
            first, last = cells == 0, cells == self.n_cells - 1
            if not np.isfinite(values[~(first | last)]).all():
                raise ValueError("its quantile function is not finite inside (0, 1)")
            values[first], values[last] = self.ends[law]
            check_ascending(values)
        found = np.empty(numbers.shape)
        found.put(order, np.maximum.accumulate(values))
        return found


def uploaded(engine: Engine, cells: Cells) -> Cells:
    """Cells from any memory, as the engine takes them."""
    starts = engine.xp.ascontiguousarray(engine.upload(cells.starts), dtype=np.int64)
    return cells._replace(starts=starts)


def _are_functions(portfolio: Portfolio) -> Mask:
    """A caller's function is checked at every cell, which polynomials would not do."""
    return np.array([isinstance(law, QuantileFunction) for law in portfolio.laws])


def on_engine(portfolio: Portfolio) -> bool:
    """Whether an engine is expected to evaluate every law."""
    return not _are_functions(portfolio).any()


def have_few_steps(portfolio: Portfolio, n_rows: int) -> Mask:
    most = min(n_rows // _CELLS_PER_STEP, _MOST_STEPS)
    return np.array([isinstance(x, Atoms) and x.is_few(most) for x in portfolio.laws])


def aligned_rows(edges: Floats) -> int:
    """The fewest equal cells of (0, 1) that have a boundary at every edge; 1 if too many."""
    n_rows = 1
    while (off := edges[abs(edges * n_rows - np.round(edges * n_rows)) > 1e-11 * n_rows]).size:
        finer = math.lcm(n_rows, Fraction(off[0]).limit_denominator(_MAX_ALIGNED_ROWS).denominator)
        if finer == n_rows or finer > _MAX_ALIGNED_ROWS:
            return 1
        n_rows = finer
    return n_rows
