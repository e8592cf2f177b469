"""The values of cells, compiled. Neighbours that share a panel are evaluated in one vector loop.

Cells go through a workspace a block at a time. There a probability from the top is negative, so
one comparison says whether a cell lies in the panel at hand.
"""

from typing import Any, NamedTuple

import numpy as np

from gpu_ra._engine.laws import (
    ERROR,
    LOWER,
    MEAN,
    UPPER,
    Cells,
    Panels,
    Samples,
    Window,
)
from gpu_ra._numerics.allowances import EDGE, EDGE_SHARE
from gpu_ra.cpu_fallback._horner import WIDTH, mean_between, value_at, write_eight
from gpu_ra.cpu_fallback._jit import compiled, inlined

_BLOCK, _STRIDE = 512, 32


class Workspace(NamedTuple):
    """Each cell's number, where it starts and stops, the same as looked up, and its value."""

    numbers: Any
    near: Any
    far: Any
    first: Any
    last: Any
    values: Any


def workspace() -> Workspace:
    return Workspace(*np.zeros((6, _BLOCK + WIDTH)))


@compiled
def fill_from_panels(
    out: Any, panels: Panels, source: Any, ends: Any, cells: Cells, window: Window, work: Workspace
) -> None:
    for column in range(source.size):
        panel = 0
        for start in range(0, out.shape[1] if source[column] >= 0 else 0, _BLOCK):
            values = out[column, start : start + _BLOCK]
            _probabilities(cells, column, start, values.size, window, work)
            panel = _read_panels(values.size, panels, source[column], panel, window, work)
            _write_with_ends(values, ends[column], window, work)


@compiled
def fill_from_samples(
    out: Any,
    samples: Samples,
    source: Any,
    ends: Any,
    cells: Cells,
    window: Window,
    work: Workspace,
) -> None:
    for column in range(source.size):
        for start in range(0, out.shape[1] if source[column] >= 0 else 0, _BLOCK):
            values = out[column, start : start + _BLOCK]
            _probabilities(cells, column, start, values.size, window, work)
            _read_sample(
                work.values[: values.size],
                samples.values,
                samples.layout[source[column]],
                window,
                work,
            )
            _write_with_ends(values, ends[column], window, work)


@compiled
def _probabilities(
    cells: Cells, column: int, start: int, size: int, window: Window, work: Workspace
) -> None:
    numbers, near, far, first, last, _ = work
    (run, place), done = divmod(start, cells.length), 0
    while done < size:
        gap_at = cells.gap_at if place < cells.gap_at else cells.length
        own = numbers[done : min(size, done + min(gap_at, cells.length) - place)]
        number = (
            cells.starts[column, run] + cells.stride * place + cells.gap * (place >= cells.gap_at)
        )
        for k in range(own.size):
            own[k] = float(number) + float(cells.stride) * np.int32(k)
        done, place = done + own.size, place + own.size
        if place == cells.length:
            run, place = run + 1, 0
    if window.kind == MEAN or window.steps_up:
        middle = 0.5 if window.kind == MEAN else window.kind / 2
        for k in range(size):
            top = numbers[k] + middle > window.split
            near[k] = p = _depth(numbers[k] + (1.0 if top else 0.0), top, window)
            far[k] = q = _depth(numbers[k] + (0.0 if top else 1.0), top, window)
            first[k], last[k] = _snapped(p, True, top), _snapped(q, False, top)
    else:
        for k in range(size):
            top = numbers[k] + window.kind / 2 > window.split
            near[k] = p = _depth(numbers[k] + window.kind / 2, top, window)
            first[k] = last[k] = _snapped(p, (window.kind == LOWER) != top, top)


@inlined
def _depth(place: float, top: bool, window: Window) -> float:
    counted, outside = (window.n_cells - place, window.above) if top else (place, window.below)
    return outside + window.mass * (counted / window.n_cells)


@inlined
def _snapped(p: float, onward: bool, top: bool) -> float:
    distance = min(EDGE, EDGE_SHARE * p)
    moved = p + distance if onward else p - distance
    return -moved if top else moved


@compiled
def _read_panels(
    size: int, panels: Panels, law: int, panel: int, window: Window, work: Workspace
) -> int:
    """``panel`` is where to start looking. The last that was read is returned."""
    start, edges = 0, panels.edges
    while start < size:
        top = work.last[start] < 0
        low, high = panels.halves[2 * law + top], panels.halves[2 * law + top + 1]
        sign = -1.0 if top else 1.0
        panel = locate(edges, low, high, panel, abs(work.first[start]))
        least = max(edges[panel], 0.0) if panel > low else 0.0
        most = edges[panel + 1] if panel + 1 < high else np.inf
        count = _count_within(work.first[start:size], work.last[start:], sign, least, most)
        if count:
            _evaluate(panels, panel, start, count, window.kind, work)
        else:
            last = locate(edges, low, high, panel, abs(work.last[start]))
            work.values[start] = _read_across(panels, panel, last, start, top, window, work)
        start += max(count, 1)
    return panel


@inlined
def _count_within(firsts: Any, lasts: Any, sign: float, least: float, most: float) -> int:
    """How many cells on end lie in a panel. Many are tested at a time, while all of them do."""
    count = 0
    while count + _STRIDE <= firsts.size and _is_within(
        firsts[count + _STRIDE - 1], lasts[count + _STRIDE - 1], sign, least, most
    ):
        some_firsts, some_lasts, within = firsts[count : count + _STRIDE], lasts[count:], 0
        for k in range(some_firsts.size):
            within += _is_within(some_firsts[k], some_lasts[k], sign, least, most)
        if within < _STRIDE:
            break
        count += _STRIDE
    while count < firsts.size and _is_within(firsts[count], lasts[count], sign, least, most):
        count += 1
    return count


@inlined
def _is_within(first: float, last: float, sign: float, least: float, most: float) -> bool:
    first, last = sign * first, sign * last
    return (least <= first) & (first < most) & (last >= 0) & (last < most)


@compiled
def _read_across(
    panels: Panels, first: int, last: int, cell: int, top: bool, window: Window, work: Workspace
) -> Any:
    """One cell that spans several panels."""
    if window.steps_up and last == first + 1:
        return panels.most[first if top else last]
    if window.kind != MEAN:  # with ``steps_up`` all panels are constant
        return panels.least[first if (window.kind == LOWER) != top else last]
    near, area = work.near[cell], 0.0
    for panel in range(first, last + 1):
        far = panels.edges[panel + 1] if panel < last else work.far[cell]
        area, near = area + (far - near) * panel_value(panels, panel, near, far, True), far
    return area / (work.far[cell] - work.near[cell])


@inlined
def panel_value(panels: Panels, panel: int, near: float, far: float, mean: bool) -> Any:
    if panels.fits[panel] < 0:
        return panels.least[panel]
    polynomial = panels.polynomials[panels.fits[panel]]
    value = mean_between(polynomial, near, far) if mean else value_at(polynomial, near)
    return min(max(value, panels.least[panel]), panels.most[panel])


@inlined
def locate(edges: Any, first: int, stop: int, guess: int, p: float) -> int:
    """The last panel that starts by p, in steps that double away from a guess."""
    low = min(max(guess, first), stop - 1)
    high, step = low + 1, 1
    while low > first and edges[low] > p:
        low, high, step = max(low - step, first), low, 2 * step
    while high < stop and edges[high] <= p:
        low, high, step = high, min(high + step, stop), 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= p else (low, middle)
    return low


@inlined
def _evaluate(
    panels: Panels, panel: int, start: int, count: int, kind: int, work: Workspace
) -> None:
    """Up to seven later values are spoilt, and have yet to be written."""
    least, most = panels.least[panel], panels.most[panel]
    if panels.fits[panel] < 0:
        work.values[start : start + count] = least
        return
    polynomial = panels.polynomials[panels.fits[panel]]
    shift = polynomial[ERROR] * (1.0 if kind == UPPER else -1.0 if kind == LOWER else 0.0)
    for first in range(start, start + count, WIDTH):
        if kind == MEAN:
            write_eight(polynomial, work.values, work.near, work.far, first, (shift, least, most))
        else:
            write_eight(polynomial, work.values, work.near, None, first, (shift, least, most))


@compiled
def _read_sample(values: Any, held: Any, layout: Any, window: Window, work: Workspace) -> None:
    start, kept, size, sign = layout[0], layout[1], layout[2], layout[3]
    for k in range(values.size):
        first, last = int(abs(work.first[k]) * size), int(abs(work.last[k]) * size)
        top, near, area = (work.last[k] < 0) == (sign > 0), work.near[k], 0.0
        for panel in range(first, max(first, last) + 1):
            place = min(max(kept - (panel + 1 if top else size - panel), 0), kept - 1)
            values[k] = sign * np.float64(held[start + place])
            if last > first:
                far = (panel + 1) / size if panel < last else work.far[k]
                area, near = area + (far - near) * values[k], far
        if last > first:
            values[k] = area / (work.far[k] - work.near[k])


@inlined
def _write_with_ends(values: Any, ends: Any, window: Window, work: Workspace) -> None:
    first, last, numbers = ends[0], ends[1], work.numbers
    for k in range(values.size):
        value = first if numbers[k] == 0 else work.values[k]
        values[k] = last if numbers[k] == window.n_cells - 1 else value
