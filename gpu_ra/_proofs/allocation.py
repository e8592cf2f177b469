"""Sharing a budget of probability among risks, which is what the analytic bounds optimise.

Risk j gets a depth b_j, and is judged on the window [b_j, b_j + width] from the top of its law.
Every allocation gives a valid bound, so these searches need only be good, never exact.
"""

from collections.abc import Callable

import numpy as np

from gpu_ra import _clock
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats, Integers

_NEWTON_STEPS = 12
_NUDGE = 1e-3
_MAX_LOG_STEP = 12.0
_FIRST_GAPS = 64
_LOW_STEPS = 4
_MANY_LAWS = 200  # their depths change so smoothly that a few gaps show them all
_UNITS = 48
_ZOOMS = 5

#: For each candidate width, the cost of each block at each of the shares given.
BlockCosts = Callable[[Floats], Floats]


def gaps(portfolio: Portfolio, depths: Floats, widths: Floats) -> Floats:
    """How far each law's quantile falls across its window."""
    with np.errstate(all="ignore"):
        ends = portfolio.quantile(np.hstack([depths, np.minimum(depths + widths, 1.0)]), top=True)
        return ends[:, : widths.size] - ends[:, widths.size :]


def balance(
    portfolio: Portfolio,
    widths: Floats,
    budgets: Floats,
    start: Floats | None = None,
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
            logs = np.log(gaps(portfolio, nudged, np.tile(widths, 2)).clip(1e-300, 1e300))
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
            if not change.max() > 1e-4 or _clock.halt_reason():
                break
    return shares * budgets


def over_lows(portfolio: Portfolio, budgets: Floats) -> Floats:
    """Depths that spend each ascending budget t on the tops that stand highest over their lows.

    A risk with depth b has its low at t - b from its bottom. Each gap between top and low gives one
    allocation with no search, so gaps are laid where the budgets need them, and interpolated.
    """
    deepest = max(budgets[0], 1e-40)
    ranges = portfolio.quantile(deepest, top=True, upper=True) - portfolio.quantile(
        deepest, upper=True
    )
    widest = float(ranges.clip(max=1e300).max())
    usual = np.ptp(portfolio.quantile([1e-3, 0.999]), axis=1).max() or widest or 1.0
    trial = np.geomspace(max(widest, usual), 1e-4 * usual, _FIRST_GAPS)
    lows = np.repeat(portfolio.quantile(0.25), trial.size, axis=1)
    depths, lows = _at_gaps(portfolio, trial, lows)
    many = portfolio.smooth and len(portfolio.laws) > _MANY_LAWS
    for count in (max(budgets.size // 4, _FIRST_GAPS), budgets.size)[: 2 - many]:
        spent = np.maximum.accumulate(portfolio.total(depths))
        wanted = budgets[np.linspace(0, budgets.size - 1, count).round().astype(int)]
        places = np.interp(np.log(wanted), np.log(spent + 1e-300), np.arange(trial.size))
        places = np.union1d(places, np.linspace(0, trial.size - 1, _FIRST_GAPS // 2))
        trial = np.exp(_between(np.log(trial), places))
        depths, lows = _at_gaps(portfolio, trial, _between(lows, places))
    depths = np.pad(depths, ((0, 0), (1, 0)))
    spent = np.maximum.accumulate(portfolio.total(depths))
    depths = _between(depths, np.interp(budgets, spent, np.arange(spent.size))) + 1e-300
    return np.asarray(depths * (budgets / portfolio.total(depths)))


def _at_gaps(portfolio: Portfolio, gaps: Floats, lows: Floats) -> tuple[Floats, Floats]:
    """Higher lows leave less over them, which lowers the lows again; so the steps are damped."""
    for step in range(_LOW_STEPS + 1):
        depths = np.nan_to_num(portfolio.guess_beyond(lows + gaps, top=True)).clip(0, 1)
        if step < _LOW_STEPS:
            below = (np.minimum(portfolio.total(depths), 1) - depths).clip(1e-40, 1 - 1e-9)
            lows = (lows + portfolio.quantile(below)) / 2
    return depths, lows


def _between(values: Floats, places: Floats) -> Floats:
    """Linear interpolation along the last axis."""
    before = np.minimum(places.astype(int), values.shape[-1] - 2)
    share = places - before
    return np.asarray(values[..., before] * (1 - share) + values[..., before + 1] * share)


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
        if _clock.halt_reason():
            break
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
