"""A concave distortion function, from below and from above, given its values at some depths."""

import math

import numpy as np

from gpu_ra._checker.risks import Array, need

_ROUNDED = 2.0**-26  # a table that shows rounding, as one of 1 - (1 - p)² does, is cut here
_FAR = 1e-200


class Distortion:
    """Between two depths g lies above their chord, and under each neighbouring chord carried on."""

    def __init__(self, depths: Array, values: Array) -> None:
        need(
            depths[0] == 0 and depths[-1] == 1 and (np.diff(depths) > 0).all(),
            "g's depths do not rise",
        )
        need(abs(values[-1] - 1) <= 1e-9, "g(1) is not 1")
        depths, values = depths[1:], values[1:]
        if not _is_concave(depths, values, 0.0):
            depths, values = depths[depths >= _ROUNDED], values[depths >= _ROUNDED]
            need(_is_concave(depths, values, 2.0**-40), "g is not concave")
        self._depths, self._values = depths, values
        wide = int(np.searchsorted(depths, 16 * depths[0]))
        #: Beyond its first depth, g is taken to be at most a multiple of the depth to this power.
        self.power = math.log(values[wide] / values[0]) / math.log(depths[wide] / depths[0])

    def at(self, depths: Array, upper: bool) -> Array:
        known, values = self._depths, self._values
        found = np.interp(depths, known, values)
        if upper:
            slopes = np.concatenate(
                [[values[0] / known[0]], np.diff(values) / np.diff(known), [0, 0]]
            )
            k = (np.searchsorted(known, depths) - 1).clip(0, known.size - 2)
            onward = values[k] + slopes[k] * (depths - known[k])
            found = np.fmax(
                found, np.fmin(onward, values[k + 1] - slopes[k + 2] * (known[k + 1] - depths))
            )
        power = self.power if upper or self.power == 0 else 1.0
        return np.where(
            depths < known[0], values[0] * (depths / known[0]) ** power * (depths > 0), found
        )

    def of(self, values: Array, weights: Array, upper: bool, unbounded: bool) -> float:
        """Of a discrete law.

        If it stands for an ``unbounded`` one, its far end must add nothing.
        """
        order = np.argsort(-values)
        values, depths = values[order], np.cumsum(weights[order])[:-1]
        terms = -np.diff(values) * self.at(depths.clip(max=1), upper)
        if upper and unbounded and not terms[depths < _FAR].sum() <= 1e-4 * terms.sum():
            return math.inf
        return float(values[-1] + terms.sum())


def _is_concave(depths: Array, values: Array, rounding: float) -> bool:
    depths, values = np.append(0, depths), np.append(0, values)
    shares = np.diff(depths)[:-1] / (depths[2:] - depths[:-2])
    chords = values[:-2] + shares * (values[2:] - values[:-2])
    slack = 1e-9 * chords + rounding * values[1:-1] / depths[1:-1]
    rises = (np.diff(values)[1:] >= -slack).all() and (values[1:] >= depths[1:] / 2).all()
    return bool(rises and (values[1:-1] >= chords - slack).all())
