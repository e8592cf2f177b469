"""A table's kind is settled before it is read. Truth is worked out here with pandas."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import gpu_ra as ra
from gpu_ra._files import formats
from gpu_ra._files.correlation import correlation_table
from gpu_ra._model.correlation import read_correlation

RNG = np.random.default_rng(5)
PERILS = pd.DataFrame(RNG.lognormal(5, 1, (30, 3)).round(1), columns=["Wind", "Surge", "Hail"])
CURVES = pd.DataFrame(np.sort(PERILS[:6], axis=0), columns=PERILS.columns)
PERIODS = np.array([10, 25, 50, 100, 250, 500])
EVENTS = RNG.choice(10**5, 30, replace=False)
YEARS = np.sort(RNG.integers(1, 21, 30))


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        table.to_csv(tmp_path / "t.csv", index=False)
        return ra.read_losses(tmp_path / "t.csv", **options)

    return read


def beside(table, **first):
    return pd.concat([pd.DataFrame(first), table], axis=1)


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("Return Period (yr)", PERIODS),
        ("RP_years", PERIODS),
        ("Ret. period [a]", [f"{x} yr" for x in PERIODS]),
        ("return period in years", [f"1 in {x}" for x in PERIODS]),
        ("Exceedance prob. (%)", 100 / PERIODS),
        ("Percentile", [f"{100 - 100 / x:g}%" for x in PERIODS]),
        ("Confidence level", 1 - 1 / PERIODS),
    ],
)
def test_curves_by_any_spelling(read, name, axis):
    risks = read(beside(CURVES, **{name: axis}))
    assert ra.comonotonic_sum(risks).value_at_risk(0.99) == pytest.approx(CURVES.iloc[3].sum())


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (beside(CURVES, T=PERIODS), "curves.*--return-period"),
        (beside(CURVES, u=1 / PERIODS), "curves"),
        (beside(CURVES, Band=[f"1-in-{x}" for x in PERIODS]), "curves"),
        (beside(CURVES, q=[50, 75, 90, 95, 99, 99.5]), "curves"),
        (CURVES.set_index(PERIODS).T.reset_index(), "across the top"),
        (CURVES.set_index(pd.Index(f"RP{x}" for x in PERIODS)).T.reset_index(), "across the top"),
        (beside(PERILS, EventId=EVENTS, r=RNG.uniform(1e-4, 1e-2, 30)), "rates of events"),
        (beside(PERILS, Freq=RNG.uniform(1e-4, 1e-2, 30)), "rates of events"),
        (beside(PERILS, Year=np.arange(30) * 6 + RNG.integers(1, 6, 30)), "skips.*--periods"),
        (beside(PERILS, SimYr=YEARS), "repeats.*--periods"),
        (beside(PERILS, k=YEARS), "--period"),
        (beside(CURVES, RP=PERIODS, **{"Hail sd": CURVES.Hail / 3}), "--columns Wind,Surge,Hail"),
    ],
)
def test_another_kind_is_never_read_as_samples(read, table, cause):
    with pytest.raises(ValueError, match=cause):
        read(table)


def test_sorted_samples_and_years_across_the_top_are_still_samples(read):
    ordered = pd.DataFrame(
        np.sort(np.sort(PERILS, axis=0), axis=1), columns=["2019", "2020", "2021"]
    )
    assert list(read(ordered, header_row=1)) == ["2019", "2020", "2021"]


def test_events_without_rates_warn_until_that_is_settled(read):
    with pytest.warns(ra.DataWarning, match="a row is an event"):
        read(table := beside(PERILS, EventID=EVENTS))
    assert list(read(table, period="none")) == list(PERILS)


def test_beside_periods_a_small_whole_number_is_no_loss(read):
    days = RNG.integers(1, 366, 30)
    assert list(read(beside(PERILS, Year=YEARS, DayOfYear=days), periods=20)) == list(PERILS)
    with pytest.raises(ValueError, match="small whole numbers.*--columns Wind,Surge,Hail"):
        read(beside(PERILS, Year=YEARS, Jul=days), periods=20)


def test_several_losses_in_a_trial_are_added_or_refused(read):
    long = beside(PERILS, trialID=YEARS).melt("trialID", var_name="LOB", value_name="Loss")
    with pytest.raises(ValueError, match="repeats"):
        read(long, value="Loss", by="LOB")
    risks = read(long, value="Loss", by="LOB", periods=20)
    assert risks["Wind"].max() == pytest.approx(PERILS.Wind.groupby(YEARS).sum().max())


def test_known_layouts(read):
    ktools = beside(PERILS[["Hail"]], type=[1] * 30, summary_id=1, period_no=YEARS, event_id=EVENTS)
    ktools = ktools.rename(columns={"Hail": "mean"}).assign(exposure_value=9e4, occ_day=3)
    assert read(ktools, periods=20)["1"].sum() == pytest.approx(PERILS.Hail.sum())
    quake = pd.DataFrame({"return_period": PERIODS, "loss_type": "structural"})
    risks = read(quake.assign(loss_oep_value=CURVES.Wind, loss_aep_value=CURVES.Hail))
    assert ra.comonotonic_sum(risks).value_at_risk(0.99) == pytest.approx(CURVES.Hail[3])
    climada = pd.DataFrame({"event_frequency": [0.02] * 10, "at_event": PERILS.Hail[:10]})
    risks = read(beside(climada, eai_exp=PERILS.Wind), weights="event_frequency", rest="zero")
    assert ra.comonotonic_sum(risks).value_at_risk(0.99) == PERILS.Hail[:10].max()


def test_oasis_special_samples_and_rounded_weights(read):
    table = pd.DataFrame({"Period": YEARS * 39_000, "PeriodWeight": 1e-6, "EventId": EVENTS})
    table = table.assign(SummaryId=1, Loss=PERILS.Wind)
    assert len(read(table, periods=800_000)["1"]) == 800_000
    with pytest.warns(ra.DataWarning, match="rounded.*--periods"):
        read(table)
    stacked = pd.concat([table.assign(SampleId=k) for k in (-4, -1)])
    for where in (None, {"SampleId": -4}):
        with pytest.raises(ValueError, match="SampleId=-1"):
            read(stacked, where=where)


def test_a_group_that_sums_up_others_warns(read):
    wide = beside(PERILS, event_id=EVENTS, year=YEARS).assign(Both=PERILS.Wind + PERILS.Hail)
    long = wide.melt(["event_id", "year"], var_name="loss_type", value_name="loss")
    with pytest.warns(ra.DataWarning, match="'Both' is the sum"):
        read(long, periods=20)


def test_where_compares_in_single_precision():
    table = PERILS.assign(Quantile=np.float32([0.2, 0.7] * 15))
    risks = ra.read_losses(table, where={"Quantile": 0.2})
    assert risks["Wind"].tolist() == PERILS.Wind[::2].tolist()


@pytest.mark.parametrize("copies", [1, 2000])
@pytest.mark.parametrize("form", ["gz", "bz2", "xz", "zip", "savetxt", "aligned", "units"])
def test_other_forms_of_a_plain_table(tmp_path, form, copies):
    table, path = pd.concat([PERILS] * copies), tmp_path / "losses"
    text = table.to_csv(index=False)
    if form == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("losses.csv", text)
    elif form == "savetxt":
        np.savetxt(path, table, header=" ".join(table))
    elif form == "aligned":
        np.savetxt(path, table, "%9.1f", header="  ".join(table), comments="")
    elif form == "units":
        path.write_text(text.replace("\n", "\nEUR,EUR 000,(m)\n$B$2,$C$2,$D$2\n", 1))
    else:
        path.write_bytes({"gz": gzip, "bz2": bz2, "xz": lzma}[form].compress(text.encode()))
    assert {name: x.tolist() for name, x in ra.read_losses(path).items()} == table.to_dict("list")


def test_a_packed_file_is_refused_if_too_large_or_cut_short(tmp_path, monkeypatch):
    (path := tmp_path / "a.gz").write_bytes(packed := gzip.compress(b"a\n" + b"1\n" * 10**5))
    (short := tmp_path / "b.gz").write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged"):
        ra.read_losses(short)
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 10**4)
    with pytest.raises(ValueError, match="once unpacked"):
        ra.read_losses(path)


def test_an_option_that_does_not_apply_warns(read, tmp_path):
    with pytest.warns(ra.DataWarning, match="--sheet does not apply"):
        read(PERILS, sheet="a")
    np.save(tmp_path / "a.npy", PERILS)
    with pytest.warns(ra.DataWarning, match="--header-row does not apply"):
        ra.read_losses(tmp_path / "a.npy", header_row=2)
    (book := tmp_path / "book.toml").write_text(
        '[risks.a]\nfrequency = {sample = [1, 2]}\nseverity = {distribution = "expon", count = 3}'
    )
    with pytest.warns(ra.DataWarning, match="count does not apply"):
        ra.read_portfolio(book)


def test_spaces_with_old_line_ends_and_with_spaces_in_the_names(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(b"# a b\r1.5 2.5\r3.5 7.5\r")
    assert ra.read_losses(path)["b"].tolist() == [2.5, 7.5]
    path.write_text("wind loss flood\n1.5 2.5\n3.5 7.5\n")
    with pytest.raises(ValueError, match="more names than values"):
        ra.read_losses(path)


def test_a_correlation_file_in_any_order_case_and_decimal_mark(tmp_path):
    (path := tmp_path / "rho.csv").write_text(";A;B;C;\nc;0,1;0,5;1;\na;1;0,2;0,1;\nb;0,2;1;0,5;\n")
    assert read_correlation(correlation_table(path), "ABC").matrix[0].tolist() == [1, 0.2, 0.1]


def test_small_risks_beside_a_large_one_are_no_sum(read):
    small = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (200, 3)) * [1, 1, 1.8])
    assert len(read(small.add_prefix("line ").assign(large=1e6 * small[0] ** 3))) == 4
