"""SciPy's distributions as laws: in closed form, from their masses or density, or else numeric.

They are recognised by their attributes, since importing ``scipy.stats`` takes half a second.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.parametric import copies, shapes
from gpu_ra._laws.parametric.families import FROM_SCIPY, Family
from gpu_ra._laws.parametric.inverted import Inverted, is_costly, is_slow
from gpu_ra._laws.parametric.lattice import from_masses
from gpu_ra._laws.parametric.scipy_law import Frozen, SciPyLaw
from gpu_ra._warnings import quietly, warn_caller

_MANY = "its parameters are arrays, so it is many risks, and one is needed here"
_COUNTS = ("poisson", "nbinom", "binom")


def from_frozen(frozen: Any) -> Law:
    """The law of a frozen distribution."""
    family, given = frozen.dist, parameters_of(frozen)
    if any(not isinstance(x, float | int) and np.size(x) != 1 for x in given.values()):
        if np.ndim(frozen.median()):
            raise ValueError(_MANY)
        return _from_family(frozen, None, {})
    return from_parameters(family, {key: float(np.asarray(x).item()) for key, x in given.items()})


def from_parameters(family: Any, parameters: dict[str, float], ends: Any = None) -> Law:
    """The law of one member of a family. Given the ``ends`` of its support, it is known valid."""
    builtin = type(family).__module__.startswith("scipy.stats.")
    name = family.name if builtin and type(family).__name__ == f"{family.name}_gen" else None
    if name not in FROM_SCIPY:
        return _from_family(Frozen(family, parameters), name, parameters, ends)
    signed = ("loc", "c") if name == "genpareto" else ("loc",)
    if not all(math.isfinite(x) and (x > 0 or key in signed) for key, x in parameters.items()):
        raise ValueError(f"{name} does not accept the parameters {parameters}")
    return Family(*FROM_SCIPY[name](**parameters), {"scipy": name, "args": parameters})


def parameters_of(frozen: Any) -> dict[str, Any]:
    """Every parameter by name, in SciPy's order, with the defaults filled in."""
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0} | ({} if hasattr(family, "pmf") else {"scale": 1.0})
    given |= dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {key: given[key] for key in names if key in given}


def _from_family(
    frozen: Any, name: str | None, parameters: dict[str, float], ends: Any = None
) -> Law:
    family, discrete = frozen.dist, hasattr(frozen.dist, "pmf")
    if ends is None:
        ends = [float(end) for end in frozen.support()]
        placed = all(math.isfinite(parameters.get(key, 0)) for key in ("loc", "scale"))
        if np.isnan([*ends, *parameters.values()]).any() or not placed:
            raise ValueError(f"{family.name} does not accept the parameters {parameters}")
    if hasattr(family, "xk"):
        return Atoms(family.xk + parameters["loc"], np.asarray(family.pk, dtype=np.float64))
    law = plain = _discrete(frozen, ends, name) if discrete else SciPyLaw(frozen, ends, name)
    traits = partial(shapes.traits, name or "", parameters)
    if isinstance(law, Atoms):
        law.known = traits(frozen.cdf)
    elif not discrete and is_slow(family):
        if family.name == "vonmises":  # SciPy repeats its density around the circle for ever
            ends = [parameters["loc"] + side * parameters["scale"] for side in (-math.pi, math.pi)]
        try:
            law = Inverted(frozen, ends, traits)
            law.smooth = plain.smooth
            if law.unplaced:
                warn_caller(
                    f"the density of {type(family).__name__} integrates to 1 only within "
                    f"{law.unplaced:.2g}. If that probability lies far out, results will miss it; "
                    "give the class a _cdf"
                )
        except ArithmeticError:
            if is_costly(family):  # and SciPy's own inverse would take hours
                raise ValueError(
                    f"SciPy's density of {family.name} is too inexact at {parameters} to be "
                    "inverted; give a sample or a quantile function"
                ) from None
    law.description = {"scipy": family.name} | (
        {"args": parameters} if name else _fingerprint(plain)
    )
    # One set of parameters means two laws, and SciPy's default goes without saying.
    if (form := getattr(family, "parameterization", "S1")) != "S1":
        law.description["parameterization"] = form
    return law


def _discrete(variable: Any, ends: Any, name: str | None = None) -> Law:
    """The median is asked for only where SciPy need not find it by adding up the masses."""
    from scipy import stats

    shift, summed = 0.0, False
    if hasattr(variable, "dist"):
        given, family = parameters_of(variable), variable.dist
        # A fractional shift does not survive being added and taken off again.
        shift, variable = float(given["loc"]), Frozen(family, given | {"loc": 0})
        summed = type(family)._ppf is stats.rv_discrete._ppf
        ends = [float(end) for end in variable.support()] if shift else ends
    pmf, median = variable.pmf, variable.median
    if name in _COUNTS:  # checking their parameters again would take most of the time
        shapes = [x for key, x in given.items() if key != "loc"]
        pmf, median = (lambda k: family._pmf(k, *shapes)), (lambda: family._ppf(0.5, *shapes))
    with quietly():
        centre = ends[0] if summed and math.isfinite(ends[0]) else float(median())
    return from_masses(
        pmf, centre if math.isfinite(centre) else round(variable.mean()), ends, shift
    )


def from_variable(variable: Any) -> Law:
    """The law of a new-style random variable."""
    variable = copies.restored(variable)
    kinds = {kind.__name__ for kind in type(variable).__mro__}
    if np.ndim(variable.support()[0]):
        raise ValueError(_MANY)
    ends = [float(end) for end in variable.support()]
    if np.isnan(ends).any():
        raise ValueError("its parameters are not valid")
    if type(variable).__module__.startswith("scipy.stats."):
        if "Normal" in kinds:
            return _standard("norm", float(variable.mean()), float(variable.standard_deviation()))
        if "Uniform" in kinds:
            return _standard("uniform", ends[0], ends[1] - ends[0])
    law = _discrete(variable, ends) if "DiscreteDistribution" in kinds else SciPyLaw(variable, ends)
    law.description = {"scipy": " ".join(str(variable).split()), **_fingerprint(law)}
    return law


def _standard(name: str, loc: float, scale: float) -> Law:
    description = {"scipy": name, "args": {"loc": loc, "scale": scale}}
    return Family(*FROM_SCIPY[name](loc, scale), description)


def _fingerprint(law: Law) -> dict[str, Any]:
    """Enough of a law with no name to tell it from another."""
    if isinstance(law, Atoms):
        return law.description
    return {"quantiles": law.quantile([1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 0.9999]).tolist()}
