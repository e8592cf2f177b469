"""What was released at 61e61fa keeps working. The files in tests/released are never regenerated."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from tests.surface import surface

RELEASED = Path(__file__).with_name("released")
PINNED = json.loads((RELEASED / "surface-61e61fa.json").read_text())


def sample(size, stride):
    """A scrambled Pareto grid, in arithmetic that is exact on every machine."""
    return np.floor(100 * size / (1 + np.arange(size) * stride % size))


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


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


def test_every_name_parameter_and_attribute_is_still_there(today):
    for name, released in PINNED["names"].items():
        current = today["names"][name]
        assert [p for p in released if p not in current] == [], name
        assert [p for p in current if p not in released and p[2] == "required"] == [], name


def test_every_flag_is_still_accepted(today):
    for command, flags in PINNED["flags"].items():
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
