"""The sampling error, against the spread of the figure over fresh samples."""

import numpy as np
import pytest

import gpu_ra as ra

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


@pytest.mark.parametrize(
    ("function", "known"),
    [(ra.worst_var, {}), (ra.best_var, {}), (ra.worst_es, {}), (ra.worst_var, {"doubted": 0})],
)
@pytest.mark.parametrize("n_risks", [2, 4])
def test_one_pass_is_near_the_truth(function, known, n_risks):
    rng = np.random.default_rng(n_risks)
    tables = rng.gamma(3, size=(60, 2000, n_risks)) + rng.gamma(3, size=(60, 2000, 1))
    bounds = [function(table, 0.9, rtol=0.003, **known) for table in tables]
    truth = np.std([bound.value for bound in bounds], ddof=1)
    assert np.median([x.sampling_error() for x in bounds[:15]]) == pytest.approx(truth, rel=0.35)


def test_separate_samples_add_their_variances():
    samples = list(np.random.default_rng(0).exponential(size=(2, 4000)))
    each = [ra.worst_es([x], 0.9).sampling_error() for x in samples]
    assert ra.worst_es(samples, 0.9).sampling_error() == pytest.approx(np.hypot(*each))
    assert each[0] == pytest.approx(np.sqrt(1.9 / 400), rel=0.15)


def test_resampling_keeps_its_limits():
    bound = ra.best_es(np.random.default_rng(0).lognormal(size=(1000, 3)), 0.9)
    with pytest.warns(ra.ConvergenceWarning, match="time for only"):
        bound.sampling_error(10**5, time_limit=0.2)
    with pytest.raises(ValueError, match="under a million"):
        bound.sampling_error(10**9)
