"""Laws that share no formula are read from tables, whose every figure must err on its own side."""

import numpy as np
import pytest
from scipy import integrate, stats

import gpu_ra as ra
from gpu_ra._laws.composite.derived import Slice
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.model import portfolio_of
from tests.truth import quantile


class Lomax(stats.rv_continuous):
    def _sf(self, x, c):
        return (1 + x) ** -c

    def _cdf(self, x, c):
        return -np.expm1(-c * np.log1p(x))

    def _isf(self, p, c):
        return np.expm1(-np.log(p) / c)

    def _ppf(self, p, c):
        return np.expm1(-np.log1p(-p) / c)


class Stepped(stats.rv_continuous):
    """An exponential law with a gap, which it does not declare, at a depth of ``at``."""

    def _sf(self, x, at, gap):
        return np.exp(-np.where(x < -np.log(at), x, np.maximum(x - gap, -np.log(at))))

    def _cdf(self, x, at, gap):
        return -np.expm1(np.log(self._sf(x, at, gap)))

    def _isf(self, p, at, gap):
        return -np.log(p) + gap * (p < at)

    def _ppf(self, p, at, gap):
        return -np.log1p(-p) + gap * (1 - p < at)


SHAPES = np.linspace(0.6, 9, 16)
LOMAX = [Lomax(a=0)(c) for c in SHAPES]
#: On an octave's edge and just beside one; too small to be resolved; and beyond every table.
GAPS = [(2.0**-9, 1), (2.0**-9 * 1.0001, 1e-3), (0.3, 1e-10), (1e-3, 1e-7), (1e-9, 5), (1e-17, 9)]
STEPPED = [Stepped(a=0)(*gap) for gap in GAPS]
EDGES = 2.0 ** -np.arange(1, 60)
DEPTHS = np.concatenate(
    [np.geomspace(1e-30, 0.999, 701), EDGES, EDGES * (1 + 1e-8), EDGES * (1 - 1e-8)]
    + [at * np.array([0.999, 1 - 1e-6, 1 + 1e-6, 1.001]) for at, _ in GAPS]
)


@pytest.fixture(scope="module")
def tabled():
    portfolio = portfolio_of(LOMAX + STEPPED)
    portfolio.mean()
    return portfolio


@pytest.mark.parametrize("top", [False, True])
def test_quantiles_err_towards_each_other(tabled, top):
    p = DEPTHS[(0 if top else 1e-9) < DEPTHS]
    truth = np.array([law.isf(p) if top else law.ppf(p) for law in LOMAX + STEPPED])
    under, over = (tabled.quantile(p, top, upper) for upper in (True, False))
    smooth = ~np.isin(p, [at for at, _ in GAPS])
    assert (under <= truth * (1 + 1e-14))[:, smooth].all()
    assert (over >= truth * (1 - 1e-14))[:, smooth].all()
    assert (over - under <= 1e-7 * truth)[: len(LOMAX)].all()


def test_exceedances_hold_the_true_ones(tabled):
    x = np.array([law.isf(DEPTHS) for law in LOMAX + STEPPED])
    x = np.hstack([x, x + 0.5, np.full((len(x), 1), -1.0)])
    truth = np.array([law.sf(own) for law, own in zip(LOMAX + STEPPED, x, strict=True)])
    low, high = tabled.exceedance(x)
    assert (low <= truth * (1 + 1e-12)).all()
    assert (high >= truth * (1 - 1e-12)).all()
    assert (high - low <= 3e-5 * truth + 2.0**-46)[: len(LOMAX)].all()


def test_integrals_hold_the_true_ones(tabled):
    start, stop = np.sort(
        np.random.default_rng(0).choice(np.append(DEPTHS, [0] * 200), (2, 900)), 0
    )
    start, stop = start[stop > 1.001 * start], stop[stop > 1.001 * start]

    def lomax(p, c):
        with np.errstate(divide="ignore"):
            return p ** (1 - 1 / c) / (1 - 1 / c) - p

    def stepped(p, at, gap):
        return p - p * np.log(p + 1e-300) + gap * np.minimum(p, at)

    truth = [lomax(stop, c) - lomax(start, c) for c in SHAPES]
    truth = np.array(truth + [stepped(stop, *x) - stepped(start, *x) for x in GAPS])
    value, error = tabled.integral(start, stop, top=True)
    finite = np.isfinite(truth)
    assert (value[~finite] == np.inf).all()
    assert (abs(value[finite] - truth[finite]) <= error[finite] + 1e-11 * truth[finite]).all()
    assert np.median(error[finite] / truth[finite]) < 1e-10


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (ra.worst_var, [0.99]),
        (ra.best_var, [0.99]),
        (ra.worst_rvar, [0.9, 0.99]),
        (ra.best_es, [0.9]),
        (ra.worst_tail_probability, [90]),
    ],
)
def test_bounds_agree_with_those_from_formulas(function, arguments):
    own, named = ([family(c + 2) for c in SHAPES] for family in (Lomax(a=0), stats.lomax))
    bound = function(own, *arguments)
    truth = function(named, *arguments, rtol=1e-4)
    assert bound.converged
    assert bound.record["sources"] == function(named, *arguments).record["sources"]
    assert bound.lower <= truth.upper
    assert truth.lower <= bound.upper
    assert ra.verify(bound, own).lower == pytest.approx(bound.lower, rel=1e-3)


@pytest.mark.parametrize("gap", [1e-11, 1e-9, 1e-7])
def test_a_grid_allows_for_a_jump_too_small_to_be_resolved(gap):
    """The polynomials' own estimate of their error was a fifth of what such a jump caused."""
    laws = [Stepped(a=0)(at, gap) for at in np.linspace(0.13, 0.24, 12)]
    depths = 0.25 * np.arange(4096, 0, -1) / 4096
    grid = ra.QuantileMatrix.from_marginals(laws, 4096, (0.75, 1), grid="lower").to_numpy()
    assert (np.array([law.isf(depths) for law in laws]) * (1 + 1e-15) >= grid.T).all()


def test_a_hidden_gap_gets_no_theorem():
    """Half the tail has a gap, and the rest does not. The others are too small to fill it."""
    risks = [Stepped(a=0)(0.005, 50)] + [Lomax(a=0)(c, scale=1e-3) for c in SHAPES + 2]
    bound = ra.worst_var(risks, 0.99, rtol=0.01)
    assert -np.log(0.01) < bound.lower <= bound.upper < -np.log(0.005)
    assert ra.verify(bound, risks).lower == pytest.approx(bound.lower, rel=1e-3)


def test_a_stack_of_scanned_mixtures_finds_each_ones_hump():
    humps = np.arange(20) % 3 == 0
    risks = [
        ra.mixture([stats.expon(), stats.exponweib(1, 1 + 9 * hump, scale=9 + k / 9)], [0.99, 0.01])
        for k, hump in enumerate(humps)
    ]
    portfolio = portfolio_of(risks)
    assert len(portfolio._stacks) == 1
    assert (portfolio.monotone(0.05)[0] == ~humps).all()


def test_long_curves_are_stacked_and_read_as_each_alone(rng):
    periods = [np.sort(10 ** rng.uniform(0.1, 5, n)) for n in rng.integers(130, 250, 20)]
    portfolio = portfolio_of([ra.exceedance_curve(x, np.floor(x**0.4)) for x in periods])
    assert len(portfolio._stacks) == 1
    p, x = 10 ** rng.uniform(-6, 0, 300), np.arange(0, 110, 0.5)
    truth = [np.interp(-np.log(p), np.log([1, *t]), np.floor([0, *t**0.4])) for t in periods]
    assert portfolio.quantile(p, top=True) == pytest.approx(np.array(truth), abs=1e-9)
    for inclusive in (False, True):
        alone = [law.beyond(x, True, inclusive) for law in portfolio.laws]
        assert (portfolio.beyond(x, True, inclusive) == alone).all()


def test_many_variances_at_once_are_never_too_low():
    """With kinks of their own, and tails from light to all but infinite."""
    shapes, caps = np.linspace(2.02, 9, 20), np.geomspace(0.1, 30, 20)
    risks = [stats.t(v) for v in shapes] + [ra.layer(stats.expon(), 0, cap) for cap in caps]
    capped = 2 - 2 * (1 + caps) * np.exp(-caps) - np.expm1(-caps) ** 2
    truth = np.append(shapes / (shapes - 2), capped)
    found = portfolio_of([*risks, stats.t(1.9)]).variances
    assert (found[:-1] >= truth * (1 - 1e-13)).all()
    assert found == pytest.approx(np.append(truth, np.inf), rel=1e-6)


def test_slices_of_laws_with_atoms_stack_though_they_are_cut_apart(rng):
    samples = [np.sort(rng.normal(size=40)) for _ in range(9)]
    cuts = [(k / 40, 0.25, 0.75 - k / 40) for k in range(11, 20)]
    laws = [Slice(x, *cut) for x, cut in zip(portfolio_of(samples).laws, cuts, strict=True)]
    portfolio = Portfolio(laws, np.arange(9), None)
    assert len(portfolio._stacks) == 1
    truth = np.array([x[k : k + 10] for k, x in enumerate(samples, 11)])
    assert (portfolio.quantile(np.arange(10) / 10, upper=True) == truth).all()
    assert (portfolio.quantile(np.arange(1, 11) / 10) == truth).all()
    assert portfolio.mean().value[:, 0] == pytest.approx(truth.mean(axis=1))


@pytest.mark.parametrize(
    "shapes", [np.geomspace(0.03, 3, 40), np.linspace(0.3, 0.5, 80), [0.02, 0.03, 3, 3.1], [1.5]]
)
def test_the_inverse_gaussian_law_is_inverted_at_every_depth(shapes):
    shapes = np.array(shapes)
    portfolio = portfolio_of([stats.invgauss(shape) for shape in shapes])
    for top, mass in ((True, stats.invgauss.sf), (False, stats.invgauss.cdf)):
        p = np.geomspace(portfolio.least_depths(top), 0.5, 500).T
        assert mass(portfolio.quantile(p, top), shapes[:, None]) / p == pytest.approx(1, abs=1e-6)
    mean = portfolio.mean()
    assert ((mean.low[:, 0] <= shapes) & (shapes <= mean.high[:, 0])).all()
    assert portfolio.variances == pytest.approx(shapes**3, rel=1e-7)


@pytest.mark.parametrize("risk", [stats.t(2.02), stats.t(9), stats.rice(0.8), stats.rice(4)])
def test_quantiles_have_all_their_digits_in_every_release_of_scipy(risk):
    portfolio, p = portfolio_of([risk]), np.geomspace(0.01, 0.5, 500)
    for top, mass in ((True, risk.sf), (False, risk.cdf)):
        assert mass(portfolio.quantile(p, top)[0]) / p == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("v", [2.02, 3, 9, 30])
def test_worst_es_of_students_t_holds_its_closed_form(v):
    """The level is made from its quantile, so the truth needs no inverse."""
    x, risk = 2.0, stats.t(v)
    bound = ra.worst_es([risk] * 2, risk.cdf(x))
    assert bound.lower <= 2 * risk.pdf(x) / risk.sf(x) * (v + x * x) / (v - 1) <= bound.upper


@pytest.mark.parametrize("v", [0.3, 1, 9, 300])
def test_students_t_is_inverted_at_every_depth(v):
    portfolio = portfolio_of([stats.t(v)])
    p = np.geomspace(portfolio.least_depths(True).item(), 0.49, 500)
    assert portfolio.quantile(p, True)[0] == pytest.approx(quantile(stats.t(v), p, True), rel=1e-12)


@pytest.mark.parametrize("b", [0.1, 4, 20])
@pytest.mark.parametrize(("level", "mass"), [(0.9999, 1e-4), (0.9999999, 1e-7)])
def test_worst_es_of_rice_laws_holds_the_integral_of_their_density(b, level, mass):
    """ES is the least of x + E(X - x)+ / mass, so an error in the quantile x counts squared."""
    risk = stats.rice(b)
    x = risk.isf(mass)
    excess = integrate.quad(lambda y: (y - x) * risk.pdf(y), x, x + 14, epsabs=0, epsrel=1e-13)[0]
    bound = ra.worst_es([risk] * 2, level)
    for ends in (bound, ra.verify(bound, [risk] * 2)):
        assert ends.lower <= 2 * (x + excess / mass) <= ends.upper


def test_scenarios_of_tabulated_laws_have_the_marginals_and_attain_the_end():
    risks = [Lomax(a=0)(c + 2) for c in SHAPES]
    bound = ra.worst_var(risks, 0.99)
    rows = bound.coupling.to_numpy()
    assert rows.sum(axis=1).min() >= bound.lower
    cells = [law.sf(np.sort(x)[::-1]) / 0.01 * len(x) for law, x in zip(risks, rows.T, strict=True)]
    assert abs(np.array(cells) - np.arange(len(rows)) - 0.5).max() <= 0.5 + 1e-6


@pytest.mark.parametrize("n_rows", [64, 4096])
def test_outer_cells_integrated_together_hold_the_true_expectation(n_rows):
    """One normal law outweighs the rest. Cell means alone fall short of E S², most in the tails."""
    scales = np.linspace(0.5, 1.5, 20)
    risks = [stats.norm(0, scale) for scale in (scales.sum() + 30, *scales)]
    bound = ra.best_expectation(risks, np.square, n_rows=n_rows)
    assert bound.lower <= 900 <= bound.upper < 900 * (1 + 30 / n_rows)


@pytest.mark.parametrize("n_small", [2, 20])
@pytest.mark.parametrize("kinks", [[0.3], [3], [5.5], np.linspace(2, 5, 300)], ids=len)
def test_outer_cells_hold_the_true_expectation_of_a_kinked_function(n_small, kinks):
    """The least sum is standard normal. Its outer cells hold kinks, far out or by the hundred."""
    scales, kinks = np.linspace(0.5, 1.5, n_small), np.array(kinks)
    risks = [stats.norm(0, scale) for scale in (scales.sum() + 1, *scales)]
    truth = (stats.norm.pdf(kinks) - kinks * stats.norm.sf(kinks)).sum()
    bound = ra.best_expectation(
        risks, lambda s: np.maximum(np.subtract.outer(s, kinks), 0).sum(axis=-1), n_rows=64
    )
    assert bound.lower <= truth <= bound.upper < np.inf
