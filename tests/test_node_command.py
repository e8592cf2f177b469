""".ci/gpu keeps going, keeps its time, and never passes a stand-in off as a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.node import __main__ as node
from gpu_ra._engine.selection import gpu_present

ROOT = Path(__file__).parents[1]
without_gpu = pytest.mark.skipif(gpu_present(), reason="there is a GPU")


def python(code):
    return [[sys.executable, "-c", code]]


@without_gpu
def test_with_no_gpu_it_says_so_and_fails(tmp_path):
    environment = os.environ | {"PYTHON": sys.executable}
    command = [ROOT / ".ci" / "gpu", "out"]
    finished = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (finished.returncode, finished.stdout.split(" (")[0]) == (2, "no GPU was found")
    assert (tmp_path / "out" / "summary.txt").read_text() == finished.stdout


def test_a_stage_that_fails_or_hangs_does_not_stop_the_others(tmp_path, monkeypatch):
    stages = [
        node.Stage("hangs", 1, python("import time; print('so far'); time.sleep(99)")),
        node.Stage("fails", 50, python("1 / 0")),
        node.Stage("passes", 50, python("import tempfile; print(tempfile.mkdtemp())")),
    ]
    monkeypatch.setattr(node, "SECONDS", 102)
    monkeypatch.setattr(node, "stages", lambda *_: stages)
    assert node.main(["--rehearse", str(tmp_path)]) == 1
    heading, *lines = (tmp_path / "summary.txt").read_text().splitlines()
    assert [line[12:24].strip() for line in lines] == ["OUT OF TIME", "FAILED", "passed"]
    assert "REHEARSAL" in heading
    assert "so far" in (tmp_path / "hangs.txt").read_text()
    assert not Path((tmp_path / "passes.txt").read_text().split()[-1]).exists()


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        ("exit 0", "passed"),
        ('test "$2" = memcheck', "FAILED"),
        ("echo Error: Device not supported; exit 1", "skipped"),
    ],
)
def test_compute_sanitizer_is_run_for_overruns_and_races(tmp_path, monkeypatch, script, outcome):
    (tool := tmp_path / "compute-sanitizer").write_text(f"#!/bin/sh\n{script}\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    stage = node.sanitizer(["program"], rehearse=False)
    assert node.run(stage, tmp_path / "out.txt", "", {}, 60) == outcome


def test_the_stages_fit_eight_minutes_and_eight_files(tmp_path):
    stages = node.stages(tmp_path, rehearse=True)
    assert sum(stage.seconds for stage in stages) <= node.SECONDS < 8 * 60
    assert len([*stages, "summary.txt", "doctor.json"]) <= 8


@without_gpu
@pytest.mark.parametrize("launcher", [[], ["tests.emulator.rehearse"]])
def test_gpu_tests_fail_without_hardware(launcher):
    test = "tests/engine/test_gpu.py::test_a_matching_on_a_gpu_stays_there"
    command = [sys.executable, "-m", *launcher, "pytest", "-m", "gpu", test]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 1
    assert ("given the stand-in" if launcher else "no usable GPU") in finished.stdout
