"""Worst VaR under a cap on the variance, in states, and with trusted rows."""

import numpy as np
import pytest

import gpu_ra as ra
from bench import zoo
from bench.conftest import report, seconds, width

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def test_identical_loans():
    n_loans, chance, correlation = 10_000, 0.049, 0.0157
    variance = n_loans * chance * (1 - chance) * (1 + (n_loans - 1) * correlation)
    limit = n_loans * chance + np.sqrt(variance * 0.95 / 0.05)
    loans = [ra.discrete([0, 1], [1 - chance, chance])] * n_loans
    bound, time = seconds(lambda: ra.worst_var(loans, 0.95, max_correlation=correlation))
    assert bound.upper <= limit
    gap = 100 * (1 - bound.lower / limit)
    report("% under the variance bound, 10,000 loans", gap, at_most=0.5, detail=f"{time:.1f} s")


def capped(rng):
    return zoo.fitted(rng, 100), {"max_correlation": 0.1}


def in_states(rng):
    labels = rng.integers(10, size=100_000)
    table = np.transpose(zoo.simulated(rng, 20, labels.size)) * (1 + labels[:, None] / 5)
    return table, {"factor": labels}


def trusted(rng):
    return np.transpose(zoo.simulated(rng, 20, 100_000)), {"trusted": 0.9}


@pytest.mark.parametrize(("make", "percent"), [(capped, 2), (in_states, 1), (trusted, 1)])
def test_what_is_known(unit, make, percent):
    zoo.load_the_engine()
    widths, times = [], []
    for seed in range(3):
        risks, known = make(np.random.default_rng(seed))
        bound, time = seconds(lambda: ra.worst_var(risks, 0.995, **known))  # noqa: B023
        assert bound.lower <= ra.worst_var(risks, 0.995).upper
        widths.append(100 * width(bound))
        times.append(time / unit)
    report(f"width, %, {make.__name__}, widest of 3 seeds", max(widths), at_most=percent)
    report(f"units, {make.__name__}, slowest of 3 seeds", max(times), at_most=10)
