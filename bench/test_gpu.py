"""What the PTX executor can count, and what only a GPU can time."""

import numpy as np
import pytest

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, paretos
from bench.conftest import report, seconds
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.selection import gpu_present
from tests.emulator.device import EmulatedDevice
from tests.test_engines import random_slab


def test_traffic():
    engine = CudaEngine(device := EmulatedDevice(mode="count"))
    slab = random_slab(engine, 2**17, 3)
    device.traffic[:] = 0
    engine.sweep([slab], 1)
    requests, size, sectors = device.traffic
    assert requests > 0
    report("global bytes a cell and step, counted", size / slab.order.size, at_most=160)
    report(
        "sectors a request, counted",
        sectors / requests,
        detail=f"{32 * sectors / slab.order.size:.0f} bytes a cell and step in whole sectors",
    )


@pytest.mark.parametrize(("n_problems", "n_rows", "target"), [(1, 2**22, 5), (200, 2**11, 20)])
def test_against_cupy_argsort(n_problems, n_rows, target):
    measure = f"cuda speed-up on cupy.argsort, {n_problems} × {n_rows:,} rows"
    if not gpu_present():
        report(measure, "not measured", target, detail="no GPU")
        pytest.skip("no GPU")
    import cupy

    matrix = ra.QuantileMatrix.from_marginals(paretos(16), n_rows, (LEVEL, 1), backend="cuda")
    columns = np.ascontiguousarray(matrix.to_numpy().T)
    start, descending = baseline.shuffled(columns, cupy), cupy.asarray(columns)[:, ::-1]

    def textbook():
        for _ in range(n_problems):
            shuffled = start.copy()
            sums = shuffled.sum(axis=0)
            for _ in range(4):
                sums = baseline.sweep(shuffled, descending, sums, cupy)
                float(sums.min())

    result, ours = seconds(
        lambda: ra.rearrange(matrix, "min", max_sweeps=4, restarts=n_problems), 3
    )
    assert (result.backend, result.sweeps) == ("cuda", 4)
    report(measure, seconds(textbook, 3)[1] / ours, target)
