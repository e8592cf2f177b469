"""Measures that grow with convex order, and mixability."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from tests.reference import RECORDS, marginals_of

SHARP = [
    r for r in RECORDS if r["id"].startswith("bjw-t1") and r["quantity"].startswith("convex_bound")
]
HEAVY = [stats.lomax(0.9), stats.expon(), stats.expon()]


@pytest.mark.parametrize("record", SHARP, ids=lambda record: record["id"])
def test_brackets_hold_the_sharp_values_of_table_1(record):
    risks, given = marginals_of(record), record["params"]
    if "level" in given:
        bound = ra.best_es(risks, given["level"], rtol=2e-3)
    elif "retention" in given:
        bound = ra.best_expectation(
            risks, lambda s: np.maximum(s - given["retention"], 0), rtol=2e-3
        )
    else:
        bound = ra.min_variance(risks, rtol=2e-3)
    assert bound.lower <= record["value"] <= bound.upper


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
def test_samples_of_few_values_get_the_bracket_of_their_atoms():
    rng = np.random.default_rng(0)
    samples = [rng.poisson(1, size) * rng.uniform(1, 9) for size in rng.integers(900, 5000, 10)]
    atoms = [ra.discrete(*np.unique(x, return_counts=True)) for x in samples]
    found, expected = (ra.best_es(x, 0.99, n_rows=2**12) for x in (samples, atoms))
    assert found.upper == pytest.approx(expected.upper, rel=1e-3)
    ra.verify(found, samples)


def test_best_es_of_a_heavy_tail_needs_few_rows():
    bound = ra.best_es([stats.lomax(3)] * 8, 0.95)
    assert bound.lower <= 7.19535
    assert bound.upper >= 7.19525
    assert bound.n_rows <= 2**15


@pytest.mark.parametrize("n_rows", [1, 2, 17, 1000])
def test_normals_with_one_that_dominates(n_rows):
    risks, rest = [stats.norm(1, 5), stats.norm(0, 1), stats.norm(-3, 2)], stats.norm(-2, 2)
    for bound, truth in (
        (ra.min_variance(risks, n_rows=n_rows), 4),
        (ra.best_es(risks, 0.9, n_rows=n_rows), -2 + 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
        (ra.best_expectation(risks, lambda s: np.exp(s / 4), n_rows=n_rows), np.exp(-0.5 + 0.125)),
        (
            ra.best_expectation(risks, abs, n_rows=n_rows),
            stats.foldnorm(1, scale=rest.std()).mean(),
        ),
    ):
        assert bound.lower <= truth <= bound.upper
        assert n_rows < 1000 or bound.upper - bound.lower < 0.03 * truth


def test_cell_means_alone_would_mislead():
    """Opposed exactly, these cancel. Their cell means do not, on a grid that splits an atom."""
    risks = [[0, 0, 3], [-3, 0, 0], [0]]
    assert ra.min_variance(risks, n_rows=2).lower == 0
    assert ra.min_variance([stats.uniform()] * 2 + [[0, 0, 9]], n_rows=1).upper >= 18


def test_each_measure_has_its_own_best_coupling():
    risks = [[0, 3, 8], [0, 6, 16], [0, 7, 13]]
    call, put = (
        ra.best_expectation(risks, f) for f in (lambda s: max(s - 19, 0), lambda s: max(16 - s, 0))
    )
    assert call.coupling.row_sums().max() == 19
    assert put.coupling.row_sums().min() == 16


def test_infinite_moments_are_infinite_or_an_error():
    for bound in (
        ra.worst_es(HEAVY, 0.9),
        ra.best_es(HEAVY, 0.9),
        ra.best_es(HEAVY[:2], 0.9),
        ra.best_es([lambda u: 1 / (1 - u)] * 3, 0.9),
        ra.min_variance([stats.lomax(2)] * 3),
        ra.min_variance([stats.t(2), stats.norm(), stats.norm()]),
        ra.min_variance([stats.lomax(1.9)] * 2),
        ra.worst_expectation([stats.lognorm(1)] * 3, np.exp),
        ra.best_expectation([stats.lomax(3)] * 3, lambda s: s**4),
    ):
        assert bound.lower == bound.value == bound.upper == np.inf
    with pytest.raises(ValueError, match="finite mean"):
        ra.best_es([stats.cauchy()] * 3, 0.9)
    with pytest.raises(ValueError, match="infinite"):
        ra.min_variance([stats.t(2)] * 3)
    with pytest.raises(ValueError, match="risk 0.*finite mean"):
        ra.convex_lower_bound(HEAVY)


def test_a_function_that_bends_both_ways_is_refused():
    with pytest.raises(ValueError, match="must be convex"):
        ra.best_expectation([stats.expon()] * 3, np.sin)


def test_engines_agree(backend):
    risks = [np.arange(40.0) ** power for power in (1, 1.1, 1.2, 1.3)]
    found, reference = (
        ra.min_variance(risks, n_rows=40, method="block", restarts=2, backend=b)
        for b in (backend, "numpy")
    )
    assert (found.lower, found.upper) == (reference.lower, reference.upper)


@pytest.mark.parametrize(
    ("law", "count"),
    [
        (stats.lognorm(1), 3),
        (stats.lognorm(1), 10),
        (stats.pareto(3), 4),
        (stats.gamma(2, scale=2), 3),
    ],
)
def test_condition_b_falls_at_rate_minus_two(law, count):
    least = ra.convex_lower_bound([law] * count)
    result = least.condition_b(n_rows=2**15)
    falling = (np.diff(law.pdf(law.ppf(np.linspace(*least.interval, 999)))) < 0).all()
    assert least.condition_a_prime
    assert result.verdict == ("mixable" if falling else "likely mixable")
    assert result.rate == pytest.approx(-2, abs=0.15)
    assert result.variances == pytest.approx(
        ra.check_mixability([law] * count, least.interval, n_rows=2**15).variances, rel=0.2
    )
    if (law.dist.name, count) == ("lognorm", 3):
        assert (result.variances * result.n_rows**2).max() <= 0.7


@pytest.mark.parametrize(
    ("risks", "verdict", "reason"),
    [
        ([stats.expon()] * 3, "not mixable", "mean condition"),
        ([stats.lomax(0.5)] * 3, "not mixable", "mean condition"),
        ([stats.beta(1, 3)] * 3, "not mixable", "mean condition"),
        ([stats.uniform(0, 3), stats.uniform(), stats.uniform()], "not mixable", "mean condition"),
        ([stats.norm(0, 3), stats.norm(), stats.norm()], "not mixable", "variance condition"),
        ([stats.laplace(), stats.norm(0, 2**0.5)], "not mixable", "norm condition"),
        ([stats.bernoulli(0.5)] * 3, "not mixable", "whole number"),
        ([stats.norm()], "not mixable", "condition"),
        ([stats.beta(1, 3)] * 4, "mixable", "monotone"),
        ([stats.beta(2, 1)] * 3, "mixable", "concave"),
        ([stats.uniform(0, 2), stats.uniform(), stats.uniform(5)], "mixable", "monotone"),
        ([stats.cauchy()] * 3, "mixable", "symmetric"),
        ([stats.triang(0.2)] * 3, "mixable", "concave"),
        ([stats.norm(0, 2), stats.norm(), stats.norm(1, 1.5)], "mixable", "normal"),
        ([stats.binom(5, 1 / 3)] * 3, "mixable", "binomial"),
        ([[1, 2, 5], [-5, -2, -1]], "mixable", "counter-monotonic"),
        ([stats.beta(3, 4)] * 3, "likely mixable", "falls"),
        ([[0, 0.1]] * 3, "not mixable", "checked prices"),
    ],
)
def test_verdicts(risks, verdict, reason):
    result = ra.check_mixability(risks, n_rows=2048)
    assert result.verdict == verdict
    assert reason in result.reason
    assert repr(result).startswith(verdict)


def test_three_fair_coins():
    assert ra.check_mixability([stats.bernoulli(0.5)] * 3, n_rows=256).variances == pytest.approx(
        0.25
    )


def test_the_law_of_t_and_condition_a():
    least = ra.convex_lower_bound([stats.pareto(3)] * 4, a=0.03)
    assert least.cdf(6.03) == pytest.approx(0.88)
    assert least.mean() == pytest.approx(6)
    assert least.variance() < ra.convex_lower_bound([stats.pareto(3)] * 4).variance()
    assert least.H(0.01) == pytest.approx(3 * 0.97 ** (-1 / 3) + 0.01 ** (-1 / 3))
    assert not least.condition_a(0.2)
    with pytest.raises(ValueError, match=r"condition \(A\) fails"):
        ra.convex_lower_bound([stats.pareto(3)] * 4, a=0.2)
    uniform = ra.convex_lower_bound([stats.uniform()] * 3)
    assert (uniform.c_n, uniform.variance(), uniform.value_at_risk(0.99)) == pytest.approx(
        (0, 0, 1.5)
    )


def test_the_sampler_has_the_marginals_and_the_sum():
    least = ra.convex_lower_bound([stats.pareto(3)] * 4)
    scenarios = least.sample(20_000)
    assert all(stats.kstest(column, stats.pareto(3).cdf).pvalue > 1e-3 for column in scenarios.T)
    levels = [0.1, 0.5, 0.8, 0.9]
    assert np.quantile(scenarios.sum(axis=1), levels) == pytest.approx(
        least.value_at_risk(levels), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [
        [stats.lomax(2.21, scale=0.18), stats.lognorm(0.43, 100, 1.74)],
        [ra.negate(stats.lomax(2.1)), stats.gamma(3, 50)],
        [stats.t(2.5), stats.poisson(3)],
    ],
)
@pytest.mark.parametrize("n_rows", [3, 234])
def test_a_third_risk_that_is_constant_changes_nothing(pair, n_rows):
    """Two risks have a closed form, and three do not. Far tails must not spoil the floor."""
    for function, arguments in (
        (ra.min_variance, []),
        (ra.best_es, [0.99]),
        (ra.best_expectation, [abs]),
    ):
        bound = function([*pair, [0]], *arguments, n_rows=n_rows)
        assert bound.lower <= function(pair, *arguments).value <= bound.upper


def test_a_variance_after_several_zooms_holds_the_true_one():
    """Equal laws whose densities fall attain the convex lower bound, which has a closed form."""
    bound = ra.min_variance(risks := [stats.pareto(2.5)] * 10, rtol=1e-5)
    assert len(bound._evidence["upper"]["levels"]) > 2
    assert bound.lower <= ra.convex_lower_bound(risks).variance() <= bound.upper
