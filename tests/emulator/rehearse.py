"""``python -m tests.emulator.rehearse MODULE ...`` runs a module with the stand-in as its GPU."""

import os
import runpy
import sys
import traceback

from gpu_ra._cli import doctor
from gpu_ra._engine import selection, self_check
from tests.emulator.driver import Driver

SIZES = 33, 2049  # in one block, and across two

if __name__ == "__main__":
    driver, status = Driver(1, 2**32).install(), 0
    self_check.QUICK_SIZES = doctor.THOROUGH_SIZES = SIZES
    selection.disagreements = lambda engine: self_check.disagreements(engine, SIZES[:1])
    try:
        runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
    except SystemExit as end:
        status = end.code or 0
    except BaseException:
        traceback.print_exc()
        status = 1
    print(*driver.faults, sep="\n", end="", flush=True)
    os._exit(
        status or bool(driver.faults)
    )  # at a normal exit, CuPy would call the stand-in too late
