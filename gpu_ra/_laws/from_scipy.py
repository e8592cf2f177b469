"""SciPy's distributions as laws: in closed form, enumerated, or else numeric.

They are recognised by their attributes, since importing ``scipy.stats`` takes half a second.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._laws.atoms import Atoms
from gpu_ra._laws.families import FROM_SCIPY, Family
from gpu_ra._laws.law import Law, Traits
from gpu_ra._laws.numeric import SciPyLaw
from gpu_ra._types import Floats

_MAX_ATOMS = 2**22
_NEGLIGIBLE = 1e-40  # an infinite support is cut where no more than this probability remains
_SYMMETRIC_UNIMODAL = {"cauchy", "t", "logistic", "laplace", "hypsecant", "gennorm", "cosine"}

#: The mode of the standard form, for unimodal laws outside our own families.
_MODES: dict[str, Callable[..., float | None]] = {
    "beta": lambda a, b: (
        (a - 1) / (a + b - 2) if min(a, b) > 1 else None if max(a, b) < 1 else float(a > b)
    ),
    "burr12": lambda c, d: (max(c - 1, 0) / (c * d + 1)) ** (1 / c),
    "fisk": lambda c: (max(c - 1, 0) / (c + 1)) ** (1 / c),
    "gumbel_r": lambda: 0.0,
    "halfcauchy": lambda: 0.0,
    "halfnorm": lambda: 0.0,
    "invgamma": lambda a: 1 / (a + 1),
    "invweibull": lambda c: (c / (c + 1)) ** (1 / c),
    "powerlaw": lambda a: float(a > 1),
    "rayleigh": lambda: 1.0,
    "semicircular": lambda: 0.0,
    "triang": lambda c: c,
    "truncexpon": lambda b: 0.0,
    "truncnorm": lambda a, b: min(max(0.0, a), b),
    "truncpareto": lambda b, c: 1.0 if b > -1 else None,
}


def from_frozen(frozen: Any) -> Law:
    """The law of a frozen distribution."""
    family = frozen.dist
    discrete = hasattr(family, "pmf")
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0} | ({} if discrete else {"scale": 1.0})
    given |= dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    builtin = type(family).__module__.startswith("scipy.stats.")
    name = family.name if builtin and type(family).__name__ == f"{family.name}_gen" else None
    try:
        parameters = {key: float(given[key]) for key in names if key in given}
    except TypeError:
        if np.ndim(frozen.median()):
            raise ValueError("its parameters are arrays; give one distribution a risk") from None
        parameters, name = {}, None
    description = {"scipy": family.name, "args": parameters}
    if name in FROM_SCIPY:
        signed = ("loc", "c") if name == "genpareto" else ("loc",)
        if not all(math.isfinite(x) and (x > 0 or k in signed) for k, x in parameters.items()):
            raise ValueError(f"{name} does not accept the parameters {parameters}")
        return Family(*FROM_SCIPY[name](**parameters), description)
    if np.isnan(frozen.support()).any() or not np.isfinite(frozen.median()):
        raise ValueError(f"{family.name} does not accept the parameters {parameters}")
    if hasattr(family, "xk"):
        return Atoms(family.xk + float(given["loc"]), np.asarray(family.pk, dtype=np.float64))
    law = _enumerated(frozen) if discrete else None
    law = law or SciPyLaw(frozen, description, discrete)
    law.description = description if name else {"scipy": family.name, **_fingerprint(law)}
    if name:
        law.known = _traits(frozen, name, parameters)
        law.smooth = not discrete
    return law


def from_variable(variable: Any) -> Law:
    """The law of a new-style random variable."""
    kinds = {kind.__name__ for kind in type(variable).__mro__}
    ends = variable.support()
    if np.ndim(ends[0]):
        raise ValueError("its parameters are arrays; give one distribution a risk")
    if np.isnan(ends).any():
        raise ValueError("its parameters are not valid")
    if type(variable).__module__.startswith("scipy.stats."):
        if "Normal" in kinds:
            return _standard("norm", float(variable.mean()), float(variable.standard_deviation()))
        if "Uniform" in kinds:
            return _standard("uniform", float(ends[0]), float(ends[1] - ends[0]))
    discrete = "DiscreteDistribution" in kinds
    law = (_enumerated(variable) if discrete else None) or SciPyLaw(variable, {}, discrete)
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


def _enumerated(variable: Any) -> Atoms | SciPyLaw | None:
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
            shapes = variable.args[: variable.dist.numargs]
            plain = variable.dist(*shapes, **{k: x for k, x in variable.kwds.items() if k != "loc"})
            weights = plain.pmf(plain.median() + steps)
        else:
            weights = variable.pmf(values)
        cut = weights[0] * (values[0] > least + 0.5) + weights[-1] * (values[-1] < most - 0.5)
        if cut * radius < _NEGLIGIBLE and abs(weights.sum() - 1) < 1e-8:
            return Atoms(values, np.where(weights > _NEGLIGIBLE / radius, weights, 0.0))
        radius *= 4
    return None


def _traits(frozen: Any, name: str, parameters: dict[str, float]) -> Traits:
    shapes = [value for key, value in parameters.items() if key not in ("loc", "scale")]
    if name in ("binom", "bernoulli"):
        return Traits(binomial=(int(parameters.get("n", 1)), parameters["p"]))
    if name in _SYMMETRIC_UNIMODAL:
        return Traits(0.5, symmetric=True)
    mode = _MODES[name](*shapes) if name in _MODES else None
    if mode is None:
        return Traits()
    peak = float(frozen.cdf(parameters["loc"] + parameters["scale"] * mode))
    even_beta = name == "beta" and shapes[0] == shapes[1]
    return Traits(
        peak,
        flat=name in ("beta", "powerlaw") and set(shapes) == {1.0},
        symmetric=even_beta
        or name == "semicircular"
        or (name == "triang" and shapes == [0.5])
        or (name == "truncnorm" and shapes[0] == -shapes[1]),
        concave=name in ("triang", "semicircular")
        or (name in ("beta", "powerlaw") and all(1 <= shape <= 2 for shape in shapes)),
    )
