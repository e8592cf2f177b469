"""The values of cells, compiled. Neighbours that share a panel are evaluated in one vector loop.

Cells go through a workspace a block at a time. There a probability from the top is negative, so
one comparison says whether a cell lies in the panel at hand.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from gpu_ra._engine.laws import (
    CENTRE,
    ERROR,
    LOWER,
    MEAN,
    N_TERMS,
    RECIPROCALS,
    SCALE,
    UPPER,
    Cells,
    Panels,
    Samples,
    Window,
)
from gpu_ra._numerics.allowances import EDGE, EDGE_SHARE
from gpu_ra.cpu_fallback._jit import compiled, inlined, machine_operation

_BLOCK, _STRIDE = 512, 32


class Workspace(NamedTuple):
    """Each cell's number, where it starts and stops, and the same as they are looked up."""

    numbers: Any
    near: Any
    far: Any
    first: Any
    last: Any


def workspace() -> Workspace:
    return Workspace(*np.empty((5, _BLOCK + 8)))


@compiled
def fill_from_panels(
    out: Any, panels: Panels, source: Any, ends: Any, cells: Cells, window: Window, work: Workspace
) -> None:
    for column in range(source.size):
        panel = 0
        for start in range(0, out.shape[1] if source[column] >= 0 else 0, _BLOCK):
            values = out[column, start : start + _BLOCK]
            _probabilities(cells, column, start, values.size, window, work)
            panel = _read_panels(values, panels, source[column], panel, window, work)
            _set_ends(values, ends[column], window, work)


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
            _read_sample(values, samples.values, samples.layout[source[column]], window, work)
            _set_ends(values, ends[column], window, work)


@compiled
def _probabilities(
    cells: Cells, column: int, start: int, size: int, window: Window, work: Workspace
) -> None:
    numbers, near, far, first, last = work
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
    values: Any, panels: Panels, law: int, panel: int, window: Window, work: Workspace
) -> int:
    """``panel`` is where to start looking. The last that was read is returned."""
    start, edges = 0, panels.edges
    while start < values.size:
        top = work.last[start] < 0
        low, high = panels.halves[2 * law + top], panels.halves[2 * law + top + 1]
        sign = -1.0 if top else 1.0
        panel = locate(edges, low, high, panel, abs(work.first[start]))
        least = max(edges[panel], 0.0) if panel > low else 0.0
        most = edges[panel + 1] if panel + 1 < high else np.inf
        count = _count_within(work.first[start : values.size], work.last[start:], sign, least, most)
        if count:
            own, near, far = values[start : start + count], work.near[start:], work.far[start:]
            _evaluate(own, panels, panel, near, far, window.kind)
        else:
            last = locate(edges, low, high, panel, abs(work.last[start]))
            _read_across(values[start : start + 1], panels, panel, last, start, top, window, work)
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
    value: Any,
    panels: Panels,
    first: int,
    last: int,
    cell: int,
    top: bool,
    window: Window,
    work: Workspace,
) -> None:
    """One cell that spans several panels."""
    near, far = work.near[cell:], work.far[cell:]
    if window.steps_up and last == first + 1:
        value[0] = panels.most[first if top else last]
    elif window.kind != MEAN:  # with ``steps_up`` all panels are constant
        value[0] = panels.least[first if (window.kind == LOWER) != top else last]
    else:
        start, stop, area = near[0], far[0], 0.0
        for panel in range(first, last + 1):
            far[0] = panels.edges[panel + 1] if panel < last else stop
            value[0] = panels.least[panel]
            if panels.fits[panel] >= 0:
                _evaluate(value, panels, panel, near, far, window.kind)
            area, near[0] = area + (far[0] - near[0]) * value[0], far[0]
        value[0] = area / (stop - start)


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


@compiled
def _evaluate(values: Any, panels: Panels, panel: int, near: Any, far: Any, kind: int) -> None:
    least, most = panels.least[panel], panels.most[panel]
    if panels.fits[panel] < 0:
        values[:] = least
        return
    polynomial = panels.polynomials[panels.fits[panel]]
    centre, scale, terms = (
        polynomial[CENTRE],
        polynomial[SCALE],
        to_fixed_tuple(polynomial, N_TERMS),
    )
    if kind == MEAN:
        for k in range(values.size):
            x, y = (near[k] - centre) * scale, (far[k] - centre) * scale
            values[k] = min(max(polynomial_mean(terms, x, y), least), most)
    else:
        shift = polynomial[ERROR] * (1.0 if kind == UPPER else -1.0 if kind == LOWER else 0.0)
        for k in range(values.size):
            values[k] = min(
                max(polynomial_value(terms, (near[k] - centre) * scale) + shift, least), most
            )


@machine_operation
def polynomial_value(typing: Any, terms: Any, x: Any) -> Any:
    """Horner's rule, written out, since a loop within a loop is not vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, x = arguments
        square, sums = builder.fmul(x, x), []
        for parity in (0, 1):
            *lower, value = (builder.extract_value(terms, k) for k in range(parity, N_TERMS, 2))
            for term in reversed(lower):
                value = builder.fadd(builder.fmul(value, square), term)
            sums.append(value)
        return builder.fadd(builder.fmul(sums[1], x), sums[0])

    return x(terms, x), generate


@machine_operation
def polynomial_mean(typing: Any, terms: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, x, y = arguments
        *lower, value = (
            builder.fmul(builder.extract_value(terms, power), x.type(reciprocal))
            for power, reciprocal in enumerate(RECIPROCALS)
        )
        partial = value
        for term in reversed(lower):
            partial = builder.fadd(builder.fmul(partial, x), term)
            value = builder.fadd(builder.fmul(value, y), partial)
        return value

    return x(terms, x, y), generate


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
def _set_ends(values: Any, ends: Any, window: Window, work: Workspace) -> None:
    first, last, numbers = ends[0], ends[1], work.numbers
    for k in range(values.size):
        value = first if numbers[k] == 0 else values[k]
        values[k] = last if numbers[k] == window.n_cells - 1 else value
