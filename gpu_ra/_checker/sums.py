"""What evidence says of the law of the whole sum: one that is attained, or one below them all."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import optimize, special

from gpu_ra._checker import evidence as ev
from gpu_ra._checker.risks import (
    Array,
    Effort,
    Risk,
    Slices,
    Unsupported,
    between,
    each,
    integrals,
    need,
    placed,
    rounding_of,
    slices,
)

_OUTER = np.exp(-np.sinh(np.linspace(7.2, 0, 1024)))  # cuts of an outermost cell


def hull(heights: Array, widths: Array) -> Array:
    """The slopes of the least concave function above some points."""
    return optimize.isotonic_regression(
        np.diff(heights) / widths, weights=widths, increasing=False
    ).x


def floor(
    risks: Sequence[Risk], evidence: ev.Floor | None, effort: Effort
) -> tuple[Array, Array, float]:
    """A law under every sum in convex order, but that its mean may be too low by the last figure.

    Some event of probability t holds the top b of each risk. There a risk is at least its bottom
    t - b besides, which bounds the integral of the sum's top t. The same holds for -S.
    """
    if evidence is None:
        need(len(risks) == 1, "only a single risk is its own floor")
        parts = slices(risks, np.array([0.0, 1.0]), effort)[1]
        return (
            parts.mean_low,
            parts.weight,
            float(parts.weight @ (parts.mean_high - parts.mean_low)),
        )
    logits, tops, bottoms = evidence.logits, evidence.top, evidence.bottom
    t, rest = special.expit(logits), special.expit(-logits)
    need(
        (np.diff(logits) > 0).all() and tops.shape == bottoms.shape == (len(risks), t.size),
        "the depths are malformed",
    )
    need(
        np.array([tops.sum(axis=0) / t, bottoms.sum(axis=0) / rest]) <= 1 + 1e-13,
        "the depths overspend",
    )

    def one(risk: Risk, top: Array, bottom: Array) -> Array:
        low, high = integrals(risk, np.concatenate([top, rest - bottom, [1.0]]), effort)
        under, over = integrals(risk.negated, np.append(bottom, t - top), effort)
        n = t.size
        return np.concatenate([low[:n] - over[n:], under[:n] - high[n:-1], [low[-1], high[-1]]])

    *heights, least, most = np.sum(each(one, risks, tops, bottoms), axis=0)
    from_top, from_bottom = np.reshape(heights, (2, -1))
    surplus = np.maximum(  # less its rounding, which a narrow slice would magnify
        (from_top - t * most - 4e-15 * abs(from_top)) * (rest > 1e-7),
        (from_bottom + rest * least - 4e-15 * abs(from_bottom)) * (t > 1e-7),
    )
    widths = np.where(
        np.append(logits, 1) <= 0,
        np.diff(t, prepend=0, append=1),
        -np.diff(rest, prepend=1, append=0),
    )
    values = least + hull(np.pad(np.nan_to_num(surplus).clip(min=0), 1), widths)
    if all(each(Risk.is_whole, risks)):  # a sum of whole numbers lies above this spread onto them
        wholes, shares = np.divmod(values, 1)
        return (
            np.append(wholes, wholes + 1),
            np.append(1 - shares, shares) * np.tile(widths, 2),
            0.0,
        )
    return values, widths, most - least


def attained(
    risks: Sequence[Risk], evidence: ev.Evidence, effort: Effort
) -> tuple[Slices, Slices, float]:
    """A coupling's rows; the same, for a convex bound; and the variance of its sum, from above."""
    if isinstance(evidence, ev.ClosedForm):
        need(len(risks) == 2 or not evidence.opposed, "only two risks can be opposed")
        rows = slices(risks, np.array([0.0, 1.0]), effort, evidence.opposed)[1]
        within = rows.weight @ ((rows.high - rows.mean_low) * (rows.mean_high - rows.low))
        return rows, rows, _variance_of_means(rows) + within
    if not isinstance(evidence, ev.Cells) or not evidence.levels or evidence.each:
        raise Unsupported(f"this {evidence.kind} is no coupling")
    levels, plain, convex, within = evidence.levels, [], [], 0.0
    columns = zip(
        risks,
        [False] * len(risks) if evidence.rounded is None else evidence.rounded,
        *(x.orders for x in levels),
        strict=True,
    )
    totals, outer = [np.zeros((2, 4, 1)) for _ in levels], [dict[int, Array]() for _ in levels]
    known: dict[Risk, Array] = {}
    for n_columns, (risk, rounded, *orders) in enumerate(columns):
        for k, (cells, n_cells, kept) in enumerate(layout := _cells(levels, orders)):
            if len(levels) > 1 or risk not in known:
                known = dict([*known.items()][-8:]) | {
                    risk: _moments(risk, cells, n_cells, kept[orders[k]], effort)
                }
            *own, variances, n_steps = known[risk]
            both, within = np.array([own, own]), within + variances.sum() / n_cells
            if rounded:  # a tail mean only rises if a cell with a lone step is rounded up
                lone = (n_steps == 1) & (cells > 0) & (cells < n_cells - 1)
                both[1][:, lone] = own[1][lone]
            for place, top in ((0, False), (-1, True)) if not risk.edges and n_cells > 1 else ():
                if cells[place] == top * (n_cells - 1) and kept[row := orders[k][place]]:
                    finely = between([risk], [top], _OUTER / n_cells, effort)[1:]
                    outer[k][row], both[1][:, place] = outer[k].get(row, 0) + np.array(finely), 0
            need(totals[k].shape[-1] == cells.size or not n_columns, "the columns differ in length")
            totals[k] = totals[k] + placed(both, orders[k])
    for (_, n_cells, kept), (own, inner), ends in zip(layout, totals, outer, strict=True):
        weighted = np.vstack([kept / n_cells, inner])
        plain.append(np.vstack([kept / n_cells, own])[:, kept])
        convex += [
            np.vstack([np.diff(_OUTER) / n_cells, inner[:, [row]] + x]) for row, x in ends.items()
        ]
        convex.append(weighted[:, kept & ~np.isin(np.arange(kept.size), list(ends))])
    # Within their cells the risks are left independent.
    return (
        (rows := Slices(*np.hstack(plain))),
        Slices(*np.hstack(convex)),
        _variance_of_means(rows) + within,
    )


def _cells(levels: Sequence[ev.Level], orders: Sequence[Array]) -> list[tuple[Array, int, Array]]:
    """For each level, one risk's cells, how many its grid has, and which rows are not cut finer."""
    found = [(np.arange(orders[0].size), orders[0].size, np.ones(orders[0].size, bool))]
    for level, order in zip(levels[1:], orders[1:], strict=True):
        if level.parent is None or level.rows is None:
            raise Unsupported("a finer level does not say which rows it cuts")
        (cells, n_cells, kept), chosen = found[level.parent], level.rows
        need(kept[chosen].all() and order.size % np.unique(chosen).size == 0, "a row is cut twice")
        kept[chosen], parts = False, order.size // np.unique(chosen).size
        finer = cells[np.isin(orders[level.parent], chosen)][:, None] * parts + np.arange(parts)
        found.append((finer.ravel(), n_cells * parts, np.ones(order.size, bool)))
    return found


def _moments(risk: Risk, cells: Array, n_cells: int, kept: Array, effort: Effort) -> Array:
    """Each cell's least and greatest value, its mean from both sides, most variance and steps."""
    starts = n_cells - 1 - cells[kept]
    edges, found = np.union1d(starts, starts + 1), np.zeros((6, cells.size))
    owner, parts = slices([risk], edges / n_cells, effort, wanted=np.isin(edges[:-1], starts))
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    need(firsts.size == edges.size - 1, "the cells are too fine for the atoms")
    weights = parts.weight / np.add.reduceat(parts.weight, firsts)[owner]
    low, high = np.minimum.reduceat(parts.low, firsts), np.maximum.reduceat(parts.high, firsts)
    low[-1] = risk.at(edges[-1] / n_cells) if edges[-1] == n_cells else low[-1]
    means = [np.add.reduceat(weights * x, firsts).clip(low, high) for x in parts[3:]]
    squares = np.maximum(*((x - means[0][owner]) ** 2 for x in parts[3:]))
    squares += (parts.high - parts.mean_low) * (parts.mean_high - parts.low)
    steps = np.bincount(owner[1:], (np.diff(owner) == 0) & (np.diff(parts.low) != 0), firsts.size)
    moments = np.array([low, high, *means, np.add.reduceat(weights * squares, firsts), steps])
    found[:, kept] = moments[:, np.searchsorted(edges, starts)]
    return found


def _variance_of_means(rows: Slices) -> float:
    centre = rows.weight @ (rows.mean_low + rows.mean_high) / 2
    return float(
        rows.weight @ np.maximum(abs(rows.mean_low - centre), abs(rows.mean_high - centre)) ** 2
    )


def scenarios(risks: Sequence[Risk], prices: Sequence[Array]) -> tuple[Array, Array]:
    """Every scenario's total, and its price less the mean price, which every coupling pays."""
    values, surpluses = list[Array](), list[Array]()
    for risk, own in zip(risks, prices, strict=True):
        need(risk.edges is not None, "a programme needs atoms")
        parts = slices([risk], np.array([0.0, 1.0]), Effort(1, False))[1]
        atoms, places = np.unique(parts.low, return_inverse=True)
        need(atoms.size == own.size, "the prices are for other atoms")
        values, surpluses = [*values, atoms], [*surpluses, own - own[places] @ parts.weight]
    need(math.prod(map(len, values)) <= 2**24, "there are too many scenarios")
    surplus = reduce(np.add.outer, surpluses).ravel() + rounding_of(*prices)
    return reduce(np.add.outer, values).ravel(), surplus
