"""Compound, spliced, mixed and layered laws, and SciPy's heavy and slow ones."""

import copy
import pickle
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.stats._distr_params import distcont, distdiscrete

import gpu_ra as ra
from gpu_ra._model.marginal import as_law
from gpu_ra._model.model import portfolio_of
from tests.truth import Couplings, holds, levels

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
DEPTHS = np.array([0.6, 0.1, 1e-2, 1e-4, 1e-7, 1e-11, 1e-25])


def enclosure(marginal, depths):
    return [as_law(marginal).quantile(depths, top=True, upper=side) for side in (True, False)]


@pytest.mark.parametrize(
    "count",
    [
        stats.poisson(0.1),
        stats.poisson(20),
        stats.nbinom(3, 0.3),
        stats.binom(9, 0.5),
        stats.randint(2, 7),
    ],
)
def test_a_compound_law_encloses_the_exact_one(count):
    claims = np.arange(1, 400)

    def survival(x):
        return count.pmf(claims) @ stats.gamma(2.5 * claims).sf(x)

    exact = [
        optimize.brentq(lambda x, p=p: survival(x) / p - 1, 0, 2000) if survival(0) > p else 0
        for p in DEPTHS
    ]
    low, high = enclosure(marginal := ra.compound(count, stats.gamma(2.5)), DEPTHS)
    assert (low <= exact).all()
    assert (exact <= high).all()
    assert (high - low)[1:4] == pytest.approx(0, abs=1e-3 * exact[3])
    tail = integrate.quad(survival, exact[2], 2000, points=[exact[4]])[0]
    bound = ra.worst_es([marginal], 0.99)
    assert bound.lower <= exact[2] + tail / 0.01 <= bound.upper
    variance = count.mean() * 2.5 + count.var() * 2.5**2
    bound = ra.min_variance([marginal])
    assert bound.lower <= variance <= bound.upper < 1.02 * variance


def test_a_heavy_severity():
    # Sums of Lévy variables are Lévy again, and have no mean.
    count, claims = stats.poisson(5), np.arange(1, 80)
    marginal = ra.compound(count, stats.levy())
    low, high = enclosure(marginal, DEPTHS)
    for x, side in ((low, 1), (high, -1)):
        assert (
            side * (count.pmf(claims) @ stats.levy(0, claims[:, None] ** 2).sf(x) - DEPTHS) >= 0
        ).all()
    assert ra.worst_es([marginal], 0.99).lower == np.inf
    assert ra.worst_var([marginal] * 3, 0.99, rtol=3e-3).converged


def test_operational_risk_closes():
    cells = [
        ra.compound(stats.poisson(n), stats.lognorm(s)) for n, s in ((5, 2), (25, 1.5), (2, 2.5))
    ]
    for function in (ra.worst_var, ra.best_var, ra.worst_es):
        assert function(cells, 0.999, rtol=2e-3).converged
    assert pickle.loads(pickle.dumps(cells[0])).quantile(0.9) == cells[0].quantile(0.9)
    with pytest.raises(ValueError, match="f must be monotone"):
        ra.best_expectation(cells, lambda s: abs(s - 100))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=2), levels)
def test_brackets_on_a_compound_law_hold_the_truth(claims, level):
    claims = np.array(claims) / 10
    exact, others = (
        np.append(np.repeat(claims, claims.size), np.add.outer(claims, claims)),
        [[0, 0.5], [0.1, 0.2, 0.7]],
    )
    risks, truth = [ra.compound([1, 2], claims), *others], Couplings([exact.round(9), *others])
    options = {"n_rows": 48}
    assert holds(ra.worst_var(risks, level, **options), truth.worst_var(level))
    assert holds(ra.best_var(risks, level, **options), truth.best_var(level))
    assert holds(ra.best_es(risks, level, **options), truth.best_es(level))
    assert holds(ra.min_variance(risks, **options), truth.min_variance())


def test_a_spliced_law():
    body, tail = np.arange(1.0, 101), stats.genpareto(0.25, 90, 6)
    law = ra.spliced(body, tail, 90)
    assert law.quantile([0.5, 0.9, 0.99]) == pytest.approx([50, 90, tail.ppf(0.9)])
    assert law.cdf([50, 100]) == pytest.approx([0.5, 0.9 + 0.1 * tail.cdf(100)])
    assert ra.comonotonic_sum([law]).mean() == pytest.approx(0.9 * 45.5 + 0.1 * tail.mean())
    bound = ra.worst_var([law] * 4, 0.99)
    assert bound.stop_reason == "rtol met by theorem"
    assert bound.value == pytest.approx(ra.identical_var_bounds(tail, 4, 0.9).upper.value)
    above = ra.spliced(body, stats.expon(scale=7), 200, tail_mass=0.01)
    assert above.quantile(0.995) == pytest.approx(200 + 7 * np.log(2))
    with pytest.warns(ra.DataWarning, match="loc=90"):
        ra.spliced(body, stats.genpareto(0.25), 90)


def test_a_mixture():
    parts = [stats.lognorm(1), stats.lomax(3, scale=20), [0, 5]]
    law, x = ra.mixture(parts, [5, 3, 2]), np.array([0.5, 4, 60, 900])
    cdf = 0.5 * parts[0].cdf(x) + 0.3 * parts[1].cdf(x) + 0.1 + 0.1 * (x >= 5)
    assert (law.cdf(x), law.quantile(cdf)) == (pytest.approx(cdf), pytest.approx(x))
    mean, square = 0.5 * np.exp(0.5) + 3 + 0.5, 0.5 * np.exp(2) + 0.3 * 400 + 2.5
    total = ra.comonotonic_sum([law])
    assert (total.mean(), total.variance()) == pytest.approx((mean, square - mean**2))
    rare = ra.mixture([[0], stats.uniform(5, 1)], [0.99, 0.01])
    assert holds(bound := ra.worst_var([rare] * 3, 0.99), 16.5)
    assert bound.converged


@pytest.mark.parametrize("limit", [4, None])
def test_a_layer(limit):
    whole, most = stats.lomax(3, scale=5), limit or np.inf
    law = ra.layer(whole, 2, limit)
    p = np.array([0.1, 0.7, 0.999])
    assert law.quantile(p) == pytest.approx(np.clip(whole.ppf(p) - 2, 0, most))
    assert law.cdf([-1, 0, 3]) == pytest.approx([0, whole.cdf(2), whole.cdf(5)])
    assert ra.comonotonic_sum([law]).mean() == pytest.approx(
        integrate.quad(whole.sf, 2, 2 + most)[0]
    )
    exact = ra.identical_var_bounds(whole, 3, 0.99).upper.value - 6
    assert holds(ra.worst_var([law] * 3, 0.99), exact if limit is None else 12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ra.compound(stats.expon(), [1]), "frequency: it must be a law on 0, 1, 2"),
        (lambda: ra.compound([1, 2], stats.norm()), "severity: it must not be negative"),
        (lambda: ra.spliced([1, 2], stats.expon(), 5), "no probability above.*tail_mass"),
        (lambda: ra.spliced([1, 9], stats.uniform(), 5), "tail: it has no probability"),
        (lambda: ra.mixture([[1], [2]], [1]), "one for each law"),
        (lambda: ra.layer([1], 0, -1), "limit must be positive"),
        (lambda: ra.exceedance_curve([0.1, 0.01], [1, 2]), "give probabilities="),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_in_a_portfolio_file(tmp_path):
    (tmp_path / "lines.csv").write_text("Line;Shape;Size\nmotor;2,5;10\nmarine;3;20\n")
    (tmp_path / "book.toml").write_text("""
        [risks.fraud]
        frequency = {distribution = "poisson", mu = 2}
        severity = {sample = [3], limit = 1}
        [risks.fire]
        body = {sample = [1, 2, 3, 40]}
        tail = {distribution = "uniform", loc = 10, scale = 10}
        threshold = 10
        [risks.cyber]
        mixture = [{sample = [0]}, {distribution = "expon", scale = 8}]
        weights = [3, 1]
        [risks.cover]
        return_periods = [1, 100]
        losses = [50, 50]
        attachment = 45
        negate = true
        [risks.book]
        distribution = "lomax"
        parameters = "lines.csv"
        names = "Line"
        c = "Shape"
        scale = "Size"
    """)
    risks = ra.read_portfolio(tmp_path / "book.toml")
    means = {name: ra.comonotonic_sum([law]).mean() for name, law in risks.items()}
    truth = {"fraud": 2, "fire": 5.25, "cyber": 2, "cover": -5, "motor": 10 / 1.5, "marine": 10}
    assert means == pytest.approx(truth, rel=1e-3)
    (tmp_path / "lines.csv").write_text("Line,Shape,Size\nmotor,2,10\nmarine,,20\n")
    with pytest.raises(ValueError, match="risk 'book': lines.csv: line 3 has no Shape"):
        ra.read_portfolio(tmp_path / "book.toml", columns=["book"])


@pytest.mark.parametrize(
    ("law", "truth", "digits"),
    [
        (stats.zipf(3), 21.7925, 4),
        (stats.betanbinom(5, 3, 4), 85.1696, 4),
        (stats.zipf(4), 15.85725, 5),
        (stats.norminvgauss(1.25, 0.5), 16.4319, 4),
        (stats.levy_stable(1.7, 0), 20.4107, 4),
        (stats.poisson(1e8), 100_023_330.19, 2),
    ],
)
def test_heavy_and_slow_laws(law, truth, digits):
    bound = ra.worst_var([law, stats.lognorm(1)], 0.99)
    assert bound.lower - 10.0**-digits <= truth <= bound.upper + 10.0**-digits
    assert bound.converged


@pytest.mark.parametrize(
    "law",
    [stats.yulesimon(0.7), stats.geom(1e-9), stats.randint(0, 10**12), stats.nbinom(50, 1e-7)],
)
def test_a_huge_support_is_enclosed(law):
    low, high = enclosure(law, depths := DEPTHS[:5])
    assert (law.sf(low - 1) >= depths * (1 - 1e-7)).all()
    assert (law.sf(high) <= depths * (1 + 1e-7)).all()
    assert (high <= low * 1.001).all()


@pytest.mark.parametrize(
    "law", [stats.foldnorm(1.95), stats.exponnorm(1.5), stats.argus(1), stats.foldcauchy(4.7, 3, 2)]
)
def test_an_inverted_density_agrees_with_the_distribution_function(law):
    low, high = enclosure(law, depths := DEPTHS[:5])
    assert law.sf(low) == pytest.approx(depths, rel=1e-5)
    assert (low <= high).all()
    assert ra.comonotonic_sum([law]).mean() == pytest.approx(law.mean(), rel=1e-9)


def test_the_two_forms_of_a_stable_law_are_two_risks():
    one = stats.levy_stable(1.5, 0.8)
    other = copy.deepcopy(one)
    other.parameterization = "S0"
    matrix = ra.QuantileMatrix.from_marginals([one, other], 2, grid="midpoint").to_numpy()
    assert matrix[:, 1] - matrix[:, 0] == pytest.approx([0.8, 0.8], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("name", "shapes"), distcont + distdiscrete, ids=str)
def test_every_scipy_law_answers(name, shapes):
    law = getattr(stats, name)(*shapes) if isinstance(name, str) else name
    tracemalloc.start()
    started = time.process_time()
    bound = ra.worst_var([law, stats.lognorm(1)], 0.99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert time.process_time() - started < 300  # against a hang; the targets are in bench/
    assert peak < 2**30
    assert bound.converged
    # Under the worst case lies the comonotonic sum, and over it any split of the tail.
    whole = np.floor if hasattr(law, "pmf") else float
    assert law.cdf(whole(bound.upper - stats.lognorm(1).ppf(0.99))) >= 0.99 - 1e-9
    assert (
        law.cdf(whole(bound.lower - stats.lognorm(1).ppf(0.995) - 1e-6 * abs(bound.lower)))
        <= 0.995 + 1e-9
    )


def test_cells_of_very_unequal_tails_meet_the_default_tolerance():
    cells = [ra.compound(stats.poisson(100), stats.lomax(c)) for c in (0.8, 1.1, 1.5)]
    bound = ra.worst_var(cells, 0.999)
    assert bound.converged
    assert bound.lower > stats.lomax(0.8).isf(0.001 / 100)


SAMPLE = np.round(np.random.default_rng(0).lognormal(size=40), 1)
OVERLAPPING = {
    "no formulas": [stats.t(4), stats.fisk(3, scale=5)],
    "a sample in a tail": [SAMPLE, stats.genpareto(0.3, scale=4)],
    "a gap beside atoms": [[0.5, 3], stats.uniform(0, 1), stats.pareto(3, scale=4)],
    "a count and a layer": [stats.poisson(3), ra.layer(stats.lomax(2, scale=5), 1, 6.5)],
    "many": [*(stats.norm(k, 1 + k) for k in range(9)), [1, 2, 2]],
}


def distribution(part):
    if isinstance(part, list | np.ndarray):
        return lambda x: (np.asarray(part) <= np.asarray(x)[..., None]).mean(axis=-1)
    return part.cdf


@pytest.mark.parametrize("name", OVERLAPPING)
def test_overlapping_mixtures_invert_their_distribution(name):
    """Alone, and as a stack of three that differ in their weights."""
    parts = OVERLAPPING[name]
    weights = np.random.default_rng(1).dirichlet(np.ones(len(parts)), 3)
    portfolio = portfolio_of([ra.mixture(parts, own) for own in weights])
    p = np.append(np.arange(1, 200) / 200, [1e-9, 1 - 1e-9])
    stack, means = portfolio.quantile(p), portfolio.mean(0.1, 0.8)
    for k, (law, own) in enumerate(zip(portfolio.laws, weights, strict=True)):

        def cdf(x, own=own):
            return sum(w * distribution(part)(x) for w, part in zip(own, parts, strict=True))

        for x in (law.quantile(p), stack[k], law.quantile(1 - p, top=True)):
            assert (cdf(x + 1e-6 * (1 + abs(x))) >= p - 1e-15).all()
            assert (cdf(x - 1e-6 * (1 + abs(x))) <= p + 1e-15).all()
        edges = np.linspace(0.1, 0.8, 20_001)
        values = law.quantile(edges)
        assert values[:-1].mean() <= means.low[k, 0] <= means.high[k, 0] <= values[1:].mean()
        assert means.high[k, 0] - means.low[k, 0] < 1e-8


def test_a_level_on_the_edge_of_a_gap_within_a_mixture():
    parts = OVERLAPPING["a gap beside atoms"]
    risks = [ra.mixture(parts, [0.2, 0.7, 0.1]), ra.mixture(parts, [0.4, 0.4, 0.2])]
    for law in (as_law(risks[0]), portfolio_of(risks)):
        for upper, truth in ((False, [1, 3]), (True, [3, 4])):
            assert np.atleast_2d(law.quantile([0.8, 0.9], upper=upper))[0] == pytest.approx(truth)
            assert np.atleast_2d(law.quantile([0.2, 0.1], True, upper))[0] == pytest.approx(truth)


def test_a_gap_that_no_law_of_a_mixture_declares():
    hidden = stats.rv_histogram(([1, 0, 1], [0, 1, 7, 8]), density=False)()
    law = as_law(ra.mixture([hidden, stats.uniform(0, 1), stats.uniform(7, 1)], [2, 1, 1]))
    assert [law.quantile(0.5, upper=upper) for upper in (False, True)] == pytest.approx([1, 7])


def test_a_density_that_jumps_up_within_a_mixture_does_not_fall():
    often_zero = ra.mixture([[0], stats.pareto(2, scale=50)], [0.99, 0.01])
    portfolio = portfolio_of([ra.mixture([often_zero, stats.expon(scale=20)], [1, 1])])
    assert not portfolio.monotone(0.2)[0].any()
    assert portfolio.monotone(0.01)[0].all()


def test_layers_of_one_law_that_is_a_kind_of_its_own():
    whole = ra.spliced(SAMPLE, stats.genpareto(0.3, 3, 2), 3)
    tower = [ra.layer(whole, start, 2) for start in (0, 2, 4)]
    total = np.minimum(whole.quantile(0.9), 6)
    assert ra.comonotonic_sum(tower).value_at_risk(0.9) == pytest.approx(total)
    assert ra.verify(ra.worst_var(tower, 0.5, rtol=0.02), tower)
