"""A real GPU. This is the only module that imports CuPy, and it is itself imported lazily.

Work goes to the calling thread's current stream.
"""

from collections.abc import Callable
from typing import Any

import cupy

from gpu_ra._engine.kernel_table import KERNELS, THREADS, kernel_source
from gpu_ra._types import DeviceArray


def device_count() -> int:
    """The GPUs that CUDA_VISIBLE_DEVICES leaves to this process."""
    return int(cupy.cuda.runtime.getDeviceCount())


def current_device() -> int:
    return int(cupy.cuda.runtime.getDevice())


class _OnDevice:
    """CuPy's functions, each run on one device whichever is current."""

    def __init__(self, number: int) -> None:
        self._number = number

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            with cupy.cuda.Device(self._number):
                return getattr(cupy, name)(*arguments, **keywords)

        return call


class CupyDevice:
    """One GPU. A kernel is compiled at its first launch."""

    def __init__(self, number: int) -> None:
        self._number = number
        self.xp: Any = _OnDevice(number)
        self._kernels = {
            name: cupy.RawKernel(kernel_source(file), name) for name, (file, _) in KERNELS.items()
        }

    def download(self, array: DeviceArray) -> Any:
        return self.xp.asnumpy(array)

    def free_bytes(self) -> int:
        with cupy.cuda.Device(self._number):
            pool = cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def address(self, array: DeviceArray) -> int:
        return int(array.data.ptr)

    def launch(self, kernel: str, grid: tuple[int, int], arguments: tuple[Any, ...]) -> None:
        with cupy.cuda.Device(self._number):
            self._kernels[kernel](grid, (THREADS,), arguments)

    def describe(self) -> dict[str, Any]:
        """The hardware and software, for a report."""
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(self._number)
        return {
            "device": properties["name"].decode(),
            "capability": f"{properties['major']}.{properties['minor']}",
            "memory": properties["totalGlobalMem"],
            "driver": runtime.driverGetVersion(),
            "runtime": runtime.runtimeGetVersion(),
            "cupy": cupy.__version__,
        }
