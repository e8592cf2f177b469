"""From the ``backend`` option to an engine. CuPy and Numba load only when they are chosen."""

import os
import re
import sys
import threading
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.self_check import disagreements
from gpu_ra._warnings import warn_caller
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

BACKENDS = ("auto", "cuda", "cpu", "numpy")

#: A worker's rank on its node. When set, it chooses the GPU in place of CuPy's current device.
local_rank: ContextVar[int | None] = ContextVar("local_rank", default=None)
#: The backend of the call that is running.
chosen_backend: ContextVar[str] = ContextVar("chosen_backend", default="auto")

_GPU_CELLS = 2**18  # a smaller matrix takes NumPy a few hundredths of a second
_NUMBA_CELLS = 2**22  # NumPy sweeps this much in about the time that Numba takes to load
_LEAST_CAPABILITY, _LEAST_FOR_CUDA_13 = 7.0, 7.5  # the sort needs __match_any_sync
_LEAST_CUPY = 14, 1
_NUMPY = NumpyEngine()
_lock = threading.Lock()
_cells_given_to_numpy = 0


class BackendError(RuntimeError):
    """A backend that was asked for by name cannot run. The message gives the fix."""


def select_engine(backend: str, n_cells: int = 0, data: Any = None) -> Engine:
    """The engine for work on ``n_cells`` cells. Under "auto", ``data`` on a GPU stays there."""
    if backend == "cuda" or (backend == "auto" and on_gpu(data)):
        return cuda_engine(getattr(getattr(data, "device", None), "id", None))
    if backend != "auto":
        return compiled_engine(eager=True) if backend == "cpu" else _NUMPY
    if (n_cells >= _GPU_CELLS or "cupy" in sys.modules) and gpu_present():
        try:
            engine = cuda_engine()
            if n_cells >= _GPU_CELLS:
                return engine
        except BackendError as error:
            warn_caller(f"a GPU is present but is not used: {error}", UserWarning)
    return _host_engine(n_cells)


def _host_engine(n_cells: int) -> Engine:
    global _cells_given_to_numpy
    if compiled_engine.cache_info().currsize or _cells_given_to_numpy + n_cells >= _NUMBA_CELLS:
        try:
            return compiled_engine(eager=False)
        except BackendError:
            pass
    _cells_given_to_numpy += n_cells
    return _NUMPY


def reading_engine(n_points: int, may_move: bool = True) -> Engine:
    """The engine to read laws that are on the host. Only many points repay a trip to a GPU."""
    backend = chosen_backend.get()
    if backend in ("cpu", "numpy") or (may_move and n_points >= _GPU_CELLS):
        return select_engine(backend, n_points)
    return _host_engine(n_points)


def on_gpu(data: Any) -> bool:
    return hasattr(data, "__cuda_array_interface__")


def gpu_present() -> bool:
    """Whether the system shows this process an NVIDIA GPU, asked without starting CUDA."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1", "NoDevFiles"):
        return False
    return _driver_seen() or (sys.modules.get("cupy") is not None and _cupy_sees_gpu())


@cache
def compiled_engine(eager: bool) -> Engine:
    """An ``eager`` one compiles each loop at its first use; the other, once that pays."""
    try:
        from gpu_ra.cpu_fallback._auto_engine import AutoEngine
        from gpu_ra.cpu_fallback._compiled_engine import CompiledEngine
    except ImportError as error:
        raise BackendError(
            f"the cpu backend needs Numba ({error}); install gpu_ra with its 'fast' extra"
        ) from error
    return CompiledEngine() if eager else AutoEngine()


def cuda_engine(number: int | None = None) -> CudaEngine:
    """The engine on one GPU, which must first have passed the self-check."""
    try:
        from gpu_ra._engine import cupy_device
    except (ImportError, OSError) as error:
        raise BackendError(
            f"the cuda backend needs CuPy ({error}); install gpu_ra with its 'cuda12' or "
            "'cuda13' extra, and set CUPY_CACHE_DIR if the home folder is read-only"
        ) from error
    try:
        count, rank = cupy_device.device_count(), local_rank.get()
        if number is None:
            number = cupy_device.current_device() if rank is None else rank % count
    except (RuntimeError, ZeroDivisionError) as error:
        raise BackendError(
            f"the cuda backend found no usable GPU ({error}); check the NVIDIA driver with "
            "nvidia-smi, and CUDA_VISIBLE_DEVICES"
        ) from error
    with _lock:
        engine = _checked_engine(cupy_device.CupyDevice, number)
    if isinstance(engine, BackendError):
        raise BackendError(*engine.args) from engine.__cause__
    return engine


@cache
def _checked_engine(device: Any, number: int) -> CudaEngine | BackendError:
    """The engine, or why it cannot be used."""
    try:
        engine = CudaEngine(device(number))
        if obstacle := _obstacle(engine.device.describe()):
            return BackendError(obstacle)
        faults = disagreements(engine)
    except MemoryError as error:  # this may pass, so it is not remembered
        raise BackendError(f"the cuda backend has no free memory ({error})") from error
    except Exception as error:
        refusal = BackendError(
            f"the cuda kernels could not be compiled or run ({error}); install the extra, "
            "'cuda12' or 'cuda13', that matches the CUDA version which nvidia-smi shows"
        )
        refusal.__cause__ = error
        return refusal
    if faults:
        return BackendError(
            f"the cuda kernels failed their self-check ({', '.join(faults)}); "
            "please send us the report that 'gpu-ra doctor' writes"
        )
    return engine


def _obstacle(about: dict[str, Any]) -> str:
    """Why CuPy is too old; or the GPU is, for the kernels or for this CuPy's compiler."""
    if tuple(map(int, re.findall(r"\d+", about["cupy"]))) < _LEAST_CUPY:
        return (
            f"CuPy {about['cupy']} is too old, as its sort can go wrong unnoticed when memory is "
            "short; install CuPy {}.{} or later".format(*_LEAST_CUPY)
        )
    capability = float(about["capability"])
    card = f"this GPU ({about['device']}, compute capability {capability})"
    if capability < _LEAST_CAPABILITY:
        return (
            f"{card} is too old: the kernels need {_LEAST_CAPABILITY} or later; use backend='cpu'"
        )
    if capability < _LEAST_FOR_CUDA_13 and about["runtime"] >= 13_000:
        return (
            f"CUDA 13 cannot compile for {card}; uninstall cupy-cuda13x, and install gpu_ra with "
            "its 'cuda12' extra, whatever version nvidia-smi shows"
        )
    return ""


@cache
def _driver_seen() -> bool:
    windows = Path(os.environ.get("SYSTEMROOT", "/"), "System32", "nvcuda.dll")
    wsl = Path("/usr/lib/wsl/lib/libcuda.so")
    return any(Path("/dev").glob("nvidia[0-9]*")) or windows.exists() or wsl.exists()


def _cupy_sees_gpu() -> bool:
    try:
        from gpu_ra._engine import cupy_device

        return cupy_device.device_count() > 0
    except (ImportError, OSError, RuntimeError):
        return False
