"""The CUDA sources: they compile for every GPU, and their PTX runs clean under sanitizers."""

import inspect
import re

import cupy
import numpy as np
import pytest

from gpu_ra._engine import cupy_device
from gpu_ra._engine.contract import Key, Slab
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.kernel_table import KERNELS, TILE, check_arguments, kernel_source
from gpu_ra._engine.self_check import disagreements
from tests.emulator.device import ArrayModule, EmulatedDevice
from tests.emulator.nvrtc import compile_source
from tests.emulator.sanitized import replacing, run_sanitized
from tests.emulator.translate import translate
from tests.engine.test_engines import random_slab

FILES = sorted({file for file, _ in KERNELS.values()})


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_kernels_compile_without_spills_or_warnings(architecture):
    for file in FILES:
        _, log = compile_source(kernel_source(file), f"sm_{architecture}")
        assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
        assert "warning" not in log
        if file == "sweep_tiles.cu":  # three blocks then share a multiprocessor's 65,536 registers
            assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 80
        assert all(int(size) <= 48 * 1024 for size in re.findall(r"(\d+) bytes smem", log))


@pytest.mark.parametrize(
    ("kernel", "n_phases"),
    [
        ("sweep_tiles", 3),
        ("sweep_in_block", 1),
        ("take_out_and_count", 1),
        ("scatter_and_put_back", 1),
    ],
)
def test_a_thread_loads_its_eight_values_before_it_stores(kernel, n_phases):
    """A load that follows a store, which may be to the same place, must wait for that store."""
    ptx = compile_source(kernel_source(KERNELS[kernel][0]), "compute_75")[0]
    body = re.search(rf"\.entry {kernel}\(.*?\n\}}", ptx, re.S)[0]
    stretches = re.split(r"\b(?:st|atom|bar)\.", body)
    assert sum(len(re.findall(r"ld(\.global)?\.f64", x)) >= 8 for x in stretches) >= n_phases


def test_the_table_lists_exactly_the_kernels_that_exist():
    found = {}
    for file in FILES:
        found |= translate(compile_source(kernel_source(file), "compute_75")[0])[1]
    listed = {
        name: [32 if k == "int" else 64 for k in kinds.split()]
        for name, (_, kinds) in KERNELS.items()
    }
    assert found == listed


def test_an_unknown_instruction_raises():
    with pytest.raises(NotImplementedError, match="tanh"):
        translate(".entry k(\n)\n{\ntanh.approx.f32 %f1, %f2;\n}")


@pytest.mark.parametrize(
    ("mode", "sizes"),
    [
        ("address", [1, 33, TILE, 2 * TILE + 1]),
        pytest.param("thread", [33, TILE + 1], marks=pytest.mark.slow),
    ],
)
def test_sanitizers_find_nothing(mode, sizes):
    finished = run_sanitized(mode, sizes)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_a_removed_barrier_gives_wrong_results_in_shuffled_order():
    edit = replacing(
        "moments.cu", "__syncthreads();\n        if (threadIdx.x < half)", "if (threadIdx.x < half)"
    )
    assert disagreements(CudaEngine(EmulatedDevice(edit=edit)), [1000]) == ["moments at 1000 rows"]


def test_a_removed_barrier_is_reported_as_a_race():
    finished = run_sanitized(
        "thread", [33], "sweep_tiles.cu", "+= values[i];\n    __syncthreads();", "+= values[i];"
    )
    assert "ThreadSanitizer: data race" in finished.stderr


def test_an_overrun_is_reported():
    finished = run_sanitized("address", [33], "permute.cu", "if (rank >= n_rows) return;", "")
    assert "AddressSanitizer: heap" in finished.stderr


def test_a_barrier_that_only_some_threads_reach_is_reported():
    edit = replacing("moments.cu", "if (row >= n_rows) break;", "if (row >= n_rows) return;")
    engine = CudaEngine(EmulatedDevice(edit=edit))
    with pytest.raises(RuntimeError, match="never reach"):
        engine.moments(engine.upload(np.ones(4090)))


def test_short_matrices_take_one_launch_for_all_their_sweeps():
    engine = CudaEngine(device := EmulatedDevice())
    slabs = [random_slab(engine, n_rows, 3) for n_rows in (5, 300)]
    device.log.clear()
    engine.sweep(slabs, 4)
    assert [entry for entry in device.log if not entry.startswith("xp.")] == ["sweep_in_block"]


def test_nothing_is_allocated_or_awaited_inside_a_sweep():
    engine = CudaEngine(device := EmulatedDevice())
    engine.sweep([random_slab(engine, TILE + 1, 2)], 2)
    inside = device.log[device.log.index("take_out_and_count") :]
    assert set(inside) <= {"graph", *KERNELS}
    assert len(inside) == 2 * 2 * 8 + 1


def test_global_traffic_of_the_device_wide_step():
    engine = CudaEngine(device := EmulatedDevice(mode="count"))
    slab = random_slab(engine, 33 * TILE, 1)
    device.traffic[:] = 0
    engine.sweep([slab], 1)
    assert 32 <= device.traffic[1] / slab.n_rows <= 160


def test_launch_arguments_are_checked():
    whole = np.zeros(8, np.int32)
    with pytest.raises(TypeError, match="contiguous int32"):
        check_arguments("move_rows", [whole[::2], whole, 4])
    with pytest.raises(TypeError, match="contiguous float64"):
        CudaEngine(EmulatedDevice()).sweep(
            [Slab(np.zeros((1, 8), np.float32), whole, whole[None], whole, Key(0, 0))], 1
        )
    with pytest.raises(OverflowError):
        check_arguments("move_rows", [whole, whole, 2**31])


def test_what_is_used_of_cupy_exists_in_the_installed_one():
    source = inspect.getsource(cupy_device)
    for path in re.findall(
        r"\bcupy\.([\w.]+)",
        source.replace("runtime.", "cupy.cuda.runtime.").replace("cupy.cuda.cupy", "cupy"),
    ):
        found = cupy
        for name in path.strip(".").split("."):
            found = getattr(found, name)
    assert all(callable(getattr(cupy, name)) for name in (*ArrayModule.NAMES, "asnumpy"))
    assert "kind" in inspect.signature(cupy.argsort).parameters
    assert "dtype" in inspect.signature(cupy.ascontiguousarray).parameters
    assert all(
        hasattr(cupy.cuda.MemoryPool, name) for name in ("free_bytes", "get_limit", "used_bytes")
    )
    device = cupy_device.CupyDevice(0)  # making kernels needs no device, only launching them
    assert {kernel.name for kernel in device._kernels.values()} == KERNELS.keys()
