"""Proven bounds on the sum of independent discrete laws, from a lattice.

A value that is rounded down can only lower the sum. One that is split between its two neighbours,
keeping its mean, raises the sum in convex order, by no more than Hoeffding's inequality allows.
What passes the lattice's end stands as one atom, at its own mean.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpu_ra._sums.convolution import convolve, split
from gpu_ra._types import Floats

#: How far the transforms' rounding can move the probability of any event, for each law.
NOISE = 2e-12
_WIDEST = 2**9  # times the bulk's range; a lattice that began further down would be too coarse
#: Values and their probabilities, in any order.
Discrete = tuple[Floats, Floats]


class Lattice(NamedTuple):
    """Law j lies on starts[j] + k · step, and the sum is listed for k < size."""

    starts: Floats
    step: float
    size: int

    @classmethod
    def covering(cls, laws: Sequence[Discrete], top: float, lost: float, size: int) -> "Lattice":
        """From where a probability of ``lost`` lies below, to just beyond a total.

        Its points are multiples of a power of two, on which whole numbers are not rounded.
        """
        lows, middles = np.array([quantiles(x, [1 - lost / len(laws), 0.5]) for x in laws]).T
        bulk = sum(np.ptp(quantiles(x, [0.95, 0.05])) for x in laws) + abs(top - middles.sum())
        lows = np.maximum(lows, middles - _WIDEST * bulk) if bulk else lows
        span = max(top - lows.sum(), 1e-3 * bulk, 1e-6 * abs(lows).sum(), 1e-290)
        step = 2.0 ** math.ceil(math.log2(span / size))
        starts = (np.floor(lows / step) - 1) * step
        return cls(starts, step, math.ceil(span / step) + 3 * len(laws) + 2)

    @property
    def points(self) -> Floats:
        return np.asarray(self.starts.sum() + self.step * np.arange(self.size))

    def rounded_down(self, law: Discrete, k: int) -> tuple[Floats, float]:
        """Law k's masses, and all of its probability that is not under its start."""
        places = np.floor(law[0] / self.step) - self.starts[k] / self.step
        kept = places >= 0
        return split(places[kept], law[1][kept], self.size), float(law[1][kept].sum())

    def exceedances(self, laws: Sequence[tuple[Floats, float]]) -> Floats:
        """From below, the probability that the sum of rounded-down laws reaches each point."""
        masses = self._added([own for own, _ in laws])
        whole = math.prod(mass for _, mass in laws) - NOISE * len(laws)
        return np.asarray(whole - np.append(0, np.cumsum(masses[:-1])))

    def premiums(self, laws: Sequence[Discrete], from_above: bool) -> Floats:
        """E (S - t)₊ at each point, for the laws as they are split onto the lattice.

        What lies under a start is raised to it from above, and left out from below.
        """
        each, masses, means = [], [], []
        for (values, weights), start in zip(laws, self.starts, strict=True):
            places = ((values - start) / self.step).clip(min=0)
            weights = weights if from_above else weights * (values >= start)
            each.append(split(places, weights, self.size))
            masses.append(weights.sum())
            means.append(weights @ places / (masses[-1] or 1.0))
        whole, steps = math.prod(masses), np.arange(self.size)
        below = np.cumsum(self._added(each), dtype=np.longdouble)
        found = whole * (math.fsum(means) - steps) + (np.cumsum(below) - below).astype(np.float64)
        error = NOISE * len(laws) * (steps + math.fsum(means) / 100)
        return np.asarray(self.step * (found + error if from_above else found - error))

    def shortfall(self, laws: Sequence[Discrete], mass: float, from_above: bool) -> float:
        """A bound on the ES of the laws' own sum. It is the least of t + E (S - t)₊ / mass."""
        values = self.points + self.premiums(laws, from_above) / mass
        if from_above:
            return float(values.min())
        noise = math.sqrt(len(laws) * math.log(1 / mass) / 2)
        # It is convex in t, so a least value at either end may not be the least of all.
        is_inside = 0 < values.argmin() < self.size - 1
        return float(values.min() - self.step * noise) if is_inside else -math.inf

    def _added(self, masses: Sequence[Floats]) -> Floats:
        total = reduce(
            lambda a, b: convolve(a, b, self.size), (x if x.size else np.zeros(1) for x in masses)
        )
        return np.pad(total, (0, self.size - total.size))


def quantiles(law: Discrete, depths: Sequence[float]) -> Floats:
    order = np.argsort(-law[0])
    places = np.searchsorted(np.cumsum(law[1][order]), depths).clip(max=order.size - 1)
    return np.asarray(law[0][order[places]])
