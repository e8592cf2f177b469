"""Roots and extremes, found by evaluating a function on whole arrays at a time."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._types import EPSILON, Floats

_MAGNITUDE = np.int64(2**63 - 1)


def last_true(holds: Callable[[Floats], Any], low: Any, high: Any, bits: int = 4) -> Floats:
    """Elementwise, the greatest float in [low, high] at which ``holds``; ``low`` if none.

    ``holds`` must be true up to some point and false after it, and is given several points for
    each element, along a new first axis. Dividing the floats' bit patterns gives full relative
    precision at any scale.
    """
    good, last = (_ranks(end) for end in np.broadcast_arrays(low, high))
    bits = bits if good.size <= 64 else 1
    shares = np.arange(1, 1 << bits).reshape(-1, *[1] * good.ndim)
    while (good < last).any():
        step = np.maximum((last >> bits) - (good >> bits), 1)
        points = np.minimum(good + shares * step, last)
        passed = np.logical_and.accumulate(holds(_floats(points)), axis=0)
        good = np.where(passed, points, good).max(axis=0)
        last = np.where(passed, last, points - 1).min(axis=0)
    return _floats(good)


def count_leading(holds: Callable[[Floats], Any], points: Floats) -> int:
    """At how many of the points it holds, if that is at all up to some point and none after."""
    first, stop = 0, points.size
    while first < stop:
        places = np.arange(first, stop, -(-(stop - first) // 256))
        count = int(np.logical_and.accumulate(holds(points[places])).sum())
        first, stop = np.append(first - 1, places)[count] + 1, np.append(places, stop)[count]
    return int(first)


def zoom(
    cost: Callable[[Floats], Floats],
    low: float,
    high: float,
    rounds: int,
    points: int = 17,
    hasty: bool = False,
) -> tuple[float, float]:
    """The best point found, and its cost, on grids that close in on the least cost.

    A ``hasty`` search stops when the time is up.
    """
    best = (low, np.inf)
    for _ in range(rounds):
        grid = np.linspace(low, high, points)
        costs = cost(grid)
        costs = np.where(np.isnan(costs), np.inf, costs)
        place = int(costs.argmin())
        if costs[place] <= best[1]:
            best = float(grid[place]), float(costs[place])
        low, high = grid[max(place - 1, 0)], grid[min(place + 1, points - 1)]
        if hasty and _clock.halt_reason():
            break
    return best


def _ranks(values: Any) -> Any:
    bits = (np.asarray(values, dtype=np.float64) + 0.0).view(np.int64)
    return np.where(bits < 0, -(bits & _MAGNITUDE), bits)


def _floats(ranks: Any) -> Floats:
    values: Floats = np.copysign(np.asarray(np.abs(ranks)).view(np.float64), ranks)
    return values


def crossing(
    function: Callable[[Floats], Floats], ends: tuple[Floats, Floats], values: tuple[Floats, Floats]
) -> Floats:
    """Elementwise, where ``function`` turns positive between two ends, in either order.

    ``values`` are the function's at the ends: the first at most 0, the second above. This is the
    Illinois method, with bisection for jumps and for a function that starts out flat at 0.
    """
    (low, high), (under, over) = ends, values
    flat, kept = under == 0, np.zeros(low.shape)
    with np.errstate(all="ignore"):
        for step in range(200):
            open_ = (abs(high - low) > 4 * EPSILON * abs(high)) & (flat | (under < 0))
            if not open_.any():
                break
            share = under / (under - over)
            secant = (share > 0) & (share < 1) & (step < 8 or step % 2 == 0)
            middle = low + (high - low) * np.where(secant, share, 0.5)
            value = function(middle)
            up, down = open_ & (value > 0), open_ & ~(value > 0)
            under = np.where(down, value, np.where(up & (kept < 0), under / 2, under))
            over = np.where(up, value, np.where(down & (kept > 0), over / 2, over))
            low, high = np.where(down, middle, low), np.where(up, middle, high)
            kept = np.where(up, -1.0, 1.0)
    return low


def peaks(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Elementwise, the place of a function's one maximum between two ends.

    ``function`` is given a row of points for each pair of ends.
    """
    pairs = np.arange(low.size)
    for _ in range(17):
        grid = np.linspace(low, high, 17, axis=1)
        place = np.nan_to_num(function(grid), nan=-np.inf).argmax(axis=1)
        low, high = grid[pairs, np.maximum(place - 1, 0)], grid[pairs, np.minimum(place + 1, 16)]
    best: Floats = grid[pairs, place]
    return best


def half_nodes(reach: float, count: int = 2048) -> Floats:
    """Probabilities in (0, 1/2]: evenly spaced, and geometric from ``reach`` up."""
    deep, near = (
        np.geomspace(min(reach, 1e-9), 1e-8, count // 8),
        np.geomspace(1e-8, 0.01, count // 4),
    )
    return np.unique(np.concatenate([deep, near, np.arange(1, count + 1) / (2 * count)]))


def mean_of_least(sums: Floats, share: float) -> float:
    """The mean of the least ``share`` of equally likely sums; with no share, the least of them."""
    count = sums.size * share
    whole = min(max(math.ceil(count * (1 - 1e-14)) - 1, 0), sums.size - 1)
    least = np.partition(sums, whole)
    if whole == 0:
        return float(least[0])
    return float(least[:whole].sum() + (count - whole) * least[whole]) / count


def keyed(groups: Any, values: Any) -> Any:
    """Keys that sort by group and then by value, with no rounding."""
    keys = np.empty(np.broadcast_shapes(np.shape(groups), np.shape(values)), np.complex128)
    keys.real, keys.imag = groups, values
    return keys


def falling_root(
    function: Callable[[float], float], start: float, limits: Sequence[float], precision: float
) -> None:
    """Call a falling function at points that close in on any root from both sides."""
    from scipy.optimize import brentq

    function, step = cache(function), 0.125
    near = far = start
    rising = function(start) > 0
    while (function(far) > 0) == rising:
        if far == limits[rising] or function(far) == 0:
            return
        near, far = far, min(max(far + (step if rising else -step), limits[0]), limits[1])
        step *= 2
    if function(near) and function(far):
        brentq(function, near, far, xtol=precision, disp=False)


def rising_root(
    function: Callable[[Floats, Any], Floats],
    low: tuple[Floats, Floats],
    high: tuple[Floats, Floats],
    enough: float,
) -> Floats:
    """Elementwise, by secants that are kept within a bracket, as Chandrupatla's are.

    Each end is a matrix of points with its values. ``function`` is given some columns of points,
    and their numbers. A value within ``enough`` of 0 is a root.
    """
    (a, at_a), (b, at_b) = low, high
    best, columns = np.where(at_a >= -enough, a, b), np.arange(a.shape[1])
    open_ = (at_a < -enough) & (at_b > enough) & (a < b) & np.isfinite(b - a)
    share = np.nan_to_num(at_a / (at_a - at_b), nan=0.5).clip(1e-9, 1 - 1e-9)
    for _ in range(200):
        if not (kept := open_.any(axis=0)).any():
            break
        a, b, at_a, at_b, share = (x[:, kept] for x in (a, b, at_a, at_b, share))
        open_, columns = open_[:, kept], columns[kept]
        x = np.where(open_, a + share * (b - a), best[:, columns])
        at_x = function(x, columns)
        same = np.sign(at_x) == np.sign(at_a)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        b, at_b, a, at_a = np.where(same, b, a), np.where(same, at_b, at_a), x, at_x
        best[:, columns] = np.where(open_ & (abs(at_b) < abs(at_a)), b, a)
        least = 2 * EPSILON * abs(a) / abs(b - a)
        open_ &= (least < 0.5) & (abs(at_a) > enough)
        xi, phi = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        quadratic += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        share = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        share = np.nan_to_num(np.clip(share, least, 1 - least), nan=0.5)
    return best


def count_in_rows(table: Floats, holds: Callable[[Floats], Any]) -> Any:
    """By bisection, of how many leading values of each row something holds, at a row of points."""
    count, size = np.zeros((len(table), 1), np.intp), table.shape[1]
    before = np.arange(-1, table.size - 1, size)[:, None]
    for power in reversed(range(size.bit_length())):
        more = np.minimum(count + (1 << power), size)
        count = np.where(holds(table.take(before + more)), more, count)
    return count
