"""Batches by name, as a stream, from a folder, under limits, and when a worker dies."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._matrix.run import Run
from gpu_ra._options import Settings

RISKS = [[1, 2, 3, 4], [0, 0, 10, 20], [0, 1, 1, 5]]


def test_named_jobs_become_one_frame(capsys):
    jobs = {
        "two levels": ra.Job(ra.worst_var, RISKS, [0.5, 0.75]),
        "bad": ra.Job(ra.worst_var, RISKS, 2),
        "plain": lambda: 7,
    }
    results = ra.run_batch(jobs, progress=True)
    assert list(results) == list(jobs)
    frame = results.to_frame()
    assert frame["job"].tolist() == ["two levels", "two levels", "bad", "plain"]
    assert frame["value"].fillna(0).tolist() == [19, 29, 0, 7]
    assert "level must lie" in frame["error"][2]
    assert "3/3" in capsys.readouterr().err


def test_a_stream_gives_results_as_they_finish():
    seen = []

    def slow():
        while not seen:
            time.sleep(0.001)
        return "slow"

    with ThreadPoolExecutor(2) as executor:
        for pair in ra.run_batch([slow, lambda: "quick"], executor=executor, stream=True):
            seen.append(pair)
    assert seen == [(1, "quick"), (0, "slow")]


def noted(path, data, level):
    with path.open("a") as file:
        file.write(f"{level} ")
    return ra.worst_var(data, level)


def test_a_folder_spares_finished_jobs_and_no_others(tmp_path):
    log, folder = tmp_path / "log", tmp_path / "done"
    jobs = [ra.Job(noted, log, RISKS, level) for level in (0.5, 0.75, 2)]
    next(ra.run_batch(jobs, checkpoint=folder, stream=True))
    first = ra.run_batch(jobs, checkpoint=folder)
    changed = ra.Job(noted, log, [*RISKS[:2], [0, 1, 1, 6]], 0.75)
    again = ra.run_batch([changed, *jobs], checkpoint=folder)
    assert log.read_text().split() == ["0.5", "0.75", "2", "0.75", "2"]
    assert (again[1:3], again[0].value) == (first[:2], 30)
    assert ra.verify(again[1], RISKS)
    for path in folder.glob("*/*"):
        path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="damaged"):
        assert ra.run_batch(jobs[:1], checkpoint=folder) == first[:1]


def resumable():
    frame = pd.DataFrame(np.array(RISKS).T, columns=list("abc"))
    each = [frame, ra.Model(frame), [stats.lomax(2)] * 3, [lambda p: p**2] * 2]
    return [ra.Job(ra.worst_var, risks, 0.5) for risks in each]


def test_another_process_knows_the_jobs_again(tmp_path):
    ra.run_batch(resumable(), checkpoint=tmp_path)
    code = f"from {__name__} import *; ra.run_batch(resumable(), checkpoint={str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
    assert len([*tmp_path.glob("*/*")]) == 4


def test_the_limits_hold_for_the_whole_batch(tmp_path):
    def dawdling():
        time.sleep(0.3)
        return ra.best_es([stats.lomax(c) for c in (2.1, 2.2, 2.3)], 0.9, rtol=1e-7)

    with pytest.warns(ra.ConvergenceWarning):
        cut, late = ra.run_batch([dawdling] * 2, time_limit=0.2, checkpoint=tmp_path)
    assert (cut.stop_reason, type(late.error)) == ("time_limit reached", TimeoutError)
    assert not [*tmp_path.glob("*/*")]
    assert ra.run_batch([lambda: Run(Settings()).settings.memory_limit], memory_limit="1MB") == [
        1e6
    ]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_worker_that_dies_fails_its_own_job_alone():
    jobs = [ra.Job(abs, -k) for k in range(8)]
    jobs[2] = jobs[5] = ra.Job(os._exit, 1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        results = ra.run_batch(jobs, executor=executor)
    assert [None if isinstance(x, ra.JobFailure) else x for x in results] == [
        0,
        1,
        None,
        3,
        4,
        None,
        6,
        7,
    ]
