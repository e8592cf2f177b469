"""A result states its whole question, its scenarios obey it, and one that stops short warns."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main
from tests.truth import seeds

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

FRAME = pd.DataFrame(np.random.default_rng(0).lognormal(size=(120, 4)), columns=list("abcd"))
#: What is known, the name of its argument in a result, and words of its assumption.
KNOWN = [
    ({"groups": {"pair": ["a", "c"]}}, "groups", "within the groups {pair: a + c}"),
    ({"doubted": 0.05}, "doubted", "a doubted share of 0.05"),
    ({"trusted": np.arange(120) % 2 > 0}, "trusted", "a trusted share of 0.5"),
    ({"factor": np.arange(120) % 3}, "states", "in each of 3 states"),
    ({"max_variance": 12}, "max_variance", "variance of the sum is at most 12"),
    ({"max_correlation": 0.1}, "max_correlation", "correlation is at most 0.1"),
    ({"aggregate": "max"}, "aggregate", "the max of the risks"),
]


@lenient
@pytest.mark.parametrize(("known", "name", "words"), KNOWN, ids=[x[1] for x in KNOWN])
def test_every_form_of_a_result_names_what_narrowed_it(known, name, words, tmp_path):
    ra.worst_var(FRAME, 0.9, rtol=0.05, **known).save(tmp_path / "bound.ra")
    bound = ra.Bound.load(tmp_path / "bound.ra")
    checked = ra.verify(bound, FRAME)
    assert f"{name}=" in repr(bound)
    assert f"{name}=" in repr(checked)
    assert name in bound.to_frame()
    assert name in json.loads(bound.to_json())
    for form in (bound.assumptions, bound.to_csv(), checked, checked.to_json()):
        assert words in str(form)


def test_a_plain_result_assumes_nothing():
    assert ra.worst_var(FRAME, 0.9).assumptions == ()


@pytest.mark.parametrize("form", [[], ["--json"], ["--csv", "out.csv"]])
def test_the_command_line_names_the_groups(form, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv(losses := tmp_path / "losses.csv", index=False)
    flags = ["--level", "0.9", "--rtol", "0.05", "--group", "pair=a,c"]
    assert main(["var", str(losses), *flags, *form]) == 0
    assert "pair" in ((tmp_path / form[1]).read_text() if form[1:] else capsys.readouterr().out)


@lenient
@pytest.mark.parametrize("seed", seeds(2, 30))
@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es, ra.best_es])
def test_whole_scenarios_move_no_more_than_the_doubted_share(function, seed):
    rng = np.random.default_rng(seed)
    table, share = rng.lognormal(size=(rng.choice([400, 333]), 4)), rng.choice([0.005, 0.03, 0.2])
    rows = function(table, 0.95, doubted=share, rtol=0.02).scenarios(whole=True)
    repeated = np.tile(table, (len(rows) // len(table), 1))
    assert len(rows) <= 2**15
    assert (rows != repeated).any(axis=1).mean() <= share + 1e-12
    assert (np.sort(rows, axis=0) == np.sort(repeated, axis=0)).all()


@pytest.mark.parametrize("level", [0.5, 0.9, 0.987])
@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es, ra.best_es])
def test_whole_scenarios_of_ordered_risks_are_ordered(function, level):
    x = np.random.default_rng(0).lognormal(size=200)
    rows = function([x, 1.3 * x + 0.2], level, ordered=True).scenarios(whole=True)
    assert (rows[:, 0] <= rows[:, 1]).all()


def test_a_models_own_var_is_shared_steadily_and_its_errors_are_of_the_right_size():
    found = []
    for seed in range(20):
        table = np.random.default_rng(seed).pareto(2.5, (50_000, 2))
        found.append(ra.worst_var(table, 0.99, doubted=0).shares(errors=True)["X1"])
    shares, errors = np.array(found).T
    assert (abs(shares - 0.5) < 4 * errors).all()
    assert errors.max() < 0.03
    assert 0.6 < shares.std() / errors.mean() < 1.5
    with pytest.raises(ValueError, match="a model's own VaR"):
        ra.worst_var(FRAME, 0.9).shares(errors=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda **limit: ra.reverse_stress(FRAME, 0.9, 15, **limit),
        lambda **limit: ra.worst_var(FRAME, 0.5, n_rows=5000, **limit),
        lambda **limit: ra.rearrange(FRAME, **limit),
        lambda **limit: ra.check_mixability([stats.beta(2, 3), stats.uniform()] * 2, **limit),
    ],
)
def test_whatever_runs_out_of_time_warns(call):
    with pytest.warns(ra.ConvergenceWarning, match="time_limit"):
        call(time_limit=1e-9)


def test_a_tolerance_that_no_grid_can_meet_stops_and_warns():
    with pytest.warns(ra.ConvergenceWarning, match="more rows no longer help"):
        bound = ra.worst_var([stats.pareto(1)] * 5, 0.95, rtol=1e-7)
    assert bound.upper - bound.lower < 1e-5 * bound.value


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**600])
def test_a_sampling_error_scales_with_the_losses(scale):
    plain, scaled = (ra.worst_es(x * FRAME, 0.5).sampling_error(10) for x in (1, scale))
    assert scaled / scale == pytest.approx(plain)


def test_an_aggregate_may_weight_its_columns_by_position():
    weights, table = np.array([1.0, 10.0, 0.1]), FRAME.to_numpy()[:, :3]
    found = ra.rearrange(table, "min", aggregate=lambda rows: rows @ weights)
    assert found.value == pytest.approx((found.matrix @ weights).min())
    for k in range(3):  # each column is opposed to the weighted sum of the others
        others = np.delete(found.matrix, k, axis=1) @ np.delete(weights, k)
        assert (np.diff(found.matrix[np.argsort(others), k]) <= 0).all()
