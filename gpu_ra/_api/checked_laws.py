"""Our laws as the checker's risks, with a note of whatever it must then take from us."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np

from gpu_ra._checker.risks import Member, Risk
from gpu_ra._laws.composite.enclosed import Enclosed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.empirical.samples import Sample
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.functions import QuantileFunction
from gpu_ra._laws.parametric.counts import CUT, DEEP_CUT, Extended
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.parametric.scipy_law import SciPyLaw
from gpu_ra._types import Floats

_LARGEST = 1e150


def as_risk(law: Law, assumed: set[str]) -> Risk:
    if isinstance(law, Extended) and isinstance(law.listed, Atoms):
        assumed.add(f"a discrete law has nothing that matters beyond a probability of {DEEP_CUT:g}")
        return _of_atoms(law.listed, law.ends())
    if isinstance(law, Atoms):
        if law.is_cut:
            assumed.add(f"a discrete law has nothing that matters beyond a probability of {CUT:g}")
        if not (isinstance(law, Sample) or law.description.keys() & {"sha256", "scipy"}):
            assumed.add("the atoms of a law that gpu_ra builds are right")
        return _of_atoms(law, None)
    if isinstance(law, Enclosed):
        low, high = as_risk(law.low, assumed), as_risk(law.high, assumed)
        assumed.add("a discretised law lies between the two that gpu_ra builds for it")
        return Risk(
            lambda p, top, upper: (low if upper else high).quantile(p, top, upper),
            None,
            low.known,
            (low, high),
        )
    if isinstance(law, Family) and "scipy" in law.description:
        given = law.description["args"]
        member = Member(_family(law.description["scipy"], tuple(given)), tuple(given.values()))
        return Risk(lambda p, top, _: member.family(p, top, *member.parameters), member=member)
    if not (isinstance(law, QuantileFunction) or (isinstance(law, SciPyLaw) and law.by_scipy)):
        name = law.description.get("scipy")
        whose = f"SciPy's {name}" if name else "a law that it builds"
        assumed.add(f"gpu_ra's own quantiles of {whose} are right")
    known = float(law.least_depth(False)), float(law.least_depth(True))
    return Risk(partial(_continued, law.quantile, known), None, known)


@cache
def _family(name: str, keys: tuple[str, ...]) -> Callable[..., Floats]:
    """SciPy's own quantiles, and not our formulas."""
    from scipy import stats

    def quantile(p: Floats, top: bool, *parameters: Floats) -> Floats:
        inverse = getattr(getattr(stats, name), "isf" if top else "ppf")
        shapes = dict(zip(keys, parameters, strict=True))
        loc, scale = shapes.pop("loc"), shapes.pop("scale")  # SciPy would copy them for each point
        return _finite(p, inverse(p, **shapes) * scale + loc)

    return quantile


def _of_atoms(law: Atoms, ends: tuple[float, float] | None) -> Risk:
    values, weights = law.listed()
    return Risk.of_atoms(
        values, _even_edges(values.size) if weights is None else _edges(weights), ends
    )


def _continued(
    quantile: Callable[..., Floats], known: tuple[float, float], p: Floats, top: bool, upper: bool
) -> Floats:
    """Beyond where an unbounded law can be asked, the power that its last quantiles follow."""
    values, far = (
        np.array(quantile(np.where(p > 0, np.maximum(p, known[top]), 0), top, upper)),
        (p > 0) & (p < known[top]),
    )
    if far.any():
        end, last, near, nearer = quantile(known[top] * np.array([0, 1, 16, 256]), top, not top)
        ratio = max(np.nan_to_num((last - near) / (near - nearer), posinf=1), 1 + 1e-9)
        beyond = last + (last - near) * (
            ratio ** (np.log(known[top] / p[far]) / np.log(16)) - 1
        ) / (1 - 1 / ratio)
        values[far] = np.minimum(beyond, end) if top else np.maximum(beyond, end)
    return _finite(p, values)


def _finite(p: Floats, values: Floats) -> Floats:
    return np.where(p > 0, np.clip(values, -_LARGEST, _LARGEST), values)


def _edges(weights: Floats) -> tuple[Floats, Floats]:
    below, above = (np.cumsum(x, dtype=np.longdouble) for x in (weights, weights[::-1]))
    return (below[:-1] / below[-1]).astype(float), (above[:-1] / above[-1]).astype(float)


@lru_cache(maxsize=2)
def _even_edges(size: int) -> tuple[Floats, Floats]:
    return (edges := np.arange(1, size) / size), edges
