"""The sharp probability bound for two risks, of Makarov and Rüschendorf."""

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.scan import scan_points
from gpu_ra._numerics.roots import peaks
from gpu_ra._types import EPSILON, Floats

_DIPS = 8


def most_beyond(first: Law, second: Law, threshold: float) -> float:
    """sup P(X + Y ≥ s) = inf over x of P(X > x) + P(Y ≥ s - x). Every x gives a bound."""

    def union(a: Law, b: Law, x: Floats) -> Floats:
        # A total that is within rounding of the threshold counts as reaching it.
        rest = threshold - x - 2 * EPSILON * (abs(threshold) + abs(x))
        return a.beyond(x, True, inclusive=False) + b.beyond(rest, True, inclusive=True)

    def least(a: Law, b: Law) -> float:
        x = np.union1d(scan_points(a, a), threshold - scan_points(b, b))
        values = union(a, b, x)
        padded = np.pad(values, 1, constant_values=np.inf)
        dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:_DIPS]]
        ends = x[np.maximum(dips - 1, 0)], x[np.minimum(dips + 1, x.size - 1)]
        closer = union(a, b, peaks(lambda z: -union(a, b, z), *ends))
        return float(min(values.min(), closer.min()))

    return min(least(first, second), least(second, first), 1.0)
