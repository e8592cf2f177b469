"""Timing, and the table of targets that ends a run. A missed target fails the run."""

import functools
import platform
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpu_ra as ra
from bench import baseline, zoo
from bench.cases import LEVEL, SIX
from gpu_ra._engine.selection import gpu_present
from gpu_ra._io.export import text_table

ROWS = []


def seconds(call, repeats=1):
    """The last result, and the least time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


def report(measure, figure, at_least=None, at_most=None, detail=""):
    target = f"≥ {at_least:g}" if at_least else f"≤ {at_most:g}" if at_most else ""
    if isinstance(figure, str):
        ROWS.append([measure, figure, target, "", detail])
    else:
        met = (at_least or -np.inf) <= figure <= (at_most or np.inf)
        ROWS.append(
            [
                measure,
                f"{figure:.3g}" if abs(figure) < 1000 else f"{figure:.0f}",
                target,
                target and ("met" if met else "MISSED"),
                detail,
            ]
        )


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    zoo.load_the_engine()


@pytest.fixture(scope="session")
def unit():
    """The baseline's time on its 8-risk case, in which other times are stated."""
    call = functools.partial(baseline.worst_var_range, SIX[0].marginals(), LEVEL, SIX[0].n_rows)
    time = seconds(call, 3)[1]
    report("the unit: seconds for the baseline's 8-risk case", time)
    return time


def mpiexec(n_ranks):
    own = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return [own or "mpiexec", "-n", str(n_ranks)]


def width(bound):
    return (bound.upper - bound.lower) / abs(bound.value)


@pytest.fixture
def timed(benchmark):
    """Time our side with pytest-benchmark, after a run that warms the kernels."""

    def timed(call, rounds=5):
        result = benchmark.pedantic(call, rounds=rounds, warmup_rounds=1)
        return result, benchmark.stats.stats.min

    return timed


def pytest_sessionfinish(session):
    """Tests go on past a miss, so that the table is whole."""
    if any("MISSED" in row for row in ROWS):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    info = Path("/proc/cpuinfo")
    cpu = (
        info.read_text().split("model name")[1].split("\n")[0].strip("\t: ")
        if info.exists()
        else platform.processor()
    )
    terminalreporter.section("targets")
    gpu = "a GPU" if gpu_present() else "no GPU"
    terminalreporter.line(f"{cpu}, {ra.get_num_threads()} threads, {gpu}, NumPy {np.__version__}")
    terminalreporter.line(
        text_table(["measure", "measured", "target", "", "detail"], ROWS) if ROWS else ""
    )
