"""Resident memory, as Linux counts it."""

from pathlib import Path


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def peak_growth(call):
    """The call's result, and how far the process's resident memory rose at its peak."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    return call(), resident("VmHWM") - before
