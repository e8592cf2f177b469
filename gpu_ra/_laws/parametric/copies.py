"""SciPy's new-style random variables, after they have been copied or unpickled.

``Normal.__new__`` returns a ``StandardNormal`` when it is given no arguments, as ``copy`` and
``pickle`` give it none. The copy still holds its parameters, so its class can be put back.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_ra._types import Floats

_PROBES = (0.1, 0.5, 0.9)


def is_variable(thing: Any) -> bool:
    return hasattr(thing, "icdf") and hasattr(thing, "support") and not isinstance(thing, type)


def restored(variable: Any) -> Any:
    """The variable as it was made. If it or any within it lost its class, this is a new object."""
    state = dict(getattr(variable, "__dict__", {}))
    kind, changes = type(variable), dict[str, Any]()
    if kind.__name__ == "StandardNormal" and state.get("_original_parameters"):
        kind = kind.__mro__[1]
    for name, value in state.items():
        if is_variable(value) and (inner := restored(value)) is not value:
            changes[name] = inner
        elif isinstance(value, list) and all(map(is_variable, value)):
            each = [restored(part) for part in value]
            if any(a is not b for a, b in zip(each, value, strict=True)):
                changes[name] = each
    if kind is type(variable) and not changes:
        return variable
    made = object.__new__(kind)
    vars(made).update(state | changes)
    return made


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
