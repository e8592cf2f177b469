"""Worst VaR of very many fitted risks, and of large samples."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench import zoo
from bench.cases import LEVEL
from bench.conftest import report, seconds, width
from bench.memory import afresh, peak_growth, resident


def lomaxes(n_risks):
    return stats.lomax(np.linspace(1.5, 0.5, n_risks))


def peak_for_lomaxes(n_risks):
    ra.worst_var(lomaxes(n_risks), LEVEL)
    return resident("VmHWM")


def test_array_laws(unit):
    few, base = seconds(lambda: ra.worst_var(lomaxes(1000), LEVEL), 9)
    many, time = seconds(lambda: ra.worst_var(lomaxes(100_000), LEVEL), 3)
    assert few.lower - 0.005 <= 146_835_442.35 <= few.upper + 0.005
    assert many.lower - 500 <= 6.40525877e11 <= many.upper + 500
    report("units, 1,000 Lomax", base / unit, at_most=0.1, detail=f"{base * 1e3:.0f} ms")
    report("width, 1,000 Lomax", width(few), at_most=1e-6)
    report("time, 100,000 Lomax over 1,000", time / base, at_most=150, detail=f"{time:.2f} s")
    report("peak GB, 100,000 Lomax", afresh(peak_for_lomaxes, 100_000) / 1e9, at_most=1)


@pytest.mark.parametrize(
    ("name", "make", "target"),
    [
        (
            "1,000 Lomax, a sample and a Poisson",
            lambda rng: [lomaxes(1000), rng.lognormal(5, 2, 10_000), stats.poisson(30)],
            2,
        ),
        ("fitted 1000", lambda rng: zoo.fitted(rng, 1000), 1),
        ("uncommon 1000", lambda rng: zoo.uncommon(rng, 1000), 10),
    ],
)
def test_a_thousand_of_any_kind(unit, name, make, target):
    zoo.load_the_engine()
    times = []
    for seed in range(3):
        bound, time = seconds(partial(ra.worst_var, make(np.random.default_rng(seed)), LEVEL))
        assert bound.converged
        times.append(time)
    report(f"units, {name}, slowest of 3 seeds", max(times) / unit, at_most=target)


def on_samples(function, n_risks, n_rows):
    """Time over that of a sort, extra memory over the input's, and the width."""
    rng = np.random.default_rng(0)
    table = rng.lognormal(size=(n_risks, n_rows))
    table *= zoo.scales(rng, n_risks)[:, None]
    zoo.load_the_engine()
    (bound, ours), growth = peak_growth(lambda: seconds(lambda: function(table.T, LEVEL)))
    return ours / seconds(lambda: np.sort(table), 2)[1], growth / table.nbytes, width(bound)


@pytest.mark.parametrize(("n_risks", "n_rows"), [(1000, 100_000), (50, 1_000_000)])
@pytest.mark.parametrize(
    ("function", "sorts", "inputs"), [(ra.worst_var, 4, 0.5), (ra.best_var, 20, 3)]
)
def test_samples(function, sorts, inputs, n_risks, n_rows):
    time, memory, gap = afresh(on_samples, function, n_risks, n_rows)
    assert gap <= 1e-3
    name = f"{function.__name__}, {n_risks:,} × {n_rows:,} samples"
    report(f"time over np.sort, {name}", time, at_most=sorts, detail=f"width {gap:.1e}")
    report(f"extra memory over the input, {name}", memory, at_most=inputs)
