"""Brackets under a cap on the variance that must close, and their couplings."""

import numpy as np
import pytest

import gpu_ra as ra
from tests.soundness.audit import Audit

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))


@lenient
def test_best_var_under_a_cap_closes():
    table = np.random.default_rng(0).lognormal(size=(2000, 20))
    bound = Audit()(ra.best_var(table, 0.99, max_correlation=0.1), table)
    assert bound.upper <= np.quantile(table.sum(axis=1), 0.99)
    assert bound.upper - bound.lower < 0.05 * bound.value


def test_a_few_atoms_under_a_cap_close_exactly():
    risks = [
        ra.discrete([1, 10, 12, 18, 22], [0.152218, 0.132052, 0.641628, 0.015911, 0.058191]),
        ra.discrete([19, 23, 33, 38], [0.260408, 0.195786, 0.439241, 0.104565]),
        ra.discrete([10, 26, 31, 34], [0.103061, 0.425869, 0.396694, 0.074376]),
        ra.discrete([1, 28, 29, 33], [0.074551, 0.432708, 0.190418, 0.302323]),
    ]
    bound = Audit()(ra.worst_var(risks, 0.83, max_variance=111.5), risks)
    assert (bound.lower, bound.upper) == (114, 114)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_the_coupling_under_a_slack_cap_is_the_whole_law(function, rng):
    table = rng.lognormal(size=(50, 3))
    bound = Audit()(function(table, 0.9, max_correlation=1), table, None, list(table.T))
    assert bound.scenarios().mean(axis=0) == pytest.approx(table.mean(axis=0))
