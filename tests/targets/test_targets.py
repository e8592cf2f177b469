"""Rearranging to a target, measured by NumPy and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main


def table(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    columns = rng.lognormal(size=n_rows), rng.gamma(2, size=n_rows), rng.poisson(3, n_rows)
    return np.column_stack([*columns, rng.standard_t(4, n_rows), rng.lognormal(0, 1.3, n_rows)])


def target(seed):
    loadings = np.random.default_rng(seed).uniform(-0.2, 0.55, (5, 2))
    return np.where(np.eye(5), 1, loadings @ loadings.T)


def assert_permuted(given, result):
    indices = result.indices
    assert (np.take_along_axis(np.asarray(given), indices, 0) == np.asarray(result.matrix)).all()
    assert (np.arange(len(indices)) == np.sort(indices, axis=0).T).all()


@pytest.mark.parametrize("n_rows", [300, 20_000])
@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_is_met(n_rows, seed):
    given = np.sort(table(n_rows, seed), axis=0) if seed % 2 else table(n_rows, seed)
    given.flags.writeable = False
    for kind, of in (("correlation", np.asarray), ("rank_correlation", stats.rankdata)):
        result = ra.rearrange(given, **{kind: target(seed)})
        miss = abs(np.corrcoef([*map(of, result.matrix.T)]) - target(seed)).max()
        assert miss == pytest.approx(result.value, abs=1e-9)
        assert miss <= 1e-3
        assert_permuted(given, result)


def test_a_small_change_of_target_is_a_small_change_of_the_table():
    first = ra.rearrange(table(5000), correlation=0.3).matrix
    assert (ra.rearrange(first, correlation=0.3).matrix == first).all()
    second = ra.rearrange(first, correlation=0.31).matrix
    assert np.diag(stats.spearmanr(first, second)[0], 5).min() > 0.99


def test_labels_free_entries_and_fixed_columns():
    frame = pd.DataFrame(table(2000), range(7, 2007), [*"abcde"])
    wanted = pd.DataFrame([[1, 0.5], [0.5, 1]], [*"CA"], [*"CA"])
    result = ra.rearrange(frame, correlation=wanted, fixed=["a", "e"])
    pd.testing.assert_frame_equal(result.matrix[["a", "e"]], frame[["a", "e"]])
    assert result.matrix["a"].corr(result.matrix["c"]) == pytest.approx(0.5, abs=1e-3)
    assert (result.indices[:, 0] == np.arange(2000)).all()


def test_an_unattainable_target_names_its_pair_and_range():
    given = np.column_stack([np.arange(100) < 10, np.arange(100) % 2]).astype(float)
    with pytest.warns(
        ra.ConvergenceWarning, match=r"'X1' and 'X2' cannot have 0.9.*-0.3333 to 0.3333"
    ):
        result = ra.rearrange(given, correlation=0.9)
    assert not result.converged
    assert np.corrcoef(result.matrix.T)[0, 1] == pytest.approx(1 / 3)
    with pytest.warns(ra.ConvergenceWarning, match="not positive semidefinite"):
        assert ra.rearrange(table(500)[:, 1:4], rank_correlation=-0.7).value == pytest.approx(
            0.2, abs=0.01
        )


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
@pytest.mark.parametrize(
    "given", [[[1.0, 2.0]], [[1, 5], [2, 5]], [[1], [2], [3]], [[1e-200, 1e200], [0, 0]]]
)
def test_degenerate_tables_come_back_permuted(given):
    assert_permuted(given, ra.rearrange(given, correlation=-0.5))


def test_known_totals_fix_the_mean_correlations():
    """Bernard, Bondarenko and Vanduffel's example of six normal risks."""
    given = np.tile(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), (6, 1)).T
    each = [(range(4), 10), (range(2, 6), 10), (range(6), 24)]
    result = ra.rearrange(given, totals=[(own, stats.norm(0, v**0.5)) for own, v in each])
    for (own, variance), mean in zip(each, (0.5, 0.5, 0.6), strict=True):
        part = result.matrix[:, own]
        assert np.corrcoef(part.T)[np.triu_indices(len(own), 1)].mean() == pytest.approx(
            mean, abs=0.01
        )
        assert stats.kstest(part.sum(axis=1), stats.norm(0, variance**0.5).cdf).statistic < 0.005
    with pytest.warns(ra.ConvergenceWarning, match="total of 'X1', 'X2' misses"):
        assert not ra.rearrange(given, totals=[([0, 1], stats.norm(0, 3))]).converged


def test_whether_a_law_is_an_admissible_total():
    def verdict(total):
        return ra.check_mixability([[0, 1], [0, 1]], total=total).verdict

    assert [*map(verdict, ([0, 2], [0, 1, 1, 2], [1]))] == ["mixable"] * 3
    assert [*map(verdict, ([2], [1, 3], [0.5, 1.5]))] == ["not mixable"] * 3


def test_fixed_columns_with_an_objective_and_indices_that_travel():
    given = np.array([[1, 0, 1], [2, 0, 2], [2, 1, 3]])
    result = ra.rearrange(given, "min", fixed=[0, 1])
    assert result.matrix.tolist() == [[1, 0, 3], [2, 0, 2], [2, 1, 1]]
    assert_permuted(given, pickle.loads(pickle.dumps(result)))
    result = ra.rearrange(given)
    given[0] = 9
    with pytest.raises(ValueError, match="has been changed"):
        result.indices  # noqa: B018


@pytest.mark.gpu
@pytest.mark.parametrize(
    "known",
    [{"correlation": 0.3}, {"rank_correlation": 0.3}, {"fixed": 1}, {"totals": [([0, 1], [5])]}],
)
@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
def test_a_device_array_stays_there(cuda, known):
    given = table(60)[:, :3]
    result = ra.rearrange(cuda.upload(given), max_sweeps=14, **known)
    matrix, indices = result.matrix.get(), result.indices.get()
    assert (np.take_along_axis(given, indices, 0) == matrix).all()
    host = ra.rearrange(given, max_sweeps=14, backend="numpy", **known)
    assert result.value == pytest.approx(host.value, abs=0.01)


def test_an_exact_copula_table():
    found = ra.copula_table([stats.lognorm(1)] * 3, 0.4, 4, 5000, exact="correlation")
    assert np.corrcoef(found.T)[np.triu_indices(3, 1)] == pytest.approx(0.4, abs=1e-3)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (given := pd.DataFrame(table(500), columns=[*"abcde"])).to_csv("in.csv", index=False)
    (tmp_path / "rho.csv").write_text("x,y,rho\na,b,40%\n")
    flags = "--correlation rho.csv --fixed a --out out.csv --source-rows rows.csv"
    assert main(f"reorder in.csv {flags}".split()) == 0
    found, rows = pd.read_csv("out.csv"), pd.read_csv("rows.csv").to_numpy()
    assert found["a"].corr(found["b"]) == pytest.approx(0.4, abs=1e-3)
    assert np.take_along_axis(given.to_numpy(), rows, 0) == pytest.approx(found.to_numpy())
