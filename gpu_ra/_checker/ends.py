"""From a question and the evidence for one end, to the end that the evidence proves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checker import doubt, sums, tails
from gpu_ra._checker.risks import (
    EDGE,
    Array,
    Effort,
    Risk,
    Unsupported,
    each,
    mean,
    need,
    premiums,
    range_mean,
)

Evidence = dict[str, Any]
_TOTALS: dict[str, Any] = {"sum": np.sum, "product": np.prod, "max": np.max, "min": np.min}


class Question(NamedTuple):
    states: Sequence[tuple[float, Sequence[Risk]]]  #: one, unless a factor is known
    worst: bool
    #: The measure: the mean quantile between two depths, P(S ≥ threshold), or else the variance.
    depths: Any
    threshold: Any
    cap: Any
    aggregate: str
    table: Callable[[], Array]  #: the caller's rows, for the evidence that needs them
    size: float  #: of the terms of a sum, for rounding
    exact: bool  #: whether all the risks are atoms
    effort: Effort
    doubted: Any = None
    distortion: Any = None  #: depths, and g at each; the measure is then ∫ Q dg

    def of_risks(self, change: Callable[[Risk], Risk]) -> "Question":
        return self._replace(states=[(w, each(change, risks)) for w, risks in self.states])

    def risks(self, attained: bool = False) -> Sequence[Risk]:
        need(
            len(self.states) == 1 and self.aggregate == "sum", "it ignores the states or the total"
        )
        need(not attained or self.cap is None or self.cap_is_slack(), "it ignores the cap")
        need(not attained or self.doubted in (None, 1), "it ignores the model")
        return self.states[0][1]

    def cap_is_slack(self) -> bool:
        together = {"kind": "closed form", "opposed": False}
        return self.meets_cap(
            sums.attained(self.risks(), together, replace(self.effort, power=2))[2]
        )

    def meets_cap(self, variance: float) -> bool:
        if self.cap is not None and not self.exact:
            self.effort.assumed.add("a variance within 0.1% of the cap meets it")
        slack = 1e-8 if self.exact else 1e-3
        return self.cap is None or variance <= self.cap * (1 + slack) + 1e-11 * self.size**2

    def reaches(self, totals: Array) -> Array:
        return totals >= self.threshold - 1e-12 * self.size


def end(question: Question, upper: bool, evidence: Evidence) -> float:
    kind = evidence["kind"]
    try:
        if kind in tails.KINDS:
            return _tail(question, upper, evidence)
        need(kind in _CHECKS, "the checker does not cover this argument")
        return float(_CHECKS[kind](question, upper, evidence))
    except Unsupported as error:
        raise Unsupported(f"{kind}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise Unsupported(f"{kind}: the evidence does not fit these marginals ({error})") from error


def _tail(q: Question, upper: bool, evidence: Evidence) -> float:
    need(
        q.worst and q.depths and (q.depths[0] > 0 or q.depths[1] == 0),
        "it is for a worst VaR or range VaR",
    )
    start, stop = q.depths
    return tails.end(
        tails.Tail(q.risks(not upper), float(stop), float(stop - start), q.effort), upper, evidence
    )


def _range(q: Question, upper: bool, _: Evidence) -> float:
    if q.threshold is not None:
        return float(upper)
    return math.inf if upper else -math.inf if q.depths else 0.0


def _negation(q: Question, upper: bool, evidence: Evidence) -> float:
    need(q.aggregate != "product" and (q.depths or q.threshold is not None), "it cannot be negated")
    mirror = q.of_risks(lambda risk: risk.negated)._replace(
        worst=not q.worst,
        depths=q.depths and (1 - q.depths[1], 1 - q.depths[0]),
        threshold=None if q.threshold is None else -q.threshold,
        aggregate={"max": "min", "min": "max"}.get(q.aggregate, "sum"),
        table=lambda: -q.table(),
    )
    return (q.threshold is not None) - end(mirror, not upper, evidence["of"])


def _logarithms(q: Question, upper: bool, evidence: Evidence) -> float:
    need(
        q.aggregate == "product" and (not q.depths or q.depths[0] == q.depths[1]),
        "it is for a product",
    )
    need(all(risk.at(1.0) >= 0 for risk in q.states[0][1]), "a risk can be negative")
    logs = q.of_risks(lambda risk: risk.mapped(np.log))._replace(aggregate="sum")
    logs = logs._replace(size=size_of(logs.states) + len(q.states[0][1]))
    if q.threshold is None:
        return float(np.exp(end(logs, upper, evidence["of"])))
    return end(logs._replace(threshold=math.log(max(q.threshold, 1e-300))), upper, evidence["of"])


def _enclosure(q: Question, upper: bool, evidence: Evidence) -> float:
    need(q.depths, "the checker does not cover this measure of a discretised law")
    return end(q.of_risks(lambda x: x.sides[upper] if x.sides else x), upper, evidence["of"])


def _inversion(q: Question, upper: bool, evidence: Evidence) -> float:
    """P(S ≥ s) can be m exactly when the worst VaR over the top m reaches s."""
    need(q.worst and q.threshold is not None, "it is for a worst probability")
    mass = evidence["mass"] if upper else min(evidence["mass"], evidence["of"].get("mass", 1))
    if upper and mass:
        mass = min(mass + (1e-10 if q.exact else 4e-4) * min(mass, 1 - mass) + 4 * EDGE * mass, 1)
    if mass == upper:
        return float(mass)
    var = tails.end(tails.Tail(q.risks(not upper), mass, 0.0, q.effort), upper, evidence["of"])
    short = var < q.threshold - EDGE / 4 * abs(q.threshold)
    need(short if upper else q.reaches(var), f"the VaR over {mass:.9g} is {var:.9g}")
    return float(mass)


def _mean_of_states(q: Question, upper: bool, evidence: Evidence) -> float:
    need(q.threshold is not None, "it is for a probability")
    ends = zip(q.states, evidence["each"], strict=True)
    return math.fsum(
        w * end(q._replace(states=[(1, risks)]), upper, own) for (w, risks), own in ends
    )


def _shares(q: Question, upper: bool, evidence: Evidence) -> float:
    """Share the tail among the states. The VaR lies between the least and greatest of theirs."""
    need(q.worst and q.depths and q.depths[0] == q.depths[1], "it is for a worst VaR")
    values, spent, strict = [evidence["at"]], 0.0, False
    for (weight, risks), own in zip(q.states, evidence["each"], strict=True):
        mass, tail = own["mass"], tails.Tail(risks, own["mass"], 0.0, q.effort)
        if own["of"]:
            values, strict = [*values, tails.end(tail, upper, own["of"])], True
        elif upper and len(risks) == 1:  # its probability beyond the total is known
            values.append(float(risks[0].at(mass, high=True)) if mass < 1 else -math.inf)
        elif mass != upper:
            values.append(tails.end(tail, upper, {"kind": "support"}))
        spent += weight * mass
    margin = float(q.depths[0]) - spent
    enough = (margin >= -4 * EDGE if strict else margin > EDGE / 2) if upper else margin <= 4 * EDGE
    need(enough, "the states' masses do not add up to the tail's")
    return float(max(values) if upper else min(values))


def _of_rows(q: Question, values: Array, weights: Array) -> float:
    if q.distortion is not None:
        order = np.argsort(-values)
        return float(
            values[order] @ np.diff(np.interp(np.cumsum(weights[order]), *q.distortion), prepend=0)
        )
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
    if q.depths[0] == q.depths[1] and not q.worst:
        return -range_mean(-values, weights, *[float(1 - q.depths[0])] * 2)
    return range_mean(values, weights, *map(float, q.depths))


def _observed(q: Question, upper: bool, _: Evidence) -> float:
    totals = _TOTALS[q.aggregate](q.table(), axis=0)
    need(upper != q.worst and q.meets_cap(totals.var()), "the rows are not allowed here")
    return _of_rows(
        q._replace(size=abs(q.threshold or 0)) if q.aggregate != "sum" else q,
        totals,
        np.full(totals.size, 1 / totals.size),
    )


def _coupling(q: Question, upper: bool, evidence: Evidence) -> float:
    """A coupling's own measure. A closed form is also the most, or the least, that any can have."""
    convex = q.threshold is None and (q.depths is None or q.depths[0] == 0)
    need(q.aggregate == "sum" and (convex or not upper), "it is for another measure")
    need(upper == q.worst or q.doubted in (None, 1), "it ignores the model")
    owns = evidence.get("each", [evidence] * len(q.states))
    if upper == q.worst:
        sizes = {len(risks) for _, risks in q.states}
        extreme = evidence["kind"] == "closed form" and evidence["opposed"] != q.worst
        need(convex and (extreme or sizes == {1}), "a coupling cannot give this end")
        q.effort.assumed.add(
            "in convex order the comonotonic sum is greatest, and an opposed pair least"
        )
        q = q._replace(cap=None)
    if (
        q.depths
        and len(q.states) == 1
        and evidence.get("opposed") is False
        and q.cap is None
        and q.distortion is None
    ):
        mass = float(q.depths[1])  # tail means of risks that rise together add up
        return math.fsum(each(lambda risk: mean(risk, 0, mass, q.effort)[upper], q.risks()))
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
    return _of_rows(
        q, np.concatenate([x for _, x, _ in laws]), np.concatenate([w * p for w, _, p in laws])
    )


def _paired(q: Question, upper: bool, evidence: Evidence) -> float:
    need(upper != q.worst and q.doubted is not None, "it is an inner end under a doubted share")
    totals = doubt.paired(q.table(), q.doubted, evidence)
    return _of_rows(q, totals, np.full(totals.size, 1 / totals.size))


def _doubted(q: Question, upper: bool, evidence: Evidence) -> float:
    need(upper == q.worst and q.doubted is not None, "it is an outer end under a doubted share")
    given = q.table(), q.doubted, evidence
    if q.threshold is not None:
        need(upper, "it is for a worst probability")
        return doubt.probability(
            *given, min(evidence.get("at", math.inf), q.threshold - EDGE / 4 * abs(q.threshold))
        )
    need(
        q.depths and (q.depths[0] == 0 or (upper and q.depths[0] == q.depths[1])),
        "it is for VaR or ES",
    )
    check = doubt.var if q.depths[0] else doubt.worst_shortfall if upper else doubt.best_shortfall
    return check(*given, float(q.depths[1]))


def _floors(q: Question, evidence: Evidence) -> tuple[Array, Array, float]:
    need(q.aggregate == "sum", "it is for a sum")
    owns = zip(q.states, evidence.get("floors") or [evidence["floor"]], strict=True)
    found = [(w, *sums.floor(risks, own, q.effort)) for (w, risks), own in owns]
    return (
        np.concatenate([x[1] for x in found]),
        np.concatenate([x[0] * x[2] for x in found]),
        found[0][3],
    )


def _convex_floor(q: Question, upper: bool, evidence: Evidence) -> float:
    convex = q.threshold is None and (q.depths[0] == 0 if q.depths else len(q.states) == 1)
    need(convex and not upper, "it is a lower end of a convex measure")
    return _of_rows(q, *_floors(q, evidence)[:2])


def _transport(q: Question, upper: bool, evidence: Evidence) -> float:
    """For any prices, E h(S) is at least the least of h, less a scenario's price over the mean."""
    need(
        upper == q.worst and q.aggregate == "sum" and q.distortion is None,
        "prices cannot give this end",
    )
    centre = sum(w * mean(x, 0, 1, q.effort)[0] for w, risks in q.states for x in risks)

    def least(prices: Evidence, cost: Callable[[Array], Array]) -> tuple[float, Array]:
        rate, bound, every = prices["multiplier"], 0.0, list[Array]()
        need(rate == 0 or (rate > 0 and q.cap is not None), "there is no cap to put a price on")
        for (weight, risks), own in zip(q.states, prices["states"], strict=True):
            totals, surpluses = sums.scenarios(risks, own)
            capped = rate * ((totals - centre) ** 2 - (q.cap or 0))
            bound, every = (
                bound + weight * (cost(totals) + capped - surpluses).min(),
                [*every, totals],
            )
        return bound, np.concatenate(every)

    first, mass = evidence["prices"][0], float(q.depths[1]) if q.depths else 0.0
    if q.threshold is not None:
        need(q.worst, "it is for a worst probability")
        return -least(first, lambda s: -1.0 * (s >= min(first["at"], q.threshold)))[0]
    if q.depths is None:
        need(not upper, "it is for the least variance")
        return least(first, lambda s: (s - centre) ** 2)[0]
    if q.depths[0] == q.depths[1] and upper:
        bound, totals = least(first, lambda s: -1.0 * (s >= first["at"]))
        need(-bound < mass, "the prices do not rule the next total out")
        return float(totals[totals < first["at"]].max())
    need(q.depths[0] == 0, "it is not for a range")
    if upper:  # ES is the least over t of t + E (S - t)₊ / mass
        return float(
            first["at"] - least(first, lambda s: -np.maximum(s - first["at"], 0) / mass)[0]
        )
    totals = least(first, np.zeros_like)[1]
    excess = premiums(*_floors(q, evidence)[:2], totals)
    for prices in evidence["prices"]:
        bound = least(prices, lambda s, t=prices["at"]: np.maximum(s - t, 0))[0]  # type: ignore[misc]
        excess = np.maximum(excess, bound - np.maximum(totals - prices["at"], 0))
    return float((totals + excess / mass).min())


def _variance_cap(q: Question, upper: bool, evidence: Evidence) -> float:
    """A value is ruled out if the least law above the floor that has it breaks the cap."""
    need(
        upper and q.worst and q.cap is not None and len(q.states) == 1,
        "it is for a worst case under a cap",
    )
    values, weights, doubt = _floors(q._replace(effort=replace(q.effort, power=2)), evidence)
    centre, order, ease = weights @ values, np.argsort(-values), 1e-10 if q.exact else 8e-4
    if q.threshold is not None:
        mass = result = min(evidence["at"] + ease * min(evidence["at"], 1 - evidence["at"]), 1)
        excess, averaged = q.threshold - centre - doubt, False
    else:
        need(q.depths and q.depths[0] in (0, q.depths[1]), "it is not for a range")
        result = evidence["at"] + ease * max(abs(evidence["at"]), 1e-3 * q.size)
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


def _cantelli(q: Question, upper: bool, _: Evidence) -> float:
    need(q.cap is not None and q.depths and upper != q.worst, "it is an inner end under a cap")
    q.effort.assumed.add("some coupling meets the cap")
    (start, stop), centre = (
        map(float, q.depths),
        math.fsum(each(lambda x: mean(x, 0, 1, q.effort)[upper], q.risks())),
    )
    odds = (1 - stop) / stop if upper else start and stop / (1 - stop)
    return centre + (2 * upper - 1) * math.sqrt(q.cap * odds)


def _extreme(q: Question, upper: bool, evidence: Evidence) -> float:
    """The greatest reaches furthest when the tails take turns, and the least when they coincide."""
    need(q.worst and q.aggregate in ("max", "min"), "it is for the greatest or the least")

    def reaching(x: float, inclusive: bool = True) -> float:
        masses = each(
            lambda r: (r.sides[upper] if r.sides else r).beyond(x, inclusive), q.states[0][1]
        )
        return float(min(sum(masses), 1) if q.aggregate == "max" else min(masses))

    if q.threshold is not None:
        return reaching(q.threshold)
    at, mass = evidence["at"], float(q.depths[1])
    at += (2 * upper - 1) * 1e-7 * (abs(at) + 1e-3 * q.size) * (not q.exact)
    slack = 2 * EDGE * len(q.states[0][1])
    need(
        reaching(at, False) < mass - EDGE if upper else reaching(at) >= mass - slack,
        "the tails do not agree",
    )
    return float(at)


def size_of(states: Sequence[tuple[float, Sequence[Risk]]]) -> float:
    """The sum of the risks' own sizes: atoms by their extremes, and others by their quartiles."""
    sizes = (
        each(lambda x: abs(x.at([0, 1] if x.edges else [0.25, 0.75])).max(), risks)
        for _, risks in states
    )
    return float(max(map(sum, sizes)))


_CHECKS: dict[str, Callable[[Question, bool, Evidence], float]] = {
    "range": _range,
    "negation": _negation,
    "logarithms": _logarithms,
    "enclosure": _enclosure,
    "inversion": _inversion,
    "state mean": _mean_of_states,
    "state shares": _shares,
    "observed rows": _observed,
    "closed form": _coupling,
    "cells": _coupling,
    "convex floor": _convex_floor,
    "transport programme": _transport,
    "variance cap": _variance_cap,
    "Cantelli": _cantelli,
    "rows paired afresh": _paired,
    "doubted share": _doubted,
    "greatest or least": _extreme,
}
