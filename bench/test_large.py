"""The jobs of ``bench.large``, and how closely a time limit is kept."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench import large, zoo
from bench.conftest import report, seconds
from bench.memory import afresh, peak_growth

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


#: For each job in turn: its target in units, and the units that 114ec4a took.
UNITS = dict(
    zip(
        large.JOBS,
        [
            (0.5, 1.0),
            (0.5, 0.7),
            (0.5, 5.1),
            (0.5, 1.3),
            (0.5, 2.6),
            (0.5, 26),
            (5, 121),
            (1, 2.7),
            (3, 22),
            (1, 2.8),
            (2, 5.5),
            (3, 13),
        ],
        strict=True,
    )
)


def test_the_large_jobs(unit):
    speed_ups = []
    for name, (target, released) in UNITS.items():
        time, width, gigabytes, host, lower, upper = large.ask(name, 0, 600)
        assert lower <= upper
        report(
            f"units, {name}", time / unit, at_most=target, detail=f"{time:.2f} s, host {host:.0%}"
        )
        report("    width, %", 100 * width, at_most=1 if "variance" in name else 0.1)
        report("    peak GB", gigabytes, at_most=0.7)
        speed_ups.append(released * unit / time)
    report("speed-up on 114ec4a, geometric mean", stats.gmean(speed_ups), 8)


@pytest.mark.parametrize("name", large.UNEVEN_JOBS)
def test_laws_of_uneven_size(unit, name):
    time, width, gigabytes, host, lower, upper = large.ask(name, 0, 600)
    assert lower <= upper
    detail = f"{time:.2f} s, width {width:.1e}, {gigabytes:.2f} GB, host {host:.0%}"
    report(f"units, {name}", time / unit, at_most=1, detail=detail)


def test_a_thousand_cells(unit):
    time, width, gigabytes, host, lower, upper = large.ask("worst VaR, 1,000 cells", 0, 1200)
    assert lower <= upper
    report(
        "units, 1,000 cells",
        time / unit,
        at_most=100,
        detail=f"{time:.0f} s, width {width:.1e}, host {host:.0%}",
    )
    report("peak GB, 1,000 cells", gigabytes, at_most=2)


def growth_for_samples(question):
    table = zoo.simulated(np.random.default_rng(0), 100, 100_000)
    zoo.load_the_engine()
    return peak_growth(lambda: zoo.QUESTIONS[question](table, None))[1] / (8 * 100 * 100_000)


@pytest.mark.parametrize("question", ["best_es", "min_variance"])
def test_the_memory_of_samples(question):
    growth = afresh(growth_for_samples, question)
    assert growth > 0
    report(f"memory over the input, {question} of 100 × 100,000", growth, at_most=4)


@pytest.mark.parametrize("name", large.JOBS)
def test_a_time_limit_of_one_second(name):
    zoo.load_the_engine()
    question, maker, n_risks = large.JOBS[name]
    build = maker(np.random.default_rng([0, n_risks]), n_risks)
    bound, time = seconds(lambda: question(build(), time_limit=1))
    assert bound.lower <= bound.upper
    report(f"time over a limit of 1 s, {name}", time, at_most=2)


def test_a_time_limit_over_the_zoo():
    zoo.load_the_engine()
    times = {
        f"{name}, {question}": zoo.measured(zoo.portfolio(name, 0), question, time_limit=1)[0]
        for name in zoo.PORTFOLIOS
        for question in zoo.QUESTIONS
    }
    slowest = max(times, key=times.get)
    assert times[slowest] > 0
    report("time over a limit of 1 s, most in the zoo", times[slowest], at_most=2, detail=slowest)


LIMITED = {
    "10,000 laws": lambda rng: partial(ra.best_es, zoo.fitted(rng, 10_000), 0.975),
    "2,000 loans in a factor model": lambda rng: partial(
        ra.worst_var,
        ra.one_factor_credit(rng.lognormal(size=2000), rng.uniform(0.002, 0.05, 2000), 0.2),
        0.999,
    ),
    "1,000 states": lambda rng: partial(
        ra.worst_var, ra.states(rng.lognormal(size=(1000, 200, 10))), 0.99
    ),
    "100,000 × 200, doubted": lambda rng: partial(
        ra.worst_var, rng.lognormal(size=(100_000, 200)), 0.99, doubted=0.005
    ),
}


@pytest.mark.parametrize("name", LIMITED)
def test_a_time_limit_on_other_large_jobs(name):
    zoo.load_the_engine()
    bound, time = seconds(partial(LIMITED[name](np.random.default_rng(0)), time_limit=1))
    assert bound.lower <= bound.upper
    report(f"time over a limit of 1 s, {name}", time, at_most=2)
