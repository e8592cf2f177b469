"""Whether a density falls, or rises, throughout a tail: from parameters, or else from a scan.

It falls exactly where the quantile function is convex. The scan follows the quadrature's panels,
which close in on any jump, kink or bump until the function is resolved to 13 digits.
"""

from typing import Any

import numpy as np

from gpu_ra._laws.stacks import Stack
from gpu_ra._types import Floats

_POINTS_PER_PANEL = 8
_EVEN_POINTS = 256
_STRIDES = (1, 8, 64)  # a bend too gentle to show between neighbours shows over a longer chord
_NOISE = 1e-11
#: How far, beside its size, a law that passes the scan may be from one that truly is convex.
SCAN_DOUBT = 100 * _NOISE


def curvature(law: Stack, mass: float) -> tuple[Any, Any]:
    """For a law or a stack: does the density fall over the top ``mass``, and does it rise?"""
    falling, rising = map(np.ravel, np.broadcast_arrays(*law.modes()))
    known = falling <= 1 - mass, rising >= 1
    if not np.isnan(falling).any() or (depths := _depths(law, mass)) is None:
        return known
    resolved = ~np.isnan(depths).any(axis=1)
    depths = np.nan_to_num(depths, nan=mass)
    values, probability_error = (
        law.quantile(depths, top=True),
        law.probability_error(True) + (mass > 0.5) * law.probability_error(False),
    )
    convex, concave = resolved.copy(), resolved.copy()
    with np.errstate(all="ignore"):
        for step in _STRIDES:
            before, here, after = np.s_[:, : -2 * step], np.s_[:, step:-step], np.s_[:, 2 * step :]
            span = depths[after] - depths[before]
            slope = np.where(span > 0, (values[after] - values[before]) / span, 0)
            bulge = values[here] - values[before] - slope * (depths[here] - depths[before])
            noise = _NOISE * (
                abs(values[before]) + abs(values[after])
            ) + 4 * probability_error * abs(slope)
            convex &= (bulge <= noise).all(axis=1)
            concave &= (bulge >= -noise).all(axis=1)
    scanned = np.isnan(falling)
    return np.where(scanned, convex, known[0]), np.where(scanned, concave, known[1])


def _depths(law: Stack, mass: float) -> Floats | None:
    """Ascending depths within ``mass``, a row for each law."""
    if (edges := law.features(top=True)) is None:
        return None
    edges = np.pad(edges, ((0, 0), (0, 1)), constant_values=0.5)
    if mass > 0.5 and (far := law.features(top=False)) is not None:
        edges = np.hstack([edges, 1 - far[:, ::-1]])
    shares = np.arange(_POINTS_PER_PANEL) / _POINTS_PER_PANEL
    within = edges[:, :-1, None] * (edges[:, 1:] / edges[:, :-1])[..., None] ** shares
    even = np.tile(np.linspace(mass, 0, _EVEN_POINTS, endpoint=False), (len(edges), 1))
    depths = np.hstack([within.reshape(len(edges), -1), even])
    return np.sort(np.clip(depths, edges[:, :1], mass), axis=1)
