import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from bench.cases import SIX
from tests.reference import RECORDS, marginals_of

OPRISK = marginals_of(next(record for record in RECORDS if record["id"] == "oprisk-worst-0.99"))
MIXED = {
    "gain": stats.norm(-5, 3),
    "count": stats.poisson(4),
    "sample": np.arange(-20.0, 30.0) ** 2 / 100,
    "function": lambda u: -np.log1p(-u),
    "new": stats.Uniform(a=-1, b=1),
    "wild": stats.lomax(0.9),
}


def test_operational_risk():
    worst = ra.worst_var(OPRISK, 0.99, rtol=1e-5)
    assert worst.lower <= 2_556_325.6 <= worst.upper + 0.2
    assert worst.upper - worst.lower <= 1e-5 * worst.value
    assert round(ra.best_var(OPRISK, 0.99).value) == 178_304


@pytest.mark.parametrize("case", SIX, ids=lambda case: case.name)
@pytest.mark.parametrize(
    ("method", "reason"), [(None, "rtol met by theorem"), ("column", "rtol met")]
)
def test_the_six_cases_close(case, method, reason):
    bound = ra.worst_var(case.marginals(), 0.99, method=method)
    assert (bound.converged, bound.stop_reason) == (True, reason)
    assert bound.lower * (1 - 4e-9) < case.exact == pytest.approx(bound.upper, rel=1e-8)
    assert bound.upper - bound.lower <= 1e-3 * bound.value


def test_danish_fire_without_the_programme(danish):
    bound = ra.worst_var(danish, 0.99, n_rows=2167, restarts=8)
    assert round(bound.lower, 4) == 44.7713
    assert 44.7713 < bound.upper <= 45.14


@pytest.mark.parametrize("level", [0.98, 0.9815, 0.985, 0.99, 0.99123, 0.995, 0.999, 0.9999])
def test_danish_fire_closes(danish, level):
    bound = ra.worst_var(danish, level, rtol=1e-8)
    assert bound.upper - bound.lower < 1e-6
    assert level != 0.99 or bound.value == pytest.approx(44.771289, abs=1e-6)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_every_kind_of_marginal_in_one_portfolio(function):
    bound, coarse = function(MIXED, 0.9, rtol=5e-3), function(MIXED, 0.9, n_rows=10)
    assert coarse.lower - 1e-9 <= bound.lower <= bound.value <= bound.upper <= coarse.upper + 1e-9
    assert bound.converged


@pytest.mark.parametrize(
    "risks",
    [
        [stats.norm()] * 3,
        [stats.lognorm(1)] * 3,
        [stats.lomax(20)] * 500,
        [stats.lomax(0.99)] * 8,
        [stats.cauchy()] * 3,
    ],
)
@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_awkward_tails_give_finite_brackets(risks, function):
    bound = function(risks, 0.99, rtol=1e-2)
    assert bound.converged
    assert np.isfinite([bound.lower, bound.upper]).all()


@given(st.floats(0.3, 6), st.integers(1, 9), st.floats(0.01, 0.9999), st.integers(1, 200))
def test_the_bracket_holds_at_any_row_count(shape, n_risks, level, n_rows):
    risks, truth = (
        [stats.lomax(shape)] * n_risks,
        ra.identical_var_bounds(stats.lomax(shape), n_risks, level),
    )
    for function, limit in ((ra.worst_var, truth.upper), (ra.best_var, truth.lower)):
        bound = function(risks, level, n_rows=n_rows)
        assert bound.lower * (1 - 1e-11) <= limit.value <= bound.upper * (1 + 1e-11)


@pytest.mark.parametrize("worst", [True, False])
@pytest.mark.parametrize("counts", [(6, 0), (4, 2), (3, 1)])
def test_the_coupling_has_the_marginals_and_attains_its_end(worst, counts):
    risks = ([stats.lomax(2)] * counts[0] + [stats.expon(0, 5)] * counts[1])[::-1]
    bound = (ra.worst_var if worst else ra.best_var)(risks, 0.95, method="column")
    dense, cells = bound.coupling.to_numpy(), np.arange(bound.n_rows) / bound.n_rows
    grid = 0.95 + 0.05 * cells if worst else 0.95 * (cells + 1 / bound.n_rows)
    assert pytest.approx(np.array([risk.ppf(grid) for risk in risks])) == np.sort(dense, axis=0).T
    assert dense.sum(axis=1) == pytest.approx(bound.coupling.row_sums())
    extreme = (
        dense.sum(axis=1).min() - bound.lower if worst else bound.upper - dense.sum(axis=1).max()
    )
    assert 0 <= extreme < 1e-9


def test_backends_agree(backend):
    bound, reference = (
        ra.worst_var(OPRISK[:3], 0.99, rtol=1e-2, backend=b) for b in (backend, "numpy")
    )
    assert (bound.backend, bound.n_rows) == (backend, reference.n_rows)
    assert (bound.lower, bound.upper) == pytest.approx((reference.lower, reference.upper), rel=1e-6)


def test_levels_share_their_launches(emulated):
    options = {"n_rows": 100, "max_sweeps": 3}
    bounds = ra.worst_var(OPRISK[:3], [0.9, 0.95, 0.99], backend="cuda", **options)
    assert emulated.log.count("sweep_in_block") == 1
    assert bounds[1] == ra.worst_var(OPRISK[:3], 0.95, backend="cuda", **options)


def test_the_two_grid_range_reproduces_published_figures():
    bound = ra.worst_var([stats.lomax(2)] * 8, 0.99, n_rows=100_000, two_grid=True)
    assert bound.two_grid_range == pytest.approx((141.66310, 141.66908), abs=2e-4)


def test_missing_rtol_warns_and_says_why():
    for options, reason in (
        ({"max_sweeps": 1}, "max_sweeps"),
        ({"rtol": 1e-13}, "memory"),
        ({"n_rows": 9, "rtol": 1e-3}, "fixed"),
    ):
        with pytest.warns(ra.ConvergenceWarning, match=reason) as caught:
            bound = ra.worst_var(OPRISK[:4], 0.99, **options)
        assert (bound.converged, caught[0].filename) == (False, __file__)


def test_a_gap_that_rows_cannot_close_is_given_up_on(rng):
    with pytest.warns(ra.ConvergenceWarning, match="more rows no longer help"):
        ra.worst_var(rng.pareto(1.5, (1000, 3)), 0.5, rtol=1e-9)


def test_a_value_of_zero_ends():
    with pytest.warns(ra.ConvergenceWarning, match="too near 0"):
        bound = ra.worst_var([stats.uniform(-0.75, 1)] * 3, 0.5)
    assert bound.lower <= 0 <= bound.upper < 1e-9


def test_a_value_that_happens_to_be_near_zero_gets_no_vast_grid():
    table = np.random.default_rng(0).standard_t(5, (140_001, 4)) + 3
    far = ra.best_var(table, 0.99)
    table[:, 0] -= far.lower - 1e-3
    with pytest.warns(ra.ConvergenceWarning, match="too near 0"):
        near = ra.best_var(table, 0.99)
    assert max(stage.n_rows for stage in near.stages) < 10**6
    assert near.lower == pytest.approx(1e-3, abs=1e-6)
    assert near.upper - near.lower < (far.upper - far.lower) / 5


def test_a_size_that_cannot_fit_is_refused_with_the_bytes_needed():
    with pytest.raises(ra.TooLargeError, match=r"needs [\d,]{15,} bytes"):
        ra.worst_var([stats.lomax(2)] * 10_000, 0.99, n_rows=10**8)
    with pytest.raises(ValueError, match="bytes"):
        ra.QuantileMatrix.from_marginals([stats.expon()], 10**13)


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (-0.1, "between 0 and 1"),
        (1.01, "between 0 and 1"),
        (99, "write 0.99"),
        (np.nan, "finite"),
        ("0.9", "number"),
        ([], "empty"),
    ],
)
def test_bad_levels(level, message):
    with pytest.raises((ValueError, TypeError), match=f"level.*{message}"):
        ra.worst_var(OPRISK, level)


def test_shares_follow_symmetry_and_size():
    shares = ra.worst_var(
        {"a": stats.lomax(2), "b": stats.lomax(2), "c": stats.lomax(2, scale=9)}, 0.99
    ).shares()
    assert sum(shares.values()) == pytest.approx(1)
    assert shares["c"] > 3 * shares["a"] == pytest.approx(3 * shares["b"], rel=0.02)
    assert list(ra.worst_var([stats.lomax(2)] * 8, 0.99).shares().values()) == pytest.approx(
        [1 / 8] * 8
    )


def test_results_export_and_pickle(tmp_path):
    bound = ra.worst_var({"=A1": stats.lomax(2), "<b>": [1, 2], "c": lambda u: u}, 0.9, rng=5)
    saved = json.loads(bound.to_json(tmp_path / "bound.json"))
    assert (saved["lower"], saved["options"], saved["version"]) == (
        bound.lower,
        {"rng": 5},
        ra.__version__,
    )
    assert saved["marginals"][0] == {
        "scipy": "lomax",
        "args": {"c": 2, "loc": 0, "scale": 1},
        "count": 1,
    }
    assert bound.to_frame().loc[0, "upper"] == bound.upper
    assert bound.to_csv().startswith("measure,level,value")
    assert "<td>worst_var</td>" in bound._repr_html_()
    bound.coupling.to_csv(tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text().startswith("'=A1,<b>,c\n")
    assert np.array_equal(
        np.loadtxt(tmp_path / "rows.csv", delimiter=",", skiprows=1), bound.scenarios()
    )
    assert bound.scenarios(50).sum(axis=1).min() >= bound.lower
    copy = pickle.loads(pickle.dumps(bound))
    assert copy == bound
    assert np.array_equal(copy.scenarios(), bound.scenarios())


def test_tail_probabilities_of_three_paretos():
    risks, worst, best = [stats.lomax(2)] * 3, 45.98979485566356, 9.0
    for bound in (ra.worst_tail_probability(risks, worst), ra.best_tail_probability(risks, best)):
        assert bound.lower <= 0.01 <= bound.upper
        assert bound.converged


@pytest.mark.parametrize(
    ("threshold", "worst", "best"),
    [(-1, 1, 1), (0, 1, 1), (1.2, 1, 0.2), (1.8, 0.8, 0), (3.5, 0, 0)],
)
def test_tail_probabilities_of_three_uniforms(threshold, worst, best):
    for function, truth in ((ra.worst_tail_probability, worst), (ra.best_tail_probability, best)):
        bound = function([stats.uniform()] * 3, threshold)
        assert bound.lower <= truth <= bound.upper
        assert bound.value == pytest.approx(truth, abs=1e-3)


def test_range_var_of_many_risks():
    # The tails of uniforms mix, so the sum can be constant on the whole of either tail.
    assert ra.worst_rvar([stats.uniform()] * 4, 0.8, 0.9).value == pytest.approx(3.6, rel=1e-3)
    assert ra.best_rvar([stats.uniform()] * 4, 0.8, 0.9).value == pytest.approx(1.8, rel=1e-3)
    risks = [stats.lomax(0.8)] * 3
    assert (
        ra.worst_var(risks, 0.9).lower
        < ra.worst_rvar(risks, 0.9, 0.99).lower
        < ra.worst_var(risks, 0.99).lower
    )
