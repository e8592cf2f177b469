"""What the PTX executor can count, and what only a GPU can time."""

from collections import Counter

import numpy as np
import pytest

import gpu_ra as ra
from bench.cases import LEVEL, paretos
from bench.conftest import report
from bench.node import kernels
from bench.sweep import tail_store
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.selection import gpu_present
from gpu_ra._matrix.cuts import Aim
from gpu_ra._matrix.tasks import Sweeps, sweep_all
from tests.emulator.device import DeviceMemory, EmulatedDevice


@pytest.fixture
def device(monkeypatch):
    """The PTX executor as the CUDA engine's device, counting what goes to global memory."""
    engine = CudaEngine(device := EmulatedDevice(mode="count"))
    monkeypatch.setattr("gpu_ra._matrix.run.select_engine", lambda *arguments: engine)
    return device


def test_traffic_of_a_sweep_of_whole_columns(device):
    store = tail_store(n_risks := 16, n_rows := 2**17)
    store.shuffle(0)
    device.traffic[:] = 0
    sweep_all([Sweeps(store, 1)])
    _, size, sectors = device.traffic / (n_risks * n_rows)
    assert 32 * sectors >= size > 0
    detail = f"{32 * sectors:.0f} in whole sectors"
    report("global bytes a cell and step, whole columns, counted", size, at_most=160, detail=detail)


def test_traffic_of_a_whole_run(device):
    """With the fill, the pilot and the sums. Placing a column is a step, and so is sorting it."""
    bound = ra.worst_var(paretos(n_risks := 20), LEVEL, method="column")
    assert (bound.converged, len(bound.stages)) == (True, 1)
    cell = 32 * device.traffic[2] / (bound.n_rows * n_risks)
    detail = f"{cell:.0f} a cell; {n_risks} risks, {bound.n_rows:,} rows, {bound.sweeps} sweep(s)"
    name = "bytes in sectors a cell and step, whole run, counted"
    report(name, cell / (bound.sweeps + 1), at_most=24, detail=detail)


@pytest.mark.parametrize(("n_rows", "n_blocks"), [(2**17, 64), (2**19, 132)])
def test_launches_of_a_first_sweep(device, monkeypatch, n_rows, n_blocks):
    """The launches are those that the engine asks for. They are listed and not run."""
    device.memory = device.largest_allocation = 80 * 10**9
    store, launches = tail_store(500, n_rows), []
    store.tile(Aim(), 0)
    monkeypatch.setattr(device, "execute", lambda kernel, grid, _: launches.append((kernel, grid)))
    monkeypatch.setattr(
        device.xp, "empty", lambda *given: np.empty(*given).view(DeviceMemory), False
    )
    device.log.clear()
    sweep_all([Sweeps(store, 1, tiled=True)])
    blocks = max(grid[0] * grid[1] for kernel, grid in launches if kernel == "sweep_tiles")
    assert launches
    detail = f"and {len(device.log)} CuPy calls"
    report(f"launches, 500 risks × {n_rows:,} rows", len(launches), at_most=30, detail=detail)
    report("blocks in the launch that does the work", blocks, n_blocks)


@pytest.mark.parametrize("workload", kernels.WORKLOADS)
def test_no_kernel_is_credited_with_more_bytes_than_it_moves(workload):
    device, moved = EmulatedDevice(mode="count"), Counter()
    execute = device.execute

    def counted(kernel, *launch):
        before = device.traffic[1]
        execute(kernel, *launch)
        moved[kernel] += device.traffic[1] - before

    device.execute = counted
    for call, sizes in workload(CudaEngine(device), 2**14, 4):
        moved.clear()
        call()
        assert {kernel: size for kernel, size in sizes.items() if size > moved[kernel]} == {}


@pytest.mark.parametrize(("n_problems", "n_rows", "target"), kernels.AGAINST_ARGSORT)
def test_against_cupy_argsort(n_problems, n_rows, target):
    measure = f"cuda speed-up on cupy.argsort, {n_problems} × {n_rows:,} rows"
    if not gpu_present():
        report(measure, "not measured", target, detail="no GPU")
        pytest.skip("no GPU")
    ours, textbook = kernels.beside_argsort(n_problems, n_rows)
    assert ours > 0
    report(measure, textbook / ours, target)
