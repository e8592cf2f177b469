"""Calls to which 0.1.0 gave a wrong or a misleading answer, each with the right one."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gpu_ra as ra
from tests.soundness import oracles
from tests.soundness.audit import Audit

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))
LOANS = [ra.discrete([0, 100], [0.975, 0.025])] * 3
SMALL = [stats.expon(scale=0.01)] * 200
GAP = ra.mixture([[0], stats.uniform(10, 10)], [0.95, 0.05])
HEAVY = stats.pareto(1.5, scale=50)
CURVE = ra.exceedance_curve([2, 10, 100], [1, 5, 20])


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


def test_a_series_is_matched_by_its_index(rng):
    frame = pd.DataFrame(rng.lognormal(size=(40, 3)), columns=list("abc"))
    for keyword, series in (("trusted", frame.a < 1), ("factor", (frame.a > 1).map(str))):
        shuffled = series.sample(frac=1, random_state=0)
        assert ra.worst_es(frame, 0.8, **{keyword: shuffled}) == ra.worst_es(
            frame, 0.8, **{keyword: series}
        )
        for table, given in ((frame.to_numpy(), shuffled), (frame, series.rename(lambda k: k + 1))):
            with pytest.raises(ValueError, match=f"{keyword}: its index"):
                ra.worst_es(table, 0.8, **{keyword: given})


@lenient
def test_best_var_under_a_cap_closes():
    table = np.random.default_rng(0).lognormal(size=(2000, 20))
    bound = Audit()(ra.best_var(table, 0.99, max_correlation=0.1), table)
    assert bound.upper <= np.quantile(table.sum(axis=1), 0.99)
    assert bound.upper - bound.lower < 0.05 * bound.value


def test_a_few_atoms_under_a_cap_close_exactly():
    risks = [
        ra.discrete([1, 10, 12, 18, 22], [0.152218, 0.132052, 0.641628, 0.015911, 0.058191]),
        ra.discrete([19, 23, 33, 38], [0.260408, 0.195786, 0.439241, 0.104565]),
        ra.discrete([10, 26, 31, 34], [0.103061, 0.425869, 0.396694, 0.074376]),
        ra.discrete([1, 28, 29, 33], [0.074551, 0.432708, 0.190418, 0.302323]),
    ]
    bound = Audit()(ra.worst_var(risks, 0.83, max_variance=111.5), risks)
    assert (bound.lower, bound.upper) == (114, 114)


@lenient
def test_the_value_of_a_wide_bracket_is_not_its_middle():
    bound = ra.worst_es([ra.compound(stats.poisson(3), stats.genpareto(0.95))] * 2, 0.999)
    assert bound.value == pytest.approx(84_800, rel=0.01)


@lenient
@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_table_that_is_cut_short_keeps_its_cases_in_order(measure):
    risks = stats.lognorm(np.linspace(0.3, 1, 30))
    table = ra.risk_table(risks, [0.6, 0.99], measure=measure, max_correlation=0.1, time_limit=1e-3)
    assert all(
        best.value <= worst.value for best, worst in zip(table.best, table.worst, strict=True)
    )


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_the_coupling_under_a_slack_cap_is_the_whole_law(function, rng):
    table = rng.lognormal(size=(50, 3))
    bound = Audit()(function(table, 0.9, max_correlation=1), table, None, list(table.T))
    assert bound.scenarios().mean(axis=0) == pytest.approx(table.mean(axis=0))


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


def test_the_danish_fires_agree_with_the_oracle(danish):
    pair = [danish["Building"], danish["Contents"]]
    laws, level = [oracles.law_of(x) for x in pair], oracles.typed(0.99)
    table = ra.risk_table(pair, 0.99)
    assert table.worst[0].value == pytest.approx(float(oracles.worst_range(laws, level, level)))
    assert table.best[0].value == pytest.approx(float(oracles.best_range(laws, level, level)))
    assert oracles.reaches_tail(danish.values(), 0.99, (worst := ra.worst_var(danish, 0.99)).lower)
    assert not oracles.reaches_tail(danish.values(), 0.99, worst.upper + 1e-6)
