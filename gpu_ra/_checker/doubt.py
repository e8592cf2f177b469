"""Ends when a ``share`` of a table's probability may be paired differently."""

import math

import numpy as np

from gpu_ra._checker.evidence import DoubtedShare, Paired
from gpu_ra._checker.risks import EDGE, Array, Unsupported, need, placed, rounding_of


def paired(table: Array, share: float, evidence: Paired) -> Array:
    """The totals of the table, taken several times over, with some rows paired afresh."""
    need(evidence.repeats * table.shape[1] <= 2**28, "the table is repeated too often")
    rows, totals = evidence.rows, np.tile(table.sum(axis=0), evidence.repeats)
    need(
        np.unique(rows).size == rows.size <= share * totals.size * (1 + 1e-13), "too many rows move"
    )
    if rows.size:
        columns = zip(np.sort(table[:, rows % table.shape[1]]), evidence.orders, strict=True)
        totals[rows] = sum(placed(values, order) for values, order in columns)
    return totals


def most(own: Array, prices: Array, share: float) -> float:
    """A mean of h, when the prices of any row are at least its h."""
    gains = np.sort(np.maximum(prices - own, 0))[::-1]
    return float(
        float(own.sum() + gains @ np.clip(share * own.size - np.arange(own.size), 0, 1)) / own.size
    )


def probability(table: Array, share: float, evidence: DoubtedShare, threshold: float) -> float:
    reached = 1.0 * (table.sum(axis=0) >= threshold)
    if evidence.starts is None:
        return float(reached.mean() + share)
    starts, width = _starts(table, evidence), evidence.width or 0.0
    excess, rounding = starts.sum() + width - threshold, rounding_of(*starts, width, threshold)
    need(width > 0 and excess <= rounding, "the prices miss the threshold")
    prices = sum((x - t).clip(0, width) for x, t in zip(table, starts, strict=True)) / width
    need(2 * rounding < width, "the prices are lost in rounding")
    return most(reached, prices / (1 - max(excess, 0) / width), share)


def var(table: Array, share: float, evidence: DoubtedShare, mass: float) -> float:
    if (rank := evidence.rank) is not None:  # fewer rows lie above it, and only the share can join
        need((rank - 1) / table.shape[1] + share < mass - EDGE, "the rank is too great")
        return float(np.sort(table.sum(axis=0))[-rank])
    if evidence.at is None:
        raise Unsupported("it has neither a rank nor a total")
    need(probability(table, share, evidence, evidence.at) < mass, "the total can be reached")
    return float(evidence.at)


def worst_shortfall(table: Array, share: float, evidence: DoubtedShare, mass: float) -> float:
    starts = _starts(table, evidence)
    t, prices = starts.sum(), np.maximum(table - starts, 0).sum(axis=0)
    premium = most(np.maximum(table.sum(axis=0) - t, 0), prices, share)
    return float(t + (premium + rounding_of(*starts)) / mass)


def _starts(table: Array, evidence: DoubtedShare) -> Array:
    if evidence.starts is None or evidence.starts.size != len(table):
        raise Unsupported("the starts are not one for each risk")
    return evidence.starts[:, None]


def best_shortfall(table: Array, share: float, evidence: DoubtedShare, mass: float) -> float:
    """The least t + E (S - t)₊ / mass. The premium falls with t, and is at least mean - t."""
    totals, ts, premiums = table.sum(axis=0), evidence.retentions, []
    if ts is None or evidence.prices is None or evidence.prices.shape != (ts.size, len(table) + 2):
        raise Unsupported("the prices are not one line for each retention")
    for t, (*lows, weight, alone) in zip(ts, evidence.prices, strict=True):
        need(0 <= min(weight, alone) <= max(weight, alone) <= 1, "the weights are no mean")
        room, apart = t - math.fsum(lows), totals - t
        if alone and room >= 0:
            rises = (x - low for x, low in zip(table, lows, strict=True))
            apart = sum(x - x.clip(0, room) for x in rises)
        prices = weight * ((1 - alone) * (totals - t) + alone * apart)
        prices -= rounding_of(t, *lows)
        premiums.append(
            max(-most(-np.maximum(totals - t, 0), -prices, share), totals.mean() - t, 0)
        )
    need(np.diff(ts) >= 0, "the retentions do not rise")
    before = ts[0] + (totals.mean() - ts[0] - rounding_of(ts[0])) / mass
    return float(min(before, (ts[:-1] + np.array(premiums[1:]) / mass).min(), ts[-1]))
