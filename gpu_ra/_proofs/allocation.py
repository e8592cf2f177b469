"""Sharing a budget of probability among risks, which is what the analytic bounds optimise.

Risk j gets a depth b_j, and is judged on the window [b_j, b_j + width] from the top of its law.
Every allocation gives a valid bound, so these searches need only be good, never exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats, Integers

_NEWTON_STEPS = 12
_NUDGE = 1e-3
_MAX_LOG_STEP = 12.0
_UNITS = 48
_ZOOMS = 5

#: For each candidate width, the cost of each block at each of the shares given.
BlockCosts = Callable[[Floats], Floats]


def gaps(portfolio: Portfolio, depths: Floats, widths: Floats, spans: Any = None) -> Floats:
    """How far each law's quantile falls across its window.

    A window that reaches nearly to the bottom is better given by ``spans``, which is 1 - width.
    """
    with np.errstate(all="ignore"):
        if spans is not None:
            return portfolio.quantile(depths, top=True) - portfolio.quantile(
                (spans - depths).clip(min=0)
            )
        ends = portfolio.quantile(np.hstack([depths, np.minimum(depths + widths, 1.0)]), top=True)
        return ends[:, : widths.size] - ends[:, widths.size :]


def balance(
    portfolio: Portfolio,
    widths: Floats,
    budgets: Floats,
    start: Floats | None = None,
    spans: Floats | None = None,
) -> Floats:
    """Depths (laws × candidates) that spend each budget and make the gaps equal.

    Equal gaps are the condition for an interior optimum. They are found by Newton's method in
    log depth and log gap, where a Pareto tail is nearly a straight line.
    """
    counts, size = portfolio.counts[:, None], widths.size
    shares = np.ones((len(counts), 1)) if start is None else np.maximum(start, 1e-200)
    shares = np.broadcast_to(shares / portfolio.total(shares), (len(counts), size))
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS if len(counts) > 1 else 0):
            depths = shares * budgets
            nudged = np.hstack([depths, depths * np.exp(-_NUDGE)])
            logs = np.log(
                gaps(
                    portfolio,
                    nudged,
                    np.tile(widths, 2),
                    None if spans is None else np.tile(spans, 2),
                ).clip(1e-300, 1e300)
            )
            log_gaps = np.nan_to_num(logs[:, :size])
            give = 1 / np.fmax((logs[:, size:] - log_gaps) / _NUDGE, 0.02)
            spent = counts * shares * give
            level = (spent * log_gaps).sum(axis=0) / spent.sum(axis=0)
            for _ in range(3):
                moved = shares * np.exp(
                    ((log_gaps - level) * give).clip(-_MAX_LOG_STEP, _MAX_LOG_STEP)
                )
                total = portfolio.total(moved)
                level += np.log(total) * total / portfolio.total(moved * give)
            moved = np.maximum(moved / total, 1e-200)
            change, shares = portfolio.total(abs(moved - shares)), moved
            if not change.max() > 1e-4:
                break
    return shares * budgets


def best_split(costs: BlockCosts, n_blocks: int, n_candidates: int) -> Floats:
    """Shares (blocks × candidates) that sum to 1 and have a low total cost, of any shape.

    Dynamic programming finds the best split on a lattice; the lattice then closes in on it.
    """
    base, unit = np.zeros((n_blocks, n_candidates)), np.full(n_candidates, 1 / _UNITS)
    for _ in range(_ZOOMS):
        table = costs(base[:, :, None] + unit[:, None] * np.arange(_UNITS + 1))
        shares = base + unit * _cheapest(np.nan_to_num(table, nan=1e300, posinf=1e300))
        base = np.maximum(shares - unit * min(2, 12 / n_blocks), 0)
        unit = (1 - base.sum(axis=0)) / _UNITS
    return np.asarray(shares)


def _cheapest(table: Floats) -> Integers:
    """The units for each block that use all of them at least cost: a min-plus convolution."""
    units = np.arange(_UNITS + 1)
    left = units[:, None] - units
    total, choices = table[0], []
    for block in table[1:]:
        options = np.where(left >= 0, total[:, left] + block[:, None, :], np.inf)
        choices.append(options.argmin(axis=2))
        total = options.min(axis=2)
    remaining, taken = np.full(table.shape[1], _UNITS), []
    for choice in reversed(choices):
        taken.append(choice[np.arange(remaining.size), remaining])
        remaining = remaining - taken[-1]
    return np.array([remaining, *reversed(taken)])
