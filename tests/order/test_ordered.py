"""Two risks with X ≤ Y."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import isotonic_regression

import gpu_ra as ra
from bench.baseline import greedy_match
from tests.truth import Couplings, ordered_pairs, samples

PARETOS = [stats.pareto(1), stats.pareto(1, scale=2)]


@st.composite
def matchable(draw):
    x = np.array(draw(st.lists(st.integers(-5, 9), min_size=1, max_size=30)))
    lifts = draw(st.lists(st.sampled_from([0, 0, 1, 4]), min_size=x.size, max_size=x.size))
    return x, np.array(draw(st.permutations(list(x + lifts))))


@given(matchable())
def test_the_matching_is_the_greedy_rule_and_optimal(pair):
    x, y = pair
    indices = ra.directional_match(x, y, backend="numpy")
    assert sorted(indices) == list(range(x.size))
    assert (y[indices] >= x).all()
    assert sorted(zip(x, y[indices], strict=True)) == sorted(
        zip(x, y[greedy_match(x, y)], strict=True)
    )
    assert np.array_equal(indices, ra.directional_match(x, y, backend="cpu"))
    truth = Couplings(pair, ordered=True)
    for cost in (np.square, np.abs, lambda s: np.exp(s / 5)):
        assert cost(x + y[indices]).mean() == pytest.approx(truth.least(cost(truth.totals)))


@pytest.mark.parametrize("size", [1, 33, 2049, 7000])
def test_engines_match_alike(backend, rng, size):
    x = rng.normal(size=size).round(1)
    y = rng.permutation(x + rng.choice([0, 0.5, 3], size))
    assert np.array_equal(
        ra.directional_match(x, y, backend=backend), ra.directional_match(x, y, backend="numpy")
    )


def test_equal_laws_are_comonotonic_and_separated_ones_opposed(rng):
    x = rng.normal(size=50)
    y = rng.permutation(x)
    assert np.array_equal(y[ra.directional_match(x, y)], x)
    assert stats.spearmanr(x, y[ra.directional_match(x, y + 100)]).statistic == pytest.approx(-1)


@given(ordered_pairs())
def test_weighted_atoms_keep_their_marginals_and_formula_3(pair):
    (x, y, weights), total = ra.directional_coupling(*pair), ra.directional_sum(pair)
    assert (x <= y).all()
    for a in np.append(*pair):
        assert (weights[x <= a].sum(), weights[y <= a].sum()) == pytest.approx(
            [(s <= a).mean() for s in pair]
        )
        for b in pair[1]:
            assert total.joint_cdf(a, b) == pytest.approx(
                weights[(x <= a) & (y <= b)].sum(), abs=1e-12
            )


def test_transport_map_and_example_4():
    assert ra.directional_sum(PARETOS).transport([1, 1.25, 2, 7]) == pytest.approx(
        [np.inf, 5, 2, 7]
    )
    total = ra.directional_sum([stats.uniform(), stats.uniform(0, 1.5)])
    assert total.transport(0.4) == pytest.approx(1.5 - 0.5 * 0.4)
    assert total.value_at_risk([0.25, 0.75]) == pytest.approx([0.75, 1.75])


@pytest.mark.slow
@pytest.mark.parametrize(
    "risks",
    [
        PARETOS,
        [stats.norm(), stats.norm(1)],
        [stats.gamma(2), stats.gamma(3)],
        [stats.uniform(), stats.beta(0.6, 0.4, loc=0.1)],
        [stats.poisson(2), stats.gamma(6, loc=30)],
        [lambda u: u + 0.04 * np.sin(20 * u) - 0.05, lambda u: u],
    ],
)
def test_the_sampler_the_law_and_formula_3_agree(risks):
    total = ra.directional_sum(risks)
    x, y = total.sample(40_000).T
    assert (x <= y).all()
    for level in (0.1, 0.5, 0.9):
        a, b = np.quantile(x, level), np.quantile(y, 0.7)
        assert total.joint_cdf(a, b) == pytest.approx(((x <= a) & (y <= b)).mean(), abs=0.01)
        assert total.range_var(level / 2, level) == pytest.approx(
            np.sort(x + y)[int(level * 20_000) : int(level * 40_000)].mean(), rel=0.02, abs=0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift",
    [0, 1e-3, 0.5],
)
def test_grid_brackets_hold_the_continuous_values(shift):
    smooth = [stats.norm(), stats.norm(shift)]
    blind = [lambda u: stats.norm.ppf(u), lambda u: stats.norm.ppf(u) + shift]
    for function, arguments in (
        (ra.worst_var, [0.9]),
        (ra.best_var, [0.9]),
        (ra.worst_rvar, [0.5, 0.9]),
        (ra.best_es, [0.9]),
        (ra.min_variance, []),
        (ra.best_expectation, [lambda s: np.exp(-s / 3)]),
    ):
        value = function(smooth, *arguments, ordered=True).value
        for n_rows in (1, 5, 64, 4096):
            bound = function(blind, *arguments, ordered=True, n_rows=n_rows)
            assert bound.lower - 1e-9 <= value <= bound.upper + 1e-9


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_the_coupling_is_ordered(function):
    x, y = function(PARETOS, 0.9, ordered=True).scenarios().T
    assert (x <= y).all()


def test_a_breach_says_where_how_much_and_what_to_do():
    message = "exceed 5, by 0.333.*isotonic_estimate"
    with pytest.raises(ValueError, match=message):
        ra.directional_match([1, 2, 6], [2, 3, 5])
    with pytest.raises(ValueError, match=f"'a' ≤ 'b'.*{message}"):
        ra.worst_var({"a": [1, 2, 6], "b": [2, 3, 5]}, 0.1, ordered=True)
    with pytest.raises(ValueError, match="swap them"):
        ra.directional_sum(PARETOS[::-1])
    with pytest.raises(ValueError, match="not in stochastic order"):
        ra.best_es([stats.norm(0, 1), stats.norm(3, 1.5)], 0.9, ordered=True)
    with pytest.raises(ValueError, match="exactly two"):
        ra.worst_var([[1]] * 3, 0.5, ordered=True)
    with pytest.raises(ValueError, match="unequal sizes"):
        ra.directional_match([1], [2, 3])


def test_strong_order():
    assert ra.check_strong_order(*PARETOS)
    assert ra.check_strong_order([0], [0, 1])  # equal least values, with an atom there
    assert not ra.check_strong_order(stats.uniform(), stats.uniform(0, 2))
    assert not ra.check_strong_order(stats.norm(), stats.norm(1))
    assert ra.check_strong_order(stats.norm(), stats.norm())


@given(samples(9), samples(9))
def test_the_isotonic_estimate_and_the_test(x, y):
    lower, upper = ra.isotonic_estimate(x, y)
    assert ra.check_stochastic_order(lower, upper)
    for t in np.append(x, y):
        fit = isotonic_regression(
            [(x <= t).mean(), (y <= t).mean()], weights=[x.size, y.size], increasing=False
        )
        assert (lower.cdf(t), upper.cdf(t)) == pytest.approx(tuple(fit.x))
    gap = max((y <= t).mean() - (x <= t).mean() for t in np.append(x, y))
    assert ra.barrett_donald_test(x, y).pvalue == pytest.approx(
        np.exp(-2 * gap**2 * x.size * y.size / (x.size + y.size))
    )
    assert ra.check_stochastic_order(x, y).violation == pytest.approx(gap, abs=1e-12)
