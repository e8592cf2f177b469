"""The height F - G between two ordered laws, from which the directional coupling is read.

What the laws have in common is coupled to itself. Each level that the height passes on its way
up is coupled to the place where it next falls through that level.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.scan import scan_points
from gpu_ra._numerics.roots import crossing, last_true, peaks
from gpu_ra._order.checks import distance
from gpu_ra._sums.strands import Strand
from gpu_ra._types import Floats

_NOISE = 1e-13


class _Slope(NamedTuple):
    """A stretch on which the height is monotone, listed by ascending height."""

    points: Floats
    heights: Floats


class Profile:
    """The height at points between which it is monotone."""

    def __init__(self, first: Law, second: Law) -> None:
        self._first, self._second = first, second
        self.points = scan_points(first, second)
        heights, sizes = distance(first, second, self.points)
        if first.smooth and second.smooth and (turns := _turns(heights, _NOISE * sizes)[1:-1]):
            at = np.array(turns)
            signs = np.where(np.arange(at.size) % 2, -1.0, 1.0)[:, None]
            ends = self.points[at - 1], self.points[np.minimum(at + 1, self.points.size - 1)]
            self.points = np.union1d(self.points, peaks(lambda x: signs * self.height(x), *ends))
            heights, sizes = distance(first, second, self.points)
        self.heights, self._noise = heights, _NOISE * sizes

    def height(self, x: Floats) -> Floats:
        return distance(self._first, self._second, np.ravel(x))[0].reshape(np.shape(x))

    def lowest(self, start: float, stop: float) -> float:
        """The least height on [start, stop]."""
        inside = self.heights[(self.points > start) & (self.points < stop)]
        return float(np.append(inside, self.height(np.array([start, stop]))).min())

    def transport(self, x: float) -> float:
        """T(x) = inf{z ≥ x: the height at z is under that at x}."""
        level = float(self.height(np.array(x)))
        lower = np.flatnonzero((self.points > x) & (self.heights < level - self._noise))
        if lower.size == 0:
            return np.inf
        floor = level - self._noise[lower[0]] / 100
        start = max(x, self.points[lower[0] - 1])
        return float(
            np.nextafter(
                last_true(lambda z: self.height(z) >= floor, start, self.points[lower[0]]), np.inf
            )
        )

    def strands(self) -> list[Strand]:
        """The coupling of two smooth laws, as strands whose terms are x and y."""
        turns = _turns(self.heights, self._noise)
        edges = np.concatenate([[-np.inf], self.points[turns[1:-1]], [np.inf]])
        strands: list[Strand] = []
        waiting: list[tuple[_Slope, float]] = []  # rises that are still open, and their bases
        level = 0.0
        for k, (start, stop) in enumerate(itertools.pairwise(turns)):
            rising, part = k % 2 == 0, slice(start, stop + 1)
            strands += _common(self._second if rising else self._first, edges[k], edges[k + 1])
            points, heights = (v[part][:: 1 if rising else -1] for v in (self.points, self.heights))
            slope = _Slope(points, np.maximum.accumulate(heights))
            if rising:
                waiting.append((slope, level))
                level = float(slope.heights[-1])
                continue
            floor = 0.0 if stop == turns[-1] else max(float(slope.heights[0]), 0.0)
            while waiting and level > floor:
                rise, base = waiting.pop() if waiting[-1][1] >= floor else waiting[-1]
                base = max(base, floor)
                terms = partial(self._singular, rise, slope, base)
                strands.append(
                    Strand(
                        level - base,
                        terms,
                        reach=self._reach(base),
                        probability_error=1e-16 * base,
                        noisy=True,
                    )
                )
                level = base
        return strands

    def _reach(self, base: float) -> float:
        laws = self._first, self._second
        return max(
            1e-14 * base, 1e6 * max(law.least_depth(top) for law in laws for top in (False, True))
        )

    def _singular(self, rise: _Slope, fall: _Slope, base: float, p: Floats, after: bool) -> Floats:
        levels = (base + p) * (1 + 1e-14 if after else 1 - 1e-14)  # clear of any plateau
        ends = np.stack([self._reaching(slope, levels) for slope in (rise, fall)])
        for row, top, slope in ((0, False, rise), (1, True, fall)):
            if slope.points[0] == self.points[-int(top)] and 0 < slope.heights[0] < 1e-12:
                ends[row, base + p == 0] = (self._first, self._second)[top].ends()[top]
        return ends

    def _reaching(self, slope: _Slope, levels: Floats) -> Floats:
        """Where a slope passes each level."""
        place = np.searchsorted(slope.heights, levels, side="right")
        points: Floats = slope.points[np.clip(place - 1, 0, slope.points.size - 1)]
        inside = np.flatnonzero((place > 0) & (place < slope.points.size))
        inside = inside[slope.heights[place[inside] - 1] < levels[inside]]
        k, wanted = place[inside], levels[inside]

        def excess(x: Floats) -> Floats:
            gaps, sizes = distance(self._first, self._second, x)
            return np.where(abs(gaps - wanted) <= 4e-16 * sizes, 0.0, gaps - wanted)

        ends = slope.points[k - 1], slope.points[k]
        points[inside] = crossing(
            excess, ends, (slope.heights[k - 1] - wanted, slope.heights[k] - wanted)
        )
        return points


def _turns(heights: Floats, noise: Floats) -> list[int]:
    """The first index, those of the peaks and troughs in turn, and the last. Noise is no turn."""
    turns, extreme, sign = [0], 0, 1.0
    for k, (height, slack) in enumerate(zip(heights.tolist(), noise.tolist(), strict=True)):
        if sign * (height - heights[extreme]) > 0:
            extreme = k
        elif sign * (heights[extreme] - height) > slack + noise[extreme]:
            turns.append(max(extreme, 1))
            extreme, sign = k, -sign
    return [*turns, heights.size - 1]


def _common(law: Law, start: float, stop: float) -> list[Strand]:
    """The part of a law between two values, coupled to itself: a strand for each half."""
    strands = []
    for top in (False, True):
        near, far = np.sort(np.minimum(law.beyond(np.array([start, stop]), top), 0.5)).tolist()
        terms, area = partial(_twice, law, near, top), partial(_twice_area, law, near, top)
        strands.append(
            Strand(
                far - near,
                terms,
                area,
                reach=law.least_depth(top),
                probability_error=law.probability_error(top),
            )
        )
    return strands


def _twice(law: Law, offset: float, top: bool, p: Floats, after: bool) -> Floats:
    return np.stack([law.quantile(offset + p, top, after != top)] * 2)


def _twice_area(law: Law, offset: float, top: bool, start: Floats, stop: Floats) -> Floats:
    return np.multiply(2, law.integral(offset + start, offset + stop, top))
