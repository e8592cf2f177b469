"""From a caller's large samples to their order statistics, some rows at a time.

A tile of rows spans every column, so a file that is laid out by rows is read through once. Columns
on a GPU are sorted there.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpu_ra._checks import check_values, naming, to_host
from gpu_ra._engine.host import free_host_bytes, share_out
from gpu_ra._engine.selection import BackendError, on_gpu, select_engine
from gpu_ra._io.spill import SpillArray
from gpu_ra._laws.empirical.samples import Ranks, Sample

LARGE_CELLS = 2**20  # fewer are cheap enough to hold as atoms
_LEAST_SIZE = 2**8
_TILE_CELLS = 2**22
_DEVICE_CELLS, _SORTING_BYTES = 2**26, 64  # the latter for a cell, with room to spare
_SORTERS = 4  # each takes a few copies of a column
_LEAST_TILE_ROWS = 2**12  # with fewer, a NumPy call costs more than its work
_COLUMNS_AT_ONCE = 16  # neighbours in a row share a cache line
_SELECTED_SHARE = 0.25  # to keep more than this, sorting everything is quicker


def is_sample(marginal: Any) -> bool:
    """Whether a marginal is a plain vector of numbers, on the host or a GPU."""
    plain = isinstance(marginal, np.ndarray) and not np.ma.isMaskedArray(marginal)
    if not (plain or (hasattr(marginal, "__cuda_array_interface__") and hasattr(marginal, "get"))):
        return False
    return bool(
        marginal.ndim == 1 and marginal.dtype.kind in "biuf" and marginal.size >= _LEAST_SIZE
    )


def rank(columns: Sequence[Any], top: float, subject: Callable[[int], str]) -> list[Sample]:
    """The samples' laws, exact over their ``top`` mass and one value beyond it."""
    sizes = np.array([column.size for column in columns])
    kept = sizes if top > _SELECTED_SHARE else np.minimum(np.ceil(top * sizes) + 2, sizes)
    narrow = all(np.can_cast(column.dtype, np.float32) for column in columns)
    dtype, total = np.dtype(np.float32 if narrow else np.float64), int(kept.sum())
    spill = SpillArray((1, total), dtype, on_disk=2 * total * dtype.itemsize > free_host_bytes())
    ranks = Ranks(spill[:][0], kept.astype(np.int64), sizes)
    left = dict(enumerate(columns))
    with suppress(BackendError):  # a GPU that our kernels cannot use is read as the host is
        _sort_on_device(left, ranks, subject)
    if top > _SELECTED_SHARE:
        for k, start, part in _tiles(left, subject):
            ranks.of(k)[start : start + part.size] = to_host(part)
    else:
        _select(left, ranks, subject)
    samples = [Sample(ranks, k) for k in range(len(columns))]

    def finish(k: int) -> None:
        if k in left:
            ranks.of(k).sort()
        samples[k].describe()

    share_out(finish, range(len(columns)), _SORTERS)
    return samples


def _sort_on_device(columns: dict[int, Any], ranks: Ranks, subject: Callable[[int], str]) -> None:
    """Take out the columns on a GPU. Many are sorted at a time, and what is kept is copied once."""
    alike = defaultdict(list)
    for k, column in columns.items():
        if on_gpu(column):
            alike[
                getattr(getattr(column, "device", None), "id", None), column.size, column.dtype
            ].append(k)
    for (_, size, _), own in alike.items():
        engine = select_engine("cuda", data=columns[own[0]])
        xp, step = (
            engine.xp,
            max(min(_DEVICE_CELLS, engine.free_bytes() // _SORTING_BYTES) // size, 1),
        )
        for some in (own[start : start + step] for start in range(0, len(own), step)):
            ordered = xp.sort(xp.stack([columns[k] for k in some]), axis=1)
            kept = engine.download(
                xp.concatenate([ordered[:, :1], ordered[:, -ranks.kept[some[0]] :]], axis=1)
            )
            for k, line in zip(some, kept, strict=True):
                if not np.isfinite(line[[0, -1]]).all():  # NaN sorts last
                    with naming(subject(k)), naming("sample"):
                        check_values(columns[k])
                ranks.of(k)[:] = line[1:]
                del columns[k]


def _select(columns: dict[int, Any], ranks: Ranks, subject: Callable[[int], str]) -> None:
    """Keep each column's greatest values. Once enough are held, few more pass the least of them."""
    held, bars = dict.fromkeys(columns, 0), dict.fromkeys(columns, -math.inf)
    for k, _, part in _tiles(columns, subject):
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


def _tiles(
    columns: dict[int, Any], subject: Callable[[int], str]
) -> Iterator[tuple[int, int, Any]]:
    """A column's number, a first row, and a copy of its values from there, known to be finite."""
    n_rows = max((column.size for column in columns.values()), default=0)
    step = max(_TILE_CELLS // max(len(columns), _COLUMNS_AT_ONCE), _LEAST_TILE_ROWS)
    if not all(isinstance(c, np.ndarray) and not c.flags.contiguous for c in columns.values()):
        step = max(step, _TILE_CELLS // _COLUMNS_AT_ONCE)
    for start in range(0, n_rows, step):
        for k, column in columns.items():
            if (part := column[start : start + step].copy()).size:
                if not (math.isfinite(part.min()) and math.isfinite(part.max())):
                    with naming(subject(k)), naming("sample"):
                        check_values(column)
                yield k, start, part
