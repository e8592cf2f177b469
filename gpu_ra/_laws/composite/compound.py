"""The sum of a random number of claims, enclosed between two laws that are proven to hold it.

Each range of values has a lattice of its own. Where the FFT's rounding hides the tail, the two
largest claims bound it instead. docs/methods.md has the argument.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._laws.composite.lattice_sum import Points, Range, generating_function, over_range
from gpu_ra._laws.composite.pieces import Clipped, Piecewise
from gpu_ra._laws.composite.segments import Steps, straightened
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law
from gpu_ra._laws.parametric.counts import CUT, Extended
from gpu_ra._types import Floats

_ROUGH_GROWTH, _GROWTH = 8, 3  # the ratio of a range's two ends
_FAR_ERROR, _FURTHER_RANGES = 3e-3, 4  # beyond the focus
_NEEDED_SECONDS = 0.5  # of a time limit, for a fine range to be begun
_LAST_PROBABILITY = 1e-11
_DEEPEST = 1e-88  # quadrature needs some digits beyond it, to see where the tail is heading
#: For a tail's quantiles alone; for its mean too; and if that much of the mean lies beyond the FFT.
_FAR_POINTS, _WEIGHTY = (2**9, 2**13, 2**16), 1e-3


class Focus(NamedTuple):
    """Between these depths a law is wanted to this relative error, and elsewhere only roughly."""

    deepest: float = 1e-6
    shallowest: float = 0.9
    error: float = 1e-4

    @property
    def narrow(self) -> bool:
        """Whether only a tail is read."""
        return self.shallowest <= 0.5

    @property
    def rough_error(self) -> float:
        return _FAR_ERROR * (8 if self.narrow else 1)


class Compound(Enclosed):
    """It is built when it is first asked for, and only as finely as its ``focus`` says."""

    def __init__(self, count: Atoms, severity: Law, focus: Focus = Focus()) -> None:  # noqa: B008
        self._count, self._severity, self._focus = count, severity, focus
        parts = {"frequency": count.description, "severity": severity.description}
        self.description = {"compound": parts}
        generating_function(count)  # to refuse a count at once, if at all

    def __getattr__(self, name: str) -> Any:
        if name not in ("low", "high"):
            raise AttributeError(name)
        laws = _enclose(self._count, self._severity, self._focus, self.horizon())
        self.low, self.high = laws
        return laws[name == "high"]

    def focused(self, deepest: float, shallowest: float, error: float) -> Law:
        return Compound(self._count, self._severity, Focus(deepest, shallowest, error))

    @property
    def is_cut(self) -> bool:  # type: ignore[override]
        return self._count.is_cut or self._severity.is_cut

    def uncut(self) -> Law:
        if not self.is_cut:
            return self
        counts, claims = self._count.uncut().ends(), self._severity.uncut().ends()
        ends = counts[0] * max(claims[0], 0.0), counts[1] * claims[1]
        low, high = (Extended(side, ends, CUT * self._count.values[-1]) for side in sides(self))
        return Enclosed(low, high, self.description)

    def size_and_cost(self, deepest: float, shallowest: float) -> tuple[float, float]:
        mean = float(self._count.weights @ self._count.values)
        depths = np.minimum(np.array([deepest, shallowest]) / mean, [0.25, 0.5])
        claim = sides(self._severity)[1]
        size = (
            claim.mean(depths[0], depths[1], True).value
            + mean * claim.mean(depths[1], 1, True).value
        )
        return float(size), math.sqrt(mean) + 2

    def horizon(self, top: bool = True) -> Horizon:
        """The chance that some claim lies beyond the data."""
        claim = self._severity.horizon() if top else Horizon()
        return claim.at(claim.depth * float(self._count.weights @ self._count.values))


def _enclose(count: Atoms, severity: Law, focus: Focus, horizon: Horizon) -> tuple[Law, Law]:
    low, high = sides(severity)
    mean, most = float(count.weights @ count.values), float(count.values[-1])
    found = {law: _lattice_points(count, law, focus) for law in {low: 0, high: 0}}
    last = max(_DEEPEST, 4 * severity.least_depth(True))
    under, over = _far_points(count, low, high, last, focus)
    under += [points for own in found[low] for points in own.under]
    over += [points for own in found[high] for points in own.over]
    steps = _rounded_down(under, mean * last / 2), _rounded_up(over, mean * last)
    laws = []
    for claim, body, times, mass in zip(
        (low, high), straightened(*steps), (1.0, most), (mean * last / 2, mean * last), strict=True
    ):
        far = Clipped(sliced(claim, 1 - last, last, 0.0), times, 0.0, body.ends()[1])
        laws.append(Piecewise([body, far], [1 - mass, mass]))
        laws[-1].inherited = horizon
    return laws[0], laws[1]


def _far_points(
    count: Atoms, low: Law, high: Law, last: float, focus: Focus
) -> tuple[list[Points], list[Points]]:
    """The sum is at least its largest claim, and the others are at most the second largest."""
    mean, most = float(count.weights @ count.values), float(count.values[-1])
    pairs = float(count.weights @ (count.values * (count.values - 1)))
    first = 0.25 / max(mean, pairs / mean, 1)
    whole, hidden = high.mean(0.0, np.array([1, first * _LAST_PROBABILITY]), top=True).high
    weighs = hidden * first * _LAST_PROBABILITY > _WEIGHTY * whole
    # Depths of one claim, closer together where they weigh more.
    size = _FAR_POINTS[0 if focus.narrow else 2 if weighs else 1]
    claims = first * (last / first) ** np.linspace(1, 0, size) ** 2
    under = [(low.quantile(claims, True, True), mean * claims - pairs * claims**2 / 2)]
    largest, over = high.quantile(claims, True), list[Points]()
    for share in (0.5, 0.015, 5e-4):
        chance = share * mean * claims
        second = high.quantile(np.minimum(np.sqrt(2 * chance / (pairs or 1)), 1), True)
        with np.errstate(all="ignore"):  # by Bernstein's inequality, if the claims have a mean
            spread = second * -np.log(chance)
            rest = most * whole + np.sqrt(2 * most * whole * spread) + spread / 3
        over.append((largest + np.fmin((most - 1) * second, rest), mean * claims + 2 * chance))
    return under, [*over, (most * high.quantile([last], True), np.array([mean * last]))]


def _lattice_points(count: Atoms, severity: Law, focus: Focus) -> list[Range]:
    """Rough ranges that reach far into the tail, and then fine ones over the focus."""
    mean = float(count.weights @ count.values)
    depth = min(0.5 / mean, 0.5)
    largest = float(severity.quantile(depth, top=True)) or float(severity.mean(1e-6, 1, True).value)
    typical = mean * float(severity.mean(depth, 1, True).value) + largest or 1.0
    start, stop, found = 0.0, typical, list[Range]()
    while stop < 1e300 and not _clock.halt_reason():
        found.append(over_range(count, severity, start, stop, _LAST_PROBABILITY, focus.rough_error))
        if found[-1].left <= max(_LAST_PROBABILITY, 4 * found[-1].noise):
            break
        start, stop = stop, stop * _ROUGH_GROWTH
    rough = [points for own in found for points in own.over]
    for finer in _finer(_ascending(rough), typical, focus) if found else ():
        if _clock.seconds_left() > _NEEDED_SECONDS and not _clock.halt_reason():
            found.append(over_range(count, severity, *finer))
    return found


def _finer(
    rough: Points, typical: float, focus: Focus
) -> Iterator[tuple[float, float, float, float]]:
    """Each range's start, stop, least probability and error."""
    x, chances = rough[0], np.minimum.accumulate(rough[1])
    first, last = (x[np.argmax(np.append(chances[:-1], 0) <= p)] for p in focus[1::-1])
    if not last:
        return
    first = max((0.96 - 4 * focus.rough_error) * first, min(typical, last) / 8)
    n_ranges = max(math.ceil(math.log(max(last / first, 1)) / math.log(_GROWTH)), 1)
    edges = [0.0] * (not focus.narrow) + np.geomspace(first, 1.01 * last, n_ranges + 1).tolist()
    further = (edges[-1] * _ROUGH_GROWTH**k for k in range(1, _FURTHER_RANGES * focus.narrow + 1))
    for start, stop in pairwise([*edges, *further]):
        entered, left = chances[np.searchsorted(x[:-1], [start, stop])].clip(min=_LAST_PROBABILITY)
        # A range that holds less of the tail's mean may be coarser.
        share = min(entered * start / (focus.shallowest * first), 1.0) if focus.narrow else 1.0
        error = focus.error / share**0.4
        if start > last:
            error = max(focus.error / share / 2, _FAR_ERROR)
        if (error < focus.rough_error and start < x[-1]) or not focus.narrow:
            yield start, stop, left, error


def _rounded_down(points: list[Points], beyond: float) -> Steps:
    """The least law that the points allow, but for its top ``beyond``."""
    x, chances = _ascending([*points, (np.zeros(1), np.ones(1))])
    return _steps(x[::-1], np.append(beyond, np.maximum.accumulate(chances[::-1])), beyond)


def _rounded_up(points: list[Points], beyond: float) -> Steps:
    x, chances = _ascending(points)
    chances = np.concatenate([[1.0], np.minimum.accumulate(chances[:-1]), [beyond]])
    return _steps(x[::-1], chances[::-1], beyond)


def _ascending(points: list[Points]) -> Points:
    x, chances = map(np.concatenate, zip(*points, strict=True))
    order = np.argsort(x, kind="stable")[: np.count_nonzero(np.isfinite(x))]
    return x[order], chances[order]


def _steps(values: Floats, depths: Floats, beyond: float) -> Steps:
    depths = (depths.clip(beyond, 1) - beyond) / (1 - beyond)
    taken = np.flatnonzero(np.diff(depths) > 0)
    taken = taken[np.diff(values[taken], prepend=np.inf) < 0]
    return Steps(np.append(depths[taken], 1.0), values[taken])
