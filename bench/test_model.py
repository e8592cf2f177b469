"""A doubted share, the accuracy of the sampling error, and the time that ``verify`` takes."""

import numpy as np
import pytest

import gpu_ra as ra
from bench import zoo
from bench.conftest import report, seconds, width

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


def model(n_rows, n_risks, seed=0):
    rng = np.random.default_rng(seed)
    return np.exp(0.5 * rng.normal(size=(n_rows, 1)) + 0.8 * rng.normal(size=(n_rows, n_risks)))


@pytest.mark.parametrize("function", [ra.worst_var, ra.worst_es, ra.best_var, ra.best_es])
@pytest.mark.parametrize(("n_risks", "units"), [(10, 2), (200, 20)])
def test_a_doubted_share(unit, function, n_risks, units):
    zoo.load_the_engine()
    table, worst = model(100_000, n_risks), function.__name__.startswith("worst")
    bound, time = seconds(lambda: function(table, 0.99, doubted=0.005))
    checked, checking = seconds(lambda: ra.verify(bound, table))
    assert checked.lower <= checked.upper
    name = f"{function.__name__}, 100,000 × {n_risks}, 0.5% doubted"
    report(f"width, %, {name}", 100 * width(bound), at_most=0.1 if worst else 1)
    report(f"units, {name}", time / unit, at_most=units if worst else None)
    report(f"verify over the search, {name}", checking / time, at_most=3)


@pytest.mark.filterwarnings("ignore::gpu_ra.DataWarning")
@pytest.mark.parametrize("level", [0.95, 0.995])
@pytest.mark.parametrize("function", [ra.worst_var, ra.worst_es, ra.best_var])
def test_sampling_error_against_fresh_samples(function, level):
    """Three Lomax laws of shape 3, each with 2,000 observations."""
    tables = np.random.default_rng(0).pareto(3, (120, 2000, 3))
    bounds = [function(table, level, rtol=0.01) for table in tables]
    truth = np.std([bound.value for bound in bounds], ddof=1)
    low, middle, high = np.quantile([x.sampling_error() / truth for x in bounds], [0.1, 0.5, 0.9])
    assert middle > 0
    name = f"sampling error over the true one, {function.__name__} at {level}"
    report(name, middle, detail=f"{low:.2f} to {high:.2f} in four of five")


def test_a_model_is_read_once():
    table = model(400_000, 40)
    fresh, first = seconds(lambda: ra.worst_es(table, 0.99), 3)
    ra.worst_es(kept := ra.Model(table), 0.99)
    again, later = seconds(lambda: ra.worst_es(kept, 0.99), 3)
    assert again == fresh
    report("a later worst ES of a Model over a fresh call", later / first, at_most=0.25)
