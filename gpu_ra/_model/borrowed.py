"""Arrays that are read where the caller keeps them, and so may change behind our back."""

import mmap
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from gpu_ra._engine.selection import on_gpu
from gpu_ra._types import Floats

_ROWS_AT_ONCE = 2**16  # more would not stay in the cache, and fewer would cost more calls


class Borrowed:
    """Notices any change to some arrays on the host, including one that only reorders values.

    A file that is mapped read-only is not watched, since that would read all of it once more.
    """

    def __init__(self, arrays: Iterable[Any]) -> None:
        self._arrays = [x for x in arrays if not (on_gpu(x) or _is_read_only_file(x))]
        self._checksums = [*map(_checksum, self._arrays)]

    def may_be_infinite(self) -> bool:
        """Whether a value may be NaN or infinite. If not, none is."""
        return not all(np.isfinite(own).all() for own in self._checksums)

    def require_unchanged(self) -> None:
        for array, before in zip(self._arrays, self._checksums, strict=True):
            if not np.array_equal(_checksum(array), before, equal_nan=True):
                raise ValueError(
                    "the marginals have changed since they were read. A large array is not "
                    "copied, so give a copy of it, or make the call or the Model again"
                )


def _checksum(array: Any) -> Floats:
    """Sums with a random weight for each row. Unlike BLAS, einsum always adds in one order."""
    parts = (array[k : k + _ROWS_AT_ONCE] for k in range(0, len(array), _ROWS_AT_ONCE))
    return np.array([np.einsum("i,i...->...", _weights()[: len(x)], x) for x in parts])


@cache
def _weights() -> Floats:
    return np.random.default_rng(0).uniform(0.5, 1.0, _ROWS_AT_ONCE) / _ROWS_AT_ONCE


def _is_read_only_file(array: Any) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return isinstance(array.base, mmap.mmap) and not array.flags.writeable
