"""Files that are no draws of losses get one message, and plain ones get none."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import gpu_ra as ra
from bench.plain_tables import plain_table
from gpu_ra._cli.main import main

SEEDS = range(4)


def losses(rng, n_rows=80):
    return pd.DataFrame(
        rng.lognormal(5, 0.7, (n_rows, 3)).round(2), columns=["Hull", "Cargo", "Crew"]
    )


def days(form):
    dates = pd.bdate_range("2024-11-04", periods=80)
    return dates.strftime(form).astype(int) if form else (dates - pd.Timestamp("1899-12-30")).days


def tape(rng):
    chances, sizes = rng.uniform(0.01, 0.3, 30).round(4), rng.integers(10**4, 10**6, 30)
    names = [f"L{k}" for k in rng.permutation(30)]
    return pd.DataFrame({"Obligor": names, "Drawn": sizes, "Severity": 0.45, "Chance": chances})


def product(rng):
    table = losses(rng).assign(Crew=rng.beta(2, 9, 80).round(4))
    return table.assign(Cargo=(table["Hull"] * table["Crew"]).round(2))


def curves(rng):
    parts = np.sort(losses(rng, 6), axis=0) * [1, 1.1, 0.9]
    table = pd.DataFrame(parts, columns=[*"abc"]).assign(Book=0.8 * parts.sum(axis=1))
    return table.assign(RP=[5, 10, 25, 50, 100, 250])


DOUBTFUL = {
    "profit": (lambda rng: (losses(rng) - 150).add_suffix(" P&L"), "sounds like a gain.*--gains"),
    "prices": (lambda rng: 100 + (losses(rng) - 190).cumsum() / 99, "prices or a running total"),
    "running": (lambda rng: (x := losses(rng)).assign(Crew=x["Hull"].cumsum()), "'Crew' each row"),
    "stacked": (lambda rng: losses(rng).melt(var_name="Seg", value_name="x"), "--value x --by Seg"),
    "codes": (lambda rng: losses(rng).set_axis([1, 2, 3], axis=1).melt(), "--by variable"),
    "loans": (tape, "seems to be a loan.*--exposure"),
    "named loans": (
        lambda rng: tape(rng).iloc[:, 1:].rename(columns={"Chance": "PD"}),
        "--exposure",
    ),
    "across": (lambda rng: losses(rng).T.add_prefix("Run ").reset_index(), "--transpose"),
    "across, oddly": (lambda rng: losses(rng).T.add_prefix("w").reset_index(), "--transpose"),
    "day": (
        lambda rng: losses(rng).assign(asof=rng.permutation(days("%Y%m%d"))),
        "'asof' holds dates",
    ),
    "day first": (lambda rng: losses(rng).assign(asof=days("%d%m%Y")), "'asof' holds dates"),
    "month": (lambda rng: losses(rng).assign(booked=days("%Y%m")), "'booked' holds dates"),
    "serial": (lambda rng: losses(rng).assign(asof=days("")), "'asof' holds dates"),
    "years": (lambda rng: losses(rng).assign(uw=rng.integers(2008, 2020, 80)), "'uw' holds dates"),
    "drivers": (product, "'Cargo' is the product of 'Hull' and 'Crew'.*--columns Cargo"),
    "curves": (curves, "'Book' seems to be the curve of the others' total"),
}


def messages(read, source, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read(source, **options)
        except ValueError as error:
            return [str(error)]
    return [str(x.message) for x in caught]


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_one_message_names_the_cause_and_the_flag(kind, tmp_path):
    for seed in SEEDS:
        (table := DOUBTFUL[kind][0](np.random.default_rng(seed))).to_csv(
            tmp_path / "t.csv", index=False
        )
        readings = [
            (ra.read_losses, tmp_path / "t.csv"),
            (ra.read_losses, table),
            (ra.Model, table),
        ]
        for reading in readings[: 2 if kind == "curves" else 3]:
            assert pd.Series(messages(*reading)).str.contains(DOUBTFUL[kind][1]).tolist() == [True]


def test_plain_tables_are_silent():
    for seed in range(200):
        kind, table = plain_table(np.random.default_rng(seed))
        assert messages(ra.read_losses, table) == [], (seed, kind)


def test_a_column_that_is_roughly_sorted_is_no_price(rng):
    table = losses(rng, 2000)
    table["Hull"] = 27_000 + 0.3 * np.arange(2000) + rng.normal(0, 0.6, 2000)
    assert messages(ra.read_losses, table) == []


def test_gains_are_turned_and_every_output_says_so(rng, tmp_path, capsys):
    (table := (losses(rng) - 150).add_suffix(" PnL")).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    truth = ra.worst_var(-table.to_numpy(), 0.9).value
    for model in (ra.Model(table, gains=True), ra.read_losses(path, gains=True)):
        bound = ra.worst_var(model, 0.9)
        assert bound.value == pytest.approx(truth)
        results = (
            bound,
            ra.verify(bound, model),
            ra.risk_table(model, 0.9),
            ra.sensitivity(model, 0.9),
        )
        for text in (form for x in results for form in (repr(x), x.to_csv(), x.to_json())):
            assert "a positive figure is a loss" in text
    assert main(f"es {path} --level 0.9 --gains --json".split()) == 0
    found = json.loads(capsys.readouterr().out)[0]["comonotonic"]
    assert found == pytest.approx(-np.sort(table, axis=0)[:8].mean(axis=0).sum())
    assert messages(ra.Model, table, gains=False) == []
    assert "a positive value is read as a loss" in ra.read_losses(losses(rng) - 150).notes[0]


@pytest.mark.parametrize("prefix", ["Sim ", ""])
@pytest.mark.filterwarnings("ignore:.*only counts")
def test_scenarios_across_the_top(rng, tmp_path, prefix):
    table = losses(rng)
    across = table.T.add_prefix(prefix).assign(Mean=table.mean()) if prefix else table.T
    across.to_csv(tmp_path / "t.csv", index_label="Line")
    for source in (tmp_path / "t.csv", across):
        pd.testing.assert_frame_equal(pd.DataFrame(ra.read_losses(source, transpose=True)), table)


def test_a_loan_tape(rng, tmp_path, capsys):
    table, path = tape(rng), tmp_path / "t.csv"
    shown = table.assign(Chance=[f"{100 * p:.2f}%" for p in table["Chance"]])
    shown.loc[30] = ["Total", table["Drawn"].sum(), None, None]
    shown.to_csv(path, index=False)
    flags = "--exposure drawn --default-probability chance --loss-given-default severity"
    assert main(f"var {path} --level 0.9 --rtol 0.05 --json {flags}".split()) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert found["comonotonic"] == pytest.approx(0.45 * table["Drawn"][table["Chance"] > 0.1].sum())
    assert found["worst"]["names"] == table["Obligor"].tolist()
    columns = {"exposure": "Drawn", "default_probability": "Chance"}
    book = ra.read_losses(path, asset_correlation=0.2, **columns)
    truth = ra.one_factor_credit(table["Drawn"], table["Chance"], 0.2)
    assert ra.worst_es(book, 0.99).value == pytest.approx(ra.worst_es(truth, 0.99).value)
    with pytest.raises(ValueError, match="line 1, column 'Chance'.*not between 0 and 1"):
        ra.read_losses(table.assign(Chance=5.0), **columns)
