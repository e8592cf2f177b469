"""The lower end that needs no matrix: where it applies, where it must not, and its scenarios."""

import pickle

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from bench import zoo
from gpu_ra._matrix import run
from gpu_ra._model.model import portfolio_of
from gpu_ra._proofs.peeling import Peel
from tests.reference import RECORDS, marginals_of
from tests.truth import Couplings, seeds

BY_THEOREM = "rtol met by theorem"
THOUSAND = stats.lomax(np.linspace(1.5, 0.5, 1000))
lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def overlap(*bounds):
    return max(b.lower for b in bounds) <= min(b.upper for b in bounds)


def falling(rng, n_risks):
    families = (
        lambda s: stats.genpareto(rng.uniform(-0.9, 1.5), scale=s),
        lambda s: stats.lognorm(rng.uniform(0.3, 2), rng.normal(), s),
        lambda s: stats.fisk(rng.uniform(1, 5), scale=s),
        lambda s: stats.norm(-s, s),
        lambda s: lambda u, c=rng.uniform(0.1, 0.9): s * (1 - u) ** -c,  # noqa: B008
    )
    return [families[rng.integers(5)](s) for s in zoo.scales(rng, n_risks)]


def test_a_thousand_risks_close_with_no_sweep(monkeypatch):
    monkeypatch.setattr(run, "sweep_all", None)
    bound = ra.worst_var(THOUSAND, 0.99)
    assert bound.lower <= 146_835_442.35 <= bound.upper + 0.005  # as far as it is rounded
    assert (bound.stop_reason, bound.sweeps) == (BY_THEOREM, 0)
    assert bound.upper - bound.lower < 1e-6 * bound.value
    assert sum(bound.shares().values()) == pytest.approx(1)


def test_the_reference_values_are_closed_on():
    closed = 0
    for record in RECORDS:
        if (
            record["quantity"] in ("worst_var", "best_var")
            and len(risks := marginals_of(record)) > 2
        ):
            bound = getattr(ra, record["quantity"])(risks, record["params"]["level"])
            slack = record["abs_tol"] + 1e-9 * abs(record["value"])
            assert bound.lower - slack <= record["value"] <= bound.upper + slack, record["id"]
            closed += bound.stop_reason == BY_THEOREM
    assert closed > 50


@lenient
@pytest.mark.parametrize("seed", seeds(8, 24))
def test_it_lies_within_the_range_that_rearrangement_finds(seed):
    rng = np.random.default_rng(seed)
    risks, level = falling(rng, rng.integers(3, 12)), rng.choice([0.8, 0.95, 0.999])
    bound, grid = ra.worst_var(risks, level), ra.worst_var(risks, level, n_rows=4000, two_grid=True)
    assert bound.stop_reason == BY_THEOREM
    assert overlap(bound, grid)
    assert bound.lower <= grid.two_grid_range[1]
    assert bound.scenarios().sum(axis=1).min() >= bound.lower


@lenient
@pytest.mark.parametrize("seed", seeds(3, 10))
def test_range_var_and_probabilities_agree_with_rearrangement(seed):
    rng = np.random.default_rng([1, seed])
    risks, q = falling(rng, rng.integers(4, 12)), rng.choice([0.91, 0.95, 0.999])
    ranged, grid = ra.worst_rvar(risks, 0.9, q), ra.worst_rvar(risks, 0.9, q, n_rows=20_000)
    assert ranged.stop_reason == BY_THEOREM
    assert overlap(ranged, grid)
    assert ranged.lower <= grid.lower * (1 + 5e-3)
    sums = np.sort(ranged.scenarios().sum(axis=1))
    assert sums[: int(np.ceil(sums.size * (q - 0.9) / 0.1))].mean() >= ranged.lower
    chance = ra.worst_tail_probability(risks, threshold := ra.worst_var(risks, 0.9).value)
    assert chance.lower <= 0.1 <= chance.upper * (1 + 1e-6)
    assert chance.converged
    assert chance.scenarios().sum(axis=1).min() >= threshold


@pytest.mark.parametrize("scale", [1, 300])
def test_best_var_of_falling_densities_is_the_mean_or_one_risk_alone(scale):
    risks = [stats.expon(scale=s) for s in (scale, *np.linspace(1, 2, 9))]
    bound, truth = (
        ra.best_var(risks, 0.99),
        max(ra.tvar_bounds(risks, 0.99).lower.value, risks[0].ppf(0.99)),
    )
    assert bound.stop_reason == BY_THEOREM
    assert (bound.lower, bound.upper) == pytest.approx((truth, truth), rel=1e-9)
    assert overlap(bound, ra.best_var(risks, 0.99, method="column"))
    assert bound.scenarios().sum(axis=1).max() <= bound.upper


@lenient
@pytest.mark.parametrize(
    ("law", "level"),
    [
        (stats.lognorm(1), stats.norm.cdf(-1) - 0.01),  # just below the mode
        (stats.skewnorm(4), 0.3),  # likewise, known only by the scan
        (stats.beta(3, 0.9), 0.99),  # a rising density beside falling ones
        (stats.beta(0.5, 0.99), 0.9),  # it rises only at the very end
        (
            stats.Mixture([stats.Normal(), stats.Normal(mu=3, sigma=0.1)], weights=[0.999, 0.001]),
            0.99,
        ),
        (lambda u: -np.log(1 - u + np.clip(u - 0.9951, 0, 1e-7)), 0.99),  # an atom of mass 1e-7
        (lambda u: -np.log1p(-u) + 1e-6 * (u > 0.999), 0.99),  # a gap as slight
        (stats.poisson(30), 0.99),
    ],
)
def test_a_law_that_just_fails_is_left_to_the_engine(law, level):
    bound = ra.worst_var([law, stats.expon(), stats.expon()], level, rtol=0.01)
    assert bound.stop_reason != BY_THEOREM
    assert bound.sweeps > 0


@pytest.mark.parametrize(
    "law", [stats.skewnorm(4), stats.make_distribution(stats.logistic)(), lambda u: (1 - u) ** -0.4]
)
def test_the_scan_admits_a_falling_density(law):
    assert ra.worst_var([law] * 5, 0.95, rtol=1e-6).stop_reason == BY_THEOREM


@pytest.mark.parametrize(
    "awkward",
    [
        [np.random.default_rng(0).lognormal(3, 1, 5000), stats.poisson(5)],
        [np.random.default_rng(0).pareto(0.5, 100_000)],
        [ra.discrete([0, 1e6], [0.995, 0.005])],
        [stats.beta(5, 0.5, scale=1e6)],
    ],
)
def test_an_awkward_risk_costs_a_small_matrix(awkward):
    bound = ra.worst_var([THOUSAND, *awkward], 0.99)
    assert (bound.converged, bound.stop_reason) == (True, BY_THEOREM)
    assert bound.lower > 146_835_442 * (1 - 1e-3)


def test_the_remainder_claims_no_more_than_a_whole_rearrangement_finds():
    risks = [stats.lomax(np.linspace(1.5, 0.8, 70)), ra.discrete([0, 3000], [0.995, 0.005])]
    bound = ra.worst_var(risks, 0.99, rtol=3e-3)
    grid = ra.worst_var(risks, 0.99, n_rows=2**16)
    assert bound.stop_reason == BY_THEOREM
    assert grid.lower * (1 - 3e-3) <= bound.lower <= grid.lower * (1 + 1e-3)
    scenarios = bound.scenarios()
    assert scenarios.sum(axis=1).min() >= bound.lower
    assert set(scenarios[:, -1]) == {0, 3000}


@pytest.mark.parametrize("seed", range(40))
def test_peeling_never_exhausts_a_target_that_no_coupling_reaches(seed):
    rng = np.random.default_rng(seed)
    risks = [rng.integers(0, 4, 4) ** 3 for _ in range(3)]
    peel = Peel(portfolio_of(risks), mass := rng.choice([0.3, 0.5, 0.75]))
    peel.settle(Couplings(risks).worst_var(1 - mass) + 0.01, 0.0, 50)
    assert not peel.exhausted


def test_scenarios_have_one_value_from_each_cell(backend):
    risks = [stats.lomax(2), stats.lomax(2), stats.lognorm(1), stats.gamma(3)]
    bound = ra.worst_var(risks, 0.95, backend=backend)
    dense = bound.scenarios()
    assert (dense.shape, bound.coupling.backend) == ((bound.n_rows, 4), backend)
    places = np.array(
        [risk.cdf(x) for risk, x in zip(risks, np.sort(dense, axis=0).T, strict=True)]
    )
    offsets = (places - 0.95) / 0.05 * bound.n_rows - np.arange(bound.n_rows)
    assert -1e-6 <= offsets.min() <= offsets.max() <= 1 + 1e-6
    assert dense.sum(axis=1).min() >= bound.lower


def test_the_result_is_saved_whole(tmp_path):
    bound = ra.worst_var({"fire": stats.lomax([2, 3]), "flood": stats.expon()}, 0.9)
    bound.save(tmp_path / "bound.ra")
    for copy in (ra.Bound.load(tmp_path / "bound.ra"), pickle.loads(pickle.dumps(bound))):
        assert (copy, copy.shares()) == (bound, bound.shares())
        assert np.array_equal(copy.scenarios(), bound.scenarios())
    sums = (rows := bound.scenarios()).sum(axis=1)
    binding = rows[sums < 1.001 * bound.value].mean(axis=0)
    assert list(bound.shares().values()) == pytest.approx(binding / binding.sum(), abs=0.01)


@pytest.mark.parametrize("option", [{"n_rows": 999}, {"method": "column"}, {"restarts": 2}])
def test_options_of_the_rearrangement_ask_for_one(option):
    assert ra.worst_var([stats.lomax(2)] * 4, 0.99, **option).sweeps > 0


def test_scenarios_stay_finite_where_a_function_does_not_know_its_far_tail():
    s = 7.348005387156003
    risks = [
        ra.spliced(stats.lognorm(0.5, scale=s), stats.genpareto(0.2, 2 * s, s), 2 * s),
        lambda u: -3 * np.log1p(-u),
        ra.mixture([[0], stats.uniform(1.2, 1.2)], [0.975, 0.025]),
    ]
    bound = ra.worst_var(risks, 0.975)
    assert "theorem" in bound.stop_reason
    assert (bound.scenarios().sum(axis=1) >= bound.lower).all()
