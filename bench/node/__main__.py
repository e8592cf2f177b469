"""Run each stage in a process of its own, within its share of the time, and keep its output.

This file imports only the standard library, so that it can say which package a node lacks.
"""

import argparse
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PACKAGES = "numpy", "scipy", "cupy", "pytest"
SECONDS = 460  # for all the stages, which leaves a margin within eight minutes
REHEARSAL = "REHEARSAL on the PTX executor, at small sizes. No figure here is a GPU's."
#: Where libraries would otherwise leave files behind.
SCRATCH_FOLDERS = (
    *("CUDA_CACHE_PATH", "CUPY_CACHE_DIR", "HYPOTHESIS_STORAGE_DIRECTORY", "MPLCONFIGDIR"),
    *("NUMBA_CACHE_DIR", "TMPDIR"),
)
PROBE = "import cupy; print(cupy.cuda.runtime.getDeviceProperties(0)['name'].decode())"


class Stage(NamedTuple):
    name: str  #: and of its file
    seconds: float  #: kept for it. It may also use what earlier stages have left over
    commands: list[list[str]]
    remark: str = ""


def stages(out, rehearse):
    python = [sys.executable, "-m", *["tests.emulator.rehearse"] * rehearse]
    small = ["--small"] * rehearse
    doctor = ["gpu_ra", "doctor", "--backend", "cuda", "--report", str(out / "doctor.json")]
    tests = ["pytest", "tests", "-m", "gpu", "-v", "-rs", "-p", "no:cacheprovider"]
    return [
        Stage("self-check", 60, [[*python, *doctor]]),
        Stage("main-job", 80, [[*python, "bench.node.main_job", *small]]),
        Stage("tests", 100, [[*python, *tests, *["--rehearse"] * rehearse]]),
        sanitizer([*python, "bench.node.unpooled"], rehearse),
        Stage("kernels", 40, [[*python, "bench.node.kernels", *small]]),
        Stage("jobs", 120, [[*python, "bench.node.jobs", *small]]),
    ]


def sanitizer(program, rehearse):
    if rehearse:
        return Stage("sanitizer", 60, [program], "its program alone, as the tool needs a GPU")
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    if not (
        tool := shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    ):
        return Stage("sanitizer", 0, [], "compute-sanitizer is not on this node")
    flags = ["--error-exitcode", "1", "--report-api-errors", "no"]
    checks = [[tool, "--tool", name, *flags, *program] for name in ("memcheck", "racecheck")]
    return Stage("sanitizer", 60, checks)


def run(stage, path, heading, environment, seconds):
    """How the stage ended. Its output reaches the file as it is printed."""
    deadline, outcome = time.monotonic() + seconds, "passed" if stage.commands else "skipped"
    path.write_text(f"{heading}\n{stage.remark}\n")
    environment = environment | {"STAGE_DEADLINE": str(time.time() + seconds)}
    for command in stage.commands:
        with path.open("a") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": subprocess.STDOUT}
            process = subprocess.Popen(
                command, cwd=ROOT, env=environment, process_group=0, **streams
            )
            try:
                outcome = "FAILED" if process.wait(deadline - time.monotonic()) else outcome
            except subprocess.TimeoutExpired:
                return "OUT OF TIME"
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    if stage.name == "sanitizer" and "Device not supported" in path.read_text(errors="replace"):
        return "skipped"
    return outcome


def obstacle_and_card(environment, rehearse):
    """Why no stage can run, if that is so; and what they would run on."""
    if missing := [name for name in PACKAGES if importlib.util.find_spec(name) is None]:
        return f"{sys.executable} lacks {', '.join(missing)}; set PYTHON to one that has them", ""
    if rehearse:
        return "" if shutil.which("g++") else "a rehearsal needs g++", REHEARSAL
    try:
        command = [sys.executable, "-c", PROBE]
        found = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    except subprocess.TimeoutExpired:
        return "no GPU answered within a minute", ""
    if found.returncode:
        why = found.stderr.strip().rpartition("\n")[2]
        return f"no GPU was found ({why}). --rehearse runs the stages without one", ""
    return "", f"On {found.stdout.strip()}"


def main(arguments=None):
    deadline = time.monotonic() + SECONDS
    parser = argparse.ArgumentParser(".ci/gpu", description="Check and time gpu_ra on a GPU node.")
    parser.add_argument("outdir", type=Path, help="where to write at most eight files")
    parser.add_argument("--rehearse", action="store_true", help="run on the CPU, at small sizes")
    given = parser.parse_args(arguments)
    (out := given.outdir.resolve()).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, (out / "summary.txt").open("w") as summary:

        def say(line):
            for stream in (sys.stdout, summary):
                print(line, file=stream, flush=True)

        environment = (
            {"GPU_RA_EXECUTOR_CACHE": scratch}
            | dict(os.environ)
            | dict.fromkeys(SCRATCH_FOLDERS, scratch)
            | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
            | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        )
        obstacle, heading = obstacle_and_card(environment, given.rehearse)
        say(obstacle or heading)
        if obstacle:
            return 2
        waiting, outcomes = stages(out, given.rehearse), []
        while waiting:
            stage, started = waiting.pop(0), time.monotonic()
            seconds = deadline - started - sum(later.seconds for later in waiting)
            outcomes.append(run(stage, out / f"{stage.name}.txt", heading, environment, seconds))
            spent = time.monotonic() - started
            say(f"{stage.name:12}{outcomes[-1]:12}{spent:4.0f} s  {stage.remark}".rstrip())
    return int(not {"passed", "skipped"}.issuperset(outcomes))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that scratch files are removed
    sys.exit(main())
