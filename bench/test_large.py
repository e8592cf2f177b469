"""The jobs of ``bench.large``, and how closely a time limit is kept."""

import numpy as np
import pytest

from bench import large, zoo
from bench.conftest import report, seconds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", large.JOBS)
def test_large_job(unit, name):
    time, width, gigabytes, lower, upper = large.ask(name, 0, 600)
    assert lower <= upper
    report(f"units, {name}", time / unit, detail=f"width {width:.1e}, {gigabytes:.2f} GB")


@pytest.mark.parametrize("name", large.JOBS)
def test_a_time_limit_of_one_second(name):
    zoo.load_the_engine()
    question, maker, n_risks = large.JOBS[name]
    build = maker(np.random.default_rng([0, n_risks]), n_risks)
    bound, time = seconds(lambda: question(build(), time_limit=1))
    assert bound.lower <= bound.upper
    report(f"time over a limit of 1 s, {name}", time, at_most=2)
