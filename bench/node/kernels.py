"""Each kernel's time and the bandwidth that it reaches; and our sweeps beside CuPy's argsort.

The bytes are those that a kernel cannot avoid reading and writing. Scattered ones cost a whole
sector each, so the bus carries more.
"""

import sys
import time

import numpy as np

import gpu_ra as ra
from bench import baseline
from bench.cases import LEVEL, paretos
from bench.node.meter import Timer
from gpu_ra._engine import queries
from gpu_ra._engine.by_row import SparseRows
from gpu_ra._engine.contract import TILE_ROWS, Key, Slab, Tiles
from gpu_ra._engine.cuda_engine import CudaEngine
from gpu_ra._engine.kernel_table import DIGITS, KERNELS, PASSES, TILE, UNSCANNED_TILES
from gpu_ra._engine.laws import LOWER, Cells, Fill, Samples, Window
from gpu_ra._laws.batches import Batches
from gpu_ra._matrix.grids import Grid
from gpu_ra._model.model import portfolio_of

ROWS, COLUMNS = 2**22, 8
#: Problems and rows, with the speed-up on the argsort version that each aims at.
AGAINST_ARGSORT = [(1, 2**22, 5), (200, 2**11, 20)]
KEY = Key.up_to(1e3)


def _slab(engine, n_columns, n_rows):
    """Every column has its own copy of the values."""
    xp, values = engine.xp, np.linspace(0, 1, n_rows) ** 2 * np.linspace(1, 2, n_columns)[:, None]
    lines, order = xp.arange(n_columns, dtype=np.int32), xp.empty(values.shape, np.int32)
    slab = Slab(engine.upload(values), lines, order, xp.zeros(n_rows), KEY)
    engine.shuffle(slab, 0)
    engine.accumulate(slab)
    return slab


# Each workload yields calls, with the bytes that each kernel moves in them.
def columns(engine, n_rows, n_columns):
    slab = _slab(engine, n_columns, n_rows)
    cells, rows = slab.order.size, engine.xp.array(slab.order[0])
    yield lambda: engine.shuffle(slab, 1), {"shuffle": 4 * cells}
    yield lambda: engine.accumulate(slab), {"spread_columns": 20 * cells, "add_columns": 8 * cells}
    yield lambda: engine.moments(slab.sums), {"strip_moments": 8 * n_rows}
    yield (
        lambda: engine.move_rows(slab, rows, slab.order[-1]),
        {"pair_up": 12 * n_rows, "move_rows": 12 * cells},
    )
    yield lambda: engine.match(slab.values[0], slab.values[-1]), {"bracket_depths": 32 * n_rows}


def sweeps(engine, n_rows, n_columns):
    tall = _slab(engine, n_columns, max(n_rows, UNSCANNED_TILES * TILE + 1))
    cells = tall.order.size
    yield (
        lambda: engine.sweep([tall], 1),
        {
            "take_out_and_count": 32 * cells,
            "count_digits": 4 * cells * (PASSES - 1),
            "scan_counts": 8 * DIGITS * PASSES * cells // TILE,
            "scatter_digits": 16 * cells * (PASSES - 1),
            "scatter_and_put_back": 36 * cells,
        },
    )
    short = [_slab(engine, 4 * n_columns, TILE) for _ in range(n_rows // TILE // 4)]
    yield lambda: engine.sweep(short, 1), {"sweep_in_block": 16 * n_rows * n_columns}


def tiles(engine, n_rows, n_columns):
    xp, slab, n_tiles = engine.xp, _slab(engine, n_columns, n_rows), n_rows // TILE_ROWS
    ranks = Cells(engine.upload(np.tile(np.arange(n_tiles), (n_columns, 1))), TILE_ROWS, n_tiles)
    values, cells = xp.empty((n_columns, n_tiles, TILE_ROWS)), slab.order.size
    yield lambda: engine.take(values, slab.values, slab.source, ranks), {"take_cells": 16 * cells}
    tile_orders, sums = xp.empty(values.shape, np.uint16), xp.zeros((2, n_tiles, TILE_ROWS))
    steps = np.arange(n_columns, dtype=np.int32)[:, None] - np.array([0, 0, 1], np.int32)
    added = Tiles(engine.upload(steps), values, tile_orders, tile_orders, sums[0], sums[1], KEY)
    yield lambda: engine.sweep_tiles([added]), {"sweep_tiles": 12 * cells}
    yield lambda: engine.join_tiles(slab.order, tile_orders, ranks, 0), {"join_tiles": 6 * cells}


def a_block_for_each_column(engine, n_rows, n_columns):
    """These kernels are given many short columns, as they are in use."""
    n_rows, n_columns = n_rows // 128, n_columns * 128
    xp, slab = engine.xp, _slab(engine, n_columns, n_rows)
    marked, cells = np.arange(n_rows) % 8 == 0, slab.order.size
    out, marks = xp.empty((n_columns, n_rows // 8), np.int64), engine.upload(marked.view(np.uint8))
    whole = Cells(xp.zeros((n_columns, 1), np.int64), n_rows)
    yield lambda: engine.pick(out, slab.order, marks, whole), {"pick_cells": 6 * cells}
    firsts, rows = engine.upload(np.arange(n_columns + 1)), xp.zeros(n_columns, np.int32)
    yield lambda: engine.move_to_end(slab.order, firsts, rows, True), {"move_to_end": 9 * cells}
    samples = _samples(engine, slab)
    sums = xp.empty(queries.first_sum(cells, n_columns))
    yield (
        lambda: engine.running_sums(sums, samples, queries.Term.RISING),
        {"running_sums": 9 * cells},
    )


def by_row(engine, n_rows, n_columns):
    xp, rng, cells = engine.xp, np.random.default_rng(0), n_rows * n_columns
    table, out = engine.upload(rng.random((n_rows, n_columns))), xp.empty(n_rows)
    yield lambda: engine.add_layers(out, table, table[0], 1.0), {"add_layers": 8 * cells}
    yield lambda: engine.weight_above(table, out, table[:1]), {"weight_above": 8 * cells}
    numbers, firsts = xp.arange(cells, dtype=np.int64), np.arange(0, cells + 1, n_columns)
    sums = engine.upload(np.linspace(1, 0, n_rows))
    sparse_rows = SparseRows(
        table.reshape(-1), numbers, xp.array(numbers), engine.upload(firsts), sums
    )
    ranked = xp.arange(n_rows, dtype=np.int32)
    yield lambda: engine.trade(sparse_rows, ranked, n_rows // 2, 1), {"trade": 16 * cells}


def laws(engine, n_rows, n_columns):
    xp, slab, grid = engine.xp, _slab(engine, n_columns, n_rows), Grid(0.0, 1.0, 0.0, "lower")
    batches = Batches.of(portfolio_of(paretos(n_columns)), None)
    batches.fit(grid.spans(n_rows))
    window = Window(0.0, 1.0, 0.0, float(n_rows), grid.split(n_rows), LOWER, False)
    whole, ends = Cells(xp.zeros((n_columns, 1), np.int64), n_rows), xp.zeros((n_columns, 2))
    points = engine.upload(np.tile(np.linspace(0.01, 0.99, n_rows), (n_columns, 1)))
    out, areas, cells = xp.empty((n_columns, 1, n_rows)), xp.zeros((1, 2)), slab.order.size
    for kind, batch, held, split in (
        ("panels", batches.polynomials(engine), 0, 0.5),
        ("samples", _samples(engine, slab), 8, queries.WHOLE),
    ):
        fill = Fill(batch, slab.source, ends, whole, window)
        yield lambda x=fill: engine.fill(out, x), {f"fill_from_{kind}": (8 + held) * cells}
        query = queries.Query(
            batch, areas, slab.source, points, queries.QUANTILE, False, False, split
        )
        lines = out.reshape(1, n_columns, n_rows)
        yield lambda x=query, y=lines: engine.read(y, x), {f"read_{kind}": (16 + held) * cells}


def _samples(engine, slab):
    layout = [[k * slab.n_rows, slab.n_rows, slab.n_rows, 1] for k in range(slab.n_columns)]
    return Samples(slab.values.reshape(-1), engine.upload(np.array(layout, np.int64)))


WORKLOADS = columns, sweeps, tiles, a_block_for_each_column, by_row, laws


def time_kernels(device, n_rows, n_columns, repeats):
    """Print a line for each kernel, from the last of some runs, and return their names."""
    engine, timed = CudaEngine(timer := Timer(device)), set()
    print(f"{n_rows * n_columns:,} cells\n{'kernel':22}{'launches':>9}{'ms':>10}{'GB/s':>10}")
    for workload in WORKLOADS:
        for call, sizes in workload(engine, n_rows, n_columns):
            for _ in range(repeats):
                timer.events.clear()
                call()
            for kernel, size in sizes.items():
                count, seconds = len(timer.events[kernel]), timer.seconds(kernel)
                print(f"{kernel:22}{count:9}{1e3 * seconds:10.3f}{size / seconds / 1e9:10.4g}")
            timed |= sizes.keys()
    return timed


def beside_argsort(n_problems, n_rows, repeats=3, n_risks=16):
    """The seconds for four sweeps of each problem: ours, and the textbook's on CuPy."""
    import cupy

    matrix = ra.QuantileMatrix.from_marginals(paretos(n_risks), n_rows, (LEVEL, 1), backend="cuda")
    columns = np.ascontiguousarray(matrix.to_numpy().T)
    start, descending = baseline.shuffled(columns, cupy), cupy.asarray(columns)[:, ::-1]

    def ours():
        found = ra.rearrange(matrix, "min", max_sweeps=4, restarts=n_problems)
        assert (found.backend, found.sweeps) == ("cuda", 4)

    def textbook():
        for _ in range(n_problems):
            shuffled = start.copy()
            sums = shuffled.sum(axis=0)
            for _ in range(4):
                sums = baseline.sweep(shuffled, descending, sums, cupy)
                float(sums.min())

    def seconds(call):
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    return [min(seconds(call) for _ in range(repeats)) for call in (ours, textbook)]


def main(small):
    from gpu_ra._engine.cupy_device import CupyDevice

    sizes = (4 * TILE, 2, 1) if small else (ROWS, COLUMNS, 3)
    assert time_kernels(CupyDevice(0), *sizes) == KERNELS.keys(), "a kernel has no workload"
    print(f"\n{'four sweeps':22}{'ours, s':>10}{'argsort, s':>12}{'speed-up':>10}")
    for n_problems, n_rows, _ in [(2, 500, 0)] if small else AGAINST_ARGSORT:
        ours, theirs = beside_argsort(n_problems, n_rows, repeats=1 if small else 2)
        print(
            f"{f'{n_problems} × {n_rows:,} rows':22}{ours:10.4f}{theirs:12.4f}{theirs / ours:10.3g}"
        )


if __name__ == "__main__":
    main("--small" in sys.argv)
