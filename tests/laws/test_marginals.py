"""Every kind of marginal, against SciPy's own quantiles and quadrature."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import integrate, stats

import gpu_ra as ra
from gpu_ra._model.marginal import as_law
from tests.truth import quantile

CONTINUOUS = [
    stats.genpareto(0.3, 1, 2),
    stats.genpareto(-0.4),
    stats.genpareto(0),
    stats.genpareto(1e-9),
    stats.genpareto(1),
    stats.lomax(0.8),
    stats.pareto(20, scale=3),
    stats.expon(-2, 3),
    stats.uniform(-1, 4),
    stats.norm(1, 2),
    stats.lognorm(s=1.5, scale=2),
    stats.weibull_min(0.6),
    stats.gamma(0.4, scale=2),
    stats.chi2(5),
    stats.t(3),
    stats.cauchy(),
    stats.beta(0.7, 3),
    stats.fisk(1.5),
]


def name_of(frozen):
    return f"{frozen.dist.name}{frozen.args}"


@pytest.mark.parametrize("frozen", CONTINUOUS, ids=name_of)
def test_quantiles_means_and_probabilities(frozen):
    p = np.array([1e-6, 0.01, 0.3, 0.5, 0.8])
    for law, sign in (
        (as_law(frozen), 1),
        (as_law(lambda u: frozen.ppf(u)), 1),
        (as_law(ra.negate(frozen)), -1),
    ):
        for top in (False, True):
            quantile = frozen.isf if top == (sign > 0) else frozen.ppf
            assert sign * law.quantile(p, top) == pytest.approx(quantile(p), rel=1e-8, abs=1e-12)
            assert law.beyond(law.quantile(p[1:], top), top) == pytest.approx(p[1:], rel=1e-8)
            mean = law.mean(1e-3, 0.7, top)
            truth = sign * integrate.quad(quantile, 1e-3, 0.7, epsrel=1e-12, limit=200)[0] / 0.699
            assert mean.low - 1e-10 * abs(truth) <= truth <= mean.high + 1e-10 * abs(truth)
            assert mean.high - mean.low < 1e-9 * (1 + abs(truth))


@pytest.mark.parametrize(
    "frozen",
    [*CONTINUOUS, stats.poisson(4), stats.geom(0.01), stats.lomax(2), stats.t(2)],
    ids=name_of,
)
def test_moments_are_right_or_infinite(frozen):
    total = ra.comonotonic_sum([frozen])
    if np.isnan(frozen.mean()) and frozen.dist.name == "cauchy":
        with pytest.raises(ValueError, match="mean is undefined"):
            total.mean()
    else:
        assert total.mean() == pytest.approx(frozen.mean(), rel=1e-6, abs=1e-9)
    assert total.variance() == pytest.approx(
        np.nan_to_num(frozen.var(), nan=np.inf, posinf=np.inf), rel=1e-6
    )


@pytest.mark.parametrize("grid", ["lower", "upper", "midpoint", "mean"])
def test_grids(backend, grid):
    edges, risks = (
        np.linspace(0.2, 0.9, 8),
        [stats.norm(), stats.gamma(2), stats.t(4), stats.lomax(3), stats.lomax(2)],
    )
    matrix = ra.QuantileMatrix.from_marginals(risks, 7, (0.2, 0.9), grid, backend=backend)
    places = {"lower": edges[:-1], "upper": edges[1:]}.get(grid, edges[1:] - 0.05)
    truth = [
        [integrate.quad(m.ppf, a, a + 0.1)[0] * 10 for a in edges[:-1]]
        if grid == "mean"
        else quantile(m, places)
        for m in risks
    ]
    assert pytest.approx(np.array(truth), abs=1e-11) == matrix.to_numpy().T
    assert matrix.row_sums() == pytest.approx(np.sum(truth, axis=0))
    assert (matrix.shape, matrix.backend) == ((7, 5), backend)


def test_an_infinite_end_takes_its_cells_midpoint(backend):
    lower, upper = (
        ra.QuantileMatrix.from_marginals([stats.norm()], 4, grid=g, backend=backend)
        for g in ("lower", "upper")
    )
    assert lower.to_numpy()[:, 0] == pytest.approx(stats.norm.ppf([0.125, 0.25, 0.5, 0.75]))
    assert upper.to_numpy()[:, 0] == pytest.approx(stats.norm.ppf([0.25, 0.5, 0.75, 0.875]))


@pytest.mark.parametrize("grid", ["lower", "upper", "midpoint"])
def test_a_decimal_level_falls_exactly_on_a_samples_edge(grid):
    assert ra.QuantileMatrix.from_marginals([range(100)], 29, (0.7, 0.99), grid).to_numpy()[
        :, 0
    ].tolist() == list(range(70, 99))


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.lomax(2).ppf, stats.lomax(2)),
        (stats.expon, stats.expon()),
        (ra.discrete([3, 1, 3], [1, 2, 1]), [1, 3]),
        (stats.rv_discrete(values=([1, 3], [0.5, 0.5])), [1, 3]),
        (stats.bernoulli(0.5, loc=0.1), [0.1, 1.1]),
    ],
)
def test_one_law_in_two_forms(new, old):
    first, second = (ra.worst_var([m] * 3, 0.4, n_rows=60) for m in (new, old))
    assert (first.lower, first.upper) == pytest.approx((second.lower, second.upper), rel=1e-7)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_a_discrete_law_in_the_new_style():
    test_one_law_in_two_forms(stats.Binomial(n=9, p=0.3), stats.binom(9, 0.3))


class Exported:
    """Something that offers DLPack and nothing else."""

    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_names_reach_the_result(kind):
    bound = ra.worst_var(kind({"fire": [1, 2, 3, 4], "flood": [0, 0, 10, 20]}), 0.5)
    assert (bound.value, bound.names, list(bound.coupling.to_frame())) == (
        14,
        ("fire", "flood"),
        ["fire", "flood"],
    )


def test_arrays_series_and_dlpack():
    table = np.array([[1, 0], [2, 0], [3, 10], [4, 20.0]])
    lent = table.copy()  # NumPy 2.0 exports only what is writeable
    table.flags.writeable = False
    for marginals in (
        table,
        Exported(lent),
        [Exported(lent[:, 0]), pd.Series(table[:, 1])],
        iter([pl.Series(table[:, 0]), (0, 0, 10, 20)]),
    ):
        assert ra.worst_var(marginals, 0.5).value == 14
    assert (lent == table).all()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([1, np.nan], "NaN at index 1"),
        ([1, None], "NaN at index 1"),
        (pd.Series([1, None], dtype="Float64"), "NaN at index 1"),
        ([1, np.inf], "infinite"),
        ([], "empty"),
        ([[1, 2]], "one dimension"),
        (["1", "2"], "real numbers"),
        ("lomax", "a marginal must be"),
        (3.0, "a marginal must be"),
        (lambda u: -u, "decreasing"),
        (lambda u: np.where((u > 0.9951) & (u < 0.9957), 0, u), "decreasing"),
        (lambda u: np.sqrt(u - 0.5), "NaN"),
        (lambda u: 1.0, "one value for each"),
        (lambda u: max(u, 0.5), "array of levels"),
        (stats.lomax(-1), "does not accept"),
        (stats.norm(np.nan), "does not accept"),
        (stats.beta(-1, 2), "does not accept"),
        (stats.norm([[0, 1]]), "one entry a risk"),
        (stats.lomax([1, -1]), "at index 1 are not valid"),
        (stats.lomax, "needs its parameters"),
        (stats.lomax(0.005), "overflows"),
    ],
)
def test_errors_name_the_risk_and_the_cause(bad, message):
    with pytest.raises((ValueError, TypeError), match=f"risk 'fire'.*{message}"):
        ra.worst_var({"flood": stats.expon(), "fire": bad, "wind": stats.expon()}, 0.99, n_rows=500)


def test_a_bounded_law_has_quantiles_where_scipy_gives_nan():
    shapes = np.random.default_rng(0).uniform(1, 5, (300, 2))
    for a, b in [(1.98562388, 3.29751219), *shapes[:20]]:
        law = as_law(stats.beta(a, b))
        depths = 2.0 ** -np.arange(10, 400, 7)
        for top in (False, True):
            values = law.quantile(depths, top=top)
            assert ((values >= 0) & (values <= 1)).all()
