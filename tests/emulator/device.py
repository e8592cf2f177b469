"""The thin layer under the CUDA engine, with host memory and the PTX executor in a GPU's place."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from gpu_ra._engine.contract import Slab
from gpu_ra._engine.kernel_table import KERNELS, kernel_source
from tests.emulator.nvrtc import compile_source
from tests.emulator.translate import translate

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("GPU_RA_EXECUTOR_CACHE") or HERE.parents[1] / "build" / "emulator")
FLAGS = ["-std=c++20", "-fPIC", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing", f"-I{HERE}"]
#: For each mode, the flags of the kernels and those of the scheduler.
MODES = {
    "plain": ([], []),
    "count": (["-DCOUNTING"], []),
    "address": (["-fsanitize=address", "--param=asan-stack=0"], []),
    "thread": (["-fsanitize=thread"], ["-DWITH_TSAN"]),
}
ONE_LAUNCH_AT_A_TIME = threading.Lock()


def _bare(operation):
    raise AssertionError(f"{operation} would run on CuPy's current device; use the engine's xp")


class DeviceMemory(np.ndarray):
    """An array on the device. It may be sliced and fetched, but only ``xp`` may compute with it.

    CuPy's own operators and methods run on the current device, which need not hold the array.
    """

    @property
    def __cuda_array_interface__(self):
        return self.__array_interface__

    def get(self):
        return np.array(self.view(np.ndarray))

    def __repr__(self):
        return f"DeviceMemory({self.get()})"

    def __array_ufunc__(self, ufunc, *_, **__):
        _bare(ufunc.__name__)

    def __array_function__(self, function, types, arguments, keywords):
        if function not in (np.shape, np.ndim, np.size):
            _bare(function.__name__)
        return function(*on_host(arguments), **keywords)

    def __getitem__(self, key):
        if any(isinstance(x, list | np.ndarray) for x in (key if type(key) is tuple else [key])):
            _bare("indexing by an array")
        return super().__getitem__(key)

    def __setitem__(self, key, value):
        _bare("assignment")

    def astype(self, dtype, copy=True):
        return _bare("astype") if copy or dtype != self.dtype else self

    def reshape(self, *shape):
        found = super().reshape(*shape)
        shares = np.may_share_memory(*on_host([found, self])) or not self.size
        return found if shares else _bare("a reshape that copies")


for _name in ("argsort", "copy", "fill", "flatten", "partition", "put", "ravel", "sort", "take"):
    setattr(DeviceMemory, _name, lambda *_, name=_name, **__: _bare(name))


def on_host(given):
    """The same memory as plain arrays, at any depth of lists, tuples and slabs."""
    if isinstance(given, DeviceMemory):
        return given.view(np.ndarray)
    if isinstance(given, Slab):
        return Slab(**on_host(vars(given)))
    if isinstance(given, dict):
        return {key: on_host(x) for key, x in given.items()}
    if isinstance(given, list | tuple):
        return getattr(given, "_make", type(given))(map(on_host, given))
    return given


def as_cupy_computes(name, arguments, keywords):
    """NumPy's function of that name, but a subnormal float32 is converted or compared as 0."""

    def flushed(x):
        if isinstance(x, list | tuple):
            return type(x)(map(flushed, x))
        if getattr(x, "dtype", None) != np.float32 or isinstance(x, type):
            return x
        return np.where(abs(x) < np.finfo(np.float32).tiny, np.copysign(np.float32(0), x), x)

    if name == "copyto":
        target, source = arguments
        same = target.dtype == np.asarray(source).dtype
        return np.copyto(target, source if same else flushed(source), **keywords)
    function = getattr(np, name)
    converts = keywords.get("dtype", np.float32) != np.float32
    computes = isinstance(function, np.ufunc) or converts
    return function(*(flushed(arguments) if computes else arguments), **keywords)


class ArrayModule:
    """The CuPy functions that the product may use. Fresh memory holds garbage."""

    NAMES = (
        *("arange", "array", "asarray", "ascontiguousarray", "copyto", "empty", "full", "zeros"),
        *("add", "all", "any", "greater", "isfinite", "maximum", "negative", "square", "subtract"),
        *("argsort", "concatenate", "flatnonzero", "partition", "put", "sort", "stack", "take"),
        *(
            "bitwise_and",
            "copysign",
            "equal",
            "floor_divide",
            "matmul",
            "multiply",
            "not_equal",
            "searchsorted",
            "sum",
            "where",
        ),
    )

    def __init__(self, device):
        self._device = device

    def __getattr__(self, name):
        if name not in self.NAMES:
            raise AttributeError(name)
        return functools.partial(self._call, name)

    def _call(self, name, *arguments, **keywords):
        if any(type(x) is np.ndarray for x in arguments):
            assert name in ("array", "asarray"), f"a host array reached {name}"
            result = np.array(*arguments, **keywords)
        else:
            result = as_cupy_computes(name, on_host(arguments), on_host(keywords))
        if result is None:
            return None
        result = np.asarray(result)
        if result.nbytes > self._device.largest_allocation:
            raise MemoryError(f"out of memory allocating {result.nbytes} bytes")
        if name == "empty":
            result.reshape(-1).view(np.uint8)[:] = 0x7B
        self._device.log.append(f"xp.{name}")
        return result.view(DeviceMemory)


class EmulatedDevice:
    """``edit(file, source)`` may alter a source before it is compiled."""

    def __init__(self, seed=0, mode="plain", edit=None):
        self.xp = ArrayModule(self)
        self.log, self.grids = [], {}
        self.traffic = np.zeros(3, dtype=np.int64)  # requests, bytes, sectors
        self.memory = self.largest_allocation = 2**32
        self._seed, self._mode = seed, mode
        self._edit = edit or (lambda file, source: source)
        self._libraries = {}

    def download(self, array):
        self.log.append(f"download {array.size}")
        return array.get()

    def upload(self, array):
        return self.xp.ascontiguousarray(self.xp.asarray(array))

    def stream(self):
        return 0

    def capture(self, launches):
        """Record the launches with their arguments, as a graph does."""
        recorded, before = [], len(self.log)
        self.launch = lambda *launch: recorded.append(launch)
        try:
            launches()
        finally:
            del self.launch
        assert len(self.log) == before, "only launches can be captured"

        def replay():
            self.log.append("graph")
            for launch in recorded:
                self.launch(*launch)

        return replay

    def free_bytes(self):
        return self.memory

    def describe(self):
        return {"device": "PTX executor", "capability": "7.5", "runtime": 13_000, "cupy": "14.2.0"}

    def address(self, array):
        assert isinstance(array, DeviceMemory), "a host array reached a kernel"
        return array.ctypes.data

    def launch(self, kernel, grid, arguments):
        scalar = [isinstance(x, np.int32) for x in arguments]
        assert [32 if s else 64 for s in scalar] == self._library(kernel)[1][kernel]
        words = [int(x) if s else self.address(x) for x, s in zip(arguments, scalar, strict=True)]
        self.execute(kernel, grid, words)

    def _library(self, kernel):
        file = KERNELS[kernel][0]
        if file not in self._libraries:
            self._libraries[file] = load(self._edit(file, kernel_source(file)), self._mode)
        return self._libraries[file]

    def execute(self, kernel, grid, words):
        library = self._library(kernel)[0]
        assert grid[0] >= 1
        assert 1 <= grid[1] <= 65_535
        self._seed += 1
        self.log.append(kernel)
        self.grids[kernel] = grid
        with ONE_LAUNCH_AT_A_TIME:
            traffic = np.ctypeslib.as_array((ctypes.c_int64 * 3).in_dll(library, "traffic"))
            traffic[:] = 0
            failure = library.launch(
                library[f"kernel_{kernel}"],
                library.poison_shared,
                (ctypes.c_int64 * len(words))(*words),
                *map(int, grid),
                self._seed,
            )
            self.traffic += traffic
        if failure:
            raise RuntimeError(f"{kernel}: {failure.decode()}")


@functools.cache
def load(source, mode):
    path, signatures = build(source, mode)
    library = ctypes.CDLL(str(path))
    library.launch.restype = ctypes.c_char_p
    return library, signatures


def build(source, mode):
    """The shared library that runs a kernel source, and the kernels' signatures."""
    code, signatures = translate(compile_source(source, "compute_75")[0])
    kernel_flags, scheduler_flags = MODES[mode]
    scheduler = _compile((HERE / "runtime.cpp").read_text(), ["-O2", "-c", *scheduler_flags])
    flags = ["-O1", "-shared", "-Wl,-Bsymbolic", *kernel_flags, str(scheduler)]
    return _compile(code, flags), signatures


def _compile(code, flags):
    key = f"{code}{flags}{(HERE / 'runtime.hpp').read_text()}"
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.o"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            source, output = Path(folder, "source.cpp"), Path(folder, "output")
            source.write_text(code)
            environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
            subprocess.run(
                ["g++", *FLAGS, source, *flags, "-o", output], check=True, env=environment
            )
            output.replace(path)
    return path
