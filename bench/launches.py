"""``python -m bench.launches`` counts what whole jobs would ask of a GPU, on a machine with none.

The CUDA engine plans each operation, and its launches are listed and not run. The compiled engine
then does the work, so that the job takes its true course.
"""

import warnings

import numpy as np

import gpu_ra as ra
from bench import firm, large
from bench.cases import LEVEL, paretos
from bench.node.meter import Counter
from gpu_ra._engine import selection
from gpu_ra._engine.cuda_engine import CudaEngine
from tests.emulator.device import EmulatedDevice
from tests.emulator.distant import Distant

MEMORY = 80 * 10**9


class Planned(Distant):
    def __init__(self):
        super().__init__()
        device = EmulatedDevice()
        device.memory = device.largest_allocation = self._device.largest_allocation = MEMORY
        device.execute = lambda *launch: None
        self.counter = Counter(device)
        self._planner = CudaEngine(self.counter)

    def free_bytes(self):
        return MEMORY

    def download(self, array):
        return self.counter.download(array)

    def __getattr__(self, name):
        def operation(*given, **named):
            with np.errstate(all="ignore"):
                getattr(self._planner, name)(*given, **named)
            return Distant.__getattr__(self, name)(*given, **named)

        return operation


def of_large(name):
    question, maker, n_risks = large.JOBS[name]
    return lambda **on: question(maker(np.random.default_rng([0, n_risks]), n_risks)(), **on)


def table(n_rows, n_risks):
    return np.random.default_rng(0).lognormal(size=(n_rows, n_risks))


JOBS = {
    "worst VaR, 1,000 laws x 2^19 fixed rows": lambda **on: ra.worst_var(
        paretos(1000), LEVEL, n_rows=2**19, max_sweeps=1, **on
    ),
    "rearrange, 2^20 x 24": lambda **on: ra.rearrange(table(2**20, 24), **on),
    "worst VaR, 200,000 x 60": lambda **on: ra.worst_var(table(200_000, 60), 0.995, **on),
    "best VaR, 200,000 x 60": lambda **on: ra.best_var(table(200_000, 60), 0.995, **on),
    **{name: of_large(name) for name in large.JOBS if name.startswith(("best ES", "least"))},
    **{
        name: lambda name=name, **on: firm.work(name)(**on)
        for name in ("report, 200,000 x 60 in 12 units", "200 what-if tables")
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, job in JOBS.items():
        engine = Planned()
        selection.cuda_engine = lambda number=None, engine=engine: engine
        job(backend="cuda")
        found = engine.counter
        print(f"{name:42}{found.blocks:5} blocks{found.launches:7,} launches{found.waits:5} waits")
