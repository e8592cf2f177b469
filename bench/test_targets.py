"""Rearranging to a correlation, layers, independent blocks and sensitivity."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench.conftest import report, seconds, width

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def skewed(rng, n_rows, n_risks):
    laws = stats.lognorm(1), stats.gamma(2), stats.poisson(3), stats.t(5)
    return np.column_stack([laws[k % 4].rvs(n_rows, random_state=rng) for k in range(n_risks)])


def lognormals(rng, n_risks, most):
    return stats.lognorm(rng.uniform(0.3, most, n_risks), scale=rng.uniform(0.5, 2, n_risks))


def test_a_correlation_matrix(unit):
    peer = pytest.importorskip("probabilit.correlation").ImanConover()
    rng = np.random.default_rng(0)
    table, loadings = skewed(rng, 60_000, 24), rng.uniform(-0.1, 0.55, (24, 2))
    target = np.where(np.eye(24), 1, loadings @ loadings.T)
    for name, call, limits in (
        ("rearrange", lambda: ra.rearrange(table, correlation=target).matrix, (0.001, 1.5)),
        ("probabilit's Iman-Conover", lambda: peer.set_target(target)(table), (None, None)),
    ):
        found, time = seconds(call, 3)
        miss = abs(np.corrcoef(found.T) - target).max()
        report(f"greatest miss, 60,000 × 24, {name}", miss, at_most=limits[0])
        report(
            f"units, 60,000 × 24, {name}", time / unit, at_most=limits[1], detail=f"{time:.2f} s"
        )


@pytest.mark.parametrize(
    ("function", "cover"),
    [(ra.worst_layer, (0.8, 0.4)), (ra.worst_layer, (2, 1)), (ra.best_layer, (0.8, 0.4))],
)
def test_a_layer(unit, function, cover):
    risks = lognormals(np.random.default_rng(0), 80, 1.2)
    bound, time = seconds(
        lambda: function(risks, *np.multiply(cover, risks.mean().sum()), rtol=0.01)
    )
    name = f"{function.__name__}, 80 lognormals, {cover[1]} in excess of {cover[0]} means"
    report(f"width, %, {name}", 100 * width(bound), at_most=1)
    report(f"units, {name}", time / unit, at_most=4, detail=f"{time:.2f} s")


def test_independent_blocks(unit):
    def ask(seed):
        risks = lognormals(np.random.default_rng(seed), 30, 1)
        return seconds(lambda: ra.worst_var(risks, 0.99, independent=np.arange(30).reshape(3, 10)))

    bounds, times = zip(*map(ask, range(5)), strict=True)
    report("width, %, worst VaR in three blocks", 100 * max(map(width, bounds)), at_most=20)
    report("units, the same", max(times) / unit, at_most=4, detail=f"{max(times):.2f} s")


def test_sensitivity(unit):
    table, groups = (
        skewed(np.random.default_rng(0), 100_000, 24),
        {f"u{k}": [k, k + 12] for k in range(12)},
    )
    time = seconds(lambda: ra.sensitivity(table, 0.995, groups=groups), 2)[1]
    report("units, sensitivity, 100,000 × 24", time / unit, at_most=2, detail=f"{time:.2f} s")
