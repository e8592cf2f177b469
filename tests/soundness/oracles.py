"""Truth in exact fractions, and by linear programme. Nothing here imports gpu_ra.

A law is a list of (value, probability) in fractions, ascending.
"""

import itertools
from collections import Counter
from fractions import Fraction

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, linprog


def typed(x):
    return Fraction(repr(float(x)))


def law_of(values, weights=None):
    counts = Counter()
    for value, weight in zip(
        values, [1] * len(values) if weights is None else weights, strict=True
    ):
        counts[typed(value)] += typed(weight)
    total = sum(counts.values())
    return sorted((value, count / total) for value, count in counts.items() if count)


def negated(law):
    return [(-value, p) for value, p in reversed(law)]


def top(law, mass):
    """The atoms of the top mass, descending."""
    part = []
    for value, p in reversed(law):
        if mass > 0:
            part.append((value, min(p, mass)))
        mass -= p
    return part


def opposed(first, second):
    """Pair two lists of atoms of one mass, the first from its start and the second from its end."""
    first, second, sums = [list(x) for x in first], [list(x) for x in reversed(second)], []
    i = j = 0
    while i < len(first) and j < len(second):
        sums.append((first[i][0] + second[j][0], p := min(first[i][1], second[j][1])))
        first[i][1] -= p
        second[j][1] -= p
        i, j = i + (not first[i][1]), j + (not second[j][1])
    return sorted(sums)


def tail_sum(laws, mass):
    """Of one or two risks, the worst case's totals over the top mass, ascending."""
    tails = [top(law, mass) for law in laws]
    return sorted(tails[0]) if len(laws) == 1 else opposed(*tails)


def worst_range(laws, p, q):
    sums = tail_sum(laws, 1 - p)
    return sums[0][0] if p == q else -sum(x * m for x, m in top(negated(sums), q - p)) / (q - p)


def best_range(laws, p, q):
    return -worst_range([negated(law) for law in laws], 1 - q, 1 - p)


def worst_probability(laws, threshold):
    """Makarov's formula."""

    def above(law, x):
        return sum(p for value, p in law if value >= x)

    if len(laws) == 1:
        return above(laws[0], threshold)
    first, second = laws
    beyond = list(itertools.accumulate((p for _, p in first), lambda a, p: a - p, initial=1))[1:]
    unions = (
        rest + above(second, threshold - x) for (x, _), rest in zip(first, beyond, strict=True)
    )
    return min(1, *unions)


def best_probability(laws, threshold):
    return 1 - worst_probability([negated(law) for law in laws], -threshold)


def shortfall(law, level):
    return sum(x * p for x, p in top(law, 1 - level)) / (1 - level)


def least_sum(laws):
    return laws[0] if len(laws) == 1 else opposed(*laws)


def variance(law):
    mean = sum(x * p for x, p in law)
    return sum(p * (x - mean) ** 2 for x, p in law)


def most_probability(laws, threshold):
    """The greatest P(S ≥ s) of a few laws of few atoms."""
    rows = np.array(list(itertools.product(*([float(x) for x, _ in law] for law in laws))))
    usage = [rows[:, k] == float(x) for k, law in enumerate(laws) for x, _ in law]
    weights = [float(p) for law in laws for _, p in law]
    return -linprog(-1.0 * (rows.sum(axis=1) >= threshold - 1e-9), A_eq=usage, b_eq=weights).fun


def lumpy_ceiling(lumps, small_tail_mean, mass):
    """If A exceeds a with at most p < mass, the rest of the tail has A ≤ a, and B its top."""
    totals = sorted(
        {float(sum(row)) for row in itertools.product(*([x for x, _ in law] for law in lumps))}
    )
    chances = [most_probability(lumps, a + 1e-6) for a in totals]
    return min(
        a + small_tail_mean(mass - p)
        for a, p in zip(totals, chances, strict=True)
        if p < mass - 1e-9
    )


def lomax_worst_var(shape, n_risks, level):
    """Embrechts, Puccetti and Rüschendorf's formula for copies of one law, with a shape over 1."""
    mass = 1 - level

    def quantile(depth):
        return depth ** (-1 / shape) - 1

    def mean(start, stop):
        return (stop ** (1 - 1 / shape) - start ** (1 - 1 / shape)) / (1 - 1 / shape) / (
            stop - start
        ) - 1

    def excess(log):
        b = np.exp(log)
        stop = mass - (n_risks - 1) * b
        return quantile(b) + (n_risks - 1) * quantile(stop) - n_risks * mean(b, stop)

    b = np.exp(brentq(excess, -60, np.log(mass / n_risks * 0.999), xtol=1e-14))
    return n_risks * mean(b, mass - (n_risks - 1) * b)


def reaches_tail(samples, level, total):
    """Whether the samples' tails can all sum to a total, by a programme over their scenarios."""
    mass = 1 - typed(level)
    tails = [[(x, p / mass) for x, p in top(law_of(sample), mass)] for sample in samples]
    return most_probability(tails, total) > 1 - 1e-7


@np.errstate(all="ignore")
def by_survival(survival, depths):
    """The least x with P(X > x) ≤ depth, by bisection, for a law on (-1e9, 1e9)."""
    low, high = np.full((2, np.size(depths)), np.arcsinh([[-1e9], [1e9]]))
    for _ in range(56):
        beyond = survival(np.sinh(middle := (low + high) / 2)) > depths
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return np.sinh(high)


@np.errstate(all="ignore")
def shortfall_by_survival(survival, level):
    """VaR + ∫ P(X > x) dx / (1 - level), from below and from above."""
    (var,) = by_survival(survival, 1 - level)
    x = var + np.append(0, np.geomspace(1e-6, 1e9, 2**18))
    masses = np.nan_to_num(survival(x))  # far out, SciPy may give NaN for 0
    return [var + np.diff(x) @ own / (1 - level) for own in (masses[1:], masses[:-1])]


def worst_var_by_survival(first, second, level):
    """Of two risks, from below and from above, by opposing the cells of their tails."""
    depths = (1 - level) * (1 - 1e-9) * np.linspace(1e-12, 1, 2001)
    x, y = by_survival(first, depths), by_survival(second, depths)[::-1]
    return (x[1:] + y[:-1]).min(), (x[:-1] + y[1:]).min()


def distorted(law, g):
    """∫ Q dg of a law of atoms."""
    values, weights = zip(*reversed(law), strict=True)
    depths = np.array([0, *map(float, itertools.accumulate(weights))])
    return float(np.array(values, float) @ np.diff(g(depths)))


def lomax_min_variance(shape, n_risks):
    """One risk is in its top c and the rest in their bottom, or else the sum is flat."""

    def lone_high(depth):
        return depth ** (-1 / shape) + (n_risks - 1) * (1 - (n_risks - 1) * depth) ** (-1 / shape)

    def flat(c):
        start, stop, power = c, 1 - (n_risks - 1) * c, 1 - 1 / shape
        return n_risks * (stop**power - start**power) / power / (stop - start)

    c = brentq(lambda c: lone_high(c) - flat(c), 1e-12, 0.999 / n_risks, xtol=1e-15)
    mean = n_risks * shape / (shape - 1)
    outer = quad(
        lambda t: np.exp(t) * (lone_high(np.exp(t)) - mean) ** 2, -700, np.log(c), limit=500
    )
    return n_risks * outer[0] + (1 - n_risks * c) * (flat(c) - mean) ** 2
