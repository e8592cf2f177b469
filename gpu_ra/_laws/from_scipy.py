"""SciPy's distributions as laws: in closed form, enumerated, or else numeric.

They are recognised by their attributes, since importing ``scipy.stats`` takes half a second.
"""

import math
from typing import Any

import numpy as np

from gpu_ra._laws import shapes
from gpu_ra._laws.atoms import Atoms
from gpu_ra._laws.families import FROM_SCIPY, Family
from gpu_ra._laws.law import Law
from gpu_ra._laws.scipy_law import Frozen, SciPyLaw
from gpu_ra._types import Floats

_MAX_ATOMS = 2**22
_NEGLIGIBLE = 1e-40  # an infinite support is cut where no more than this probability remains
_MANY = "its parameters are arrays, so it is many risks, and one is needed here"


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
        if np.isnan(ends).any() or not np.isfinite(frozen.median()):
            raise ValueError(f"{family.name} does not accept the parameters {parameters}")
    if hasattr(family, "xk"):
        return Atoms(family.xk + parameters["loc"], np.asarray(family.pk, dtype=np.float64))
    atoms = _enumerated(frozen) if discrete else None
    if atoms and name:
        atoms.known = shapes.traits(name, parameters, frozen.cdf)
    law = atoms or SciPyLaw(frozen, ends, discrete, name)
    law.description = {"scipy": family.name} | ({"args": parameters} if name else _fingerprint(law))
    return law


def from_variable(variable: Any) -> Law:
    """The law of a new-style random variable."""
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
    discrete = "DiscreteDistribution" in kinds
    law = (_enumerated(variable) if discrete else None) or SciPyLaw(variable, ends, discrete)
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


def _enumerated(variable: Any) -> Atoms | None:
    """The atoms of a law on the integers or a shift of them, unless there are too many."""
    centre, (least, most) = float(variable.median()), variable.support()
    radius = 64
    while radius <= _MAX_ATOMS // 2:
        steps = np.arange(
            round(max(least - centre, -radius)), round(min(most - centre, radius)) + 1
        )
        values: Floats = centre + steps
        # A fractional shift does not survive being added and taken off again.
        if hasattr(variable, "dist") and centre % 1:
            plain = Frozen(variable.dist, parameters_of(variable) | {"loc": 0})
            weights = plain.pmf(plain.median() + steps)
        else:
            weights = variable.pmf(values)
        cut = weights[0] * (values[0] > least + 0.5) + weights[-1] * (values[-1] < most - 0.5)
        if cut * radius < _NEGLIGIBLE and abs(weights.sum() - 1) < 1e-8:
            return Atoms(values, np.where(weights > _NEGLIGIBLE / radius, weights, 0.0))
        radius *= 4
    return None
