"""The sum of a random number of claims, enclosed between two laws that are proven to hold it.

Claims are rounded down, and then up, onto a lattice, and summed by FFT. The law below x does not
depend on claims beyond x, so each range has a lattice of its own, as fine beside it as the last.
Where the FFT's rounding hides the tail, the two largest claims bound it instead.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.composite.pieces import Clipped, Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._types import EPSILON, Floats

_POINTS_PER_CLAIM = 2**12  # rounding then moves a sum by at most 1/2048 of itself
_POINTS = (2**15, 2**22)
_MAX_POLYNOMIAL_WORK = 2**28  # for a count with no closed form
_TILT = 12.0  # damps what wraps around by e^-12, and swells the rounding by e^6
_THINNING = 5e-5  # the relative distance between the atoms that are kept
#: Below each probability, the share of the points that are used, and the step to the next range.
_SCHEDULE = ((1e-6, 1 / 8, 8), (1e-4, 1 / 2, 4), (math.inf, 1, 2))
_LAST_PROBABILITY = 1e-9
_DEEPEST, _FAR_POINTS = 1e-70, 2**14
_OUTWEIGHING = 1e6

#: Values x, each with a bound on the probability that the sum lies beyond it.
Points = tuple[Floats, Floats]


def enclose(count: Atoms, severity: Law) -> tuple[Piecewise, Piecewise]:
    low, high = sides(severity)
    mean, most = float(count.weights @ count.values), float(count.values[-1])
    pairs = float(count.weights @ (count.values * (count.values - 1)))
    under, over = (list(side) for side in zip(*_lattice_points(count, severity), strict=True))
    last = max(_DEEPEST, 4 * severity.least_depth(True))
    claims = np.geomspace(last, 0.25 / max(mean, pairs / mean, 1), _FAR_POINTS)  # depths of a claim
    # The sum is at least its largest claim, and at most that and the second largest for the rest.
    under.append((low.quantile(claims, True, True), mean * claims - pairs * claims**2 / 2))
    largest = high.quantile(claims, True)
    for share, some in (
        (1.0, slice(None, None, 8)),
        (0.03, slice(None, None, 4)),
        (1e-3, slice(None)),
    ):
        depths = np.minimum(np.sqrt(2 * share * mean * claims[some] / (pairs or 1)), 1)
        totals = largest[some] + (most - 1) * high.quantile(depths, True)
        over.append((totals, (1 + share) * mean * claims[some]))
    over.append((most * high.quantile([last], True), np.array([mean * last])))
    far = [sliced(law, 1 - last, last, 0.0) for law in (low, high)]
    laws = (
        _joined(_rounded_down(under, mean * last / 2), far[0], 1.0, mean * last / 2),
        _joined(_rounded_up(over, mean * last), far[1], most, mean * last),
    )
    claim = severity.horizon()
    for law in laws:  # the chance that some claim lies beyond the data
        law.inherited = claim.at(claim.depth * mean)
    return laws


def _lattice_points(count: Atoms, severity: Law) -> Iterator[tuple[Points, Points]]:
    """For each range, points with P(S ≥ x) at least, and points with P(S > x) at most."""
    mean, typical = float(count.weights @ count.values), max(float(count.quantile(0.999)), 1)
    generate, most_points = _generating_function(count)
    n_points = min(max(_power_of_two(_POINTS_PER_CLAIM * typical), _POINTS[0]), most_points)
    depth = min(0.5 / mean, 0.5)
    largest = float(severity.quantile(depth, top=True)) or float(severity.mean(1e-6, 1, True).value)
    span = _power_of_two(mean * float(severity.mean(depth, 1, True).value) + largest or 1.0)
    done, left, floor = 0.0, 1.0, 0.0
    while left > max(_LAST_PROBABILITY, 4 * floor) and span < 1e300:
        _, share, growth = next(row for row in _SCHEDULE if left < row[0])
        size, span = int(n_points * share), span * (growth if done else 1)
        x: Floats = np.arange(size + 1.0) * (span / size)
        reached = sides(severity)[0].beyond(x, top=True)
        passed = reached if severity.smooth else sides(severity)[1].beyond(x, True, inclusive=False)
        down, noise = _survival(-np.diff(reached), generate, mean)
        up, up_noise = _survival(-np.diff(passed[:-1], prepend=1), generate, mean)
        first = max(int(done / span * size), 1)
        spaced = np.geomspace(first, size - 1, int(math.log(size / first) / _THINNING))
        kept = np.unique(np.append(spaced, 0)).astype(np.int64)
        wrapped = 2 * math.exp(-_TILT) * up[-1]
        yield (x[kept + 1], (down - noise)[kept]), (x[kept], (up + up_noise + wrapped)[kept])
        done, left, floor = span, float(up[-1]), noise[-1]


def _survival(masses: Floats, generate: Callable[[Any], Any], mean: float) -> Points:
    """P(S > k) for claims with these masses on 0, 1, ..., and a bound on its rounding."""
    from scipy import fft

    length = 2 * masses.size
    tilt = np.exp(-_TILT / length * np.arange(masses.size))
    tilted = fft.irfft(generate(fft.rfft(masses * tilt, length)))
    # The transforms err in the mean square, and the generating function magnifies that.
    noise = (mean + 1) * math.log2(length) * EPSILON * math.sqrt(np.square(tilted).sum())
    total = np.cumsum(tilted[: masses.size] / tilt, dtype=np.longdouble)
    return (1 - total).astype(np.float64), noise * np.sqrt(np.cumsum(tilt**-2)) + 1e-13 * (mean + 1)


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
