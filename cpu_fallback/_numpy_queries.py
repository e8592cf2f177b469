"""Laws at any points, as ``gpu_ra._engine.queries`` defines them, written to be read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._engine import laws, queries
from gpu_ra._engine.laws import MEAN, MIDPOINT, Panels, Samples
from gpu_ra._engine.queries import INTEGRAL, QUANTILE, STRIDE, WHOLE, Query, Term, first_sum
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import Floats, Integers
from gpu_ra.cpu_fallback._numpy_laws import polynomial

_POINTS_IN_CACHE = 2**14


class _PanelHalves:
    """For each point, its law's half. Panels are counted from that half's first."""

    def __init__(self, query: Query, laws: Integers, top: bool) -> None:
        assert isinstance(query.laws, Panels)
        self._panels, self._areas, self.top = query.laws, query.areas, top
        self._first = self._panels.halves[2 * laws + top]
        self.size = self._panels.halves[2 * laws + top + 1] - self._first

    def locate(self, p: Floats) -> Integers:
        return np.maximum(_count(lambda k: self.edge(k) <= p, self.size) - 1, 0)

    def edge(self, k: Integers) -> Floats:
        return np.asarray(self._panels.edges[self._first + k])

    def inner(self, k: Integers) -> Floats:
        return np.asarray((self._panels.least if self.top else self._panels.most)[self._first + k])

    def value(self, k: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        values, most = self._panels.least[self._first + k], self._panels.most[self._first + k]
        own, terms = self._fitted(k)
        found = polynomial(terms, near[own], far[own], kind)
        values[own] = np.minimum(np.maximum(found, values[own]), most[own])
        return np.asarray(values)

    def area(self, k: Integers, p: Floats, mean: Floats) -> tuple[Floats, Floats]:
        area, error = self._areas[self._first + k].T
        return area, error + queries.PANEL_ROUNDING * (p * abs(mean))

    def reach(self, k: Integers, x: Floats, within: Callable[[Floats], Any]) -> Floats:
        """Where a panel passes x, given that its inner end is past it."""
        outer = (self._panels.most if self.top else self._panels.least)[self._first + k]
        found, (own, terms) = self.edge(k), self._fitted(k, within(outer))
        start, stop, x = found[own], terms[laws.CENTRE] + 1 / terms[laws.SCALE], x[own]
        before, p, missed, misses = start, stop, outer[own] - x, self.inner(k)[own] - x
        for step in range(queries.SECANT_STEPS):
            if step:
                missed, misses = misses, polynomial(terms, p, p, MIDPOINT) - x
            moved = np.where(misses != missed, p - misses * ((p - before) / (misses - missed)), p)
            before, p = p, np.fmin(np.fmax(moved, start), stop)
        found[own] = p
        return found

    def _fitted(self, k: Integers, wanted: Any = True) -> tuple[Integers, Floats]:
        fits = self._panels.fits[self._first + k]
        own = np.flatnonzero((fits >= 0) & wanted)
        return own, self._panels.polynomials[fits[own]].T


class _SampleHalves:
    def __init__(self, query: Query, laws: Integers, top: bool) -> None:
        assert isinstance(query.laws, Samples)
        self._values, self._sums, self.top = query.laws.values, query.areas[:, 0], top
        self._start, self._kept, self.size, _ = query.laws.layout[laws].T
        self._first_sum = first_sum(self._start, laws)

    def locate(self, p: Floats) -> Integers:
        return np.asarray(np.minimum((p * self.size).astype(np.int64), self.size - 1))

    def edge(self, k: Integers) -> Floats:
        return np.asarray(k / self.size)

    def inner(self, k: Integers) -> Floats:
        place = self._kept - (k + 1 if self.top else self.size - k)
        return np.asarray(self._values[self._start + place.clip(0, self._kept - 1)], np.float64)

    def value(self, k: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        return self.inner(k)

    def area(self, k: Integers, p: Floats, mean: Floats) -> tuple[Floats, Floats]:
        dropped = 0 if self.top else self.size - self._kept
        held = (k - dropped).clip(0, self._kept)
        total = self._sums[self._first_sum + held // STRIDE]
        for place in (held - held % STRIDE + step for step in range(STRIDE - 1)):
            total = np.where(place < held, total + self.inner(dropped + place), total)
        area = (total + (k - held) * self._values[self._start].astype(np.float64)) / self.size
        # Values of the other sign than the outermost are no larger than the innermost.
        return area, queries.SAMPLE_ROUNDING * (abs(area) + 3 * (p * abs(mean)))

    def reach(self, k: Integers, x: Floats, within: Callable[[Floats], Any]) -> Floats:
        return self.edge(k)


def read(out: Floats, query: Query) -> None:
    kind: Any = _PanelHalves if isinstance(query.laws, Panels) else _SampleHalves
    owners, out = query.source.repeat(query.points.shape[1]), out.reshape(len(out), -1)
    for start in range(0, owners.size, _POINTS_IN_CACHE):
        part = slice(start, start + _POINTS_IN_CACHE)
        own, points = owners[part].astype(np.int64), query.points.reshape(-1)[part]
        half = kind(query, own, query.top)
        if query.kind == INTEGRAL:
            out[:, part] = _integrals(half, points)
            continue
        found = _quantiles if query.kind == QUANTILE else _exceedances
        out[0, part] = values = found(half, points, query.onward)
        beyond = (points if query.kind == QUANTILE else values) > query.split
        if (far := np.flatnonzero(beyond)).size:
            half = kind(query, own[far], not query.top)
            out[0, start + far] = (
                _quantiles(half, 1 - points[far], not query.onward)
                if query.kind == QUANTILE
                else 1 - _exceedances(half, points[far], not query.onward)
            )


def _quantiles(half: Any, p: Floats, onward: bool) -> Floats:
    moved = p + snap_distance(p) if onward else p - snap_distance(p)
    return np.asarray(half.value(half.locate(_limited(p, moved)), p, p, MIDPOINT))


def _integrals(half: Any, p: Floats) -> tuple[Floats, Floats]:
    panels = half.locate(_limited(p, p * queries.JUST_UNDER))
    mean = half.value(panels, edges := half.edge(panels), p, MEAN)
    area, error = half.area(panels, p, mean)
    return area + (p - edges) * mean, error


def _exceedances(half: Any, x: Floats, inclusive: bool) -> Floats:
    def within(values: Floats) -> Any:
        return (values > x if half.top else values < x) | (inclusive & (values == x))

    count = _count(lambda k: within(half.inner(k)), half.size)
    return np.where(count < half.size, half.reach(np.minimum(count, half.size - 1), x, within), 1.0)


def _limited(p: Floats, moved: Floats) -> Floats:
    return np.where(p < 1, np.maximum(moved, 0), WHOLE)


def _count(holds: Callable[[Integers], Any], sizes: Integers) -> Integers:
    """Of how many leading places something holds, by bisection."""
    low, high = np.zeros_like(sizes), sizes
    for _ in range(int(sizes.max()).bit_length()):
        middle = np.minimum((low + high) >> 1, sizes - 1)
        further = holds(middle) & (low < high)
        low, high = np.where(further, middle + 1, low), np.where(further, high, middle)
    return low


def running_sums(out: Floats, samples: Samples, term: Term) -> None:
    for sample, (start, kept, _, _) in enumerate(samples.layout.tolist()):
        values = samples.values[start : start + kept].astype(np.float64)
        terms = np.zeros((-(-kept // STRIDE), STRIDE))
        terms.reshape(-1)[:kept] = _terms(values, term)
        strides = sum(terms.T, np.zeros(len(terms)))
        sums = np.cumsum(np.append(0.0, strides))
        taken = sums[1:] - sums[:-1]
        errors = (sums[:-1] - (sums[1:] - taken)) + (strides - taken)
        out[first_sum(start, sample) :][: sums.size] = sums + np.cumsum(np.append(0.0, errors))


def _terms(values: Floats, term: Term) -> Floats:
    if term == Term.SQUARES:
        return np.asarray(np.square(values - values[values.size // 2]))
    if term == Term.FRACTIONS:
        return np.asarray(abs(values - np.rint(values)))
    return values[::-1] if term == Term.FALLING else values
