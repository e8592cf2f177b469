"""Stochastic order between two samples: a test of it, and an estimate that obeys it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._model.marginal import Marginal
from gpu_ra._order.checks import as_pair
from gpu_ra._types import Floats


@dataclass(frozen=True)
class OrderTest:
    """The result of ``barrett_donald_test``."""

    statistic: float  #: √(nm / (n + m)) times the most by which y's ECDF exceeds x's
    pvalue: float  #: small values are evidence against X ≤ Y


def barrett_donald_test(x: Any, y: Any) -> OrderTest:
    """Test the hypothesis that x's law is stochastically below y's, from independent samples.

    The p-value is the asymptotic exp(-2·statistic²), which is conservative.

    >>> barrett_donald_test([1, 2, 3], [2, 3, 4])
    OrderTest(statistic=0.0, pvalue=1.0)
    """
    _, (n, m), (below_x, below_y) = _counts(x, y)
    statistic = math.sqrt(n * m / (n + m)) * float((below_y / m - below_x / n).max())
    return OrderTest(statistic, math.exp(-2 * statistic**2))


def isotonic_estimate(x: Any, y: Any) -> tuple[Marginal, Marginal]:
    """The pair of ordered laws nearest to two samples: isotonic distributional regression.

    Wherever the empirical distribution functions cross, both become the pooled one. Elsewhere
    nothing changes.

    >>> lower, upper = isotonic_estimate([1, 2, 6], [2, 3, 5])
    >>> float(lower.cdf(5)), float(upper.cdf(5))
    (0.8333333333333334, 0.8333333333333334)
    """
    points, (n, m), (below_x, below_y) = _counts(x, y)
    # Whole numbers of 1/(n(n + m)) and 1/(m(n + m)), so that pooled values stay exactly equal.
    first = np.maximum(below_x * (n + m), (below_x + below_y) * n)
    second = np.minimum(below_y * (n + m), (below_x + below_y) * m)
    lower, upper = (Marginal(Atoms(points, np.diff(f, prepend=0.0))) for f in (first, second))
    return lower, upper


def _counts(x: Any, y: Any) -> tuple[Floats, list[int], list[Floats]]:
    """The pooled values, the two sizes, and how many of each sample are at or below each value."""
    samples = [law for law in as_pair(x, y) if isinstance(law, Atoms) and law.n_observations]
    if len(samples) < 2:
        raise TypeError("x and y must both be samples")
    points = np.union1d(samples[0].values, samples[1].values)
    sizes = [law.n_observations or 0 for law in samples]
    return (
        points,
        sizes,
        [np.round(law.beyond(points) * n) for law, n in zip(samples, sizes, strict=True)],
    )
