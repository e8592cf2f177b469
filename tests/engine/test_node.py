"""What goes wrong on a real node: several GPUs, little memory, old cards, shared disks."""

import numpy as np
import pytest
from distributed import Client, Nanny, Scheduler, SpecCluster
from scipy import stats

import gpu_ra as ra
from gpu_ra._batch.workers import worker_rank
from gpu_ra._matrix import tasks
from tests.batch.test_clusters import program


@pytest.mark.parametrize(
    ("arguments", "ranks"),
    [
        (["measures"], 0),
        (["starts"], 0),
        (["callers_state"], 0),
        (["device_arrays"], 0),
        (["crowded_batch"], 0),
        (["crowded_levels"], 0),
        (["another_device"], 0),
        (["two_ranks"], 2),
        (["old_card", "7.0", "'cuda12' extra"], 0),
        (["old_card", "6.1", "too old"], 0),
    ],
    ids=lambda given: given[0] if isinstance(given, list) else "",
)
def test_with_the_real_cupy(arguments, ranks):
    finished = program(*arguments, ranks=ranks, module="node_programs")
    assert (finished.stdout, finished.returncode) == ("", 0), finished.stderr


def test_a_launch_that_fails_loses_only_its_own_job(monkeypatch):
    def sweep_all(wanted):
        if any(sweeps.store.n_columns == 4 for sweeps in wanted):
            raise RuntimeError("a launch failed")
        tasks.sweep_all(wanted)

    jobs = [ra.Job(ra.worst_var, [stats.lomax(2)] * n, 0.9, n_rows=50) for n in (3, 4, 5)]
    alone = [job() for job in jobs]
    monkeypatch.setattr("gpu_ra._matrix.run.sweep_all", sweep_all)
    monkeypatch.setattr("gpu_ra._batch.local.sweep_all", sweep_all)
    first, failed, last = ra.run_batch(jobs)
    assert (first, str(failed.error), last) == (alone[0], "a launch failed", alone[2])


@pytest.mark.filterwarnings("ignore")
def test_dask_workers_that_are_each_shown_their_own_gpu_first(tmp_path):
    def worker(shown):
        options = {"env": {"CUDA_VISIBLE_DEVICES": shown}, "nthreads": 1, "dashboard_address": None}
        return {
            "cls": Nanny,
            "options": options | {"host": "127.0.0.1", "local_directory": tmp_path},
        }

    scheduler = {
        "cls": Scheduler,
        "options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        SpecCluster({0: worker("0,1"), 1: worker("1,0")}, scheduler) as cluster,
        Client(cluster) as client,
    ):
        ranks = [client.submit(worker_rank, workers=[w], pure=False) for w in client.nthreads()]
        assert client.gather(ranks) == [0, 0]
        job = ra.Job(ra.worst_var, [[1, 2, 3]] * 3, 0.5, rng=None)
        bounds = ra.run_batch([job] * 3, executor=client.get_executor())
    assert len({bound.record["options"]["rng"] for bound in bounds}) == 3


def test_large_values_are_not_broadcast_as_one_pickle():
    assert program("large_broadcast", ranks=2).returncode == 0


@pytest.mark.parametrize("suffix", ["nbi", pytest.param("nbc", marks=pytest.mark.slow)])
def test_an_empty_file_in_numbas_cache_is_replaced(tmp_path, suffix):
    assert program("one_loop", NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == ["[0]"]
    (damaged,) = tmp_path.rglob(f"*.{suffix}")
    damaged.write_bytes(b"")
    assert program("one_loop", NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == ["[0]"]
    assert damaged.stat().st_size


def test_auto_compiles_a_loop_once_numpy_has_spent_as_long_and_there_is_time(tmp_path):
    def printed(*arguments):
        finished = program("cold", *arguments, NUMBA_CACHE_DIR=str(tmp_path))
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.split()

    assert printed(2, 3.9) == ["numpy"]
    assert printed(0) == ["numpy", "_compiled_loops.accumulate"]
    assert not list(tmp_path.rglob("accumulate.numpy-time"))


def test_an_array_on_another_device_is_asked_for_a_host_copy():
    class Foreign:
        def __dlpack_device__(self):
            return 10, 0

        def __dlpack__(self, dl_device=None, **options):
            assert dl_device == (1, 0)
            return np.arange(4.0).__dlpack__()

    assert ra.worst_es([Foreign()], 0.5).value == 2.5
