"""Batches on executors, one matrix across ranks, streaming, and manners as a library."""

import logging
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import gpu_ra as ra
from gpu_ra._batch.job import attempt
from gpu_ra._batch.workers import worker_rank
from gpu_ra._engine import selection
from gpu_ra.cpu_fallback import _compiled_sweep
from tests.cluster_programs import RISKS, jobs, summary
from tests.emulator.device import EmulatedDevice

ROOT = Path(__file__).parents[2]


def program(name, *arguments, ranks=0, module="cluster_programs", **environment):
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    command = [mpiexec, "-n", str(ranks)] * bool(ranks) + [
        sys.executable,
        "-m",
        f"tests.{module}",
        name,
        *map(str, arguments),
    ]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=200
    )


@pytest.fixture(scope="module")
def serial():
    return summary([attempt(job) for job in jobs()])


def test_a_failed_job_loses_no_other(serial):
    results = ra.run_batch(jobs())
    assert summary(results) == serial
    assert [bool(result) for result in results].count(False) == 1
    assert "risk 1: sample: it is empty" in results[2].traceback


def test_a_batch_shares_its_launches(emulated):
    options = {"n_rows": 64, "max_sweeps": 3, "restarts": 2, "backend": "cuda"}
    assert all(
        ra.run_batch(ra.Job(ra.worst_var, RISKS[:n], [0.9, 0.99], **options) for n in (3, 4))
    )
    assert emulated.log.count("sweep_in_block") == 1


@pytest.mark.parametrize("n_workers", [1, 3])
def test_threads(serial, n_workers):
    with ThreadPoolExecutor(n_workers) as executor:
        assert summary(ra.run_batch(jobs(), executor=executor)) == serial


def test_processes(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        *results, unpicklable = ra.run_batch([*jobs(), lambda: 1], executor=executor)
        assert executor.submit(worker_rank).result() is not None
    assert summary(results) == serial
    assert isinstance(unpicklable, ra.JobFailure)


def _dying_once(job, marker):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return job()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_with_a_worker_killed_mid_batch(serial, tmp_path):
    batch = jobs()
    batch[3] = ra.Job(_dying_once, batch[3], tmp_path / "died")
    cluster = LocalCluster(
        2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=tmp_path
    )
    with cluster, Client(cluster) as client:
        ranks = [
            client.submit(worker_rank, workers=[w], pure=False).result() for w in client.nthreads()
        ]
        assert sorted(ranks) == [0, 1]
        assert summary(ra.run_batch(batch, executor=client.get_executor())) == serial
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_an_mpi_executor(serial):
    assert program("mpi_batch", ranks=2).stdout.strip() == repr(serial)


def test_each_worker_takes_the_gpu_of_its_local_rank(install_device, monkeypatch):
    monkeypatch.setattr(selection, "disagreements", lambda engine: [])
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_RANK", "3")
    install_device(*(devices := [EmulatedDevice(), EmulatedDevice()]))
    with ThreadPoolExecutor(1) as executor:
        assert all(
            ra.run_batch([ra.Job(ra.rearrange, np.eye(2), backend="cuda")], executor=executor)
        )
    assert [bool(device.log) for device in devices] == [False, True]


def test_one_matrix_across_ranks_equals_one_process(tmp_path):
    alone = program("ring", tmp_path / "alone")
    assert alone.returncode == 0, alone.stderr
    for ranks in (2, 4):
        finished = program("ring", tmp_path / str(ranks), ranks=ranks)
        assert finished.stdout.split() == alone.stdout.split() * ranks, finished.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"), [("raise", "only on this rank"), ("differ", "different problems")]
)
def test_a_rank_that_fails_ends_the_job(fault, message):
    finished = program("failing_rank", fault, ranks=2)
    assert finished.returncode != 0
    assert message in finished.stderr


@pytest.mark.parametrize("limit", [1, 60_000, 250_000])
def test_streaming_changes_nothing(backend, limit):
    risks = [*RISKS, stats.gamma(2), stats.t(3), stats.t(3), [1, 5, 9]]
    options = {"n_rows": 2000, "max_sweeps": 2, "backend": backend}
    streamed, resident = (
        ra.worst_var(risks, 0.9, memory_limit=limit, **options),
        ra.worst_var(risks, 0.9, **options),
    )
    assert streamed == resident
    assert np.array_equal(streamed.scenarios(), resident.scenarios())


def test_a_mapped_matrix_is_rearranged_through_files(tmp_path, rng):
    np.save(tmp_path / "a.npy", matrix := rng.normal(size=(500, 8)))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    assert np.array_equal(
        ra.rearrange(mapped, method="block", memory_limit="10kB").matrix,
        ra.rearrange(matrix, method="block").matrix,
    )


@pytest.mark.slow
def test_a_matrix_four_times_the_limit_stays_under_it():
    limit, n_rows = 32_000_000, 2**16
    (*streamed, growth), (*resident, _) = (
        program("peak_memory", x, n_rows).stdout.split() for x in (limit, 2**40)
    )
    assert streamed == resident
    assert int(growth) < limit + 100 * n_rows


def test_running_out_of_device_memory_streams_or_raises(emulated):
    options = {"n_rows": 2500, "max_sweeps": 1, "backend": "cuda"}
    resident = ra.worst_var(RISKS, 0.9, **options)
    emulated.memory = 400_000  # as the device reports it
    assert ra.worst_var(RISKS, 0.9, **options) == resident
    emulated.memory, emulated.largest_allocation = 700_000, 80_000  # less than it reports
    assert ra.worst_var(RISKS, 0.9, **options) == resident
    emulated.largest_allocation = 1000
    with pytest.raises(MemoryError):
        ra.worst_var(RISKS, 0.9, **options)


def test_it_is_silent_but_logs(capfd, caplog):
    with caplog.at_level(logging.INFO, "gpu_ra"):
        ra.worst_var(RISKS, 0.9, n_rows=50)
    assert capfd.readouterr() == ("", "")
    assert "50 rows" in caplog.text


def test_the_thread_count(monkeypatch):
    monkeypatch.delenv("GPU_RA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 5, 9})
    assert ra.get_num_threads() == 3
    monkeypatch.setenv("GPU_RA_NUM_THREADS", "5")
    assert ra.get_num_threads() == 5


def test_teams_of_threads_run_side_by_side(rng):
    matrix = rng.normal(size=(40_000, 4))
    with ThreadPoolExecutor(4) as executor:
        results = list(
            executor.map(lambda _: ra.rearrange(matrix, max_sweeps=3, backend="cpu"), range(8))
        )
    truth = ra.rearrange(matrix, max_sweeps=3, backend="numpy").matrix
    assert all(np.array_equal(result.matrix, truth) for result in results)


@pytest.mark.slow
def test_it_works_with_nowhere_to_cache():
    nowhere = {
        "HOME": os.devnull,
        "XDG_CACHE_HOME": os.devnull,
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserWideCacheLocator",
    }
    assert program("small", **nowhere).stdout.split() == ["cpu", "0.0"]


def test_ctrl_c_ends_a_run_that_would_take_minutes():
    command = [sys.executable, "-m", "tests.cluster_programs", "endless"]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]


def test_a_team_whose_leader_is_interrupted_disbands(monkeypatch):
    sweep = _compiled_sweep.sweep_as_team

    def interrupted(member, *arguments):
        if member == 0:
            raise KeyboardInterrupt
        sweep(member, *arguments)

    monkeypatch.setattr(_compiled_sweep, "sweep_as_team", interrupted)
    ra.set_num_threads(2)
    with pytest.raises(KeyboardInterrupt):
        ra.rearrange(np.eye(70_000, 2), backend="cpu")
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gpu_ra")]
