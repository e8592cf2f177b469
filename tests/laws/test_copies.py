"""SciPy's variables keep their parameters wherever they are sent."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra

X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))


@pytest.mark.parametrize(
    "made", [stats.exp, abs, lambda x: stats.truncate(x, 0, 8), lambda x: 2 * stats.exp(x)]
)
def test_a_variable_keeps_its_parameters_when_it_is_split_or_copied(made):
    whole = made(stats.Normal(mu=np.array([5.0, 6, 7]), sigma=0.5))
    one = made(stats.Normal(mu=5.0, sigma=0.5))
    for given, parent in (
        (whole, whole),
        (copy.deepcopy(whole), whole),
        ([copy.deepcopy(one)], one),
    ):
        found = ra.comonotonic_sum(given).value_at_risk(0.9)
        assert found == pytest.approx(np.sum(parent.icdf(0.9)))
    one = stats.truncate(stats.Normal(mu=5.0, sigma=0.5), 0, 8)  # SciPy cannot pickle exp
    sent = pickle.loads(pickle.dumps(ra.negate(one)))
    assert sent.quantile(0.1) == pytest.approx(-one.icdf(0.9))


def test_a_process_that_has_not_used_a_law_gets_it_whole():
    risks = [stats.Normal(mu=100.0, sigma=20.0)] * 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        direct = pool.submit(ra.worst_var, risks, 0.99).result()
        (sent,) = ra.run_batch([ra.Job(ra.worst_var, risks, 0.99)], executor=pool)
    assert direct.value == sent.value == ra.worst_var(risks, 0.99).value
    assert sent.value == pytest.approx(458.97, abs=0.005)
