"""SciPy's discrete laws, from their probability mass functions alone.

A support of up to some millions of values is listed. A larger one is cut into blocks that widen
with their distance from the centre, and lies between their first values and their last.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._laws.composite.enclosed import Enclosed, increasing
from gpu_ra._laws.composite.pieces import Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.parametric.counts import CUT, DEEP_CUT, Counts, Extended
from gpu_ra._laws.parametric.families import FROM_SCIPY, Family
from gpu_ra._types import Floats
from gpu_ra._warnings import quietly

Masses = Callable[[Floats], Floats]

_LISTED_RADIUS = 2**21
_BLOCK_WIDTH = 1e-4  # of its distance from the centre
_POWER_TAIL_FROM = 1e9  # SciPy's formulas lose digits further out
_SUM_ERROR = 1e-5  # as a Poisson law's masses have, at a mean of 10^9
_PROBES = np.unique(np.geomspace(1, 2.0**52, 210).round())


def from_masses(pmf: Callable[[Floats], Any], centre: float, ends: Any, shift: float) -> Law:
    """The law of ``shift`` plus a variable on the whole numbers."""

    def masses(values: Floats) -> Floats:
        with quietly():
            return np.nan_to_num(np.asarray(pmf(values), dtype=np.float64), posinf=0)

    def whole() -> Law:
        deep = _listed(masses, centre, ends, shift, DEEP_CUT)
        return increasing(lambda side: Extended(side, support, DEEP_CUT), [deep], {})

    law, support = _listed(masses, centre, ends, shift, CUT), (ends[0] + shift, ends[1] + shift)
    if law.ends() == support or _stops(masses, np.subtract(law.ends(), shift), ends):
        return law
    if isinstance(law, Atoms):
        return Counts(law.values, law.listed()[1], whole)
    law.cut_from(whole())
    return law


def _listed(masses: Masses, centre: float, ends: Any, shift: float, cut: float) -> Law:
    """Until no more than the probability ``cut`` remains."""
    below, above = (_extent(masses, centre, end, cut) for end in ends)
    if max(below, above) <= _LISTED_RADIUS:
        values = centre + np.arange(-below, above + 1)
        weights = _checked(masses(values), 0.0)
        return Atoms(values + shift, np.where(weights * weights.size > cut, weights, 0.0))
    if below == math.inf:
        raise ValueError("its lower tail is too heavy to sum; give its negative to negate")
    endless, sizes = above == math.inf, _PROBES * masses(centre + _PROBES)
    above = min(max(_POWER_TAIL_FROM, 1e4 * _PROBES[sizes.argmax()]), 2.0**52) if endless else above
    edges = centre + np.concatenate([-_edges(below)[:0:-1], _edges(above + 1)])
    firsts, lasts = edges[:-1], edges[1:] - 1
    middles = (firsts + lasts) / 2
    weights = (masses(np.floor(middles)) + masses(np.ceil(middles))) / 2 * np.diff(edges)
    if not endless:
        _checked(weights, 0.0)
        return Enclosed(Atoms(firsts + shift, weights), Atoms(lasts + shift, weights), {})
    start, (light, heavy), rest = _power_tail(masses, float(edges[-1]))
    rest /= _checked(weights, rest).sum() + rest
    low, high = (
        Piecewise(
            [Atoms(values + shift, weights), _pareto(index, start * factor, shift)],
            [1 - rest, rest],
        )
        for values, index, factor in ((firsts, light, 1.0), (lasts, heavy, 1 + _BLOCK_WIDTH))
    )
    return Enclosed(low, high, {})


def _stops(masses: Masses, listed: Floats, ends: Any) -> bool:
    """Whether the masses fall to exactly 0 just past those listed, whatever support is declared."""
    outside = (listed + np.array([-1, 1]))[listed != ends]
    return bool(np.isfinite(outside).all() and not masses(outside).any())


def _extent(masses: Masses, centre: float, end: float, cut: float) -> float:
    """How far the law reaches from its centre towards one end."""
    room = abs(end - centre)
    if room <= _LISTED_RADIUS // 2**6:
        return room
    steps = _PROBES[room >= _PROBES]
    sizes = steps * masses(centre + math.copysign(1, end - centre) * steps)
    alive = np.flatnonzero(sizes > cut)
    # A power tail that seems to end has only underflowed, or lost its digits.
    falls = np.flatnonzero(sizes > 1e-12 * sizes.max())
    last = alive[-1] + 1 if alive.size else 0
    if last == steps.size or (
        falls.size and steps[last] > _POWER_TAIL_FROM and steps[last] > 100 * steps[falls[-1]]
    ):
        return room
    return float(steps[last])


def _edges(extent: float) -> Floats:
    """0, 1, 2, ..., and then by equal ratios up to ``extent``."""
    dense = min(extent, 1 / _BLOCK_WIDTH)
    count = int(math.log(max(extent, 1) / max(dense, 1)) / _BLOCK_WIDTH)
    return np.union1d(
        np.arange(dense + 1),
        np.geomspace(max(dense, 1), max(extent, 1), count + 2).round().clip(max=extent),
    )


def _power_tail(masses: Masses, start: float) -> tuple[float, Floats, float]:
    """Where it starts, its index from both sides, and its probability."""
    found = masses(np.round(start / np.array([1, 4, 16])))
    with np.errstate(all="ignore"):
        far, near = np.log(found[1:] / found[:-1]) / math.log(4) - 1
    doubt = 4 * abs(far - near) + 1e-8
    if not far > 2 * doubt:
        raise ValueError("its tail neither ends nor follows a power, so it cannot be summed")
    return start, far + np.array([doubt, -doubt]), float(found[0] * start / far)


def _pareto(index: float, start: float, shift: float) -> Law:
    return Family(*FROM_SCIPY["pareto"](index, shift, start), {})


def _checked(weights: Floats, rest: float) -> Floats:
    if not abs((total := weights.sum() + rest) - 1) <= _SUM_ERROR:
        raise ValueError(f"the probabilities that SciPy gives for it sum to {total:.9g}, not 1")
    return weights
