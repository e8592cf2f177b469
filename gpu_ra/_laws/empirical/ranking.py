"""From a caller's samples to their order statistics, some rows at a time.

A tile of rows spans every column, so a file that is laid out by rows is read through once. Columns
on a GPU are sorted there, and stay there.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice
from typing import Any

import numpy as np

from gpu_ra._checks import check_values, naming, to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.host import free_host_bytes, share_out
from gpu_ra._engine.queries import Term
from gpu_ra._engine.selection import BackendError, on_gpu, select_engine
from gpu_ra._io.spill import SpillArray
from gpu_ra._laws.empirical.samples import Ranks, Sample
from gpu_ra._types import Integers

#: Samples stay on a GPU from this many values in all. Fewer are read sooner on the host.
LARGE_CELLS = 2**20
#: From this many values in all, only the top that a question needs is kept, of any sample that has
#: ``_LEAST_SIZE`` values. With fewer, sorting the rest costs next to nothing.
_SELECTED_CELLS, _LEAST_SIZE = 2**16, 2**8
_TILE_CELLS = 2**22
_DEVICE_CELLS, _SORTING_BYTES = 2**26, 64  # the latter for a cell, with room to spare
_SORTERS = 4  # each takes a few copies of a column
_LEAST_TILE_ROWS = 2**12  # with fewer, a NumPy call costs more than its work
_COLUMNS_AT_ONCE = 16  # neighbours in a row share a cache line
_SELECTED_SHARE = 0.25  # to keep more than this, sorting everything is quicker


def is_vector(marginal: Any) -> bool:
    """Whether a marginal is a plain vector of numbers, on the host or a GPU."""
    plain = isinstance(marginal, np.ndarray) and not np.ma.isMaskedArray(marginal)
    if not (plain or (hasattr(marginal, "__cuda_array_interface__") and hasattr(marginal, "get"))):
        return False
    return bool(marginal.ndim == 1 and marginal.dtype.kind in "biuf" and marginal.size)


def can_stay(marginal: Any, n_cells: int) -> bool:
    """Whether a marginal can be read where it is, among samples of so many values in all."""
    if not is_vector(marginal):
        return False
    return not on_gpu(marginal) or (n_cells >= LARGE_CELLS and marginal.size >= _LEAST_SIZE)


def share_kept(top: float, n_cells: int) -> float:
    """The share of each sample to keep, if its ``top`` mass is needed."""
    return top if top <= _SELECTED_SHARE and n_cells >= _SELECTED_CELLS else 1.0


def stays_on_gpu(table: Any) -> bool:
    """A small table comes to the host in one copy."""
    if not (on_gpu(table) and hasattr(table, "get") and table.ndim == 2):
        return False
    return bool(table.size >= LARGE_CELLS and table.shape[0] >= _LEAST_SIZE)


def place_of(sample: Any) -> int | None:
    """The number of the GPU that holds a sample, or ``None`` for the host."""
    return getattr(getattr(sample, "device", None), "id", 0) if on_gpu(sample) else None


def rank(columns: Sequence[Any], top: float, subject: Callable[[int], str]) -> list[Sample]:
    """The samples' laws, exact over their ``top`` mass and one value beyond it."""
    by_device: dict[Any, dict[int, Any]] = defaultdict(dict)
    for k, column in enumerate(columns):
        by_device[place_of(column)][k] = column
    found: dict[int, Sample] = {}
    for place, own in by_device.items():
        samples = None
        with suppress(BackendError, MemoryError):  # such a GPU is read as the host is
            samples = None if place is None else _rank_on_device(own, top, subject)
        found |= zip(own, samples or _rank_on_host(own, top, subject), strict=True)
    return [found[k] for k in range(len(columns))]


def tops(samples: Sequence[Sample], top: float) -> list[Sample] | None:
    """What ``rank`` would give, cut from whole samples; or ``None`` unless all are on the host."""
    whole = samples[0].layout()[0]
    if whole.on_gpu or whole.kept.size < len(samples):
        return None
    kept = _kept(whole.sizes, top)
    values = np.concatenate([whole.of(k)[-count:] for k, count in enumerate(kept.tolist())])
    ranks = Ranks(values, kept, whole.sizes)
    return [Sample(ranks, k) for k in range(len(samples))]


def _kept(sizes: Integers, top: float) -> Integers:
    fewer = np.minimum(np.ceil(top * sizes) + 2, sizes).astype(np.int64)
    return np.where((top > _SELECTED_SHARE) | (sizes < _LEAST_SIZE), sizes, fewer)


def _layout(columns: dict[int, Any], top: float) -> tuple[Any, Integers, Integers]:
    """The type in which the values are held, how many of each are kept, and their sizes."""
    sizes = np.array([column.size for column in columns.values()], np.int64)
    narrow = all(np.can_cast(column.dtype, np.float32) for column in columns.values())
    return np.dtype(np.float32 if narrow else np.float64), _kept(sizes, top), sizes


def _rank_on_host(
    columns: dict[int, Any], top: float, subject: Callable[[int], str]
) -> list[Sample]:
    dtype, kept, sizes = _layout(columns, top)
    total, given = int(kept.sum()), list(columns)
    large = total >= _SELECTED_CELLS
    spill = SpillArray((1, total), dtype, large and 2 * total * dtype.itemsize > free_host_bytes())
    ranks = Ranks(spill[:][0], kept, sizes)
    tiles = _tiles(list(columns.values()), lambda k: subject(given[k]))
    if top > _SELECTED_SHARE:
        for k, start, part in tiles:
            ranks.of(k)[start : start + part.size] = to_host(part)
    else:
        _select(tiles, ranks)
    samples = [Sample(ranks, k) for k in range(len(columns))]

    def finish(k: int) -> None:
        ranks.of(k).sort()
        samples[k].describe()

    share_out(finish, range(len(columns)), _SORTERS if large else 1)
    return samples


def _rank_on_device(
    columns: dict[int, Any], top: float, subject: Callable[[int], str]
) -> list[Sample]:
    """Columns that are alike are sorted many at a time. Equal ones are given one law."""
    keys = sorted(columns, key=lambda k: (columns[k].size, columns[k].dtype.str))
    dtype, kept, sizes = _layout({k: columns[k] for k in keys}, top)
    engine = select_engine("cuda", data=columns[keys[0]])
    xp, room = engine.xp, min(_DEVICE_CELLS, engine.free_bytes() // _SORTING_BYTES)
    if 2 * kept.sum() * dtype.itemsize > engine.free_bytes():
        raise MemoryError
    ranks, first = Ranks(xp.empty(int(kept.sum()), dtype), kept, sizes), 0
    for (size, _), alike in groupby(keys, lambda k: (columns[k].size, columns[k].dtype)):
        while some := list(islice(alike, max(room // size, 1))):
            ordered = xp.sort(xp.stack([columns[k] for k in some]), axis=1)
            ends = engine.download(xp.concatenate([ordered[:, :1], ordered[:, -1:]], axis=1))
            for k in np.compress(~np.isfinite(ends).all(axis=1), some).tolist():  # NaN sorts last
                with naming(subject(k)), naming("sample"):
                    check_values(columns[k])
            start, count = int(ranks.starts[first]), int(kept[first])
            lines = ranks.values[start : start + len(some) * count].reshape(len(some), count)
            tops = ordered[:, -count:]
            xp.copyto(lines, tops if tops.dtype == dtype else widened(xp, tops), casting="unsafe")
            first += len(some)
    found = dict(zip(keys, _distinct(ranks), strict=True))
    return [found[k] for k in columns]


def _distinct(ranks: Ranks) -> Iterator[Sample]:
    """Only samples that agree in a few figures are compared value by value."""
    engine, seen = ranks.engine(), defaultdict[Any, list[tuple[int, Sample]]](list)
    figures = np.column_stack([ranks.sizes, ranks.outline, ranks.totals(Term.FALLING)])

    def equal(one: int, other: int) -> bool:
        pair = (widened(engine.xp, ranks.of(k)) for k in (one, other))
        return bool(engine.download(engine.xp.all(engine.xp.equal(*pair))))

    for row, own in enumerate(map(tuple, figures.tolist())):
        if not (sample := next((x for other, x in seen[own] if equal(row, other)), None)):
            seen[own].append((row, sample := Sample(ranks, row)))
        yield sample


def _select(tiles: Iterator[tuple[int, int, Any]], ranks: Ranks) -> None:
    """Keep each column's greatest values. Once enough are held, few more pass the least of them."""
    held, bars = [0] * ranks.kept.size, [-math.inf] * ranks.kept.size
    for k, _, part in tiles:
        best = ranks.of(k)
        if held[k] == best.size:
            part = part[part > bars[k]]
        if part.size > best.size:
            part.partition(part.size - best.size)
            part = part[-best.size :]
        pool = np.concatenate([best[: held[k]], to_host(part)])
        if pool.size >= best.size:
            pool.partition(pool.size - best.size)
            bars[k] = pool[-best.size]
        held[k] = min(pool.size, best.size)
        best[: held[k]] = pool[-best.size :]


def _tiles(columns: Sequence[Any], subject: Callable[[int], str]) -> Iterator[tuple[int, int, Any]]:
    """A column's number, a first row, and a copy of its values from there, known to be finite."""
    n_rows = max(column.size for column in columns)
    step = max(_TILE_CELLS // max(len(columns), _COLUMNS_AT_ONCE), _LEAST_TILE_ROWS)
    if not all(isinstance(c, np.ndarray) and not c.flags.contiguous for c in columns):
        step = max(step, _TILE_CELLS // _COLUMNS_AT_ONCE)
    for start in range(0, n_rows, step):
        for k, column in enumerate(columns):
            if (part := _copy(column[start : start + step])).size:
                if not (math.isfinite(part.min()) and math.isfinite(part.max())):
                    with naming(subject(k)), naming("sample"):
                        check_values(column)
                yield k, start, part


def _copy(part: Any) -> Any:
    """Where the values are, unless that is a GPU on which no kernel can run just now."""
    device: Any = getattr(part, "device", None)
    is_elsewhere = hasattr(device, "id") and device.id != type(device)().id
    return to_host(part) if is_elsewhere else part.copy()
