"""Run the self-check in a process that has a sanitizer loaded."""

import os
import re
import subprocess
import sys
from pathlib import Path

from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.self_check import disagreements
from tests.emulator.device import EmulatedDevice

LIBRARIES = {"address": "libasan.so", "thread": "libtsan.so"}


def replacing(file, old, new, occurrence=0):
    """An edit of one place in one source."""

    def edit(name, source):
        if name != file:
            return source
        start, stop = list(re.finditer(re.escape(old), source))[int(occurrence)].span()
        return source[:start] + new + source[stop:]

    return edit


def run_sanitized(mode, sizes, *edit):
    """The finished process. Its status is 0 only if results match and nothing is reported."""
    query = ["g++", f"-print-file-name={LIBRARIES[mode]}"]
    library = subprocess.run(query, capture_output=True, text=True, check=True).stdout.strip()
    environment = os.environ | {
        "LD_PRELOAD": library,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # ThreadSanitizer cannot map its shadow under the widest address randomisation.
    fixed_layout = ["setarch", "-R"] if _can_fix_layout() else []
    arguments = [mode, ",".join(map(str, sizes)), *map(str, edit)]
    command = [*fixed_layout, sys.executable, "-m", __spec__.name, *arguments]
    root = Path(__file__).parents[2]
    return subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)


def _can_fix_layout():
    return subprocess.run("setarch -R true", shell=True, capture_output=True).returncode == 0


if __name__ == "__main__":
    mode, sizes, *edit = sys.argv[1:]
    device = EmulatedDevice(mode=mode, edit=replacing(*edit) if edit else None)
    sys.exit(disagreements(CudaEngine(device), [int(n) for n in sizes.split(",")]) or 0)
