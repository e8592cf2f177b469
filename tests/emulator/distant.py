"""An engine that keeps a GPU's rules for its arrays, and is as quick as the host's."""

import numpy as np

from gpu_ra.cpu_fallback._compiled_engine import CompiledEngine
from tests.emulator.device import DeviceMemory, EmulatedDevice, on_host


class Distant:
    """The compiled engine with a memory of its own. It lists the sizes of what crosses over."""

    name = "cuda"

    def __init__(self):
        self._device, self._engine = EmulatedDevice(), CompiledEngine()
        self.xp, self.crossed = self._device.xp, []

    def upload(self, array):
        if not isinstance(array, DeviceMemory):
            self.crossed.append(np.size(array))
        return self._device.upload(array)

    def download(self, array):
        self.crossed.append(array.size)
        return array.get()

    def match(self, x, y):
        return self._engine.match(*on_host([x, y])).view(DeviceMemory)

    def __getattr__(self, name):
        operation = getattr(self._engine, name)
        return lambda *given, **named: operation(*on_host(given), **named)
