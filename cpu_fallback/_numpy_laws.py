"""The values of cells, as ``gpu_ra._engine.laws`` defines them, written to be read."""

from typing import Any

import numpy as np

from gpu_ra._engine import laws
from gpu_ra._engine.laws import LOWER, MEAN, UPPER, Fill, Panels, Samples, Window
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import Floats, Integers

_CELLS_IN_CACHE = 2**14


class _PanelHalf:
    def __init__(self, panels: Panels, law: int, top: bool) -> None:
        own = slice(*panels.halves[2 * law + top :][:2])
        self._edges, self._least, self.most, self._fits = (x[own] for x in panels[1:5])
        self._polynomials = panels.polynomials

    def locate(self, p: Floats) -> Integers:
        return np.searchsorted(self._edges[1:], p, side="right")

    def edge(self, panels: Integers) -> Floats:
        return np.asarray(self._edges[panels])

    def value(self, panels: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        values: Floats = self._least[panels]
        if (fitted := np.flatnonzero(self._fits[panels] >= 0)).size:
            fits = self._fits[own := panels[fitted]]
            # Neighbouring cells share a polynomial, which is quicker to repeat than to gather.
            firsts = np.flatnonzero(np.diff(fits, prepend=-1))
            terms = self._polynomials[fits[firsts]].T.repeat(np.diff(firsts, append=fits.size), 1)
            found = polynomial(terms, near[fitted], far[fitted], kind)
            values[fitted] = np.minimum(np.maximum(found, values[fitted]), self.most[own])
        return values


class _SampleHalf:
    def __init__(self, samples: Samples, law: int, top: bool) -> None:
        start, kept, self._size, self._sign = samples.layout[law]
        self._values, self._top = samples.values[start : start + kept], top == (self._sign > 0)

    def locate(self, p: Floats) -> Integers:
        return np.asarray(p * self._size, dtype=np.int64)

    def edge(self, panels: Integers) -> Floats:
        return np.asarray(panels / self._size)

    def value(self, panels: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        places = self._values.size - (panels + 1 if self._top else self._size - panels)
        return np.asarray(self._sign * self._values.take(places, mode="clip").astype(np.float64))


def fill(out: Floats, request: Fill) -> None:
    batch, source, ends, cells, window = request
    half: Any = _PanelHalf if isinstance(batch, Panels) else _SampleHalf
    for column in np.flatnonzero(source >= 0).tolist():
        numbers, values = cells.of(column).reshape(-1), out[column].reshape(-1)
        halves = [half(batch, source[column], top) for top in (False, True)]
        tops = numbers + _place(window) > window.split
        for start in range(0, numbers.size, _CELLS_IN_CACHE):
            for top in (False, True):
                own = start + np.flatnonzero(tops[start : start + _CELLS_IN_CACHE] == top)
                if own.size:
                    values[own] = _values(halves[top], numbers[own], window, top)
        values[numbers == 0], values[numbers == window.n_cells - 1] = ends[column]


def _place(window: Window) -> float:
    return 0.5 if window.kind == MEAN else window.kind / 2


def _values(half: Any, cells: Integers, window: Window, top: bool) -> Floats:
    def depth(place: float) -> Floats:
        counted = window.n_cells - (cells + place) if top else cells + place
        return (window.above if top else window.below) + window.mass * (counted / window.n_cells)

    def located(p: Floats, onward: bool) -> Any:
        return half.locate(p + snap_distance(p) if onward else p - snap_distance(p))

    if window.kind == MEAN or window.steps_up:
        near, far = depth(1.0 * top), depth(1.0 - top)
        first, last = located(near, True), located(far, False)
    if window.kind == MEAN:
        values = _means(half, first, last, near, far)
    else:
        p = depth(_place(window))
        values = half.value(located(p, (window.kind == LOWER) != top), p, p, window.kind)
    if window.steps_up:
        lone = np.flatnonzero(last == first + 1)
        values[lone] = half.most[(first if top else last)[lone]]
    return values


def _means(half: Any, first: Integers, last: Integers, near: Floats, far: Floats) -> Floats:
    means: Floats = half.value(first, near, far, MEAN)
    open_ = split = np.flatnonzero(last > first)
    areas, panels, starts = np.zeros(near.size), first[split], near[split]
    while open_.size:
        more = panels < last[open_]
        stops = np.where(more, half.edge(panels + more), far[open_])
        areas[open_] += (stops - starts) * half.value(panels, starts, stops, MEAN)
        open_, panels, starts = open_[more], panels[more] + 1, stops[more]
    means[split] = areas[split] / (far[split] - near[split])
    return means


def polynomial(terms: Floats, near: Floats, far: Floats, kind: int) -> Floats:
    """Its value at ``near``, or its mean from there to ``far``."""
    x = (near - terms[laws.CENTRE]) * terms[laws.SCALE]
    coefficients, (value, partial) = terms[: laws.N_TERMS], np.zeros((2, x.size))
    if kind != MEAN:
        even, odd, square = value, partial, x * x
        for power in reversed(range(laws.N_TERMS)):
            own = odd if power % 2 else even
            own *= square
            own += coefficients[power]
        return np.asarray(odd * x + even + ((kind == UPPER) - (kind == LOWER)) * terms[laws.ERROR])
    y = (far - terms[laws.CENTRE]) * terms[laws.SCALE]
    for coefficient, reciprocal in zip(coefficients[::-1], laws.RECIPROCALS[::-1], strict=True):
        partial *= x
        partial += coefficient * reciprocal
        value *= y
        value += partial
    return np.asarray(value)
