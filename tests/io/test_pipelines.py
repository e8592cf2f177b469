"""Inside a pipeline: nothing is lost, and the run goes on."""

import logging
import os
import pickle
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main
from gpu_ra._files import portfolio_file
from gpu_ra._io.atomic import replacing
from gpu_ra._warnings import quietly

CLAIMS = "a,b\n" + "".join(f"{k * k % 17}.5,{k * 7 % 11}.25\n" for k in range(40))
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's files and limits")


@pytest.fixture
def claims(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "claims.csv").write_text(CLAIMS)
    return path


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, timeout=120, **options)


@pytest.mark.parametrize(
    "outputs",
    ["--csv claims.csv", "--save link", "--checkpoint book.toml", "--csv x --scenarios ./x"],
)
def test_no_output_is_an_input_or_another_output(claims, outputs, capsys):
    claims.with_name("link").hardlink_to(claims)
    claims.with_name("book.toml").write_text(
        '[risks.a]\nfrequency = {sample = [1]}\nseverity = {file = "claims.csv", column = "a"}'
    )
    assert main(["var", "book.toml", "--level", "0.9", *outputs.split()]) == 2
    assert "would" in capsys.readouterr().err
    assert claims.read_text() == CLAIMS


def test_two_writers_of_one_path_leave_one_whole_file(tmp_path):
    with replacing(tmp_path / "x") as first:
        first.write(b"first")
        with replacing(tmp_path / "x") as second:
            second.write(b"the second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


@linux
def test_a_log_a_pipe_and_a_mode_are_kept(claims):
    (log := claims.with_name("job.log")).write_text("earlier\n")
    with log.open("a") as file:
        python("import gpu_ra; gpu_ra.worst_es([[1, 2]], 0.5).to_csv('/dev/stdout')", stdout=file)
    assert log.read_text().startswith("earlier\nmeasure")
    bound, _ = ra.worst_es([[1, 2]], 0.5), os.mkfifo(pipe := claims.with_name("pipe"))
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        bound.save(pipe)
    assert pipe.is_fifo()
    log.write_bytes(received.result())
    assert ra.Bound.load(log) == bound
    log.chmod(0o600)
    bound.save(log)
    assert stat.S_IMODE(log.stat().st_mode) == 0o600


def test_a_misleading_name_and_our_own_json_are_explained(tmp_path):
    bound = ra.worst_es([[1, 2]], 0.5)
    with pytest.warns(UserWarning, match="written as CSV"):
        bound.to_csv(tmp_path / "out.xlsx")
    bound.to_json(tmp_path / "out.json")
    with pytest.raises(ValueError, match="is JSON"):
        ra.Bound.load(tmp_path / "out.json")


def test_a_checkpoint_tells_apart_two_laws_with_seven_quantiles_in_common(tmp_path):
    def solve(counts):
        law = stats.rv_histogram((counts, np.arange(9.0)), density=False)
        return ra.worst_var([law()] * 3, 0.3, n_rows=200, checkpoint=tmp_path / "run.ra")

    assert solve([16, 1, 3, 12, 1, 3, 12, 16]) == solve([16, 1, 3, 12, 1, 3, 12, 16])
    with pytest.raises(ValueError, match="another problem"):
        solve([16, 3, 1, 12, 3, 1, 12, 16])


@linux
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_is_not_left_waiting_for_another_thread():
    inside, done = threading.Event(), threading.Event()

    def hold():
        with quietly():
            inside.set()
            done.wait()

    threading.Thread(target=hold).start()
    inside.wait()
    if not (child := os.fork()):
        threading.Timer(10, os._exit, [1]).start()
        with quietly():
            os._exit(0)
    done.set()
    assert os.waitpid(child, 0)[1] == 0


@linux
def test_ulimit_is_a_memory_limit():
    code = (
        "import resource; from gpu_ra._engine.host import free_host_bytes as free\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, -1)); print(free())"
    )
    assert 2**26 < int(python(code, capture_output=True).stdout) <= 2**27


def test_a_cache_that_cannot_be_written_is_done_without(monkeypatch):
    caching = pytest.importorskip("numba.core.caching")
    from gpu_ra.cpu_fallback._jit import compiled

    def refuse(*_):
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", refuse)
    assert compiled(lambda x: x + 1)(1) == 2


def test_limits_on_a_portfolio(tmp_path, monkeypatch):
    path = tmp_path / "book.toml"
    keys = ["risks.a" + ".severity" * k for k in range(400)]
    path.write_text("".join(f"[{key}]\nfrequency = {{sample = [1]}}\n" for key in keys))
    with pytest.raises(ValueError, match="nested"):
        ra.read_portfolio(path)
    monkeypatch.setattr(portfolio_file, "MAX_RISKS", 10)
    state = "[states.{}]\nweight = 1\nrisks.a = {{sample = [1], count = 6}}\n"
    path.write_text(state.format("calm") + state.format("rough"))
    with pytest.raises(ValueError, match="in all its states"):
        ra.read_portfolio(path)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var])
def test_a_result_by_theorem_is_pickled_without_its_coupling(function):
    risks = [stats.lomax(2 + k / 200) for k in range(200)]
    assert len(pickle.dumps(function(risks, 0.99))) < 10**6
    copy = pickle.loads(pickle.dumps(bound := function(risks[:3], 0.99)))
    assert copy == bound
    assert (copy.scenarios() == bound.scenarios()).all()


def test_logs_name_each_job_and_end_with_its_outcome(caplog):
    caplog.set_level(logging.INFO, "gpu_ra")
    ra.run_batch([ra.Job(ra.worst_var, [stats.lomax(2)] * 3, level) for level in (0.99, 2)])
    first = [text for text in caplog.messages if text.startswith("job 0: ")]
    assert "proven in" in first[-1]
    assert caplog.messages[-1].startswith("job 1: failed: ValueError")


def test_an_old_dlpack_producer_gets_a_remedy():
    class Old:
        def __dlpack__(self, stream=None):
            raise AssertionError

        def __dlpack_device__(self):
            return 2, 0

    with pytest.raises(TypeError, match="too old.*cpu"):
        ra.worst_var(Old(), 0.9)


def test_a_write_clears_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    (tmp_path / "a.json.0123456789ab.partial").write_text("torn")
    (kept := tmp_path / "a.json.mine.partial").write_text("the user's")
    with replacing(tmp_path / "a.json") as live:
        live.write(b"last")
        live.flush()
        with replacing(tmp_path / "a.json") as other:
            other.write(b"first")
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == {
        "a.json": "last",
        kept.name: "the user's",
    }
