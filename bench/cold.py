"""``python -m bench.cold JOB BACKEND [TIME_LIMIT]`` times a process's first call."""

import sys
import time
import warnings

import numpy as np

import gpu_ra as ra
from bench import zoo


def table(n_rows, n_risks):
    return np.random.default_rng(0).lognormal(size=(n_rows, n_risks))


def fitted(n_risks):
    return zoo.fitted(np.random.default_rng(0), n_risks)


#: Each job's input, and its call.
JOBS = {
    "rearrange": (lambda: table(300_000, 24), ra.rearrange),
    "three sweeps": (
        lambda: table(300_000, 24),
        lambda x, **on: ra.rearrange(x, max_sweeps=3, **on),
    ),
    "best VaR of samples": (lambda: table(200_000, 30), lambda x, **on: ra.best_var(x, 0.99, **on)),
    "best ES of laws": (lambda: fitted(300), lambda x, **on: ra.best_es(x, 0.975, **on)),
    "least variance": (lambda: fitted(1000), ra.min_variance),
}

if __name__ == "__main__":
    name, backend, *limit = sys.argv[1:]
    make, call = JOBS[name]
    given = make()
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    call(given, backend=backend, time_limit=float(*limit) or None)
    print(time.perf_counter() - start)
