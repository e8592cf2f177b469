"""A real GPU. This is the only module that imports CuPy, and it is itself imported lazily.

Work goes to the calling thread's current stream.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np

from gpu_ra._engine.kernel_table import KERNELS, THREADS, kernel_source
from gpu_ra._types import DeviceArray

_UPLOAD_BYTES = 2**24  # CuPy stages an upload in pinned memory, rounded up to a power of two


def device_count() -> int:
    """The GPUs that CUDA_VISIBLE_DEVICES leaves to this process."""
    return int(cupy.cuda.runtime.getDeviceCount())


def current_device() -> int:
    return int(cupy.cuda.runtime.getDevice())


@contextmanager
def _on(number: int) -> Iterator[None]:
    """Make a GPU current. Going back to one that is not in use would create a context there."""
    previous = current_device()
    restore = previous != number and cupy.cuda.driver.ctxGetCurrent()
    if previous != number:
        cupy.cuda.runtime.setDevice(number)
    try:
        yield
    finally:
        if restore:
            cupy.cuda.runtime.setDevice(previous)


class _OnDevice:
    """CuPy's functions, each run on one device whichever is current."""

    def __init__(self, number: int) -> None:
        self._number = number

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            with _on(self._number):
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

    def upload(self, array: Any) -> DeviceArray:
        if not isinstance(array, np.ndarray) or array.nbytes <= _UPLOAD_BYTES:
            return self.xp.ascontiguousarray(self.xp.asarray(array))
        source, step = np.ravel(array), _UPLOAD_BYTES // array.itemsize
        with _on(self._number):
            target = cupy.empty(array.size, array.dtype)
            for start in range(0, array.size, step):
                target[start : start + step].set(source[start : start + step])
            return target.reshape(array.shape)

    def download(self, array: DeviceArray) -> Any:
        return self.xp.asnumpy(array)

    def free_bytes(self) -> int:
        with _on(self._number):
            pool = cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def address(self, array: DeviceArray) -> int:
        return int(array.data.ptr)

    def launch(self, kernel: str, grid: tuple[int, int], arguments: tuple[Any, ...]) -> None:
        with _on(self._number):
            self._kernels[kernel](grid, (THREADS,), arguments)

    def stream(self) -> int:
        with _on(self._number):
            return int(cupy.cuda.get_current_stream().ptr)

    def capture(self, launches: Callable[[], None]) -> Callable[[], None]:
        """Capture needs a stream of its own, but the graph then runs on the caller's."""
        try:
            with _on(self._number), cupy.cuda.Stream(non_blocking=True) as stream:
                stream.begin_capture()
                try:
                    launches()
                finally:
                    graph = stream.end_capture()
        except RuntimeError as error:
            logging.getLogger("gpu_ra").info("launching plainly, as capture failed: %s", error)
            return launches

        def replay() -> None:
            with _on(self._number):
                graph.launch()

        return replay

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
