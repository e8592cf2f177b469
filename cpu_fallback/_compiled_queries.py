"""Laws at any points, compiled. Each search of the panels starts where the last one ended."""

from typing import Any

import numpy as np

from gpu_ra._engine.laws import CENTRE, SCALE, Panels, Samples
from gpu_ra._engine.queries import (
    INTEGRAL,
    JUST_UNDER,
    PANEL_ROUNDING,
    QUANTILE,
    SAMPLE_ROUNDING,
    SECANT_STEPS,
    STRIDE,
    WHOLE,
    Query,
    Term,
    first_sum,
)
from gpu_ra._numerics.allowances import EDGE, EDGE_SHARE
from gpu_ra.cpu_fallback._compiled_laws import locate, panel_value
from gpu_ra.cpu_fallback._horner import value_at
from gpu_ra.cpu_fallback._jit import compiled, inlined

_first_sum = inlined(first_sum)


@compiled
def read_panels(values: Any, errors: Any, panels: Panels, query: Query) -> None:
    panel = 0
    for line in range(query.source.size):
        law = np.int64(query.source[line])
        for k in range(query.points.shape[1]):
            p, top, onward = query.points[line, k], query.top, query.onward
            if query.kind == QUANTILE:
                if p > query.split:
                    p, top, onward = 1 - p, not top, not onward
                panel = _panel_at(panels, 2 * law + top, panel, _snapped(p, onward))
                values[line, k] = panel_value(panels, panel, p, p, False)
            elif query.kind == INTEGRAL:
                panel = _panel_at(panels, 2 * law + top, panel, _limited(p, p * JUST_UNDER))
                mean = panel_value(panels, panel, panels.edges[panel], p, True)
                values[line, k] = query.areas[panel, 0] + (p - panels.edges[panel]) * mean
                errors[line, k] = query.areas[panel, 1] + PANEL_ROUNDING * (p * abs(mean))
            else:
                values[line, k] = _panel_exceedance(panels, law, p, top, onward, query.split)


@compiled
def read_samples(values: Any, errors: Any, samples: Samples, query: Query) -> None:
    top = query.top
    for line in range(query.source.size):
        law = np.int64(query.source[line])
        start, kept, size = samples.layout[law, 0], samples.layout[law, 1], samples.layout[law, 2]
        held = samples.values[start : start + kept]
        for k in range(query.points.shape[1]):
            p = query.points[line, k]
            if query.kind == QUANTILE:
                panel = min(int(_snapped(p, query.onward) * size), size - 1)
                values[line, k] = _sample_value(held, size, panel, top)
            elif query.kind == INTEGRAL:
                panel = min(int(_limited(p, p * JUST_UNDER) * size), size - 1)
                mean = _sample_value(held, size, panel, top)
                area = _sample_area(
                    held, query.areas[_first_sum(start, law) :, 0], size, panel, top
                )
                values[line, k] = area + (p - panel / size) * mean
                errors[line, k] = SAMPLE_ROUNDING * (abs(area) + 3 * (p * abs(mean)))
            else:
                low, high = 0, size
                while low < high:
                    middle = (low + high) // 2
                    within = _is_within(
                        _sample_value(held, size, middle, top), p, top, query.onward
                    )
                    low, high = (middle + 1, high) if within else (low, middle)
                values[line, k] = low / size


@compiled
def running_sums(out: Any, samples: Samples, term: int, first: int, stop: int) -> None:
    for sample in range(first, stop):
        start, kept = samples.layout[sample, 0], samples.layout[sample, 1]
        held, sums = samples.values[start : start + kept], out[_first_sum(start, sample) :]
        sums[0] = total = error = 0.0
        for stride in range(-(-kept // STRIDE)):
            part = 0.0
            for k in range(stride * STRIDE, min(stride * STRIDE + STRIDE, kept)):
                part += _term(held, k, term)
            before, total = total, total + part
            error += (before - (total - (total - before))) + (part - (total - before))
            sums[stride + 1] = total + error


@inlined
def _term(held: Any, k: int, term: int) -> float:
    value: float = np.float64(held[held.size - 1 - k if term == Term.FALLING else k])
    if term == Term.SQUARES:
        value -= np.float64(held[held.size // 2])
        return value * value
    return abs(value - np.rint(value)) if term == Term.FRACTIONS else value


@inlined
def _limited(p: float, moved: float) -> float:
    return max(moved, 0.0) if p < 1 else WHOLE


@inlined
def _snapped(p: float, onward: bool) -> float:
    distance = min(EDGE, EDGE_SHARE * p)
    return _limited(p, p + distance if onward else p - distance)


@inlined
def _is_within(value: float, x: float, top: bool, inclusive: bool) -> bool:
    return (value > x if top else value < x) | (inclusive & (value == x))


@inlined
def _panel_at(panels: Panels, half: Any, guess: int, p: float) -> int:
    return locate(panels.edges, panels.halves[half], panels.halves[half + 1], guess, p)


@inlined
def _panel_exceedance(
    panels: Panels, law: Any, x: float, top: bool, inclusive: bool, split: float
) -> Any:
    """The panel is found first, so that only one half's polynomial need be solved."""
    panel, stop = _first_past(panels, 2 * law + top, x, top, inclusive)
    if panel < stop and panels.edges[panel] <= split:
        mass = _reach(panels, panel, x, top, inclusive)
        if mass <= split:
            return mass
    elif split >= 1:
        return 1.0
    panel, stop = _first_past(panels, 2 * law + (not top), x, not top, not inclusive)
    return 1 - _reach(panels, panel, x, not top, not inclusive) if panel < stop else 0.0


@inlined
def _first_past(panels: Panels, half: Any, x: float, top: bool, inclusive: bool) -> tuple[int, int]:
    low, high, inner = panels.halves[half], panels.halves[half + 1], panels.least
    inner = inner if top else panels.most
    while low < high:
        middle = (low + high) // 2
        within = _is_within(inner[middle], x, top, inclusive)
        low, high = (middle + 1, high) if within else (low, middle)
    return low, panels.halves[half + 1]


@compiled
def _reach(panels: Panels, panel: int, x: float, top: bool, inclusive: bool) -> Any:
    start, outer, inner = panels.edges[panel], panels.least[panel], panels.most[panel]
    outer, inner = (inner, outer) if top else (outer, inner)
    if panels.fits[panel] < 0 or not _is_within(outer, x, top, inclusive):
        return start
    polynomial = panels.polynomials[panels.fits[panel]]
    stop = polynomial[CENTRE] + 1 / polynomial[SCALE]
    before, p, missed, misses = start, stop, outer - x, inner - x
    for step in range(SECANT_STEPS):
        if step:
            missed, misses = misses, value_at(polynomial, p) - x
        moved = p - misses * ((p - before) / (misses - missed)) if misses != missed else p
        before, p = p, np.fmin(np.fmax(moved, start), stop)
    return p


@inlined
def _sample_value(held: Any, size: int, panel: int, top: bool) -> Any:
    return np.float64(held[max(held.size - (panel + 1 if top else size - panel), 0)])


@inlined
def _sample_area(held: Any, sums: Any, size: int, panel: int, top: bool) -> Any:
    dropped = 0 if top else size - held.size
    count = min(max(panel - dropped, 0), held.size)
    total = sums[count // STRIDE]
    for place in range(count - count % STRIDE, count):
        total += _sample_value(held, size, dropped + place, top)
    return (total + (panel - count) * np.float64(held[0])) / size
