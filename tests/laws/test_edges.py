"""Levels on an atom's edge or in a gap, and what lies in a law's far tail."""

import numpy as np
import pytest
from scipy import special, stats

import gpu_ra as ra

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))
GAP = ra.mixture([[0], stats.uniform(10, 10)], [0.95, 0.05])
HEAVY = stats.pareto(1.5, scale=50)
CURVE = ra.exceedance_curve([2, 10, 100], [1, 5, 20])


def holds(bound, truth, slack=1e-12):
    return bound.lower - slack * abs(truth) <= truth <= bound.upper + slack * abs(truth)


def test_a_level_on_an_edge_takes_no_sliver_of_the_next_atom():
    truth = (X[-10:] + Y[-10:][::-1]).min()
    assert truth == pytest.approx(11.560, abs=5e-4)
    assert holds(ra.worst_var([X, Y], 0.95), truth)
    assert holds(ra.worst_var([X, Y], 0.95, max_variance=0.97 * (X + Y).var()), truth)
    assert holds(ra.worst_var(np.exp([X, Y]).T, 0.95, aggregate="product"), np.exp(truth))
    assert ra.two_risk_var_bounds([X, Y], 0.95).upper.value == pytest.approx(truth)


def test_a_level_on_a_gap():
    limits = ra.two_risk_var_bounds([GAP, GAP], 0.95)
    assert (limits.lower.value, limits.upper.value) == pytest.approx((0, 30))
    sample = np.sort(np.random.default_rng(31).lognormal(size=1000))
    truth = (sample[-10:] + sample[-10:][::-1]).min()
    assert ra.identical_var_bounds(sample, 2, 0.99).upper.value == pytest.approx(truth)

    def jumping(u):
        return u + 10 * (u > 0.95)

    for limits in (
        ra.identical_var_bounds(jumping, 2, 0.95),
        ra.two_risk_var_bounds([jumping] * 2, 0.95),
    ):
        assert (limits.lower.value, limits.upper.value) == pytest.approx((0.95, 21.95))


def test_a_threshold_is_met_by_terms_that_round():
    layers = [ra.layer(HEAVY, 100, 0.1), ra.layer(HEAVY, 100, 0.7)]
    assert holds(ra.worst_tail_probability(layers, 0.8), HEAVY.sf(100.7))
    assert ra.conditional_moment_bound(layers, 0.8).value >= HEAVY.sf(100.7)
    assert ra.best_tail_probability([[0.2], [-0.3], [0.1]], 0).upper == 0
    assert ra.worst_tail_probability([[-0.2], [0.3], [-0.1]], 0).lower == 1


@lenient
def test_a_quadrature_error_reaches_the_bracket():
    def lognormal(u):
        return np.exp(4 * special.ndtri(u))

    truth = np.exp(8) * special.ndtr(4 - special.ndtri(0.99)) / 0.01
    assert holds(ra.best_es([lognormal, [0.0]], 0.99), truth)
    for risks in ([lognormal], [lognormal, [0.0]]):
        bound = ra.min_variance(risks)
        assert holds(bound, np.exp(16) * np.expm1(16))
        assert not bound.converged


@lenient
@pytest.mark.parametrize("rate", [0.05, 1e-4])
@pytest.mark.parametrize("law", [stats.weibull_min(0.8), stats.lognorm(0.25)])
def test_an_exponential_moment_of_a_heavy_tail_is_not_finite(law, rate):
    assert ra.worst_expectation([law] * 2, lambda s: np.exp(rate * s)).upper == np.inf


@pytest.mark.parametrize("shape", [0.5, 1, 3])
def test_one_of_a_light_tail_is(shape):
    bound = ra.worst_expectation([stats.gamma(shape)] * 2, lambda s: np.exp(0.05 * s))
    assert holds(bound, 0.9**-shape)


@lenient
def test_compound_laws_can_be_ordered():
    risks = [ra.compound(stats.poisson(mean), stats.expon()) for mean in (2, 4)]
    bound = ra.best_es(risks, 0.95, ordered=True, rtol=0.01)
    assert ra.best_es(risks, 0.95).lower <= bound.upper <= 1.02 * bound.lower
    assert bound.lower <= ra.worst_es(risks, 0.95).upper


@lenient
@pytest.mark.parametrize(
    "made",
    [
        lambda: ra.compound(stats.poisson(2), CURVE),
        lambda: ra.comonotonic_sum([CURVE, stats.expon()]),
        lambda: ra.independent_sum([CURVE, stats.expon()]),
        lambda: ra.countermonotonic_sum([CURVE, stats.uniform()]),
        lambda: ra.spliced(stats.expon(), CURVE, 3),
        lambda: ra.mixture([CURVE, [0]], [1, 1]),
        lambda: ra.layer(CURVE, 2),
        lambda: ra.negate(CURVE),
        lambda: ra.negate(ra.layer(ra.negate(CURVE), -100)),
    ],
)
def test_a_curves_warning_survives_inside_other_laws(made):
    with pytest.warns(ra.DataWarning, match="past the last point|its curve ends"):
        ra.worst_es([made(), stats.expon()], 0.9, n_rows=4)
