"""The three engines keep one contract, bit for bit."""

import subprocess
import sys
import traceback

import numpy as np
import pytest

import gpu_ra as ra
from gpu_ra._engine import selection
from gpu_ra._engine.contract import Key, Slab
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.kernel_table import KERNELS, TILE
from gpu_ra._engine.selection import select_engine
from gpu_ra._engine.self_check import disagreements
from tests.emulator.device import EmulatedDevice
from tests.emulator.sanitized import replacing

NUMPY = select_engine("numpy")


def random_slab(engine, n_rows, n_columns, scale=1.0):
    values = scale * np.sort(np.random.default_rng(n_rows).standard_t(2, (n_columns, n_rows)))
    arrays = (
        values,
        np.arange(n_columns, dtype=np.int32),
        np.empty(values.shape, np.int32),
        np.zeros(n_rows),
    )
    slab = Slab(*map(engine.upload, arrays), Key.up_to(abs(values).max() * n_columns))
    engine.shuffle(slab, 1)
    engine.accumulate(slab)
    return slab


@pytest.mark.parametrize("backend", ["cpu", "cuda"], indirect=True)
@pytest.mark.parametrize(
    "n_rows", [1, 2, 31, 32, 33, 255, 257, TILE - 1, TILE, TILE + 1, 4095, 4096, 4097, 5 * TILE + 7]
)
def test_every_operation_at_awkward_sizes(backend, n_rows):
    assert disagreements(select_engine(backend), [n_rows]) == []


def test_more_tiles_than_one_block_scans_at_once(cuda):
    slabs = [random_slab(engine, 257 * TILE + 1, 1) for engine in (NUMPY, cuda)]
    sums = np.random.default_rng(0).normal(size=slabs[0].n_rows)
    for engine, slab in zip((NUMPY, cuda), slabs, strict=True):
        engine.xp.copyto(slab.sums, engine.upload(sums))
        engine.sweep([slab], 1)
    assert np.array_equal(slabs[0].order, cuda.download(slabs[1].order))


@pytest.mark.parametrize("n_threads", [1, 2, 3, 7])
def test_the_thread_count_changes_nothing(n_threads):
    ra.set_num_threads(n_threads)
    assert disagreements(select_engine("cpu"), [70_001]) == []


@pytest.mark.parametrize("n_threads", [1, 2, 3])
def test_sweeps_of_columns_that_are_nearly_in_order(n_threads):
    """Rows move far at first, then past a few neighbours, and at last not at all."""
    ra.set_num_threads(n_threads)
    ours, truth = (random_slab(NUMPY, 40_001, 3) for _ in range(2))
    for slab in (ours, truth):
        slab.values[:] = np.round(np.tanh(slab.values), 5)  # mixable, and with ties
        slab.sums[:] = 0
        NUMPY.accumulate(slab)
    for _ in range(25):
        before = truth.order.copy()
        select_engine("cpu").sweep([ours], 1)
        NUMPY.sweep([truth], 1)
        assert np.array_equal(ours.order, truth.order)
        assert np.array_equal(ours.sums, truth.sums)
    assert (before != truth.order).mean() < 0.01


def test_a_batch_of_unlike_problems_equals_each_alone(backend):
    engine, shapes = (
        select_engine(backend),
        [(40, 2), (TILE + 5, 3), (700, 4), (3 * TILE, 2), (9000, 3)],
    )
    batch = [random_slab(engine, *shape) for shape in shapes]
    engine.sweep(batch, 2)
    for slab, shape in zip(batch, shapes, strict=True):
        NUMPY.sweep([alone := random_slab(NUMPY, *shape)], 2)
        assert np.array_equal(engine.download(slab.order), alone.order)
        assert np.array_equal(engine.download(slab.sums), alone.sums)


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**-140, 2.0**900])
def test_the_scale_of_the_values_does_not_matter(backend, scale):
    engine = select_engine(backend)
    plain, scaled = random_slab(NUMPY, 300, 3), random_slab(engine, 300, 3, scale)
    NUMPY.sweep([plain], 2)
    engine.sweep([scaled], 2)
    assert np.array_equal(engine.download(scaled.order), plain.order)


def test_a_column_step_orders_the_column_oppositely_to_the_rest():
    slab = random_slab(NUMPY, 500, 3)
    NUMPY.sweep([slab], 1)
    rest = slab.sums[slab.order[-1]] - slab.values[-1]
    assert (np.diff(rest) <= 1e-6).all()


@pytest.mark.parametrize("n_rows", [1, 3, 100, 1023, 1025])
def test_shuffles_are_unrelated_permutations(n_rows):
    order = random_slab(NUMPY, n_rows, 40).order
    assert (np.sort(order) == np.arange(n_rows)).all()
    if n_rows > 1000:
        assert np.quantile(abs(np.corrcoef(order) - np.eye(40)), 0.95) < 0.15


def test_variance_is_accurate_at_1e_minus_14_of_the_squared_mean(backend, rng):
    engine, noise = select_engine(backend), rng.normal(size=10_000)
    sums = 1e7 + noise
    assert engine.moments(engine.upload(sums)).variance == pytest.approx(
        (sums - 1e7).var(), rel=1e-12
    )


def test_the_first_use_check_reaches_every_kernel_and_a_batch():
    device, grids = EmulatedDevice(), []
    execute = device.execute
    device.execute = lambda *launch: (grids.append(launch[:2]), execute(*launch))
    assert disagreements(CudaEngine(device)) == []
    assert {kernel for kernel, _ in grids} == KERNELS.keys()
    assert {
        ("sweep_in_block", (2, 1)),
        ("take_out_and_count", (3, 2)),
        ("sweep_tiles", (3, 2)),
    } <= {*grids}


def test_adding_up_takes_two_launches(emulated):
    engine = select_engine("cuda")
    slab = random_slab(engine, TILE + 1, 9)
    emulated.log.clear()
    engine.accumulate(slab)
    assert [entry for entry in emulated.log if entry in KERNELS] == [
        "spread_columns",
        "add_columns",
    ]


def test_import_loads_no_heavy_package():
    heavy = {"cupy", "numba", "pandas", "matplotlib", "scipy.stats"}
    code = f"import sys, gpu_ra; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif(selection.gpu_present(), reason="there is a GPU")
def test_a_backend_asked_for_by_name_runs_or_raises():
    with pytest.raises(ra.BackendError, match="no usable GPU.*nvidia-smi"):
        ra.worst_es([[1, 2]] * 2, 0.5, backend="cuda")
    with pytest.raises(ValueError, match="backend must be one of"):
        ra.rearrange([[1, 2]], backend="gpu")


def test_a_faulty_kernel_is_refused_at_first_use(install_device):
    install_device(EmulatedDevice(edit=replacing("moments.cu", "d = sum - origin", "d = sum")))
    with pytest.raises(ra.BackendError, match="failed their self-check .moments at 33 rows"):
        ra.rearrange(np.eye(3), backend="cuda")
    with pytest.warns(UserWarning, match="a GPU is present but is not used"):
        assert ra.rearrange(np.eye(3)).backend != "cuda"


def test_a_failed_compile_keeps_its_traceback(install_device):
    install_device(EmulatedDevice(edit=replacing("permute.cu", "unsigned row", "unsined row")))
    for _ in range(2):
        with pytest.raises(ra.BackendError, match="could not be compiled") as raised:
            select_engine("cuda")
        assert "compile_source" in "".join(traceback.format_exception(raised.value))


def test_a_cupy_whose_sort_can_go_wrong_is_refused(install_device):
    device = install_device(EmulatedDevice())
    device.describe = lambda: EmulatedDevice().describe() | {"cupy": "14.0.1"}
    with pytest.raises(ra.BackendError, match="CuPy 14.0.1 is too old.*install CuPy 14.1"):
        select_engine("cuda")


def test_auto_takes_a_gpu_for_large_work_alone(emulated):
    assert select_engine("auto", 2**10).name != "cuda"
    assert select_engine("auto", 2**24).name == "cuda"


def test_cuda_visible_devices_can_hide_the_gpu(emulated, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert select_engine("auto", 2**24).name != "cuda"
