"""Nothing that is not a loss enters the sum unnoticed, from a file or from a table in memory."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_ra as ra

CASES = Path(__file__).parents[1] / "cases"
FRAME = pd.read_csv(CASES / "trial.csv")[["Fire", "Flood"]]
CLEAN = FRAME.to_dict("list")
SITES = FRAME.set_axis([f"S{k}" for k in range(20)]).rename_axis("Site")
quiet = pytest.mark.filterwarnings("ignore::gpu_ra.DataWarning")


def with_column(name, values, place=0):
    frame = FRAME.copy()
    frame.insert(place, name, values)
    return frame


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("trial.csv", 14),
        ("index.parquet", 14),
        ("footer.csv", 14),
        ("r_write_table.tsv", 14),
        ("dash_zero.csv", 4527.7),
    ],
)
def test_the_reported_cases(name, truth):
    assert ra.worst_var(ra.read_losses(CASES / name), 0.9).value == pytest.approx(truth)


@pytest.mark.parametrize(
    "name",
    ["Sim", "rownames", "Period", "EventId", "iteration_no", "", "Unnamed: 0", "...1", "Year"],
)
def test_an_identifier_is_known_by_name(read, name):
    assert read(with_column(name, range(1, 21)).to_csv(index=False)) == CLEAN


@pytest.mark.parametrize("name", ["PolicyNumber", "claim id", "Trial", ""])
def test_an_identifier_need_not_count(read, name):
    assert read(with_column(name, np.arange(20) * 37 % 101).to_csv(index=False)) == CLEAN


@pytest.mark.parametrize(
    "values", [range(20), range(501, 521), range(20, 0, -1), np.arange(20) * 7 % 20]
)
@pytest.mark.parametrize(("name", "place"), [("X", 0), ("Lauf", 2)])
def test_a_counter_is_known_by_content(read, values, name, place):
    text = with_column(name, values, place).to_csv(index=False)
    with pytest.warns(ra.DataWarning, match=f"'{name}' only counts"):
        assert read(text) == CLEAN
    assert read(text, columns=[name]) == {name: list(values)}


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("Loss", range(1, 21), "counts up by one.*--columns"),
        ("Vertrag", np.arange(20) ** 2, "always rises.*--columns"),
        ("p", [0.05] * 20, "sums to 1.*--weights"),
        ("Weight", [3.5] * 20, "--weights"),
        ("Rate", [0.002] * 20, "rates of events"),
        ("Year", [2001, 2002] * 10, "--period Year and --periods N"),
        ("Period", np.arange(20) * 9, "--period Period and --periods N"),
    ],
)
def test_what_the_file_does_not_settle_is_refused(read, name, values, message):
    text = with_column(name, values).to_csv(index=False)
    with pytest.raises(ValueError, match=message):
        read(text)
    with warnings.catch_warnings(action="ignore"):
        assert read(text, columns=["Fire", "Flood"]) == CLEAN
    with pytest.raises(ValueError, match=f"marginals: .*{message}.*read_losses"):
        ra.worst_var(with_column(name, values), 0.9)


def summary(*labels):
    rules = {
        "tot": "sum",
        "sum": "sum",
        "ave": "mean",
        "mea": "mean",
        "max": "max",
        "min": "min",
        "st": "std",
    }
    rows = [
        next(
            (SITES.agg(f) for x, f in rules.items() if label.lower().startswith(x)),
            SITES.quantile(0.99),
        )
        for label in labels
    ]
    return pd.DataFrame(rows, index=pd.Index(labels, name="Site")).round(3)


@pytest.mark.parametrize(
    "labels",
    [
        ["Total"],
        ["Max"],
        ["Total of both lines"],
        ["Sum:", "Average", "Maximum", "Std. Dev.", "99th percentile"],
        ["mean", "std", "min", "99%", "max"],
        ["P99", "VaR 99.5%", "TVaR (99%)"],
        ["Mean"] + [f"P{k}" for k in range(1, 100, 3)],
    ],
)
@pytest.mark.parametrize("side", ["below", "above", "over the names"])
def test_labelled_summaries_are_skipped(read, labels, side):
    head, body, rows = (
        "Site,Fire,Flood\n",
        SITES.to_csv(header=False),
        summary(*labels).to_csv(header=False),
    )
    if side == "over the names" and (len(labels) > 10 or "both" in labels[0]):
        side = "above"
    text = {"below": head + body + "\n" + rows, "above": head + rows + body}.get(
        side, rows + head + body
    )
    assert read(text) == CLEAN


@pytest.mark.parametrize("labels", [["Total"], ["Std"], ["Max", "Total", "Mean", "Std"]])
def test_unlabelled_summaries_are_known_by_their_numbers(read, labels):
    frame = pd.concat([FRAME, summary(*labels)])
    with pytest.warns(ra.DataWarning, match="skipped the totals"):
        assert read(frame.to_csv(index=False)) == CLEAN


def test_an_unlabelled_mean_of_few_digits_is_in_doubt(read):
    with pytest.raises(ValueError, match="line 22 may be a summary.*--lines"):
        read(FRAME.to_csv(index=False) + "2.52,1.92")


def test_a_total_in_the_column_of_trials(read):
    assert (
        read(
            with_column("Trial", range(20)).to_csv(index=False)
            + "Total,50.4,38.4\nAverage,2.52,1.92"
        )
        == CLEAN
    )


def test_subtotals_are_skipped(read):
    parts = [
        x for half in (SITES[:9], SITES[9:]) for x in (half, half.sum().to_frame("Region total").T)
    ]
    assert read(pd.concat([*parts, summary("Total")]).to_csv()) == CLEAN


def test_a_label_that_the_numbers_belie(read):
    text = SITES.to_csv()
    assert read(text + "Total Energies,3,4\nMax Müller,1,2")["Fire"][-2:] == [3, 1]
    with pytest.raises(ValueError, match="line 22 is labelled 'Total'.*--lines"):
        read(text + "Total,3,4")
    assert read(text + "Total,3,4", lines=":21") == CLEAN
    assert read(text + "Total,3,4", lines=(2, 22))["Fire"][-1] == 3
    kinds = with_column("Kind", ["Partial", "Total"] * 10)
    assert read(kinds.to_csv(index=False)) == CLEAN
    assert read(with_column("Policy", [f"P{k}" for k in range(20)]).to_csv(index=False)) == CLEAN


@given(st.integers(0, 10**6), st.integers(5, 60), st.integers(1, 4), st.integers(0, 3))
@quiet
def test_ordinary_losses_are_never_taken_for_anything_else(seed, n_rows, n_risks, digits):
    losses = np.random.default_rng(seed).lognormal(1, 1.5, (n_rows, n_risks)).round(digits)
    risks = ra.read_losses(pd.DataFrame(losses).add_prefix("line "))
    assert np.array_equal(np.column_stack(list(risks.values())), losses)


@pytest.mark.parametrize("dash", ["-", " -   ", "–", "$ -"])
def test_a_dash_is_zero(read, dash):
    assert read("a,b\n" + f"1.5,{dash}\n" * 9 + "2,7\n")["b"] == [0] * 9 + [7]


def test_dashes_under_the_names_may_be_a_rule(read):
    text = "Day,a,b\n,-,-\nMon,1.5,4\nTue,2.5,7\n"
    with pytest.raises(ValueError, match=r"line 2 has only dashes.*--lines"):
        read(text)
    assert read(text, lines=(3, 4))["a"] == [1.5, 2.5]
    assert read("a,b\n-,-\n1.5,-\n2.5,7\n")["a"] == [0, 1.5, 2.5]


def test_dots_that_may_group_thousands(read):
    for text in (
        (CASES / "dots.tsv").read_text(),
        "a,b\n950,1.200\n1.450,800\n",
        "a|b\n1.200|2.500\n",
    ):
        with pytest.raises(ValueError, match="thousands separator.*--decimal"):
            read(text)
        assert 1200 in np.concatenate(list(read(text, decimal=",").values()))
    assert read("a\tb\n950\t1.200\n1.234.567\t800\n")["b"] == [1200, 800]
    assert read("a\tb\n950\t1.200\n0.125\t800\n")["b"] == [1.2, 800]


def test_comments_of_any_length_and_r_defaults(read):
    comments = "# seed: 42; it's \"quoted, 1, 2\n" * 300
    assert read(comments + FRAME.to_csv(index=False, sep="\t")) == CLEAN
    assert read("Trials,20\n\n" + FRAME.to_csv(index=False)) == CLEAN
    assert read((CASES / "r_write_table.tsv").read_text().replace("\t", " ")) == CLEAN
    assert (
        read("# Fire,Flood\n" + FRAME.to_csv(index=False, header=False))["Flood"] == CLEAN["Flood"]
    )


def test_a_refusal_names_the_real_cause(read):
    with pytest.raises(ValueError, match="Ratio \\(percentages\\).*--columns"):
        read("Ratio\n12%\n7.5%\n")
    assert read("Ratio\n12%\n7.5%\n", columns=["Ratio"]) == {"Ratio": [0.12, 0.075]}
    with pytest.raises(ValueError, match="line 3.*#DIV/0!.*--skip-missing"):
        read("a,b\n1,2\n#DIV/0!,3\n4,5\n")


def test_a_named_pandas_index_in_parquet(tmp_path):
    FRAME.set_axis(np.arange(20.0) / 3).rename_axis("when").to_parquet(tmp_path / "a.parquet")
    assert list(ra.read_losses(tmp_path / "a.parquet")) == ["Fire", "Flood"]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_in_memory_follow_the_same_rules(kind):
    days = [datetime.date(2024, 1, day) for day in range(1, 21)]
    table = kind({"Day": days, "Trial": list(range(20)), **CLEAN})
    with pytest.warns(ra.DataWarning, match="left out: Day .*Trial") as caught:
        assert ra.worst_var(table, 0.9).value == 14
    assert caught[0].filename == __file__
    with pytest.warns(ra.DataWarning, match="left out: Day .*Trial"):
        result = ra.rearrange(table)
    assert (type(result.matrix), result.matrix.shape) == (type(table), (20, 2))
    assert result.row_sums.sum() == pytest.approx(88.8)


def test_a_total_in_a_frame_s_index():
    with pytest.warns(ra.DataWarning, match="skipped the totals"):
        assert ra.worst_var(pd.concat([SITES, summary("Total")]), 0.9).value == 14


@pytest.mark.parametrize(
    ("delimiter", "decimal", "encoding"),
    [(",", ".", "utf-8"), (";", ",", "cp1252"), ("\t", ".", "utf-16")],
)
def test_a_large_file_with_its_oddities_far_from_the_ends(
    tmp_path, rng, delimiter, decimal, encoding
):
    frame = pd.DataFrame(
        {
            "Trial": range(60_000),
            "Fire": rng.lognormal(size=60_000).round(4),
            "Flood": 0.0,
            "Site": "a",
        }
    )
    frame.loc[30_000, ["Flood", "Site"]] = 1234.5, 'Køge, "north"\nbank'
    text = frame.to_csv(index=False, sep=delimiter, decimal=decimal).replace(
        f"0{decimal}0{delimiter}a\n40000", f"-{delimiter}a\n\n40000"
    )
    total = delimiter.join(["Total", f"{frame.Fire.sum():.4f}".replace(".", decimal), ""])
    (path := tmp_path / "large.csv").write_text(
        f"Model run\n\n{text}{total}\nSource: our model\n", encoding
    )
    risks = ra.read_losses(path)
    assert {name: x.tolist() for name, x in risks.items()} == frame[["Fire", "Flood"]].to_dict(
        "list"
    )
    path.write_text(text.replace(f"\n20000{delimiter}", f"\n20000{delimiter}O"), encoding)
    with pytest.raises(ValueError, match="line 20002, column 'Fire': 'O"):
        ra.read_losses(path)


@pytest.mark.parametrize("suffix", ["npy", "parquet"])
def test_a_large_binary_file_stays_on_the_disk(tmp_path, monkeypatch, rng, suffix):
    monkeypatch.setattr("gpu_ra._files.binary._MAPPED_CELLS", 0)
    monkeypatch.setattr("gpu_ra._files.losses._COPIED_CELLS", 0)
    years, path = rng.random((5000, 3)), tmp_path / f"years.{suffix}"
    np.save(path, years) if suffix == "npy" else pd.DataFrame(
        years, columns=list("abc")
    ).to_parquet(path)
    before, risks = path.read_bytes(), ra.read_losses(path)
    assert np.array_equal(np.column_stack(list(risks.values())), years)
    for sample in risks.values():
        assert not sample.flags.owndata
        sample *= 2
    assert path.read_bytes() == before
