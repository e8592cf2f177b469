"""Many risks as one array law, and samples too large to copy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._model.model import portfolio_of
from tests.truth import Couplings, holds, levels, portfolios

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
SHAPES, SIZES = np.array([2.0, 3.0, 4.5]), np.array([1.0, 5.0, 2.0])
LOMAX = stats.make_distribution(stats.lomax)


@pytest.mark.parametrize(
    "law",
    [
        lambda c, s: stats.lomax(c, scale=s),
        lambda c, s: stats.burr12(c, 2, loc=-1, scale=s),
        lambda c, s: stats.poisson(c, loc=s),
        lambda c, s: stats.skewnorm(c, scale=s),
        lambda c, s: stats.Normal(mu=c, sigma=s),
        lambda c, s: stats.Uniform(a=0, b=s),
        lambda c, s: LOMAX(c=c) * s + 1,
        lambda c, s: stats.truncate(LOMAX(c=c), 0, 10 * s),
    ],
)
def test_an_array_law_is_that_many_risks(law):
    each = [law(c, s) for c, s in zip(SHAPES, SIZES, strict=True)]
    whole, apart = (ra.worst_var(risks, 0.9, n_rows=50) for risks in (law(SHAPES, SIZES), each))
    assert (whole.lower, whole.upper) == pytest.approx((apart.lower, apart.upper), rel=1e-7)
    assert whole.scenarios() == pytest.approx(apart.scenarios())


def test_an_array_law_beside_others_is_numbered():
    risks = {"fire": stats.lomax(SHAPES), "flood": [1, 2]}
    assert ra.worst_var(risks, 0.9).names == ("fire 1", "fire 2", "fire 3", "flood")
    assert ra.comonotonic_sum([stats.lomax(SHAPES), [1, 2]]).mean() == pytest.approx(3 + 1 / 3.5)
    with pytest.raises(ValueError, match="two risks are named 'fire 2'"):
        ra.worst_var(risks | {"fire 2": [1]}, 0.9)
    with pytest.raises(ValueError, match="many risks"):
        ra.negate(stats.lomax(SHAPES))


@pytest.mark.parametrize("top", [False, True])
def test_a_stack_answers_as_its_members_do(top):
    risks = [stats.t([3, 5]), stats.beta(SHAPES, 2), [1, 1, 4], [-2.5, 7], stats.poisson(SIZES)]
    portfolio = portfolio_of([*risks, np.sqrt, lambda u: -np.log1p(-u)])
    p, x = np.array([0, 1e-9, 1 / 3, 0.5, 0.9, 1]), np.array([-3, 0.3, 1, 4, 50])
    for laws in (portfolio, portfolio.negated()):
        for method in (
            lambda law: law.quantile(p, top),
            lambda law: law.quantile(p, top, upper=True),
            lambda law: law.mean(p[:-1], p[1:], top).value,
            lambda law: law.beyond(x, top),
            lambda law: law.beyond(x, top, inclusive=False),
        ):
            each = np.array([method(law) for law in laws.laws])
            assert method(laws) == pytest.approx(each, rel=1e-5, abs=1e-12)
        low, high = laws.exceedance(x)
        exact = laws.beyond(x, top=True, inclusive=False)
        assert (low <= exact + 1e-13).all()
        assert (exact <= high + 1e-13).all()
        assert (high - low).max() < 1e-4


@given(st.lists(st.integers(-20, 20), min_size=1, max_size=40), st.booleans(), st.booleans())
def test_ranked_samples_answer_as_atoms_do(values, top, negated):
    sample, atoms = ranking.rank([np.array(values)], 1.0, str)[0], Atoms(np.array(values, float))
    assert sample.description == atoms.description
    sample, atoms = (sample.negated(), atoms.negated()) if negated else (sample, atoms)
    p, x = np.arange(3 * len(values) + 1) / (3 * len(values)), np.arange(-21, 22, 0.5)
    for side in (False, True):
        assert np.array_equal(sample.quantile(p, top, side), atoms.quantile(p, top, side))
        assert sample.beyond(x, top, side) == pytest.approx(atoms.beyond(x, top, side))
    assert sample.integral(p / 3, p, top)[0] == pytest.approx(atoms.integral(p / 3, p, top)[0])


@pytest.fixture
def always_ranked(monkeypatch):
    for name, value in (
        ("LARGE_CELLS", 0),
        ("_LEAST_SIZE", 1),
        ("_TILE_CELLS", 16),
        ("_LEAST_TILE_ROWS", 7),
    ):
        monkeypatch.setattr(ranking, name, value)


@given(portfolios(2, 4), levels)
def test_selected_tails_hold_the_truth(always_ranked, risks, level):
    truth = Couplings(risks)
    risks = [np.random.default_rng(0).permutation(np.tile(x, 10)) for x in risks]
    assert holds(ra.worst_var(risks, level), truth.worst_var(level))
    assert holds(ra.best_var(risks, level), truth.best_var(level))
    q = (1 + level) / 2
    assert holds(ra.worst_rvar(risks, level, q, n_rows=60), truth.worst_rvar(level, q))


class OnGpu:
    """What the library may use of a CuPy array. Every copy to the host is counted."""

    __cuda_array_interface__, fetched = None, 0

    def __init__(self, array):
        self._array = array

    def __getattr__(self, name):
        if name not in ("ndim", "dtype", "size", "shape", "min", "max", "partition"):
            raise AttributeError(name)
        return getattr(self._array, name)

    def __getitem__(self, key):
        return OnGpu(self._array[key._array if isinstance(key, OnGpu) else key])

    def __gt__(self, bar):
        return OnGpu(self._array > bar)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    T = property(lambda self: OnGpu(self._array.T))

    def copy(self):
        return OnGpu(self._array.copy())

    def __len__(self):
        return len(self._array)

    def get(self):
        OnGpu.fetched += self.size
        return self._array.copy()


@pytest.fixture(scope="module")
def years():
    table = np.random.default_rng(0).lognormal(size=(200_000, 30)).astype(np.float32)
    table.flags.writeable = False
    return table


@pytest.mark.parametrize("kind", ["float32", "float64", "memmap", "frame", "gpu"])
def test_only_the_tails_are_held(years, tmp_path, kind):
    np.save(tmp_path / "years.npy", years)
    given = {
        "float32": lambda: years,
        "float64": lambda: years.astype(float),
        "memmap": lambda: np.load(tmp_path / "years.npy", mmap_mode="r"),
        "frame": lambda: pd.DataFrame(years),
        "gpu": lambda: OnGpu(years),
    }[kind]()
    OnGpu.fetched = 0
    tracemalloc.start()
    bound = ra.worst_var(given, 0.99, n_rows=2000, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < years.nbytes / 2
    assert OnGpu.fetched < years.size / 20
    assert np.array_equal(np.sort(bound.scenarios(), axis=0), np.sort(years, axis=0)[-2000:])


def test_a_bad_value_anywhere_in_a_large_sample_is_named(years):
    table = years.copy()
    table[150_000, 7] = -np.inf
    with pytest.raises(ValueError, match="risk 7: sample: .*infinite value at index 150000"):
        ra.worst_var(table, 0.99)


def test_sorted_samples_go_to_disk_when_memory_is_short(years, monkeypatch):
    roomy = ra.best_var(years, 0.99, n_rows=500)
    monkeypatch.setattr(ranking, "free_host_bytes", lambda: 0)
    assert ra.best_var(years, 0.99, n_rows=500) == roomy
