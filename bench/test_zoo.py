"""Every measure on the portfolios of ``bench/zoo.py``, and on public data."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench import zoo
from bench.conftest import report, seconds, width

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
LARGE = ("uncommon 60", "simulated 20", "credit 1000")


@pytest.fixture(autouse=True, scope="module")
def _warm():
    zoo.load_the_engine()


@pytest.mark.parametrize("seed", range(3))
def test_the_zoo(unit, seed):
    times, widths = {False: {}, True: {}}, {}
    for name in zoo.PORTFOLIOS:
        for question in zoo.QUESTIONS:
            time, gap, lower, upper = zoo.measured(zoo.portfolio(name, seed), question)
            assert lower <= upper
            call = f"{name}, {question}"
            times[name in LARGE][call], widths[call] = time / unit, gap
    for own, kind, target in ((times[False], "small", 2), (times[True], "large", 10)):
        slowest, over = max(own, key=own.get), sum(time > target for time in own.values())
        detail = f"{slowest}; {over} of {len(own)} over; median {np.median([*own.values()]):.2f}"
        report(f"zoo {seed}: most units, {kind}", own[slowest], at_most=target, detail=detail)
    widest = max(widths, key=widths.get)
    report(f"zoo {seed}: calls that meet rtol", sum(gap <= 1e-3 for gap in widths.values()), 68)
    report(f"zoo {seed}: widest, %", 100 * widths[widest], at_most=1, detail=widest)


@pytest.mark.parametrize(
    ("file", "options", "level"),
    [
        ("wisconsin_lgpif_claims.csv", {"value": "Claim", "by": "EntityType"}, 0.95),
        ("danishmulti.csv", {"columns": ["Building", "Contents", "Profits"]}, 0.95),
        ("danishmulti.csv", {"columns": ["Building", "Contents", "Profits"]}, 0.97),
    ],
)
def test_public_data(data, file, options, level):
    bound, time = seconds(lambda: ra.worst_var(ra.read_losses(data(file), **options), level))
    assert bound.lower <= bound.upper
    report(f"width, %, {file} at {level}", 100 * width(bound), at_most=0.5, detail=f"{time:.1f} s")


def test_mixability_of_many_distinct_laws(unit):
    laws = [stats.beta(*shapes) for shapes in np.random.default_rng(0).uniform(1, 5, (300, 2))]
    result, time = seconds(lambda: ra.check_mixability(laws))
    assert result.variances[-1] < result.variances[0]
    report("units, check_mixability on 300 beta laws", time / unit, at_most=2)


@pytest.mark.parametrize("question", zoo.QUESTIONS)
def test_ten_times_the_risks(question):
    few, many = (
        min(zoo.measured(zoo.fitted(np.random.default_rng(0), n), question) for _ in range(2))[0]
        for n in (100, 1000)
    )
    assert few > 0
    detail = f"{many:.2f} s against {few:.2f} s"
    report(f"time, fitted 1000 over 100, {question}", many / few, at_most=15, detail=detail)
