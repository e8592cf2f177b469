"""``gpu-ra doctor``: each backend's state, and on a GPU a report that can be sent to us."""

import platform
import time
import traceback
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from gpu_ra._api.measures import best_es, min_variance, worst_var
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.host import get_num_threads
from gpu_ra._engine.selection import BackendError, gpu_present, select_engine
from gpu_ra._engine.self_check import QUICK_SIZES, THOROUGH_SIZES, disagreements
from gpu_ra._io import export
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.rearrange import rearrange
from gpu_ra._version import __version__
from gpu_ra._warnings import collecting

BACKENDS = "numpy", "cpu", "cuda"
REPORT = "gpu-ra-report.json"
BENCHMARK_ROWS = (2**11, 2**16, 2**20)
_RISKS = 8
JOB_RISKS, JOB_ROWS = 1000, 2**17


def _fitted() -> Any:
    from scipy import stats

    rng = np.random.default_rng(0)
    scales, shapes = 10 ** rng.uniform(0, 2, (3, JOB_RISKS // 3)), rng.random(JOB_RISKS // 3)
    families = (
        (stats.lognorm, 0.4 + shapes),
        (stats.genpareto, 0.4 * shapes),
        (stats.gamma, 1 + 5 * shapes),
    )
    return [family(shape, scale=own) for (family, shape), own in zip(families, scales, strict=True)]


#: Jobs of the size that a GPU node is booked for, each on some backend.
JOBS: dict[str, Callable[[str], object]] = {
    "best ES of fitted laws": lambda on: best_es(_fitted(), 0.975, backend=on),
    "least variance of fitted laws": lambda on: min_variance(_fitted(), backend=on),
    "worst VaR on a fixed grid": lambda on: worst_var(
        _fitted(), 0.995, n_rows=JOB_ROWS, max_sweeps=1, backend=on
    ),
}


def doctor(given: Namespace) -> int:
    """Status 1 means a backend gives wrong results, or one that is wanted cannot be used."""
    versions = {
        "gpu_ra": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    print(
        ", ".join(f"{name} {version}" for name, version in versions.items()),
        f"on {get_num_threads()} thread(s)",
    )
    backends = {name: _examine(name) for name in BACKENDS if given.backend in (None, name)}
    working = [name for name, found in backends.items() if found["state"] == "ok"]
    timed = "cuda" in working and not given.backend
    for name, found in backends.items():
        print(
            f"{name}: {found['state']}",
            *(f"\n  {key}: {value}" for key, value in found.items() if key != "state"),
            sep="",
        )
    timings = [
        [n_rows, *(_time(name, n_rows) for name in working)] for n_rows in BENCHMARK_ROWS if timed
    ]
    if timings:
        print(
            "\nnanoseconds for a cell and step",
            export.text_table(["rows", *working], timings),
            sep="\n",
        )
    jobs = [[job, *_time_job(job, working[-2:])] for job in JOBS if timed]
    if jobs:
        header = ["job", *(f"{name} seconds" for name in working[-2:]), "speed-up"]
        print("\nwhole jobs, host time included", export.text_table(header, jobs), sep="\n")
    on_gpu = gpu_present() or "cuda" in working
    if path := given.report or (REPORT if on_gpu else None):
        report = {
            "format_version": 1,
            "versions": versions,
            "system": platform.platform(),
            "backends": backends,
            "jobs": [
                dict(zip(["job", *working[-2:], "speed-up"], row, strict=True)) for row in jobs
            ],
        }
        export.write_json(
            path,
            report
            | {"timings": [dict(zip(["n_rows", *working], row, strict=True)) for row in timings]},
        )
        print(f"wrote {path}, which holds none of your data; please send it to us")
    faulty = any(found["state"] == "faulty" for found in backends.values())
    needed = given.backend or (on_gpu and "cuda")
    return int(faulty or bool(needed and needed not in working))


def _examine(backend: str) -> dict[str, Any]:
    try:
        engine = select_engine(backend)
    except BackendError as error:
        failed = {"traceback": "".join(traceback.format_exception(error))}
        return {"state": "unavailable", "why": str(error)} | (failed if _is_fault(error) else {})
    on_gpu = isinstance(engine, CudaEngine)
    faults = disagreements(engine, THOROUGH_SIZES if on_gpu else QUICK_SIZES)
    found = {"state": "faulty", "differs from numpy in": faults} if faults else {"state": "ok"}
    return found | (engine.device.describe() if isinstance(engine, CudaEngine) else {})


def _is_fault(error: BackendError) -> bool:
    """Whether a GPU is there and something raised, as when a kernel fails to compile."""
    cause = error.__cause__
    return cause is not None and not isinstance(cause, ImportError) and gpu_present()


def _time(backend: str, n_rows: int) -> float:
    matrix = QuantileMatrix.from_marginals(
        [lambda u: (1 - u) ** -0.5] * _RISKS, n_rows, backend=backend
    )
    rearrange(matrix, max_sweeps=1, backend=backend)
    start = time.perf_counter()
    sweeps = rearrange(matrix, max_sweeps=4, backend=backend).sweeps
    return round((time.perf_counter() - start) / (sweeps * n_rows * _RISKS) * 1e9, 2)


def _time_job(job: str, backends: list[str]) -> list[float]:
    """The seconds on each backend, and the first over the last."""
    times = []
    for backend in backends:
        start = time.perf_counter()
        with collecting(silent=True):
            JOBS[job](backend)
        times.append(time.perf_counter() - start)
    return [round(x, 2) for x in (*times, times[0] / times[-1])]
