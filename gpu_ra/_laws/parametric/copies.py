"""SciPy's new-style random variables, after they have been copied or unpickled.

``Normal.__new__`` returns a ``StandardNormal`` when it is given no arguments, as ``copy`` and
``pickle`` give it none. The copy still holds its parameters, so its class can be put back.
"""

import copy
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpu_ra._types import Floats

_PROBES = (0.1, 0.5, 0.9)


def is_variable(thing: Any) -> bool:
    return hasattr(thing, "icdf") and hasattr(thing, "support") and not isinstance(thing, type)


def restored(variable: Any) -> Any:
    """The variable as it was made. If a copy has changed it, this is another copy, mended."""
    if not any(_lost_class(part) or _lost_mark(part) for part in _parts(variable)):
        return variable
    mend(whole := copy.deepcopy(variable))
    return whole


def mend(variable: Any) -> None:
    """In place, for a copy that is ours."""
    for part in _parts(variable):
        if _lost_class(part):
            part.__class__ = type(part).__mro__[1]
        if _lost_mark(part):
            part._tol = _unset()
        if hasattr(part, "_method_cache"):
            part.reset_cache()


def _parts(variable: Any) -> Iterator[Any]:
    """Those that it is made of, and then itself."""
    for inner in variables_in(getattr(variable, "__dict__", {})):
        yield from _parts(inner)
    yield variable


def _lost_class(part: Any) -> bool:
    return type(part).__name__ == "StandardNormal" and bool(part._original_parameters)


def _lost_mark(part: Any) -> bool:
    """SciPy marks a tolerance that was not set by a bare object, which is copied too."""
    return type(getattr(part, "_tol", None)) is object and part._tol is not _unset()


@cache
def _unset() -> object:
    from scipy import stats

    return stats.Normal()._tol


def variables_in(data: Any) -> Iterator[Any]:
    """The variables among nested lists, tuples and dicts."""
    if isinstance(data, list | tuple | dict):
        for item in data.values() if isinstance(data, dict) else data:
            if not isinstance(item, float | int):
                yield from variables_in(item)
    elif is_variable(data):
        yield data


def probe(variable: Any) -> Floats:
    """A few quantiles, by which a copy can be compared with its parent."""
    return np.array([variable.icdf(p) for p in _PROBES], dtype=np.float64)


def require_same(found: Floats, parent: Floats) -> None:
    if not np.allclose(found, parent, rtol=1e-9, atol=1e-9 * np.ptp(parent), equal_nan=True):
        raise ValueError(
            "a copy of this SciPy variable has other quantiles than the original; give it as a "
            "frozen distribution, such as stats.norm(mu, sigma)"
        )
