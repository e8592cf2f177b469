"""A first sweep in tiles: that it is a true arrangement, and that nothing else decides it."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine.contract import TILE_ROWS
from gpu_ra._engine.rows import mean_of_greatest
from gpu_ra._engine.selection import select_engine
from gpu_ra._matrix import store, tiles
from gpu_ra._matrix.matrix import internals
from gpu_ra.cpu_fallback import _network

RISKS = [stats.t(df, scale=df) for df in np.linspace(1.5, 6, 15)] + [[0, 0, 1, 5]]
ROWS = 4 * TILE_ROWS + 3


@pytest.mark.parametrize("distinct", [2, 2**32])
def test_the_sorting_network(rng, distinct):
    for _ in range(50):
        keys = rng.integers(distinct, size=TILE_ROWS, dtype=np.uint32)
        truth = np.sort(keys)
        _network.sort(keys)
        assert np.array_equal(keys.reshape(_network.LINES, -1).T.ravel(), truth)


@pytest.mark.parametrize("n_rows", [4 * TILE_ROWS, ROWS, 7 * TILE_ROWS - 1, 20_011])
@pytest.mark.parametrize("measure", [ra.worst_var, ra.best_var])
def test_tiles_make_up_the_whole_matrix(measure, n_rows):
    bound = measure(RISKS, 0.9, n_rows=n_rows, max_sweeps=1)
    interval, grid = ((0.9, 1), "lower") if measure is ra.worst_var else ((0, 0.9), "upper")
    truth = ra.QuantileMatrix.from_marginals(RISKS, n_rows, interval, grid).to_numpy()
    rows = bound.coupling.to_numpy()
    assert np.sort(rows, axis=0) == pytest.approx(truth, rel=1e-11, abs=1e-11)
    assert rows.sum(axis=1) == pytest.approx(bound.coupling.row_sums(), rel=1e-12, abs=1e-12)
    assert bound.lower <= (rows.sum(axis=1).min() if measure is ra.worst_var else np.inf)
    assert ra.verify(bound, RISKS)


@pytest.mark.parametrize("n_rows", [2**15, 30_011])
def test_one_sweep_comes_near_to_what_whole_columns_reach(n_rows):
    risks = stats.lomax(np.linspace(1.5, 0.5, 100))
    first, last = (ra.worst_var(risks, 0.99, n_rows=n_rows, max_sweeps=n) for n in (1, None))
    assert first.upper - first.lower <= 1.5 * (last.upper - last.lower)


@pytest.mark.parametrize("limit", [None, pytest.param(400_000, marks=pytest.mark.slow)])
def test_engines_batches_and_streaming_change_nothing(backend, limit):
    options = {"n_rows": ROWS, "max_sweeps": 1}
    ours = ra.worst_var(RISKS, [0.9, 0.99], backend=backend, memory_limit=limit, **options)
    for bound, level in zip(ours, (0.9, 0.99), strict=True):
        truth = ra.worst_var(RISKS, level, backend="numpy", **options)
        assert bound.lower == truth.lower
        assert np.array_equal(bound.scenarios(), truth.scenarios())


@pytest.mark.parametrize("room", [2**29, 2**18, 2**16])
def test_a_bracket_needs_no_orders_and_they_come_again(monkeypatch, room):
    options = {"n_rows": ROWS, "max_sweeps": 1, "backend": "cpu"}
    truth = ra.worst_var(RISKS, 0.9, **options)
    monkeypatch.setattr(store, "_TILE_BYTES", room)
    bound = ra.worst_var(RISKS, 0.9, **options)
    held = internals(bound.coupling)[0]
    assert (held._orders, held._values, bool(held.tiling._orders)) == (None, None, room == 2**29)
    assert bound.lower == truth.lower
    assert np.array_equal(bound.scenarios(), truth.scenarios())


def test_a_run_that_ended_in_tiles_resumes_to_the_same_bits(tmp_path):
    options = {"n_rows": ROWS, "max_sweeps": 1, "checkpoint": tmp_path / "run.ra"}
    first, again = (ra.worst_var(RISKS, 0.9, **options) for _ in range(2))
    assert again.lower == first.lower == ra.worst_var(RISKS, 0.9, n_rows=ROWS, max_sweeps=1).lower


@pytest.mark.parametrize("measure", [ra.worst_var, ra.best_var, ra.best_es])
def test_a_fixed_grid_ends_as_well_as_with_whole_columns(monkeypatch, measure):
    ours = measure(RISKS, 0.95, n_rows=2**14)
    monkeypatch.setattr(tiles, "suit", lambda *shape: False)
    whole = measure(RISKS, 0.95, n_rows=2**14)
    assert ours.upper - ours.lower <= 1.03 * (whole.upper - whole.lower)


@pytest.mark.parametrize("objective", ["variance", "min", "max"])
def test_converged_means_that_whole_columns_are_oppositely_ordered(rng, objective):
    result = ra.rearrange(rng.integers(1, 30, (ROWS, 16)) ** 2, objective)
    assert result.converged
    assert result.history.size == result.sweeps
    for column in result.matrix.T:
        rests = result.row_sums - column
        assert (np.diff(rests[np.lexsort([-rests, column])]) <= 0).all()


def test_launches_and_downloads_do_not_grow_with_the_risks(emulated):
    logs = []
    for n_risks in (16, 32):
        emulated.log.clear()
        risks = stats.lognorm(np.linspace(0.5, 1, n_risks))
        ra.best_rvar(risks, 0.5, 0.9, n_rows=ROWS, max_sweeps=1, backend="cuda")
        logs.append(list(emulated.log))
    assert len(logs[0]) == len(logs[1])
    assert emulated.grids["sweep_tiles"] == (5, 1)
    assert sum(int(x.split()[1]) for x in logs[1] if x.startswith("download")) < 2 * ROWS


@pytest.mark.parametrize("share", [1e-9, 0.123, 0.5, 1.0])
def test_the_mean_of_the_greatest(backend, rng, share):
    engine, sums = select_engine(backend), rng.integers(0, 50, 1000) / 7
    truth = ra.comonotonic_sum([sums]).range_var(1 - share, 1)
    assert mean_of_greatest(engine, engine.upload(sums), share) == pytest.approx(truth)


def test_a_coupling_does_not_ask_a_function_that_has_since_changed():
    scale = [1.0]
    risks = [*RISKS, lambda u: scale[0] * u]
    bound = ra.worst_var(risks, 0.9, n_rows=ROWS, max_sweeps=1)
    scale[0] = 1000.0
    assert bound.scenarios()[:, -1].max() <= 1


@pytest.mark.parametrize("change", [1e-9, -1e-9, np.nan])
def test_sums_that_are_not_the_rows_own_are_added_afresh(change):
    own = internals(ra.worst_var(RISKS, 0.9, n_rows=ROWS, max_sweeps=1).coupling)[0]
    tiled = own.sums.copy()
    own.recheck()
    assert np.array_equal(own.sums, tiled)
    own.sums[tiled.argmin()] *= 1 + change
    own.recheck()
    assert own.sums == pytest.approx(tiled, rel=1e-12)
