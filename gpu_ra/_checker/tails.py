"""Ends of a worst VaR over the top ``mass``, or of the mean of that tail's lowest ``width``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checker import evidence as ev
from gpu_ra._checker import families, sums
from gpu_ra._checker.risks import (
    EDGE,
    EPSILON,
    Array,
    Effort,
    Risk,
    each,
    mean,
    need,
    placed,
    premiums,
    range_mean,
    rounding_of,
    slices,
)

_NO_DEPTH = 1e-290  # a thinner layer is not peeled
_THIN = 1e-6  # of a tail's mass: the room that is made for a window that has none


class Tail(NamedTuple):
    risks: Sequence[Risk]
    mass: float
    width: float
    effort: Effort

    def at(self, depths: Any, high: bool = False) -> Array:
        """Each risk's values at its own depths."""
        depths = np.broadcast_to(depths, (len(self.risks), *np.shape(depths)[1:]))
        return families.values(self.risks, depths, high)

    def of_rows(self, totals: Array, weights: Array) -> float:
        if not self.width:
            return float(totals.min())
        return -range_mean(-totals, weights / weights.sum(), 0, self.width / self.mass)


def end(tail: Tail, upper: bool, evidence: ev.Evidence) -> float:
    checks = _UPPER if upper else _LOWER
    need(evidence.kind in checks, f"{evidence.kind} cannot give this end")
    value = checks[evidence.kind](tail, evidence)
    if upper and not tail.width and all(each(lambda x: x.is_whole(tail.mass), tail.risks)):
        return float(np.floor(value + 1e-12 * abs(value) + 1e-12))
    return float(value)


def _rearrangement(tail: Tail, evidence: ev.Rearrangement) -> float:
    """Take each cell's least value, and add the rows. Folded copies take turns in their cycle."""
    fold, cycles = evidence.fold, evidence.cycles
    need(np.array_equal(np.sort(cycles), np.arange(len(tail.risks))), "the cycles miss a risk")
    need(len(cycles) % fold == 0, "the fold does not divide the copies")
    places, totals, tables = np.argsort(cycles), 0.0, dict[Any, Array]()
    for place, order in zip(places, evidence.orders, strict=True):
        cycle = frozenset(tail.risks[k] for k in cycles[place - place % fold :][:fold])
        if cycle not in tables:
            depths = tail.mass * (np.arange(order.size * fold, 0, -1) / (order.size * fold))
            tables = dict([*tables.items()][-8:]) | {
                cycle: np.min([x.at(depths) for x in cycle], 0)
            }
        table = tables[cycle][:: -1 if evidence.descending else 1]
        need(np.ndim(totals) == 0 or np.size(totals) == order.size, "the columns differ in length")
        totals = totals + placed(table[place % fold :: fold], order)
    return tail.of_rows(np.asarray(totals), np.ones(np.size(totals)))


def _covers(tail: Tail, mass: float) -> None:
    need(mass <= tail.mass * (1 + 1e-9) + EDGE, "the evidence is for a greater tail")


def _peeled(tail: Tail, evidence: ev.PeelAndMix) -> tuple[float, Array, Array]:
    """The least peeled row, and the depths between which each risk's centre is left."""
    need(tail.mass > 0 and evidence.stages.shape[1] == len(tail.risks), "the stages miss a risk")
    _covers(tail, evidence.mass)
    depths = np.pad(evidence.stages, ((1, 0), (0, 0)))
    depths = np.maximum.accumulate(np.where(depths > _NO_DEPTH, depths, 0)).T  # so the layers nest
    stops = tail.mass - (depths.sum(axis=0) - depths)  # the others' layers take a risk's bottom
    layers = (np.diff(depths) > 0) & (depths.sum(axis=0) < tail.mass)[:-1]
    lows = tail.at(stops[:, :-1])
    rows = tail.at(depths[:, 1:]) + (lows.sum(axis=0) - lows)
    return float(rows[layers].min(initial=math.inf)), depths[:, -1], stops[:, -1]


def _windows(tail: Tail, starts: Array, stops: Array, bend: int) -> Array:
    """Each window's least, mean and greatest value, if it bends as the theorem needs."""
    # Leaving off the very top only makes a law smaller.
    known = np.array([max(3 * risk.known[1], _NO_DEPTH) for risk in tail.risks])
    starts = np.where(np.isinf(tail.at(0.0, high=True)), np.maximum(starts, known), starts)
    spaced = (
        np.geomspace(np.maximum(starts, 1e-6 * stops), stops, 24),
        np.linspace(starts, stops, 24),
    )
    depths, outlines = np.sort(np.vstack(spaced), axis=0), families.outlines(tail.risks).T
    values, lows, highs = tail.at(depths.T).T, tail.at(stops), tail.at(starts, high=True)
    shares = np.nan_to_num((depths[1:-1] - depths[:-2]) / (depths[2:] - depths[:-2]))
    bulges = bend * (values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2]))
    sizes = abs(values - outlines[1]) + np.ptp(outlines, axis=0)
    monotone = bulges <= 1e-6 * (sizes[:-2] + sizes[2:]) + 256 * EPSILON * abs(values[1:-1])
    has_density = (lows == highs) | np.array([not risk.edges for risk in tail.risks])
    need(monotone & has_density, "a density is not monotone where it must be")
    effort = replace(
        tail.effort, smooth=True, accuracy=min(tail.effort.accuracy * 10, 1e-3), assumed=set()
    )
    tail.effort.assumed.add(
        "the tails' densities are monotone, as a few dozen points of each show, and so they mix "
        "under the mean condition (Wang and Wang, 2016)"
    )
    return np.array([lows, families.means(tail.risks, starts, stops, effort)[:, 0], highs]).T


def _peel_and_mix(tail: Tail, evidence: ev.PeelAndMix) -> float:
    peeled, starts, stops = _peeled(tail, evidence)
    if (left := tail.mass - starts.sum()) <= 0:
        return peeled
    chosen, shortfall, extra = np.zeros(0, int), 0.0, []
    if isinstance(evidence, ev.StandIn):
        chosen = evidence.risks
        shortfall, window = _stand_in(tail, evidence, starts[chosen], stops[chosen])
        extra = [window]
    rest = np.setdiff1d(np.arange(starts.size), chosen)
    others = tail._replace(risks=[tail.risks[k] for k in rest])
    windows = [_windows(others, starts[rest], stops[rest], 1)] if rest.size else []
    lows, means, highs = np.vstack(windows + extra).T
    lone_high = lows.sum() + (highs - lows).max()
    if not tail.width or extra:
        need(lone_high <= means.sum(), "the centre fails the mean condition")
        return float(min(peeled, means.sum() - shortfall))
    # The centre's sum can be kept under its lone high, which limits what it takes from the range.
    target = min(peeled, evidence.target)
    return float(target - left / tail.width * max(max(target, lone_high) - means.sum(), 0))


def _stand_in(tail: Tail, evidence: ev.StandIn, starts: Array, stops: Array) -> tuple[float, Array]:
    """How far some risks' sum falls under *one* convex law, which takes their place."""
    risks, knots, orders = evidence.risks, evidence.stand_in, list(evidence.orders)
    need(np.unique(risks).size == risks.size, "a risk is counted twice")
    need(len(orders) == risks.size + 1, "the risks must be arranged against one stand-in")
    need(
        np.diff(knots, 2) >= -1e-12 * np.ptp(knots) - rounding_of(knots),
        "the stand-in's density does not fall",
    )
    need(np.diff(knots) >= 0, "the stand-in is no quantile function")
    totals, floor = placed(-knots[:0:-1], orders[-1]), 0.0
    for k, start, stop, order in zip(risks, starts, stops, orders, strict=False):
        values = tail.risks[k].at(np.linspace(stop, start, totals.size, endpoint=False))
        totals, floor = totals + placed(values - values[0], order), floor + values[0]
    window = floor + np.array([knots[0], np.trapezoid(knots) / totals.size, knots[-1]])
    return rounding_of(knots) - totals.min(), window


def _rising(tail: Tail, evidence: ev.RisingDensities) -> float:
    _covers(tail, evidence.mass)
    starts = np.zeros(len(tail.risks))
    lows, means, highs = _windows(tail, starts, starts + tail.mass, -1).T
    return float(min(means.sum(), highs.sum() - (highs - lows).max()))


def _convolution(tail: Tail, evidence: ev.Convolution) -> float:
    depths = evidence.depths
    need(depths.shape == (len(tail.risks),), "the depths are not one a risk")
    room = float(Fraction(tail.mass) - Fraction(math.fsum(depths)))
    need(
        max(tail.width, evidence.width) <= room + 2 * EDGE * tail.mass,
        "the depths overspend the tail",
    )
    # Only depths that fill the tail have no window, and an inversion then adds a little room.
    need(evidence.width > 0 or room <= 1e-3 * tail.mass, "the window has no width")
    # A depth may be moved onto an atom's edge, so a window that thin is given real room.
    if room <= len(depths) * min(EDGE, 1e-7 * tail.mass):
        depths, room = depths * (1 - _THIN), _THIN * tail.mass / 2
    width = max(tail.width, min(evidence.width, room), room - 4 * EDGE * len(depths))
    return math.fsum(families.means(tail.risks, depths, depths + width, tail.effort)[:, 1])


def _two_risks(tail: Tail, evidence: ev.TwoRisks) -> float:
    """Nothing does better than opposing the two tails."""
    need(len(tail.risks) == 2, "there are not two risks")
    need(evidence.n_rows <= 2**27, "there are too many cells")
    first, second = tail.risks
    knots = [first.edges[1]] if first.edges else []
    knots += [tail.mass - second.edges[1]] if second.edges else []
    n_cells = 1 if len(knots) == 2 else evidence.n_rows * -(-8192 // evidence.n_rows)
    cuts = np.unique(
        np.concatenate([np.linspace(0, tail.mass, n_cells + 1), *knots]).clip(0, tail.mass)
    )
    totals = first.at(cuts[:-1], high=True) + second.at(tail.mass - cuts[1:], high=True)
    kept = np.diff(cuts) > 2 * EDGE * min(1, 1e6 * tail.mass)
    return tail.of_rows(totals[kept], np.diff(cuts)[kept])


def _own_mass(tail: Tail, evidence: ev.TailFloor | ev.Lumps) -> list[Risk]:
    """The tails that the evidence speaks of. A VaR over less mass is no lower."""
    mass = evidence.mass
    need(
        0 < mass <= tail.mass + EDGE and (not tail.width or mass >= tail.mass - EDGE),
        "the mass differs",
    )
    return each(lambda risk: risk.tail(mass), tail.risks)


def _tail_floor(tail: Tail, evidence: ev.TailFloor) -> float:
    """The mean of a sum's lowest rows is at most that of a law which is less in convex order."""
    share, risks = tail.width / tail.mass or 1e-7, [x.negated for x in _own_mass(tail, evidence)]
    values, weights, _ = sums.floor(risks, evidence.floor, replace(tail.effort, focus=share))
    return -range_mean(values, weights, 0, share)


def _packing(tail: Tail, evidence: ev.Packing) -> float:
    """Some scenario costs no more than the mean. List those that no other beats on both counts."""
    need(not tail.width, "prices bound a VaR alone")
    need(tail.mass > 0, "there is no tail")
    totals, costs, mean_cost = np.zeros(1), np.zeros(1), 0.0
    for risk, depths, prices in zip(tail.risks, evidence.depths, evidence.prices, strict=True):
        need(
            depths[0] == 0 and (np.diff(depths) >= 0).all() and prices.shape == depths.shape,
            "a price is malformed",
        )
        depths = np.minimum(depths * (1 + 1e-13), tail.mass)
        mean_cost += prices @ np.diff(depths, append=tail.mass) / tail.mass
        totals, costs = (
            np.add.outer(risk.at(depths, high=True), totals).ravel(),
            np.add.outer(prices, costs).ravel(),
        )
        order = np.lexsort((costs, -totals))
        order = order[np.append(True, np.diff(np.minimum.accumulate(costs[order])) < 0)]
        totals, costs = totals[order], costs[order]
    return float(totals[costs <= mean_cost * (1 + 1e-13)].max())


def _lumps(tail: Tail, evidence: ev.Lumps) -> float:
    """(v - S)₊ ≥ (r - A)₊ - (B - (v - r))₊, with prices for A and the comonotonic sum for B."""
    tails, lumps, whole = _own_mass(tail, evidence), evidence.lumps, np.array([0.0, 1.0])
    lows, share = tail.at(evidence.mass), tail.width / tail.mass
    totals, chosen = (
        np.linspace(evidence.totals[0], evidence.totals[1], 2**12),
        [lump.risk for lump in lumps],
    )
    need(len(set(chosen)) == len(chosen), "a lump is counted twice")
    need(evidence.totals.size == 2 and totals[0] <= totals[-1], "the totals do not rise")
    # A value that reaches the last total with the others at their least need be no greater.
    caps = lows + max(totals[-1] - lows.sum(), 0)
    risks = each(lambda x, cap: x.mapped(lambda values: np.minimum(values, cap)), tails, caps)
    rest, parts = [x for k, x in enumerate(risks) if k not in chosen], []
    others = slices(rest, whole, tail.effort)[1].spread() if rest else (np.zeros(1), np.ones(1))
    for lump, risk in zip(lumps, [risks[k] for k in chosen], strict=True):
        knots, gaps, near = (
            lump.knots,
            lump.gaps,
            1e-9 * np.ptp(risk.outline) + rounding_of(risk.outline),
        )
        need((np.diff(knots) > 0).all() and gaps.size == knots.size - 1, "the knots do not rise")
        need(risk.at(1.0) >= knots[0] - near, "a lump is under its first knot")
        need(risk.at(0.0, high=True) <= knots[-1] + near, "a lump passes its last knot")
        empty = (risk.at(gaps, high=True) <= knots[:-1] + near) & (
            risk.at(gaps) >= knots[1:] - near
        )
        need(empty | (gaps < 0), "a lump has values in a gap")
        parts.append(slices([risk], whole, tail.effort)[1])
    average = math.fsum(each(lambda x: mean(x, 0, 1, tail.effort)[1], tails))
    shortfalls = np.maximum(totals - average, 0)
    for proof in evidence.proofs:
        weights, prices = proof.weights / proof.weights.sum(), proof.prices
        need(
            np.concatenate([weights, *map(np.diff, prices)]) >= 0, "a weight or a price is negative"
        )
        need([x.size for x in prices] == [x.knots.size for x in lumps], "a knot has no price")
        least = _cheapest(lumps, prices, proof.retentions, weights)
        least -= rounding_of(proof.retentions, totals, *prices, *(x.knots for x in lumps))
        for lump, own, part in zip(lumps, prices, parts, strict=True):
            least -= part.weight @ np.interp(part.mean_high, lump.knots, own)
        gains = premiums(others[0], others[1], totals[:, None] - proof.retentions) @ weights
        shortfalls = np.maximum(shortfalls, least - gains)
    if not share:
        return float(totals[shortfalls > 0].min(initial=math.inf))
    beyond = totals[-1] - (totals[-1] - average) / share
    return float(max(totals[0], (totals[1:] - shortfalls[:-1] / share).max(), beyond))


def _cheapest(
    lumps: Sequence[ev.Lump], prices: Sequence[Array], retentions: Array, weights: Array
) -> float:
    """It is least with every lump on a knot, or with one that brings the total to a retention."""
    knots, least = [lump.knots for lump in lumps], math.inf
    for free in range(-1, len(lumps)):
        totals, costs = (
            reduce(np.add.outer, [own for k, own in enumerate(x) if k != free], np.zeros(1)).ravel()
            for x in (knots, prices)
        )
        if free >= 0:
            values = retentions[:, None] - totals
            inside = np.pad(lumps[free].gaps < 0, 1)[np.searchsorted(knots[free], values)]
            costs = np.where(inside, costs + np.interp(values, knots[free], prices[free]), np.inf)
            totals = retentions[:, None]
        least = min(least, (costs + np.maximum(retentions - totals[..., None], 0) @ weights).min())
    return least


_LOWER: dict[str, Any] = {
    "support": lambda tail, _: tail.at(tail.mass).sum(),
    "rearrangement": _rearrangement,
    "peel and mix": _peel_and_mix,
    "stand-in": _peel_and_mix,
    "rising densities": _rising,
}
_UPPER: dict[str, Any] = {
    "support": lambda tail, _: tail.at(0.0, high=True).sum(),
    "convolution bound": _convolution,
    "two risks": _two_risks,
    "tail floor": _tail_floor,
    "packing programme": _packing,
    "lumps": _lumps,
}
KINDS = _LOWER.keys() | _UPPER.keys()
