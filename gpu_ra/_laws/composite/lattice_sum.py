"""Bounds on a compound law's survival function over one range, from a lattice.

Claims are rounded onto the lattice at random, without bias, and summed by FFT. Given the claims,
the errors are independent with mean 0, so Hoeffding's inequality limits their sum. The law below x
does not depend on claims beyond x. docs/methods.md has the argument.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._types import EPSILON, Floats, Integers

_POINTS = (2**15, 2**22)
_MAX_POLYNOMIAL_WORK = 2**28  # for a count with no closed form
_TILTS = (2.0, 12.0)  # one of t damps what wraps around by e^-t, and swells the rounding by e^(t/2)
_BODY_CHANCE = 1e-8  # near a probability of 1, a small share of it is no small error
_LIKELY = 0.04  # the chance that rounding errors pass the nearer of their two limits
#: Of the relative error that is asked for, what goes to each approximation.
_ROUNDING, _SPACING, _STRETCH, _CHANCE = 1.25, 0.33, 0.3, 0.05

#: Values x, each with a bound on the probability that the sum lies beyond it.
Points = tuple[Floats, Floats]


class Range(NamedTuple):
    under: list[Points]  #: P(S ≥ x) is at least this
    over: list[Points]  #: P(S > x) is at most this
    left: float  #: about the probability beyond its end...
    noise: float  #: ...and how far that may have rounded


def over_range(
    count: Atoms, severity: Law, start: float, stop: float, rarest: float, error: float
) -> Range:
    """To about twice the relative ``error``, for probabilities down to ``rarest``."""
    from scipy.fft import next_fast_len

    mean, (generate, most_points) = float(count.weights @ count.values), generating_function(count)
    chance = _CHANCE * error if start and rarest < 0.5 else _BODY_CHANCE
    # More claims than this are so rare that their errors may be anything.
    n_claims = float(count.quantile(max(chance * rarest, 1e-14), top=True))
    crowded = float(count.beyond(n_claims, top=True, inclusive=False))
    near, far = (
        min(math.sqrt(n_claims * math.log(1 / p) / 2), n_claims) or 1.0 for p in (_LIKELY, chance)
    )
    lost = min(near + 2 * far * _LIKELY, far)  # in steps
    step = _ROUNDING * error * math.sqrt(stop * (start or stop / 2)) / lost
    step = max(step, stop / most_points)
    step = _power_of_two(step / 2) if isinstance(severity, Atoms) else step
    size = next_fast_len(math.ceil(stop / step) + math.ceil(2 * far), real=True)
    masses, stretch, is_exact = _lattice(severity, step, size, _STRETCH * error)
    k = _spaced(max(int(start / step) - 5 * math.ceil(far), 0), size, _SPACING * error)
    # Little of a far tail wraps around, as that takes two claims that nearly fill the lattice.
    for tilt in (float(np.clip(math.log(30 * rarest / error), *_TILTS)), _TILTS[1]):
        beyond, noise, wrapped = _survival(masses, k, generate, mean, tilt)
        if tilt == _TILTS[1] or wrapped <= 2 * _CHANCE * error * beyond[-1] + 2 * noise[-1]:
            break
    # At each k, P(lattice sum > k) is at least, and at most:
    least, most = beyond - noise, beyond + noise + wrapped
    under: list[Points] = [(k.astype(np.float64) + 1, least)]
    over: list[Points] = [(k.astype(np.float64), most)]
    if not is_exact:
        under, over = _unrounded(k, least, most, (near, far), chance, crowded)
        anything = 1 - np.real(generate(severity.beyond(np.zeros(1)))) + noise[0]  # P(S > 0)
        over.append((np.zeros(1), anything))
    return Range(
        [(x.clip(min=0) * (step / (1 + stretch)), p) for x, p in under],
        [(x * (step / (1 - stretch)), p) for x, p in over],
        float(beyond[-1]),
        float(noise[-1]),
    )


def _unrounded(
    k: Integers,
    least: Floats,
    most: Floats,
    limits: tuple[float, float],
    chance: float,
    crowded: float,
) -> tuple[list[Points], list[Points]]:
    """From the lattice sum to the true one. Bounds by the far limit sharpen those by the near."""
    near, far = limits

    def earlier(bounds: Floats, steps: float) -> Floats:
        return np.append(1.0, bounds)[np.searchsorted(k, k - steps, side="right")]

    at_most = most / (1 - chance) + crowded
    at_least = least - chance * earlier(at_most, 3 * far) - chance**4 - crowded
    later = np.append(at_least, 0.0)[np.searchsorted(k, k + 2 * far)]
    nearly_most = (most + crowded - (_LIKELY - chance) * later) / (1 - _LIKELY)
    nearly_least = (at_least - _LIKELY * earlier(at_most, 2 * far)) / (1 - _LIKELY)
    x = k.astype(np.float64)
    under = [(x + 1 - far, at_least), (x + 1 - near, nearly_least)]
    return under, [(x + far, at_most), (x + near, nearly_most)]


def _spaced(first: int, stop: int, share: float) -> Integers:
    """0; whole numbers from ``first`` on, about ``share`` of themselves apart; and the last."""
    sparse = min(max(first, math.ceil(1 / share)), stop - 1)
    logs = np.arange(math.log(sparse), math.log(stop - 1), share * (1 + share))
    k = np.concatenate([[0], np.arange(first, sparse), np.exp(logs).astype(np.int64), [stop - 1]])
    return np.asarray(k[np.diff(k, prepend=-1) > 0])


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
    # In each further octave, claims go to the nearest of as many points.
    gaps = np.repeat(2 ** np.arange(math.ceil(math.log2(size / n_near))), n_near)
    gaps = gaps[(starts := n_near + np.cumsum(gaps) - gaps) < size]
    further = severity.beyond((starts[: gaps.size] + gaps / 2) * step, top=True, inclusive=False)
    passing = np.append(passing, np.repeat(further, gaps))[:size]
    return -np.diff(passing, prepend=1), 0.5 / n_near * (size > n_near), False


def _survival(
    masses: Floats, k: Integers, generate: Callable[[Any], Any], mean: float, tilt: float
) -> tuple[Floats, Floats, float]:
    """P(S > k) at ascending k from 0; its rounding; and how far wrapping may have lowered it."""
    from scipy import fft

    length = 2 * masses.size
    damping = np.exp(-tilt / length * np.arange(masses.size))
    tilted = fft.irfft(generate(fft.rfft(masses * damping, length)), overwrite_x=True)
    # The transforms err in the mean square, and the generating function magnifies that.
    noise = (mean + 1) * math.log2(length) * EPSILON * math.sqrt(np.einsum("i,i", tilted, tilted))
    swelling = np.expm1(2 * tilt / length * np.append(k + 1, length)) / math.expm1(
        2 * tilt / length
    )
    noises = noise * np.sqrt(swelling) + 1e-13 * (mean + 1)
    near, far = tilted.reshape(2, -1) / damping
    parts = np.add.reduceat(near[: k[-1] + 1], np.append(0, k[:-1] + 1))
    beyond = (1 - np.cumsum(parts, dtype=np.longdouble)).astype(np.float64)
    # What wraps around comes back damped, so the total falls short by the rest of it.
    total = float(np.real(generate(masses.sum(keepdims=True)))[0])
    short = total - near.sum() - far.sum() * math.exp(tilt / 2)
    return beyond, noises[:-1], (short + 2 * noises[-1]) / math.expm1(tilt)


def generating_function(count: Atoms) -> tuple[Callable[[Any], Any], int]:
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


def _power_of_two(x: float) -> float:
    """On such a lattice, claims that are whole numbers are not rounded at all."""
    return float(2.0 ** math.ceil(math.log2(x)))
