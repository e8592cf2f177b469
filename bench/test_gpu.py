"""What the PTX executor can count, and what only a GPU can time."""

import numpy as np
import pytest

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, paretos
from bench.conftest import report, seconds
from bench.sweep import tail_store
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.selection import gpu_present
from gpu_ra._matrix.tasks import Sweeps, sweep_all
from tests.emulator.device import EmulatedDevice


@pytest.fixture
def device(monkeypatch):
    """The PTX executor as the CUDA engine's device, counting what goes to global memory."""
    engine = CudaEngine(device := EmulatedDevice(mode="count"))
    monkeypatch.setattr("gpu_ra._matrix.run.select_engine", lambda *arguments: engine)
    return device


@pytest.mark.parametrize("kind", ["groups", "whole columns"])
def test_traffic_of_a_sweep(device, kind):
    store = tail_store(n_risks := 16, n_rows := 2**17)
    store.shuffle(0)
    device.traffic[:] = 0
    sweep_all([Sweeps(store, 1, kind == "groups")])
    _, size, sectors = device.traffic / (n_risks * n_rows)
    assert 32 * sectors >= size > 0
    detail = f"{32 * sectors:.0f} in whole sectors"
    report(f"global bytes a cell and step, {kind}, counted", size, at_most=160, detail=detail)


def test_traffic_of_a_whole_run(device):
    """With the fill, the shuffle and the sums."""
    bound = ra.worst_var(paretos(n_risks := 20), LEVEL, method="column")
    assert bound.converged
    assert len(bound.stages) == 1
    steps = bound.n_rows * bound.sweeps * n_risks
    report(
        "bytes in sectors a cell and step, whole run, counted",
        32 * device.traffic[2] / steps,
        at_most=64,
        detail=f"{n_risks} risks, {bound.n_rows:,} rows, {bound.sweeps} sweeps",
    )


def test_launches_of_a_sweep(device, monkeypatch):
    """The launches are those that the engine asks for. They are listed and not run."""
    store, launches = tail_store(1000, 2**17), []
    store.sums[:] = 0
    monkeypatch.setattr(device, "execute", lambda kernel, grid, _: launches.append((kernel, grid)))
    device.log.clear()
    sweep_all([Sweeps(store, 1, grouped=True)])
    blocks = min(grid[0] * grid[1] for kernel, grid in launches if kernel == "sweep_groups")
    others = sum(not entry.startswith(("xp.empty", "download")) for entry in device.log)
    assert launches
    detail = f"{len(launches)} of our kernels, {others} CuPy calls"
    report("launches, 1,000 risks × 2^17 rows", len(launches) + others, at_most=30, detail=detail)
    report("blocks in the launch that does the work", blocks, 64)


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
