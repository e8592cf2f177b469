"""The self-check, for compute-sanitizer to watch.

CuPy's pool is turned off. An overrun would otherwise land unseen in the pool's own memory.
"""

import sys

import cupy

from gpu_ra._engine import self_check
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.cupy_device import CupyDevice

if __name__ == "__main__":
    cupy.cuda.set_allocator(None)
    faults = self_check.disagreements(CudaEngine(CupyDevice(0)), self_check.QUICK_SIZES)
    print("differs from NumPy in:" if faults else "every kernel equals NumPy", *faults, sep="\n")
    sys.exit(int(bool(faults)))
