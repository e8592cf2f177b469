"""A caller's distortion function, between a lower and an upper one that can be trusted everywhere.

Textbooks write ``1 - (1 - p)**2``, which rounds to 0 below 1e-16. Such a function is read only down
to a depth at which it keeps some digits. Being concave, it then lies above its chord to the origin.
It is taken to lie under the power of p that it follows there.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from gpu_ra._checks import check_function
from gpu_ra._types import EPSILON, Floats

DEPTHS = np.unique([0, *np.exp(-np.sinh(np.linspace(7.2, 0, 2048))), *np.linspace(0, 1, 1001)])
_ROUNDINGS = 2**12  # the most units in the last place, of g or of p, that count as rounding
_TRUSTED = 2.0**-26  # a function that rounds at 1e-16 has eight digits here
_STEP = 16.0  # between the two depths that give its power


class Concave:
    """Raises unless g rises from 0 to 1, and is concave at some 3,000 points."""

    def __init__(self, g: Any) -> None:
        self._g = check_function(g, "g")
        self.values = np.append(self._at_zero(), self._g(DEPTHS[1:]))
        known = ~np.isnan(self.values) | (DEPTHS > EPSILON)
        depths, values = DEPTHS[known], self.values[known]
        with np.errstate(all="ignore"):
            # A rounding of p moves g by its slope, which is at most g(p) / p.
            units = EPSILON * np.fmax.accumulate(np.fmax(values / depths, 1)[::-1])[::-1][1:-1]
        rises = np.diff(values)[1:] >= -_ROUNDINGS * units
        if not (np.allclose(values[[0, -1]], [0, 1], 0, 1e-9) and rises.all()):
            raise ValueError("g must rise from g(0) = 0 to g(1) = 1")
        shares = np.diff(depths)[:-1] / (depths[2:] - depths[:-2])
        chords = values[:-2] + shares * (values[2:] - values[:-2])
        dips = chords * (1 - 1e-9) - values[1:-1]
        for depth in depths[1:-1][dips > _ROUNDINGS * units][-1:]:
            raise ValueError(f"g must be concave, but it is convex near {depth:.3g}")
        rounds = (dips > 0).any() or not known.all() or values[1] < depths[1] / 2
        #: The least depth that is read, and the error of g as a share of g(p) / p.
        self._least = _TRUSTED if rounds else float(DEPTHS[1])
        self._noise = 4 * EPSILON * max((dips / units).max(), 1) if rounds else 0.0
        self._last, before = self._g(self._least * np.array([1, _STEP]))
        power = math.log(before / self._last) / math.log(_STEP) - self._noise / self._least
        #: Beyond that depth, g is at most a multiple of p to this power. It is 0 if g jumps at 0.
        self.power = min(max(power, 0.0), 1.0)
        self.jumps = not rounds and self._last == self._g(np.array([math.sqrt(self._least)]))[0]

    def bound(self, depths: Floats, upper: bool) -> Floats:
        read = np.maximum(depths, self._least)
        values = self._g(read) * (1 + (2 * upper - 1) * self._noise / read)
        power = self.power if upper or self.jumps else 1.0
        return np.where(depths > 0, values.clip(0, 1) * (depths / read) ** power, 0.0)

    def _at_zero(self) -> float:
        """A formula with log p in it has no value there, and its limit is meant."""
        with suppress(ArithmeticError, ValueError):
            return float(np.nan_to_num(self._g(np.zeros(1))[0]))
        return 0.0
