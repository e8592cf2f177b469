"""Ends that a coupling attains: its rows are made afresh, and measured."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._checker import doubt, families, layers, sums
from gpu_ra._checker import evidence as ev
from gpu_ra._checker.question import Question, Scale
from gpu_ra._checker.risks import (
    Array,
    need,
    range_mean,
    rounding_of,
)

_TOTALS: dict[str, Any] = {"sum": np.sum, "product": np.prod, "max": np.max, "min": np.min}


def of_rows(q: Question, values: Array, weights: Array, upper: bool) -> float:
    if q.distortion is not None:
        unbounded = any(np.isinf(risk.at(0.0, high=True)) for risk in q.states[0][1])
        return q.distortion.of(values, weights, upper, unbounded)
    if q.layer:
        return float(weights @ layers.payouts(q, values))
    if q.threshold is not None:
        return float(
            weights[
                q.reaches(values)
                if q.worst
                else ~q._replace(threshold=-q.threshold).reaches(-values)
            ].sum()
        )
    if q.depths is None:
        return float(weights @ (values - weights @ values) ** 2)
    if q.is_var and not q.worst:
        return -range_mean(-values, weights, *[float(1 - q.depths[0])] * 2)
    return range_mean(values, weights, *map(float, q.depths))


def observed(q: Question, upper: bool, _: ev.ObservedRows) -> float:
    totals = _TOTALS[q.aggregate](q.table(), axis=0)
    need(upper != q.worst and q.meets_cap(totals.var()), "the rows are not allowed here")
    if q.aggregate != "sum":
        q = q._replace(
            scale=Scale(0.0, 0.0, rounding_of(*[q.threshold or 0] * len(q.states[0][1])))
        )
    return of_rows(q, totals, np.full(totals.size, 1 / totals.size), upper)


def coupling(q: Question, upper: bool, evidence: ev.ClosedForm | ev.Cells) -> float:
    """A coupling's own measure. A closed form is also the most, or the least, that any can have."""
    convex = q.is_convex
    need(q.aggregate == "sum" and (convex or not upper), "it is for another measure")
    need(upper == q.worst or q.doubted in (None, 1), "it ignores the model")
    owns = getattr(evidence, "each", None) or [evidence] * len(q.states)
    if upper == q.worst:
        for (_, risks), own in zip(q.states, owns, strict=True):
            extreme = isinstance(own, ev.ClosedForm) and own.opposed != q.worst
            need(convex and (extreme or len(risks) == 1), "a coupling cannot give this end")
        q.effort.assumed.add(
            "in convex order the comonotonic sum is greatest, and an opposed pair least"
        )
        q = q._replace(cap=None)
    together = isinstance(evidence, ev.ClosedForm) and not evidence.opposed
    if (
        together
        and convex
        and q.depths
        and len(q.states) == 1
        and not (q.cap is not None or q.distortion or q.layer)
    ):
        mass = float(q.depths[1])  # tail means of risks that rise together add up
        starts = np.zeros(len(risks := q.risks()))
        return math.fsum(families.means(risks, starts, starts + mass, q.effort)[:, int(upper)])
    effort = replace(q.effort, power=2) if q.cap is not None else q.effort
    found = [
        (w, *sums.attained(x, own, effort)) for (w, x), own in zip(q.states, owns, strict=True)
    ]
    need(len(found) == 1 or (q.depths and q.cap is None), "over states it is for a shortfall")
    need(q.meets_cap(variance := found[0][3]), f"the variance is {variance:.9g}, over the cap")
    if q.depths is None and q.threshold is None:
        weights, _, _, lows, highs = found[0][1]
        centre, doubt = weights @ (lows + highs) / 2, weights @ (highs - lows) / 2
        return (
            variance if upper else weights @ (centre - np.clip(centre, lows, highs)) ** 2 - doubt**2
        )
    laws = [
        (w, *(spread.spread() if upper else (rows.mean_low if convex else rows.low, rows.weight)))
        for w, rows, spread, _ in found
    ]
    return of_rows(
        q,
        np.concatenate([x for _, x, _ in laws]),
        np.concatenate([w * p for w, _, p in laws]),
        upper,
    )


def paired(q: Question, upper: bool, evidence: ev.Paired) -> float:
    need(upper != q.worst and q.doubted is not None, "it is an inner end under a doubted share")
    totals = doubt.paired(q.table(), q.doubted, evidence)
    return of_rows(q, totals, np.full(totals.size, 1 / totals.size), upper)
