"""Couplings that are put together on the host, when they are first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpu_ra._matrix.matrix import Deferred, QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._types import Floats


def assembled(
    run: Run, columns: Callable[[Run], Floats], shape: tuple[int, int], names: Sequence[str] | None
) -> QuantileMatrix:
    """The matrix that has a line of ``columns`` for each risk."""
    check_input, settings = run.check_input, replace(run.settings, checkpoint=None, progress=False)

    def build() -> Store:
        with run.ring.joined():
            check_input()
            later = Run(settings, run.ring)
            dense = np.ascontiguousarray(columns(later))
            orders = np.argsort(dense, axis=1, kind="stable")
            dense = np.take_along_axis(dense, orders, axis=1)
            store = later.store(
                StoredColumns(dense, dense[:, [0, -1]]), np.arange(len(dense), dtype=np.int32)
            )
            store.arrange([orders.astype(np.int32)])
            return store

    return Deferred(build, shape, names)
