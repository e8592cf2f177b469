"""What the parameters of SciPy's families establish about the shape of their densities."""

import math
from collections.abc import Callable

from gpu_ra._laws.law import Traits

_SYMMETRIC_UNIMODAL = {"cauchy", "t", "logistic", "laplace", "hypsecant", "gennorm", "cosine"}

#: The mode of the standard form, for unimodal laws outside our own families.
_MODES: dict[str, Callable[..., float | None]] = {
    "beta": lambda a, b: (
        (a - 1) / (a + b - 2) if min(a, b) > 1 else None if max(a, b) < 1 else float(a > b)
    ),
    "betaprime": lambda a, b: max(a - 1, 0) / (b + 1),
    "burr": lambda c, d: (max(c * d - 1, 0) / (c + 1)) ** (1 / c),
    "burr12": lambda c, d: (max(c - 1, 0) / (c * d + 1)) ** (1 / c),
    "fisk": lambda c: (max(c - 1, 0) / (c + 1)) ** (1 / c),
    "genextreme": lambda c: None if c >= 1 else (1 - (1 - c) ** c) / c if c else 0.0,
    "gumbel_l": lambda: 0.0,
    "gumbel_r": lambda: 0.0,
    "halfcauchy": lambda: 0.0,
    "halfnorm": lambda: 0.0,
    "invgamma": lambda a: 1 / (a + 1),
    "invgauss": lambda mu: mu / (math.hypot(1, 1.5 * mu) + 1.5 * mu),
    "invweibull": lambda c: (c / (c + 1)) ** (1 / c),
    "powerlaw": lambda a: float(a > 1),
    "rayleigh": lambda: 1.0,
    "semicircular": lambda: 0.0,
    "triang": lambda c: c,
    "truncexpon": lambda b: 0.0,
    "truncnorm": lambda a, b: min(max(0.0, a), b),
    "truncpareto": lambda b, c: 1.0 if b > -1 else None,
}


def mode(name: str, parameters: dict[str, float]) -> float:
    """The value up to which the density rises, and after which it falls; NaN if none is known."""
    if name in _SYMMETRIC_UNIMODAL:
        return parameters["loc"]
    found = _MODES[name](*_shapes(parameters)) if name in _MODES else None
    return math.nan if found is None else parameters["loc"] + parameters["scale"] * found


def traits(name: str, parameters: dict[str, float], cdf: Callable[[float], float]) -> Traits:
    if name in ("binom", "bernoulli"):
        return Traits(binomial=(int(parameters.get("n", 1)), parameters["p"]))
    if name in _SYMMETRIC_UNIMODAL:
        return Traits(0.5, symmetric=True)
    if math.isnan(peak := mode(name, parameters)):
        return Traits()
    shapes = _shapes(parameters)
    return Traits(
        float(cdf(peak)),
        flat=name in ("beta", "powerlaw") and set(shapes) == {1.0},
        symmetric=(name == "beta" and shapes[0] == shapes[1])
        or name == "semicircular"
        or (name == "triang" and shapes == [0.5])
        or (name == "truncnorm" and shapes[0] == -shapes[1]),
        concave=name in ("triang", "semicircular")
        or (name in ("beta", "powerlaw") and all(1 <= shape <= 2 for shape in shapes)),
    )


def _shapes(parameters: dict[str, float]) -> list[float]:
    return [value for key, value in parameters.items() if key not in ("loc", "scale")]
