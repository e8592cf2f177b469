"""What an arrangement of cell means proves about the true laws.

Cell means lie below the laws in convex order, so their row sums alone prove nothing. The rows
become a true coupling when each risk ranges over its cell, and that coupling is what is bounded.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_ra._laws.derived import Comonotonic
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.quadrature import Antiderivative
from gpu_ra._matrix.store import Store
from gpu_ra._order.cells import CellEnds
from gpu_ra._types import EPSILON, Floats, Integers

Function = Callable[[Floats], Floats]

_OUTER_CELLS = 32


def mean_error(store: Store, portfolio: Portfolio) -> float:
    """A row's rounding: a cell's mean is a difference of integrals n_rows times its size."""
    sizes = abs(portfolio.mean([0.0, 0.5], [0.5, 1.0]).value).sum(axis=1, keepdims=True)
    return (16 * store.n_rows + store.n_columns + 256) * EPSILON * float(portfolio.total(sizes)[0])


def variance_ceiling(store: Store, portfolio: Portfolio, variances: Floats) -> float:
    """The rows' variance, plus that within the cells, where the risks are left independent."""
    on_grid = store.table_variances()
    within = float(portfolio.counts @ (variances * (1 + 1e-13) - on_grid).clip(min=0))
    deviation = np.sqrt(store.engine.moments(store.sums).variance) + mean_error(store, portfolio)
    return float(deviation**2 + within)


class _OuterCells(NamedTuple):
    """The outermost cells of one unbounded tail, from its end inwards."""

    means: Floats
    spreads: Floats
    rows: list[Integers]  #: for each risk that has this law


def expectation_ceiling(store: Store, portfolio: Portfolio, f: Function) -> float:
    """An upper bound on E f(S), for convex f.

    A row whose cells are bounded is at worst split between its least and greatest total, which
    is Edmundson and Madansky's inequality. The outer cells of an unbounded tail are integrated.
    """
    if store.n_rows == 1:  # its one cell may have two unbounded ends; any coupling will do
        return sum(Comonotonic(portfolio).expectation(f))
    down, up, spread, tails = _survey(store, portfolio)
    sums, error = store.engine.download(store.sums), mean_error(store, portfolio)
    ends = np.stack([sums - down, sums + up])
    with np.errstate(all="ignore"):
        values = f(ends)
        hurts = np.where(values[1] > values[0], error, -error)
        chance = np.where(down + up > 0, (down + hurts) / (down + up), 0).clip(0, 1)
        chances = np.stack([1 - chance, chance])
        terms = np.where(chances > 0, chances * values, 0).sum(axis=0)[spread == 0] / store.n_rows
        total = float(terms.sum() + 1024 * EPSILON * abs(terms).sum())

        def outer(law: Law, top: bool, cells: _OuterCells) -> float:
            """By Jensen, a cell with share s of its row's spread counts s, moving 1/s as far."""

            def integrand(p: Floats) -> Floats:
                cell = np.minimum(p * store.n_rows, cells.means.size - 1).astype(int)
                offset, result = law.quantile(p, top) - cells.means[cell], np.zeros(p.size)
                for rows in (rows[cell] for rows in cells.rows):
                    share = cells.spreads[cell] / spread[rows]
                    result += share * (chances[:, rows] * f(ends[:, rows] + offset / share)).sum(
                        axis=0
                    )
                return result

            edges = np.arange(1, cells.means.size + 1) / store.n_rows
            breaks = np.append(edges, law.breaks(top))
            area = Antiderivative(integrand, law.reach(top), edges[-1], breaks, law.blur(top))
            return float(np.sum(area.between(0, edges[-1])))

        total += sum(outer(portfolio.laws[law], top, cells) for (law, top), cells in tails.items())
    return np.inf if np.isnan(total) else total


def _survey(
    store: Store, portfolio: Portfolio
) -> tuple[Floats, Floats, Floats, dict[tuple[int, bool], _OuterCells]]:
    """How far each row's bounded cells can fall and rise, and the spread of its outer ones."""
    n_outer = min(max(store.n_rows // (8 * store.n_columns), 1), _OUTER_CELLS)

    @lru_cache(maxsize=1)
    def cells(law: int) -> tuple[Floats, CellEnds]:
        means = next(store.values(np.array([law])))[0]
        return means, CellEnds.of(portfolio.laws[law], 0.0, 1.0, 0.0, store.n_rows)

    down, up, spread = np.zeros((3, store.n_rows))
    tails: dict[tuple[int, bool], _OuterCells] = {}
    orders = (order for chunk in store.orders() for order in chunk)
    for law, order in zip(portfolio.source.tolist(), orders, strict=True):
        means, (least, most) = cells(law)
        falls, rises = (means - least).clip(min=0), (most - means).clip(min=0)
        for top, end in ((False, least[0]), (True, most[-1])):
            if np.isinf(end):
                part = slice(None, -n_outer - 1, -1) if top else slice(n_outer)
                spreads = (falls if top else rises)[part] + 1e-300
                tail = tails.setdefault((law, top), _OuterCells(means[part].copy(), spreads, []))
                tail.rows.append(order[part].copy())
                spread[order[part]] += tail.spreads
                falls[part] = rises[part] = 0
        down[order] += falls
        up[order] += rises
    return down, up, spread, tails
