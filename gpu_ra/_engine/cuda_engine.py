"""The CUDA engine: which kernels to launch, on what grid, in what order.

Scratch memory and the table of problems are made before a sweep's first launch. From there on
nothing is allocated, and the host never waits. The launches of a whole-column sweep name only
that table, so one graph of them serves every sweep of the same shape.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_ra._engine import contract
from gpu_ra._engine.by_row import SparseRows
from gpu_ra._engine.contract import Key, Moments, Slab, Tiles
from gpu_ra._engine.kernel_table import (
    DIGITS,
    PASSES,
    THREADS,
    TILE,
    UNSCANNED_TILES,
    check_arguments,
    check_array,
)
from gpu_ra._engine.laws import Cells, Fill, Panels, Samples
from gpu_ra._engine.queries import Query, Term
from gpu_ra._types import DeviceArray, Floats

_MAX_GRID_Y = 65_535
_SCRATCH_BYTES = 26  # a row
_FILLING_ROWS = 2**23  # these fill any device, so a larger batch would only take more scratch
_FILLING_THREADS = 2**18
_REMEMBERED_SHAPES = 16
_FILLED_BY_BLOCK = 16 * THREADS
_DENSE_BYTES = 2**28  # of columns that are spread out at once, to be added up


class Device(Protocol):
    """The thin layer that allocates, copies and launches. Tests swap it for a PTX executor."""

    xp: Any

    def download(self, array: DeviceArray) -> Any: ...

    def free_bytes(self) -> int: ...

    def address(self, array: DeviceArray) -> int: ...

    def describe(self) -> dict[str, Any]: ...

    def launch(self, kernel: str, grid: tuple[int, int], arguments: tuple[Any, ...]) -> None: ...

    def upload(self, array: Any) -> DeviceArray: ...

    def stream(self) -> int:
        """Identifies the calling thread's current stream."""

    def capture(self, launches: Callable[[], None]) -> Callable[[], None]:
        """Something that repeats the launches: a graph, or if that fails, themselves."""


@dataclass
class _Shape:
    """What is kept for sweeps of one shape: their table of problems, and their graph."""

    problems: DeviceArray
    sweeps: int = 0
    replay: Callable[[], None] | None = None


class _Scratch(NamedTuple):
    rests: DeviceArray
    keys: DeviceArray
    rows: DeviceArray
    counts: DeviceArray


class CudaEngine:
    """The engine contract, as launches on a device."""

    name = "cuda"

    def __init__(self, device: Device) -> None:
        self.device = device
        self.xp = device.xp
        self._local = threading.local()

    def upload(self, array: Any) -> DeviceArray:
        return self.device.upload(array)

    def download(self, array: DeviceArray) -> Any:
        return self.device.download(array)

    def free_bytes(self) -> int:
        return self.device.free_bytes()

    def fill(self, out: DeviceArray, request: Fill) -> None:
        laws, source, ends, cells, grid = request
        window = [*_bits(*grid[:5]), *grid[5:]]
        kernel, batch = f"fill_from_{type(laws).__name__.lower()}", self._describe_laws(laws)
        for part, shape in _by_cell(len(out), out[0].size, _FILLED_BY_BLOCK):
            words = self._words([*self._describe_cells(cells, part), *window, *batch])
            self._launch(kernel, shape, out[part], source[part], ends[part], words)

    def read(self, out: DeviceArray, query: Query) -> None:
        laws, areas, source, points, *choices, split = query
        fields = [*points.shape, *choices, *_bits(split), *self._addresses([areas], "float64")]
        words = self._words([*fields, *self._describe_laws(laws)])
        kernel = f"read_{type(laws).__name__.lower()}"
        self._launch(kernel, _by_row(points.size), out[0], out[-1], source, points, words)

    def running_sums(self, out: DeviceArray, samples: Samples, term: Term) -> None:
        words = self._words(self._describe_laws(samples))
        self._launch("running_sums", (len(samples.layout), 1), out, words, term)

    def take(
        self, out: DeviceArray, sorted_columns: DeviceArray, source: DeviceArray, cells: Cells
    ) -> None:
        for part, grid in _by_cell(len(out), out[0].size):
            words = self._words(self._describe_cells(cells, part))
            self._launch(
                "take_cells",
                grid,
                out[part],
                sorted_columns,
                source[part],
                words,
                sorted_columns.shape[1],
            )

    def shuffle(self, slab: Slab, seed: int) -> None:
        keys = self.upload(contract.shuffle_keys(seed, slab.first_column, slab.n_columns))
        window = contract.shuffle_window(slab.n_rows)
        for part, grid in _by_cell(slab.n_columns, slab.n_rows):
            self._launch("shuffle", grid, slab.order[part], keys[part], slab.n_rows, *window)

    def accumulate(self, slab: Slab) -> None:
        room = min(_DENSE_BYTES, self.free_bytes() // 4) // (8 * slab.n_rows)
        step = max(1, min(room, slab.n_columns, _MAX_GRID_Y))
        dense = self.xp.empty((step, slab.n_rows), np.float64)
        for part in (slab.columns(k, k + step) for k in range(0, slab.n_columns, step)):
            arrays, shape = (part.values, part.source, part.order), (part.n_rows, part.n_columns)
            self._launch("spread_columns", _by_row(*shape), *arrays, dense, part.n_rows)
            self._launch("add_columns", _by_row(part.n_rows), dense, slab.sums, *shape)

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        if short := [self._describe(slab) for slab in slabs if slab.n_rows <= TILE]:
            self._launch("sweep_in_block", (len(short), 1), self._words(short), n_sweeps)
        tall = [slab for slab in slabs if slab.n_rows > TILE]
        for batch in _batches(tall, self.free_bytes() // 2 if len(tall) > 1 else 0):
            scratch = [self._scratch(slab.n_rows) for slab in batch]
            n_columns = max(slab.n_columns for slab in batch)
            self._sweep_tall(*self._plan(batch, scratch), n_columns, n_sweeps)
            del scratch  # before the next batch takes its own

    def sweep_tiles(self, batch: Sequence[Tiles]) -> None:
        for start in range(0, len(batch), _MAX_GRID_Y):
            some, kinds = (
                batch[start : start + _MAX_GRID_Y],
                "int32 float64 uint16 uint16 float64 float64",
            )
            problems = [
                [
                    *self._addresses(x[:6], kinds),
                    len(x.steps),
                    x.before.shape[1],
                    *x.running.shape,
                    *x.key,
                ]
                for x in some
            ]
            grid = max(len(tiles.running) for tiles in some), len(some)
            self._launch("sweep_tiles", grid, self._words(problems))

    def join_tiles(
        self, order: DeviceArray, tile_orders: DeviceArray, ranks: Cells, first_row: int
    ) -> None:
        for part, grid in _by_cell(len(tile_orders), tile_orders[0].size):
            arrays = order[part], tile_orders[part], self._words(self._describe_cells(ranks, part))
            self._launch("join_tiles", grid, *arrays, order.shape[1], first_row)

    def pick(self, out: DeviceArray, order: DeviceArray, marks: DeviceArray, cells: Cells) -> None:
        words = self._words(self._describe_cells(cells, slice(None)))
        self._launch("pick_cells", (len(out), 1), out, order, marks, words, out.shape[1])

    def move_rows(self, slab: Slab, old: DeviceArray, new: DeviceArray) -> None:
        destination = self._pair_up(old, new)
        for part, grid in _by_cell(slab.n_columns, slab.n_rows):
            self._launch("move_rows", grid, slab.order[part], destination, slab.n_rows)

    def move_to_end(
        self, order: DeviceArray, firsts: DeviceArray, rows: DeviceArray, last: bool
    ) -> None:
        marks = self.xp.zeros(order.shape, np.uint8)
        self._launch(
            "move_to_end", (len(order), 1), order, firsts, rows, marks, order.shape[1], last
        )

    def trade(self, sparse_rows: SparseRows, ranked: DeviceArray, n_pairs: int, turn: int) -> None:
        words = self._words(self._addresses(sparse_rows, "float64 int64 int64 int64 float64"))
        self._launch("trade", _by_row(n_pairs), words, ranked, ranked.size, n_pairs, turn)

    def add_layers(
        self, out: DeviceArray, table: DeviceArray, lows: DeviceArray, width: float
    ) -> None:
        arrays = out, table, lows, self.upload(np.array([width], np.float64))
        self._launch("add_layers", _by_row(len(table)), *arrays, *table.shape)

    def weight_above(self, table: DeviceArray, weights: DeviceArray, bars: DeviceArray) -> Floats:
        n_strips = max(min(_FILLING_THREADS // table.shape[1], len(table) // THREADS), 1)
        out = self.xp.empty((len(bars), n_strips, table.shape[1]), np.float64)
        grid = _by_row(out[0].size, len(bars))
        self._launch("weight_above", grid, out, table, weights, bars, *table.shape, n_strips)
        return np.asarray(self.download(self.xp.sum(out, axis=1)))

    def moments(self, sums: DeviceArray) -> Moments:
        strips = self.xp.empty((contract.strip_count(sums.size), 4), np.float64)
        self._launch("strip_moments", (len(strips), 1), sums, strips, sums.size)
        origin = float(self.download(sums[:1])[0])
        return contract.join_strips(self.download(strips), origin, sums.size)

    def match(self, x: DeviceArray, y: DeviceArray) -> DeviceArray:
        scratch = [self._scratch(x.size) for _ in range(2)]
        rows = self.xp.empty((2, 1, x.size), np.int32)
        depths = scratch[0].keys, scratch[1].keys
        self._launch("bracket_depths", _by_row(x.size), x, y, *depths, rows[0], rows[1], x.size)
        sides = [
            Slab(x, rows[side], rows[side], x, Key(0, 0)) for side in range(2)
        ]  # only order is read
        self._sort_column(*self._plan(sides, scratch), column=0, step=False)
        return self._pair_up(rows[0], rows[1])

    def _sweep_tall(
        self, problems: DeviceArray, grid: tuple[int, int], n_columns: int, n_sweeps: int
    ) -> None:
        """A shape's first sweep is launched plainly, which also compiles; later ones replay."""
        shapes: dict[Any, _Shape] = vars(self._local).setdefault("shapes", {})
        key = self.device.stream(), grid, n_columns
        shape = shapes[key] = shapes.pop(key, _Shape(problems))
        if len(shapes) > _REMEMBERED_SHAPES:
            del shapes[next(iter(shapes))]
        if shape.problems is not problems:
            self.xp.copyto(shape.problems, problems)
        table = shape.problems

        def launches() -> None:
            for column in range(n_columns):
                self._sort_column(table, grid, column, step=True)

        for _ in range(n_sweeps):
            if shape.sweeps == 1 and n_columns > 1:
                shape.replay = self.device.capture(launches)
            (shape.replay or launches)()
            shape.sweeps += 1

    def _sort_column(self, problems: Any, grid: tuple[int, int], column: int, step: bool) -> None:
        """Sort a column's order: as a column step, or else by keys already in the scratch."""
        scanned = grid[0] > UNSCANNED_TILES
        for digit in range(PASSES):
            if step and digit == 0:
                self._launch("take_out_and_count", grid, problems, column)
            else:
                self._launch("count_digits", grid, problems, column, digit)
            if scanned:
                self._launch("scan_counts", (DIGITS, grid[1]), problems, column)
            if step and digit == PASSES - 1:
                self._launch("scatter_and_put_back", grid, problems, column, scanned)
            else:
                self._launch("scatter_digits", grid, problems, column, digit, scanned)

    def _pair_up(self, old: DeviceArray, new: DeviceArray) -> DeviceArray:
        destination = self.xp.empty(old.size, np.int32)
        self._launch("pair_up", _by_row(old.size), old, new, destination, old.size)
        return destination

    def _scratch(self, n_rows: int) -> _Scratch:
        return _Scratch(
            self.xp.empty(n_rows, np.float64),
            self.xp.empty(2 * n_rows, np.uint32),
            self.xp.empty(2 * n_rows, np.int32),
            self.xp.empty(DIGITS * (-(-n_rows // TILE) + 1), np.uint32),
        )

    def _plan(
        self, slabs: Sequence[Slab], scratch: Sequence[_Scratch]
    ) -> tuple[Any, tuple[int, int]]:
        rows = [self._describe(*pair) for pair in zip(slabs, scratch, strict=True)]
        n_tiles = -(-max(slab.n_rows for slab in slabs) // TILE)
        return self._words(rows), (n_tiles, len(slabs))

    def _describe(self, slab: Slab, scratch: _Scratch | None = None) -> list[int]:
        """A ``Problem``, as kernels/problem.cuh lays it out."""
        arrays = slab.values, slab.source, slab.order, slab.sums
        addresses = self._addresses(arrays, "float64 int32 int32 float64")
        addresses += map(self.device.address, scratch or ())
        unused = [0] * (8 - len(addresses))
        return [*addresses, *unused, slab.n_rows, slab.n_columns, *slab.key]

    def _describe_laws(self, laws: Panels | Samples) -> list[int]:
        """As kernels/laws.cuh lays them out."""
        if isinstance(laws, Panels):
            return self._addresses(laws, "int64 float64 float64 float64 int32 float64")
        narrow = laws.values.dtype == np.float32
        return [*self._addresses(laws, f"float{32 if narrow else 64} int64"), narrow]

    def _describe_cells(self, cells: Cells, columns: slice) -> list[int]:
        """As kernels/cells.cuh lays them out."""
        return [
            *self._addresses([cells.starts[columns]], "int64"),
            cells.starts.shape[1],
            *cells[1:],
        ]

    def _addresses(self, arrays: Sequence[DeviceArray], kinds: str) -> list[int]:
        each = zip(arrays, kinds.split(), strict=True)
        return [self.device.address(check_array(array, kind)) for array, kind in each]

    def _words(self, fields: Any) -> DeviceArray:
        return self.upload(np.array(fields, dtype=np.int64))

    def _launch(self, kernel: str, grid: tuple[int, int], *arguments: Any) -> None:
        if min(grid) > 0:  # CuPy would run one block for a grid of none
            self.device.launch(kernel, grid, check_arguments(kernel, arguments))


def _batches(slabs: Sequence[Slab], room: int) -> Iterator[list[Slab]]:
    """Consecutive slabs whose scratch fits the room together, or else one by itself."""
    batch: list[Slab] = []
    rows = 0
    for slab in slabs:
        rows += slab.n_rows
        if batch and (
            rows > min(room // _SCRATCH_BYTES, _FILLING_ROWS) or len(batch) == _MAX_GRID_Y
        ):
            yield batch
            batch, rows = [], slab.n_rows
        batch.append(slab)
    if batch:
        yield batch


def _bits(*numbers: float) -> list[int]:
    return list(np.array(numbers, dtype=np.float64).view(np.int64))


def _by_row(n_rows: int, n_columns: int = 1) -> tuple[int, int]:
    return -(-n_rows // THREADS), n_columns


def _by_cell(
    n_columns: int, n_rows: int, per_block: int = THREADS
) -> Iterator[tuple[slice, tuple[int, int]]]:
    for start in range(0, n_columns, _MAX_GRID_Y):
        stop = min(start + _MAX_GRID_Y, n_columns)
        yield slice(start, stop), (-(-n_rows // per_block), stop - start)
