"""Pictures of results, with Matplotlib from the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, which it returns and saves to ``path`` if given.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._api.risk_table import MEASURES, RiskTable
from gpu_ra._api.sensitivity import Sensitivity
from gpu_ra._bounds.bound import Bound
from gpu_ra._io.figures import BEST, NEUTRAL, WORST, drawing, literal
from gpu_ra._matrix.matrix import QuantileMatrix, ranks
from gpu_ra._mixing.ladder import Mixability
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._order.directional import DirectionalSum
from gpu_ra._sums.countermonotonic import CountermonotonicSum
from gpu_ra._types import PathLike

__all__ = [
    "bounds",
    "convergence",
    "copula",
    "crossings",
    "directional",
    "ladder",
    "narrowing",
    "sensitivity",
]

_POINTS, _UNITS = 4000, 25
_KNOWN = {
    "max_correlation": "cap on the average correlation",
    "max_variance": "cap on the variance of the sum",
    "trusted": "trusted share of the rows",
}


def bounds(table: RiskTable, path: PathLike | None = None, *, ax: Any = None) -> Any:
    """The best, comonotonic and worst case against the level, with the brackets as bars.

    >>> from gpu_ra import risk_table
    >>> figure = bounds(risk_table([range(1, 101)] * 2, [0.9, 0.95]), "bounds.png")
    >>> figure.axes[0].get_ylabel()
    'VaR of the sum'
    """
    order, name = np.argsort(table.levels), MEASURES[table.measure]
    levels = np.array(table.levels)[order]
    best, worst = ([side[k] for k in order] for side in (table.best, table.worst))
    with drawing(
        ax, path, f"What dependence can do to {name}", "level", f"{name} of the sum"
    ) as ax:
        _draw_range(ax, levels, best, worst)
        ax.plot(
            levels,
            np.array(table.comonotonic)[order],
            "o--",
            color=NEUTRAL,
            label="comonotonic",
            markersize=3,
        )
        if table.observed:
            ax.plot(levels, np.array(table.observed)[order], "x", color="black", label="observed")
        ax.set_xscale("logit")
        shown = levels[np.unique(np.linspace(0, levels.size - 1, 7).round().astype(int))]
        ax.set_xticks(shown, [f"{level:.6g}" for level in shown])
        if 0 < 30 * min(b.value for b in best) < max(b.value for b in worst) < np.inf:
            ax.set_yscale("log")
        ax.set_xticks([], minor=True)
    return ax.figure


def narrowing(tables: Sequence[RiskTable], path: PathLike | None = None, *, ax: Any = None) -> Any:
    """The best and worst case at the last level, from tables that differ in a cap or trusted share.

    >>> from gpu_ra import risk_table
    >>> losses = {"fire": [1, 2, 3, 9], "flood": [4, 0, 8, 1]}
    >>> tables = [risk_table(losses, 0.6, trusted=share) for share in (0, 0.5, 1)]
    >>> narrowing(tables).axes[0].get_xlabel()
    'trusted share of the rows'
    """
    given = [table.worst[-1].parameters for table in tables]
    keyword = next((key for key in _KNOWN if given and all(key in own for own in given)), None)
    if keyword is None or len({(table.measure, table.levels[-1]) for table in tables}) > 1:
        raise ValueError(
            f"give tables of one measure and level, each made with one of {', '.join(_KNOWN)}"
        )
    tables = sorted(tables, key=lambda table: table.worst[-1].parameters[keyword])
    x, name = sorted(own[keyword] for own in given), MEASURES[tables[0].measure]
    title = f"What knowing more does to {name} at {tables[0].levels[-1]:g}"
    with drawing(ax, path, title, _KNOWN[keyword], f"{name} of the sum") as ax:
        _draw_range(
            ax, x, [table.best[-1] for table in tables], [table.worst[-1] for table in tables]
        )
        if observed := tables[0].observed:
            ax.axhline(observed[-1], color=NEUTRAL, linestyle="--", linewidth=0.8, label="observed")
    return ax.figure


def _draw_range(ax: Any, x: Any, best: Sequence[Bound], worst: Sequence[Bound]) -> None:
    for label, colour, side in (("worst", WORST, worst), ("best", BEST, best)):
        ax.plot(x, [b.value for b in side], "o-", color=colour, label=label, markersize=4)
        ax.vlines(x, [b.lower for b in side], [b.upper for b in side], color=colour)
    values = ([b.value for b in side] for side in (best, worst))
    ax.fill_between(x, *values, color=NEUTRAL, alpha=0.1, linewidth=0)


def convergence(bound: Bound, path: PathLike | None = None, *, ax: Any = None) -> Any:
    """The bracket's relative width as the search went, with a line for each grid.

    >>> from gpu_ra import worst_var
    >>> convergence(worst_var([[1, 2, 3]] * 3, 0.5)).axes[0].get_title()
    'The bracket of worst_var'
    """
    rows, widths = np.array(bound.trace or [(0, bound.upper - bound.lower)]).T
    widths = np.maximum(widths / (abs(bound.value) or 1), 1e-16)
    steps, rtol = np.arange(widths.size), bound.record["options"].get("rtol", DEFAULT_RTOL)
    title = f"The bracket of {bound.measure}"
    with drawing(ax, path, title, "rounds of sweeps", "width / value") as ax:
        grids = np.split(steps, np.flatnonzero(np.diff(rows)) + 1)
        for grid in grids:
            label = f"{rows[grid[0]]:,.0f} rows" if rows[grid[0]] and len(grids) < 9 else None
            ax.plot(grid, widths[grid], "o-", markersize=4, label=label)
        ax.axhline(rtol, color=NEUTRAL, linewidth=0.8, linestyle="--", label="rtol")
        ax.set_yscale("log")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax.figure


def copula(
    result: Bound | QuantileMatrix,
    path: PathLike | None = None,
    *,
    risks: tuple[Any, Any] = (0, 1),
    ax: Any = None,
) -> Any:
    """The ranks of two risks, given by name or place, in a coupling's rows.

    >>> from gpu_ra import worst_var
    >>> copula(worst_var([[1, 2, 3]] * 3, 0.5), risks=("X3", 0)).axes[0].get_xlabel()
    'rank of X3 on the grid'
    """
    matrix = result.coupling if isinstance(result, Bound) else result
    if matrix is None or matrix.n_risks < 2:
        raise ValueError("a copula needs a coupling of two or more risks")
    places = [matrix.names.index(risk) if isinstance(risk, str) else risk for risk in risks]
    rows = np.random.default_rng(0).choice(
        matrix.n_rows, min(matrix.n_rows, _POINTS), replace=False
    )
    x, y = (ranks(matrix, rows, places).T + 0.5) / matrix.n_rows
    title = (
        f"The dependence behind {result.measure}" if isinstance(result, Bound) else "The coupling"
    )
    with drawing(
        ax, path, title, *(f"rank of {literal(matrix.names[k])} on the grid" for k in places)
    ) as ax:
        ax.scatter(x, y, s=3 if x.size > 500 else 12, color=WORST, alpha=0.6, linewidths=0)
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return ax.figure


def ladder(result: Mixability, path: PathLike | None = None, *, ax: Any = None) -> Any:
    """The least variance found against the number of rows, with the fitted rate.

    >>> from gpu_ra import check_mixability
    >>> ladder(check_mixability([[0, 1]] * 3, n_rows=64)).axes[0].get_title()
    'Verdict: not mixable'
    """
    m, variances = result.n_rows.astype(float), result.variances
    with drawing(ax, path, f"Verdict: {result.verdict}", "rows m", "variance of the sum") as ax:
        ax.plot(m, variances, "o-", color=BEST, label="least found")
        ax.set_xscale("log", base=2) if m.size else ax.text(
            0.5, 0.5, "a mean is infinite", ha="center"
        )
        if np.isfinite(result.rate) and (variances > 0).all():
            fitted = variances[-1] * (m / m[-1]) ** result.rate
            ax.plot(m, fitted, "--", color=NEUTRAL, label=f"rate {result.rate:.2f}")
            ax.set_yscale("log")
    return ax.figure


def directional(total: DirectionalSum, path: PathLike | None = None, *, ax: Any = None) -> Any:
    """Pairs drawn from the directional lower coupling, above the line y = x.

    >>> from gpu_ra import directional_sum
    >>> directional(directional_sum({"net": [1, 2], "gross": [2, 3]})).axes[0].get_ylabel()
    'gross'
    """
    pairs = total.sample(_POINTS)
    low, high = np.quantile(pairs, [0.002, 0.99])
    with drawing(ax, path, "The directional lower coupling", *map(literal, total.names)) as ax:
        ax.axline((low, low), slope=1, color=NEUTRAL, linewidth=0.8, linestyle=":", label="y = x")
        ax.scatter(*pairs.T, s=5, color=BEST, alpha=0.6, linewidths=0)
        margin = 0.04 * (high - low) or 1.0
        ax.set(
            xlim=(low - margin, high + margin), ylim=(low - margin, high + margin), aspect="equal"
        )
    return ax.figure


def crossings(
    total: CountermonotonicSum, x: float, path: PathLike | None = None, *, ax: Any = None
) -> Any:
    """The counter-monotonic sum g, and where it crosses ``x``.

    >>> from gpu_ra import countermonotonic_sum
    >>> crossings(countermonotonic_sum([[0, 4], [0, 1]]), 2).axes[0].lines[-1].get_label()
    '1 crossing(s)'
    """
    u, points = (
        (np.arange(_POINTS) + 0.5) / _POINTS,
        [crossing.u for crossing in total.crossings(x)],
    )
    g = total.g(u)
    with drawing(
        ax, path, "The counter-monotonic sum", f"u, the rank of {literal(total.names[0])}", "g(u)"
    ) as ax:
        ax.plot(u, g, color=BEST, linewidth=1)
        ax.axhline(x, color=NEUTRAL, linewidth=0.8, linestyle="--", label=f"x = {x:,.6g}")
        ax.plot(
            points,
            [x] * len(points),
            "o",
            color=WORST,
            markersize=4,
            label=f"{len(points)} crossing(s)",
        )
        low, high = min(np.quantile(g, 0.005), x), max(np.quantile(g, 0.995), x)
        ax.set_ylim(low - (margin := 0.08 * (high - low) or 1.0), high + margin)
    return ax.figure


def sensitivity(result: Sensitivity, path: PathLike | None = None, *, ax: Any = None) -> Any:
    """A bar for each of the 25 worst units, from its best case to its worst, about the model's.

    >>> import gpu_ra as ra
    >>> figure = sensitivity(ra.sensitivity({"a": [0, 0, 1, 9], "b": [4, 0, 0, 1]}, 0.5))
    >>> figure.axes[0].get_xlabel()
    'VaR of the sum'
    """
    name, units = MEASURES[result.measure], result.units[:_UNITS]
    title = "If only one unit's pairing with the rest is freed"
    with drawing(ax, path, title, f"{name} of the sum", "") as ax:
        for bounds, colour, label in ((result.best, BEST, "best"), (result.worst, WORST, "worst")):
            moves = [bound.value - result.value for bound in bounds[:_UNITS]]
            ax.barh(
                range(len(units)), moves, left=result.value, color=colour, label=f"{label} case"
            )
        ax.axvline(result.value, color=NEUTRAL, label="the model")
        ax.set_yticks(range(len(units)), map(literal, units))
        ax.invert_yaxis()
        ax.legend()
    return ax.figure
