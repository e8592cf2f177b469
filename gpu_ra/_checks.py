"""Checks on arguments, so that an option is refused in the same words everywhere."""

import math
import numbers
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from gpu_ra._types import Floats

_DLPACK_CPU = 1


def check_number(value: Any, name: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def check_level(value: Any, name: str = "level", ends: bool = False) -> float:
    """A probability strictly between 0 and 1, unless those ``ends`` are allowed."""
    level = check_number(value, name)
    if not (0 < level < 1 or (ends and level in (0, 1))):
        hint = f" (for {level:g}% write {level / 100:g})" if 50 <= level < 100 else ""
        raise ValueError(
            f"{name} must lie {'strictly ' * (not ends)}between 0 and 1, not {level:g}{hint}"
        )
    return level


def check_interval(interval: Any, name: str = "interval") -> tuple[float, float]:
    """Two probabilities in increasing order."""
    try:
        first, second = interval
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair of probabilities, not {interval!r}") from None
    low, high = check_number(first, name), check_number(second, name)
    if not 0 <= low < high <= 1:
        raise ValueError(f"{name} must satisfy 0 <= p < q <= 1, not ({low:g}, {high:g})")
    return low, high


def check_count(value: Any, name: str, least: int = 1) -> int:
    """An integer, ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_repeats(value: Any, name: str, least: int = 1) -> int:
    """How often a search is repeated. A million would take hours, and gain nothing."""
    if (count := check_count(value, name, least)) >= 10**6:
        raise ValueError(f"{name} must be under a million, not {count:,}")
    return count


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_flag(value: Any, name: str) -> bool:
    """True or false. Text is refused, since "False" would count as true."""
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must be True or False, not the text {value!r}")
    return bool(value)


def check_seed(rng: Any) -> int:
    """The seed that ``rng`` stands for: itself, or a draw from a generator or from the system."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    return check_count(rng, "rng", least=0)


def check_function(f: Any, name: str = "f") -> Callable[[Floats], Floats]:
    """A function of a number, made to take arrays of any shape."""
    if not callable(f):
        raise TypeError(f"{name} must be a function, not {type(f).__name__}")

    def on_arrays(points: Floats) -> Floats:
        flat = np.array(points, dtype=np.float64).ravel()
        with np.errstate(all="ignore"):
            with suppress(TypeError, ValueError):
                if (values := np.asarray(f(flat.copy()), dtype=np.float64)).shape == flat.shape:
                    return values.reshape(np.shape(points))
            return np.reshape([one(x) for x in flat], np.shape(points))

    def one(x: float) -> float:
        try:
            return float(f(x))
        except OverflowError:
            return math.inf

    return on_arrays


class _HostCopy:
    """Asks an array for a copy on the host, as ``np.from_dlpack`` does itself from NumPy 2.1."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def __dlpack__(self, **options: Any) -> Any:
        try:
            return self._data.__dlpack__(**options | {"dl_device": self.__dlpack_device__()})
        except TypeError as error:
            raise TypeError(
                "this array's library is too old to copy it to the host by DLPack; upgrade it, or "
                "pass a CuPy array or a host array, such as tensor.cpu()"
            ) from error

    def __dlpack_device__(self) -> tuple[int, int]:
        return _DLPACK_CPU, 0


def to_host(data: Any) -> Any:
    """A NumPy view or copy of anything array-like, on whichever device it is."""
    if np.ma.is_masked(data):
        raise ValueError("it has masked values; drop or fill them first")
    if hasattr(data, "__cuda_array_interface__") and hasattr(data, "get"):
        return data.get()
    if hasattr(data, "__dlpack__") and not isinstance(data, np.ndarray):
        if data.__dlpack_device__()[0] != _DLPACK_CPU:
            return np.from_dlpack(_HostCopy(data))
        if not hasattr(data, "__array__"):
            return np.from_dlpack(data)
    return np.asarray(data)


def check_values(data: Any) -> Floats:
    """Finite real numbers as float64. The result may share the caller's memory."""
    array = to_host(data)
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Number | None) for x in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"it must hold real numbers, not values of type {array.dtype}")
    values: Floats = array.astype(np.float64, copy=False)
    if values.size == 0:
        raise ValueError("it is empty")
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]
        what = "NaN" if np.isnan(np.atleast_1d(values)[tuple(where)]) else "an infinite value"
        raise ValueError(f"it holds {what} at index {', '.join(map(str, where))}")
    return values


class naming:
    """A context in which ``ValueError`` and ``TypeError`` gain the name of their subject."""

    def __init__(self, subject: str) -> None:
        self._subject = subject

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        for family in (ValueError, TypeError):
            if isinstance(error, family):
                raise family(f"{self._subject}: {error}") from error
