"""The sum of a random number of claims, enclosed between two laws that are proven to hold it.

Claims are rounded onto a lattice at random, without bias, and summed by FFT. Given the claims, the
errors are independent with mean 0, so Hoeffding's inequality limits their sum. The law below x does
not depend on claims beyond x, so each range has a lattice of its own. Where the FFT's rounding
hides the tail, the two largest claims bound it instead. docs/methods.md has the argument.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from gpu_ra import _clock
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._laws.composite.pieces import Clipped, Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law
from gpu_ra._types import EPSILON, Floats

_ROUGH_GROWTH, _GROWTH = 8, 3  # the ratio of a range's two ends
_FAR_ERROR, _FURTHER_RANGES = 3e-3, 4  # beyond the focus
_POINTS = (2**15, 2**22)
_NEEDED_SECONDS = 0.5  # of a time limit, for a fine range to be begun
_MAX_POLYNOMIAL_WORK = 2**28  # for a count with no closed form
_TILT = 12.0  # damps what wraps around by e^-12, and swells the rounding by e^6
_LAST_PROBABILITY = 1e-11
_BODY_CHANCE = 1e-8  # near a probability of 1, a small share of it is no small error
_DEEPEST, _FAR_POINTS = 1e-70, 2**14
_OUTWEIGHING = 1e6

#: Values x, each with a bound on the probability that the sum lies beyond it.
Points = tuple[Floats, Floats]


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
        _generating_function(count)  # to refuse a count at once, if at all

    def __getattr__(self, name: str) -> Any:
        if name not in ("low", "high"):
            raise AttributeError(name)
        laws = _enclose(self._count, self._severity, self._focus, self.horizon())
        self.low, self.high = laws
        return laws[name == "high"]

    def focused(self, deepest: float, shallowest: float, error: float) -> Law:
        return Compound(self._count, self._severity, Focus(deepest, shallowest, error))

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
    pairs = float(count.weights @ (count.values * (count.values - 1)))
    found = {law: _lattice_points(count, law, focus) for law in {low: 0, high: 0}}
    under, over = [x[0] for x in found[low]], [x[1] for x in found[high]]
    last, first = max(_DEEPEST, 4 * severity.least_depth(True)), 0.25 / max(mean, pairs / mean, 1)
    # Depths of one claim, closer together where they weigh more.
    claims = (
        first * (last / first) ** np.linspace(1, 0, _FAR_POINTS // (8 if focus.narrow else 1)) ** 2
    )
    # The sum is at least its largest claim, and at most that and the second largest for the rest.
    under.append((low.quantile(claims, True, True), mean * claims - pairs * claims**2 / 2))
    largest = high.quantile(claims, True)
    for share in (1.0, 0.03, 1e-3):
        second = high.quantile(
            np.minimum(np.sqrt(2 * share * mean * claims / (pairs or 1)), 1), True
        )
        over.append((largest + (most - 1) * second, (1 + share) * mean * claims))
    over.append((most * high.quantile([last], True), np.array([mean * last])))
    far = [sliced(law, 1 - last, last, 0.0) for law in (low, high)]
    laws = (
        _joined(_rounded_down(under, mean * last / 2), far[0], 1.0, mean * last / 2),
        _joined(_rounded_up(over, mean * last), far[1], most, mean * last),
    )
    for law in laws:
        law.inherited = horizon
    return laws


def _lattice_points(count: Atoms, severity: Law, focus: Focus) -> list[tuple[Points, Points]]:
    """Rough ranges that reach far into the tail, and then fine ones over the focus."""
    mean = float(count.weights @ count.values)
    depth = min(0.5 / mean, 0.5)
    largest = float(severity.quantile(depth, top=True)) or float(severity.mean(1e-6, 1, True).value)
    typical = mean * float(severity.mean(depth, 1, True).value) + largest or 1.0
    start, stop, found = 0.0, typical, list[tuple[Points, Points]]()
    while stop < 1e300 and not _clock.halt_reason():
        *points, left, floor = _range(
            count, severity, start, stop, _LAST_PROBABILITY, focus.rough_error
        )
        found.append((points[0], points[1]))
        if left <= max(_LAST_PROBABILITY, 4 * floor):
            break
        start, stop = stop, stop * _ROUGH_GROWTH
    for finer in _finer(_ascending([over for _, over in found]), typical, focus) if found else ():
        if _clock.seconds_left() > _NEEDED_SECONDS and not _clock.halt_reason():
            found.append(_range(count, severity, *finer)[:2])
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


def _range(
    count: Atoms, severity: Law, start: float, stop: float, rarest: float, error: float
) -> tuple[Points, Points, float, float]:
    """Points with P(S ≥ x) at least, and with P(S > x) at most; and the last, with its rounding."""
    from scipy.fft import next_fast_len

    mean, (generate, most_points) = float(count.weights @ count.values), _generating_function(count)
    # More claims than this are so rare that their errors may be anything.
    chance = error / 4 if start and rarest < 0.5 else _BODY_CHANCE
    n_claims = float(count.quantile(max(error * rarest / 100, 1e-14), top=True))
    crowded = float(count.beyond(n_claims, top=True, inclusive=False))
    steps = min(math.sqrt(n_claims * math.log(1 / chance) / 2), max(n_claims, 1))
    step = max(error * math.sqrt(stop * (start or stop / 2)) / steps, stop / most_points)
    step = _power_of_two(step / 2) if isinstance(severity, Atoms) else step
    size = next_fast_len(math.ceil(stop / step) + math.ceil(2 * steps), real=True)
    masses, stretch, is_exact = _lattice(severity, step, size, error / 4)
    first = max(int(start / step) - 5 * math.ceil(steps), 1)
    spaced = np.geomspace(first, size - 1, int(math.log(size / first) / (error / 2)) + 2)
    k = np.unique(np.append(spaced, 0).astype(np.int64))
    beyond, noise = _survival(masses, k, generate, mean)
    # At each k, P(lattice sum > k) is at least, and at most:
    least, most = beyond - noise, beyond + noise + 2 * math.exp(-_TILT) * beyond[-1]
    under: Points = (k + 1.0) * step, least
    over: Points = k.astype(np.float64) * step, most
    if not is_exact:
        nearer = np.searchsorted(k, k - 3 * steps, side="right") - 1
        nearly = np.where(nearer >= 0, most[nearer] + crowded, 1.0) / (1 - chance)
        x = (k + 1 - steps).clip(min=0) * (1 - stretch) * step
        under = x, least - chance * nearly - chance**4 - crowded
        anything = 1 - np.real(generate(severity.beyond(np.zeros(1)))) + noise[0]  # P(S > 0)
        x = np.append((k + steps) * (1 + stretch) * step, 0)
        over = x, np.append(most / (1 - chance) + crowded, anything)
    return under, over, float(beyond[-1]), float(noise[-1])


def _lattice(severity: Law, step: float, size: int, stretch: float) -> tuple[Floats, float, bool]:
    """A claim's masses on the lattice; how far it may have been stretched; and if it lay there."""
    if isinstance(severity, Atoms):
        places = np.minimum(severity.values.clip(min=0) / step, size)
        left, share = places.astype(np.int64), places % 1
        weights = np.append(1 - share, share) * np.tile(severity.weights, 2)
        masses = np.bincount(np.append(left, left + 1), weights, size)[:size]
        return masses.astype(np.float64), 0.0, not share.any()
    # A rounded claim passes k with the mean of P(X > x) over the k-th step.
    n_near = min(math.ceil(0.5 / stretch), size)
    x = np.arange(n_near + 1.0) * step
    depths = severity.beyond(x, top=True, inclusive=False)
    inside = severity.integral(depths[1:], depths[:-1], top=True)[0] + x[:-1] * np.diff(depths)
    passing = depths[1:] + (inside / step).clip(0, -np.diff(depths))
    # Larger claims go to the nearest of fewer points, which changes each by a small share.
    far = np.unique(np.geomspace(n_near, size, int(math.log(size / n_near) / stretch) + 2).round())
    further = severity.beyond((far[:-1] + far[1:]) / 2 * step, top=True, inclusive=False)
    passing = np.append(passing, np.repeat(further, np.diff(far).astype(np.int64)))
    return (
        -np.diff(passing, prepend=1),
        1.01 * stretch + (1 / n_near if size > n_near else 0) / 2,
        False,
    )


def _survival(masses: Floats, k: Any, generate: Callable[[Any], Any], mean: float) -> Points:
    """P(S > k) at ascending k from 0, for claims with masses on 0, 1, ...; and its rounding."""
    from scipy import fft

    length, tilt = 2 * masses.size, np.exp(-_TILT / (2 * masses.size) * np.arange(masses.size))
    tilted = fft.irfft(generate(fft.rfft(masses * tilt, length)), overwrite_x=True)
    # The transforms err in the mean square, and the generating function magnifies that.
    noise = (mean + 1) * math.log2(length) * EPSILON * math.sqrt(np.einsum("i,i", tilted, tilted))
    parts = np.add.reduceat(tilted[: k[-1] + 1] / tilt[: k[-1] + 1], np.append(0, k[:-1] + 1))
    swelling = np.expm1(2 * _TILT / length * (k + 1)) / math.expm1(2 * _TILT / length)
    beyond = (1 - np.cumsum(parts, dtype=np.longdouble)).astype(np.float64)
    return beyond, noise * np.sqrt(swelling) + 1e-13 * (mean + 1)


def _generating_function(count: Atoms) -> tuple[Callable[[Any], Any], int]:
    """E z^N, and the most points on which it can be afforded."""
    given = count.description.get("args", {})
    name = None if given.get("loc") else count.description.get("scipy")
    formulas: dict[Any, Callable[[Any], Any]] = {
        "poisson": lambda z: np.exp(given["mu"] * (z - 1)),
        "nbinom": lambda z: (given["p"] / (1 - (1 - given["p"]) * z)) ** given["n"],
        "binom": lambda z: (1 + given["p"] * (z - 1)) ** given["n"],
        "geom": lambda z: given["p"] * z / (1 - (1 - given["p"]) * z),
    }
    if given and name in formulas:
        return formulas[name], _POINTS[1]
    least, terms = count.values[0], count.values[-1] - count.values[0] + 1
    if terms * _POINTS[0] > 8 * _MAX_POLYNOMIAL_WORK:
        raise ValueError("frequency: it takes too many values; fit a Poisson or negative binomial")
    weights = np.bincount((count.values - least).astype(np.int64), count.weights)
    affordable = min(max(_power_of_two(_MAX_POLYNOMIAL_WORK / terms), _POINTS[0]), _POINTS[1])
    return lambda z: z**least * polynomial.polyval(z, weights), int(affordable)


def _rounded_down(points: list[Points], beyond: float) -> Atoms:
    """The least law that the points allow, but for its top ``beyond``."""
    x, chances = _ascending([*points, (np.zeros(1), np.ones(1))])
    chances = np.maximum.accumulate(chances.clip(beyond, 1)[::-1])[::-1]
    return Atoms(x, -np.diff(chances, append=beyond))


def _rounded_up(points: list[Points], beyond: float) -> Atoms:
    x, chances = _ascending(points)
    return Atoms(x, -np.diff(np.minimum.accumulate(chances.clip(beyond, 1)), prepend=1))


def _ascending(points: list[Points]) -> Points:
    x, chances = map(np.concatenate, zip(*points, strict=True))
    order = np.flatnonzero(np.isfinite(x))[np.argsort(x[np.isfinite(x)], kind="stable")]
    return x[order], chances[order]


def _joined(body: Atoms, far: Law, claims: float, mass: float) -> Piecewise:
    """Atoms that outweigh all below them get a piece apart, lest they drown the others' sums."""
    depths = np.cumsum(body.weights[::-1])[::-1]
    sizes = np.maximum.accumulate(body.values * depths)
    usual = max(sizes[depths >= min(0.01, depths[min(1, depths.size - 1)])][-1], 1e-300)
    ranks = np.floor(np.log(np.maximum(sizes, usual) / usual) / math.log(_OUTWEIGHING))
    parts = np.split(np.arange(ranks.size), np.flatnonzero(np.diff(ranks)) + 1)
    return Piecewise(
        [
            *(Atoms(body.values[k], body.weights[k]) for k in parts),
            Clipped(far, claims, 0.0, body.values[-1]),
        ],
        [*((1 - mass) * body.weights[k].sum() for k in parts), mass],
    )


def _power_of_two(x: float) -> float:
    """On such a lattice, claims that are whole numbers are not rounded at all."""
    return float(2.0 ** math.ceil(math.log2(x)))
