"""Starting from a firm's own model: whole scenarios, groups, a doubted share and the report."""

import itertools
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main
from tests.truth import Couplings, DoubtedCouplings, holds

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def model(n_rows, n_risks, seed=0):
    rng = np.random.default_rng(seed)
    return np.exp(0.5 * rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, n_risks))).round(2)


def shortfall(totals, level):
    count = (1 - level) * len(totals)
    return np.sort(totals)[::-1] @ np.clip(count - np.arange(len(totals)), 0, 1) / count


def upper_var(totals, level):
    return -np.quantile(-totals, round(1 - level, 12), method="inverted_cdf")


def lower_var(totals, level):
    return np.quantile(totals, level, method="inverted_cdf")


MEASURED = {
    ra.worst_var: (0.95, upper_var),
    ra.best_var: (0.95, lower_var),
    ra.worst_es: (0.95, shortfall),
    ra.best_es: (0.95, shortfall),
    ra.worst_tail_probability: (25.003, lambda totals, s: np.mean(totals >= s)),
    ra.best_tail_probability: (15.003, lambda totals, s: np.mean(totals > s)),
}
KNOWN = [
    {},
    {"doubted": 0.02},
    {"groups": {"a": [0, 2]}},
    {"groups": {"a": [3, 1]}, "doubted": 0.1},
]


@pytest.mark.parametrize("known", KNOWN, ids=str)
@pytest.mark.parametrize("function", MEASURED)
def test_whole_scenarios_are_the_table_permuted_and_attain_the_inner_end(function, known):
    table, (argument, measured) = model(1000, 4), MEASURED[function]
    bound = function(table, argument, rtol=0.01, **known)
    rows, sources = bound.scenarios(whole=True, max_rows=2**17), bound.source_rows(max_rows=2**17)
    assert (np.take_along_axis(table, sources, 0) == rows).all()
    assert (np.arange(1000).repeat(len(rows) // 1000) == np.sort(sources, axis=0).T).all()
    value, slack = measured(rows.sum(axis=1), argument), 1e-9 * abs(bound.value)
    slack += 1e-3 * value * ("threshold" in bound.parameters)  # it need not be a number of rows
    assert bound.lower - slack <= value <= bound.upper + slack
    for first, second in known.get("groups", {}).values():
        assert (sources[:, first] == sources[:, second]).all()
    moved = (sources != (np.arange(len(rows)) % 1000)[:, None]).any(axis=1)
    assert moved.mean() <= known.get("doubted", 1) + 1e-12
    assert ra.verify(bound, table)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es, ra.best_es])
def test_whole_scenarios_of_laws_keep_the_mean_and_the_far_tail(function):
    shapes = np.array([2.2, 2.5, 3.0])
    bound = function([stats.lomax(shape) for shape in shapes], 0.99)
    rows = bound.scenarios(whole=True)
    assert rows.mean(axis=0) == pytest.approx(1 / (shapes - 1), rel=1e-3)
    layer = 31 ** (1 - shapes) / (shapes - 1)
    assert np.maximum(rows - 30, 0).mean(axis=0) == pytest.approx(layer, rel=0.01)
    assert MEASURED[function][1](rows.sum(axis=1), 0.99) == pytest.approx(bound.value, rel=0.01)


def test_whole_scenarios_keep_states_and_a_cap():
    table = pd.DataFrame(model(400, 3), columns=list("abc"))
    cap = 0.9 * table.sum(axis=1).var()
    bound = ra.worst_var(table, 0.9, max_variance=cap, rtol=0.02)
    totals = bound.scenarios(whole=True).sum(axis=1)
    assert totals.var() <= cap * (1 + 1e-9)
    assert upper_var(totals, 0.9) >= bound.lower - 1e-9
    state = np.arange(400) % 2
    bound = ra.worst_var(table, 0.9, factor=state, rtol=0.02)
    sources = bound.source_rows(max_rows=10**6)
    assert (state[sources] == state[sources[:, :1]]).all()
    totals = bound.scenarios(whole=True, max_rows=10**6).sum(axis=1)
    assert upper_var(totals, 0.9) >= bound.lower - 1e-9
    with pytest.warns(ra.ConvergenceWarning, match="miss the bound by .*a greater max_rows"):
        assert len(bound.scenarios(whole=True)) <= 2**15


def test_a_grid_that_misses_its_bound_warns():
    with pytest.warns(UserWarning, match="whole=True"):
        ra.worst_es(model(50_000, 4), 0.99).scenarios()


def test_groups_by_name_by_position_and_as_tables_agree_with_their_totals():
    table = pd.DataFrame(model(500, 4), columns=list("abcd"))
    truth = ra.worst_var([table.a + table.c, table.b + table.d], 0.9).value
    named = ra.worst_var(table, 0.9, groups={"x": ["a", "c"], "y": ["b", "d"]})
    placed = ra.worst_var(table.to_numpy(), 0.9, groups={"x": [0, 2], "y": [1, 3]})
    twice = pd.concat([table[["b", "d"]]] * 2)
    tables = ra.worst_var({"x": table[["a", "c"]], "y": twice}, 0.9)
    assert [x.value for x in (named, placed, tables)] == pytest.approx([truth] * 3)
    columns = named.shares(by="column")
    assert named.shares()["x"] == pytest.approx(columns["a"] + columns["c"])
    assert named.scenarios(whole=True, by="group").shape == (500, 2)
    assert tables.scenarios(whole=True).shape == (1000, 4)


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ({"groups": {"x": ["a", "z"]}}, "z"),
        ({"groups": {"x": ["a", "b"], "y": ["b"]}}, "'b'"),
        ({"doubted": 1.5}, "doubted"),
        ({"doubted": float("nan")}, "doubted"),
    ],
)
def test_bad_knowledge_is_refused(known, cause):
    with pytest.raises(ValueError, match=cause):
        ra.worst_var(pd.DataFrame(model(50, 3), columns=list("abc")), 0.9, **known)


def test_only_a_table_can_be_doubted():
    with pytest.raises(ValueError, match="table"):
        ra.worst_var([stats.norm()] * 3, 0.9, doubted=0.1)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es, ra.best_es])
def test_doubt_runs_from_the_model_to_the_free_bound(function):
    table = model(1000, 3)
    none, some, all_ = (function(table, 0.95, doubted=x, rtol=0.01) for x in (0, 0.03, 1))
    own = MEASURED[function][1](table.sum(axis=1), 0.95)
    assert [none.lower, none.upper] == pytest.approx([own, own], rel=1e-6)
    assert all_.value == pytest.approx(function(table, 0.95).value, rel=0.01)
    assert min(own, all_.value) < some.value < max(own, all_.value)


def test_reverse_stress_brackets_the_share_that_the_programme_finds():
    table = np.array([[0, 9, 1], [1, 0, 7], [8, 2, 0], [2, 1, 2], [0, 0, 1]], float)
    found = ra.reverse_stress(table, 0.8, 14, measure="es")
    assert DoubtedCouplings(table, found.lower).worst_es(0.8) <= 14 + 1e-7
    assert DoubtedCouplings(table, found.upper).worst_es(0.8) > 14
    assert ra.reverse_stress(table, 0.8, 24.5).lower == np.inf
    assert ra.reverse_stress(table, 0.8, 3).upper == 0
    capital = ra.worst_es(table := model(2000, 4), 0.95, doubted=0.02).value
    found = ra.reverse_stress(table, 0.95, capital, measure="es")
    assert [found.lower, found.upper] == pytest.approx([0.02, 0.02], rel=0.03)


@pytest.mark.parametrize("df", [None, 3])
def test_a_copula_keeps_the_marginals_and_has_kendalls_tau(df):
    samples = [np.arange(20_000) // 7, model(20_000, 1)[:, 0]]
    table = ra.copula_table(samples, [[1, 0.6], [0.6, 1]], df)
    assert (np.sort(samples) == np.sort(table, axis=0).T).all()
    assert stats.kendalltau(*table.T)[0] == pytest.approx(2 * np.arcsin(0.6) / np.pi, abs=0.015)


def test_a_matrix_that_is_no_correlation_is_refused_with_the_cause():
    with pytest.raises(ValueError, match=r"semidefinite.*eigenvalue of -0\.8"):
        ra.copula_table([stats.norm()] * 3, -0.9)


def test_sampling_error_is_near_that_of_the_mean_of_a_tail():
    table = np.random.default_rng(1).exponential(size=(4000, 3))
    # The ES of an exponential sample has a variance of (1 + level) / (n · (1 - level)).
    truth = np.sqrt(3 * 1.9 / 400)
    assert ra.worst_es(table, 0.9).sampling_error() == pytest.approx(truth, rel=0.3)
    with pytest.warns(ra.DataWarning, match="cannot be trusted"):
        ra.worst_es(table, 0.999).sampling_error(5)


def test_the_report_has_its_figures_and_keeps_names_as_text(tmp_path):
    names = ["<script>alert(1)</script>", "b & c", "d"]
    table = pd.DataFrame(model(2000, 3), columns=names)
    table.to_csv(tmp_path / "book.csv", index=False)
    pd.DataFrame(0.3 + 0.7 * np.eye(3), names[::-1], names[::-1]).to_csv(tmp_path / "rho.csv")
    paths = [str(tmp_path / name) for name in ("book.csv", "rho.csv", "page.html")]
    given = ["--level", "0.95", "--rtol", "0.02", "--correlation", paths[1], "--out", paths[2]]
    assert main(["report", paths[0], *given]) == 0
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "page.html").read_text("utf-8"))
    assert not [x for x in tags if x[0] == "script" or {"src", "href"} & dict(x[1]).keys()]
    assert {*names, "Independence", "Variance-covariance", "Sampling error"} <= set(texts)
    assert f"{lower_var(table.sum(axis=1), 0.95):.5g}" in texts
    assert re.search(r"both ends of (\d+) of the \1 bounds", " ".join(texts))


def test_the_command_line_writes_a_whole_model(tmp_path):
    table = pd.DataFrame(model(500, 3), columns=list("abc"))
    table.to_csv(book := tmp_path / "book.csv", index=False)
    out, rows = tmp_path / "out.csv", tmp_path / "rows.csv"
    given = f"--level 0.9 --group x=a,c --doubted 0.05 --whole --scenarios {out}"
    assert main(["es", str(book), *given.split(), "--source-rows", str(rows)]) == 0
    joined = np.take_along_axis(table.to_numpy(), pd.read_csv(rows).to_numpy(), 0)
    assert (pd.read_csv(out).to_numpy() == joined).all()


def test_distortions_against_expected_shortfall_and_every_pairing():
    def tail(p):
        return np.minimum(p / 0.25, 1)

    def distorted(totals):
        return np.sort(totals)[::-1] @ np.diff(np.sqrt(np.linspace(0, 1, len(totals) + 1)))

    risks = [[0, 1, 5, 9], [2, 2, 3, 7], [0, 0, 4, 6]]
    assert holds(ra.worst_distortion(risks, tail), Couplings(risks).worst_es(0.75))
    assert holds(ra.best_distortion(risks, tail), Couplings(risks).best_es(0.75))
    x, y = np.array([0, 1, 2, 6]), np.array([1, 3, 6, 7])
    pairings = [np.array(z) for z in itertools.permutations(y)]
    assert holds(ra.worst_distortion([x, y], np.sqrt), max(distorted(x + z) for z in pairings))
    assert holds(ra.best_distortion([x, y], np.sqrt), min(distorted(x + z) for z in pairings))
    least = min(distorted(x + z) for z in pairings if (x <= z).all())
    assert holds(ra.best_distortion([x, y], np.sqrt, ordered=True), least)
    # ∫ √(e⁻ˣ) dx = 2; and three uniform laws mix to their mean.
    assert holds(ra.worst_distortion([stats.expon()] * 3, np.sqrt), 6)
    assert holds(ra.best_distortion([stats.uniform()] * 3, np.sqrt), 1.5)
    for laws, function in itertools.product(
        (risks, [stats.expon(), stats.lognorm(0.5), stats.uniform()]),
        (ra.worst_distortion, ra.best_distortion),
    ):
        bound = function(laws, np.sqrt, rtol=0.01)
        found = ra.verify(bound, laws)
        assert [found.lower, found.upper] == pytest.approx([bound.lower, bound.upper], rel=0.02)
    with pytest.raises(ValueError, match="concave"):
        ra.worst_distortion(risks, np.square)


def test_a_concave_expectation_and_the_extreme_levels():
    truth = Couplings(risks := [[1, 2, 6], [2, 2, 3, 7], [1, 4, 6]])
    assert holds(ra.worst_expectation(risks, np.log), truth.most(np.log(truth.totals)))
    assert holds(ra.best_expectation(risks, np.log), truth.least(np.log(truth.totals)))
    assert holds(ra.worst_var(risks, 0), truth.worst_var(0))
    assert holds(ra.best_var(risks, 1), truth.best_var(1))
    assert (ra.best_var(risks, 0).value, ra.worst_var(risks, 1).value) == pytest.approx((4, 19))


def test_the_mixability_of_small_tables_is_decided_as_the_programme_decides_it():
    rng = np.random.default_rng(0)
    tables = [rng.integers(0, 6, (3 + k % 2, rng.integers(2, 6))) for k in range(60)]
    for table in [np.array([[0, 1, 5]] * 3), *tables]:
        found = ra.check_mixability(table.tolist())
        mixes = Couplings(table).min_variance() < 1e-9
        assert found.verdict == ("mixable" if mixes else "not mixable"), table
        if mixes:
            rows = found.coupling.to_numpy()
            assert np.ptp(rows.sum(axis=1)) < 1e-9
            assert (np.sort(rows.T) == np.sort(table).repeat(len(rows) // table.shape[1], 1)).all()


@pytest.mark.parametrize("shape", [4, 2.1, 2.02, 2])
def test_a_distortion_that_rests_on_the_far_tail(shape):
    """∫ √P(X > x) dx is 2 / (shape - 2) for a Lomax law, and so only just finite."""
    truth = 2 * 2 / (shape - 2) if shape > 2 else np.inf
    bound = ra.worst_distortion([stats.lomax(shape)] * 2, np.sqrt)
    assert bound.lower <= truth <= bound.upper
    assert bound.converged == (shape in (4, 2))
