"""Sweeps in row groups: their definition, and that nothing else decides their result."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine import contract
from gpu_ra._engine.contract import GROUP_ROWS
from gpu_ra._engine.rows import mean_of_greatest, seat_rows
from gpu_ra._engine.selection import select_engine
from gpu_ra._matrix import groups
from gpu_ra.cpu_fallback import _network
from tests.test_engines import NUMPY, random_slab

RISKS = [stats.t(df, scale=df) for df in np.linspace(1.5, 6, 15)] + [[0, 0, 1, 5]]
ROWS = 4 * GROUP_ROWS + 3


def swept(engine, n_rows, n_columns):
    slab = random_slab(engine, n_rows, n_columns)
    hands = engine.deal(slab, seating := seat_rows(engine, slab.sums, slab.key))
    engine.sweep_groups([hands], slice(None))
    engine.gather(hands)
    return slab, seating


def test_each_group_keeps_its_values_and_orders_them_oppositely():
    before, (slab, seating) = random_slab(NUMPY, ROWS, 3), swept(NUMPY, ROWS, 3)
    group_of = seating.seats // GROUP_ROWS
    assert np.array_equal(np.bincount(group_of), np.diff(contract.group_starts(ROWS)))
    assert np.array_equal(group_of[slab.order], group_of[before.order])
    assert (np.sort(slab.order) == np.arange(ROWS)).all()
    fresh = np.zeros(ROWS)
    for order, table in zip(slab.order, slab.values, strict=True):
        fresh[order] += table
    assert np.array_equal(seating.fresh.take(seating.seats), fresh)
    rests = fresh[slab.order[-1]] - slab.values[-1]
    for group in range(len(seating.rows)):
        own = rests[group_of[slab.order[-1]] == group]
        assert (np.diff(own) <= 1e-3 * (1 + abs(own[1:]))).all()


@pytest.mark.parametrize("distinct", [2, 2**32])
def test_the_sorting_network(rng, distinct):
    for _ in range(50):
        keys = rng.integers(distinct, size=GROUP_ROWS, dtype=np.uint32)
        truth = np.sort(keys)
        _network.sort(keys)
        assert np.array_equal(keys.reshape(_network.LINES, -1).T.ravel(), truth)


@pytest.mark.slow
def test_a_rank_that_does_not_fit_beside_a_seat():
    ours, truth = (swept(engine, 2**21 + 5, 2)[0] for engine in (select_engine("cpu"), NUMPY))
    assert np.array_equal(ours.order, truth.order)


@pytest.mark.parametrize("limit", [None, pytest.param(400_000, marks=pytest.mark.slow)])
def test_engines_batches_and_streaming_change_nothing(backend, limit):
    options = {"n_rows": ROWS, "max_sweeps": 1}
    ours = ra.worst_var(RISKS, [0.9, 0.99], backend=backend, memory_limit=limit, **options)
    for bound, level in zip(ours, (0.9, 0.99), strict=True):
        truth = ra.worst_var(RISKS, level, backend="numpy", **options)
        assert np.array_equal(bound.scenarios(), truth.scenarios())


@pytest.mark.parametrize("measure", [ra.worst_var, ra.best_var, ra.best_es])
def test_a_fixed_grid_ends_as_well_as_with_whole_columns(monkeypatch, measure):
    ours = measure(RISKS, 0.95, n_rows=2**14)
    monkeypatch.setattr(groups, "suits", lambda store: False)
    whole = measure(RISKS, 0.95, n_rows=2**14)
    assert ours.upper - ours.lower <= 1.03 * (whole.upper - whole.lower)


@pytest.mark.parametrize("objective", ["variance", "min", "max"])
def test_converged_means_that_whole_columns_are_oppositely_ordered(rng, objective):
    result = ra.rearrange(rng.integers(1, 30, (ROWS, 16)) ** 2, objective)
    assert result.converged
    for column in result.matrix.T:
        rests = result.row_sums - column
        assert (np.diff(rests[np.lexsort([-rests, column])]) <= 0).all()


def test_a_sweep_takes_a_few_launches_and_scores_stay_on_the_device(emulated):
    ra.best_rvar(RISKS, 0.5, 0.9, n_rows=ROWS, max_sweeps=3, backend="cuda")
    first, second = (k for k, entry in enumerate(emulated.log) if entry == "sweep_groups")
    between = emulated.log[first:second]
    assert emulated.grids["sweep_groups"] == (5, 1)
    assert sum(not entry.startswith(("xp.", "download")) for entry in between) < len(RISKS)
    assert max(int(entry.split()[1]) for entry in between if entry.startswith("download")) < 20


@pytest.mark.parametrize("share", [1e-9, 0.123, 0.5, 1.0])
def test_the_mean_of_the_greatest(backend, rng, share):
    engine, sums = select_engine(backend), rng.integers(0, 50, 1000) / 7
    truth = ra.comonotonic_sum([sums]).range_var(1 - share, 1)
    assert mean_of_greatest(engine, engine.upload(sums), share) == pytest.approx(truth)
