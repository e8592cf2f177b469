"""What was released keeps working. The files in tests/released are never regenerated."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._matrix.checkpoint import Checkpoint
from tests.certified import CASES, sample
from tests.surface import surface

RELEASED = Path(__file__).with_name("released")
RELEASES = "61e61fa", "114ec4a", "a82ae5b"
each_release = pytest.mark.parametrize(
    "pinned",
    [json.loads((RELEASED / f"surface-{x}.json").read_text()) for x in RELEASES],
    ids=RELEASES,
)

#: Calls that 61e61fa checkpointed, and was stopped in.
INTERRUPTED = {
    "fitted": lambda **o: ra.worst_var([stats.lomax(c) for c in (2, 3, 4)], 0.9, rtol=0.01, **o),
    "folded": lambda **o: ra.worst_var([stats.lomax(2)] * 6, 0.9, rtol=0.005, **o),
    "samples": lambda **o: ra.worst_var([sample(n, 7) for n in (400, 400, 500, 600)], 0.9, **o),
    "large-samples": lambda **o: ra.worst_var(
        np.column_stack([k * sample(400_000, 7) for k in (2, 3, 4)]), 0.9995, **o
    ),
    "best-samples": lambda **o: ra.best_var([sample(n, 7) for n in (40, 50, 60)], 0.9, **o),
    "mixed": lambda **o: ra.best_es(
        [stats.t(4), stats.poisson(3), stats.Normal(), stats.beta(2, 3)], 0.9, rtol=0.05, **o
    ),
    "fixed": lambda **o: ra.worst_var([stats.lomax(2), stats.t(3), range(50)], 0.9, n_rows=99, **o),
}


LIGHT = [stats.lomax(c) for c in (4, 5, 6)]
TABLE = np.column_stack([sample(60, stride) for stride in (7, 11, 13)])
#: The same for 114ec4a, stopped after a round of sweeps.
STOPPED = {
    "groups": lambda **o: ra.worst_var(stats.lomax(np.linspace(2, 3, 16)), 0.9, n_rows=8192, **o),
    "best": lambda **o: ra.best_var([sample(n, 7) for n in (40, 50, 60)], 0.9, n_rows=900, **o),
    "variance": lambda **o: ra.min_variance(LIGHT, n_rows=500, **o),
    "capped": lambda **o: ra.worst_var(LIGHT, 0.9, max_correlation=0.1, n_rows=500, **o),
    "states": lambda **o: ra.worst_var(TABLE, 0.8, factor=np.arange(60) % 2, n_rows=120, **o),
    "probability": lambda **o: ra.worst_tail_probability(
        [stats.lomax(c) for c in (2, 3, 4)], 9, n_rows=300, **o
    ),
}
#: And for a82ae5b.
STOPPED_LATER = {
    "fitted": lambda **o: ra.best_es(LIGHT, 0.9, n_rows=500, **o),
    "samples": lambda **o: ra.worst_var(TABLE, 0.8, n_rows=240, **o),
    "grouped": lambda **o: ra.best_var(
        np.column_stack([TABLE, sample(60, 17)]), 0.9, groups={"pair": [0, 2]}, n_rows=270, **o
    ),
    "doubted": lambda **o: ra.worst_var(TABLE, 0.8, doubted=0.2, **o),
}


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


@each_release
def test_every_name_parameter_and_attribute_is_still_there(today, pinned):
    for name, released in pinned["names"].items():
        current = today["names"][name]
        assert [p for p in released if p not in current] == [], name
        assert [p for p in current if p not in released and p[2] == "required"] == [], name


@each_release
def test_every_flag_is_still_accepted(today, pinned):
    for command, flags in pinned["flags"].items():
        current = today["flags"][command]
        for flag, (n_values, choices, _) in flags.items():
            assert current[flag][0] == n_values, flag
            assert set(choices) <= set(current[flag][1]), flag
        assert all(flags[flag][2] for flag in current if current[flag][2])


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_released_checkpoint_resumes_to_a_valid_bracket(tmp_path, name):
    path = shutil.copy(RELEASED / f"checkpoint-1-{name}.ra", tmp_path)
    resumed, fresh = INTERRUPTED[name](checkpoint=path), INTERRUPTED[name]()
    lower, upper = json.loads((RELEASED / "brackets-61e61fa.json").read_text())[name]
    assert max(lower, fresh.lower, resumed.lower) <= min(upper, fresh.upper, resumed.upper)
    assert resumed.converged == fresh.converged


def test_a_fixed_grid_gives_the_released_result():
    lower, upper = json.loads((RELEASED / "brackets-61e61fa.json").read_text())["fixed"]
    bound = INTERRUPTED["fixed"]()
    assert bound.lower == pytest.approx(lower, rel=1e-12)
    assert bound.upper <= upper * (1 + 1e-9)


def test_a_pickled_bound_still_opens():
    bound = pickle.loads((RELEASED / "bound-61e61fa.pickle").read_bytes())
    assert (bound.value, bound.scenarios().sum(axis=1).min()) == (14, 14)
    assert bound.shares() == pytest.approx({"X1": 2 / 7, "X2": 5 / 7})


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    [*(("114ec4a", name) for name in STOPPED), *(("a82ae5b", name) for name in STOPPED_LATER)],
)
def test_a_checkpoint_is_taken_up_where_it_stopped(tmp_path, monkeypatch, release, name):
    sweeps, follow = [], Checkpoint.follow

    def watched(*arguments):
        sweeps.append((descent := follow(*arguments)).sweeps)
        return descent

    monkeypatch.setattr(Checkpoint, "follow", watched)
    path = shutil.copy(RELEASED / f"checkpoint-{release}-{name}.ra", tmp_path)
    bound = (STOPPED if release == "114ec4a" else STOPPED_LATER)[name](checkpoint=path)
    lower, upper = json.loads((RELEASED / f"brackets-{release}.json").read_text())[name]
    assert max(lower, bound.lower) <= min(upper, bound.upper)
    assert max(sweeps) > 0


def test_an_archive_of_114ec4a_opens_whole():
    bound = ra.Bound.load(RELEASED / "bound-114ec4a.ra")
    assert json.loads(bound.to_json()) == json.loads((RELEASED / "bound-114ec4a.json").read_text())
    assert np.sort(bound.scenarios().sum(axis=1))[-960] == bound.lower == 3500


def test_what_114ec4a_pickled_still_works():
    kept = pickle.loads((RELEASED / "objects-114ec4a.pickle").read_bytes())
    assert kept["bound"].scenarios().sum(axis=1).min() >= kept["bound"].lower
    assert (kept["table"].worst[0].value, kept["spread"].worst.value, kept["job"]().value) == (
        6,
        6,
        6,
    )
    assert kept["limits"].upper.sharp
    assert kept["mixability"].verdict == "not mixable"
    assert kept["layer"].quantile([0.1, 0.999]).tolist() == [0, 6]
    assert ra.worst_var([kept["spliced"]] * 2, 0.75).value == pytest.approx(30)
    assert ra.worst_var(kept["states"], 0.5).value == 6
    assert kept["sum"].expected_shortfall(0.5) == pytest.approx(5)


@pytest.mark.parametrize("name", CASES)
def test_evidence_that_a82ae5b_saved_still_verifies(name):
    bound = ra.Bound.load(path := RELEASED / "evidence-a82ae5b" / f"{name}.ra")
    found = ra.verify(path, CASES[name].marginals())
    assert (found.lower, found.upper) == pytest.approx((bound.lower, bound.upper), rel=1e-3)


def test_an_archive_of_a82ae5b_opens_whole():
    bound = ra.Bound.load(RELEASED / "evidence-a82ae5b" / "groups.ra")
    released = json.loads((RELEASED / "bound-a82ae5b.json").read_text())
    assert released.items() <= json.loads(bound.to_json()).items()
    assert bound.scenarios().sum(axis=1).min() == pytest.approx(307.5)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((RELEASED / "objects-a82ae5b.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:.*past the last point")
def test_marginals_that_a82ae5b_pickled_keep_their_quantiles(pickled):
    for name, (marginal, quantiles, shortfall) in pickled["marginals"].items():
        assert marginal.quantile([0.1, 0.5, 0.99]) == pytest.approx(quantiles, rel=1e-3), name
        assert ra.worst_es([marginal] * 2, 0.9).value == pytest.approx(shortfall, rel=1e-3), name


def test_sums_that_a82ae5b_pickled_keep_their_figures(pickled):
    for name, (total, shortfall) in pickled["sums"].items():
        assert total.expected_shortfall(0.9) == pytest.approx(shortfall, rel=1e-6), name


def test_results_that_a82ae5b_pickled_still_work(pickled):
    for name, bound in pickled["bounds"].items():
        assert ra.verify(bound, CASES[name].marginals()).lower == pytest.approx(bound.lower, 1e-3)
        assert bound.scenarios(5).shape == (5, len(bound.names))
    for name, (result, plain) in pickled["results"].items():
        assert plain.keys() <= result.to_dict().keys(), name
        assert repr(result)
    assert ra.worst_var(pickled["states"], 0.8).value == pytest.approx(9.5)
    assert ra.worst_var(pickled["credit"], 0.99).value == 6
    assert ra.worst_var(pickled["risks"], 0.5).value == pickled["job"]().value == 6
