"""Conversions of a caller's arrays that are exact on a GPU too."""

from typing import Any

import numpy as np

from gpu_ra._engine.selection import on_gpu
from gpu_ra._types import DeviceArray

_LEAST_FLOAT32, _SUBNORMALS = 2.0**-149, 2**23


def widened(xp: Any, array: DeviceArray) -> DeviceArray:
    """The same values, in a type that ``xp`` can convert or compare without loss.

    CuPy's kernels take a float32 under 1e-38 as 0, so those are made from their bits.
    """
    if array.dtype != np.float32 or not on_gpu(array):
        return array
    wide = xp.ascontiguousarray(array, dtype=np.float64)
    units = xp.bitwise_and(array.view(np.int32), 2**31 - 1)
    tiny = xp.copysign(xp.multiply(units, _LEAST_FLOAT32), wide)
    return xp.where(xp.greater(_SUBNORMALS, units), tiny, wide)
