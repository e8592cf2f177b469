"""A search leaves its matrix on the engine, and reads its laws together."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine import selection
from gpu_ra._matrix.store import Store
from tests.emulator.distant import Distant

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


@pytest.fixture
def distant(monkeypatch):
    engine, make = Distant(), Store.__init__
    engine.matrices = []

    def counted(store, *arguments):
        make(store, *arguments)
        engine.matrices.append(store.n_rows * store.n_columns)

    monkeypatch.setattr(Store, "__init__", counted)
    monkeypatch.setattr(selection, "cuda_engine", lambda number=None: engine)
    monkeypatch.setattr(selection, "_GPU_CELLS", np.inf)  # queries grow with the risks alone
    return engine


def loans(n_loans, seed=0):
    rng = np.random.default_rng(seed)
    pairs = zip(
        rng.lognormal(size=n_loans).round(2), rng.uniform(0.005, 0.05, n_loans), strict=True
    )
    return [ra.discrete([0, exposure], [1 - p, p]) for exposure, p in pairs]


def model(n_rows, n_risks):
    return np.random.default_rng(0).lognormal(size=(n_rows, n_risks))


LIGHT = [stats.lognorm(0.5, scale=scale) for scale in np.linspace(1, 3, 150)]
LUMPS = [ra.discrete([0, 3e4], [0.975, 0.025])] * 3
JOBS = {
    "loans": lambda **on: ra.best_es(loans(200), 0.9, rtol=4e-3, **on),
    "capped": lambda **on: ra.worst_var(LIGHT, 0.9, max_correlation=0.1, n_rows=16_000, **on),
    "unbounded": lambda **on: ra.best_var(
        [stats.norm()] * 150, 0.9, max_correlation=0.1, n_rows=8_000, **on
    ),
    "comonotonic": lambda **on: ra.worst_es(LIGHT, 0.9, n_rows=20_000, **on),
    "zooms": lambda **on: ra.min_variance(LIGHT[:1] * 150 + [stats.lomax(5, scale=99)], **on),
    "stand-in": lambda **on: ra.worst_var(LIGHT * 8 + loans(40), 0.99, rtol=1e-4, **on),
    "lumps": lambda **on: ra.worst_var(LUMPS + LIGHT[:1] * 300, 0.95, rtol=1e-4, **on),
}


@pytest.mark.parametrize("job", JOBS)
def test_far_less_than_a_matrix_crosses_to_the_engine(distant, job):
    bound, on_host = (JOBS[job](backend=name) for name in ("cuda", "cpu"))
    assert (bound.lower, bound.upper) == (on_host.lower, on_host.upper)
    assert sum(distant.crossed) < max(distant.matrices) / 2


def test_a_tall_ladder_stays_on_the_engine(distant):
    found = ra.check_mixability([stats.beta(3, 4)] * 24, n_rows=2**17 + 1, backend="cuda")
    assert found.verdict == "likely mixable"
    assert sum(distant.crossed) < max(distant.matrices) / 4


@pytest.mark.parametrize("function", [ra.worst_var, ra.worst_es, ra.best_es])
def test_a_doubted_table_is_sent_once(distant, function):
    table = model(600, 12)
    bound, on_host = (
        function(table, 0.95, doubted=0.02, rtol=0.1, backend=x) for x in ("cuda", "numpy")
    )
    assert (bound.lower, bound.upper) == (on_host.lower, on_host.upper)
    assert [size for size in distant.crossed if size > 2 * len(table)] == [table.size]


def test_large_samples_are_sent_once(distant):
    table = model(20_000, 60)
    ra.best_es(table, 0.9, rtol=0.01, backend="cuda")
    assert table.size <= sum(distant.crossed) < 1.5 * table.size


@pytest.mark.parametrize("limit", [None, "600kB"])
def test_a_packed_book_is_the_same_coupling_on_every_engine(backend, limit):
    book = loans(24)
    bound = ra.best_es(book, 0.9, rtol=0.2, backend=backend, memory_limit=limit)
    assert ra.verify(bound, book).upper == pytest.approx(bound.upper, rel=1e-3)
    assert bound.upper == ra.best_es(book, 0.9, rtol=0.2, backend="numpy").upper


@pytest.mark.parametrize("n_rows", [2**18, 2**18 + 3])
def test_a_rung_from_the_one_below_is_as_even_as_one_from_a_shuffle(n_rows):
    """The variance falls as 1/m². Halves that stayed side by side would end far above that."""
    risks = [stats.lognorm(1)] * 3
    found = ra.check_mixability(risks, ra.convex_lower_bound(risks).interval, n_rows=n_rows)
    scaled = found.variances * found.n_rows**2.0
    assert 0.5 * scaled[-3] < scaled[-2:].min() <= scaled[-2:].max() < scaled[-3]


def test_a_cap_gives_no_high_row_an_unbounded_cell():
    """Normal laws reach Cantelli's bound. A row with such a cell would be worth minus infinity."""
    bound = ra.worst_var([stats.norm()] * 40, 0.05, max_variance=100, n_rows=20_000)
    assert 0.996 * (most := 10 * (0.05 / 0.95) ** 0.5) < bound.lower <= most <= bound.upper
