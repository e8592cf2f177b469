"""Quantiles of the standard families at ``p``, or at ``1 - p`` when ``top`` is set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._types import Floats


def hazard(p: Floats, top: bool) -> Any:
    """Minus the logarithm of the survival probability."""
    return -np.log(p) if top else -np.log1p(-p)


def _pareto(shape: Floats, p: Floats, top: bool) -> Any:
    return np.expm1(shape * hazard(p, top)) / shape


def _normal(shape: Floats, p: Floats, top: bool) -> Any:
    return shape * (-special.ndtri(p) if top else special.ndtri(p))


def _lognormal(shape: Floats, p: Floats, top: bool) -> Any:
    return np.exp(_normal(shape, p, top))


def _weibull(shape: Floats, p: Floats, top: bool) -> Any:
    return hazard(p, top) ** (1 / shape)


def _gamma(shape: Floats, p: Floats, top: bool) -> Any:
    return (special.gammainccinv if top else special.gammaincinv)(shape, p)


STANDARD_QUANTILES: dict[str, Callable[[Floats, Floats, bool], Floats]] = {
    "pareto": _pareto,
    "normal": _normal,
    "lognormal": _lognormal,
    "weibull": _weibull,
    "gamma": _gamma,
}
