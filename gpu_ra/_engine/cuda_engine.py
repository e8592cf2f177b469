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
from scipy import special

from gpu_ra._engine import contract
from gpu_ra._engine.contract import Formula, Hands, Key, Moments, Seating, Slab
from gpu_ra._engine.formulas import STANDARD_QUANTILES
from gpu_ra._engine.kernel_table import DIGITS, PASSES, THREADS, TILE, check_arguments, check_array
from gpu_ra._types import DeviceArray, Floats
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

_MAX_GRID_Y = 65_535
_UNSCANNED_TILES = 32  # up to here, adding up the counts in every block costs less than a launch
_SCRATCH_BYTES = 26  # a row
_FILLING_ROWS = 2**23  # these fill any device, so a larger batch would only take more scratch
_REMEMBERED_SHAPES = 16
_GAMMA_SHAPES = (0.01, 1000.0)  # outside these, the kernel's gamma quantile loses digits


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

    def fill(self, tables: DeviceArray, formula: Formula, bottom: Floats, top: Floats) -> None:
        shapes, n_rows = formula.parameters[:, 0], tables.shape[1]
        if formula.family == "gamma" and (shapes != shapes.clip(*_GAMMA_SHAPES)).any():
            on_host = np.empty(tables.shape)
            NumpyEngine().fill(on_host, formula, bottom, top)
            self.xp.copyto(tables, self.upload(on_host))
            return
        family = list(STANDARD_QUANTILES).index(formula.family)
        laws = self.upload(np.column_stack([formula.parameters, special.gammaln(shapes)]))
        probabilities = self.upload(np.concatenate([bottom, top]))
        for part, grid in _by_cell(len(shapes), n_rows):
            arrays = tables[part], laws[part], probabilities
            self._launch("fill_tables", grid, *arrays, family, bottom.size, n_rows)

    def shuffle(self, slab: Slab, seed: int) -> None:
        keys = self.upload(contract.shuffle_keys(seed, slab.first_column, slab.n_columns))
        window = contract.shuffle_window(slab.n_rows)
        for part, grid in _by_cell(slab.n_columns, slab.n_rows):
            self._launch("shuffle", grid, slab.order[part], keys[part], slab.n_rows, *window)

    def accumulate(self, slab: Slab) -> None:
        arguments = slab.values, slab.source, slab.order, slab.sums, slab.n_rows
        if slab.n_rows <= TILE:
            self._launch("accumulate", (1, 1), *arguments, 0, slab.n_columns)
            return
        for column in range(slab.n_columns):
            self._launch("accumulate", _by_row(slab.n_rows), *arguments, column, column + 1)

    def sweep(self, slabs: Sequence[Slab], n_sweeps: int) -> None:
        if short := [self._describe(slab) for slab in slabs if slab.n_rows <= TILE]:
            problems = self.upload(np.array(short, dtype=np.int64))
            self._launch("sweep_in_block", (len(short), 1), problems, n_sweeps)
        tall = [slab for slab in slabs if slab.n_rows > TILE]
        for batch in _batches(tall, self.free_bytes() // 2 if len(tall) > 1 else 0):
            scratch = [self._scratch(slab.n_rows) for slab in batch]
            n_columns = max(slab.n_columns for slab in batch)
            self._sweep_tall(*self._plan(batch, scratch), n_columns, n_sweeps)
            del scratch  # before the next batch takes its own

    def hand_bytes(self, n_rows: int) -> int:
        return 8 * TILE * -(-n_rows // TILE)

    def deal(self, slab: Slab, seating: Seating) -> Hands:
        ranks, seats = cards = self.xp.empty((2, slab.n_columns, seating.rows.size), np.int32)
        n_passes = -(-(slab.n_rows - 1).bit_length() // 8)
        for part, grid in _by_cell(slab.n_columns, slab.n_rows):
            self._launch(
                "deal_ranks", grid, slab.order[part], seating.seats, ranks[part], slab.n_rows
            )
            hands = len(seating.rows), grid[1]
            self._launch("sort_hands", hands, ranks[part], seats[part], slab.n_rows, n_passes)
        return Hands(slab, seating, cards)

    def sweep_groups(self, batch: Sequence[Hands], groups: slice) -> None:
        problems = []
        for slab, seating, cards in batch:
            arrays = cards[0], cards[1], seating.rows, seating.running, seating.fresh
            span = groups.indices(len(seating.rows))[:2]
            problems.append([*self._describe(slab), *map(self.device.address, arrays), *span])
        for start in range(0, len(problems), _MAX_GRID_Y):
            table = np.array(problems[start : start + _MAX_GRID_Y], dtype=np.int64)
            grid = int((table[:, -1] - table[:, -2]).max()), len(table)
            self._launch("sweep_groups", grid, self.upload(table))

    def gather(self, hands: Hands) -> None:
        return None  # the sweep wrote the order

    def move_rows(self, slab: Slab, old: DeviceArray, new: DeviceArray) -> None:
        destination = self._pair_up(old, new)
        for part, grid in _by_cell(slab.n_columns, slab.n_rows):
            self._launch("move_rows", grid, slab.order[part], destination, slab.n_rows)

    def moments(self, sums: DeviceArray) -> Moments:
        tiles = self.xp.empty((contract.tile_count(sums.size), 4), np.float64)
        self._launch("tile_moments", (len(tiles), 1), sums, tiles, sums.size)
        origin = float(self.download(sums[:1])[0])
        return contract.join_tiles(self.download(tiles), origin, sums.size)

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
        scanned = grid[0] > _UNSCANNED_TILES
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
        return self.upload(np.array(rows, dtype=np.int64)), (n_tiles, len(slabs))

    def _describe(self, slab: Slab, scratch: _Scratch | None = None) -> list[int]:
        """A ``Problem``, as kernels/problem.cuh lays it out."""
        arrays = [
            check_array(slab.values, "float64"),
            check_array(slab.source, "int32"),
            check_array(slab.order, "int32"),
            check_array(slab.sums, "float64"),
        ]
        addresses = [self.device.address(array) for array in (*arrays, *(scratch or ()))]
        unused = [0] * (8 - len(addresses))
        return [*addresses, *unused, slab.n_rows, slab.n_columns, *slab.key]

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


def _by_row(n_rows: int, n_columns: int = 1) -> tuple[int, int]:
    return -(-n_rows // THREADS), n_columns


def _by_cell(n_columns: int, n_rows: int) -> Iterator[tuple[slice, tuple[int, int]]]:
    for start in range(0, n_columns, _MAX_GRID_Y):
        stop = min(start + _MAX_GRID_Y, n_columns)
        yield slice(start, stop), _by_row(n_rows, stop - start)
