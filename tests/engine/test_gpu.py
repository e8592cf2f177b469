"""What only a device has: arrays of its own, streams, and more cells than an int32 counts.

This file needs only NumPy, SciPy, CuPy and pytest, so that all of it runs on a bare node.
"""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine.contract import Key, Slab
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.empirical import ranking
from gpu_ra._matrix.matrix import internals
from tests.soundness.oracles import lomax_worst_var

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

ON_SAMPLES = {
    "worst VaR": partial(ra.worst_var, level=0.9),
    "best VaR": partial(ra.best_var, level=0.9),
    "best range VaR": partial(ra.best_rvar, p=0.9, q=0.99),
    "worst ES": partial(ra.worst_es, level=0.9),
    "best ES": partial(ra.best_es, level=0.9),
    "least variance": ra.min_variance,
}


@pytest.fixture
def all_are_large(monkeypatch):
    """Small samples would come to the host in one copy."""
    monkeypatch.setattr(ranking, "LARGE_CELLS", 0)


@pytest.fixture
def on_hardware(cuda):
    return cuda.device.describe()["device"] not in ("PTX executor", "stand-in")


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("name", ON_SAMPLES)
def test_samples_on_a_gpu_stay_there(monkeypatch, cuda, rng, name):
    measure, table = partial(ON_SAMPLES[name], n_rows=100), rng.lognormal(size=(3001, 14))
    table[:, 5] = table[:, 2]
    table[:, 7] = np.append(table[:-1, 2], table[-1, 2] * (1 + 1e-15))  # nearly a third copy
    given, fetched = cuda.upload(table), []
    get = type(given).get
    with monkeypatch.context() as patch:
        patch.setattr(
            type(given), "get", lambda *x, **y: fetched.append(get(*x, **y)) or fetched[-1]
        )
        ours = measure(given)
    assert ours.backend == "cuda"
    assert fetched
    assert not [x for x in fetched if x.ndim == 1 and np.isin(x, table).sum() > 100]
    assert ours.to_dict() == measure(table, backend="numpy").to_dict() | {"backend": "cuda"}
    assert pickle.loads(pickle.dumps(measure(given))).record == ours.record
    assert ra.verify(ours, given)


@pytest.mark.usefixtures("all_are_large")
def test_samples_on_a_gpu_with_others_on_the_host(cuda, rng):
    columns = [rng.normal(size=n).astype(t) for n, t in ((300, "f4"), (500, "f8"), (300, "i4"))] * 2
    given = [cuda.upload(x) if k % 4 else x for k, x in enumerate(columns)]
    for backend in ("auto", "numpy"):
        ours = ra.worst_var(given, 0.9, n_rows=30, backend=backend)
        truth = ra.worst_var(columns, 0.9, n_rows=30)
        assert (ours.lower, ours.upper) == pytest.approx((truth.lower, truth.upper), rel=0.02)
        assert ra.verify(ours, columns)
    given[1] = cuda.upload(np.where(np.arange(500) == 7, np.nan, columns[1]))
    with pytest.raises(ValueError, match="risk 1: sample: it holds NaN at index 7"):
        ra.worst_var(given, 0.9)


@pytest.mark.usefixtures("all_are_large")
def test_subnormal_float32_is_not_taken_as_zero(cuda, rng):
    tiny = (1e-40 * rng.normal(size=(256, 3))).astype(np.float32)
    given, mixed = cuda.upload(tiny), [tiny[:, 0], tiny[:, 1].astype(np.float64)]
    ours, truth = (ra.worst_var(x, 0.9, doubted=0).value for x in (given, tiny))
    assert ours == truth > 0
    ours, truth = (ra.worst_es(x, 0.9).value for x in ([*map(cuda.upload, mixed)], mixed))
    assert ours == truth > 0
    ours, truth = (ra.rearrange(x, max_sweeps=1).matrix for x in (given, tiny))
    assert np.array_equal(cuda.download(ours), truth)
    x, y = tiny[:, 0], abs(tiny[:, 0])
    ours = ra.directional_match(cuda.upload(x), cuda.upload(y))
    assert np.array_equal(cuda.download(ours), ra.directional_match(x, y))


def test_a_matrix_on_a_gpu_stays_there(cuda, rng):
    matrix = rng.normal(size=(64, 5))
    given = cuda.upload(matrix)
    result, truth = (ra.rearrange(x[::-1, ::2]) for x in (given, matrix))
    assert type(result.matrix) is type(result.row_sums) is type(given)
    assert result.backend == "cuda"
    assert np.array_equal(cuda.download(result.matrix), truth.matrix)
    assert np.array_equal(cuda.download(given), matrix)
    assert type(ra.rearrange(given, backend="numpy").matrix) is type(given)


def test_a_matching_on_a_gpu_stays_there(cuda):
    x, y = cuda.upload(np.array([3.0, 1, 2])), cuda.upload(np.array([4, 2, 3]))
    indices = ra.directional_match(x, y)
    assert (type(indices), cuda.download(indices).tolist()) == (type(x), [2, 0, 1])


def test_work_goes_to_the_callers_stream(cupy, on_hardware, rng):
    """The stream waits for no other, so work elsewhere would read the input before it is made."""
    matrix = rng.normal(size=(2**20 if on_hardware else 2100, 3))
    truth = ra.rearrange(matrix + 100, max_sweeps=3, backend="numpy")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        given = cupy.asarray(matrix)
        for _ in range(200 if on_hardware else 1):
            late = cupy.add(given, 100)
        found = ra.rearrange(late, max_sweeps=3)
        assert cupy.cuda.get_current_stream() == stream
        assert np.array_equal(cupy.asnumpy(found.matrix), truth.matrix)


def test_the_last_columns_of_over_two_billion_cells(cuda, on_hardware, rng):
    """The other columns hold zeros, so NumPy need only work out the last three."""
    n_columns, n_rows = (2052, 2**20 + 1) if on_hardware else (5, 2100)
    assert not on_hardware or (n_columns - 3) * n_rows > 2**31
    values = np.vstack([np.zeros(n_rows), np.sort(rng.normal(size=(3, n_rows)))])
    source, slabs = np.append(np.zeros(n_columns - 3), [1, 2, 3]).astype(np.int32), []
    for engine, first in ((cuda, 0), (select_engine("numpy"), n_columns - 3)):
        order, sums = (
            engine.xp.empty((n_columns - first, n_rows), np.int32),
            engine.xp.zeros(n_rows),
        )
        arrays = engine.upload(values), engine.upload(source[first:]), order, sums
        slabs.append(slab := Slab(*arrays, Key.up_to(99), first))
        engine.shuffle(slab, 1)
        engine.accumulate(slab)
        engine.sweep([slab], 1)
    assert np.array_equal(cuda.download(slabs[0].order[-3:]), slabs[1].order)
    assert np.array_equal(cuda.download(slabs[0].sums), slabs[1].sums)


def test_a_bound_on_over_two_billion_cells(cuda, on_hardware):
    """Tiles give the bracket, and the coupling joins them into whole columns."""
    n_risks, n_rows, rtol = (2050, 2**20, 0.002) if on_hardware else (16, 8192, 0.02)
    bound = ra.worst_var(
        [stats.lomax(3)] * n_risks, 0.99, n_rows=n_rows, max_sweeps=1, backend="cuda"
    )
    truth = lomax_worst_var(3, n_risks, 0.99)
    assert (1 - rtol) * truth <= bound.lower <= truth <= bound.upper * (1 + 1e-12)
    added_afresh = cuda.download(internals(bound.coupling)[0].add_up())
    assert np.allclose(added_afresh, bound.coupling.row_sums(), rtol=1e-10, atol=0)
