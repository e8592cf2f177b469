"""Operations on the row sums that are written once, in terms of any engine's own."""

import math

import numpy as np

from gpu_ra._engine.contract import Engine, Key, Slab
from gpu_ra._types import DeviceArray


def by_descending(
    engine: Engine, values: DeviceArray, key: Key, rows: DeviceArray | None = None
) -> DeviceArray:
    """Sort rows stably, as a column step does for a column of zeros. ``rows`` is overwritten."""
    xp = engine.xp
    rows = xp.arange(values.size, dtype=np.int32) if rows is None else rows
    zeros, source = xp.zeros((1, values.size), np.float64), xp.zeros(1, np.int32)
    engine.sweep([Slab(zeros, source, rows[None], values, key)], 1)
    return rows


def mean_of_greatest(engine: Engine, sums: DeviceArray, share: float) -> float:
    """The mean of the greatest ``share`` of the sums. Only a few numbers reach the host."""
    xp, place = engine.xp, max(sums.size - math.ceil(share * sums.size), 0)
    edge = float(engine.download(xp.partition(sums, place)[place : place + 1])[0])
    return edge + mean_excess(engine, sums, edge) / share


def mean_excess(engine: Engine, sums: DeviceArray, edge: float) -> float:
    """The mean of (sum - edge)₊."""
    return engine.moments(engine.xp.maximum(engine.xp.subtract(sums, edge), 0.0)).mean
