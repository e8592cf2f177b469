"""Ends when a ``share`` of a table's probability may be paired differently."""

import math
from typing import Any

import numpy as np

from gpu_ra._checker.risks import EDGE, Array, need, placed


def paired(table: Array, share: float, evidence: dict[str, Any]) -> Array:
    """The totals of the table, taken several times over, with some rows paired afresh."""
    rows, totals = evidence["rows"], np.tile(table.sum(axis=0), evidence["repeats"])
    need(
        np.unique(rows).size == rows.size <= share * totals.size * (1 + 1e-13), "too many rows move"
    )
    if rows.size:
        need(rows.min() >= 0, "a row is counted twice")
        columns = zip(np.sort(table[:, rows % table.shape[1]]), evidence["orders"], strict=True)
        totals[rows] = sum(placed(values, order) for values, order in columns)
    return totals


def most(own: Array, prices: Array, share: float) -> float:
    """A mean of h, when the prices of any row are at least its h."""
    gains = np.sort(np.maximum(prices - own, 0))[::-1]
    return float(
        float(own.sum() + gains @ np.clip(share * own.size - np.arange(own.size), 0, 1)) / own.size
    )


def probability(table: Array, share: float, evidence: dict[str, Any], threshold: float) -> float:
    reached = 1.0 * (table.sum(axis=0) >= threshold)
    if "starts" not in evidence:
        return float(reached.mean() + share)
    starts, width = evidence["starts"][:, None], evidence["width"]
    excess = starts.sum() + width - threshold
    need(
        width > 0 and excess <= 1e-14 * (abs(starts).sum() + width), "the prices miss the threshold"
    )
    return most(reached, ((table - starts) / width).clip(0, 1).sum(axis=0), share)


def var(table: Array, share: float, evidence: dict[str, Any], mass: float) -> float:
    if "rank" in evidence:  # fewer rows than that lie above it, and only the share can join them
        need((evidence["rank"] - 1) / table.shape[1] + share < mass - EDGE, "the rank is too great")
        return float(np.sort(table.sum(axis=0))[-evidence["rank"]])
    need(probability(table, share, evidence, evidence["at"]) < mass, "the total can be reached")
    return float(evidence["at"])


def worst_shortfall(table: Array, share: float, evidence: dict[str, Any], mass: float) -> float:
    t, prices = (
        evidence["starts"].sum(),
        np.maximum(table - evidence["starts"][:, None], 0).sum(axis=0),
    )
    return float(t + most(np.maximum(table.sum(axis=0) - t, 0), prices, share) / mass)


def best_shortfall(table: Array, share: float, evidence: dict[str, Any], mass: float) -> float:
    """The least t + E (S - t)₊ / mass. The premium falls with t, and is at least mean - t."""
    totals, ts, premiums = table.sum(axis=0), evidence["retentions"], []
    for t, (*lows, weight, alone) in zip(ts, evidence["prices"], strict=True):
        need(0 <= min(weight, alone) <= max(weight, alone) <= 1, "the weights are no mean")
        rises, room = table - np.array(lows)[:, None], t - math.fsum(lows)
        apart = (
            (np.maximum(rises - room, 0) + np.minimum(rises, 0)).sum(axis=0)
            if room >= 0
            else totals - t
        )
        prices = weight * ((1 - alone) * (totals - t) + alone * apart)
        premiums.append(
            max(-most(-np.maximum(totals - t, 0), -prices, share), totals.mean() - t, 0)
        )
    need(np.diff(ts) >= 0, "the retentions do not rise")
    before = ts[0] + (totals.mean() - ts[0]) / mass
    return float(min(before, (ts[:-1] + np.array(premiums[1:]) / mass).min(), ts[-1]))
