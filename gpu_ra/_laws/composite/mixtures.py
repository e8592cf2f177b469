"""A mixture of continuous laws whose supports overlap, or a stack of such mixtures.

Its distribution function has no jump and no flat part, so a few secant steps invert it.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.parametric.families import Family
from gpu_ra._numerics.allowances import TAIL_ERROR
from gpu_ra._types import EPSILON, Floats

_FEW = 8


class SmoothMixture(Law):
    """``weights`` has a number for each law, or for a stack a column."""

    smooth = True

    def __init__(self, laws: Sequence[Law], weights: Any) -> None:
        self._parts, self.description = (
            list(zip(laws, weights / weights.sum(axis=0), strict=True)),
            {},
        )

    @staticmethod
    def suits(laws: Sequence[Law]) -> bool:
        if len(laws) > _FEW or not all(isinstance(law, Family) for law in laws):
            return False
        least, most = np.array(sorted(law.ends() for law in laws)).T
        return bool((least[1:] < np.maximum.accumulate(most)[:-1]).all())

    def kind(self) -> Hashable:
        return SmoothMixture, *(law.kind() for law, _ in self._parts)

    def stack(self, laws: Sequence["SmoothMixture"]) -> Law:
        places = list(zip(*(law._parts for law in laws), strict=True))
        stacks = [own[0][0].stack([law for law, _ in own]) for own in places]
        return SmoothMixture(stacks, np.array([[[weight] for _, weight in own] for own in places]))

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return np.asarray(sum(weight * law.beyond(x, top) for law, weight in self._parts))

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        if not (far := p > 0.5).any():
            return self._from_end(p, top)
        return np.where(
            far,
            self._from_end(1 - np.maximum(p, 0.5), not top),
            self._from_end(np.minimum(p, 0.5), top),
        )

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        ends = [self._from_end(p, top) for p in (start, stop)]
        value = error = np.zeros(np.broadcast_shapes(*(x.shape for x in ends)))
        for law, weight in self._parts:
            area, doubt = law.integral(law.beyond(ends[0], top), law.beyond(ends[1], top), top)
            value, error = value + weight * area, error + weight * doubt
        # The quantiles that were found miss their probabilities by a little.
        for x, p in zip(ends, (start, stop), strict=True):
            error = error + np.where(
                p > 0, abs(x) * (abs(self.beyond(x, top) - p) + TAIL_ERROR * p), 0
            )
        return np.where(stop > start, value, 0.0), np.where(stop > start, error, 0.0)

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        value, error = np.sum(
            [w * np.array(law.expectation(function)) for law, w in self._parts], axis=0
        )
        return float(value), float(error)

    def modes(self) -> tuple[Any, Any]:
        """Past the last of the laws' modes, every density falls."""
        peaks = np.broadcast_arrays(*(law.quantile(law.modes()[0]) for law, _ in self._parts))
        return self.beyond(np.max(peaks, axis=0)), 0.0

    def _from_end(self, p: Floats, top: bool) -> Floats:
        sign = -1.0 if top else 1.0
        each = np.broadcast_arrays(*(sign * law.quantile(p, top) for law, _ in self._parts))
        # It lies among the laws' own quantiles, and no further in than any one takes it alone.
        alone = [
            np.where(p < w, sign * law.quantile(np.minimum(p / w, 1), top), np.inf)
            for law, w in self._parts
        ]
        outer = np.min(each, axis=0)
        inner = np.minimum(np.max(each, axis=0), np.min(np.broadcast_arrays(*alone), axis=0))

        def surplus(x: Floats) -> Floats:
            logs = np.log(self.beyond(sign * x, top) / p)
            return np.where(abs(logs) <= 2 * EPSILON, -1e-300, logs)

        with np.errstate(all="ignore"):
            found = _root(surplus, outer, inner)
        return np.asarray(sign * np.where(p > 0, found, outer))


def _root(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Of a rising function, by secants that are kept within the bracket, as Chandrupatla's are."""
    a, b, at_a, at_b = low, high, function(low), function(high)
    best = np.where(at_a >= 0, low, high)
    open_, share = (at_a < 0) & (at_b > 0), np.full(best.shape, 0.5)
    for _ in range(200):
        if not open_.any():
            break
        x = a + share * (b - a)
        at_x = function(x)
        same = np.sign(at_x) == np.sign(at_a)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        b, at_b, a, at_a = np.where(same, b, a), np.where(same, at_b, at_a), x, at_x
        best = np.where(open_, np.where(abs(at_a) < abs(at_b), a, b), best)
        least = 2 * EPSILON * abs(best) / abs(b - a)
        open_ &= (least < 0.5) & (at_a != -1e-300)
        xi, phi = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        quadratic += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        share = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        share = np.nan_to_num(np.clip(share, least, 1 - least), nan=0.5)
    return best
