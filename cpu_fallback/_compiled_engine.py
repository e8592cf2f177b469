"""The compiled engine: the NumPy engine with its loops in machine code, on several threads."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.by_row import OFFERS, SparseRows
from gpu_ra._engine.contract import Moments, Slab, Tiles
from gpu_ra._engine.host import get_num_threads, in_threads
from gpu_ra._engine.laws import Cells, Fill, Panels, Samples
from gpu_ra._engine.queries import Query, Term
from gpu_ra._types import Floats, Integers
from gpu_ra.cpu_fallback import _compiled_by_row as by_row
from gpu_ra.cpu_fallback import _compiled_laws as laws
from gpu_ra.cpu_fallback import _compiled_loops as loops
from gpu_ra.cpu_fallback import _compiled_queries as queries
from gpu_ra.cpu_fallback import _compiled_sweep as sweeps
from gpu_ra.cpu_fallback import _compiled_tiles as tiled
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

_ROWS_PER_MEMBER = 2**13  # with fewer, a team waits more than it sorts
_CELLS_PER_THREAD = 2**16  # with fewer, starting a thread costs more than it saves
_CELLS_PER_POINT = 4  # a query at one point costs as much
_LAYERS_PER_CELL = 4  # and so do this many values of a table
_CELLS_PER_CALL = 2**24  # compiled code cannot be interrupted, so calls are kept this short


class CompiledEngine(NumpyEngine):
    """Each method gives exactly what the one that it overrides would."""

    name = "cpu"

    def fill(self, out: Floats, request: Fill) -> None:
        batch, source, ends, cells, grid = request
        lines = out.reshape(len(out), -1)
        fill: Any = laws.fill_from_panels if isinstance(batch, Panels) else laws.fill_from_samples

        def some(k: slice) -> None:
            own = cells._replace(starts=cells.starts[k])
            fill(lines[k], batch, source[k], ends[k], own, grid, laws.workspace())

        _by_columns(some, *lines.shape)

    def read(self, out: Floats, query: Query) -> None:
        batch = query.laws
        read: Any = queries.read_panels if isinstance(batch, Panels) else queries.read_samples

        def some(k: slice) -> None:
            own = query._replace(source=query.source[k], points=query.points[k])
            read(out[0, k], out[-1, k], batch, own)

        if _CELLS_PER_POINT * query.points.size < _CELLS_PER_THREAD:  # as most are
            read(out[0], out[-1], batch, query)
        else:
            _by_columns(some, len(query.points), _CELLS_PER_POINT * query.points.shape[1])

    def running_sums(self, out: Floats, samples: Samples, term: Term) -> None:
        count = len(samples.layout)

        def some(k: slice) -> None:
            queries.running_sums(out, samples, int(term), k.start, min(k.stop, count))

        _by_columns(some, count, -(-samples.values.size // count))

    def take(self, out: Floats, sorted_columns: Floats, source: Integers, cells: Cells) -> None:
        def some(k: slice) -> None:
            tiled.take(out[k], sorted_columns, source[k], cells._replace(starts=cells.starts[k]))

        _by_columns(some, len(out), out[0].size)

    def shuffle(self, slab: Slab, seed: int) -> None:
        keys = contract.shuffle_keys(seed, slab.first_column, slab.n_columns)
        window = [np.uint32(x) for x in contract.shuffle_window(slab.n_rows)]
        _by_columns(lambda k: loops.shuffle(slab.order[k], keys[k], *window), *slab.order.shape)

    def accumulate(self, slab: Slab) -> None:
        for piece in _pieces(slab):
            loops.accumulate(piece.values, piece.source, piece.order, piece.sums)

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        cells = [n_sweeps * slab.order.size for slab in slabs]
        n_threads = min(get_num_threads(), sum(cells) // _CELLS_PER_THREAD)
        if len(slabs) >= n_threads > 1 and max(cells) <= _CELLS_PER_CALL:
            for start in range(0, len(slabs), 4 * n_threads):
                batch = slabs[start : start + 4 * n_threads]
                in_threads(
                    [partial(_sweep, batch[k::n_threads], n_sweeps, 1) for k in range(n_threads)]
                )
        else:
            _sweep(slabs, n_sweeps, n_threads)

    def sweep_tiles(self, batch: Sequence[Tiles]) -> None:
        for tiles in batch:
            n_tiles, step = len(tiles.running), max(1, _CELLS_PER_CALL // tiles.running.size)
            for start in range(0, len(tiles.steps), step):
                part = tiles._replace(steps=tiles.steps[start : start + step])
                n_threads = min(n_tiles, _threads_for(len(part.steps) * tiles.running.size))
                shares = pairwise(n_tiles * k // n_threads for k in range(n_threads + 1))
                in_threads(
                    [partial(tiled.sweep, part, *own, tiled.Workspace.new()) for own in shares]
                )

    def join_tiles(self, order: Integers, tile_orders: Any, ranks: Cells, first_row: int) -> None:
        def some(k: slice) -> None:
            tiled.join(order[k], tile_orders[k], ranks._replace(starts=ranks.starts[k]), first_row)

        _by_columns(some, len(tile_orders), tile_orders[0].size)

    def pick(self, out: Integers, order: Integers, marks: Any, cells: Cells) -> None:
        def some(k: slice) -> None:
            tiled.pick(out[k], order[k], marks, cells._replace(starts=cells.starts[k]))

        _by_columns(some, *order.shape)

    def move_rows(self, slab: Slab, old: Integers, new: Integers) -> None:
        loops.move_rows(slab.order, old, new, np.empty_like(old))

    def move_to_end(self, order: Integers, firsts: Integers, rows: Integers, last: bool) -> None:
        def some(k: slice) -> None:
            marks = np.zeros(order.shape[1], np.uint8)
            loops.move_to_end(order[k], firsts[k.start :], rows, marks, last)

        _by_columns(some, *order.shape)

    def trade(self, sparse_rows: SparseRows, ranked: Integers, n_pairs: int, turn: int) -> None:
        def some(k: slice) -> None:
            own = k.start, min(k.stop, n_pairs)
            by_row.trade(sparse_rows, ranked, n_pairs, turn, *own, np.empty(OFFERS))

        _by_columns(some, n_pairs, 2 * OFFERS)

    def add_layers(self, out: Floats, table: Floats, lows: Floats, width: float) -> None:
        def some(k: slice) -> None:
            by_row.add_layers(out[k], table[k], lows, float(width))

        _by_columns(some, len(table), -(-table.shape[1] // _LAYERS_PER_CELL))

    def weight_above(self, table: Floats, weights: Floats, bars: Floats) -> Floats:
        parts: list[Floats] = []

        def some(k: slice) -> None:
            parts.append(found := np.zeros(bars.shape))
            by_row.weight_above(found, table[k], weights[k], bars)

        _by_columns(some, len(table), -(-table.shape[1] // _LAYERS_PER_CELL))
        return sum(parts, np.zeros(bars.shape))

    def moments(self, sums: Floats) -> Moments:
        strips = np.empty((contract.strip_count(sums.size), 4))
        loops.strip_moments(sums, strips, np.empty((4, contract.LANES)))
        return contract.join_strips(strips, float(sums[0]), sums.size)

    def match(self, x: Floats, y: Floats) -> Integers:
        partners = np.empty(x.size, dtype=np.int32)
        loops.match(x, y, partners, np.empty_like(partners))
        return partners


def _sweep(slabs: Sequence[Slab], n_sweeps: int, n_threads: int) -> None:
    for slab in slabs:
        team_size = max(1, min(n_threads, slab.n_rows // _ROWS_PER_MEMBER))
        work = sweeps.Workspace.sized(slab.n_rows, team_size)
        for piece in list(_pieces(slab)) * n_sweeps:
            arrays = piece.values, piece.source, piece.order, piece.sums, piece.key, work
            if slab.n_rows <= sweeps.FEW_ROWS:
                sweeps.sweep_few_rows(*arrays)
            else:
                work.signal[0] = 0
                members = [partial(sweeps.sweep_as_team, k, *arrays) for k in range(team_size)]
                in_threads(members, work.dismiss)


def _threads_for(n_cells: int) -> int:
    return max(1, min(get_num_threads(), n_cells // _CELLS_PER_THREAD))


def _pieces(slab: Slab) -> Iterator[Slab]:
    step = max(1, _CELLS_PER_CALL // slab.n_rows)
    return (slab.columns(start, start + step) for start in range(0, slab.n_columns, step))


def _by_columns(work: Callable[[slice], None], n_columns: int, n_rows: int) -> None:
    """Do the work in short batches of columns, each as one range for every thread."""
    n_threads = _threads_for(n_columns * n_rows)
    step = max(1, min(_CELLS_PER_CALL // 4 // n_rows, -(-n_columns // n_threads)))
    calls = [partial(work, slice(start, start + step)) for start in range(0, n_columns, step)]
    for k in range(0, len(calls), n_threads):
        in_threads(calls[k : k + n_threads])
