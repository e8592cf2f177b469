"""Laws on the engine: against SciPy's quantiles, closed forms and exact fractions."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gpu_ra as ra
from gpu_ra._engine.laws import Cells
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.composite.derived import mixed
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._model.marginal import as_law
from gpu_ra._model.model import portfolio_of
from tests.truth import quantile

N = 1200
FROZEN = [
    *(stats.gamma(shape) for shape in (0.2, 0.5, 3, 900, 5000)),
    *(stats.lomax(0.4), stats.lognorm(3), stats.norm(1e9, 1e-2), stats.weibull_min(0.3)),
    *(stats.uniform(), stats.t(1.5), stats.beta(0.3, 2), stats.laplace()),
]


def on_grid(risks, grid, n_cells, backend="numpy", top=1.0, rounded=None):
    values, engine = (
        GridValues(portfolio_of(risks, top), grid, n_cells, rounded),
        select_engine(backend),
    )
    laws = values.portfolio.source
    found = values.at(engine, laws, Cells(np.zeros((laws.size, 1), np.int64), n_cells))
    return engine.download(found)[:, 0], values


@pytest.mark.parametrize(("below", "mass"), [(0, 1), (0.75, 0.25), (1 - 2**-30, 2**-30), (0, 0.75)])
def test_polynomials_enclose_the_quantiles(backend, below, mass):
    places = np.arange(N + 1) / N
    bottom, top = below + mass * places, (1 - below - mass) + mass * places[::-1]
    truth = np.array(
        [np.where(bottom <= 0.5, quantile(x, bottom), quantile(x, top, True)) for x in FROZEN]
    )
    sizes = abs(truth[:, 1:-1]) + abs(truth[:, [N // 4]] - truth[:, [3 * N // 4]])
    for kind, sign, own in (("lower", 1, np.s_[:, 1:-1]), ("upper", -1, np.s_[:, :-1])):
        found, values = on_grid(FROZEN, Grid(below, mass, 1 - below - mass, kind), N, backend)
        assert not values.on_host.any()
        short = sign * (truth[:, 1:-1] - (found[:, 1:] if sign > 0 else found[own])) / sizes
        assert -1e-13 <= np.nanmin(short) <= np.nanmax(short) <= 1e-11


def test_cell_means_of_a_closed_form_lie_within_their_error(backend):
    found, values = on_grid([stats.lognorm(2)], Grid(0, 1, 0, "mean"), N, backend)
    areas = np.exp(2) * special.ndtr(2 + special.ndtri(np.arange(N + 1) / N))
    truth = N * np.diff(areas)[::-1]
    assert 0 < values.error < 1e-8
    assert abs(found[0] - truth).max() <= values.error + 1e-10


def test_the_finest_cells_lose_no_digits(backend):
    """As differences of integrals, these means would keep four."""
    values, engine = (
        GridValues(portfolio_of([stats.expon()]), Grid(0, 1, 0, "mean"), 2**40),
        select_engine(backend),
    )
    starts = np.array([[2**38, 2**39 - 2, 2**40 - 2**30]])
    found = engine.download(values.at(engine, np.zeros(1, int), Cells(starts, 4)))[0]
    depths = 1 - (starts.T + np.arange(4) + 0.5) / 2**40
    assert found == pytest.approx(-np.log(depths), rel=1e-13)


def exact(sample, kind, n_cells):
    """From a sample, repeated until the cells hold whole values."""
    parts = np.repeat(np.sort(sample), n_cells).reshape(n_cells, -1)
    if kind == "mean":
        return [float(sum(map(Fraction, row.tolist())) / row.size) for row in parts]
    return parts[:, 0 if kind == "lower" else -1]


@given(
    st.lists(st.integers(-9, 9), min_size=1, max_size=40),
    st.integers(1, 70),
    st.sampled_from(["lower", "upper", "mean"]),
    st.sampled_from(["numpy", "cpu"]),
)
def test_atoms(sample, n_cells, kind, backend):
    found, _ = on_grid([sample], Grid(0, 1, 0, kind), n_cells, backend)
    assert found[0] == pytest.approx(exact(sample, kind, n_cells), abs=1e-12 * (kind == "mean"))


@pytest.mark.parametrize("kind", ["lower", "upper", "mean"])
@pytest.mark.parametrize("n_cells", [50, 77, 700])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_samples_and_their_negatives(monkeypatch, backend, rng, kind, n_cells, dtype):
    monkeypatch.setattr(ranking, "LARGE_CELLS", 0)
    samples = [np.round(rng.standard_t(2, size), 1).astype(dtype) for size in (300, 350)]
    portfolio = portfolio_of(samples, 1.0)
    for sign, laws in ((1, portfolio), (-1, portfolio.negated())):
        found, _ = on_grid(laws, Grid(0, 1, 0, kind), n_cells, backend)
        truth = [exact(sign * x.astype(float), kind, n_cells) for x in samples]
        assert found == pytest.approx(np.array(truth), abs=1e-11 * (kind == "mean"))


def test_only_a_lone_step_is_rounded_up(backend):
    law = ra.discrete([0, 1, 2, 4, 8], [25, 20, 1, 34, 20])
    expected = [0, 0, 1, 1, (5 + 2 + 16) / 10, 4, 4, 4, 8, 8]
    found, _ = on_grid([law], Grid(0, 1, 0, "mean"), 10, backend, rounded=np.array([True]))
    assert found[0] == pytest.approx(expected)


def test_flat_parts_and_jumps_are_exact(backend):
    layer = ra.layer(stats.uniform(0, 8), 2, 3)
    gapped = ra.spliced(stats.uniform(0, 2), stats.uniform(5, 1), 1)
    p = np.arange(N + 1) / N
    for kind, own in (("lower", p[:-1]), ("upper", p[1:])):
        found, values = on_grid([layer, gapped], Grid(0, 1, 0, kind), N, backend)
        beyond = own >= 0.5 if kind == "lower" else own > 0.5
        truth = np.clip(8 * own - 2, 0, 3), 2 * own + 4 * beyond
        assert not values.on_host.any()
        assert found == pytest.approx(np.array(truth), abs=1e-12)
        assert set(found[0][(own < 0.25) | (own > 0.625)]) == {0, 3}


def test_a_law_that_cannot_be_fitted_is_evaluated_on_the_host(backend):
    """Its steps are not declared, and one is too small to show at the polynomial's nodes."""
    stairs = ra.negate(lambda u: u + np.floor(7 * u) + 1e-6 * (u > 0.3))
    found, values = on_grid([stairs, stats.norm()], Grid(0, 1, 0, "lower"), N, backend)
    assert values.on_host.tolist() == [True, False]
    assert (found[0, 1:] <= stairs.quantile(np.arange(1, N) / N + 1e-13)).all()


def test_what_was_fitted_before_changes_nothing():
    portfolio, grid = portfolio_of(FROZEN), Grid(0.5, 0.5, 0, "lower")
    on_grid(portfolio, Grid(1 - 1e-9, 1e-9, 0, "lower"), N)
    on_grid(portfolio, Grid(0, 1, 0, "upper"), 5 * N)
    assert np.array_equal(on_grid(portfolio, grid, N)[0], on_grid(FROZEN, grid, N)[0])


@pytest.mark.parametrize("measure", [lambda *x, **o: ra.best_es(*x, 0.9, **o), ra.min_variance])
def test_a_zoomed_search_is_the_same_on_every_engine(backend, measure):
    risks = [stats.gamma(2), stats.t(5), stats.poisson(2), stats.lomax(3), stats.lomax(3)]
    ours, truth = (measure(risks, rtol=0.02, backend=x) for x in (backend, "numpy"))
    assert (ours.lower, ours.upper) == (truth.lower, truth.upper)
    assert ra.verify(ours, risks)


def test_samples_on_a_gpu_cost_no_wait_for_each(monkeypatch, emulated, rng):
    monkeypatch.setattr(ranking, "LARGE_CELLS", 0)
    waits = []
    for n_risks in (150, 300):
        emulated.log.clear()
        ra.best_es(emulated.upload(rng.lognormal(size=(256, n_risks))), 0.9, n_rows=16)
        waits.append(sum(entry.startswith("download") for entry in emulated.log))
    assert waits[1] < waits[0] + 20


def test_losses_that_are_often_zero_form_one_batch():
    chances, shapes = np.array([0.05, 0.3, 0.9]), [1.5, 2, 3]
    risks = [
        ra.mixture([stats.lomax(c), [0]], [p, 1 - p]) for c, p in zip(shapes, chances, strict=True)
    ]
    portfolio, depths = portfolio_of(risks), np.array([1e-9, 0.01, 0.2, 0.95])
    truth = stats.lomax(np.c_[shapes]).isf(np.minimum(depths / chances[:, None], 1))
    assert len(portfolio._stacks) == 1
    assert portfolio.quantile(depths, top=True) == pytest.approx(truth, rel=1e-12)
    assert portfolio.mean().value[:, 0] == pytest.approx(
        chances / np.subtract(shapes, 1), rel=1e-12
    )
    for bound in (ra.worst_var(risks, 0.99), ra.best_var(risks, 0.99), ra.best_es(risks, 0.9)):
        assert ra.verify(bound, risks)


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
@pytest.mark.parametrize("n_risks", [1, 2, 4])
@pytest.mark.parametrize(
    "measure",
    [
        *(partial(x, level=0.9) for x in (ra.worst_es, ra.best_es)),
        *(partial(x, f=np.square) for x in (ra.worst_expectation, ra.best_expectation)),
        *(partial(x, g=np.sqrt) for x in (ra.worst_distortion, ra.best_distortion)),
        *(ra.min_variance, partial(ra.worst_rvar, p=0, q=0.3)),
        *(partial(x, level=0.9, doubted=0.02) for x in (ra.worst_var, ra.best_es)),
    ],
)
def test_large_samples_give_what_listed_atoms_do(monkeypatch, rng, measure, n_risks):
    table = np.round(rng.standard_t(4, (300, n_risks)), 1).astype(np.float32) + 0
    listed = measure(table, rtol=0.02)
    monkeypatch.setattr(ranking, "LARGE_CELLS", 0)
    held = measure(table, rtol=0.02)
    assert max(listed.lower, held.lower) <= min(listed.upper, held.upper)
    assert held.upper - held.lower <= 2 * (listed.upper - listed.lower) + 0.02 * abs(listed.value)
    assert held.record["marginals"] == listed.record["marginals"]


def test_a_mixture_of_laws_apart_keeps_the_horizon_of_a_lower_one():
    sample, above = Atoms(np.arange(100.0)), as_law(stats.uniform(200, 1))
    depth = mixed([sample, above], np.array([0.75, 0.25])).horizon().depth
    assert depth == pytest.approx(0.75 * sample.horizon().depth)
    assert depth > 0


def test_atoms_of_no_positive_weight_are_dropped_in_any_order():
    values, weights = np.array([1.0, 2.0, 3.0]), np.array([0.5, 0.5, -1e-20])
    assert Atoms(values, weights).values.tolist() == [1.0, 2.0]
    assert Atoms(values[::-1], weights[::-1]).values.tolist() == [1.0, 2.0]


def uneven_curve(rng):
    periods = np.sort(rng.choice([1, 2, 5, 10, 40, 100, 1000], rng.integers(1, 7), replace=False))
    return ra.exceedance_curve(periods, np.cumsum(rng.integers(0, 3, periods.size)))


def spliced_sample(rng):
    body = np.append(rng.integers(0, 9, rng.choice([8, 18, 98])), [20, 20])
    return ra.spliced(body, stats.genpareto(0.3, 10, 2), 10, tail_mass=rng.choice([0.1, 0.99]))


@pytest.mark.parametrize("make", [uneven_curve, spliced_sample])
@pytest.mark.parametrize("top", [False, True])
def test_laws_of_uneven_size_form_one_batch(rng, make, top):
    """Each is asked on its own edges, as they round, and between them."""
    portfolio = portfolio_of([make(rng) for _ in range(12)])
    assert len(portfolio._stacks) == 1
    assert np.array_equal(
        portfolio.breaks(top), np.unique(np.hstack([x.breaks(top) for x in portfolio.laws]))
    )
    p, x = (
        np.append(np.round(portfolio.breaks(top), 15), [0, 1e-9, 0.333, 1]),
        np.arange(-1, 12, 0.5),
    )
    for ask in (
        lambda law: law.quantile(p, top),
        lambda law: law.quantile(p, top, upper=True),
        lambda law: law.beyond(x, top),
        lambda law: law.beyond(x, top, inclusive=False),
        lambda law: law.integral(p / 3, p, top)[0],
    ):
        assert ask(portfolio) == pytest.approx(np.array([*map(ask, portfolio.laws)]), 1e-9, 1e-12)
