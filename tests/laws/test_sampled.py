"""Functions and laws that can only be sampled: right, wider or refused, but never wrong."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import norm

import gpu_ra as ra

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def holds(bound, truth, slack=1e-12):
    margin = slack * abs(truth) if math.isfinite(truth) else 0
    return bound.lower - margin <= truth <= bound.upper + margin


@lenient
@pytest.mark.parametrize("chance", [5e-4, 1e-7, 1e-12])
def test_a_bend_that_only_rare_sums_reach(chance):
    """A limit of one loss pays most when the losses take turns, and least when they coincide."""
    risks = [ra.discrete([0, 100], [1 - chance, chance])] * 10
    for function, truth in ((ra.worst_expectation, 1000), (ra.best_expectation, 100)):
        bound = function(risks, lambda s: np.minimum(s, 100))
        assert holds(bound, truth * chance)
        assert "f is concave, as its values at some points" in bound.assumptions[0]
    with pytest.raises(ValueError, match="must be convex or concave"):
        ra.worst_expectation(risks, lambda s: np.clip(s - 100, 0, 100))


def test_a_guard_against_overflow_is_no_bend():
    bound = ra.worst_expectation([stats.expon(scale=0.1)] * 3, lambda s: np.exp(np.minimum(s, 70)))
    assert bound.converged
    assert holds(bound, 1 / 0.7)


@pytest.mark.parametrize(
    ("function", "risks", "level", "truth"),
    [
        (ra.worst_var, [stats.binom(1000, 0.01)] * 3, 1, 3000),
        (ra.worst_var, [stats.poisson(3)] * 3, 1, math.inf),
        (ra.worst_es, [stats.poisson(3)] * 3, 1, math.inf),
        (ra.best_var, [stats.poisson(3)] * 3, 1, math.inf),
        (ra.best_var, [stats.poisson(200)] * 3, 0, 0),
        (ra.worst_var, [ra.negate(stats.poisson(200)), ra.layer(stats.poisson(3), 2, 500)], 1, 500),
        (ra.worst_var, [ra.compound(stats.binom(1000, 0.01), [1, 2])] * 2, 1, 4000),
        (ra.worst_var, [ra.compound(stats.poisson(3), [1, 2])] * 2, 1, math.inf),
    ],
)
def test_a_cut_is_not_the_end_of_a_support(function, risks, level, truth):
    bound = function(risks, level)
    assert (bound.lower, bound.upper) == pytest.approx((truth, truth))
    assert ra.verify(bound, risks).lower == pytest.approx(truth)


@lenient
@pytest.mark.parametrize(
    ("law", "n_risks", "rate", "truth", "closes"),
    [
        (stats.poisson(100), 10, 0.1, math.exp(100 * math.expm1(1)), True),
        (stats.nbinom(2, 0.1), 3, 0.04, math.inf, True),
        (stats.nbinom(2, 0.1), 3, 0.034, (0.1 / (1 - 0.9 * math.exp(0.102))) ** 2, False),
        (stats.poisson(3), 1, 5, math.exp(3 * math.expm1(5)), False),
    ],
)
def test_an_exponential_moment_that_rests_beyond_the_cut(law, n_risks, rate, truth, closes):
    bound = ra.worst_expectation([law] * n_risks, lambda s: np.exp(rate * s))
    assert holds(bound, truth)
    assert bound.converged == closes


def test_a_probability_beyond_the_cut_is_not_said_to_be_zero():
    least = stats.poisson(3).sf(66)  # of three that rise together
    assert ra.worst_tail_probability([stats.poisson(3)] * 3, 200).upper >= least > 0


TEXTBOOK = {
    "dual power": lambda p: 1 - (1 - p) ** 2,
    "high dual power": lambda p: 1 - (1 - p) ** 20,
    "hazard": lambda p: p**0.3,
    "Wang": lambda p: norm.cdf(norm.ppf(p) + 0.5),
    "Wang, from below": lambda p: 1 - norm.cdf(norm.ppf(1 - p) - 0.5),
    "Gini": lambda p: 1.5 * p - 0.5 * p**2,
    "exponential": lambda p: (1 - np.exp(-0.01 * p)) / (1 - np.exp(-0.01)),
    "logarithmic": lambda p: np.log(1 + 5 * p) / np.log(6),
    "square root": lambda p: (np.sqrt(1 + p) - 1) / (np.sqrt(2) - 1),
    "lookback": lambda p: p**0.5 * (1 - 0.5 * np.log(p)),
    "lookback, by math": lambda p: p * (1 - math.log(p)),
    "maxminvar": lambda p: (1 - (1 - p) ** 2) ** 0.5,
    "minmaxvar": lambda p: 1 - (1 - p**0.5) ** 2,
}


@pytest.mark.parametrize("g", TEXTBOOK)
def test_textbook_distortions_as_textbooks_write_them(g):
    truth = 3 * integrate.quad(lambda x: TEXTBOOK[g](math.exp(-x)), 0, 100, points=[5, 20, 36])[0]
    bound = ra.worst_distortion(risks := [stats.expon()] * 3, TEXTBOOK[g])
    assert bound.converged
    assert holds(bound, truth, 1e-6)
    assert "g is concave, as its values at" in repr(bound)
    assert ra.verify(bound, risks).upper == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize(
    ("risks", "g", "truth"),
    [
        ([stats.pareto(1.1)] * 3, TEXTBOOK["dual power"], 60.5),
        ([stats.geom(0.5)] * 2, lambda p: p**0.05, 2 / (1 - 0.5**0.05)),
        ([stats.expon()] * 3, lambda p: 0.1 * (p > 0) + 0.9 * p, math.inf),
        ([stats.uniform()] * 3, lambda p: 0.1 * (p > 0) + 0.9 * p, 1.65),
    ],
)
def test_a_distortion_that_rests_on_depths_where_g_or_the_law_runs_out(risks, g, truth):
    bound = ra.worst_distortion(risks, g)
    assert bound.converged
    assert holds(bound, truth)


@lenient
def test_a_best_distortion_gives_way_to_its_time_limit(monkeypatch):
    """Counted and not timed: once the time is up, only a few retentions are worked out."""
    from gpu_ra._proofs.convex_ceiling import Rows

    calls, premium = [], Rows.premium
    monkeypatch.setattr(Rows, "premium", lambda *x: calls.append(1) or premium(*x))
    risks = [stats.lognorm(0.5 + k / 9) for k in range(3)]
    hurried = ra.best_distortion(risks, np.sqrt, time_limit=1e-9)
    assert len(calls) < 40
    assert hurried.lower <= ra.best_distortion(risks, np.sqrt, rtol=0.05).value <= hurried.upper


@lenient
@pytest.mark.parametrize(("chance", "place"), [(5e-5, 1000), (1e-6, 300), (2e-5, 1e5)])
def test_a_bump_that_quadrature_steps_over(chance, place):
    class Bumped(stats.rv_continuous):
        def _pdf(self, x):
            return (1 - chance) * np.exp(-x) + chance * norm.pdf(x, place, 5)

        def _cdf(self, x):
            return -(1 - chance) * np.expm1(-x) + chance * norm.cdf(x, place, 5)

    var = -math.log((0.01 - chance) / (1 - chance))
    truth = 3 * ((0.01 - chance) * (var + 1) + chance * place) / 0.01
    assert holds(ra.worst_es([Bumped(a=0)()] * 3, 0.99), truth, 1e-6)


@lenient
def test_the_interval_of_a_convex_floor_is_never_said_not_to_mix():
    laws = [stats.gamma(2)] * 100
    found = ra.check_mixability(laws, interval=ra.convex_lower_bound(laws).interval, time_limit=1)
    assert found.verdict != "not mixable"


@pytest.mark.parametrize("chance", [1e-5, 1e-7, 1e-12])
def test_a_rare_atom_keeps_its_probability_in_an_integral(chance):
    pair = [ra.discrete([0, 100], [1 - chance, chance])] * 2
    assert holds(ra.min_variance(pair), 2e4 * chance * (1 - 2 * chance))
    assert holds(ra.best_expectation(pair, np.square), 2e4 * chance)
    assert holds(ra.worst_expectation(pair, np.square), 4e4 * chance)
