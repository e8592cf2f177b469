"""A quick stand-in for a slow law, for filling tables. It asks the law where it is unsure."""

import weakref
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._numerics.quadrature import NOISY, Antiderivative
from gpu_ra._types import Floats

MANY_POINTS = 2**9  # the interpolant costs about this many quantiles
_REACH = 2.0**-30  # no grid is finer
_ERROR = 2e-12  # of a quantile, beside its own size and the law's spread
_EFFORT = NOISY._replace(tolerance=1e-13, max_splits=40)
_areas: weakref.WeakKeyDictionary[Law, dict[bool, Antiderivative]] = weakref.WeakKeyDictionary()


class Interpolated(Law):
    def __init__(self, law: Law) -> None:
        self._law, self.smooth, self.description = law, law.smooth, law.description

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        if p.size == 0:
            return np.empty(p.shape)
        values, errors = self._area(top).interpolate(p.clip(self._reach(top), 0.5))
        unsure = ~(errors <= _ERROR * (abs(values) + abs(values[p.size // 2])))
        unsure |= (p < self._reach(top)) | (p > 0.5)
        values += -errors if upper else errors
        if unsure.any():
            values[unsure] = self._law.quantile(p[unsure], top, upper)
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        return self._law.half_integral(start, stop, top)

    def cell_areas(self, edges: Floats, top: bool) -> Floats:
        area = self._area(top)
        if not area.resolved:
            return self._law.cell_areas(edges, top)
        areas = np.diff(area.cumulative(edges.clip(self._reach(top), 0.5)))
        outside = np.flatnonzero((edges[:-1] < self._reach(top)) | (edges[1:] > 0.5))
        if outside.size:
            areas[outside] = self._law.integral(edges[outside], edges[outside + 1], top)[0]
        return areas

    def _reach(self, top: bool) -> float:
        return float(max(_REACH, self._law.least_depth(top)))

    def _area(self, top: bool) -> Antiderivative:
        areas = _areas.setdefault(self._law, {})
        if top not in areas:
            quantile = partial(self._law.quantile, top=top, upper=top)
            areas[top] = Antiderivative(quantile, self._reach(top), 0.5, (), 0.0, _EFFORT)
        return areas[top]
