"""The same work on each engine, variance to a fixed goal, and matching."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, paretos
from bench.conftest import report, seconds

SWEEPS, RISKS = 5, 16


def body(law, count):
    """The risks and interval of condition (B)."""
    return [law] * count, ra.convex_lower_bound([law] * count).interval


@pytest.mark.parametrize(("power", "target"), [(8, None), (12, None), (16, 15), (20, 10)])
def test_same_work(timed, power, target):
    """Both sides start from sorted columns, and their shuffles are timed."""
    matrix = ra.QuantileMatrix.from_marginals(paretos(RISKS), 2**power, (LEVEL, 1), backend="numpy")
    columns = np.ascontiguousarray(matrix.to_numpy().T)

    def textbook():
        shuffled = baseline.shuffled(columns)
        sums = shuffled.sum(axis=0)
        for _ in range(SWEEPS):
            sums = baseline.sweep(shuffled, columns[:, ::-1], sums)

    def each(run):
        return run[1] / (run[0].sweeps * columns.size) * 1e9

    theirs = seconds(textbook, 2)[1] / (SWEEPS * columns.size) * 1e9
    compiled = each(timed(lambda: ra.rearrange(matrix, "min", max_sweeps=SWEEPS, backend="cpu"), 9))
    plain = each(
        seconds(lambda: ra.rearrange(matrix, "min", max_sweeps=SWEEPS, backend="numpy"), 3)
    )
    for name, ours, goal in (("cpu", compiled, target), ("numpy", plain, target and 3)):
        report(
            f"same work, {name}, 2^{power} rows",
            theirs / ours,
            goal,
            detail=f"{theirs:.0f} against {ours:.1f} ns a cell and step",
        )


def test_time_to_the_textbook_variance(timed):
    risks, interval = body(stats.lognorm(1), 3)
    matrix = ra.QuantileMatrix.from_marginals(risks, 2**20, interval, "mean", backend="cpu")
    goal, theirs = seconds(
        lambda: baseline.descend(np.ascontiguousarray(matrix.to_numpy().T), np.var)
    )
    sweeps = int(np.flatnonzero(ra.rearrange(matrix, max_sweeps=40).history <= goal)[0]) + 1
    result, ours = timed(lambda: ra.rearrange(matrix, max_sweeps=sweeps))
    assert result.value <= goal * (1 + 1e-6)
    report(
        "speed-up to the textbook's variance, 2^20 rows",
        theirs / ours,
        10,
        detail=f"{theirs:.1f} s against {ours:.2f} s",
    )


@pytest.mark.parametrize(
    ("name", "law", "count"),
    [
        ("LogN(0,1)", stats.lognorm(1), 3),
        ("LogN(0,1)", stats.lognorm(1), 10),
        ("Pareto(1,3)", stats.pareto(3), 4),
        ("Gamma(2,0.5)", stats.gamma(2, scale=2), 3),
    ],
)
def test_rates_of_figures_3_and_4(benchmark, name, law, count):
    result = benchmark.pedantic(
        ra.check_mixability, body(law, count), {"n_rows": 2**22, "backend": "cpu"}
    )
    assert result.n_rows[-1] == 2**22
    scaled = result.variances * result.n_rows.astype(float) ** 2
    report(
        f"|rate + 2| up to 2^22 rows, {count} × {name}",
        abs(result.rate + 2),
        at_most=0.15,
        detail=f"rate {result.rate:.3f}",
    )
    if count == 3 and name.startswith("LogN"):
        report(f"greatest variance × m², {count} × {name}", scaled.max(), at_most=0.7)
    if count > 3:
        column, block = (
            ra.check_mixability(*body(law, count), n_rows=2**14, method=m).variances[-1]
            for m in ("column", "block")
        )
        report(f"column over block variance at 2^14 rows, {count} × {name}", column / block)


def test_matching(timed):
    rng = np.random.default_rng(0)
    noise = rng.random(10**7)
    x = np.sort(noise)
    y = np.sort(x + 0.1 * rng.random(x.size))
    indices, ours = timed(lambda: ra.directional_match(x, y, backend="cpu"), 3)
    assert (y[indices] >= x).all()
    argsort = seconds(lambda: np.argsort(noise, kind="stable"))[1]
    report(
        "matching 10^7 pairs, over one stable argsort",
        ours / argsort,
        at_most=1,
        detail=f"{ours:.2f} s against {argsort:.2f} s",
    )

    def assignment(x, y):
        return linear_sum_assignment(np.where(y >= x[:, None], (x[:, None] + y) ** 2, np.inf))

    for name, rule, step in (
        ("the plain greedy rule", baseline.greedy_match, 500),
        ("an assignment LP", assignment, 10_000),
    ):
        few = x[::step].copy(), y[::step].copy()
        ours = seconds(partial(ra.directional_match, *few, backend="cpu"), 9)[1]
        ratio = seconds(partial(rule, *few))[1] / ours
        report(f"matching speed-up on {name}, {few[0].size:,} pairs", ratio)
