"""Ends that no coupling can pass, other than those of a tail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpu_ra._checker import doubt, sums
from gpu_ra._checker import evidence as ev
from gpu_ra._checker.couplings import of_rows
from gpu_ra._checker.question import Question
from gpu_ra._checker.risks import (
    EDGE,
    Array,
    Risk,
    Unsupported,
    each,
    mean,
    need,
    premiums,
    rounding_of,
)


def doubted(q: Question, upper: bool, evidence: ev.DoubtedShare) -> float:
    need(upper == q.worst and q.doubted is not None, "it is an outer end under a doubted share")
    given = q.table(), q.doubted, evidence
    if q.threshold is not None:
        need(upper, "it is for a worst probability")
        threshold = q.threshold - EDGE / 4 * abs(q.threshold)
        return doubt.probability(
            *given, threshold if evidence.at is None else min(evidence.at, threshold)
        )
    need(q.depths and (q.is_convex or (upper and q.is_var)), "it is for VaR or ES")
    check = doubt.var if q.is_var else doubt.worst_shortfall if upper else doubt.best_shortfall
    return check(*given, float(q.depths[1]))


def _floors(q: Question, floors: Sequence[ev.Floor | None]) -> tuple[Array, Array, float]:
    need(q.aggregate == "sum", "it is for a sum")
    owns = zip(q.states, floors, strict=True)
    found = [(w, *sums.floor(risks, own, q.effort)) for (w, risks), own in owns]
    return (
        np.concatenate([x[1] for x in found]),
        np.concatenate([x[0] * x[2] for x in found]),
        found[0][3],
    )


def convex_floor(q: Question, upper: bool, evidence: ev.ConvexFloor) -> float:
    convex = q.is_convex and (q.depths or len(q.states) == 1)
    need(convex and not upper, "it is a lower end of a convex measure")
    return of_rows(q, *_floors(q, evidence.floors)[:2], upper)


def transport(q: Question, upper: bool, evidence: ev.Transport) -> float:
    """For any prices, E h(S) is at least the least of h, less a scenario's price over the mean."""
    need(
        upper == q.worst and q.aggregate == "sum" and q.distortion is None,
        "prices cannot give this end",
    )
    centre = sum(w * mean(x, 0, 1, q.effort)[0] for w, risks in q.states for x in risks)

    def least(prices: ev.Prices, cost: Callable[[Array], Array]) -> tuple[float, Array]:
        rate, bound, every = prices.multiplier, 0.0, list[Array]()
        need(rate == 0 or q.cap is not None, "there is no cap to put a price on")
        for (weight, risks), own in zip(q.states, prices.states, strict=True):
            totals, surpluses = sums.scenarios(risks, own)
            capped = rate * ((totals - centre) ** 2 - (q.cap or 0))
            capped -= rate * (2 * abs(totals - centre) * q.scale.rounding + rounding_of(q.cap or 0))
            costs = cost(totals)
            bound += weight * ((costs + capped - surpluses).min() - rounding_of(costs))
            every.append(totals)
        return bound, np.concatenate(every)

    first, mass = evidence.prices[0], float(q.depths[1]) if q.depths else 0.0
    at = math.nan if first.at is None else first.at
    need(not math.isnan(at) or not q.depths, "the prices are for no total")
    if q.threshold is not None:
        need(q.worst, "it is for a worst probability")
        return -least(first, lambda s: -1.0 * (s >= np.fmin(at, q.threshold)))[0]
    if q.depths is None:
        need(not upper, "it is for the least variance")
        return least(first, lambda s: (s - centre) ** 2)[0]
    if q.is_var and upper:
        bound, totals = least(first, lambda s: -1.0 * (s >= at))
        need(-bound < mass, "the prices do not rule the next total out")
        return float(totals[totals < at].max())
    need(q.is_convex, "it is not for a range")
    if upper:  # ES is the least over t of t + E (S - t)₊ / mass
        return float(at - least(first, lambda s: -np.maximum(s - at, 0) / mass)[0])
    totals = least(first, np.zeros_like)[1]
    excess = premiums(*_floors(q, evidence.floors or [evidence.floor])[:2], totals)
    for prices in evidence.prices:
        need(prices.at is not None, "the prices are for no total")
        bound = least(prices, lambda s, t=prices.at: np.maximum(s - t, 0))[0]  # type: ignore[misc]
        excess = np.maximum(excess, bound - np.maximum(totals - prices.at, 0))
    return float((totals + excess / mass).min())


def variance_cap(q: Question, upper: bool, evidence: ev.VarianceCap) -> float:
    """A value is ruled out if the least law above the floor that has it breaks the cap."""
    need(
        upper and q.worst and q.cap is not None and len(q.states) == 1,
        "it is for a worst case under a cap",
    )
    values, weights, doubt = _floors(
        q._replace(effort=replace(q.effort, power=2)), [evidence.floor]
    )
    centre, order, ease = weights @ values, np.argsort(-values), 1e-10 if q.exact else 8e-4
    if q.threshold is not None:
        need(0 < evidence.at <= 1, "it is for no probability")
        mass = result = min(evidence.at + ease * min(evidence.at, 1 - evidence.at), 1)
        excess, averaged = q.threshold - centre - doubt, False
    else:
        need(q.depths and (q.is_var or q.is_convex) and q.depths[1], "it is not for a range")
        result = evidence.at + ease * q.scale.around(evidence.at) + q.scale.rounding
        mass, excess, averaged = float(q.depths[1]), result - centre - doubt, q.depths[0] == 0
    if mass < 1:
        edges = np.append(0, np.cumsum(weights[order]))
        cuts = np.union1d(edges[abs(edges - mass) > 1e-13 * mass], mass)
        widths, inside = np.diff(cuts), cuts[1:] <= mass
        slopes = values[order][np.searchsorted(edges[1:-1], cuts[:-1] + widths / 2)] - centre
        heights = np.cumsum(widths * slopes)
        lifted = excess * cuts[1:] if averaged else np.cumsum(widths * np.maximum(slopes, excess))
        heights = np.where(
            cuts[1:] == mass if averaged else inside, np.maximum(heights, lifted), heights
        )
        need(
            widths @ sums.hull(np.append(0, heights), widths) ** 2 > q.cap,
            "the value fits under the cap",
        )
    whole = q.depths and not averaged and all(each(Risk.is_whole, q.risks()))
    return float(np.floor(result) if whole else result)


def cantelli(q: Question, upper: bool, _: ev.Evidence) -> float:
    need(q.cap is not None and q.depths and upper != q.worst, "it is an inner end under a cap")
    q.effort.assumed.add("some coupling meets the cap")
    (start, stop), centre = (
        map(float, q.depths),
        math.fsum(each(lambda x: mean(x, 0, 1, q.effort)[upper], q.risks())),
    )
    odds = (1 - stop) / stop if upper else start and stop / (1 - stop)
    return centre + (2 * upper - 1) * math.sqrt(q.cap * odds)


def extreme(q: Question, upper: bool, evidence: ev.Extreme) -> float:
    """The greatest reaches furthest when the tails take turns, and the least when they coincide."""
    need(q.worst and q.aggregate in ("max", "min"), "it is for the greatest or the least")

    def reaching(x: float, inclusive: bool = True) -> float:
        masses = each(
            lambda r: (r.sides[upper] if r.sides else r).beyond(x, inclusive), q.states[0][1]
        )
        return float(min(sum(masses), 1) if q.aggregate == "max" else min(masses))

    if q.threshold is not None:
        return reaching(q.threshold)
    if evidence.at is None or not q.is_var:
        raise Unsupported("it is for a VaR, and must say which")
    at, mass = evidence.at, float(q.depths[1])
    at += (2 * upper - 1) * (1e-7 * q.scale.spread + q.scale.rounding) * (not q.exact)
    slack = 2 * EDGE * len(q.states[0][1])
    need(
        reaching(at, False) < mass - EDGE if upper else reaching(at) >= mass - slack,
        "the tails do not agree",
    )
    return float(at)


def infinite(q: Question, upper: bool, _: ev.Evidence) -> float:
    """One tail has no finite moment, and no other risk's opposite tail can offset it."""
    risks = q.risks(attained=True)
    if q.is_var and q.worst:  # at level 1, a risk has no greatest value; at level 0, none least
        tops, bottoms = np.isinf(each(lambda x: [x.at(0.0, high=True), x.at(1.0)], risks)).T
        endless = q.depths[0] == 1 and (bottoms & (tops.sum() == tops)).any()
        need(endless if upper else q.depths[0] == 0 and tops.any(), "no tail is seen to be endless")
        return -math.inf if upper else math.inf
    if upper:
        return math.inf
    need(q.is_convex, "it is for a convex measure")
    q.effort.assumed.add("a tail goes on as a power beyond where its quantiles are known")
    limit = q.distortion.power if q.distortion else 1.0 if q.depths else 0.5
    for sided in (risks, each(lambda x: x.negated, risks))[: 1 if q.depths else 2]:
        heavy = np.array(each(lambda x: _index(x).min(), sided)) >= limit - 1e-6
        rivals = np.array(each(lambda x: _index(x.negated).max(), sided)) >= limit - 1e-3
        if (heavy & ((rivals.sum() == rivals) | q.worst)).any():
            return math.inf
    raise Unsupported("no tail is seen to have an infinite moment that nothing offsets")


def _index(risk: Risk) -> Array:
    """The power ξ in Q(depth) ~ depth^-ξ: as far out as it is read, and again if it is steady."""
    if np.isfinite(risk.at(0.0, high=True)):
        return np.full(2, -1.0)
    depths = max(risk.known[1], 1e-20) ** np.array([[0.5], [1.0]]) * [1, 16, 256]
    steps = np.diff(risk.at(depths))
    near, far = np.log(steps[:, 0] / steps[:, 1]) / math.log(16)
    return np.nan_to_num([far, far if far > near - 0.01 * abs(near) else 0.0], posinf=0).clip(min=0)
