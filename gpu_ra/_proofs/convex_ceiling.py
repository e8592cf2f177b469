"""What an arrangement of cell means proves about the true laws.

Cell means lie below the laws in convex order, so their row sums alone prove nothing. The rows
become a true coupling when each risk ranges over its cell, and that coupling is what is bounded.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.quadrature import Antiderivative
from gpu_ra._matrix.tables import Grid
from gpu_ra._matrix.zoom import Level
from gpu_ra._types import EPSILON, Floats, Integers

Function = Callable[[Floats], Floats]

_OUTER_CELLS = 32  # further in, a cell of even a heavy tail is nearly a straight line


def mean_error(n_cells: int, portfolio: Portfolio) -> float:
    """A row's rounding: a cell's mean is a difference of integrals n_cells times its size."""
    sizes = abs(portfolio.mean([0.0, 0.5], [0.5, 1.0]).value).sum(axis=1, keepdims=True)
    return (16 * n_cells + portfolio.n_risks + 256) * EPSILON * float(portfolio.total(sizes)[0])


def variance_ceiling(levels: Sequence[Level], portfolio: Portfolio) -> float:
    """The rows' variance, plus that within the cells, where the risks are left independent."""
    centres, on_grid = portfolio.mean().value[portfolio.source, 0], np.zeros(portfolio.n_risks)
    square = 0.0
    for level in levels:
        sums = level.store.engine.download(level.store.sums)[level.kept]
        error = mean_error(level.n_cells, portfolio)
        square += float(np.square(abs(sums - centres.sum()) + error).sum()) / level.n_cells
        for k, (_, means, order) in enumerate(level.columns()):
            on_grid[k] += np.square(means[level.kept[order]] - centres[k]).sum() / level.n_cells
    variances = np.array([sum(law.variance()) for law in portfolio.laws])[portfolio.source]
    return square + float((variances * (1 + 1e-13) - on_grid).clip(min=0).sum())


class _OuterCells(NamedTuple):
    """The outermost cells of one unbounded tail, from its end inwards."""

    means: Floats
    spreads: Floats
    rows: list[Integers]  #: for each risk that has this law


class Rows:
    """The rows of a matrix of cell means, as the risks range over their cells.

    A row whose cells are bounded is at worst split between its least and greatest total, which is
    Edmundson and Madansky's inequality. The outer cells of an unbounded tail are integrated: by
    Jensen, one with a share s of its row's spread counts s, and moves 1/s as far.
    """

    def __init__(self, levels: Sequence[Level], portfolio: Portfolio, piecewise: bool) -> None:
        """For a rising, ``piecewise`` linear measure, a tail has only one outer cell."""
        self._laws, self._n_rows = portfolio.laws, levels[-1].n_cells
        self._error, parts = mean_error(self._n_rows, portfolio), []
        for level in levels[::-1]:  # the last holds the outer cells, and its rows come first
            level.survey = level.survey or _survey(level, portfolio, piecewise)
            survey = level.survey[:3]
            sums = level.store.engine.download(level.store.sums)
            parts.append(
                np.array([*survey, sums, np.full(sums.size, 1 / level.n_cells)])[:, level.kept]
            )
        self._tails: dict[tuple[int, bool], _OuterCells] = levels[-1].survey[3]
        self._down, self._up, self._spread, sums, self._weights = np.hstack(parts)
        self._ends = np.stack([sums - self._down, sums + self._up])

    def expectation(self, f: Function) -> float:
        """An upper bound on E f(S), for convex f."""
        with np.errstate(all="ignore"):
            total, chances = self._bounded(f)

            def outer(law: Law, top: bool, cells: _OuterCells) -> float:
                def integrand(p: Floats) -> Floats:
                    cell = np.minimum(p * self._n_rows, cells.means.size - 1).astype(int)
                    offset, result = law.quantile(p, top) - cells.means[cell], np.zeros(p.size)
                    for rows in (rows[cell] for rows in cells.rows):
                        share = cells.spreads[cell] / self._spread[rows]
                        values = f(self._ends[:, rows] + offset / share)
                        result += share * (chances[:, rows] * values).sum(axis=0)
                    return result

                edges = np.arange(1, cells.means.size + 1) / self._n_rows
                breaks = np.append(edges, law.breaks(top))
                area = Antiderivative(integrand, law.reach(top), edges[-1], breaks, law.blur(top))
                return float(np.sum(area.between(0, edges[-1])))

            total += sum(
                outer(self._laws[k], top, cells) for (k, top), cells in self._tails.items()
            )
        return np.inf if np.isnan(total) else total

    def shortfall(self, mass: float) -> float:
        """An upper bound on ES, which is the least over t of t + E (S - t)₊ / mass."""
        order = np.argsort(-self._ends.ravel(), kind="stable")
        above = np.cumsum((self._chances(self._error) * self._weights).ravel()[order])
        # The outer cells are not in that order, so two retentions beyond its own are tried too.
        places = np.searchsorted(above, mass * np.array([1, 0.5, 0.1])).clip(max=order.size - 1)
        retentions: list[float] = np.unique(self._ends.ravel()[order[places]]).tolist()
        return min(t + self.premium(t) / mass for t in retentions)

    def premium(self, t: float) -> float:
        """An upper bound on E (S - t)₊."""
        total, chances = self._bounded(lambda x: np.maximum(x - t, 0))
        for (k, top), cells in self._tails.items():
            law, rows = self._laws[k], np.array(cells.rows)
            share, edges = (
                cells.spreads / self._spread[rows],
                np.arange(cells.means.size + 1) / self._n_rows,
            )
            retention = cells.means + share * (t - self._ends[:, rows] - self._error)
            cut = np.clip(law.beyond(retention, top), edges[:-1], edges[1:])
            start, stop = (edges[:-1], cut) if top else (cut, edges[1:])
            area, error = law.integral(start, stop, top)
            premiums = (
                area + error - retention * (stop - start) + 8 * EPSILON * abs(retention) * stop
            )
            total += float((chances[:, rows] * premiums.clip(min=0)).sum())
        return np.inf if np.isnan(total) else total

    def _bounded(self, f: Function) -> tuple[float, Floats]:
        """What the rows with no outer cell give, and every row's chance of each of its ends."""
        values = f(self._ends)
        chances = self._chances(np.where(values[1] > values[0], self._error, -self._error))
        terms = (np.where(chances > 0, chances * values, 0).sum(axis=0) * self._weights)[
            self._spread == 0
        ]
        return float(terms.sum() + 1024 * EPSILON * abs(terms).sum()), chances

    def _chances(self, error: Any) -> Floats:
        spread = self._down + self._up
        chance = np.where(
            spread > 0, (self._down + error) / np.where(spread > 0, spread, 1), 0
        ).clip(0, 1)
        return np.stack([1 - chance, chance])


def _survey(
    level: Level, portfolio: Portfolio, piecewise: bool
) -> tuple[Floats, Floats, Floats, dict[tuple[int, bool], _OuterCells]]:
    """How far each row's bounded cells can fall and rise, and the spread of its outer ones."""
    n_rows = level.store.n_rows
    n_outer = 1 if piecewise else min(max(n_rows // (8 * portfolio.n_risks), 1), _OUTER_CELLS)
    down, up, spread = np.zeros((3, n_rows))
    tails: dict[tuple[int, bool], _OuterCells] = {}
    known = None
    for law, (cells, means, order) in zip(portfolio.source.tolist(), level.columns(), strict=True):
        if level.cells is not None or law != known:
            grids = (Grid(0.0, 1.0, 0.0, kind) for kind in ("lower", "upper"))
            least, most = (grid.table(portfolio.laws[law], cells, level.n_cells) for grid in grids)
            known = law
        falls, rises = (means - least).clip(min=0), (most - means).clip(min=0)
        if piecewise:  # a cell that was rounded up only ever lowers its row
            falls[rises == 0] = 0
        for top, end in ((False, least[0]), (True, most[-1])):
            if np.isinf(end):
                part = slice(None, -n_outer - 1, -1) if top else slice(n_outer)
                spreads = (falls if top else rises)[part] + 1e-300
                tail = tails.setdefault((law, top), _OuterCells(means[part].copy(), spreads, []))
                tail.rows.append(order[part].copy())
                spread[order[part]] += tail.spreads
                falls[part] = rises[part] = 0
        wide = np.flatnonzero(falls + rises)
        down[order[wide]] += falls[wide]
        up[order[wide]] += rises[wide]
    return down, up, spread, tails
