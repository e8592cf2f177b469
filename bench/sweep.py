"""The time of one sweep. ``python -m bench.sweep`` prints it for one thread on each MPI rank."""

import time

import gpu_ra as ra
from bench.cases import LEVEL, paretos
from gpu_ra._engine.contract import Key
from gpu_ra._matrix.cuts import Aim
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.tasks import Sweeps, sweep_all
from gpu_ra._model.model import portfolio_of
from gpu_ra._options import Settings


def tail_store(n_risks, n_rows, backend="cpu", comm=None):
    grid = Grid(LEVEL, 1 - LEVEL, 0.0, "lower")
    tables = GridColumns(portfolio_of(paretos(n_risks)), grid, n_rows)
    run = Run(Settings.of({"backend": backend}, {"backend"}), Ring(comm))
    store = run.store(tables, tables.source)
    store.key = Key.up_to(store.magnitude, fine=False)
    return store


def first_sweep(store, tiled):
    """From nothing to the sums after one sweep, with the values and the start."""
    store.tile(Aim(), 0) if tiled else store.shuffle(0)
    sweep_all([Sweeps(store, 1, tiled)])


def sweep_time(n_risks, n_rows, tiled, repeats=5, comm=None):
    times = []
    for _ in range(repeats):
        store = tail_store(n_risks, n_rows, comm=comm)
        start = time.perf_counter()
        first_sweep(store, tiled)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    from mpi4py import MPI

    ra.set_num_threads(1)
    least = sweep_time(200, 2**17, tiled=True, repeats=9, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(least)
