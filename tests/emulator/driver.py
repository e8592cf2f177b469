"""The real CuPy, over a stand-in for the CUDA driver: any number of GPUs in host memory.

CuPy's compiled modules call each other through capsules, which are replaced before it is imported.
Our kernels go to the PTX executor. CuPy's own compile and launch, and take their values from NumPy.
This rests on CuPy's internals, so the Makefile pins its version.
"""

import ctypes
import functools
import importlib
import itertools
import os
import sys
import threading
import time
from ctypes import c_float, c_int, c_size_t, c_ssize_t, c_uint, c_void_p, py_object
from types import SimpleNamespace

import numpy as np

from gpu_ra._engine.kernel_table import KERNELS
from tests.emulator.device import CACHE, ArrayModule, EmulatedDevice, as_cupy_computes

TYPES = {
    "int": c_int,
    "unsigned int": c_uint,
    "size_t": c_size_t,
    "intptr_t": c_ssize_t,
    "float": c_float,
}
WITHOUT_EFFECT = (
    *("deviceSynchronize", "eventDestroy", "eventQuery", "eventSynchronize"),
    *("graphDestroy", "graphExecDestroy", "moduleUnload", "streamDestroy", "streamSynchronize"),
)
HANDLES = ("eventCreateWithFlags", "moduleLoadData", "streamCreateWithPriority")
NATIVE = ("asarray", "empty", "zeros")  # these launch no kernel on what we give them
#: These call the driver behind CuPy's back, or read what a kernel found.
THRUST = ("argsort", "flatnonzero", "partition", "sort")


class Driver:
    """Methods in camel case stand in for CuPy's functions of those names."""

    def __init__(self, n_devices, memory, capability=(8, 0)):
        self.n_devices, self.memory, self.capability = n_devices, memory, capability
        self.executor = EmulatedDevice()
        self.contexts, self.faults, self.graphs_launched, self.largest_pinned = set(), [], 0, 0
        self._blocks, self._objects, self._captures, self._kept = {}, {}, {}, []
        self._thread, self._handles = threading.local(), itertools.count(1000)

    def install(self):
        assert "cupy" not in sys.modules
        os.environ |= {
            "CUPY_CACHE_DIR": str(CACHE / "cupy"),
            "CUPY_GPU_MEMORY_LIMIT": str(self.memory),
        }
        for module in map(_load_alone, ("runtime", "driver")):
            for name in module.__pyx_capi__:
                if name in WITHOUT_EFFECT:
                    self._replace(module, name, lambda *_: 0)
                elif name in HANDLES:
                    self._replace(module, name, lambda *_: next(self._handles))
                elif hasattr(self, name):
                    self._replace(module, name, getattr(self, name))
        import cupy

        for name in set(ArrayModule.NAMES) - set(NATIVE):
            setattr(cupy, name, functools.partial(_by_numpy, cupy, name, getattr(cupy, name)))
        get = cupy.ndarray.get
        cupy.ndarray.get = lambda *given, **named: _get(cupy, get, *given, **named)
        return self

    def used(self, device):
        return sum(block.size for owner, block in self._blocks.values() if owner == device)

    def getDeviceCount(self):
        return self.n_devices

    def getDevice(self):
        return getattr(self._thread, "device", 0)

    ctxGetDevice = getDevice

    def setDevice(self, device):
        self._thread.device = device
        self.contexts.add(device)  # as CUDA does from version 12

    def _ensure_context(self):
        self.setDevice(self.getDevice())

    def ctxGetCurrent(self):
        return int(hasattr(self._thread, "device"))

    def driverGetVersion(self):
        return 13_000

    runtimeGetVersion = driverGetVersion

    def deviceGetAttribute(self, attribute, device):
        return {75: self.capability[0], 76: self.capability[1]}.get(attribute, 0)

    def deviceCanAccessPeer(self, device, peer):
        return 0  # so CuPy raises if one of its kernels is given another GPU's array

    def getDeviceProperties(self, device):
        major, minor = self.capability
        return {"name": b"stand-in", "major": major, "minor": minor, "totalGlobalMem": self.memory}

    def memGetInfo(self):
        self._ensure_context()
        return self.memory - self.used(self.getDevice()), self.memory

    def malloc(self, size):
        self._ensure_context()
        return self._allocate(self.getDevice(), size)

    def hostAlloc(self, size, flags):
        self.largest_pinned = max(self.largest_pinned, size)
        return self._allocate(None, size)

    def pointerGetMemoryType(self, pointer):
        return 0  # memory that the driver does not know

    def free(self, pointer):
        del self._blocks[pointer]

    freeHost = free

    def memcpy(self, target, source, size, *_):
        ctypes.memmove(target, source, size)

    memcpyAsync = memcpy

    def memset(self, target, value, size, *_):
        ctypes.memset(target, value, size)

    memsetAsync = memset

    def eventRecord(self, event, stream):
        self._objects[event] = time.perf_counter()

    def eventElapsedTime(self, start, stop):
        return 1e3 * (self._objects[stop] - self._objects[start])

    def moduleGetFunction(self, module, name):
        return self._handle(name)

    def launchKernel(self, function, x, y, z, *rest):
        *block, _, stream, parameters, _ = rest
        if (kernel := self._objects[function]) not in KERNELS:
            return
        kinds, words = KERNELS[kernel][1].split(), []
        for kind, at in zip(kinds, (c_void_p * len(kinds)).from_address(parameters), strict=True):
            words.append((c_int if kind == "int" else c_ssize_t).from_address(at).value)
            assert kind == "int" or self._owner(words[-1]) == self.getDevice(), (
                "another GPU's array"
            )
        assert (z, *block) == (1, 256, 1, 1)
        launch = functools.partial(self.executor.execute, kernel, (x, y), words)
        self._captures[stream].append(launch) if stream in self._captures else launch()

    def streamBeginCapture(self, stream, *_):
        assert stream, "the default stream cannot be captured"
        self._captures[stream] = []

    def streamIsCapturing(self, stream):
        return stream in self._captures

    def streamEndCapture(self, stream):
        return self._handle(self._captures.pop(stream))

    def graphInstantiate(self, graph):
        return graph

    def graphLaunch(self, graph, stream):
        self.graphs_launched += 1
        for launch in self._objects[graph]:
            launch()

    def _handle(self, value):
        self._objects[handle := next(self._handles)] = value
        return handle

    def _allocate(self, owner, size):
        assert not self._captures, "nothing may be allocated during a capture"
        block = np.full(size + 512, 0x7B, np.uint8)
        block = block[-block.ctypes.data % 512 :][:size]
        self._blocks[block.ctypes.data] = owner, block
        return block.ctypes.data

    def _owner(self, pointer):
        if not pointer:  # an empty array's
            return self.getDevice()
        blocks = self._blocks.copy().items()
        return next(owner for at, (owner, block) in blocks if at <= pointer < at + block.size)

    def _replace(self, module, name, function):
        """A capsule is named by its C signature. A callback cannot raise, so faults are listed."""
        signature = _capsule_name(module.__pyx_capi__[name])
        result, arguments = signature.decode().rstrip(")").split("(")
        arguments = [] if arguments == "void" else [x.strip() for x in arguments.split(",")]
        wanted = sum("__pyx_" not in x for x in arguments)
        kinds = [
            py_object if "PyObject" in x else c_void_p if "*" in x else TYPES.get(x, c_int)
            for x in (result.strip(), *arguments)
        ]

        def callback(*given):
            try:
                return function(*given[:wanted])
            except Exception as error:
                self.faults.append(f"{name}: {error!r}")
                return 0

        self._kept.append((pointer := ctypes.PYFUNCTYPE(*kinds)(callback), signature))
        module.__pyx_capi__[name] = _new_capsule(ctypes.cast(pointer, c_void_p), signature, None)
        setattr(module, name, function)


_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_new_capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, ctypes.c_char_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _load_alone(name):
    return importlib.import_module(f"cupy_backends.cuda.api.{name}")


def _on_host(cupy, x):
    if isinstance(x, list | tuple):
        return type(x)(_on_host(cupy, item) for item in x)
    if not isinstance(x, cupy.ndarray):
        return x
    interface = x.__cuda_array_interface__ | {"version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=x))


def _get(cupy, real, array, *arguments, **keywords):
    """CuPy packs a strided array with a kernel of its own, so its values come from NumPy too."""
    found = real(array, *arguments, **keywords)
    found[...] = _on_host(cupy, array)
    return found


def _by_numpy(cupy, name, real, *arguments, **keywords):
    """Let CuPy check the call and allocate its result, and then write NumPy's values there."""
    on_host = functools.partial(_on_host, cupy)
    values = as_cupy_computes(
        name, on_host(arguments), {k: on_host(x) for k, x in keywords.items()}
    )
    result = (
        cupy.empty(values.shape, values.dtype) if name in THRUST else real(*arguments, **keywords)
    )
    if values is not None:
        assert (result.shape, result.dtype) == (values.shape, values.dtype)
        on_host(result)[...] = values
    return result
