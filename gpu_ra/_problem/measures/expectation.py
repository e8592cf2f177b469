"""The expectation of a caller's convex or concave function of the sum."""

import math
from typing import Any

import numpy as np

from gpu_ra._checks import check_function
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.roots import half_nodes
from gpu_ra._problem.measures.base import ConvexMeasure, far_values, slight_remainder
from gpu_ra._proofs.convex_ceiling import Function
from gpu_ra._types import EPSILON, Floats

_CURVED = 0.03  # a quantile that bends by more, against log depth, is no exponential tail's


class Expectation(ConvexMeasure):
    """``f`` is checked for convexity, or concavity, over the sums that the portfolio can have."""

    title, name, zooms, key = "expectation", "expectation", False, "Expectation 0.5"

    def __init__(self, f: Any, portfolio: Portfolio) -> None:
        self._f = check_function(f)
        self.parameters = {"f": getattr(f, "__name__", type(f).__name__)}
        self.score = lambda store: float(self._f(store.engine.download(store.sums)).mean())
        total, half = Comonotonic(portfolio), half_nodes(1e-9, 256)
        ranked = np.append(total.quantile(half), total.quantile(half, top=True))
        even = np.linspace(total.quantile(1e-3), total.quantile(0.999), 513)
        self._probes = np.union1d(ranked, even)
        self.values = self._f(self._probes)
        if np.isnan(self.values).any():
            raise ValueError(
                f"f gives NaN at {self._probes[np.isnan(self.values)][0]:g}, a possible sum"
            )
        self._depths, sums = far_values(portfolio.uncut())
        with np.errstate(all="ignore"):
            self._terms = self._depths * abs(self._f(sums))
        self._range = _range_that_counts(self._depths, sums, self._f(sums))
        self.is_concave, self._portfolio = self._is_concave(), portfolio
        self._unknown = any(_outgrows(self._f, portfolio, top) for top in (False, True))

    def sampled(self) -> list[str]:
        shape, (least, most) = "concave" if self.is_concave else "convex", self._range
        return [f"f is {shape}, as its values at some points from {least:.3g} to {most:.3g} show"]

    def opposite(self) -> "Expectation":
        return Expectation(lambda totals: -self._f(totals), self._portfolio)

    def remainder(self, portfolio: Portfolio) -> float:
        return slight_remainder(portfolio, self._depths, self._terms.sum(axis=0))

    def of(self, law: Law) -> tuple[float, float]:
        value, error = law.expectation(self._f)
        return value, math.inf if self._unknown and not np.isfinite(law.ends()).all() else error

    def _is_concave(self) -> bool:
        """It is looked at closely on the bulk, and evenly and by octaves over the whole range."""
        centre, wide = np.median(self._probes), np.linspace(*self._range, 1025)
        octaves = centre + np.outer(
            np.array(self._range) - centre, np.exp2(-np.arange(0, 350, 0.25))
        )
        outside = (octaves < self._probes[0]) | (octaves > self._probes[-1])
        further = np.unique(np.concatenate([self._probes, wide, octaves[outside]]))
        size, bends = float(np.median(abs(self.values))), list[float]()
        for sign in (1, -1):
            near = _concave_at(self._probes, sign * self.values, size)
            far = _concave_at(further, sign * self._f(further), size)
            bends.append(np.concatenate([near, far, [np.nan]])[0])
        if not np.isnan(bends).any():
            raise ValueError(
                f"f must be convex or concave, but it is concave near {bends[0]:g} and convex "
                f"near {bends[1]:g}"
            )
        return not np.isnan(bends[0])

    def function(self, portfolio: Portfolio) -> Function:
        return self._f

    def ceiling(self, portfolio: Portfolio, levels: Any, ordered: bool) -> float:
        return math.inf if self._unknown else super().ceiling(portfolio, levels, ordered)

    def increases(self, portfolio: Portfolio) -> bool:
        ends = np.clip(Comonotonic(portfolio).ends(), -1e100, 1e100)
        values = self._f(np.union1d(self._probes, ends))
        if not (rising := values[1] >= values[0]) and values[-1] > values[-2]:
            raise ValueError("with a discretised law, such as a compound one, f must be monotone")
        return bool(rising)

    def infinite(self, portfolio: Portfolio) -> bool:
        # Where f rises, f(S) is at least f(one risk + the others' least values).
        least = np.array([law.ends()[0] for law in portfolio.laws])
        if not np.isfinite(least).all() or not (np.diff(self.values[-2:]) > 0).any():
            return False

        def diverges(law: Law, rest: float) -> bool:
            rising = self._probes[-2]
            return law.expectation(lambda x: self._f(np.maximum(x + rest, rising)))[0] == math.inf

        return any(map(diverges, portfolio.laws, portfolio.counts @ least - least))


def _outgrows(f: Function, portfolio: Portfolio, top: bool) -> bool:
    """Whether f grows exponentially towards a tail that is heavier than any exponential one.

    The expectation then diverges, perhaps further out than any float can show.
    """
    sign = 1 if top else -1
    logs = np.log(f(sign * np.geomspace(1, 2.0**1000, 1001)).clip(min=1))
    last = logs[np.isfinite(logs)][-3:]
    if np.isfinite(logs[-1]) or (last.size == 3 and last[2] - last[1] < 1.9 * (last[1] - last[0])):
        return False
    depths = np.array([[law.least_depth(top)] for law in portfolio.laws]) ** [0.5, 0.75, 1]
    steps = np.diff(sign * portfolio.quantile(depths, top, top), axis=1)
    unbounded = np.isinf(portfolio.quantile(0.0, top, not top))[:, 0]
    return bool((unbounded & (steps[:, 1] > (1 + _CURVED) * steps[:, 0])).any())


def _range_that_counts(depths: Floats, sums: Floats, values: Floats) -> tuple[float, float]:
    """The least and greatest sum beyond which f, rising on, would add no more than rounding.

    So a guard against overflow, such as ``exp(minimum(s, 700))``, is not taken for a bend.
    """
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(abs(np.diff(values) / np.diff(sums)))
        lines = np.maximum.accumulate(slopes, axis=1) * abs(sums - sums[:, :1])[:, 1:]
        terms = depths[1:] * np.fmax(abs(values - values[:, :1])[:, 1:], lines)
    counts = ~(terms < SUM_ERROR * terms[np.isfinite(terms)].max(initial=0))
    counts &= abs(sums[:, 1:]) < 1e300
    last = min(np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1, depths.size - 1)
    return float(max(sums[0, last], -1e300)), float(min(sums[1, last], 1e300))


def _concave_at(x: Floats, y: Floats, size: float) -> Floats:
    """Where values rise above a chord, over near neighbours or else over distant ones.

    Rounding is allowed for beside the values, their typical ``size``, and the points themselves.
    """
    with np.errstate(all="ignore"):
        slope = np.nanmedian(abs(y[16:] - y[:-16]) / (x[16:] - x[:-16])) if x.size > 16 else 0.0
    for step in (1, 16, 256):
        before, here, after = slice(-2 * step), slice(step, -step), slice(2 * step, None)
        with np.errstate(all="ignore"):
            share = (x[here] - x[before]) / (x[after] - x[before])
            chord = y[before] + share * (y[after] - y[before])
            noise = 1e-9 * (abs(y[before]) + abs(y[after]) + size) + 64 * EPSILON * slope * abs(
                x[here]
            )
            above = x[here][y[here] > chord + noise]
        if above.size:
            break
    return np.asarray(above)
