"""Checkpoints that releases wrote still resume. Those files are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._matrix.checkpoint import Checkpoint
from tests.certified import sample

RELEASED = Path(__file__).parents[1] / "released"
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
