"""Ends of the expected payout of a layer on the total."""

import math
from dataclasses import replace

import numpy as np

from gpu_ra._checker import evidence as ev
from gpu_ra._checker import sums
from gpu_ra._checker.question import Question
from gpu_ra._checker.risks import Array, Risk, each, mean, need, placed, rounding_of


def payouts(q: Question, totals: Array) -> Array:
    return (totals - q.layer[0]).clip(0, q.layer[1])


def covers(q: Question, upper: bool, evidence: ev.SingleCovers) -> float:
    """Σ gⱼ is at least W, or at least the total less Σ tⱼ + (n - 1) r."""
    need(q.worst and upper, "it is the upper end of a worst case")
    (attachment, limit), risks = q.layer, q.risks()
    starts, widths, gap = evidence.starts, evidence.widths, evidence.gap
    need(starts.shape == widths.shape == (len(risks),), "the covers are not one for each risk")
    need((whole := math.fsum(widths)) >= limit, "the covers are narrower than the layer")
    parts = [*starts, whole, (len(risks) - 1) * gap, -attachment, -limit]
    excess = max(math.fsum(parts), 0) + rounding_of(np.array(parts))
    need(excess < 1e-6 * whole, "the covers start too high")

    def paid(risk: Risk, start: float, width: float) -> float:
        def cover(x: Array) -> Array:
            return np.minimum((x - start).clip(0, width) + (x - start - width - gap).clip(0), whole)

        own = (risk.sides[1] if risk.sides else risk).mapped(cover)
        return mean(own, 0, 1, replace(q.effort, focus=1.0))[1]

    return float(limit / whole * (math.fsum(each(paid, risks, starts, widths)) + excess))


def rows(q: Question, upper: bool, evidence: ev.LayerRows) -> float:
    """Each cell of the top ``mass`` takes its least value. The rest pays at least nothing."""
    need(q.worst and not upper, "it is the lower end of a worst case")
    totals, known = 0.0, dict[Risk, Array]()
    for risk, order in zip(q.risks(attained=True), evidence.orders, strict=True):
        need(np.ndim(totals) == 0 or np.size(totals) == order.size, "the columns differ in length")
        if risk not in known:
            known = {risk: risk.at(evidence.mass * (np.arange(order.size, 0, -1) / order.size))}
        totals = totals + placed(known[risk], order)
    return float(evidence.mass * payouts(q, totals).mean())


def transport(q: Question, upper: bool, evidence: ev.Transport) -> float:
    """For any prices, the mean payout lies between the extremes of a payout and its surplus."""
    need(upper == q.worst, "it is an outer end")
    totals, surpluses = sums.scenarios(q.risks(), evidence.prices[0].states[0])
    paid = payouts(q, totals)
    return float((paid + surpluses).max() if upper else (paid - surpluses).min())
