"""What an arrangement of cell means proves about the true laws.

Cell means lie below the laws in convex order, so their row sums alone prove nothing. The rows
become a true coupling when each risk ranges over its cell, and that coupling is what is bounded.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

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


def expectation_ceiling(store: Store, portfolio: Portfolio, f: Function) -> float:
    """An upper bound on E f(S), for convex f.

    A row whose cells are bounded is at worst split between its least and greatest total, which
    is Edmundson and Madansky's inequality. The outer cells of an unbounded tail are integrated.
    """
    n_rows = store.n_rows
    n_outer = min(max(n_rows // (8 * store.n_columns), 1), _OUTER_CELLS)

    @lru_cache(maxsize=1)
    def cells(law: int) -> tuple[Floats, CellEnds]:
        means = next(store.values(np.array([law])))[0]
        return means, CellEnds.of(portfolio.laws[law], 0.0, 1.0, 0.0, n_rows)

    down, up, sharers = np.zeros((3, n_rows))
    outer: dict[tuple[int, bool], tuple[Floats, list[Integers]]] = {}
    orders = (order for chunk in store.orders() for order in chunk)
    for law, order in zip(portfolio.source.tolist(), orders, strict=True):
        means, (least, most) = cells(law)
        falls, rises = means - least, most - means
        for top, end in enumerate((least[0], most[-1])):
            if np.isinf(end):
                part = slice(None, -n_outer - 1, -1) if top else slice(n_outer)
                falls[part] = rises[part] = 0
                sharers[order[part]] += 1
                outer.setdefault((law, bool(top)), (means[part].copy(), []))[1].append(
                    order[part].copy()
                )
        down[order] += falls.clip(min=0)
        up[order] += rises.clip(min=0)
    sums = store.engine.download(store.sums)
    ends = np.stack([sums - down, sums + up])
    with np.errstate(all="ignore"):
        high = np.where(down + up > 0, (down + mean_error(store, portfolio)) / (down + up), 0).clip(
            0, 1
        )
        low = np.where(down + up > 0, (up + mean_error(store, portfolio)) / (down + up), 1).clip(
            0, 1
        )
        values = f(ends)
        chance = np.where(values[1] > values[0], high, 1 - low)  # whichever way rounding hurts
        chances = np.stack([1 - chance, chance])
        terms = np.where(chances > 0, chances * values, 0).sum(axis=0)[sharers == 0] / n_rows
        total = float(terms.sum() + 1024 * EPSILON * abs(terms).sum())
        for (law, at_top), (means, copies) in outer.items():
            rows = np.array(copies)
            total += _outer_cells(
                portfolio.laws[law],
                at_top,
                n_rows,
                means,
                f,
                ends[:, rows],
                chances[:, rows],
                sharers[rows],
            )
    return np.inf if np.isnan(total) else total


def _outer_cells(
    law: Law,
    top: bool,
    n_rows: int,
    means: Floats,
    f: Function,
    ends: Floats,
    chances: Floats,
    sharers: Floats,
) -> float:
    """By Jensen, k unbounded cells in a row each answer for 1/k of it, moving k times as far."""

    def integrand(p: Floats) -> Floats:
        cell = np.minimum(p * n_rows, means.size - 1).astype(int)
        offset, total = law.quantile(p, top) - means[cell], np.zeros(p.size)
        for copy, k in enumerate(sharers):
            values = f(ends[:, copy, cell] + k[cell] * offset)
            total += (chances[:, copy, cell] * values).sum(axis=0) / k[cell]
        return total

    edges = np.arange(1, means.size + 1) / n_rows
    breaks = np.append(edges, law.breaks(top))
    value, error = Antiderivative(
        integrand, law.reach(top), edges[-1], breaks, law.blur(top)
    ).between(0, edges[-1])
    return float(value + error)
