"""Names for the array types that recur."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]

#: A NumPy or CuPy array, whichever the engine at hand works on.
DeviceArray: TypeAlias = Any

#: A seed, a generator, or ``None`` for a fresh seed.
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | np.random.SeedSequence | None


class Distributed(Protocol):
    """A SciPy distribution of either style, or a sum under a given dependence."""

    def support(self) -> Any: ...


class Built(Protocol):
    """What ``discrete``, ``compound`` and the like return."""

    def quantile(self, p: Any, /) -> Any: ...


class ArrayOrFrame(Protocol):
    """A pandas, Polars or Arrow table, or an array on any device."""

    @property
    def shape(self) -> Any: ...


class Stated(Protocol):
    """A ``Model``, or what ``states`` returns."""

    @property
    def notes(self) -> list[str]: ...


OneMarginal: TypeAlias = (
    Distributed | Built | Callable[[Floats], ArrayLike] | ArrayOrFrame | Sequence[float]
)
#: What a public call takes as its marginals.
Marginals: TypeAlias = (
    Mapping[Any, OneMarginal] | Iterable[OneMarginal] | ArrayOrFrame | Distributed | Stated
)

PathLike: TypeAlias = str | os.PathLike[str]

EPSILON = 2.0**-52
