"""Worst and best VaR and best ES of real input on the GPU: equal to the host's, and verified."""

import sys
import traceback
import warnings
from functools import partial
from pathlib import Path

from scipy import stats

import gpu_ra as ra
from bench.node.meter import HOST, measured

ROOT = Path(__file__).parents[2]
DANISH = ROOT.parent / "shared" / "data" / "danishmulti.csv"
LEVEL = 0.99


def manual_table():
    """The model of docs/model.md."""
    laws = {
        "mortality": stats.lognorm(0.5, scale=20),
        "lapse": stats.lognorm(0.7, scale=10),
        "storm": stats.lomax(3, scale=30),
        "motor": stats.gamma(4, scale=5),
    }
    return ra.copula_table(laws, 0.25, size=20_000)


def inputs():
    yield "oprisk.toml", ra.read_portfolio(ROOT / "docs" / "examples" / "oprisk.toml")
    if DANISH.exists():
        yield "Danish fires", ra.read_losses(DANISH, columns=["Building", "Contents", "Profits"])
    else:
        yield "the manual's table", manual_table()


def check(ask, risks):
    ours, truth = (measured(partial(ask, backend=backend)) for backend in ("cuda", HOST))
    print(f"  {ours.bound!r}")
    print(f"  {ours.backend}: {ours.seconds:.2f} s and {ours.launches:,} launches")
    print(f"  {HOST}: {truth.seconds:.2f} s")
    ends = [(x.bound.lower, x.bound.upper, x.bound.sweeps) for x in (ours, truth)]
    assert ours.bound.backend == "cuda", f"it ran on {ours.bound.backend}"
    assert ends[0] == ends[1], f"the host gives {truth.bound!r}"
    print(f"  equal to {HOST}, and verified:", "; ".join(ra.verify(ours.bound, risks).sources))
    return ours.launches


def main(small):
    warnings.simplefilter("ignore", ra.ConvergenceWarning)
    options, failures, launches = {"rtol": 0.005} if small else {}, 0, 0
    for name, risks in inputs():
        # The first closes by theorem for fitted laws, so the second asks for a rearrangement.
        for function, more in (
            (ra.worst_var, {}),
            (ra.worst_var, {"method": "column"}),
            (ra.best_var, {}),
            (ra.best_es, {}),
        ):
            print(f"{name}: {function.__name__}", *(f"{key}={x}" for key, x in more.items()))
            try:
                launches += check(partial(function, risks, LEVEL, **options, **more), risks)
            except Exception:
                traceback.print_exc()
                failures += 1
    print(f"{failures} failures; {launches:,} launches")
    return int(failures > 0 or launches == 0)


if __name__ == "__main__":
    sys.exit(main("--small" in sys.argv))
