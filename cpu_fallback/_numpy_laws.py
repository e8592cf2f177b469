"""The values of cells, as ``gpu_ra._engine.laws`` defines them, written to be read."""

from itertools import product
from typing import Any

import numpy as np

from gpu_ra._engine import laws
from gpu_ra._engine.laws import LOWER, MEAN, UPPER, Fill, Panels, Samples, Window
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import Floats, Integers

_CELLS_IN_CACHE = 2**14


class _PanelHalves:
    """For each cell, one half of its law. The cells of a law stand together."""

    def __init__(self, panels: Panels, laws: Integers, top: bool) -> None:
        _, self._edges, self._least, self.most, self._fits, self._polynomials = panels
        firsts = np.flatnonzero(np.diff(laws, prepend=-1))
        halves = (panels.halves[2 * laws[firsts] + top + k] for k in (0, 1))
        self._runs = list(zip(firsts, [*firsts[1:], laws.size], *halves, strict=True))

    def locate(self, p: Floats) -> Integers:
        return np.concatenate(
            [
                first + self._edges[first + 1 : stop].searchsorted(p[start:end], side="right")
                for start, end, first, stop in self._runs
            ]
        )

    def edge(self, cells: Any, panels: Integers) -> Floats:
        return np.asarray(self._edges[panels])

    def value(self, cells: Any, panels: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        values: Floats = self._least[panels]
        if (fitted := np.flatnonzero(self._fits[panels] >= 0)).size:
            fits = self._fits[own := panels[fitted]]
            # Neighbouring cells share a polynomial, which is quicker to repeat than to gather.
            firsts = np.flatnonzero(np.diff(fits, prepend=-1))
            terms = self._polynomials[fits[firsts]].T.repeat(np.diff(firsts, append=fits.size), 1)
            found = polynomial(terms, near[fitted], far[fitted], kind)
            values[fitted] = np.minimum(np.maximum(found, values[fitted]), self.most[own])
        return values


class _SampleHalves:
    def __init__(self, samples: Samples, laws: Integers, top: bool) -> None:
        self._start, self._kept, self._size, self._sign = samples.layout.T.take(laws, axis=1)
        self._values, self._top = samples.values, top == (self._sign > 0)

    def locate(self, p: Floats) -> Integers:
        return np.asarray(p * self._size, dtype=np.int64)

    def edge(self, cells: Any, panels: Integers) -> Floats:
        return np.asarray(panels / self._size[cells])

    def value(self, cells: Any, panels: Integers, near: Floats, far: Floats, kind: int) -> Floats:
        kept = self._kept[cells]
        places = kept - np.where(self._top[cells], panels + 1, self._size[cells] - panels)
        values = self._values[self._start[cells] + places.clip(0, kept - 1)]
        return np.asarray(self._sign[cells] * values.astype(np.float64))


def fill(out: Floats, request: Fill) -> None:
    """Short columns are filled several at a time, as a NumPy call costs what 1,000 cells do."""
    batch, source, ends, cells, window = request
    kind: Any = _PanelHalves if isinstance(batch, Panels) else _SampleHalves
    wanted, size = np.flatnonzero(source >= 0), out[0].size
    for first in range(0, wanted.size, step := max(_CELLS_IN_CACHE // size, 1)):
        columns = wanted[first : first + step]
        numbers, laws = cells.of(columns).reshape(-1), source[columns].repeat(size)
        tops, values = numbers + _place(window) > window.split, np.empty(numbers.size)
        for start, top in product(range(0, numbers.size, _CELLS_IN_CACHE), (False, True)):
            own = start + np.flatnonzero(tops[start : start + _CELLS_IN_CACHE] == top)
            if own.size:
                values[own] = _values(kind(batch, laws[own], top), numbers[own], window, top)
        for side, number in enumerate((0, window.n_cells - 1)):
            own = np.flatnonzero(numbers == number)
            values[own] = ends[columns[own // size], side]
        out[columns] = values.reshape(-1, *out.shape[1:])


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
        values = half.value(..., located(p, (window.kind == LOWER) != top), p, p, window.kind)
    if window.steps_up:
        lone = np.flatnonzero(last == first + 1)
        values[lone] = half.most[(first if top else last)[lone]]
    return values


def _means(half: Any, first: Integers, last: Integers, near: Floats, far: Floats) -> Floats:
    """A cell that spans several panels adds up their areas, from the first to the last."""
    means: Floats = half.value(..., first, near, far, MEAN)
    split, areas = np.flatnonzero(last > first), np.zeros(near.size)
    counts = (last - first + 1)[split]
    edges, n_pieces = np.cumsum(counts), int(counts.sum())
    for start in range(0, n_pieces, _CELLS_IN_CACHE):
        pieces = np.arange(start, min(start + _CELLS_IN_CACHE, n_pieces))
        cells = split[owners := edges.searchsorted(pieces, side="right")]
        panels = last[cells] - (edges[owners] - 1 - pieces)
        more = panels < last[cells]
        starts = np.where(panels > first[cells], half.edge(cells, panels), near[cells])
        stops = np.where(more, half.edge(cells, panels + more), far[cells])
        np.add.at(areas, cells, (stops - starts) * half.value(cells, panels, starts, stops, MEAN))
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
