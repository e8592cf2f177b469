import importlib.util
import sys
import types

import numpy as np
import pytest

import gpu_ra as ra
from gpu_ra import _engine
from gpu_ra._engine import selection
from gpu_ra._files import delimited
from tests.emulator.device import EmulatedDevice


def pytest_configure(config):
    """Examples are seeded. A run that leaves out the slow tests also draws fewer of them."""
    if importlib.util.find_spec("hypothesis"):
        from hypothesis import HealthCheck, settings

        settings.register_profile(
            "seeded",
            derandomize=True,
            deadline=None,
            max_examples=12 if "not slow" in config.option.markexpr else 40,
            database=None,
            suppress_health_check=list(HealthCheck),
        )
        settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test of the CUDA engine is marked ``gpu``."""
    for item in items:
        given = getattr(getattr(item, "callspec", None), "params", {})
        if "cuda" in getattr(item, "fixturenames", ()) or given.get("backend") == "cuda":
            item.add_marker(pytest.mark.gpu)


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
    """The CUDA engine: on a real GPU if there is one, and otherwise on the PTX executor.

    Tests that are asked for with ``-m gpu`` must have hardware, unless this is a rehearsal.
    """
    option = request.config.option
    by_name = "gpu" in option.markexpr.replace("not gpu", "")
    if not (by_name or selection.gpu_present()):
        request.getfixturevalue("emulated")
    engine = selection.select_engine("cuda")
    card = engine.device.describe()["device"]
    if by_name and card in ("PTX executor", "stand-in") and not option.rehearse:
        pytest.fail(f"this test needs a GPU, and was given the {card}")
    return engine


@pytest.fixture
def cupy(cuda):
    """The real CuPy, with a device for it."""
    if isinstance(cuda.device, EmulatedDevice):
        pytest.skip("it needs a GPU, or .ci/gpu --rehearse")
    return importlib.import_module("cupy")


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


@pytest.fixture(params=["whole", "in blocks"])
def read(tmp_path, request, monkeypatch):
    """Read some text as a loss file."""
    if request.param == "in blocks":  # as a large file is read
        for name, value in (
            ("_SMALL_BYTES", 0),
            ("_END_BYTES", 16),
            ("_BLOCK_BYTES", 64),
            ("_HEAD_LINES", 3),
        ):
            monkeypatch.setattr(delimited, name, value)

    def read(content, **options):
        path = tmp_path / "losses.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        risks = ra.read_losses(path, **options)
        return {name: x.tolist() if hasattr(x, "tolist") else x for name, x in risks.items()}

    return read
