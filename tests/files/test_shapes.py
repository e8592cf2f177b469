"""Weighted scenarios, period loss tables and exceedance curves."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import gpu_ra as ra
from gpu_ra._cli.main import main

CASES = Path(__file__).parents[1] / "cases"
WEIGHTED, PERIODS, CURVES = (
    pd.read_csv(CASES / f"{name}.csv") for name in ("probability", "period_loss", "ep_curve")
)


def worst(risks, *levels):
    return pytest.approx([bound.value for bound in ra.worst_var(risks, levels)])


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def test_weighted_scenarios(read):
    long = WEIGHTED.melt("Probability", var_name="Peril", value_name="Paid")
    percent = WEIGHTED.assign(Probability=["95%", "3%", "1.5%", "0.5%"])
    for risks in (
        read(csv(WEIGHTED)),
        read(csv(WEIGHTED), columns=["Quake", "Wind"]),
        read("Scenarios\n\n" + csv(WEIGHTED, sep=";", decimal=",") + "\n;;\n"),
        read(csv(WEIGHTED).replace("Probability", "Chance"), weights="chance"),
        read(csv(percent)),
        read(csv(WEIGHTED.assign(Probability=[190, 6, 3, 1])), weights="Probability"),
        read(csv(long), value="Paid", by="Peril"),
        read(csv(WEIGHTED[1:]), rest="zero"),
        ra.read_losses(WEIGHTED),
    ):
        assert worst(risks, 0.75, 0.98) == [0, 7000]


def test_probabilities_that_do_not_sum_to_one(read):
    with pytest.raises(ValueError, match="sum to 0.05; give --rest zero"):
        read(csv(WEIGHTED[1:]))
    assert read(csv(WEIGHTED[1:]), rest="rescale")["Wind"].cdf(1000) == pytest.approx(0.6)
    with pytest.raises(ValueError, match="sum to 2; .*--where"):
        read(csv(pd.concat([WEIGHTED] * 2)))
    with pytest.raises(ValueError, match="line 3, column 'Probability'.*negative"):
        read(csv(WEIGHTED).replace("0.03", "-0.03"))
    assert read(csv(WEIGHTED), weights="none")["Wind"] == [0, 1000, 2000, 9000]


def test_period_loss_tables(read):
    plain = PERIODS.drop(columns="PeriodWeight")
    wide = (
        plain.pivot_table("Loss", ["Period", "EventId"], "SummaryId")
        .add_prefix("Line ")
        .reset_index()
    )
    renamed = plain.set_axis(["Jahr", "Nr", "Sparte", "Schaden"], axis=1)
    for risks in (
        read(csv(PERIODS)),
        read(csv(PERIODS), value="Loss", by="SummaryId"),
        read(csv(PERIODS.sample(frac=1, random_state=0), sep=";", decimal=",").encode("utf-16")),
        read(csv(plain), periods=1000),
        read(csv(wide), period="Period", periods=1000),
        read(csv(renamed), period="Jahr", periods=1000, value="Schaden", by="Sparte"),
    ):
        assert worst(risks, 0.9, 0.99) == [0, 5600]
        assert [len(sample) for sample in risks.values()] == [1000, 1000]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (PERIODS.drop(columns="PeriodWeight"), {}, "--periods N"),
        (PERIODS.drop(columns="PeriodWeight"), {"periods": 10}, "more than the 10"),
        (PERIODS, {"periods": 500}, "each period has the weight 0.001"),
        (PERIODS.assign(PeriodWeight=0.000333), {}, "2,999 to 3,007 periods"),
        (
            PERIODS.rename(columns={"Period": "Year"}).drop(columns="PeriodWeight"),
            {},
            "--period Year",
        ),
        (CURVES.assign(EPType=2), {}, "tail means"),
        (pd.concat([CURVES.assign(Basis="net"), CURVES.assign(Basis="gross")]), {}, "--where"),
        (CURVES.assign(Loss=-CURVES.Loss), {}, "no exceedance curve"),
        (CURVES, {"where": ["SummaryId=3"]}, "no row has SummaryId = 3, only 1, 2"),
        (CURVES, {"where": ["SummaryId"]}, "COLUMN=VALUE"),
        (
            CURVES,
            {"period": "SummaryId", "return_period": "ReturnPeriod"},
            "cannot be given together",
        ),
    ],
)
def test_what_is_not_settled_is_refused(read, frame, options, message):
    with pytest.raises(ValueError, match=message):
        read(csv(frame), **options)


def test_periods_of_unequal_weight(read):
    risks = read("Period,PeriodWeight,SummaryId,Loss\n1,0.1,1,5\n1,0.1,1,2\n4,0.3,1,4\n")
    assert risks["1"].cdf([0, 4, 7]) == pytest.approx([0.6, 0.9, 1])


@pytest.mark.parametrize(
    ("frame", "column"), [(PERIODS, "SampleId"), (PERIODS, "SampleType"), (CURVES, "EPCalc")]
)
def test_stacked_results_are_never_pooled(read, frame, column):
    text = csv(
        pd.concat([frame.assign(**{column: -1}, Loss=frame.Loss * 2), frame.assign(**{column: 1})])
    )
    with pytest.raises(ValueError, match=f"--where {column}=-1"):
        read(text)
    chosen, alone = read(text, where={column: 1}), read(csv(frame))
    assert ra.comonotonic_sum(chosen).mean() == ra.comonotonic_sum(alone).mean()


def test_exceedance_curves(read):
    wide = CURVES.pivot_table("Loss", "ReturnPeriod", "SummaryId").add_prefix("Line ").reset_index()
    by_chance = wide.assign(ReturnPeriod=1 / wide.ReturnPeriod)
    for risks in (
        read(csv(CURVES)),
        read(csv(wide)),
        read(csv(wide.assign(AEP=by_chance.ReturnPeriod))),
        read(csv(wide).replace("ReturnPeriod", "Jahre"), return_period="Jahre"),
        read(csv(by_chance).replace("ReturnPeriod", "Exceedance Probability")),
        read(csv(by_chance).replace("ReturnPeriod", "q"), exceedance="q"),
    ):
        assert ra.comonotonic_sum(risks).value_at_risk(0.99) == 8300


def test_the_rule_between_and_past_the_points():
    curve = ra.exceedance_curve([10, 100, 1000], [50, 50, 250])
    levels = 1 - np.array([1, 10**-0.5, 0.03, 10**-2.5, 1e-7])
    assert curve.quantile(levels) == pytest.approx([0, 25, 50, 150, 250])
    assert curve.cdf([-1, 25, 50, 150, 250]) == pytest.approx([0, levels[1], 0.99, levels[3], 1])
    total = ra.comonotonic_sum([curve])
    for level in (0.2, 0.95):
        truth = integrate.quad(
            curve.quantile, level, 1, points=[0.99, 0.999] + [0.9] * (level < 0.9)
        )[0]
        assert total.expected_shortfall(level) == pytest.approx(truth / (1 - level))


def test_an_answer_that_rests_past_the_last_point_warns():
    long, short = (
        ra.exceedance_curve([2, 20, last], [1, 10, 10 * np.log10(last)]) for last in (10**6, 200)
    )
    assert ra.worst_var([long] * 2, 0.99).converged
    assert ra.best_var([short] * 3, 0.99).converged
    for call in (
        lambda: ra.worst_var([short] * 3, 0.99),
        lambda: ra.best_var([short] * 3, 0.999),
        lambda: ra.worst_es([long] * 2, 0.99),
        lambda: ra.worst_tail_probability([short] * 2, 45.9),
        lambda: ra.comonotonic_sum([short]).value_at_risk(0.999),
    ):
        with pytest.warns(ra.DataWarning, match="its curve ends at a return period"):
            call()


def test_the_command_line_and_portfolio_files(tmp_path, capsys):
    PERIODS.drop(columns="PeriodWeight").assign(SampleId=1).to_csv(
        tmp_path / "plt.csv", index=False
    )
    entries = (
        f'[risks.r{k}]\nfile = "plt.csv"\ncolumn = {k}\nperiods = 1000\nwhere = {{SampleId = 1}}'
        for k in (1, 2)
    )
    (tmp_path / "book.toml").write_text("\n".join(entries))
    flags = ["--period", "Period", "--periods", "1000", "--where", "SampleId=1"]
    for arguments in ([tmp_path / "book.toml"], [tmp_path / "plt.csv", *flags]):
        assert main(["var", *map(str, arguments), "--level", "0.99", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)[0]["worst"]["value"] == 5600
