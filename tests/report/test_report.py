"""The report's figures against NumPy, and the page that shows them."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GROUPS = {"x": ["a", "b"], "y": ["c", "d"]}


def var(totals, level=0.9):
    return np.quantile(totals, level, method="inverted_cdf")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        rng.lognormal(rng.normal(size=(600, 1)) / 2, 1, (600, 4)), columns=[*"abcd"]
    )


@pytest.fixture(scope="module")
def page(table):
    heading = {"title": "Q4 <draft>", "currency": "EUR m", "data_name": "years"}
    capital = 1.1 * var(table.sum(axis=1))
    return ra.report(table, 0.9, groups=GROUPS, correlation=0.25, capital=capital, **heading)


def test_every_figure_is_for_the_groups_totals(table, page):
    x, y = (table[own].sum(axis=1).to_numpy() for own in GROUPS.values())
    figures = page.to_dict()["figures"]
    assert figures["The model"] == pytest.approx(var(x + y))
    assert figures["Independence"] == pytest.approx(var(np.add.outer(x, y)))
    assert figures["Comonotonic"] == pytest.approx(var(x) + var(y))
    s = table.std(ddof=0).to_numpy()
    covariance = (0.25 + 0.75 * np.eye(4)) * np.outer(s, s)
    rho = covariance[:2, 2:].sum() / np.sqrt(covariance[:2, :2].sum() * covariance[2:, 2:].sum())
    a, b = var(x) - x.mean(), var(y) - y.mean()
    formula = (x + y).mean() + np.sqrt(a * a + b * b + 2 * rho * a * b)
    assert figures["Variance-covariance"] == pytest.approx(formula)
    low, high = page.to_dict()["best"]["lower"], page.to_dict()["worst"]["upper"]
    assert all(low <= value <= high for value in figures.values())


def test_it_opens_with_the_conclusion_and_can_be_repeated(table, page):
    found = json.loads(page.to_json())
    first, second = found["conclusion"]
    assert re.fullmatch(
        r"The model's VaR at 90% is [\d.]+ EUR m, with a sampling error of [\d.]+", first
    )
    assert "fails if" in second
    assert page.index("can move it") < page.index("<h2>")
    assert "Q4 &lt;draft&gt;" in page
    assert found["data"]["sha256"] == ra.Model(table).sha256
    assert found["checks"]["verified"] == found["checks"]["bounds"] > 10
    assert eval(found["call"], {"gpu_ra": ra, "data": table}) == page


def test_each_table_of_shares_adds_up():
    page = ra.report(np.random.default_rng(0).lognormal(size=(200, 30)), 0.5, rtol=0.05)
    (table,) = re.findall(r"s share</h2>(<table>.*?</table>)", page)
    *lines, total = np.array(re.findall(r"<td>(-?[\d.]+)%", table), float).reshape(-1, 2)
    assert len(lines) == 13
    assert np.sum(lines, axis=0) == pytest.approx([100, 100]) == total


@pytest.mark.parametrize(
    ("capital", "words"),
    [(0, "survives no dependence"), (5, "does not survive the worst"), (40, "survives every")],
)
def test_the_verdict_on_a_capital(capital, words):
    page = ra.report([stats.expon()] * 2, 0.9, capital=capital)
    assert words in page.to_dict()["conclusion"][1]


def test_a_credit_book_gets_its_conditionally_independent_figure():
    chances = 0.05, 0.4
    book = ra.states([[stats.bernoulli(p)] * 6 for p in chances], [0.8, 0.2])
    cdf = np.dot([0.8, 0.2], [stats.binom(6, p).cdf(range(7)) for p in chances])
    found = ra.report(book, 0.95).to_dict()
    assert found["model"]["value"] == np.searchsorted(cdf, 0.95)
    assert found["figures"]["Comonotonic within each state"] <= found["worst"]["upper"]


def test_warnings_are_plain_and_appear_once(table):
    with pytest.warns(UserWarning, match="tail holds only") as caught:
        texts = ra.report(table[:100], 0.995).to_dict()["warnings"]
    assert [str(x.message) for x in caught] == texts
    assert len({*texts}) == len(texts)
    assert not re.search(r"rtol|_var", " ".join(texts))


def test_what_there_is_no_time_for_is_said(table):
    found = ra.report(table, 0.9, time_limit=1e-3).to_dict()
    assert found["checks"]["verified"] == 0
    assert "There was no time for the check of every bound." in found["warnings"]


def test_the_command_line_records_itself(table, tmp_path, capsys):
    table.to_csv(path := tmp_path / "years.csv", index=False)
    given = f"report {path} --level 0.9 --out {tmp_path}/a.html --measure es --rtol 0.05 --json"
    assert main(given.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["call"], found["data"]["name"]) == (f"gpu-ra {given}", "years.csv")
    assert found["model"]["value"] == pytest.approx(table.sum(axis=1).nlargest(60).mean())
