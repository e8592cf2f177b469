"""A few lumpy risks among many small ones."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from tests.soundness.audit import Audit

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))
LOANS = [ra.discrete([0, 100], [0.975, 0.025])] * 3
SMALL = [stats.expon(scale=0.01)] * 200
HEAVY = stats.pareto(1.5, scale=50)


def holds(bound, truth, slack=1e-12):
    return bound.lower - slack * abs(truth) <= truth <= bound.upper + slack * abs(truth)


@lenient
def test_loans_among_small_risks():
    """Half the tail has one loan, and the small risks' top half of it."""
    bound = Audit()(ra.worst_var(LOANS + SMALL, 0.95), LOANS + SMALL, 100 + 2 * (1 + np.log(40)))
    assert bound.converged
    assert holds(ra.worst_tail_probability(LOANS + SMALL, 150), 0.0375, 1e-6)
    mirror = ra.best_var([ra.negate(risk) for risk in LOANS + SMALL], 0.05)
    assert holds(mirror, -100 - 2 * (1 + np.log(40)))
    assert mirror.converged


@lenient
@pytest.mark.parametrize(
    "lumps",
    [
        [ra.layer(HEAVY, 300 * k, 60 * k) for k in (1, 1.5, 2)],
        [
            np.random.default_rng(k).lognormal(4, 0.3, 2000) * (np.arange(2000) < 45)
            for k in range(3)
        ],
        [ra.discrete([0, 30 * k], [1 - 0.004 * k, 0.004 * k]) for k in range(1, 8)],
    ],
    ids=["layers", "mostly zero", "seven loans"],
)
@pytest.mark.parametrize(
    "small",
    [
        SMALL,
        pytest.param([stats.lomax(np.linspace(1.5, 3, 300), scale=0.005)], marks=pytest.mark.slow),
    ],
)
def test_other_lumps_close_to_a_percent(lumps, small):
    bound = Audit()(ra.worst_var(lumps + small, 0.95), lumps + small)
    assert bound.upper - bound.lower < 0.01 * bound.value


@lenient
def test_range_var_of_lumps():
    bound = Audit()(
        ra.worst_rvar(LOANS + SMALL, 0.95, 0.96), LOANS + SMALL, 100 + 2 * (1 + np.log(40))
    )
    assert bound.upper - bound.lower < 0.01 * bound.value
