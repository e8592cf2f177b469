"""Which row each value of a rearranged table came from."""

from typing import Any

import numpy as np

from gpu_ra._checks import to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.selection import on_gpu, select_engine
from gpu_ra._matrix.matrix import QuantileMatrix


def source_rows(given: Any, result: Any) -> Any:
    """Both are rows × risks. A value that is still in its own row is taken to have stayed there."""
    given, result = (x.to_numpy() if isinstance(x, QuantileMatrix) else x for x in (given, result))
    xp = select_engine("cuda", data=result).xp if on_gpu(given) and on_gpu(result) else np
    given, result = (to_host(x) if xp is np else x for x in (given, result))
    found = []
    for k in range(given.shape[1]):
        old, new = (widened(xp, x[:, k]) for x in (given, result))
        moved = xp.flatnonzero(xp.not_equal(old, new))
        sources, places = (
            xp.take(moved, xp.argsort(xp.take(x, moved), kind="stable")) for x in (old, new)
        )
        found.append(rows := xp.arange(old.size))
        if moved.size:
            xp.put(rows, places, sources)
        if not to_host(xp.all(xp.equal(xp.take(old, rows), new))):
            raise ValueError("the matrix, or the result, has been changed since it was rearranged")
    return xp.stack(found).T
