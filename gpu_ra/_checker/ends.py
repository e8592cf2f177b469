"""From a question and the evidence for one end, to the end that the evidence proves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._checker import blocks, couplings, inequalities, layers, tails
from gpu_ra._checker import evidence as ev
from gpu_ra._checker.question import Question
from gpu_ra._checker.risks import (
    EDGE,
    EPSILON,
    Unsupported,
    need,
)


def end(question: Question, upper: bool, evidence: ev.Evidence) -> float:
    kind = evidence.kind
    try:
        if question.layer:
            checks = _OF_LAYERS if question.layer[1] < math.inf else _OF_STOP_LOSSES
            need(kind in checks, "it is not for a layer")
            return float(checks[kind](question, upper, evidence))
        if question.blocks and kind not in ("range", "negation", "independent blocks"):
            need(upper == question.worst, "it ignores the blocks' independence")
        if kind in tails.KINDS:
            return _tail(question, upper, evidence)
        return float(_CHECKS[kind](question, upper, evidence))
    except Unsupported as error:
        raise Unsupported(f"{kind}: {error}") from None
    except (LookupError, ArithmeticError, TypeError, ValueError, AttributeError) as error:
        raise Unsupported(f"{kind}: the evidence does not fit these marginals ({error})") from error


def _tail(q: Question, upper: bool, evidence: ev.Evidence) -> float:
    need(
        q.worst and q.depths and (q.depths[0] > 0 or q.depths[1] == 0),
        "it is for a worst VaR or range VaR",
    )
    start, stop = q.depths
    return tails.end(
        tails.Tail(q.risks(not upper), float(stop), float(stop - start), q.effort), upper, evidence
    )


def _range(q: Question, upper: bool, _: ev.Range) -> float:
    if q.threshold is not None:
        return float(upper)
    return math.inf if upper else -math.inf if q.depths else 0.0


def _negation(q: Question, upper: bool, evidence: ev.Negation) -> float:
    odd = (q.depths and not q.distortion) or q.threshold is not None
    need(q.aggregate != "product" and odd, "it cannot be negated")
    mirror = q.of_risks(lambda risk: risk.negated)._replace(
        worst=not q.worst,
        depths=q.depths and (1 - q.depths[1], 1 - q.depths[0]),
        threshold=None if q.threshold is None else -q.threshold,
        aggregate={"max": "min", "min": "max"}.get(q.aggregate, "sum"),
        table=lambda: -q.table(),
    )
    return (q.threshold is not None) - end(mirror, not upper, evidence.of)


def _logarithms(q: Question, upper: bool, evidence: ev.Logarithms) -> float:
    need(
        q.aggregate == "product" and (not q.depths or q.depths[0] == q.depths[1]),
        "it is for a product",
    )
    need(all(risk.at(1.0) >= 0 for risk in q.states[0][1]), "a risk can be negative")
    logs = q.of_risks(lambda risk: risk.mapped(np.log))._replace(aggregate="sum")
    own = 8 * (len(q.states[0][1]) + 4) ** 2 * EPSILON  # the logarithm of a rounded value
    logs = logs._replace(scale=logs.scale._replace(rounding=logs.scale.rounding + own))
    if q.threshold is None:
        return float(np.exp(end(logs, upper, evidence.of)))
    need(q.threshold > 0 or all(risk.at(1.0) > 0 for risk in q.states[0][1]), "a risk can be 0")
    edge = math.log(q.threshold) if q.threshold > 0 else -1e290
    return end(logs._replace(threshold=edge), upper, evidence.of)


def _enclosure(q: Question, upper: bool, evidence: ev.Enclosure) -> float:
    need(q.depths, "the checker does not cover this measure of a discretised law")
    need(q.cap is None and evidence.side == upper, "it is for the law on the other side")
    return end(q.of_risks(lambda x: x.sides[upper] if x.sides else x), upper, evidence.of)


def _inversion(q: Question, upper: bool, evidence: ev.Inversion) -> float:
    """P(S ≥ s) can be m exactly when the worst VaR over the top m reaches s."""
    need(q.worst and q.threshold is not None, "it is for a worst probability")
    mass = evidence.mass if upper else min(evidence.mass, getattr(evidence.of, "mass", 1))
    if upper and mass:
        mass = min(mass + (1e-10 if q.exact else 4e-4) * min(mass, 1 - mass) + 4 * EDGE * mass, 1)
    if mass == upper:
        return float(mass)
    var = tails.end(tails.Tail(q.risks(not upper), mass, 0.0, q.effort), upper, evidence.of)
    short = var < q.threshold - EDGE / 4 * abs(q.threshold)
    need(short if upper else q.reaches(var), f"the VaR over {mass:.9g} is {var:.9g}")
    return float(mass)


def _mean_of_states(q: Question, upper: bool, evidence: ev.StateMean) -> float:
    need(q.threshold is not None, "it is for a probability")
    ends = zip(q.states, evidence.each, strict=True)
    return math.fsum(w * end(q.of_states([(1, risks)]), upper, own) for (w, risks), own in ends)


def _shares(q: Question, upper: bool, evidence: ev.StateShares) -> float:
    """Share the tail among the states. The VaR lies between the least and greatest of theirs."""
    need(q.worst and q.is_var and q.aggregate == "sum", "it is for a worst VaR")
    values, spent, strict = [evidence.at], 0.0, False
    for (weight, risks), own in zip(q.states, evidence.each, strict=True):
        mass, tail = own.mass, tails.Tail(risks, own.mass, 0.0, q.effort)
        if own.of:
            values, strict = [*values, tails.end(tail, upper, own.of)], strict or mass > 0
        elif upper and len(risks) == 1:  # its probability beyond the total is known
            values.append(float(risks[0].at(mass, high=True)) if mass < 1 else -math.inf)
        elif mass != upper:
            values.append(tails.end(tail, upper, ev.Support()))
        spent += weight * mass
    margin = float(q.depths[0]) - spent
    enough = (margin >= -4 * EDGE if strict else margin > EDGE / 2) if upper else margin <= 4 * EDGE
    need(enough, "the states' masses do not add up to the tail's")
    return float(max(values) if upper else min(values))


def _negated_layer(q: Question, upper: bool, evidence: ev.Negation) -> float:
    attachment, limit = q.layer
    mirror = q.of_risks(lambda risk: risk.negated)
    mirror = mirror._replace(worst=not q.worst, layer=(-attachment - limit, limit))
    return float(limit - end(mirror, not upper, evidence.of))


def _observed_layer(q: Question, upper: bool, _: ev.ObservedRows) -> float:
    need(upper != q.worst, "the rows are not allowed here")
    return float(layers.payouts(q, q.table().sum(axis=0)).mean())


_OF_LAYERS: dict[str, Callable[[Question, bool, Any], float]] = {
    "range": lambda q, upper, _: q.layer[1] if upper else 0.0,
    "negation": _negated_layer,
    "observed rows": _observed_layer,
    "single covers": layers.covers,
    "layer rows": layers.rows,
    "transport programme": layers.transport,
}
_CHECKS: dict[str, Callable[[Question, bool, Any], float]] = {
    "range": _range,
    "negation": _negation,
    "logarithms": _logarithms,
    "enclosure": _enclosure,
    "inversion": _inversion,
    "state mean": _mean_of_states,
    "state shares": _shares,
    "observed rows": couplings.observed,
    "closed form": couplings.coupling,
    "cells": couplings.coupling,
    "convex floor": inequalities.convex_floor,
    "transport programme": inequalities.transport,
    "variance cap": inequalities.variance_cap,
    "Cantelli": inequalities.cantelli,
    "rows paired afresh": couplings.paired,
    "doubted share": inequalities.doubted,
    "infinite moment": inequalities.infinite,
    "greatest or least": inequalities.extreme,
    "independent blocks": blocks.end,
}
_OF_STOP_LOSSES = {
    **{x: _OF_LAYERS[x] for x in ("range", "observed rows", "transport programme")},
    **{
        x: _CHECKS[x]
        for x in ("closed form", "cells", "convex floor", "enclosure", "infinite moment")
    },
}
