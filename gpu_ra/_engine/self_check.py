"""An engine against the NumPy engine, on inputs that reach every kernel."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from gpu_ra._engine import laws, queries
from gpu_ra._engine.by_row import OFFERS, WEIGHT_UNIT, SparseRows
from gpu_ra._engine.contract import TILE_ROWS, Engine, Key, Slab, Tiles
from gpu_ra._engine.kernel_table import TILE, UNSCANNED_TILES
from gpu_ra._engine.laws import Cells, Fill, Panels, Samples, Window
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

QUICK_SIZES = (33, 2 * TILE + 1, UNSCANNED_TILES * TILE + 1)
THOROUGH_SIZES = (1, 31, 33, TILE - 1, TILE, TILE + 1, 5 * TILE + 7, 300 * TILE + 1)
_MOST_CELLS = 3 * TILE  # a fill of more takes no other path

Results = Iterator[tuple[str, list[Any]]]


def disagreements(engine: Engine, sizes: Sequence[int] = QUICK_SIZES) -> list[str]:
    """The operations whose results differ from the NumPy engine's, with the size at which."""
    faults = []
    for n_rows, exercise in product(sizes, (_columns, _tiles, _rows, _fills, _queries)):
        both = zip(exercise(NumpyEngine(), n_rows), exercise(engine, n_rows), strict=True)
        for (name, truth), (_, found) in both:
            if not all(map(np.array_equal, truth, map(engine.download, found))):
                faults.append(f"{name} at {n_rows} rows")
    return list(dict.fromkeys(faults))


def _tables(n_rows: int) -> tuple[np.random.Generator, Any, Key]:
    rng = np.random.default_rng(n_rows)
    tied = np.round(rng.normal(size=n_rows)) * 0.5  # with zeros of both signs
    values = np.sort([rng.pareto(0.8, n_rows), tied, rng.normal(size=n_rows)])
    return rng, values, Key.up_to(3 * abs(values).max(), fine=n_rows % 3 == 0)


def _columns(engine: Engine, n_rows: int) -> Results:
    """Each step starts from clean data, so that one fault cannot send the next out of bounds."""
    rng, values, key = _tables(n_rows)
    order = rng.permuted(np.tile(np.arange(n_rows, dtype=np.int32), (3, 1)), axis=1)
    sums, first, second = np.bincount(order.ravel(), values.ravel()), *map(engine.upload, order[:2])

    def clean() -> Slab:
        arrays = values, np.arange(3, dtype=np.int32), order.copy(), sums.copy()
        table, source, rows, totals = map(engine.upload, arrays)
        return Slab(table, source, rows, totals, key)

    engine.shuffle(slab := clean(), 7)
    yield "shuffle", [slab.order]
    engine.accumulate(slab := clean())
    yield "accumulate", [slab.sums]
    engine.sweep(batch := [clean().columns(0, 2), clean().columns(2, 3)], 2)  # one is replayed
    yield "sweep", [array for slab in batch for array in (slab.order, slab.sums)]
    engine.move_rows(slab := clean(), first, second)
    yield "move_rows", [slab.order]
    yield "moments", [engine.upload(np.array(engine.moments(engine.upload(sums))))]
    above = np.sort(values[1] + np.round(values[0]))
    yield "match", [engine.match(engine.upload(values[1]), engine.upload(above))]


def _tiles(engine: Engine, n_rows: int) -> Results:
    (rng, values, key), xp = _tables(n_rows := min(n_rows, _MOST_CELLS)), engine.xp
    size, spare = divmod(n_rows, n_tiles := -(-n_rows // TILE_ROWS))
    starts = engine.upload(rng.permuted(np.tile(np.arange(n_tiles), (3, 1)), axis=1))
    cells, cut = Cells(starts, size, n_tiles, size // 3, spare), xp.zeros((3, n_tiles, size))
    engine.take(cut, engine.upload(values), engine.upload(np.array([2, 0, 1], np.int32)), cells)
    yield "take", [cut]
    added, swept = [[1, 2, -1], [0, 0, 2], [2, 1, 0], [1, 2, 2]], [[2, 1, -2], [2, 1, 1]]
    pilot = engine.upload(
        rng.permuted(np.tile(np.arange(size, dtype=np.uint16), (3, 1, 1)), axis=2)
    )
    batch = []
    for steps, before in ((added, None), (swept, pilot)):
        tile_orders, sums = xp.zeros(cut.shape, np.uint16), xp.zeros((2, n_tiles, size))
        arrays = (
            engine.upload(np.array(steps, np.int32)),
            cut,
            tile_orders if before is None else before,
        )
        batch.append(Tiles._make([*arrays, tile_orders, *sums, key]))
    engine.sweep_tiles(batch)
    yield "sweep_tiles", [array for x in batch for array in (x.tile_orders, x.running, x.fresh)]
    engine.join_tiles(order := xp.zeros((3, n_rows), np.int32), batch[0].tile_orders, cells, 5)
    yield "join_tiles", [order]
    marks, rows = rng.random(n_tiles * size) < 0.3, np.tile(np.arange(n_tiles * size), (3, 1))
    order, out = (
        rng.permuted(rows.astype(np.int32), axis=1),
        xp.zeros((3, int(marks.sum())), np.int64),
    )
    engine.pick(out, engine.upload(order), engine.upload(marks.view(np.uint8)), cells)
    yield "pick", [out]


def _rows(engine: Engine, n_rows: int) -> Results:
    """Rows hold from one cell to more than they can offer, with ties and with columns in common."""
    (rng, values, _), xp = _tables(n_rows := min(n_rows, _MOST_CELLS)), engine.xp
    order = rng.permuted(np.tile(np.arange(n_rows, dtype=np.int32), (3, 1)), axis=1)
    firsts = np.cumsum([0, n_rows // 3, 0, n_rows])
    rows = np.append(order[1, : n_rows // 3], order[0])
    for last in (False, True):
        engine.move_to_end(
            out := engine.upload(order.copy()), engine.upload(firsts), engine.upload(rows), last
        )
        yield "move_to_end", [out]
    size = (firsts := np.cumsum(np.append(0, rng.integers(1, 2 * OFFERS, n_rows))))[-1]
    cells = rng.pareto(2, size).round(2), rng.integers(60, size=size), rng.permutation(size)
    sparse_rows = SparseRows(*map(engine.upload, (*cells, firsts, values[2, ::-1].copy())))
    engine.trade(sparse_rows, xp.arange(n_rows, dtype=np.int32), n_rows // 2, 2**30 - 3)
    yield "trade", [sparse_rows.held, sparse_rows.sums]
    table = np.take_along_axis(values, order, axis=1).T
    weights = np.floor(rng.normal(size=n_rows).clip(0, 1) / WEIGHT_UNIT) * WEIGHT_UNIT
    table, weights, bars = map(engine.upload, (table, weights, table[[0, -1]]))
    for width in (0.7, np.inf):
        engine.add_layers(out := xp.zeros(n_rows), table, bars[0], width)
        yield "add_layers", [out]
    yield "weight_above", [engine.upload(engine.weight_above(table, weights, bars))]


def _fills(engine: Engine, n_rows: int) -> Results:
    """Edges fall on cells' edges, between them, and several to a cell."""
    rng, n_cells = np.random.default_rng(n_rows), 2 * (length := min(n_rows, _MOST_CELLS)) + 3
    edges = np.append(rng.integers(n_cells, size=(4, 6)) / n_cells, rng.random((4, 34)) ** 4, 1)
    edges, least = np.sort(edges), rng.normal(size=160)
    polynomials = rng.normal(size=(160, laws.POLYNOMIAL_SIZE)) / 4
    polynomials[:, 0], polynomials[:, laws.CENTRE], polynomials[:, laws.SCALE] = least + 1, 0.2, 1.5
    halves, fits = np.arange(0, 161, 40), np.where(rng.random(160) < 0.7, np.arange(160), -1)
    held = np.sort(np.append(rng.normal(size=5 * n_cells), [1e-42, -1e-42]))
    layout = np.array([[0, held.size, held.size, 1], [2, n_cells, 2 * n_cells, -1]])

    def panels(fits: Any) -> Panels:
        arrays = halves, edges.ravel(), least, least + 2 * (fits >= 0), fits.astype(np.int32)
        return Panels(*map(engine.upload, (*arrays, polynomials)))

    narrow = held.astype(np.float32 if n_rows % 2 else np.float64)
    batches: list[tuple[Panels | Samples, bool]] = [
        (panels(fits), False),
        (panels(np.full(160, -1)), True),
        (Samples(engine.upload(narrow), engine.upload(layout)), False),
    ]
    source, ends = map(engine.upload, (np.array([1, -1, 0], np.int32), rng.normal(size=(3, 2))))
    cells = Cells(engine.upload(np.array([[0, 1], [0, 0], [1, 0]])), length, 2, length // 2, 3)
    for (batch, steps_up), kind in product(batches, (laws.LOWER, laws.UPPER, laws.MEAN)):
        window = Window(0.0, 1.0, 0.0, float(n_cells), n_cells / 2, kind, steps_up)
        engine.fill(
            out := engine.xp.zeros((3, 2, length)), Fill(batch, source, ends, cells, window)
        )
        yield f"fill from {type(batch).__name__.lower()}", [out]


def _queries(engine: Engine, n_rows: int) -> Results:
    """Of two laws whose panels are out of step, and two samples. Some points are on edges."""
    rng, size, xp = np.random.default_rng(n_rows), min(n_rows, _MOST_CELLS), engine.xp
    edges = np.sort(np.append(np.zeros((4, 1)), rng.random((4, 20)) * 0.75, axis=1))
    knots = np.sort(rng.normal(size=(4, 21)).round(1)) * [[1], [-1], [1], [-1]]
    near, far = knots[:, :-1].ravel(), knots[:, 1:].ravel()
    polynomials = rng.normal(size=(80, laws.POLYNOMIAL_SIZE)) * (far - near)[:, None] / 99
    polynomials[:, :2] += np.stack([far + near, far - near], axis=1) / 2
    polynomials[:, laws.CENTRE] = (edges[:, 1:] + edges[:, :-1]).ravel() / 2
    polynomials[:, laws.SCALE] = 2 / np.diff(edges).ravel()
    fits = np.where(near != far, np.arange(80, dtype=np.int32), -1)
    arrays = np.arange(0, 81, 20), edges[:, :-1].ravel(), *np.sort([near, far], axis=0), fits
    panels = Panels(*map(engine.upload, (*arrays, polynomials)))
    held = np.sort(np.append(rng.normal(size=(2, size)), [[1e-42], [0]], axis=1)).ravel()
    held = held.astype(np.float32 if n_rows % 2 else np.float64)
    layout = np.array([[0, size + 1, size + 1, 1], [size + 1, size + 1, 2 * size + 3, 1]])
    samples = Samples(engine.upload(held), engine.upload(layout))
    sums = xp.zeros((len(queries.Term), queries.first_sum(held.size, 2), 1))
    for term in queries.Term:
        engine.running_sums(sums[term, :, 0], samples, term)
    yield "running_sums", [sums]
    source, areas = map(engine.upload, (np.array([1, 0, 1], np.int32), rng.normal(size=(80, 2))))
    p = np.concatenate([rng.random(60), edges.ravel(), layout[:, 1] / layout[:, 2], [0, 1]])
    x = np.concatenate([rng.normal(size=60), knots.ravel(), held[:2], [-np.inf, np.inf]])
    for kind, top, onward in product(range(3), (False, True), (False, True)):
        points = engine.upload(np.tile(x if kind == queries.EXCEEDANCE else p, (3, 1)))
        for batch, own, split in ((panels, areas, 0.5), (samples, sums[int(top)], queries.WHOLE)):
            out = xp.zeros((1 + (kind == queries.INTEGRAL), *points.shape))
            engine.read(out, queries.Query(batch, own, source, points, kind, top, onward, split))
            yield f"read {type(batch).__name__.lower()}", [out]
