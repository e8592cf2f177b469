"""The jobs of bench/large.py and bench/firm.py on the GPU, and then on its host, time allowing."""

import os
import sys
import time
import traceback
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from bench import firm, large, zoo
from bench.node.meter import HOST, measured

SMALL_RISKS, SMALL_RTOL = 3, 0.1
ANALYSIS_SECONDS = 25  # the longest takes about this on two cores
RESERVE = 10  # seconds, since a job may pass its time limit


def seconds_left():
    return float(os.environ.get("STAGE_DEADLINE", "inf")) - time.time() - RESERVE


def timed(name, backend, small, seconds):
    question, maker, n_risks = large.JOBS[name]
    n_risks, options = (SMALL_RISKS, {"rtol": SMALL_RTOL}) if small else (n_risks, {})
    build = maker(np.random.default_rng([0, n_risks]), n_risks)
    ask = partial(question, backend=backend, **options)
    found = measured(lambda: ask(build(), time_limit=seconds))
    if found.bound.stop_reason == "time_limit reached":
        return found._replace(seconds=np.inf)
    return found


def line(name, found, on_gpu):
    bound = found.bound
    figures = f"{found.seconds:7.2f} s" if found.seconds < np.inf else "cut short"
    figures += f"  {(bound.upper - bound.lower) / abs(bound.value):8.1e} wide"
    if on_gpu is found:
        figures += f"  {found.launches:6,} launches {found.waits:5,} waits {found.blocks:5,} blocks"
    elif on_gpu and max(found.seconds, on_gpu.seconds) < np.inf:
        figures += f"  {found.seconds / on_gpu.seconds:.2f} times the GPU's time"
    return f"{name:34}{found.backend:10}{figures}"


def analyses(backend, small):
    """A firm's whole analyses, which show whether many small problems fill the card."""
    failures = 0
    for name in ["2 what-if books of laws"] if small else firm.ON_ENGINE:
        if seconds_left() < ANALYSIS_SECONDS and not small:
            print(f"{name:42}{backend:10}not run: the time is up")
            continue
        try:
            work = firm.what_if_laws(np.random.default_rng(0), 2) if small else firm.work(name)
            _, seconds, launches, waits, blocks = measured(partial(work, backend=backend))
            counts = f"{launches:8,} launches {waits:5,} waits {blocks:5,} blocks"
            print(f"{name:42}{backend:10}{seconds:7.2f} s{counts * (backend == 'cuda')}")
        except Exception:
            traceback.print_exc()
            failures += 1
    return failures


def main(small):
    """A time limit changes a search's first grids, so a job gets one only if time is short."""
    warnings.simplefilter("ignore")
    on_gpu, failures = {}, 0
    if small:
        print(f"Whatever its name says, each job has {SMALL_RISKS} risks.")
    for backend in ("cuda", HOST):
        if backend == "cpu" and seconds_left() > 60:
            zoo.load_the_engine()
        for name in large.JOBS:
            if (left := seconds_left()) < 2:
                print(f"{name:34}{backend:10}not run: the time is up")
                continue
            try:
                ample = left > (30 if backend != "numpy" else 120)
                found = timed(name, backend, small, None if ample else left / 2)
                found = found._replace(
                    bound=replace(found.bound, coupling=None, _evidence=None, _origin=None)
                )
                if backend == "cuda":
                    on_gpu[name] = found
                print(line(name, found, on_gpu.get(name)))
            except Exception:
                traceback.print_exc()
                failures += 1
        failures += analyses(backend, small)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main("--small" in sys.argv))
