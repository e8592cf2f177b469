"""One SciPy law with array parameters, as that many risks."""

import copy
from typing import Any

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.parametric import copies
from gpu_ra._laws.parametric.from_scipy import from_parameters, from_variable, parameters_of
from gpu_ra._laws.parametric.scipy_law import Frozen


def members(marginal: Any) -> list[Law] | None:
    """The laws that a marginal stands for, if its parameters are arrays."""
    if hasattr(marginal, "dist") and hasattr(marginal, "kwds"):
        if all(isinstance(x, float | int) for x in (*marginal.args, *marginal.kwds.values())):
            return None
    elif not (hasattr(marginal, "icdf") and hasattr(marginal, "_original_parameters")):
        return None
    else:
        marginal = copies.restored(marginal)
    least, most = np.broadcast_arrays(*marginal.support())
    if least.ndim == 0:
        return None
    if least.ndim > 1 or least.size == 0:
        raise ValueError(f"its parameters must have one entry a risk, not shape {least.shape}")
    if (invalid := np.flatnonzero(np.isnan(least) | np.isnan(most) | (least > most))).size:
        raise ValueError(f"its parameters at index {invalid[0]} are not valid")
    frozen = marginal if hasattr(marginal, "dist") else _old_style(marginal)
    if frozen is None:
        each = [_member(marginal, k) for k in range(least.size)]
        for member, parent in zip(each, copies.probe(marginal).T, strict=True):
            copies.require_same(copies.probe(member), parent)
        return [from_variable(member) for member in each]
    given = parameters_of(frozen)
    rows = np.column_stack([np.broadcast_to(x, least.shape) for x in given.values()])
    ends = zip(least.tolist(), most.tolist(), strict=True)
    return [
        from_parameters(frozen.dist, dict(zip(given, row, strict=True)), support)
        for row, support in zip(rows.astype(np.float64).tolist(), ends, strict=True)
    ]


def _old_style(variable: Any) -> Frozen | None:
    """The frozen distribution that a new-style variable equals, where that is certain."""
    from scipy import stats

    kind, given = type(variable), variable._original_parameters
    if kind is stats.Normal:
        return Frozen(stats.norm, {"loc": variable.mu, "scale": variable.sigma})
    if kind is stats.Uniform:
        return Frozen(stats.uniform, {"loc": variable.a, "scale": variable.b - variable.a})
    if kind.__name__ == "StandardNormal":
        return Frozen(stats.norm, {})
    if kind.__name__ == "ShiftedScaledDistribution" and np.all(variable.scale > 0):
        if (inner := _old_style(variable._dist)) is None or hasattr(inner.dist, "pmf"):
            return None
        plain = parameters_of(inner)
        loc, scale = variable.loc + variable.scale * plain["loc"], variable.scale * plain["scale"]
        return Frozen(inner.dist, plain | {"loc": loc, "scale": scale})
    # make_distribution lends the old family's methods to the class that it makes.
    family = getattr(vars(kind).get("_pdf_formula"), "__self__", None)
    return Frozen(family, dict(given)) if isinstance(family, stats.rv_continuous) else None


def _member(variable: Any, index: int) -> Any:
    shape, one = np.shape(variable.support()[0]), copies.restored(copy.deepcopy(variable))
    given = variable._original_parameters
    one._update_parameters(**{key: np.broadcast_to(x, shape)[index] for key, x in given.items()})
    return one
