"""The common families, with quantiles and partial means in closed form.

The exponential and the uniform are generalised Pareto laws.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._laws.law import Law, Traits
from gpu_ra._laws.parametric.formulas import STANDARD_QUANTILES, hazard
from gpu_ra._types import EPSILON, Floats

_EXPONENTIAL = 1e-200  # a Pareto shape so small that the law is exponential to the last bit
_LAWS_PER_THREAD = 64
_FORMULA_ERROR = 256 * EPSILON

Parameters = tuple[float, float, float]

#: SciPy's name, to our family and its (shape, loc, scale).
FROM_SCIPY: dict[str, Callable[..., tuple[str, Parameters]]] = {
    "genpareto": lambda c, loc, scale: ("pareto", (c or _EXPONENTIAL, loc, scale)),
    "lomax": lambda c, loc, scale: ("pareto", (1 / c, loc, scale / c)),
    "pareto": lambda b, loc, scale: ("pareto", (1 / b, loc + scale, scale / b)),
    "expon": lambda loc, scale: ("pareto", (_EXPONENTIAL, loc, scale)),
    "uniform": lambda loc, scale: ("pareto", (-1.0, loc, scale)),
    "norm": lambda loc, scale: ("normal", (1.0, loc, scale)),
    "lognorm": lambda s, loc, scale: ("lognormal", (s, loc, scale)),
    "weibull_min": lambda c, loc, scale: ("weibull", (c, loc, scale)),
    "gamma": lambda a, loc, scale: ("gamma", (a, loc, scale)),
    "chi2": lambda df, loc, scale: ("gamma", (df / 2, loc, 2 * scale)),
}


class Family(Law):
    """``loc + scale * X``, for X in a standard family with one shape parameter."""

    smooth = knows_variance = True

    def __init__(self, name: str, parameters: Any, description: dict[str, Any]) -> None:
        self.name, self.parameters, self.description = name, parameters, description
        self._shape, self._loc, self._scale = parameters

    def kind(self) -> Hashable:
        return self.name

    def stack(self, laws: Sequence["Family"]) -> "Family":
        return Family(self.name, np.array([law.parameters for law in laws]).T.copy()[..., None], {})

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            standard = STANDARD_QUANTILES[self.name](self._shape, np.asarray(p, np.float64), top)
            values: Floats = standard * self._scale + self._loc
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        value, size = _INTEGRALS[self.name](self._shape, start, stop, top)
        width = stop - start
        error = _FORMULA_ERROR * (self._scale * size + abs(self._loc) * width)
        value = self._scale * value + self._loc * width
        return np.where(width > 0, value, 0.0), np.where(width > 0, error, 0.0)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        with np.errstate(all="ignore"):
            standard = (np.asarray(x, dtype=np.float64) - self._loc) / self._scale
            return np.asarray(_standard_beyond(self.name, self._shape, standard, top))

    def variance(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            square, mean = _MOMENTS[self.name](np.float64(self._shape))
            value = square - mean**2 if square < np.inf else np.inf
        error = _FORMULA_ERROR * square * (1 + abs(np.log(square))) if square < np.inf else 0.0
        return float(self._scale**2 * value), float(self._scale**2 * error)

    def modes(self) -> tuple[Any, Any]:
        shape = self._shape
        if self.name == "pareto":
            return 1.0 * (shape < -1), 1.0 * (shape <= -1)
        peak = _PEAKS[self.name](shape)
        return peak, peak

    def traits(self) -> Traits:
        peak, rising = map(float, self.modes())
        flat, concave = peak < rising, self.name == "pareto" and -1 <= self._shape <= -0.5
        return Traits(peak, flat, flat or self.name == "normal", concave)


def threads_for(laws: Sequence[Law]) -> int:
    """How many may evaluate some laws at once. Only many closed forms are known to gain by it."""
    return len(laws) // _LAWS_PER_THREAD if all(isinstance(x, Family) for x in laws) else 1


#: The second and first moments, about any point.
_MOMENTS: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "pareto": lambda shape: (1 / (1 - shape) ** 2 / np.maximum(1 - 2 * shape, 0), 0),
    "normal": lambda shape: (shape**2, 0),
    "lognormal": lambda shape: (np.exp(shape**2) * np.expm1(shape**2), 0),
    "weibull": lambda shape: (special.gamma(1 + 2 / shape), special.gamma(1 + 1 / shape)),
    "gamma": lambda shape: (shape, 0),
}
#: The probability below the mode.
_PEAKS: dict[str, Callable[[Any], Any]] = {
    "normal": lambda shape: 0.5,
    "lognormal": lambda shape: special.ndtr(-shape),
    "weibull": lambda shape: -np.expm1(np.minimum(1 / shape - 1, 0)),
    "gamma": lambda shape: special.gammainc(shape, np.maximum(shape - 1, 0)),
}


def _standard_beyond(name: str, shape: Any, x: Floats, top: bool) -> Any:
    if name != "normal":
        x = np.maximum(x, 0.0)
    if name == "gamma":
        return (special.gammaincc if top else special.gammainc)(shape, x)
    if name in ("normal", "lognormal"):
        score = x if name == "normal" else np.log(x) / shape
        return special.ndtr(-score if top else score)
    spent = x**shape if name == "weibull" else np.log1p(np.maximum(shape * x, -1)) / shape
    return np.exp(-spent) if top else -np.expm1(-spent)


# Each integral returns its value and the size of the terms that cancel in it.


def _difference(antiderivative: Callable[[Any, Floats, bool], Any]) -> Callable[..., Any]:
    def integral(shape: Any, start: Floats, stop: Floats, top: bool) -> Any:
        first, last = antiderivative(shape, start, top), antiderivative(shape, stop, top)
        return last - first, abs(first) + abs(last)

    return integral


def _pareto_integral(shape: Any, start: Floats, stop: Floats, top: bool) -> Any:
    # With s the survival probability, the quantile is (s^-shape - 1) / shape. That form loses
    # digits near shape 0, and the antiderivative s·(quantile + 1) / (1 - shape) near shape 1.
    width = stop - start
    outer, inner = (start, stop) if top else (1 - stop, 1 - start)
    power = np.where(shape == 1, _EXPONENTIAL, 1 - shape)
    area = inner**power * -np.expm1(-power * np.log1p(width / outer)) / power
    area = np.where((outer == 0) & (shape >= 1), np.inf, area)
    heavy = (area - width) / shape, (area + width) / abs(shape)
    if np.all(abs(shape) > 0.25):
        return heavy
    near, far = (np.expm1(shape * hazard(p, top)) / shape for p in (start, stop))
    first, last = (
        (np.where(outer > 0, outer * near, 0), inner * far) if top else (outer * far, inner * near)
    )
    light = (last - first + width) / power, (last + first + width) / power
    return tuple(np.where(abs(shape) > 0.25, a, b) for a, b in zip(heavy, light, strict=True))


def _normal_tail(shape: Any, p: Floats, top: bool) -> Any:
    density = np.exp(-0.5 * special.ndtri(p) ** 2) / math.sqrt(2 * math.pi)
    return shape * (density if top else -density)


def _lognormal_tail(shape: Any, p: Floats, top: bool) -> Any:
    return np.exp(shape**2 / 2 + special.log_ndtr(special.ndtri(p) + (shape if top else -shape)))


def _weibull_tail(shape: Any, p: Floats, top: bool) -> Any:
    share = special.gammaincc if top else special.gammainc
    return special.gamma(1 + 1 / shape) * share(1 + 1 / shape, hazard(p, top))


def _gamma_tail(shape: Any, p: Floats, top: bool) -> Any:
    share = special.gammaincc if top else special.gammainc
    return shape * share(shape + 1, STANDARD_QUANTILES["gamma"](shape, p, top))


_INTEGRALS: dict[str, Callable[..., Any]] = {
    "pareto": _pareto_integral,
    "normal": _difference(_normal_tail),
    "lognormal": _difference(_lognormal_tail),
    "weibull": _difference(_weibull_tail),
    "gamma": _difference(_gamma_tail),
}
