"""The compiled engine: the NumPy engine with its loops in machine code, on several threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.contract import SEAT_BITS, Formula, Hands, Moments, Seating, Slab
from gpu_ra._engine.host import get_num_threads
from gpu_ra._types import Floats, Integers
from gpu_ra.cpu_fallback import _compiled_groups as grouped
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

        def fill_some(part: slice) -> None:
            fill(tables[part], Formula(formula.family, formula.parameters[part]), bottom, top)

        _by_columns(fill_some, *tables.shape)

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
                _together(
                    [partial(_sweep, batch[k::n_threads], n_sweeps, 1) for k in range(n_threads)]
                )
        else:
            _sweep(slabs, n_sweeps, n_threads)

    def hand_bytes(self, n_rows: int) -> int:
        """A card that fits 32 bits takes the place of its cell in the order."""
        return 0 if n_rows <= 2 ** (32 - SEAT_BITS) else 8 * n_rows

    def deal(self, slab: Slab, seating: Seating) -> Hands:
        order, starts = slab.order, contract.group_starts(slab.n_rows)
        wide = self.hand_bytes(slab.n_rows)
        cards = np.empty(order.shape, np.uint64) if wide else order.view(np.uint32)

        def deal(part: slice) -> None:
            cursors = np.empty(len(seating.rows), np.uint32)
            piles = np.empty(cursors.size * grouped.PILE_STRIDE, cards.dtype)
            grouped.deal(order[part], seating.seats, starts, cards[part], piles, cursors)

        _by_columns(deal, *order.shape)
        return Hands(slab, seating, cards)

    def sweep_groups(self, batch: Sequence[Hands], groups: slice) -> None:
        for hands in batch:
            first, stop, _ = groups.indices(len(hands.seating.rows))
            cells = hands.slab.n_columns * (stop - first) * contract.GROUP_ROWS
            n_threads = max(1, min(get_num_threads(), stop - first, cells // _CELLS_PER_THREAD))
            edges = [first + (stop - first) * k // n_threads for k in range(n_threads + 1)]
            step = max(1, _CELLS_PER_CALL // hands.slab.n_rows)
            for start in range(0, hands.slab.n_columns, step):
                columns = slice(start, start + step)
                _together([partial(_sweep_groups, hands, columns, *own) for own in pairwise(edges)])

    def gather(self, hands: Hands) -> None:
        order, starts = hands.slab.order, contract.group_starts(hands.slab.n_rows)

        def gather(part: slice) -> None:
            spare = np.empty_like(order[0])
            grouped.gather(order[part], hands.seating.rows, starts, hands.cards[part], spare)

        _by_columns(gather, *order.shape)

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


def _sweep_groups(hands: Hands, columns: slice, first: int, stop: int) -> None:
    slab, seating, cards = hands
    starts = contract.group_starts(slab.n_rows)[first : stop + 1]
    sums = seating.running[first:stop], seating.fresh[first:stop]
    source, work = slab.source[columns], grouped.Workspace.new()
    grouped.sweep(slab.values, source, cards[columns], starts, *sums, slab.key, work)


def _pieces(slab: Slab) -> Iterator[Slab]:
    step = max(1, _CELLS_PER_CALL // slab.n_rows)
    return (slab.columns(start, start + step) for start in range(0, slab.n_columns, step))


def _by_columns(work: Callable[[slice], None], n_columns: int, n_rows: int) -> None:
    """Do the work in short batches of columns, each as one range for every thread."""
    n_threads = max(1, min(get_num_threads(), n_columns * n_rows // _CELLS_PER_THREAD))
    step = max(1, min(_CELLS_PER_CALL // 4 // n_rows, -(-n_columns // n_threads)))
    calls = [partial(work, slice(start, start + step)) for start in range(0, n_columns, step)]
    for k in range(0, len(calls), n_threads):
        _together(calls[k : k + n_threads])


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
