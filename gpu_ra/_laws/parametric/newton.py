"""Quantiles by Newton's method, for a family whose own inverse in SciPy is slow or unreliable.

SciPy's inverse of ``invgauss`` costs a hundred times its distribution function. For shapes from
0.2 to 0.5 it also gives wrong values, without an error, at most probabilities below about 2^-40.
"""

from typing import Any

import numpy as np
import scipy

from gpu_ra._types import Floats

#: Positive laws, and the shapes between which their distribution function keeps 13 digits.
FAMILIES = {"invgauss": (0.03, 3.0)}
_STEPS, _SETTLED = 40, 1e-9  # a step leaves an error of about its own square
OLD_SCIPY = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
#: Families whose inverse has only ten digits, which is fewer than a bracket's margin allows for.
COARSE = ("t",) if OLD_SCIPY else ()


def applies(name: str, shape: Any) -> Any:
    """For each shape, whether the family is inverted here."""
    least, most = FAMILIES[name]
    return (least <= shape) & (shape <= most)


def invert(family: Any, method: str, p: Floats, shape: Floats) -> Floats:
    """The standard law's ``"ppf"`` or ``"isf"``. Other shapes are left to SciPy."""
    x, ours = np.empty(p.size), applies(family.name, shape)
    x[ours] = _solve(family, method, p[ours], shape[ours])
    if not ours.all():
        x[~ours] = getattr(family, f"_{method}")(p[~ours], shape[~ours])
    return x


def refine(family: Any, method: str, p: Floats, shape: Floats) -> Floats:
    """SciPy's ``"ppf"`` or ``"isf"`` and one step, except where the density underflows."""
    mass, sign = (family._sf, 1) if method == "isf" else (family._cdf, -1)
    x: Floats = getattr(family, f"_{method}")(p, shape)
    with np.errstate(all="ignore"):
        steps = sign * (mass(x, shape) - p) / family._pdf(x, shape)
    return np.where(np.isfinite(steps), x + steps, x)


def _solve(family: Any, method: str, p: Floats, shape: Floats) -> Floats:
    """Against log x, log(-log p) is nearly straight. A point that does not settle gives NaN."""
    log_mass, sign = (family._logsf, 1) if method == "isf" else (family._logcdf, -1)
    x, left = np.ones(p.size), np.arange(p.size)
    for _ in range(_STEPS):
        at = x[left], shape[left]
        logs = log_mass(*at)
        slopes = sign * at[0] * np.exp(family._logpdf(*at) - logs) / -logs
        steps = (np.log(np.log(p[left]) / logs) / slopes).clip(-3, 3)
        x[left] *= np.exp(steps)
        if not (left := left[~(abs(steps) < _SETTLED)]).size:
            break
    x[left] = np.nan
    return x
