"""A call never leaves its user waiting blind: time limits, Ctrl-C, progress and ``atol``."""

import itertools
import json
import logging
import signal

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra import _clock
from gpu_ra._cli.main import main
from gpu_ra._laws.composite import compound
from gpu_ra._matrix import tasks
from gpu_ra._matrix.run import Run
from tests.cli.test_commands import OPRISK
from tests.truth import Couplings, DoubtedCouplings, StateCouplings, holds

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

RISKS = [stats.lomax(3.5), stats.norm(0, 2), stats.gamma(3), stats.lognorm(0.5), [0, 1, 1, 4]]
CALLS = {
    "worst_var": lambda **options: ra.worst_var(RISKS, 0.6, **options),
    "best_var": lambda **options: ra.best_var(RISKS, 0.9, **options),
    "best_es": lambda **options: ra.best_es(RISKS, 0.9, **options),
    "min_variance": lambda **options: ra.min_variance([stats.lomax(3.5)] * 3, **options),
    "best_rvar": lambda **options: ra.best_rvar(RISKS, 0.8, 0.95, **options),
    "tail": lambda **options: ra.worst_tail_probability(RISKS, 12, **options),
}


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves a second whenever it is asked, so that no test depends on speed."""
    clock = type("Clock", (), {"monotonic": staticmethod(itertools.count().__next__)})
    monkeypatch.setattr(_clock, "time", clock)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("seconds", [0.5, 9])
def test_a_run_out_of_time_gives_a_bracket_around_the_full_one(ticking, name, seconds):
    cut, full = CALLS[name](rtol=1e-9, time_limit=seconds), CALLS[name](rtol=0.01)
    assert (cut.stop_reason, cut.converged) == ("time_limit reached", False)
    assert max(cut.lower, full.lower) <= min(cut.upper, full.upper)
    assert cut.record["options"]["time_limit"] == seconds


def test_a_limit_that_is_not_reached_gives_a_converged_bracket():
    assert CALLS["best_es"](time_limit=600).converged


def test_a_run_out_of_time_resumes_from_its_checkpoint(ticking, tmp_path):
    options = {"n_rows": 3000, "checkpoint": tmp_path / "run.ra"}
    cut = CALLS["best_es"](time_limit=0.5, **options)
    resumed = CALLS["best_es"](**options)
    assert (cut.sweeps, resumed.stop_reason) == (1, "fixed n_rows")
    assert resumed.sweeps > 1
    assert resumed.upper < cut.upper


def test_rearrange_out_of_time_has_not_converged(ticking, rng):
    result = ra.rearrange(rng.normal(size=(500, 4)), time_limit=0.5)
    assert (result.sweeps, result.converged) == (1, False)


@pytest.mark.parametrize("option", [{"time_limit": 0}, {"atol": -1}, {"time_limit": "soon"}])
def test_bad_limits_are_refused(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        CALLS["best_es"](**option)


def test_atol_lets_a_value_near_0_converge():
    bound = ra.min_variance([stats.beta(3, 4)] * 3, atol=1e-7)
    assert (bound.converged, bound.stop_reason) == (True, "atol met")
    assert 0 <= bound.lower <= bound.upper <= 1e-7


def test_progress_gives_the_width_once_it_is_finite(caplog):
    with caplog.at_level(logging.INFO, "gpu_ra"):
        CALLS["best_es"]()
        CALLS["best_var"]()
    assert all("width" in x for x in caplog.messages if "zooming" in x or "proven in" in x)
    assert "width inf" not in caplog.text
    assert all(word in caplog.text for word in ("convex floor", "convolution bound", "%"))


def test_ctrl_c_prints_the_bracket_so_far(monkeypatch, capsys):
    def interrupt(self, text):
        if "rows" in text and not _clock.halt_reason():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "report", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status = main(["var", str(OPRISK), *["--level", "0.99", "--method", "column", "--json"]])
    finally:
        signal.signal(signal.SIGINT, previous)
    worst = json.loads(capsys.readouterr().out)[0]["worst"]
    assert (status, worst["stop_reason"], _clock.halt_reason()) == (130, "interrupted", "")
    assert worst["lower"] <= ra.worst_var(ra.read_portfolio(OPRISK), 0.99).value <= worst["upper"]


def test_sigterm_hurries_the_work_before_the_first_sweep(monkeypatch, tmp_path):
    built, build = [], compound.over_range

    def terminating(*arguments):
        built.append(signal.raise_signal(signal.SIGTERM))
        return build(*arguments)

    cells = [ra.compound(stats.poisson(mean), stats.lomax(2)) for mean in (2, 3, 4)]
    options = {"rtol": 0.01, "checkpoint": tmp_path / "run.ra"}
    ra.set_num_threads(1)
    with monkeypatch.context() as patch:
        patch.setattr(compound, "over_range", terminating)
        with pytest.raises(SystemExit, match="143"):
            ra.worst_var(cells, 0.99, **options)
    assert (len(built), _clock.halt_reason()) == (1, "")
    assert ra.worst_var(cells, 0.99, **options).lower == ra.worst_var(cells, 0.99, rtol=0.01).lower


SAMPLES = np.random.default_rng(0).lognormal(size=(6, 4, 50))
HURRIED = {
    "states": (ra.states(list(map(list, SAMPLES))), ra.worst_var, {}),
    "best of states": (ra.states(list(map(list, SAMPLES))), ra.best_var, {}),
    "doubted": (SAMPLES.reshape(-1, 4), ra.worst_var, {"doubted": 0.02}),
    "compound": ([ra.compound(stats.poisson(9), stats.lomax(2))] * 3, ra.worst_var, {}),
    "shortfall": (stats.lognorm(np.linspace(0.5, 1.5, 40)), ra.best_es, {}),
}


@pytest.mark.parametrize("name", HURRIED)
def test_a_bracket_made_after_the_time_is_up_is_still_proven(name):
    risks, measure, options = HURRIED[name]
    cut, full = (measure(risks, 0.9, rtol=0.01, time_limit=x, **options) for x in (1e-9, None))
    assert -np.inf < cut.lower <= full.upper
    assert full.lower <= cut.upper < np.inf
    assert ra.verify(cut, risks)


@pytest.mark.parametrize("seed", range(4))
def test_a_bracket_made_after_the_time_is_up_holds_a_programmes_value(seed):
    table = np.random.default_rng(seed).integers(0, 9, (4, 3)) ** 2.0
    states = [list(table[:2].T), list(table[2:].T)]
    for risks, truth, options in (
        (table, Couplings(list(table.T)), {}),
        (table, DoubtedCouplings(table, 0.5), {"doubted": 0.5}),
        (ra.states(states), StateCouplings(states, [0.5, 0.5]), {}),
    ):
        for name in ("worst_var", "best_var", "best_es"):
            cut = getattr(ra, name)(risks, 0.6, time_limit=1e-9, **options)
            assert holds(cut, getattr(truth, name)(0.6))
    cut = ra.worst_var(table, 0.5, time_limit=1e-9)
    rows = cut.scenarios()
    assert rows.sum(axis=1).min() >= cut.lower
    assert all(np.isin(own, column).all() for own, column in zip(rows.T, table.T, strict=True))


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.best_es])
def test_many_labels_give_up_with_the_tables_own_figure(function):
    table = np.random.default_rng(0).lognormal(size=(900, 3))
    bound = function(table, 0.9, factor=np.arange(900) // 3, time_limit=1e-4)
    assert bound.stop_reason == "time_limit reached"
    assert bound.value == pytest.approx(function(table, 0.9, doubted=0).value)
    assert bound.upper - bound.lower == np.inf


def test_absurd_sizes_are_refused():
    with pytest.raises(ValueError, match="under a million"):
        ra.worst_var([[1, 2]] * 3, 0.5, restarts=10**9)
    with pytest.raises(ValueError, match="smaller size"):
        ra.copula_table([stats.norm()] * 3, 0.2, size=10**13)


@pytest.mark.parametrize("flags", [[], ["--checkpoint", "run.ra"]])
def test_sigterm_prints_the_bracket_so_far(monkeypatch, tmp_path, capsys, flags):
    def terminating(wanted):
        signal.raise_signal(signal.SIGTERM)
        tasks.sweep_all(wanted)

    monkeypatch.chdir(tmp_path)
    np.save("losses.npy", table := np.random.default_rng(0).lognormal(size=(3000, 40)))
    given = ["es", "losses.npy", "--level", "0.9", "--rtol", "3e-6", "--json", *flags]
    with monkeypatch.context() as patch:
        patch.setattr("gpu_ra._matrix.run.sweep_all", terminating)
        assert main(given) == 143
    best, truth = json.loads(capsys.readouterr().out)[0]["best"], ra.best_es(table, 0.9, rtol=3e-6)
    assert best["lower"] <= truth.value <= best["upper"] * (1 + 1e-3)
    assert best["stop_reason"] == "interrupted"
    assert main(given) == 0
    assert json.loads(capsys.readouterr().out)[0]["best"]["upper"] == truth.upper
