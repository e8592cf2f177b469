"""What an arrangement of cell means proves about the true laws.

Cell means lie below the laws in convex order, so their row sums alone prove nothing. The rows
become a true coupling when each risk ranges over its cell, and that coupling is what is bounded.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, has_few_steps
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics import allowances
from gpu_ra._numerics.quadrature import Antiderivative
from gpu_ra._types import EPSILON, Floats, Integers

Function = Callable[[Floats], Floats]

_OUTER_CELLS = 32  # further in, a cell of even a heavy tail is nearly a straight line


def mean_error(n_cells: int, portfolio: Portfolio) -> float:
    """A row's rounding: a cell's mean is a difference of integrals n_cells times its size."""
    sizes = abs(portfolio.mean([0.0, 0.5], [0.5, 1.0]).value).sum(axis=1, keepdims=True)
    return allowances.of_row(16 * n_cells + portfolio.n_risks) * float(portfolio.total(sizes)[0])


def cells_evidence(levels: Sequence[Level], portfolio: Portfolio, steps_up: bool) -> dict[str, Any]:
    """Each level's orders, and the rows of an earlier level that it stands for."""
    whole, stores = levels[0].store, [level.store for level in levels]
    finer = [
        {"orders": x.orders, "parent": stores.index(x.parent[0]), "rows": x.parent[1]}
        for x in levels[1:]
    ]
    rounded = np.array([steps_up and has_few_steps(law, whole.n_rows) for law in portfolio.laws])
    return {"levels": [{"orders": whole}, *finer], "rounded": rounded[portfolio.source]}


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
    return square + float((variances * (1 + allowances.SUM_ERROR) - on_grid).clip(min=0).sum())


class _OuterCells(NamedTuple):
    """The outermost cells of one unbounded tail, from its end inwards."""

    law: Law
    top: bool
    edges: Floats
    means: Floats
    spreads: Floats
    rows: Integers  #: a line for each risk that has this law


class _Survey(NamedTuple):
    """For each row of a level, how far its bounded cells can move, and its outer ones' spread."""

    down: Floats
    up: Floats
    spread: Floats
    tails: list[_OuterCells]


class Rows:
    """The rows of a matrix of cell means, as the risks range over their cells.

    A row whose cells are bounded is at worst split between its least and greatest total, which is
    Edmundson and Madansky's inequality. The outer cells of an unbounded tail are integrated: by
    Jensen, one with a share s of its row's spread counts s, and moves 1/s as far.
    """

    def __init__(self, levels: Sequence[Level], portfolio: Portfolio, piecewise: bool) -> None:
        """For a rising, ``piecewise`` linear measure, a tail has only one outer cell."""
        self._error = mean_error(max(level.n_cells for level in levels), portfolio)
        self._tails, parts, n_before = list[_OuterCells](), [], 0
        for level in levels:
            level.survey = level.survey or _survey(level, portfolio, piecewise)
            *figures, tails = level.survey
            sums = level.store.engine.download(level.store.sums)
            weights = np.full(sums.size, 1 / level.n_cells)
            parts.append(np.array([*figures, sums, weights])[:, level.kept])
            places = n_before + np.cumsum(level.kept) - 1
            for tail in tails:
                assert tail.means.size == 1 or len(levels) == 1
                if (rows := tail.rows[level.kept[tail.rows[:, 0]]]).size:
                    self._tails.append(tail._replace(rows=places[rows]))
            n_before = places[-1] + 1
        self._down, self._up, self._spread, sums, self._weights = np.hstack(parts)
        self._ends = np.stack([sums - self._down, sums + self._up])

    def expectation(self, f: Function) -> float:
        """An upper bound on E f(S), for convex f."""
        with np.errstate(all="ignore"):
            total, chances = self._bounded(f)

            def outer(cells: _OuterCells) -> float:
                law, top, edges, means, spreads, _ = cells

                def integrand(p: Floats) -> Floats:
                    cell = np.minimum(p / edges[1], means.size - 1).astype(int)
                    offset, result = law.quantile(p, top) - means[cell], np.zeros(p.size)
                    for rows in cells.rows[:, cell]:
                        share = spreads[cell] / self._spread[rows]
                        values = f(self._ends[:, rows] + offset / share)
                        result += share * (chances[:, rows] * values).sum(axis=0)
                    return result

                breaks = np.append(edges[1:], law.breaks(top))
                area = Antiderivative(
                    integrand, law.least_depth(top), edges[-1], breaks, law.blur(top)
                )
                return float(np.sum(area.between(0, edges[-1])))

            total += sum(map(outer, self._tails))
        return np.inf if np.isnan(total) else total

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
        for law, top, edges, means, spreads, rows in self._tails:
            share = spreads / self._spread[rows]
            retention = means + share * (t - self._ends[:, rows] - self._error)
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
        terms = np.where(chances > 0, chances * values, 0).sum(axis=0) * self._weights
        terms = terms[self._spread == 0]
        return float(terms.sum() + allowances.SUM_ERROR * abs(terms).sum()), chances

    def _chances(self, error: Any) -> Floats:
        spread = self._down + self._up
        chance = np.where(
            spread > 0, (self._down + error) / np.where(spread > 0, spread, 1), 0
        ).clip(0, 1)
        return np.stack([1 - chance, chance])


def _survey(level: Level, portfolio: Portfolio, piecewise: bool) -> _Survey:
    n_rows = level.store.n_rows
    n_outer = 1 if piecewise else min(max(n_rows // (8 * portfolio.n_risks), 1), _OUTER_CELLS)
    down, up, spread = np.zeros((3, n_rows))
    edges, known = np.arange(n_outer + 1) / level.n_cells, None
    tails: dict[tuple[int, bool], tuple[Floats, Floats]] = {}
    holders = defaultdict[tuple[int, bool], list[Integers]](list)
    for law, (cells, means, order) in zip(portfolio.source.tolist(), level.columns(), strict=True):
        if level.cells is not None or law != known:
            least, most = _cell_ends(portfolio.laws[law], cells, level.n_cells)
            known = law
        falls, rises = (means - least).clip(min=0), (most - means).clip(min=0)
        if piecewise:  # a cell that was rounded up only ever lowers its row
            falls[rises == 0] = 0
        for top, end in ((False, least[0]), (True, most[-1])):
            if np.isinf(end):
                part = slice(None, -n_outer - 1, -1) if top else slice(n_outer)
                spreads = (falls if top else rises)[part] + 1e-300
                own = tails.setdefault((law, top), (means[part].copy(), spreads))
                holders[law, top].append(order[part].copy())
                spread[order[part]] += own[1]
                falls[part] = rises[part] = 0
        wide = np.flatnonzero(falls + rises)
        down[order[wide]] += falls[wide]
        up[order[wide]] += rises[wide]
    outer = [
        _OuterCells(portfolio.laws[law], top, edges, *own, np.array(holders[law, top]))
        for (law, top), own in tails.items()
    ]
    return _Survey(down, up, spread, outer)


def _cell_ends(law: Law, cells: Floats, n_cells: int) -> tuple[Floats, Floats]:
    """The least and greatest value in each cell. A smooth law's neighbours share theirs."""
    lower, upper = (Grid(0.0, 1.0, 0.0, kind) for kind in ("lower", "upper"))
    least = lower.table(law, cells, n_cells)
    if not law.smooth:
        return least, upper.table(law, cells, n_cells)
    most, last = np.roll(least, -1), np.diff(cells, append=np.inf) > 1
    most[last] = upper.table(law, cells[last], n_cells)
    return least, most
