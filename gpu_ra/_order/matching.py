"""The directional lower coupling of finitely many values: Chen, Lin and Wang (2021), section 6.1.

From the greatest x down, each takes the least y that is still free and not below it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import check_choice, check_values, naming, to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.contract import MAX_ROWS
from gpu_ra._engine.selection import BACKENDS, on_gpu, select_engine
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._order.checks import as_pair, require_order
from gpu_ra._types import EPSILON, DeviceArray, Floats


class Transport(NamedTuple):
    """A coupling of atoms: the pair (``x[k]``, ``y[k]``) has probability ``weights[k]``."""

    x: Floats
    y: Floats
    weights: Floats


def directional_match(x: Any, y: Any, *, backend: str = "auto") -> Any:
    """Indices such that ``y[indices] >= x``, pairing the values as oppositely as that allows.

    CuPy arrays stay on their device. For samples of unequal size, see ``directional_coupling``.

    >>> directional_match([1, 2, 3], [2, 3, 4]).tolist()
    [2, 0, 1]
    """
    check_choice(backend, "backend", BACKENDS)
    engine = select_engine(backend, math.prod(np.shape(x)), x)
    on_device = engine.name == "cuda" and on_gpu(x) and on_gpu(y)
    xp: Any = engine.xp if on_device else np
    (xs, x_order), (ys, y_order) = (_sorted(v, name, xp) for v, name in ((x, "x"), (y, "y")))
    if xs.size != ys.size:
        raise ValueError(
            f"x has {xs.size} values and y has {ys.size}; directional_coupling takes unequal sizes"
        )
    if xs.size > MAX_ROWS:
        raise ValueError(f"at most {MAX_ROWS:,} pairs can be matched")
    if to_host(xp.any(xp.greater(xs, ys))):
        require_order(Atoms(to_host(xs)), Atoms(to_host(ys)), ("x", "y"))
    partners = engine.match(engine.upload(xs), engine.upload(ys))
    indices = xp.ascontiguousarray(
        partners if on_device else engine.download(partners), dtype=np.int64
    )
    if y_order is not None:
        indices = xp.take(y_order, indices)
    if x_order is not None:
        xp.put(indices, x_order, xp.array(indices))
    return indices


def directional_coupling(x: Any, y: Any) -> Transport:
    """The same coupling for samples of any sizes, weighted atoms or discrete distributions.

    >>> [part.tolist() for part in directional_coupling([0, 2], [1, 2, 3, 4])]
    [[0.0, 0.0, 2.0, 2.0], [1.0, 4.0, 2.0, 3.0], [0.25, 0.25, 0.25, 0.25]]
    """
    first, second = as_pair(x, y)
    require_order(first, second, ("x", "y"))
    return couple_atoms(first, second)


def couple_atoms(first: Law, second: Law) -> Transport:
    """Each x waits on a stack, and each y takes its probability from the top of it."""
    if not (isinstance(first, Atoms) and isinstance(second, Atoms)):
        raise TypeError("x and y must both be samples or discrete; use directional_sum for others")
    values, masses = first.values.tolist(), first.weights.tolist()
    openings = np.searchsorted(first.values, second.values, side="right").tolist()
    waiting: list[int] = []
    pairs, opened = [], 0
    for y, wanted, stop in zip(
        second.values.tolist(), second.weights.tolist(), openings, strict=True
    ):
        waiting += range(opened, opened := stop)
        crumb = 1e-9 * wanted  # what rounding leaves over is no probability
        while wanted > crumb and waiting:
            atom = waiting[-1]
            pairs.append((values[atom], y, moved := min(wanted, masses[atom])))
            wanted, masses[atom] = wanted - moved, masses[atom] - moved
            if masses[atom] <= max(1e-9 * first.weights[atom], 4 * EPSILON * moved):
                waiting.pop()
    return Transport(*np.array(sorted(pairs)).T)


def _sorted(data: Any, name: str, xp: Any) -> tuple[DeviceArray, DeviceArray | None]:
    """The values ascending, and the order that sorts them unless they already are."""
    with naming(name):
        data = data if xp is np else xp.asarray(data)
        if xp is np or data.dtype.kind not in "biuf" or not to_host(xp.all(xp.isfinite(data))):
            data = check_values(data)
        if data.ndim != 1 or data.size == 0:
            raise ValueError(
                f"it must have one dimension and not be empty, but has shape {data.shape}"
            )
    values = xp.ascontiguousarray(widened(xp, data), dtype=np.float64)
    if not to_host(xp.any(xp.greater(values[:-1], values[1:]))):
        return values, None
    order = xp.argsort(values, kind="stable")
    return xp.take(values, order), order
