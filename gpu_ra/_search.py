"""Searches that evaluate their function on whole arrays, which is what makes them quick."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._types import Floats

_MAGNITUDE = np.int64(2**63 - 1)


def last_true(holds: Callable[[Floats], Any], low: Any, high: Any) -> Floats:
    """Elementwise, the greatest float in [low, high] at which ``holds``; ``low`` if none.

    ``holds`` must be true up to some point and false after it. Bisecting the floats' bit
    patterns gives full relative precision at any scale in at most 64 steps.
    """
    good, bad = (np.array(_ranks(end)) for end in np.broadcast_arrays(low, high))
    bad += 1
    while (open_ := good + 1 < bad).any():
        middle = np.where(open_, (good >> 1) + (bad >> 1) + (good & bad & 1), good)
        passed = holds(_floats(middle))
        good, bad = np.where(passed, middle, good), np.where(passed | ~open_, bad, middle)
    return _floats(good)


def zoom(
    cost: Callable[[Floats], Floats], low: float, high: float, rounds: int, points: int = 17
) -> tuple[float, float]:
    """The best point found, and its cost, on grids that close in on the least cost."""
    best = (low, np.inf)
    for _ in range(rounds):
        grid = np.linspace(low, high, points)
        costs = cost(grid)
        costs = np.where(np.isnan(costs), np.inf, costs)
        place = int(costs.argmin())
        if costs[place] <= best[1]:
            best = float(grid[place]), float(costs[place])
        low, high = grid[max(place - 1, 0)], grid[min(place + 1, points - 1)]
    return best


def _ranks(values: Any) -> Any:
    bits = (np.asarray(values, dtype=np.float64) + 0.0).view(np.int64)
    return np.where(bits < 0, -(bits & _MAGNITUDE), bits)


def _floats(ranks: Any) -> Floats:
    values: Floats = np.copysign(np.asarray(np.abs(ranks)).view(np.float64), ranks)
    return values
