"""Wrappers of an engine's device, which count or time what it is asked to do."""

import importlib.util
import time
from collections import defaultdict
from typing import NamedTuple

from gpu_ra._engine.selection import cuda_engine

#: The quickest engine that this node has for its host.
HOST = "cpu" if importlib.util.find_spec("numba") else "numpy"


class _Wrapper:
    def __init__(self, device):
        self._device = device

    def __getattr__(self, name):
        return getattr(self._device, name)


class Counter(_Wrapper):
    """A graph counts as the launches that it holds. A wait is a copy to the host."""

    launches = waits = blocks = 0

    def launch(self, kernel, grid, arguments):
        self.launches += 1
        if "sweep" in kernel or "scatter" in kernel:
            self.blocks = max(self.blocks, grid[0] * grid[1])
        self._device.launch(kernel, grid, arguments)

    def download(self, array):
        self.waits += 1
        return self._device.download(array)

    def capture(self, launches):
        before = self.launches
        graph = self._device.capture(launches)
        held, self.launches = self.launches - before, before

        def replay():
            self.launches += held
            graph()

        return launches if graph is launches else replay


class Timer(_Wrapper):
    """Times each launch between two events, and so makes no graphs."""

    def __init__(self, device):
        super().__init__(device)
        self.events = defaultdict(list)

    def launch(self, kernel, grid, arguments):
        import cupy

        start, stop = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        self._device.launch(kernel, grid, arguments)
        stop.record()
        self.events[kernel].append((start, stop))

    def capture(self, launches):
        return launches

    def seconds(self, kernel):
        import cupy

        self.events[kernel][-1][1].synchronize()
        return sum(cupy.cuda.get_elapsed_time(*pair) for pair in self.events[kernel]) / 1e3


class Measured(NamedTuple):
    bound: object
    seconds: float
    launches: int
    waits: int
    blocks: int  #: the most in one launch of a sweep

    @property
    def backend(self):
        """The one that really ran: a job that closes by theorem may launch nothing."""
        return (
            "host only"
            if self.bound.backend == "cuda" and not self.launches
            else self.bound.backend
        )


def measured(call):
    """The engine's graphs outlive a call, so it keeps one counter for good."""
    engine = cuda_engine()
    counter = engine.device = (
        engine.device if isinstance(engine.device, Counter) else Counter(engine.device)
    )
    counter.launches = counter.waits = counter.blocks = 0
    start = time.perf_counter()
    bound = call()
    seconds = time.perf_counter() - start
    return Measured(bound, seconds, counter.launches, counter.waits, counter.blocks)
