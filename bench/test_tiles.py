"""One sweep of each kind: against the baseline's, on a second thread and on a second rank."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, paretos
from bench.conftest import mpiexec, report, seconds
from bench.memory import afresh, resident
from bench.sweep import sweep_time

ROOT = Path(__file__).parents[1]
RELEASE = "114ec4a"


@pytest.mark.parametrize(("power", "n_risks"), [(16, 100), (20, 32)])
def test_a_sweep_against_the_baseline(power, n_risks):
    """Ours includes its values and its start, and the baseline's does not."""
    matrix = ra.QuantileMatrix.from_marginals(paretos(n_risks), 2**power, (LEVEL, 1))
    columns = np.ascontiguousarray(matrix.to_numpy().T)
    shuffled = baseline.shuffled(columns)
    _, time = seconds(lambda: baseline.sweep(shuffled, columns[:, ::-1], shuffled.sum(axis=0)))
    for kind in ("tiles", "whole columns"):
        ours = sweep_time(n_risks, 2**power, kind == "tiles")
        detail = f"{time / columns.size * 1e9:.0f} against {ours / columns.size * 1e9:.1f} ns"
        assert ours > 0
        report(f"first sweep in {kind}, 2^{power} rows", time / ours, detail=detail)


def test_a_second_thread():
    times = []
    for n_threads in (1, 2):
        ra.set_num_threads(n_threads)
        times.append(sweep_time(200, 2**17, tiled=True, repeats=15))
    ra.set_num_threads(None)
    assert min(times) > 0
    report("speed-up from a second thread, tiles, 2^17 rows", times[0] / times[1], 1.8)


def test_a_second_rank():
    one, two = (
        float(subprocess.check_output([*mpiexec(n), sys.executable, "-m", "bench.sweep"], cwd=ROOT))
        for n in (1, 2)
    )
    assert min(one, two) > 0
    detail = f"{one:.2f} s against {two:.2f} s"
    report("speed-up from a second rank, tiles, 200 × 2^17", one / two, 1.8, detail=detail)


VARIANCE_RUN = """
import time, gpu_ra as ra
from scipy import stats
risks = [stats.lognorm(1)] * {n_risks}
interval = ra.convex_lower_bound(risks).interval
ra.check_mixability(risks, interval, n_rows=2**16, backend="cpu")
start = time.perf_counter()
result = ra.check_mixability(risks, interval, n_rows=2**22, backend="cpu")
print(time.perf_counter() - start, result.variances[-1])
"""


@pytest.mark.parametrize("n_risks", [3, 10])
def test_mixability_against_the_release(tmp_path, n_risks):
    packed = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", tmp_path], input=packed, check=True)
    for name in ("kernels", "cpu_fallback"):
        (tmp_path / name).rename(tmp_path / "gpu_ra" / name)
    command = [sys.executable, "-c", VARIANCE_RUN.format(n_risks=n_risks)]
    (then, goal), (now, variance) = (
        map(float, subprocess.check_output(command, cwd=folder).split())
        for folder in (tmp_path, ROOT)
    )
    assert variance > 0
    detail = f"{then:.1f} s against {now:.1f} s, to {variance / goal:.2f} times its variance"
    name = f"check_mixability at 2^22 rows, {n_risks} × LogN(0,1), speed-up on {RELEASE}"
    report(name, then / now, 3, detail=detail)


def peak_for_a_bracket(n_risks, n_rows):
    bound = ra.worst_var(paretos(n_risks), LEVEL, n_rows=n_rows)
    return bound.upper - bound.lower, resident("VmHWM")


def test_the_memory_of_a_bracket():
    gap, peak = afresh(peak_for_a_bracket, 10_000, 2**17)
    assert gap > 0
    report("peak GB, bracket of 10,000 distinct risks × 2^17 rows", peak / 1e9, at_most=1)
