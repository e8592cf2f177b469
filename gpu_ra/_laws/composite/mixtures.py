"""Mixtures of laws whose supports overlap.

The distribution function is cheap, so it is tabulated once, at knots that include every known atom
and gap. A quantile is then either a knot, or a few secant steps away from two.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law, side_by_side, stacked
from gpu_ra._laws.numerical.integrals import integrated
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import TAIL_ERROR
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._numerics.quadrature import EXACT
from gpu_ra._numerics.roots import keyed, rising_root
from gpu_ra._types import EPSILON, Floats, Integers

FEW = 8
_LADDER = np.concatenate([np.arange(3, 9) / 16, 2.0 ** -np.r_[3:40, 40:64:2, 64:333:8]])
_PAST = 4 * EPSILON  # a probability is sought this share past a level stretch, which may be hidden


class _Knots(NamedTuple):
    """From one end, a row for each mixture. Each knot stands twice: before its atom, and after."""

    knots: Floats  #: negated from the top, so that they ascend
    edges: Floats
    keys: Any
    gaps: Integers  #: how many stretches of no probability have been passed


class _Blend(Law):
    _members: Sequence[Law] = ()  # of a stack

    def __init__(self) -> None:
        self.description = {}

    @property
    @abstractmethod
    def parts(self) -> list[tuple[Law, Any]]:
        """Each law and its weight; of a stack of mixtures, stacks and columns."""

    def _each(self, of: Callable[..., Any], *points: Any) -> Floats:
        """What each law gives, with its weight, along a new first axis."""
        return np.array(np.broadcast_arrays(*(of(*part, *points) for part in self.parts)))

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        each = self._each(lambda law, weight, x: weight * law.beyond(x, top, inclusive), x)
        return np.asarray(each.sum(axis=0))

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64) + 0 * self.parts[0][1]
        lines = p.reshape(np.size(self.parts[0][1]), -1)
        values, far = np.empty(lines.shape), lines > 0.5
        for side, own, depths in ((top, ~far, lines), (not top, far, 1 - lines)):
            if (some := np.flatnonzero(own.any(axis=0))).size:
                with np.errstate(all="ignore"):
                    found = self._from_end(depths[:, some].clip(0, 0.5), side, upper)
                values[:, some] = np.where(own[:, some], found, values[:, some])
        return values.reshape(p.shape)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        ends = [self.quantile(p, top, upper=top) for p in (start, stop)]

        def of(law: Law, weight: Any, near: Floats, far: Floats) -> Floats:
            first, last = np.broadcast_arrays(*(law.beyond(x, top, False) for x in (near, far)))
            area, error = (np.where(last > first, x, 0.0) for x in law.integral(first, last, top))
            return np.stack([weight * x for x in (area, error, first, last)], axis=-1)

        each = self._each(of, *np.broadcast_arrays(*ends))
        value, error, *masses = np.moveaxis(each.sum(axis=0), -1, 0)
        # What is left of a probability lies on an atom, or was missed by the quantile.
        for sign, x, p, mass in zip((-1, 1), ends, (start, stop), masses, strict=True):
            x = np.where(p > 0, x, 0.0)
            value, error = value + sign * x * (p - mass), error + TAIL_ERROR * abs(x) * p
        return np.where(stop > start, value, 0.0), np.where(stop > start, error, 0.0)

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            value, error = np.sum([w * np.array(x.expectation(function)) for x, w in self.parts], 0)
        return float(value), float(error)

    def modes(self) -> tuple[Any, Any]:
        return self._falling, 0.0 * self._falling

    def features(self, top: bool) -> Floats:
        if ("features", top) not in self._made:
            areas = integrated(self._members or [self], top, lambda x, *_: x, EXACT)
            self._made["features", top] = areas.panels()
        edges: Floats = self._made["features", top]
        return edges

    def breaks(self, top: bool = False) -> Floats:
        edges = np.empty(0) if self.smooth else self.kinks(top)
        return np.unique(edges[(edges > 0) & (edges < 1 - 4 * EPSILON)])

    def kinks(self, top: bool) -> Floats:
        if ("kinks", top) not in self._made:
            both = [self.beyond(self._corners, top, inclusive) for inclusive in (False, True)]
            self._made["kinks", top] = np.hstack(both)
        edges: Floats = self._made["kinks", top]
        return edges

    def least_depth(self, top: bool) -> Any:
        return reduce(np.maximum, (law.least_depth(top) for law, _ in self.parts))

    def probability_error(self, top: bool) -> Any:
        return reduce(np.maximum, (law.probability_error(top) for law, _ in self.parts))

    def horizon(self, top: bool = True) -> Horizon:
        laws, shares = zip(*self.parts, strict=True)
        return weighted_horizon(laws, shares, top)

    @cached_property
    def _made(self) -> dict[tuple[str, bool], Any]:
        return {}

    @cached_property
    def _falling(self) -> Any:
        """Past the last of the laws' modes every density falls. A bounded law's end will do."""
        peaks = []
        for law, _ in self.parts:
            unknown = np.isnan(mode := law.modes()[0])
            peak = law.quantile(np.where(unknown, 1.0, np.minimum(mode, 1)), upper=True)
            peaks.append(np.where(unknown & np.isinf(peak), np.nan, peak))
        last = np.max(np.broadcast_arrays(*peaks), axis=0)
        return np.where(np.isnan(last), np.nan, self.beyond(np.nan_to_num(last)))[()]

    @cached_property
    def _corners(self) -> Floats:
        """The values at which a law ends, or is known to jump or bend."""
        found = []
        for law, _ in self.parts:
            for top in (False, True):
                p = side_by_side([0.0, np.nan_to_num(law.kinks(top)).clip(0, 0.5)])
                p = p[
                    :, np.append(True, (p[:, 1:] < 0.5).any(axis=0) | (p[:, :-1] < 0.5).any(axis=0))
                ]
                found.append(law.quantile(p, top, not top))
                if not (law.smooth or isinstance(law, Atoms)):
                    found.append(law.quantile(p, top, top))
        return side_by_side(found)

    @cached_property
    def _knots(self) -> Floats:
        each = [
            self._each(lambda law, _, p, top=top: law.quantile(p, top, top), _LADDER[None])
            for top in (False, True)
        ]
        ladder = np.sort(np.hstack([*each[0], *each[1]]))[:, :: 1 + len(self.parts) // FEW]
        return np.sort(side_by_side([ladder, self._corners]))

    def _knots_from(self, top: bool) -> _Knots:
        if ("table", top) not in self._made:
            values = self._knots[:, :: -1 if top else 1]
            both = [self.beyond(values, top, inclusive) for inclusive in (False, True)]
            edges = np.maximum.accumulate(np.stack(both, axis=-1).reshape(len(values), -1), axis=1)
            knots = np.repeat(-values if top else values, 2, axis=1)
            level = (np.diff(edges) <= _PAST * edges[:, 1:]) & (knots[:, 1:] > knots[:, :-1])
            gaps = np.pad(np.cumsum(level, axis=1), ((0, 0), (1, 0)))
            keys = keyed(np.arange(len(edges))[:, None], edges)
            self._made["table", top] = _Knots._make(map(np.ravel, (knots, edges, keys, gaps)))
        table: _Knots = self._made["table", top]
        return table

    def _from_end(self, p: Floats, top: bool, upper: bool) -> Floats:
        table, sign, step = self._knots_from(top), -1.0 if top else 1.0, 1 if upper != top else -1
        lines, size = np.arange(len(p))[:, None], table.knots.size // len(p)

        def place(p: Floats) -> Integers:
            after = np.searchsorted(table.keys, keyed(lines, p))
            return np.asarray(after.clip(lines * size + 1, lines * size + size - 1))

        # Only beside a gap does it matter on which side of an edge a probability is taken to be.
        aim, snapped = p * (1 + step * _PAST), place(p + step * snap_distance(p))
        plain = place(aim)
        after = np.where(table.gaps[snapped] == table.gaps[plain], plain, snapped)
        outer, inner = table.knots[after - 1], table.knots[after]
        outside, inside = table.edges[after - 1], table.edges[after]
        if (deep := np.flatnonzero((own := (outside <= 0) | np.isinf(outer)).any(axis=0))).size:
            # Past the knots it is no further out than all the laws, nor in than one alone has it.
            def reached(law: Law, weight: Any, p: Floats) -> Floats:
                both = [sign * law.quantile(np.minimum(x, 1), top, upper) for x in (p, p / weight)]
                return np.stack([both[0], np.where(p < weight, both[1], np.inf)], axis=-1)

            least, most = np.moveaxis(self._each(reached, p[:, deep]).min(axis=0), -1, 0)
            for knots, edges, bound, inclusive in (
                (outer, outside, np.fmax(least, outer[:, deep]), True),
                (inner, inside, np.fmin(most, inner[:, deep]), False),
            ):
                knots[:, deep] = bound = np.where(own[:, deep], bound, knots[:, deep])
                found = self.beyond(sign * bound, top, inclusive)
                edges[:, deep] = np.where(own[:, deep], found, edges[:, deep])

        def surplus(x: Floats, columns: Integers) -> Floats:
            return np.asarray(np.log(self.beyond(sign * x, top) / aim[:, columns]))

        ends = (outer, np.log(outside / aim)), (inner, np.log(inside / aim))
        found = rising_root(surplus, *ends, 0.75 * _PAST)
        found = np.where((p > 0) & np.isfinite(outer), found, outer)
        return np.asarray(sign * np.where(p > 0, found, table.knots[lines * size]))


class FewMixture(_Blend):
    """Of a few laws, or a stack of such. ``weights`` has a number for each law, or a column."""

    def __init__(self, laws: Sequence[Law], weights: Any, smooth: bool | None = None) -> None:
        super().__init__()
        self._parts = list(zip(laws, weights / weights.sum(axis=0), strict=True))
        if smooth is None and (smooth := all(law.smooth for law in laws)):
            least, most = np.array(sorted(law.ends() for law in laws)).T
            smooth = bool((least[1:] < np.maximum.accumulate(most)[:-1]).all())
        self.smooth = smooth

    @property
    def parts(self) -> list[tuple[Law, Any]]:
        return self._parts

    def kind(self) -> Hashable:
        return FewMixture, self.smooth, self._is_scanned, *(law.kind() for law, _ in self._parts)

    def stack(self, laws: Sequence["FewMixture"]) -> Law:
        places = list(zip(*(law._parts for law in laws), strict=True))
        stacks = [stacked([law for law, _ in own]) for own in places]
        weights = np.array([[[weight] for _, weight in own] for own in places])
        stack = FewMixture(stacks, weights, self.smooth)
        stack._members = laws
        return stack

    @cached_property
    def _is_scanned(self) -> bool:
        return any(np.isnan(x.modes()[0]) and x.ends()[1] == np.inf for x, _ in self._parts)


class ManyMixture(_Blend):
    """Of the laws of a portfolio, which it evaluates kind by kind."""

    def __init__(self, portfolio: Portfolio, weights: Floats) -> None:
        super().__init__()
        self._portfolio, self._weights = portfolio, weights[:, None] / weights.sum()

    @cached_property
    def parts(self) -> list[tuple[Law, Any]]:
        return list(zip(self._portfolio.laws, self._weights[:, 0], strict=True))

    def _each(self, of: Callable[..., Any], *points: Any) -> Floats:
        with np.errstate(all="ignore"):
            found = of(self._portfolio, self._weights, *(np.reshape(x, (1, -1)) for x in points))
        return np.asarray(found.reshape(len(found), *np.shape(points[0]), *found.shape[2:]))


def weighted_horizon(laws: Sequence[Law], shares: Any, top: bool) -> Horizon:
    each = (law.horizon(top) for law in laws)
    return Horizon.widest(x.at(x.depth * float(w)) for x, w in zip(each, shares, strict=True))
