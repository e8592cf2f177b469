"""The law of a sum that is a known function of one uniform variable, monotone or not.

The function comes in strands. Each is cut into cells on which it is monotone, at its jumps and
at the turning points that a scan finds. A question about the law is then a set of crossings, and
its answer a sum of marginal integrals between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._laws.law import DEEPEST, Estimate, Horizon, Law
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.decimals import snapped_area
from gpu_ra._numerics.quadrature import EXACT, NOISY, Antiderivative
from gpu_ra._numerics.roots import crossing, half_nodes, peaks
from gpu_ra._types import EPSILON, Floats

_NOISE = 64 * EPSILON


@dataclass(frozen=True)
class Strand:
    """A sum as a function of p in [0, ``mass``]. Only the end at 0 may be unbounded."""

    mass: float
    #: The terms of the sum, stacked, just after p or else just before it.
    terms: Callable[[Floats, bool], Floats]
    #: The sum's integral between two values of p, and its error, from the terms' own integrals.
    area: Callable[[Floats, Floats], Any] | None = None
    breaks: Floats = field(default_factory=lambda: np.empty(0))
    reach: float = DEEPEST
    probability_error: float = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of 0.2.0 and before have another name for the last field."""
        vars(self).update({k.replace("blur", "probability_error"): x for k, x in state.items()})

    noisy: bool = False  #: whether the terms come from root finding

    def total(self, p: Floats, after: bool = True) -> Floats:
        with np.errstate(all="ignore"):
            total: Floats = self.terms(p, after).sum(axis=0)
        return total

    def snapped_area(self, function: Callable[[Floats], Floats]) -> float:
        jumps = self.breaks[(self.breaks > self.reach) & (self.breaks <= self.mass)]
        return snapped_area(jumps, (function(self.total(jumps, after)) for after in (False, True)))

    def antiderivative(self, function: Callable[[Floats], Floats]) -> Antiderivative:
        return Antiderivative(
            lambda p: function(self.total(p)),
            self.reach,
            self.mass,
            self.breaks,
            self.probability_error,
            NOISY if self.noisy else EXACT,
        )


class Cells:
    """A strand's monotone cells, with the sum's limits at both ends of each."""

    def __init__(self, strand: Strand) -> None:
        self.strand = strand
        nodes = 2 * strand.mass * half_nodes(strand.reach / strand.mass)
        breaks = strand.breaks[(strand.breaks > 0) & (strand.breaks < strand.mass * (1 - _NOISE))]
        self._measure(np.concatenate([[0.0], nodes, breaks]))
        rise = self.values[1] - self.values[0]
        slope = np.sign(rise) * (abs(rise) > self.noise.sum(axis=0))
        joined = abs(self.values[0, 1:] - self.values[1, :-1]) <= self.noise[0, 1:]
        if (turns := np.flatnonzero((slope[:-1] * slope[1:] < 0) & joined)).size:

            def height(p: Floats) -> Any:
                return slope[turns, None] * strand.total(p.ravel()).reshape(p.shape)

            self._measure(
                np.append(self.nodes, peaks(height, self.nodes[turns], self.nodes[turns + 2]))
            )

    def stretches(self, x: float, above: bool, inclusive: bool = False) -> Floats:
        """The intervals of p on which the sum is above x, or below it, as (starts, stops)."""
        sign = 1.0 if above else -1.0
        inside = self._inside(self.values, self.noise, x, sign, inclusive)
        ends = np.stack([self.nodes[:-1], self.nodes[1:]])
        if (cut := np.flatnonzero(inside[0] != inside[1])).size:
            # The search runs from the end that holds x's own side, so that a flat part is skipped.
            toward = -sign if inclusive else sign
            first = (inside[0, cut] != inclusive).astype(int)

            def excess(p: Floats) -> Any:
                total, noise = self._evaluate(p, True)
                return _snapped(toward * (total - x), noise)

            known = _snapped(toward * (self.values[:, cut] - x), self.noise[:, cut])
            each = np.arange(cut.size)
            ends[inside[0, cut].astype(int), cut] = crossing(
                excess,
                (ends[first, cut], ends[1 - first, cut]),
                (known[first, each], known[1 - first, each]),
            )
        starts, stops = ends[:, inside.any(axis=0) & (ends[1] > ends[0])]
        apart = starts[1:] > stops[:-1]
        return np.stack(
            [
                starts[np.append(True, apart)[: starts.size]],
                stops[np.append(apart, True)[: starts.size]],
            ]
        )

    def areas(self, start: Floats, stop: Floats) -> Floats:
        """The integral over each of some intervals, and its error."""
        with np.errstate(all="ignore"):
            areas = self.strand.area(start, stop) if self.strand.area else None
            # Terms with infinite means of both signs may still have a finite sum.
            if areas is None or np.isnan(areas[0]).any():
                areas = self._antiderivative.between(start, stop)
        return np.asarray(areas)

    def area(self, start: Floats, stop: Floats) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            value, error = self.areas(start, stop).sum(axis=1)
        return float(value), float(error)

    @cached_property
    def _antiderivative(self) -> Antiderivative:
        return self.strand.antiderivative(lambda total: total)

    @staticmethod
    def _inside(values: Floats, noise: Floats, x: float, sign: float, inclusive: bool) -> Any:
        with np.errstate(all="ignore"):
            excess = _snapped(sign * (values - x), noise)
        return excess >= 0 if inclusive else excess > 0

    def _evaluate(self, p: Floats, after: bool) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            terms, noise = self.strand.terms(p, after), 1e-11 if self.strand.noisy else _NOISE
            return terms.sum(axis=0), np.nan_to_num(noise * abs(terms).sum(axis=0), posinf=0.0)

    def _measure(self, nodes: Floats) -> None:
        nodes = np.unique(nodes)
        self.nodes = nodes[np.append(np.diff(nodes) > 1e-13 * nodes[1:], True)]
        left, right = self._evaluate(self.nodes[:-1], True), self._evaluate(self.nodes[1:], False)
        self.values, self.noise = np.stack([left[0], right[0]]), np.stack([left[1], right[1]])
        if np.isnan(self.values).any():  # ∞ - ∞ at the far end: go by the trend towards it
            first = int(np.flatnonzero(np.isfinite(self.values).all(axis=0))[0])
            last, trend = self.values[0, first], self.values[0, first] - self.values[0, first + 16]
            growing = abs(trend) > max(1e-6 * abs(last), 2 * self.noise[0, first])
            self.values[:, :first], self.noise[:, :first] = last, self.noise[0, first]
            self.values[0, 0] = trend * np.inf if growing else last


class StrandLaw(Law):
    """Strands whose masses sum to 1."""

    _parts: Sequence[Law] = ()

    def __init__(
        self, strands: Sequence[Strand], description: dict[str, Any], parts: Sequence[Law]
    ) -> None:
        self.strands, self.description = [s for s in strands if s.mass > 0], description
        self._parts = parts

    def horizon(self, top: bool = True) -> Horizon:
        return Horizon.widest([Horizon(), *(law.horizon(top) for law in self._parts)])

    @cached_property
    def cells(self) -> list[Cells]:
        return [Cells(strand) for strand in self.strands]

    def ends(self) -> tuple[float, float]:
        values = np.hstack([cells.values for cells in self.cells])
        noise = np.hstack([cells.noise for cells in self.cells])
        return float(values.flat[(values + noise).argmin()]), float(
            values.flat[(values - noise).argmax()]
        )

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return _each(lambda x: self._mass(x, top, inclusive), x)

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        def one(p: float) -> float:
            return (
                self._quantile(p, top, upper) if p <= 0.5 else self._quantile(1 - p, not top, upper)
            )

        return _each(one, p)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        start, stop = np.broadcast_arrays(start, stop)
        found = [self._integral(a, b, top) for a, b in zip(start.flat, stop.flat, strict=True)]
        value, error = np.reshape(np.transpose(found), (2, *start.shape))
        return value, error + SUM_ERROR * abs(value)

    def excess(self, x: Any, top: bool = True) -> Floats:
        def one(x: float) -> float:
            parts = [(cells, cells.stretches(x, top)) for cells in self.cells]
            gain = sum(
                cells.area(*part)[0] - x * np.diff(part, axis=0).sum() for cells, part in parts
            )
            return max(float(gain if top else -gain), 0.0)

        return _each(one, x)

    def mean(self, start: Any = 0.0, stop: Any = 1.0, top: bool = False) -> Estimate:
        if np.ndim(start) or np.ndim(stop) or start > 0 or stop < 1:
            return super().mean(start, stop, top)
        value, error = np.sum([c.area(np.zeros(1), c.nodes[-1:]) for c in self.cells], axis=0)
        slack = error + SUM_ERROR * abs(value) if np.isfinite(value) else 0.0
        return Estimate(value, value - slack, value + slack)

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        parts = [s.antiderivative(function).between(0.0, s.mass) for s in self.strands]
        error = sum(strand.snapped_area(function) for strand in self.strands)
        return sum(float(value) for value, _ in parts), error + sum(float(x) for _, x in parts)

    def _mass(self, x: float, top: bool, inclusive: bool) -> float:
        lengths = (
            np.diff(cells.stretches(x, top, inclusive), axis=0).sum() for cells in self.cells
        )
        return min(float(sum(lengths)), 1.0)

    @cached_property
    def _ladders(self) -> dict[bool, tuple[Floats, Any, Any]]:
        """From each end: the cells' values inwards, and the least and most mass up to each."""
        masses = np.concatenate([np.diff(cells.nodes) for cells in self.cells])
        ladders = {}
        for top, sign in ((False, 1.0), (True, -1.0)):
            ends = np.sort(sign * np.hstack([cells.values for cells in self.cells]), axis=0)
            rungs, places = np.unique(ends, return_inverse=True)
            most, least = (
                np.cumsum(np.bincount(k, masses, rungs.size)) for k in places.reshape(2, -1)
            )
            ladders[top] = rungs, least, most
        return ladders

    def _quantile(self, p: float, top: bool, upper: bool) -> float:
        from scipy.optimize import brentq

        if p <= 0:
            return self.ends()[top]
        sign, (rungs, least, most) = -1.0 if top else 1.0, self._ladders[top]
        wanted = p + (1 if upper != top else -1) * min(16 * EPSILON, 1e-7 * p)

        def surplus(x: float, inclusive: bool = True) -> float:
            return self._mass(sign * x, top, inclusive) - wanted

        low = int(np.searchsorted(most, wanted)) - 1
        high = min(int(np.searchsorted(least, wanted)), rungs.size - 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if surplus(rungs[middle]) >= 0 else (middle, high)
        if high == 0 or not np.isfinite(rungs[high - 1 : high + 1]).all():
            return float(sign * rungs[high])
        if surplus(rungs[high], inclusive=False) <= 0 or surplus(rungs[high - 1]) >= 0:
            return float(sign * rungs[high])
        span = rungs[high] - rungs[high - 1]
        return float(
            sign * brentq(surplus, rungs[high - 1], rungs[high], xtol=1e-15 * span, disp=False)
        )

    def _integral(self, start: float, stop: float, top: bool) -> tuple[float, float]:
        """What lies strictly between the two quantiles, and the parts of any atoms at them."""
        if stop <= start:
            return 0.0, 0.0
        far = self._quantile(stop, top, top)
        near = self._quantile(start, top, not top) if start > 0 else np.inf * (1 if top else -1)
        if near == far:
            return far * (stop - start), 0.0
        total = error = outer = inner = 0.0
        for cells in self.cells:
            within = cells.stretches(far, top)
            excluded = cells.stretches(near, top, inclusive=True) if start > 0 else np.empty((2, 0))
            out, in_ = (float(np.diff(part, axis=0).sum()) for part in (excluded, within))
            outer, inner = outer + out, inner + in_
            # One set holds the other: the wrong way round, if rounding alone parts the quantiles.
            starts, stops = np.sort(np.append(within, excluded)).reshape(-1, 2).T
            area, doubt = cells.area(starts, stops)
            total, error = total + area * (1 if in_ >= out else -1), error + doubt
        return total + far * (stop - inner) + (near * (outer - start) if start > 0 else 0.0), error


def _snapped(excess: Floats, noise: Floats) -> Floats:
    return np.where(abs(excess) <= noise, 0.0, excess)


def _each(function: Callable[..., float], *arguments: Any) -> Floats:
    arrays = np.broadcast_arrays(*arguments)
    results = [function(*map(float, row)) for row in zip(*(a.flat for a in arrays), strict=True)]
    return np.array(results, dtype=np.float64).reshape(arrays[0].shape)
