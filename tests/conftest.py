import sys
import types

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpu_ra as ra
from gpu_ra import _engine
from gpu_ra._engine import selection
from tests.emulator.device import EmulatedDevice

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def danish(data):
    return ra.read_losses(data("danishmulti.csv"), columns=["Building", "Contents", "Profits"])


@pytest.fixture
def install_device(monkeypatch):
    """Put stand-ins for GPUs where the library looks for CuPy's. The rest is the real thing."""

    def install(*devices):
        module = types.ModuleType("cupy_device")
        module.device_count, module.current_device = lambda: len(devices), lambda: 0
        module.CupyDevice = lambda number: devices[number]
        monkeypatch.setitem(sys.modules, "gpu_ra._engine.cupy_device", module)
        monkeypatch.setattr(_engine, "cupy_device", module, raising=False)
        return devices[0]

    return install


@pytest.fixture
def emulated(install_device, monkeypatch):
    """The PTX executor as the only GPU. Other tests cover the self-check, which it skips."""
    monkeypatch.setattr(selection, "disagreements", lambda engine: [])
    return install_device(EmulatedDevice())


@pytest.fixture
def cuda(request):
    """The CUDA engine: on a real GPU if there is one, and otherwise on the PTX executor."""
    if not selection.gpu_present():
        request.getfixturevalue("emulated")
    return selection.select_engine("cuda")


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    if request.param == "cuda":
        request.getfixturevalue("cuda")
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    ra.set_num_threads(None)
