"""Risks as quantile functions, and the thin slices in which every integral is bracketed.

A *depth* is a probability counted from the top. On a slice a quantile function lies between its
values at the two ends. Atoms are cut at their own edges, so for them nothing is approximated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

Array = Any
EDGE = 2.0**-50  # a probability this near an atom's edge is on it: 2/3 has no decimal to type
EPSILON = 2.0**-52
DEEPEST = 1e-300
_LADDER = np.exp(-np.sinh(np.linspace(7.23, 0, 160))) / 2


class Unsupported(ValueError):
    """The evidence does not prove the claim."""


def need(condition: Any, step: str) -> None:
    if not (condition.all() if isinstance(condition, np.ndarray) else condition):
        raise Unsupported(step)


class Member(NamedTuple):
    """``sign`` times a continuous law of a family, whose parameters may also be arrays."""

    family: Callable[..., Array]  #: the quantile, of (p, counted from the top, each parameter)
    parameters: tuple[float, ...]
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Risk:
    quantile: Callable[[Array, bool, bool], Array]  #: of (p, counted from the top, the upper one)
    edges: tuple[Array, Array] | None = None  #: of atoms, from the bottom and from the top
    known: tuple[float, float] = DEEPEST, DEEPEST  #: how far into each tail it can be asked
    sides: tuple["Risk", "Risk"] | None = None  #: of a discretised law
    member: Member | None = None

    @classmethod
    def of_atoms(cls, values: Array, edges: tuple[Array, Array], ends: Any = None) -> "Risk":
        """``ends`` are those of the support, if that goes on beyond the values."""

        def quantile(p: Array, top: bool, upper: bool) -> Array:
            near = np.minimum(EDGE, 1e-7 * p) * (1 if upper != top else -1)
            k = np.searchsorted(edges[top], p + near, "right" if upper != top else "left")
            found = values[-1 - k if top else k].astype(float)
            return np.where(p > 0, found, ends[top]) if ends else found

        return cls(quantile, edges, (1e-280, 1e-280))

    def at(self, depth: Any, high: bool = False) -> Array:
        """A value that all of the top ``depth`` reaches; or if ``high``, that no other exceeds."""
        depth = np.clip(np.asarray(depth, float), 0, 1)
        values, near = np.empty(depth.shape), depth <= 0.5
        for top, part in ((True, near), (False, ~near)):
            if part.any():
                values[part] = self.quantile(depth[part] if top else 1 - depth[part], top, not high)
        return values

    @cached_property
    def outline(self) -> Array:
        """Its median, between its extremes if it is atoms, or else between its quartiles."""
        ends = self.at([1.0, 0.5, 0.0]) if self.edges else np.full(3, np.nan)
        return ends if np.isfinite(ends).all() else self.at([0.75, 0.5, 0.25])

    def mapped(self, rising: Callable[[Array], Array]) -> "Risk":
        return Risk(lambda *given: rising(self.quantile(*given)), self.edges, self.known)

    @cached_property
    def negated(self) -> "Risk":
        edges, sides = self.edges, self.sides and (self.sides[1].negated, self.sides[0].negated)
        mirror = edges and (edges[1], edges[0]), (self.known[1], self.known[0]), sides
        member = self.member and self.member._replace(sign=-self.member.sign)
        return Risk(lambda p, top, upper: -self.quantile(p, not top, not upper), *mirror, member)

    def tail(self, mass: float) -> "Risk":
        """The law of the top ``mass``."""
        least, inside = self.at(mass), self.edges and self.edges[1][self.edges[1] < mass] / mass

        def quantile(p: Array, top: bool, upper: bool) -> Array:
            return np.maximum(self.at(mass * (p if top else 1 - p), not upper), least)

        return Risk(quantile, self.edges and (1 - inside[::-1], inside))  # type: ignore[index]

    def is_whole(self, mass: float = 1.0) -> bool:
        edges = self.edges and np.append(self.edges[1][self.edges[1] < mass], mass)
        return edges is not None and bool((self.at(edges) % 1 == 0).all())

    def beyond(self, x: float, inclusive: bool = True) -> float:
        """P(X ≥ x), or P(X > x), by bisection on the bits of a float."""
        low, high = 0, int(np.array(1.0).view(np.int64))
        while high > low:
            value = self.at(np.array(middle := (low + high + 1) // 2).view(float))
            low, high = (
                (middle, high) if value > x or (inclusive and value == x) else (low, middle - 1)
            )
        return float(np.array(low).view(float))


def each(function: Callable[..., Any], risks: Sequence[Risk], *arguments: Any) -> list[Any]:
    """A function of each risk and its own arguments, worked out once for those that are alike."""
    done, results = dict[Any, Any](), []
    for risk, *own in zip(risks, *arguments, strict=True):
        if (key := (id(risk), *(np.asarray(x).tobytes() for x in own))) not in done:
            done[key] = function(risk, *own)
        results.append(done[key])
    return results


@dataclass(frozen=True)
class Effort:
    accuracy: float  #: of the sums that rest on monotonicity alone
    smooth: bool  #: whether a slice's mean may be put between its midpoint and its trapezoid
    focus: float = 1.0  #: errors nearer an end than this count for more
    power: int = 1  #: 2 for a variance
    assumed: set[str] = field(default_factory=set)


class Slices(NamedTuple):
    weight: Array
    low: Array
    high: Array
    mean_low: Array
    mean_high: Array

    def spread(self) -> tuple[Array, Array]:
        """Values and weights that lie above the slices in increasing convex order."""
        share = np.nan_to_num((self.mean_high - self.low) / (self.high - self.low)).clip(0, 1)
        return np.append(self.low, self.high), np.append(1 - share, share) * np.tile(self.weight, 2)


def slices(
    risks: Sequence[Risk], edges: Array, effort: Effort, opposed: bool = False, wanted: Any = True
) -> tuple[Array, Slices]:
    """The comonotonic sum between ascending depths, and the interval that each slice is in.

    With ``opposed``, the second risk runs the other way. Intervals not ``wanted`` stay coarse.
    """
    halves, wanted = [], np.broadcast_to(wanted, len(edges) - 1)
    for top, step in ((True, 1), (False, -1)):
        own = (edges if top else 1 - edges[::-1]).clip(max=0.5)
        sides = [top != (opposed and k == 1) for k in range(len(risks))]
        knots = {
            id(x): x
            for r, side in zip(risks, sides, strict=True)
            if r.edges
            for x in [r.edges[side]]
        }
        inside = [x[slice(*np.searchsorted(x, own[[0, -1]]))] for x in knots.values()]
        cuts = np.unique(np.concatenate([own, *inside]))
        if cuts.size > 1 and not all(risk.edges for risk in risks):
            cuts = np.union1d(cuts, _LADDER.clip(*own[[0, -1]])).clip(min=DEEPEST)
            cuts = np.union1d(cuts, np.linspace(cuts[0], cuts[-1], 9))
            counted = wanted[::step][np.searchsorted(own, cuts[:-1], "right") - 1]
            rough = between(risks, sides, cuts, Effort(1, False))
            cuts = _finer(
                cuts, rough, counted, effort, np.sum(each(lambda x: x.outline, risks), axis=0)
            )
        if cuts.size > 1:
            found = np.array(
                [np.searchsorted(own, cuts[:-1], "right") - 1, *between(risks, sides, cuts, effort)]
            )
            found[0] = found[0] if top else len(edges) - 2 - found[0]
            halves.append(found[:, found[1] > 0][:, ::step])
    owner, *columns = np.hstack(halves) if halves else np.empty((6, 0))
    return owner.astype(int), Slices(*columns)


def between(risks: Sequence[Risk], sides: Sequence[bool], cuts: Array, effort: Effort) -> Slices:
    """The sum's slices between probabilities, which each risk counts from its own side."""

    def one(risk: Risk, top: bool) -> Array:
        middles = (cuts[:-1] + cuts[1:]) / 2
        if risk.edges:
            return np.tile(risk.quantile(middles, top, top), (4, 1))
        if cuts[0] < 1e-200 and np.isinf(risk.quantile(np.zeros(1), top, not top)):
            effort.assumed.add("a tail goes on as a power beyond where its quantiles are known")
        lows = risk.quantile(cuts, top, True)
        highs = risk.quantile(cuts, top, False) if risk.sides else lows
        low, high = (lows[1:], highs[:-1]) if top else (lows[:-1], highs[1:])
        if not effort.smooth:
            return np.array([low, high, low, high])
        effort.assumed.add("a quantile function bends one way only within a thin slice")
        means = np.array([risk.quantile(middles, top, True), (low + high) / 2])
        means = np.vstack([means, risk.quantile(middles, top, False)]) if risk.sides else means
        return np.array([low, high, means.min(axis=0), means.max(axis=0)])

    counts: dict[tuple[Risk, bool], int] = {}
    for part in zip(risks, sides, strict=True):
        counts[part] = counts.get(part, 0) + 1
    widths, slivers = (
        np.diff(cuts),
        any(risk.edges for risk in risks) * np.minimum(2 * EDGE, 2e-7 * cuts[1:]),
    )
    return Slices(widths * (widths > slivers), *sum(n * one(*part) for part, n in counts.items()))  # type: ignore[misc]


def _finer(cuts: Array, rough: Slices, counted: Array, effort: Effort, outline: Array) -> Array:
    """Cut each slice geometrically, into parts that share the error evenly.

    The error is measured beside the values' distance from the median, and not from 0.
    """
    start, logs = cuts[:-1], np.log(cuts[1:] / cuts[:-1])
    weight, (low, middle, high) = start * np.exp(logs / 2) * logs, outline
    size = np.minimum(abs(rough.low - middle), abs(rough.high - middle)) + 0.1 * (high - low)
    weight = weight / np.maximum(cuts[1:], effort.focus) * counted
    weight = weight * (abs(rough.low - rough.low[-1]) + abs(rough.high - rough.low[-1])) ** (
        effort.power - 1
    )
    roots = np.sqrt(np.nan_to_num(weight * (rough.high - rough.low), posinf=0).clip(min=0))
    size = np.minimum(size, abs(rough.low - rough.low[-1])) if effort.power > 1 else size
    total = min(
        roots.sum() ** 2 / (effort.accuracy * np.nansum(weight * size) + 1e-300),
        16 / effort.accuracy,
    )
    parts = np.ceil(roots / (roots.sum() + 1e-300) * total).clip(min=1).astype(int)
    places = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.unique(
        np.append(
            np.repeat(start, parts) * np.exp(np.repeat(logs / parts, parts) * places), cuts[-1]
        )
    )


def mean(risk: Risk, start: float, stop: float, effort: Effort) -> tuple[float, float]:
    """The mean between two depths, from below and from above."""
    parts = slices([risk], np.array([start, max(start, min(stop, 1.0))]), effort)[1]
    if not (total := parts.weight.sum()):
        return float(risk.at(stop)), float(risk.at(start, high=True))
    return parts.weight @ parts.mean_low / total, parts.weight @ parts.mean_high / total


def integrals(risk: Risk, depths: Array, effort: Effort) -> Array:
    """From the top down to each depth: a row from below, and one from above."""
    edges, places = np.unique(np.append(0.0, depths.clip(0, 1)), return_inverse=True)
    owner, parts = slices([risk], edges, effort)
    areas = [np.bincount(owner + 1, parts.weight * x, edges.size) for x in parts[3:]]
    return np.cumsum(areas, axis=1, dtype=np.longdouble).astype(float)[:, places[1:]]


def range_mean(values: Array, weights: Array, start: float, stop: float) -> float:
    """Of a discrete law, between two depths. With no room between them, the upper quantile."""
    order = np.argsort(-values)
    values, ends = values[order], np.cumsum(weights[order], dtype=np.longdouble)
    if stop <= start:
        return float(values[min(np.searchsorted(ends, stop * (1 - 1e-13) - EDGE), values.size - 1)])
    shares = np.diff(np.clip(np.append(0, ends), start, stop))
    return float(shares[shares > 0] @ values[shares > 0] / shares.sum())


def rounding_of(*arrays: Array) -> float:
    """How far a sum of one value from each can be wrong.

    Huge prices would hide a false claim in that.
    """
    return 4 * (len(arrays) + 4) * EPSILON * sum(float(np.abs(x).max(initial=0)) for x in arrays)


def premiums(values: Array, weights: Array, retentions: Array) -> Array:
    """E (X - t)₊ of a discrete law."""
    order = np.argsort(-values)
    values, weights = values[order], weights[order].astype(np.longdouble)
    k = np.searchsorted(-values, -retentions)
    areas, masses = (np.append(0, np.cumsum(x))[k] for x in (weights * values, weights))
    return (areas - masses * retentions).astype(float)


def placed(values: Array, order: Array) -> Array:
    """A column of a matrix, whose k-th value stands in row ``order[k]``."""
    need(
        order.dtype.kind == "i" and order.shape == values.shape[-1:], "an order has the wrong rows"
    )
    need((order >= 0) & (order < order.size), "an order has the wrong rows")
    need(np.bincount(order, minlength=len(order)) == 1, "a column is not a permutation")
    column = np.empty(values.shape)
    column[..., order] = values
    return column
