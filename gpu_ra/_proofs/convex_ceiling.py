"""What an arrangement of cell means proves about the true laws.

Cell means lie below the laws in convex order, so their row sums alone prove nothing. The rows
become a true coupling when each risk ranges over its cell, and that coupling is what is bounded.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._engine.laws import Cells
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.integrals import integrals
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.stacks import by_kind
from gpu_ra._matrix.grids import GridValues
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics import allowances
from gpu_ra._types import EPSILON, Floats, Integers

Function = Callable[[Floats], Floats]

_OUTER_CELLS = 32  # further in, a cell of even a heavy tail is nearly a straight line
_POINTS_AT_ONCE = 2**17


def mean_error(means: GridValues) -> float:
    """A row's error. A cell's mean may be a difference of integrals n_cells times its size."""
    share = allowances.of_row(16 * means.n_cells + means.portfolio.n_risks)
    return share * means.portfolio.size + means.error


def cells_evidence(levels: Sequence[Level]) -> dict[str, Any]:
    """Each level's orders, and the rows of an earlier level that it stands for."""
    whole, stores = levels[0].means, [level.store for level in levels]
    finer = [
        {"orders": x.store, "parent": stores.index(x.parent[0].store), "rows": x.parent[1]}
        for x in levels[1:]
    ]
    rounded = np.asarray(whole.rounded)[whole.portfolio.source]
    return {"levels": [{"orders": stores[0]}, *finer], "rounded": rounded}


def variance_ceiling(levels: Sequence[Level]) -> float:
    """The rows' variance, plus that within the cells, where the risks are left independent."""
    portfolio, between, on_grid = levels[0].means.portfolio, 0.0, 0.0
    centre = float(portfolio.total(portfolio.mean().value)[0])
    for level in levels:
        distances = abs(level.sums[level.kept] - centre) + mean_error(level.means)
        between += float(np.square(distances).sum()) / level.n_cells
        finer = (x for x in levels[1:] if x.parent[0].store is level.store)
        replaced = sum(x.replaced_squares.sum() for x in finer)
        total = level.squares[0] * (1 - allowances.of_additions(2 * portfolio.n_risks))
        kept = math.sqrt(max(total - level.squares[1] - replaced, 0))
        on_grid += max(kept - math.sqrt(distances.size) * level.means.error, 0) ** 2 / level.n_cells
    on_grid *= 1 - allowances.of_shares(len(levels))
    return between + max(float(portfolio.counts @ portfolio.variances) - on_grid, 0.0)


class _OuterCells(NamedTuple):
    """The outermost cells at one end, from there inwards, with a line for each risk.

    They have no width if the risk is bounded there.
    """

    widths: Floats
    means: Floats
    spreads: Floats
    rows: Integers


class Rows:
    """The rows of a matrix of cell means, as the risks range over their cells.

    A row whose cells are bounded is at worst split between its least and greatest total, which is
    Edmundson and Madansky's inequality. The outer cells of an unbounded tail are integrated: by
    Jensen, one with a share s of its row's spread counts s, and moves 1/s as far.
    """

    def __init__(self, levels: Sequence[Level], piecewise: bool) -> None:
        """For a rising, ``piecewise`` linear measure, a tail has only one outer cell."""
        self._portfolio = portfolio = levels[0].means.portfolio
        count = int(np.clip(levels[0].n_cells // (8 * portfolio.n_risks), 1, _OUTER_CELLS))
        shape = portfolio.n_risks, 1 if piecewise else count
        assert shape[1] == 1 or len(levels) == 1
        self._tails = [
            _OuterCells._make([*np.zeros((3, *shape)), np.zeros(shape, int)]) for _ in range(2)
        ]
        parts: list[Floats] = []
        for level in levels:
            down, up = level.falls.copy(), level.rises.copy()
            places = sum(part.shape[1] for part in parts) + np.cumsum(level.kept) - 1
            for top in (False, True):
                self._take_outer(level, top, places, down, up)
            rounding = allowances.of_row(portfolio.n_risks) * level.store.magnitude
            constants = np.outer([1 / level.n_cells, mean_error(level.means)], np.ones(up.size))
            moves = np.array([down, up]) + rounding * (down + up > 0)
            parts.append(np.vstack([moves, level.sums, constants])[:, level.kept])
        self._down, self._up, sums, self._weights, self._error = np.hstack(parts)
        self._ends = np.stack([sums - self._down, sums + self._up])
        self._spread = sum(
            (np.bincount(x.rows.ravel(), x.spreads.ravel(), sums.size) for x in self._tails),
            start=np.zeros(sums.size),
        )

    def _take_outer(
        self, level: Level, top: bool, places: Integers, down: Floats, up: Floats
    ) -> None:
        """Note the outer cells in a level's kept rows, and take their moves out of those rows'."""
        tail, engine = self._tails[top], level.store.engine
        rows, unbounded = level.outer_rows(top, count := tail.rows.shape[1])
        if not (risks := np.flatnonzero(unbounded & level.kept[rows[:, 0]])).size:
            return
        laws, rows = self._portfolio.source[risks], rows[risks]
        cells = Cells(np.full((risks.size, 1), top * (level.n_cells - count)), count)
        means, least, most = (
            engine.download(values.at(engine, laws, cells))[:, 0, :: -1 if top else 1]
            for values in (level.means, *level.limits[:2])
        )
        falls, rises = (means - least).clip(min=0), (most - means).clip(min=0)
        for moves, own in ((down, falls), (up, rises)):
            np.maximum(moves - np.bincount(rows.ravel(), own.ravel(), moves.size), 0, out=moves)
        spreads = (falls if top else rises) + 1e-300
        spreads[:, 0] = level.limits[2][laws, int(top)]
        tail.widths[risks], tail.rows[risks] = 1 / level.n_cells, places[rows]
        tail.means[risks], tail.spreads[risks] = means, spreads

    def expectation(self, f: Function) -> float:
        """An upper bound on E f(S), for convex f. It takes rows of one level alone."""
        with np.errstate(all="ignore"):
            total, chances = self._bounded(f)
            for top, tail in zip((False, True), self._tails, strict=True):
                for some, risks in self._portfolio.by_count:
                    unbounded = np.flatnonzero(tail.widths[risks[:, 0], 0])
                    laws = [(some or self._portfolio).laws[k] for k in unbounded.tolist()]
                    for own in by_kind(laws):
                        cells = _OuterCells._make(x[risks[unbounded[own]]] for x in tail)
                        total += self._outer_mean([laws[k] for k in own], cells, top, f, chances)
        return np.inf if np.isnan(total) else total

    def _outer_mean(
        self, laws: Sequence[Law], cells: _OuterCells, top: bool, f: Function, chances: Floats
    ) -> float:
        """``cells`` is (laws, risks, cells), from one level. The laws are of one kind."""
        width, (_, n_copies, count) = cells.widths[0, 0, 0], cells.rows.shape
        assert (cells.widths == width).all()

        def integrand(x: Floats, p: Floats, lines: Integers) -> Floats:
            law, cell = lines[:, None], np.minimum(p / width, count - 1).astype(int)
            offsets, result = x - cells.means[law, 0, cell], np.zeros(p.shape)
            for first in range(0, n_copies, step := max(_POINTS_AT_ONCE // p.size, 1)):
                rows = cells.rows[law, first : first + step, cell]
                shares = cells.spreads[law, :1, cell] / self._spread[rows]
                values = f(self._ends[:, rows] + offsets[..., None] / shares)
                result += (shares * (chances[:, rows] * values).sum(axis=0)).sum(axis=-1)
            return result

        return float(integrals(laws, top, integrand, width * np.arange(1, count + 1)).sum())

    def quantiles(self, depths: Floats) -> Floats:
        """Nearly the sum's, at some depths. The outer cells count as their rows' other values."""
        order = np.argsort(-self._ends.ravel(), kind="stable")
        above = np.cumsum((self._chances(self._error) * self._weights).ravel()[order])
        places = np.searchsorted(above, depths).clip(max=order.size - 1)
        return np.unique(self._ends.ravel()[order[places]])

    def shortfall(self, mass: float) -> float:
        """An upper bound on ES, which is the least over t of t + E (S - t)₊ / mass."""
        retentions: list[float] = self.quantiles(mass * np.array([1, 0.5, 0.1])).tolist()
        return min(t + self.premium(t) / mass for t in retentions)

    def premium(self, t: float) -> float:
        """An upper bound on E (S - t)₊."""
        total, chances = self._bounded(lambda x: np.maximum(x - t, 0))
        for top, tail in zip((False, True), self._tails, strict=True):
            for laws, risks in self._portfolio.by_count if tail.widths.any() else ():
                own = _OuterCells._make(x[risks] for x in tail)
                total += self._outer_premium(laws or self._portfolio, own, top, t, chances)
        return np.inf if np.isnan(total) else total

    def _outer_premium(
        self, laws: Portfolio, cells: _OuterCells, top: bool, t: float, chances: Floats
    ) -> float:
        """``cells`` is (laws, risks, cells). Each is taken at both ends of its row."""
        edges = [cells.widths * (np.arange(cells.widths.shape[-1]) + k) for k in (0, 1)]
        share = cells.spreads / np.where(cells.widths > 0, self._spread[cells.rows], 1)
        retention = cells.means + share * (t - self._ends[:, cells.rows] - self._error[cells.rows])
        retention, near, far, weights = (
            np.hstack(list(np.broadcast_to(x, retention.shape))).reshape(len(share), -1)
            for x in (retention, *edges, chances[:, cells.rows])
        )
        cut = np.clip(laws.beyond(retention, top), near, far)
        start, stop = (near, cut) if top else (cut, far)
        area, error = laws.integral(start, stop, top)
        premiums = area + error - retention * (stop - start) + 8 * EPSILON * abs(retention) * stop
        return float((weights * premiums.clip(min=0)).sum())

    def _bounded(self, f: Function) -> tuple[float, Floats]:
        """What the rows with no outer cell give, and every row's chance of each of its ends."""
        values = f(self._ends)
        chances = self._chances(np.where(values[1] > values[0], self._error, -self._error))
        terms = np.where(chances > 0, chances * values, 0).sum(axis=0) * self._weights
        terms = terms[self._spread == 0]
        return float(terms.sum() + allowances.SUM_ERROR * abs(terms).sum()), chances

    def _chances(self, error: Any) -> Floats:
        spread = self._down + self._up
        chance = np.where(
            spread > 0, (self._down + error) / np.where(spread > 0, spread, 1), 0
        ).clip(0, 1)
        return np.stack([1 - chance, chance])
