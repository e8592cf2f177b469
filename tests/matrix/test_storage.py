"""Saved matrices, results and checkpoints: they survive, resume exactly, and stay readable."""

import errno
import itertools
import multiprocessing
import os
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._matrix import archive, run

RELEASED = Path(__file__).parents[1] / "released"
RISKS = [stats.lomax(shape) for shape in np.linspace(1.5, 3, 7)]
SPAWN = multiprocessing.get_context("forkserver")
SPAWN.set_forkserver_preload([__name__])


def solve(path=None, **options):
    bounds = ra.worst_var(
        RISKS,
        [0.9, 0.99],
        checkpoint=path,
        method="column",
        **{"rtol": 1e-4, "backend": "numpy"} | options,
    )
    return [(bound, bound.coupling.row_sums().tobytes()) for bound in bounds]


@pytest.fixture(scope="module")
def uninterrupted():
    return solve()


class Interruption(Exception):
    pass


@pytest.fixture
def interrupt(monkeypatch):
    """Run a call, saving at every round and stopping it in the given one."""
    monkeypatch.setattr("gpu_ra._matrix.checkpoint._WORK_PER_SAVE", -1)

    def interrupt(call, round_):
        rounds, sweep_all = itertools.count(), run.sweep_all

        def failing(wanted):
            if next(rounds) == round_:
                raise Interruption
            sweep_all(wanted)

        with monkeypatch.context() as patch:
            patch.setattr(run, "sweep_all", failing)
            with pytest.raises(Interruption):
                call()

    return interrupt


def _work(path, started, pause_in_save):
    if pause_in_save:
        fsync, saves = os.fsync, itertools.count()
        os.fsync = lambda fd: (
            (started.set(), time.sleep(60)) if next(saves) == 2 * pause_in_save else fsync(fd)
        )
    else:
        started.set()
    solve(path)
    started.set()


def start(path, pause_in_save=0):
    started = SPAWN.Event()
    process = SPAWN.Process(target=_work, args=(path, started, pause_in_save))
    process.start()
    assert started.wait(60)
    return process


@pytest.mark.slow
def test_sigkill_at_twenty_random_moments(tmp_path, uninterrupted):
    chance, began = random.Random(0), time.perf_counter()
    solve()
    duration, resumed, torn = time.perf_counter() - began, 0, 0
    for trial in range(20):
        process = start(path := tmp_path / f"{trial}.ra", pause_in_save=trial % 4 == 0)
        while trial % 4 > 1 and process.is_alive() and not path.exists():
            time.sleep(0.001)  # a new process is slow to start, so half count from its first save
        time.sleep(chance.random() * duration * (trial % 4 > 0))
        process.kill()
        process.join()
        resumed, torn = resumed + path.exists(), torn + any(tmp_path.glob(f"{trial}.*.partial"))
        assert solve(path) == uninterrupted
    assert resumed >= 10
    assert torn >= 3


def _terminate_in_round_two(path):
    rounds, sweep_all = itertools.count(), run.sweep_all
    run.sweep_all = lambda wanted: (
        next(rounds) == 2 and os.kill(os.getpid(), signal.SIGTERM),
        sweep_all(wanted),
    )
    solve(path)


def test_sigterm_saves_and_exits(tmp_path, uninterrupted):
    process = SPAWN.Process(target=_terminate_in_round_two, args=(path := tmp_path / "a.ra",))
    process.start()
    process.join()
    assert process.exitcode == 143
    assert {
        d["state"]["sweeps"]
        for d in archive.Archive(path, "checkpoint").header["descents"].values()
    } == {3}
    assert solve(path) == uninterrupted
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_resumed_run_does_not_repeat_its_sweeps(tmp_path, uninterrupted, monkeypatch):
    solve(path := tmp_path / "a.ra")
    monkeypatch.setattr(run, "sweep_all", None)
    assert solve(path) == uninterrupted


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, uninterrupted, interrupt):
    interrupt(lambda: solve(tmp_path / "a.ra"), 2)
    good = (path := tmp_path / "a.ra").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, limits[1]))  # writes fail half way
    try:
        with pytest.warns(UserWarning, match=f"could not be saved.*{errno.EFBIG}"):
            assert solve(path) == uninterrupted
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (good, [path])
    assert solve(path) == uninterrupted


@pytest.mark.parametrize(
    "call",
    [
        lambda **o: ra.rearrange(
            np.random.default_rng(0).normal(size=(200, 5)), method="block", restarts=2, **o
        ).matrix.tolist(),
        lambda **o: ra.check_mixability([stats.beta(3, 4)] * 3, n_rows=512, **o).variances.tolist(),
        lambda **o: ra.best_es(RISKS[:3], 0.9, **o),
        lambda **o: ra.worst_tail_probability([stats.lomax(2)] * 3, 46, method="column", **o),
        lambda **o: ra.risk_table(RISKS, 0.9, memory_limit=100_000, method="column", **o),
    ],
)
def test_every_kind_of_run_resumes(tmp_path, interrupt, call):
    options = {"checkpoint": tmp_path / "a.ra", "backend": "numpy"}
    interrupt(lambda: call(**options), 1)
    assert call(**options) == call(backend="numpy")


def test_a_checkpoint_moves_between_engines(tmp_path, interrupt, cuda):
    matrix = np.random.default_rng(0).normal(size=(200, 4))
    interrupt(lambda: ra.rearrange(matrix, backend="cuda", checkpoint=tmp_path / "a.ra"), 2)
    assert np.array_equal(
        ra.rearrange(matrix, backend="numpy", checkpoint=tmp_path / "a.ra").matrix,
        ra.rearrange(matrix).matrix,
    )


def test_a_foreign_or_damaged_file_is_refused_by_name_and_untouched(tmp_path):
    solve(path := tmp_path / "a.ra", n_rows=20, rtol=None)
    good = path.read_bytes()
    with pytest.raises(ValueError, match="a.ra belongs to another problem"):
        solve(path, n_rows=20, rtol=None, rng=1)
    with pytest.raises(ValueError, match="a.ra belongs to another problem"):
        ra.worst_var(RISKS[::-1], [0.9, 0.99], n_rows=20, checkpoint=path)
    with pytest.raises(ValueError, match="a.ra holds a checkpoint, not a matrix"):
        ra.QuantileMatrix.load(path)
    flips = [good[:k] + bytes([good[k] ^ 1]) + good[k + 1 :] for k in range(0, len(good), 97)]
    for damaged in (*flips, good[:-1], good + b"x", b"", b"a,b\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="a.ra is damaged"):
            solve(path, n_rows=20, rtol=None)
        assert path.read_bytes() == damaged


def test_a_later_version_or_an_impossible_order_is_refused(tmp_path):
    arrays = {
        name: archive.Lines.of(np.zeros(size), kind)
        for name, size, kind in (("source", 1, "<i4"), ("values", 2, "<f8"), ("order", 2, "<i4"))
    }
    for extra, message in (({"version": 2}, "format version 2"), ({}, "not permutations")):
        archive.save_archive(
            tmp_path / "a.ra", {"kind": "matrix", "names": None, "fold": 1} | extra, arrays
        )
        with pytest.raises(ValueError, match=message):
            ra.QuantileMatrix.load(tmp_path / "a.ra")


def test_results_and_matrices_come_back_whole(tmp_path, backend):
    bound = ra.worst_var(dict.fromkeys("abcd", stats.lomax(2)), 0.9, two_grid=True)
    bound.save(tmp_path / "bound.ra")
    bound.coupling.save(tmp_path / "matrix.ra")
    loaded = ra.Bound.load(tmp_path / "bound.ra", backend=backend)
    assert loaded == bound
    for matrix in (
        loaded.coupling,
        ra.QuantileMatrix.load(tmp_path / "matrix.ra", backend=backend, memory_limit=9000),
    ):
        assert (matrix.names, matrix.backend) == (tuple("abcd"), backend)
        assert np.array_equal(matrix.to_numpy(), bound.scenarios())


def test_a_saved_result_has_what_is_needed_to_repeat_it():
    bound = ra.best_var(RISKS, 0.9, rng=np.random.default_rng(), rtol=0.01, backend="numpy")
    saved = bound.to_dict()
    risks = [
        getattr(stats, m["scipy"])(**m["args"])
        for m in saved["marginals"]
        for _ in range(m["count"])
    ]
    assert (
        getattr(ra, saved["measure"])(
            risks, saved["level"], backend=saved["backend"], **saved["options"]
        )
        == bound
    )


def test_files_of_format_version_1_still_open(tmp_path):
    """These files are never regenerated. A new version gets files of its own."""
    matrix = ra.QuantileMatrix.load(RELEASED / "matrix-1.ra")
    assert (matrix.names, matrix.to_numpy().tolist()) == (("a", "b"), [[1, 10], [2, 20]])
    bound = ra.Bound.load(RELEASED / "bound-1.ra")
    assert (bound.value, bound.names, bound.scenarios().sum(axis=1).min()) == (14, ("a", "b"), 14)
    path = shutil.copy(RELEASED / "checkpoint-1.ra", tmp_path)
    resumed = ra.rearrange(np.tile(np.arange(9.0), (3, 1)).T, "min", checkpoint=path)
    assert (resumed.value, resumed.sweeps) == (10, 3)
