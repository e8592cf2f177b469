"""The compiled engine: the NumPy engine with its loops in machine code, on several threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.contract import Formula, Moments, Slab
from gpu_ra._engine.host import get_num_threads
from gpu_ra._types import Floats, Integers
from gpu_ra.cpu_fallback import _compiled_loops as loops
from gpu_ra.cpu_fallback import _compiled_sweep as sweeps
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

_ROWS_PER_MEMBER = 2**13  # with fewer, a team waits more than it sorts
_CELLS_PER_THREAD = 2**16  # with fewer, starting a thread costs more than it saves
_CELLS_PER_CALL = 2**24  # compiled code cannot be interrupted, so calls are kept this short


class CompiledEngine(NumpyEngine):
    """Tables are still filled by NumPy, so that both CPU engines hold the very same values."""

    name = "cpu"

    def fill(self, tables: Floats, formula: Formula, bottom: Floats, top: Floats) -> None:
        fill = super().fill
        for parts in _batches(*tables.shape):
            _together(
                [
                    partial(
                        fill,
                        tables[a:b],
                        Formula(formula.family, formula.parameters[a:b]),
                        bottom,
                        top,
                    )
                    for a, b in parts
                ]
            )

    def shuffle(self, slab: Slab, seed: int) -> None:
        keys = contract.shuffle_keys(seed, slab.first_column, slab.n_columns)
        window = [np.uint32(x) for x in contract.shuffle_window(slab.n_rows)]
        for parts in _batches(slab.n_columns, slab.n_rows):
            _together(
                [partial(loops.shuffle, slab.order[a:b], keys[a:b], *window) for a, b in parts]
            )

    def accumulate(self, slab: Slab) -> None:
        for piece in _pieces(slab):
            loops.accumulate(piece.values, piece.source, piece.order, piece.sums)

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        cells = [n_sweeps * slab.order.size for slab in slabs]
        n_threads = min(get_num_threads(), sum(cells) // _CELLS_PER_THREAD)
        if len(slabs) >= n_threads > 1 and max(cells) <= _CELLS_PER_CALL:
            for start in range(0, len(slabs), 4 * n_threads):
                batch = slabs[start : start + 4 * n_threads]
                _together(
                    [partial(_sweep, batch[k::n_threads], n_sweeps, 1) for k in range(n_threads)]
                )
        else:
            _sweep(slabs, n_sweeps, n_threads)

    def move_rows(self, slab: Slab, old: Integers, new: Integers) -> None:
        loops.move_rows(slab.order, old, new, np.empty_like(old))

    def moments(self, sums: Floats) -> Moments:
        tiles = np.empty((contract.tile_count(sums.size), 4))
        loops.tile_moments(sums, tiles, np.empty((4, contract.LANES)))
        return contract.join_tiles(tiles, float(sums[0]), sums.size)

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
                _together(members, work.dismiss)


def _pieces(slab: Slab) -> Iterator[Slab]:
    step = max(1, _CELLS_PER_CALL // slab.n_rows)
    return (slab.columns(start, start + step) for start in range(0, slab.n_columns, step))


def _batches(n_columns: int, n_rows: int) -> Iterator[list[tuple[int, int]]]:
    """Short batches of columns, each as one range of columns for every thread."""
    n_threads = max(1, min(get_num_threads(), n_columns * n_rows // _CELLS_PER_THREAD))
    step = max(1, min(_CELLS_PER_CALL // 4 // n_rows, -(-n_columns // n_threads)))
    ranges = [(start, start + step) for start in range(0, n_columns, step)]
    return (ranges[k : k + n_threads] for k in range(0, len(ranges), n_threads))


def _together(
    calls: Sequence[Callable[[], None]], give_up: Callable[[], None] | None = None
) -> None:
    """Run the first call on this thread, which keeps its core, and each other on a new one."""
    if len(calls) == 1:
        return calls[0]()
    with ThreadPoolExecutor(len(calls) - 1, thread_name_prefix="gpu_ra") as pool:
        try:
            futures = [pool.submit(call) for call in calls[1:]]
            calls[0]()
        finally:
            if give_up:
                give_up()
    for future in futures:
        future.result()
