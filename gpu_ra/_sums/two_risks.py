"""The sharp probability bound for two risks, of Makarov and Rüschendorf."""

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.scan import scan_points
from gpu_ra._numerics.roots import peaks
from gpu_ra._types import EPSILON, Floats

_DIPS = 8


def most_beyond(first: Law, second: Law, threshold: float) -> tuple[float, Floats]:
    """sup P(X + Y ≥ s) = inf over x of P(X > x) + P(Y ≥ s - x). Every x gives a bound.

    The two terms come with it.
    """

    def terms(a: Law, b: Law, x: Floats) -> Floats:
        rest = threshold - x - 2 * EPSILON * (abs(threshold) + abs(x))  # rounded down
        return np.array([a.beyond(x, True, inclusive=False), b.beyond(rest, True, inclusive=True)])

    def least(a: Law, b: Law) -> Floats:
        x = np.union1d(scan_points(a, a), threshold - scan_points(b, b))
        values = (scanned := terms(a, b, x)).sum(axis=0)
        padded = np.pad(values, 1, constant_values=np.inf)
        dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:_DIPS]]
        ends = x[np.maximum(dips - 1, 0)], x[np.minimum(dips + 1, x.size - 1)]
        closer = terms(a, b, peaks(lambda z: -terms(a, b, z).sum(axis=0), *ends))
        found = np.hstack([scanned, closer])
        return np.asarray(found[:, found.sum(axis=0).argmin()])

    best = min(least(first, second), least(second, first)[::-1], key=np.sum)
    return min(float(best.sum()), 1.0), best
