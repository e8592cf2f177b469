"""The points at which two laws are compared."""

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._numerics.roots import half_nodes
from gpu_ra._types import Floats


def scan_points(first: Law, second: Law) -> Floats:
    """Every atom of two laws, and quantiles of those that are not atoms."""
    parts = []
    for law in (first, second):
        if isinstance(law, Atoms):
            parts += [law.values, np.nextafter(law.values, -np.inf)]
        else:
            parts += [
                law.quantile(np.append(0, half_nodes(law.least_depth(top))), top)
                for top in (False, True)
            ]
    points: Floats = np.unique(np.concatenate(parts))
    return points[np.isfinite(points)]
