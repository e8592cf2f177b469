"""``worst_var`` from SciPy marginals to a proven bracket, against the textbook algorithm."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, SIX, THOUSAND, paretos
from bench.conftest import report, seconds

#: The options that choose each route to the lower end, and the target of its geometric mean.
ROUTES = {"theorem": ({}, 1500), "rearrangement": ({"method": "column"}, 100)}
SPEEDUPS = {route: [] for route in ROUTES}


@pytest.mark.parametrize("case", SIX, ids=lambda case: case.name)
def test_six_cases(case):
    marginals = case.marginals()
    (low, high), theirs = seconds(lambda: baseline.worst_var_range(marginals, LEVEL, case.n_rows))
    for route, (options, target) in ROUTES.items():
        rtol = (high - low) / high
        bound, ours = seconds(
            partial(ra.worst_var, marginals, LEVEL, rtol=rtol, backend="cpu", **options), 10
        )
        assert bound.upper - bound.lower <= high - low
        assert bound.lower * (1 - 1e-8) <= case.exact <= bound.upper * (1 + 1e-8)
        assert ("theorem" in bound.stop_reason) == (route == "theorem")
        least = 100 if route == "theorem" else 200 if case.shapes.size == 100 else 30
        detail = f"{theirs:.2f} s against {ours * 1e3:.1f} ms"
        report(f"speed-up by {route}, {case.name}", theirs / ours, least, detail=detail)
        SPEEDUPS[route].append(theirs / ours)
        if len(SPEEDUPS[route]) == len(SIX):
            report(f"speed-up by {route}, geometric mean", stats.gmean(SPEEDUPS[route]), target)


def test_a_thousand_risks_by_rearrangement(timed):
    marginals = THOUSAND.marginals()
    (low, high), theirs = seconds(
        lambda: baseline.worst_var_range(marginals, LEVEL, THOUSAND.n_rows)
    )
    bound, ours = timed(
        lambda: ra.worst_var(marginals, LEVEL, rtol=1e-2, method="column", backend="cpu"), rounds=3
    )
    assert bound.lower <= THOUSAND.exact <= bound.upper * (1 + 1e-8)
    assert 0.005 < (high - low) / high <= 0.01  # half as many rows would not do
    report(
        "speed-up by rearrangement, 1,000 risks to 1%",
        theirs / ours,
        50,
        detail=f"{theirs:.0f} s against {ours:.2f} s",
    )


def test_the_pypi_package(timed):
    """Its default stopping rule, on the one case that it finishes in reasonable time."""
    package, case = pytest.importorskip("rearrangement_algorithm"), SIX[0]
    quantiles = [marginal.ppf for marginal in case.marginals()]
    with warnings.catch_warnings(action="ignore"):
        ((low, _), (high, _)), theirs = seconds(
            lambda: package.bounds_VaR(LEVEL, quantiles, num_steps=case.n_rows, method="upper")
        )
    bound, ours = timed(
        lambda: ra.worst_var(
            case.marginals(), LEVEL, rtol=abs(high - low) / high, method="column", backend="cpu"
        )
    )
    assert bound.converged
    report(
        f"speed-up on rearrangement-algorithm, {case.name}",
        theirs / ours,
        detail=f"{theirs:.2f} s against {ours * 1e3:.0f} ms",
    )


def test_scaling(timed):
    def run(n_risks, n_rows):
        risks = paretos(n_risks)
        return lambda: ra.worst_var(risks, LEVEL, n_rows=n_rows, max_sweeps=2, backend="cpu")

    bound, base = timed(run(50, 100_000))
    assert bound.sweeps == 2
    report("time for 10 times the rows", seconds(run(50, 1_000_000), 3)[1] / base, at_most=25)
    report("time for 10 times the risks", seconds(run(500, 100_000), 3)[1] / base, at_most=12)


def test_a_small_command(timed):
    def run(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    portfolio = Path(__file__).parents[1] / "docs" / "examples" / "oprisk.toml"
    finished, ours = timed(run("-m", "gpu_ra", "var", portfolio, "--level", "0.99"))
    assert b"178,304" in finished.stdout
    theirs = seconds(run("-c", "import scipy.stats"), 5)[1]
    report(
        "gpu-ra var, over importing scipy.stats",
        ours / theirs,
        at_most=2,
        detail=f"{ours:.2f} s against {theirs:.2f} s",
    )


def test_identical_marginals_cost_no_more_in_number(timed):
    law = stats.lomax(2)
    limits, many = timed(lambda: ra.identical_var_bounds(law, 10_000, LEVEL))
    assert np.isfinite(limits.upper.value)
    report(
        "identical_var_bounds, 10,000 risks over 3",
        many / seconds(lambda: ra.identical_var_bounds(law, 3, LEVEL), 5)[1],
    )
