"""An engine against the NumPy engine, on inputs that reach every kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine, Formula, Key, Slab
from gpu_ra._engine.formulas import STANDARD_QUANTILES
from gpu_ra._engine.kernel_table import TILE
from gpu_ra._engine.rows import seat_rows
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

QUICK_SIZES = (33, 2 * TILE + 1)
THOROUGH_SIZES = (1, 31, 33, TILE - 1, TILE, TILE + 1, 5 * TILE + 7, 300 * TILE + 1)


def disagreements(engine: Engine, sizes: Sequence[int] = QUICK_SIZES) -> list[str]:
    """The operations whose results differ from the NumPy engine's, with the size at which."""
    faults = []
    for n_rows in sizes:
        expected, found = _exercise(NumpyEngine(), n_rows), _exercise(engine, n_rows)
        for name, truth in expected.items():
            tolerance = 1e-11 if name.startswith("fill") else 0.0
            if not np.allclose(found[name], truth, rtol=tolerance, atol=0.0):
                faults.append(f"{name} at {n_rows} rows")
    return faults


def _exercise(engine: Engine, n_rows: int) -> dict[str, Any]:
    """Each step starts from clean data, so that one fault cannot send the next out of bounds."""
    rng = np.random.default_rng(n_rows)
    tied = np.round(rng.normal(size=n_rows)) * 0.5  # with zeros of both signs
    values = np.sort([rng.pareto(0.8, n_rows), tied, rng.normal(size=n_rows)])
    order = rng.permuted(np.tile(np.arange(n_rows, dtype=np.int32), (3, 1)), axis=1)
    sums = np.bincount(order.ravel(), values.ravel())
    key = Key.up_to(3 * abs(values).max(), fine=n_rows % 3 == 0)
    results: dict[str, Any] = {}

    def check(name: str, method: Any, *arguments: Any) -> None:
        arrays = values, np.arange(3, dtype=np.int32), order.copy(), sums.copy()
        table, source, rows, totals = map(engine.upload, arrays)
        method(Slab(table, source, rows, totals, key), *arguments)
        results[name] = np.append(engine.download(rows), engine.download(totals))

    def sweep_groups(slab: Slab) -> None:
        hands = engine.deal(slab, seating := seat_rows(engine, slab.sums, key))
        for turn in (slice(1), slice(1, None)):
            engine.sweep_groups([hands], turn)
        engine.gather(hands)
        engine.xp.copyto(slab.sums, engine.xp.take(seating.fresh, seating.seats))

    check("shuffle", engine.shuffle, 7)
    check("accumulate", engine.accumulate)
    check("sweep", lambda slab: engine.sweep([slab], 2))  # the second is replayed
    check("sweep_groups", sweep_groups)
    check("move_rows", engine.move_rows, engine.upload(order[0]), engine.upload(order[1]))
    results["moments"] = engine.moments(engine.upload(sums))
    above = np.sort(values[1] + np.round(values[0]))
    results["match"] = engine.download(engine.match(engine.upload(values[1]), engine.upload(above)))
    p = np.geomspace(1e-12, 0.4, min(n_rows, 40))
    for family in STANDARD_QUANTILES:
        tables = engine.xp.empty((2, 2 * p.size), np.float64)
        engine.fill(tables, Formula(family, np.array([[0.7, 0, 2], [2.5, 0, 1]])), p, p)
        results[f"fill {family}"] = engine.download(tables)
    return results
