"""Resident memory, as Linux counts it: ``python -m bench.memory KIND N_RISKS N_ROWS``."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scipy import stats

import gpu_ra as ra
from bench.cases import LEVEL, paretos


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def peak_growth(call):
    """The call's result, and how far the process's resident memory rose at its peak."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    return call(), resident("VmHWM") - before


def afresh(function, *arguments):
    """Call a function in a process that has no freed memory to reuse."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def within(patience, function, *arguments):
    """What a fresh process sends down its pipe within some seconds of saying that it is ready."""
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    worker = context.Process(target=function, args=(*arguments, far))
    worker.start()
    far.close()
    try:
        near.recv()
        return near.recv() if near.poll(patience) else None
    except EOFError:
        return None
    finally:
        worker.kill()
        worker.join()


def main(kind, n_risks, n_rows):
    options = {"max_sweeps": 1, "backend": "cpu"}
    risks = paretos(1) * n_risks if kind == "repeated" else paretos(n_risks)
    ra.worst_var(risks[:3], LEVEL, n_rows=2**16, **options)
    if kind == "ring":
        from mpi4py import MPI

        options["comm"] = MPI.COMM_WORLD
    if kind == "variance":
        risks = [stats.lognorm(1, scale=1 + k / 10) for k in range(n_risks)]
        _, growth = peak_growth(lambda: ra.min_variance(risks, n_rows=n_rows, **options))
    else:
        _, growth = peak_growth(lambda: ra.worst_var(risks, LEVEL, n_rows=n_rows, **options))
    sys.stdout.write(f"{growth} {resident('VmHWM')}\n")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
