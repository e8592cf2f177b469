"""On random discrete portfolios, the value that an LP gives never leaves the bracket."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_ra as ra
from tests.truth import Couplings, holds, levels, ordered_pairs, portfolios

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

grids = st.sampled_from([{"rtol": 1e-2}, {"n_rows": 1}, {"n_rows": 7}, {"n_rows": 60}])
problems = st.one_of(
    portfolios().map(lambda p: (p, False)), ordered_pairs().map(lambda p: (p, True))
)
CONVEX = [np.square, np.abs, lambda s: np.maximum(s - 1.5, 0), lambda s: np.exp(-s / 5)]


@given(problems, levels, grids)
def test_var(problem, level, options):
    risks, ordered = problem
    truth = Couplings(risks, ordered)
    assert holds(ra.worst_var(risks, level, ordered=ordered, **options), truth.worst_var(level))
    assert holds(ra.best_var(risks, level, ordered=ordered, **options), truth.best_var(level))


@given(problems, levels)
def test_var_closes_when_asked(problem, level):
    risks, ordered = problem
    truth = Couplings(risks, ordered)
    for function, value in ((ra.worst_var, truth.worst_var), (ra.best_var, truth.best_var)):
        bound = function(risks, level, ordered=ordered, rtol=1e-9)
        assert (bound.lower, bound.upper) == pytest.approx((value(level),) * 2, abs=1e-7)


@given(problems, levels, st.sampled_from([0.0, 0.05, 0.5]), st.sampled_from([0.5, 1.0]), grids)
def test_rvar(problem, level, start, stop, options):
    risks, ordered = problem
    truth, p, q = Couplings(risks, ordered), level * start, level + (1 - level) * stop
    assert holds(ra.worst_rvar(risks, p, q, ordered=ordered, **options), truth.worst_rvar(p, q))
    assert holds(ra.best_rvar(risks, p, q, ordered=ordered, **options), truth.best_rvar(p, q))


@given(problems, st.integers(0, 100), st.sampled_from([0, 0, 0.05]), grids)
def test_tail_probability(problem, place, offset, options):
    risks, ordered = problem
    truth = Couplings(risks, ordered)
    s = truth.totals[place % truth.totals.size] + offset
    worst = ra.worst_tail_probability(risks, s, ordered=ordered, **options)
    best = ra.best_tail_probability(risks, s, ordered=ordered, **options)
    assert holds(worst, truth.most(truth.totals >= s))
    assert holds(best, truth.least(truth.totals > s))
    if "rtol" in options:
        assert max(worst.upper - worst.lower, best.upper - best.lower) <= 0.011


@given(problems, levels, st.sampled_from(CONVEX), grids)
def test_convex_measures(problem, level, f, options):
    risks, ordered = problem
    truth, options = Couplings(risks, ordered), options | {"ordered": ordered}
    assert holds(ra.best_es(risks, level, **options), truth.best_es(level))
    assert holds(ra.min_variance(risks, **options), truth.min_variance())
    assert holds(ra.best_expectation(risks, f, **options), truth.least(f(truth.totals)))
    assert holds(ra.worst_expectation(risks, f, **options), truth.most(f(truth.totals)))


@given(portfolios(3, 4), levels)
def test_convex_measures_close_when_asked(risks, level):
    truth = Couplings(risks)
    for bound, value in (
        (ra.best_es(risks, level, rtol=1e-6), truth.best_es(level)),
        (ra.min_variance(risks, rtol=1e-6), truth.min_variance()),
    ):
        assert (bound.lower, bound.upper) == pytest.approx((value, value), abs=1e-4)


@given(portfolios(2, 3), levels)
def test_var_and_tail_probability_invert_each_other(risks, level):
    worst, best = (f(risks, level, rtol=1e-9).value for f in (ra.worst_var, ra.best_var))
    assert ra.worst_tail_probability(risks, worst).upper >= 1 - level - 1e-9
    assert ra.worst_tail_probability(risks, worst + 0.01).lower < 1 - level
    assert ra.best_tail_probability(risks, best).lower <= 1 - level + 1e-9
    assert ra.best_tail_probability(risks, best - 0.01).upper > 1 - level


@given(portfolios(2, 3), levels, st.integers(0, 100))
def test_closed_forms_bound_the_truth(risks, level, place):
    truth = Couplings(risks)
    s, best, worst = (
        truth.totals[place % truth.totals.size],
        truth.best_var(level),
        truth.worst_var(level),
    )
    standard, tails = ra.standard_bounds(risks, s), ra.tvar_bounds(risks, level)
    for limit, value, side in (
        (standard.lower, truth.least(truth.totals < s), -1),
        (standard.upper, truth.most(truth.totals <= s), 1),
        (tails.lower, best, -1),
        (tails.upper, worst, 1),
        (ra.convolution_bound(risks, level, best=True), best, -1),
        (ra.convolution_bound(risks, level), worst, 1),
        (ra.conditional_moment_bound(risks, s), truth.most(truth.totals >= s), 1),
    ):
        assert side * (limit.value - value) >= -1e-8
        assert not limit.sharp or limit.value == pytest.approx(value, abs=1e-5)


@given(portfolios(2, 4), levels)
def test_convex_lower_bound_is_below_every_sum(risks, level):
    truth, least = Couplings(risks), ra.convex_lower_bound(risks)
    assert least.expected_shortfall(level) <= truth.best_es(level) + 1e-8
    assert least.variance() <= truth.min_variance() + 1e-8


@given(portfolios(2, 4))
def test_mixability_verdicts_are_true(risks):
    verdict, mixable = (
        ra.check_mixability(risks, n_rows=96).verdict,
        Couplings(risks).min_variance() < 1e-9,
    )
    assert verdict != ("not mixable" if mixable else "mixable")
