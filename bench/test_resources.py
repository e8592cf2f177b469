"""Memory, each figure from a fresh process, and the gain from a second worker."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import gpu_ra as ra
from bench import cold
from bench.cases import LEVEL, paretos
from bench.conftest import mpiexec, report, seconds
from gpu_ra._matrix.placement import WORK_BYTES_PER_ROW


def measure(*arguments, ranks=0):
    launcher = mpiexec(ranks) if ranks else []
    command = [*launcher, sys.executable, "-m", "bench.memory", *map(str, arguments)]
    lines = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[1]).splitlines()
    return [tuple(map(int, line.split())) for line in lines]


@pytest.mark.parametrize(("kind", "target"), [("distinct", 13), ("repeated", 5)])
def test_bytes_a_cell(kind, target):
    ((growth, _),) = measure(kind, 500, 2**17)
    assert growth > 0
    report(
        f"peak bytes a cell, {kind} marginals",
        (growth - WORK_BYTES_PER_ROW * 2**17) / (500 * 2**17),
        at_most=target,
    )


@pytest.mark.parametrize(
    ("kind", "n_risks", "power", "target"), [("distinct", 10_000, 17, 8), ("variance", 10, 24, 4)]
)
def test_large_runs(kind, n_risks, power, target):
    ((growth, peak),) = measure(kind, n_risks, 2**power)
    assert peak > growth > 8 * 2**power  # tiles keep the row sums, but need not keep the cells
    report(f"peak GB, {kind}, {n_risks:,} risks × 2^{power} rows", peak / 1e9, at_most=target)


def test_each_of_two_ranks_holds_half():
    ((alone, _),), shares = measure("ring", 500, 2**17), measure("ring", 500, 2**17, ranks=2)
    assert len(shares) == 2
    report(
        "the larger of two ranks' shares of the memory",
        max(growth for growth, _ in shares) / alone,
        at_most=0.55,
    )


def lower_end(level):
    return ra.worst_var(paretos(60), level, n_rows=2**16, max_sweeps=4, backend="cpu").lower


def test_a_second_worker():
    jobs, times, results = [ra.Job(lower_end, LEVEL - k / 1000) for k in range(16)], [], []
    for n_workers in (1, 2):
        with ProcessPoolExecutor(
            n_workers, multiprocessing.get_context("spawn"), ra.set_num_threads, (1,)
        ) as pool:
            result, time = seconds(lambda: ra.run_batch(jobs, executor=pool), 3)
        times.append(time)
        results.append(result)
    assert results[0] == results[1]
    report(
        "batch speed-up from a second worker",
        times[0] / times[1],
        1.7,
        detail=f"{times[0]:.1f} s against {times[1]:.1f} s",
    )


@pytest.mark.parametrize("job", cold.JOBS)
def test_a_cold_start(job, tmp_path):
    def first_call(name, *arguments):
        command = [sys.executable, "-m", "bench.cold", job, *arguments]
        empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / name)}
        return float(subprocess.check_output(command, env=empty, cwd=Path(__file__).parents[1]))

    plain, auto = (first_call(backend, backend) for backend in ("numpy", "auto"))
    assert plain > 0
    report(f"cold start over NumPy's time, {job}", auto / plain, at_most=2, detail=f"{auto:.1f} s")
    report(
        f"cold start over time_limit=2, {job}", first_call("limited", "auto", "2") / 2, at_most=1.25
    )
