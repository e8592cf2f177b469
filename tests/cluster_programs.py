"""Programs that the cluster tests start in processes of their own."""

import hashlib
import os
import signal
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import gpu_ra as ra
from bench.memory import peak_growth
from gpu_ra._matrix.ring import Ring

RISKS = [stats.lomax(shape) for shape in np.linspace(1.5, 3, 7)]
LOANS = [ra.discrete([0, 1 + k**1.5], [0.97 + k / 777, 0.03 - k / 777]) for k in range(14)]


def jobs():
    return [
        ra.Job(ra.worst_var, RISKS, [0.9, 0.99], restarts=2),
        ra.Job(ra.best_var, RISKS[:3], level=0.9, rng=4),
        ra.Job(ra.worst_var, [[1], []], 0.9),
        ra.Job(ra.check_mixability, [stats.beta(3, 4)] * 3, n_rows=512),
        ra.Job(ra.best_es, RISKS[:3], 0.9),
        ra.Job(ra.min_variance, [[0, 1]] * 3),
    ]


def summary(result):
    """Everything that must not depend on where a result was computed."""
    if isinstance(result, list):
        return [summary(item) for item in result]
    if isinstance(result, ra.JobFailure):
        return str(result.error)
    if isinstance(result, ra.Mixability):
        return result.variances.tolist()
    if isinstance(result, ra.Rearrangement):
        return [result.value, result.sweeps, digest(result.matrix)]
    return [result.lower, result.upper, result.sweeps, digest(result.coupling)]


def digest(data):
    return hashlib.sha256(np.asarray(data).tobytes()).hexdigest()[:12]


def mpi_batch():
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor() as executor:
        if executor is not None:
            print(summary(ra.run_batch(jobs(), executor=executor)))


def ring(stem):
    from mpi4py import MPI

    on = {"comm": MPI.COMM_WORLD, "backend": "numpy"}
    results = [
        ra.worst_var(RISKS, [0.9, 0.95, 0.99], **on),
        ra.worst_var([stats.lomax(2)] * 6, 0.9, memory_limit=20_000, **on),
        ra.best_var(RISKS[:3], 0.9, checkpoint=f"{stem}.ra", **on),
        ra.best_var(RISKS[:3], 0.9, checkpoint=f"{stem}.ra", **on),
        ra.best_es(RISKS[:3], 0.9, **on),
        ra.best_es(RISKS * 3, 0.9992, rtol=0.003, **on),
        ra.worst_var(RISKS * 3, [0.9, 0.99], n_rows=9000, max_sweeps=3, **on),
        ra.best_var(
            RISKS * 3,
            0.9,
            n_rows=20_000,
            max_sweeps=2,
            memory_limit=10**6,
            **on | {"backend": "cpu"},
        ),
        ra.best_es(LOANS, 0.9, rtol=0.2, **on),
        ra.best_var([stats.norm()] * 5, 0.9, max_variance=9, n_rows=500, **on),
        ra.worst_es(
            table := np.random.default_rng(0).normal(size=(99, 5)), 0.9, doubted=0.1, rtol=0.5, **on
        ),
        ra.check_mixability([stats.uniform()] * 3, n_rows=2**17, max_sweeps=2, **on),
        ra.rearrange(table, method="block", **on),
        ra.rearrange(ra.QuantileMatrix.from_marginals(RISKS, 99, **on), "min"),
    ]
    results[1].save(f"{stem}.bound")
    MPI.COMM_WORLD.barrier()
    results.append(ra.Bound.load(f"{stem}.bound"))
    sys.stdout.write(digest(repr(summary(results))) + "\n")


def failing_rank(fault):
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank

    def quantile(u):
        if rank == 1 and u.size == 777:
            raise RuntimeError("only on this rank")
        return u

    ra.worst_var(
        [*RISKS, quantile], 0.9, n_rows=777, comm=MPI.COMM_WORLD, rng=rank * (fault == "differ")
    )


def peak_memory(limit, n_rows):
    risks = [stats.lomax(shape) for shape in np.linspace(1.5, 3, 500)]
    options = {"max_sweeps": 1, "backend": "cpu", "memory_limit": int(limit)}
    ra.worst_var(risks[:3], 0.9, n_rows=int(n_rows), **options)
    bound, growth = peak_growth(lambda: ra.worst_var(risks, 0.9, n_rows=int(n_rows), **options))
    print(bound.lower, digest(bound.coupling.row_sums()), growth)


def large_broadcast():
    """Messages are cut to size by mpi4py's pkl5, here at a size that a test can afford."""
    from mpi4py import MPI
    from mpi4py.util import pkl5

    class Limited(MPI.Intracomm):
        def bcast(self, *_):
            raise OverflowError("a pickle of more than 2 GiB")

        allgather = bcast

    pkl5._bigmpi.blocksize = 2**10
    values = np.arange(10_000) * (MPI.COMM_WORLD.rank == 1)
    assert np.array_equal(Ring(Limited(MPI.COMM_WORLD)).agree(values, 1), np.arange(10_000))
    assert [x.sum() for x in Ring(Limited(MPI.COMM_WORLD)).gather(values)] == [0, 49_995_000]


def one_loop():
    print(ra.directional_match([1.0], [2.0], backend="cpu"))


def cold(seconds_in_numpy, *time_limit):
    """After earlier runs with this cache, add up a matrix. Print the loops that got compiled."""
    from gpu_ra.cpu_fallback import _auto_engine, _compiled_loops

    matrix = np.random.default_rng(0).normal(size=(2**16, 2**6))
    _auto_engine._Loop(_compiled_loops.accumulate, False).owe(float(seconds_in_numpy))
    found = ra.rearrange(matrix, max_sweeps=1, time_limit=float(*time_limit) or None)
    assert time_limit or found.value == ra.rearrange(matrix, max_sweeps=1, backend="numpy").value
    files = Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbi")
    print(found.backend, *(file.name.split("-")[0] for file in files))


def small():
    result = ra.rearrange([[1, 1], [2, 2]], backend="cpu")
    print(result.backend, result.value)


def endless():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    matrix = ra.QuantileMatrix.from_marginals([stats.norm()] * 40, 2**20, backend="cpu")
    print(ra.rearrange(np.eye(5000, 2), backend="cpu").sweeps, flush=True)
    ra.rearrange(matrix, restarts=1000)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
