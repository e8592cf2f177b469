"""A first day on a GPU node: programs that run the real CuPy over the stand-in for its driver."""

import os
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine import selection
from gpu_ra._laws.empirical import ranking
from tests.cluster_programs import LOANS
from tests.emulator.driver import Driver

RISKS = [stats.t(df) for df in np.linspace(3, 6, 16)]


def same_as_numpy(call):
    ours, truth = call(backend="cuda"), call(backend="numpy")
    assert ours.backend == "cuda"
    assert (ours.lower, ours.upper, ours.sweeps) == (truth.lower, truth.upper, truth.sweeps)
    assert np.array_equal(ours.scenarios(), truth.scenarios())


def measures():
    """The self-check, then tiles, graphs and scores on the device, all on a rank's own GPU."""
    driver = Driver(4, 2**28).install()
    selection.local_rank.set(6)
    same_as_numpy(lambda **on: ra.worst_var(RISKS, 0.9, n_rows=8192, max_sweeps=1, **on))
    same_as_numpy(lambda **on: ra.best_es(RISKS[:3], 0.9, n_rows=2100, max_sweeps=3, **on))
    same_as_numpy(lambda **on: ra.best_rvar(RISKS[:4], 0.8, 0.9, n_rows=99, method="block", **on))
    assert driver.graphs_launched
    assert "sweep_tiles" in driver.executor.log
    assert driver.contexts == {2}
    return driver


def starts():
    """Those that CuPy's own functions help to make: a packing, a cap's, and a doubted share's."""
    driver, table = Driver(2, 2**28).install(), np.random.default_rng(0).normal(size=(99, 3))
    selection.local_rank.set(1)
    normal = [stats.norm()] * 4
    same_as_numpy(lambda **on: ra.best_es(LOANS, 0.9, rtol=0.2, **on))
    same_as_numpy(lambda **on: ra.best_var(normal, 0.9, max_variance=4, n_rows=200, **on))
    same_as_numpy(lambda **on: ra.best_es(table, 0.9, doubted=0.1, rtol=0.5, **on))
    assert {"trade", "move_to_end", "add_layers", "weight_above"} <= set(driver.executor.log)
    assert driver.contexts == {1}
    return driver


def callers_state():
    """A caller's own device and stream are left as they were, and a failed capture is survived."""
    driver = Driver(2, 2**28).install()
    import cupy

    class Uncapturable(cupy.cuda.Stream):
        def begin_capture(self):
            raise cupy.cuda.runtime.CUDARuntimeError(900)

    mine, cupy.cuda.Stream = cupy.cuda.Stream(), Uncapturable
    cupy.zeros(1)
    selection.local_rank.set(1)
    with mine:
        same_as_numpy(lambda **on: ra.worst_var(RISKS[:3], 0.9, n_rows=2100, max_sweeps=3, **on))
        assert (cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()) == (0, mine)
    assert driver.graphs_launched == 0
    return driver


def device_arrays():
    driver = Driver(2, 2**28).install()
    import cupy

    cupy.cuda.Device(1).use()
    pool, host = cupy.get_default_memory_pool(), np.random.default_rng(0).normal(size=(500, 200))
    given, truth = cupy.asarray(host), ra.rearrange(host, max_sweeps=1, backend="numpy").matrix
    engine = selection.cuda_engine()
    for room, options in ((1.7, {}), (1.3, {}), (9, {"memory_limit": 50_000})):
        pool.free_all_blocks()
        before = pool.total_bytes()
        pool.set_limit(before + int(room * host.nbytes))
        result = ra.rearrange(given, max_sweeps=1, **options)
        assert np.array_equal(result.matrix.T.get().T, truth)
        del result
    pool.set_limit(pool.used_bytes() + host.nbytes // 2)
    launches = len(driver.executor.log)
    with pytest.raises(ra.TooLargeError, match="pass it as a NumPy array"):
        ra.rearrange(given)
    assert len(driver.executor.log) == launches
    assert np.array_equal(given.get(), host)
    pool.set_limit(0)
    large = np.random.default_rng(1).lognormal(size=(2**18, 20))
    assert np.array_equal(engine.download(engine.upload(large)), large)
    assert driver.largest_pinned <= 2**24 < large.nbytes
    assert driver.contexts == {1}
    return driver


def crowded_batch():
    """The matrices of these jobs fit, but not with the scratch of them all."""
    driver = Driver(1, 2**28).install()
    import cupy

    selection.cuda_engine()
    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_memory_pool().set_limit(2**21)
    jobs = [
        [
            ra.Job(ra.worst_var, RISKS[:3], 0.9, n_rows=2100, max_sweeps=1, rng=k, backend=backend)
            for k in range(16)
        ]
        for backend in ("cuda", "numpy")
    ]
    with ThreadPoolExecutor(1) as other_thread:
        ours, truth = (other_thread.submit(ra.run_batch, batch).result() for batch in jobs)
    assert [bound.lower for bound in ours] == [bound.lower for bound in truth]
    return driver


def crowded_levels():
    """One matrix fits with ease, in tiles and then whole, and eight share what there is."""
    driver = Driver(1, 2**28).install()
    import cupy

    selection.cuda_engine()
    pool, levels = cupy.get_default_memory_pool(), list(np.linspace(0.9, 0.97, 8))
    for level, options in ((levels, {}), (0.9, {"restarts": 8})):
        pool.free_all_blocks()
        pool.set_limit(pool.total_bytes() + 7 * 2**20)
        ours, truth = (
            ra.worst_var(RISKS, level, n_rows=8192, max_sweeps=1, backend=on, **options)
            for on in ("cuda", "numpy")
        )
        for own, other in zip(np.ravel(ours), np.ravel(truth), strict=True):
            assert (own.lower, own.backend) == (other.lower, "cuda")
        del ours, own
    return driver


def another_device():
    """Zooms and samples are on the second GPU, while the first is current. Some are subnormal."""
    driver, rng = Driver(2, 2**28).install(), np.random.default_rng(0)
    import cupy

    ranking.LARGE_CELLS, tiny = 0, (1e-40 * rng.lognormal(size=(256, 3))).astype(np.float32)
    tiny[:, 2] = tiny[:, 1]
    with cupy.cuda.Device(1):
        given = cupy.asarray(tiny)
    cupy.zeros(1)
    selection.local_rank.set(1)
    selection.cuda_engine()
    checked = len(driver.executor.log)
    with warnings.catch_warnings(action="ignore", category=ra.ConvergenceWarning):
        same_as_numpy(lambda **on: ra.min_variance([stats.lomax(2.1)] * 4, rtol=0.005, **on))
    assert "pick_cells" in driver.executor.log[checked:]
    ours, truth = (ra.worst_var(x, 0.9, rtol=0.2) for x in (given, tiny))
    assert (ours.lower, ours.upper, ours.backend) == (truth.lower, truth.upper, "cuda")
    ours, truth = (ra.rearrange(x, "min", max_sweeps=1).value for x in (given, tiny))
    assert ours == truth > 0
    with pytest.raises(ValueError, match="device where the array resides"):
        given + 1
    assert cupy.cuda.runtime.getDevice() == 0
    return driver


def two_ranks():
    driver = Driver(2, 2**28).install()
    from mpi4py import MPI

    on = {"n_rows": 8192, "max_sweeps": 1}
    spread = ra.worst_var(RISKS, 0.9, comm=MPI.COMM_WORLD, backend="cuda", **on)
    assert spread.lower == ra.worst_var(RISKS, 0.9, backend="numpy", **on).lower
    assert driver.contexts == {MPI.COMM_WORLD.rank}
    return driver


def old_card(capability, advice):
    driver = Driver(1, 2**28, tuple(map(int, capability.split(".")))).install()
    with pytest.raises(ra.BackendError, match=advice):
        ra.rearrange(np.eye(2), backend="cuda")
    return driver


if __name__ == "__main__":
    try:
        report = "\n".join(globals()[sys.argv[1]](*sys.argv[2:]).faults)
    except BaseException:
        report = traceback.format_exc()
    print(report, end="", flush=True)
    if mpi := sys.modules.get("mpi4py.MPI"):
        mpi.Finalize()
    os._exit(bool(report))  # at a normal exit, CuPy would call the stand-in after its end
