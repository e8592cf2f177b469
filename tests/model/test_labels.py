"""Labels are matched, and never lost, in all that is given beside the marginals or within them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import gpu_ra as ra

_RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(
    np.exp(_RNG.normal(size=(400, 1)) + _RNG.normal(size=(400, 3))), columns=list("abc")
)
OWN = np.sort(FRAME.sum(axis=1))[-4:].mean()


def ask(table):
    return ra.worst_es(table, 0.99, doubted=0)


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


def test_every_form_of_a_table_is_the_same_model(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    columns = {name: x.to_numpy() for name, x in FRAME.items()}
    files = [ra.read_losses(tmp_path / name) for name in ("t.parquet", "t.csv")]
    for table in (FRAME, pl.DataFrame(columns), pa.table(columns), columns, dict(FRAME), *files):
        assert ask(table) == ask(FRAME)
        assert ask(table).value == pytest.approx(OWN)
        assert ra.Model(table).sha256 == ra.Model(FRAME).sha256


@pytest.mark.parametrize("reorder", [pd.Series.sort_values, lambda x: x.sample(frac=1)])
def test_series_are_lined_up_by_their_indexes(reorder):
    series = {name: reorder(column) for name, column in FRAME.items()}
    assert ask(series).value == pytest.approx(OWN)
    assert ra.verify(ask(FRAME), series).lower == pytest.approx(OWN)
    with pytest.raises(ValueError, match="differ in their index"):
        ask(series | {"a": series["a"].rename(lambda k: k + 1)})


@pytest.mark.filterwarnings("ignore::gpu_ra.DataWarning")
@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table, pd.DataFrame])
def test_columns_with_gaps_do_not_slide_against_each_other(kind):
    columns = {name: x.tolist() for name, x in FRAME.items()}
    for column, row in zip(columns.values(), (0, 170, 399), strict=True):
        column[row] = None
    with pytest.raises(ValueError, match=r"common rows|gap|missing"):
        ask(kind(columns))


def test_a_number_that_names_a_column_is_no_position():
    numbered = FRAME.set_axis([1, 2, 3], axis=1)
    assert ra.worst_es(numbered, 0.9, groups={"g": [1, 2]}).record["groups"]["g"] == ["1", "2"]


def test_arguments_that_go_together_are_matched():
    sizes = pd.Series({"x": 10.0, "y": 200.0, "z": 3000.0})
    chances = pd.Series({"z": 0.1, "x": 0.7, "y": 0.2})
    assert ra.discrete(sizes, chances).cdf(10) == pytest.approx(0.7)
    books = (ra.one_factor_credit(sizes, x / 10, 0.2) for x in (chances, chances[sizes.index]))
    assert len({ra.worst_es(book, 0.9).value for book in books}) == 1


RHO = pd.DataFrame([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]], [14, 22, 31], [14, 22, 31])
ZONES = {f"Zone {k}": stats.norm() for k in RHO}
TURNED = RHO.iloc[::-1, ::-1]
NAMED = TURNED.rename(index="Zone {}".format, columns="Zone {}".format)


@pytest.mark.parametrize(
    "correlation",
    [
        TURNED,
        NAMED.to_dict(),
        NAMED.rename_axis("name").reset_index(),
        pl.DataFrame(NAMED.to_dict("list")),
        pa.table(NAMED.to_dict("list")),
        RHO.to_numpy(np.float32) * np.float32(1 + 1e-7),
    ],
)
def test_a_correlation_matrix_is_matched_to_the_risks(correlation):
    table = ra.copula_table(ZONES, correlation, size=20_000)
    assert np.corrcoef(list(table.values())) == pytest.approx(RHO.to_numpy(), abs=0.03)
