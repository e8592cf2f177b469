"""Sums under a given dependence, their decompositions, and the closed-form bounds."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from tests.truth import levels, samples


def stretched(first, second):
    size = math.lcm(len(first), len(second))
    return (np.repeat(np.sort(sample), size // len(sample)) for sample in (first, second))


def direct(outcomes, level):
    """Lower and upper VaR, TVaR and LTVaR of equally likely outcomes."""
    outcomes = np.sort(outcomes)
    edges = np.arange(outcomes.size + 1) / outcomes.size
    lower, upper = (
        outcomes[np.searchsorted(edges, level + nudge) - 1] for nudge in (-1e-12, 1e-12)
    )
    return (
        lower,
        upper,
        np.diff(edges.clip(min=level)) @ outcomes / (1 - level),
        np.diff(edges.clip(max=level)) @ outcomes / level,
    )


@given(samples(), samples(), levels, st.sampled_from([0, 0.3, 1]))
def test_countermonotonic_var_and_tvar(first, second, level, alpha):
    x, y = stretched(first, second)
    total, (lower, upper, tvar, ltvar) = (
        ra.countermonotonic_sum([first, second]),
        direct(x + y[::-1], level),
    )
    assert total.value_at_risk(level, alpha=alpha) == pytest.approx(
        lower + alpha * (upper - lower), abs=1e-12
    )
    assert (total.expected_shortfall(level), total.lower_tail_mean(level)) == pytest.approx(
        (tvar, ltvar), abs=1e-12
    )
    assert total.decompose_tvar(level, alpha=alpha).total == pytest.approx(tvar, abs=1e-11)
    assert total.decompose_tvar(level, alpha=alpha, lower=True).total == pytest.approx(
        ltvar, abs=1e-11
    )
    for k in range(max(len(total.crossings(lower)), 1)):
        assert total.decompose_var(level, crossing=k).total == pytest.approx(lower, abs=1e-12)


@given(
    samples(),
    samples(),
    st.integers(-26, 50),
    st.sampled_from([2, 10]),
    st.sampled_from(["left", "right", "alpha"]),
)
def test_stop_loss_decompositions(first, second, numerator, unit, inverse):
    (x, y), retention = stretched(first, second), numerator / unit
    opposed, excess = ra.countermonotonic_sum([first, second]), (x + y[::-1] - retention).round(9)
    assert opposed.cdf(retention) == pytest.approx((excess <= 0).mean())
    assert len(opposed.crossings(retention)) == np.count_nonzero(
        np.diff(np.sign(excess[excess != 0]))
    )
    for lower, truth in ((False, excess.clip(min=0).mean()), (True, -excess.clip(max=0).mean())):
        assert opposed.decompose_stop_loss(
            retention, inverse=inverse, lower=lower
        ).total == pytest.approx(truth, abs=1e-11)
        assert (opposed.lower_tail_transform if lower else opposed.stop_loss)(
            retention
        ) == pytest.approx(truth, abs=1e-11)
    parts = ra.comonotonic_sum([first, second]).decompose_stop_loss(retention)
    assert parts.total == pytest.approx((x + y - retention).clip(min=0).mean(), abs=1e-11)
    assert sum(term.at for term in parts.terms) == pytest.approx(retention, abs=1e-11)


@given(samples(), samples(), levels)
def test_independent_atoms_are_exact(first, second, level):
    total, outcomes = ra.independent_sum([first, second]), np.add.outer(first, second).ravel()
    lower, _, tvar, _ = direct(outcomes, level)
    assert (
        total.value_at_risk(level),
        total.expected_shortfall(level),
        total.variance(),
    ) == pytest.approx((lower, tvar, outcomes.var()), abs=1e-11)


@pytest.mark.parametrize(
    ("total", "truth"),
    [
        (lambda: ra.countermonotonic_sum([stats.norm(1, 3), stats.norm(2, 1)]), stats.norm(3, 2)),
        (
            lambda: ra.countermonotonic_sum([stats.expon(0, 3), ra.negate(stats.expon())]),
            stats.expon(0, 2),
        ),
        (
            lambda: ra.comonotonic_sum([stats.gamma(2), stats.gamma(2, scale=4)]),
            stats.gamma(2, scale=5),
        ),
        (lambda: ra.independent_sum([stats.norm(1, 3), stats.norm(2, 4)]), stats.norm(3, 5)),
        (lambda: ra.independent_sum([stats.gamma(0.5)] * 7), stats.gamma(3.5)),
        (
            lambda: ra.independent_sum([ra.negate(stats.expon())] * 2),
            stats.pearson3(-(2**0.5), -2, 2**0.5),
        ),
        (lambda: ra.directional_sum([stats.lognorm(0.5)] * 2), stats.lognorm(0.5, scale=2)),
    ],
)
def test_sums_with_a_known_law(total, truth):
    total, p = pickle.loads(pickle.dumps(total())), np.array([0.01, 0.5, 0.99])
    assert total.value_at_risk(p) == pytest.approx(truth.ppf(p), rel=1e-6)
    assert total.cdf([-np.inf, *truth.ppf(p), np.inf]) == pytest.approx([0, *p, 1], abs=1e-7)
    assert (total.mean(), total.variance()) == pytest.approx((truth.mean(), truth.var()), rel=1e-8)
    assert total.range_var(0.2, 0.9) == pytest.approx(
        truth.expect(lb=truth.ppf(0.2), ub=truth.ppf(0.9)) / 0.7, rel=1e-6
    )
    x = truth.ppf(0.9)
    assert total.stop_loss(x) == pytest.approx(
        truth.expect(lambda s: s - x, lb=x, ub=truth.isf(1e-15)), rel=1e-5
    )
    assert total.expected_shortfall(0.9) == pytest.approx(x + 10 * total.stop_loss(x), rel=1e-7)


def test_independent_tails_with_no_mean():
    total, truth = ra.independent_sum([stats.levy()] * 2), stats.levy(scale=4)
    assert total.value_at_risk([0.5, 0.99]) == pytest.approx(truth.ppf([0.5, 0.99]), rel=1e-3)
    assert total.expected_shortfall(0.9) == np.inf
    both = ra.independent_sum([stats.cauchy()] * 2)
    assert abs(both.cdf(3) - stats.cauchy(scale=2).cdf(3)) <= both.cdf_error(3) < 1e-3


def test_a_constant_sum_has_no_crossings():
    total = ra.countermonotonic_sum([stats.uniform(0.1, 100), stats.uniform(10, 100)])
    assert (total.cdf(110.1), total.cdf(110.0999), total.crossings(110.1)) == (1, 0, [])
    assert total.decompose_var(0.9).total == pytest.approx(110.1)


def test_the_corollaries():
    total = ra.countermonotonic_sum({"big": stats.norm(0, 3), "small": stats.norm()})
    parts = total.decompose_tvar(0.9)
    assert (parts.formula, [(t.risk, t.measure) for t in parts.terms]) == (
        "Corollary 1",
        [("big", "TVaR"), ("small", "LTVaR")],
    )
    assert [term.weight for term in parts.terms] == pytest.approx([1, 1])
    assert total.tvar_spread(0.9) == pytest.approx(2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1)
    assert total.decompose_stop_loss(1, inverse="alpha").formula == "Corollary 2"


def test_a_mixed_law_given_as_a_quantile_function():
    def claims(u):
        return np.where(u <= 0.3, 0, 1 + u)

    total, u = (
        ra.countermonotonic_sum([claims, stats.uniform(0, 0.5)]),
        (np.arange(10**6) + 0.5) / 10**6,
    )
    (crossing,) = total.crossings(1.0)
    assert (crossing.u, crossing.jump, crossing.alpha) == pytest.approx((0.3, 1.3, 0.5))
    assert total.decompose_tvar(0.2).total == pytest.approx(
        direct(claims(u) + 0.5 * (1 - u), 0.2)[2]
    )


def test_right_inverses_give_the_errata_figures():
    parts = ra.countermonotonic_sum([stats.gamma(5), stats.poisson(5)]).decompose_stop_loss(
        9.839782350429038, inverse="right"
    )
    assert [parts.part(name) for name in ("first", "sum", "jump")] == pytest.approx(
        [0.039020, 0.924835, -0.629404], abs=1e-6
    )


def test_two_risk_couplings_attain_their_bounds():
    risks, u = [stats.lomax(2), stats.gamma(3)], (np.arange(10**5) + 0.5) / 10**5
    limits = ra.two_risk_var_bounds(risks, 0.9)
    for best, limit, row in ((True, limits.lower, 89_999), (False, limits.upper, 90_000)):
        v = ra.two_risk_coupling(u, 0.9, best=best)
        assert np.sort(v) == pytest.approx(u)
        assert np.sort(risks[0].ppf(u) + risks[1].ppf(v))[row] == pytest.approx(
            limit.value, rel=5e-3
        )


def test_standard_bounds_of_three_paretos():
    limits = ra.standard_bounds([stats.lomax(2)] * 3, 30)
    assert (limits.lower.value, limits.upper.value) == pytest.approx(
        (1 - 3 / 11**2, 1 - 1 / 31**2), abs=1e-6
    )
    assert not limits.lower.sharp


def test_sharpness_is_claimed_only_with_a_reason():
    assert not ra.tvar_bounds([stats.lomax(2)] * 3, 0.9).upper.sharp
    assert ra.conditional_moment_bound([stats.uniform()] * 3, 2.4).sharp
    assert not ra.identical_var_bounds(stats.lognorm(1), 3, 0.9).lower.sharp
    assert ra.identical_var_bounds(stats.lognorm(1), 3, 0.9).upper.sharp
    assert not ra.convolution_bound([[1, 2, 4]] * 3, 0.1).sharp


def test_the_cut_end_of_a_discrete_law_makes_no_crossing():
    total = ra.countermonotonic_sum([stats.logistic(-3, 0.11), stats.poisson(1.62)])
    assert total.decompose_var(0.9).total == pytest.approx(total.value_at_risk(0.9))


@pytest.mark.parametrize("unit", [1.0, 0.01])
def test_many_independent_loans_against_a_recursion(unit):
    rng = np.random.default_rng(0)
    sizes, chances = rng.integers(1, 400, 300), rng.uniform(0.001, 0.05, 300)
    masses = np.eye(1, sizes.sum() + 1)[0]
    for size, p in zip(sizes, chances, strict=True):
        masses = (1 - p) * masses + p * np.roll(masses, size)
    loans = [ra.discrete([0, x * unit], [1 - p, p]) for x, p in zip(sizes, chances, strict=True)]
    total, levels = ra.independent_sum(loans), np.array([0.5, 0.99, 0.9999])
    truth = np.searchsorted(np.cumsum(masses), levels)
    assert total.value_at_risk(levels) / unit == pytest.approx(truth, abs=0.5 * (unit < 1))


def test_independence_within_states_and_its_use_as_a_marginal():
    total = ra.independent_sum(ra.states([[stats.expon(scale=s)] * 3 for s in (1, 4)], [0.7, 0.3]))
    x = np.array([1.0, 5.0, 30.0])
    assert total.cdf(x) == pytest.approx(
        0.7 * stats.gamma(3).cdf(x) + 0.3 * stats.gamma(3).cdf(x / 4)
    )
    assert total.variance() == pytest.approx(0.7 * 12 + 0.3 * 192 - 5.7**2)
    both = ra.worst_es([total, stats.uniform()], 0.9)
    assert both.value == pytest.approx(total.expected_shortfall(0.9) + 0.95)
