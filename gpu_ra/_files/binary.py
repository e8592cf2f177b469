"""Parquet and .npy files, which may be larger than memory."""

from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._files.grid import Layout
from gpu_ra._io.spill import SpillArray
from gpu_ra._laws.portfolio import default_names
from gpu_ra._tables.cells import tidy
from gpu_ra._tables.columns import from_arrow, from_numpy
from gpu_ra._tables.frames import arrow_table
from gpu_ra._tables.table import Table

_MAPPED_CELLS = 2**23  # the samples of a larger file stay on the disk
_CELLS_AT_ONCE = 2**20


def read_npy(path: Path, layout: Layout) -> Table:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not (array.ndim == 1 or (array.ndim == 2 and not array.dtype.names)) or not array.size:
        raise ValueError(f"its array must be rows × risks, not of shape {array.shape}")
    array, lines = (
        _mapped(path, array) if array.size > _MAPPED_CELLS else np.array(array),
        range(1, len(array) + 1),
    )
    if array.dtype.names:
        return Table(
            list(array.dtype.names), [from_numpy(array[x]) for x in array.dtype.names], lines
        )
    table = array.reshape(len(array), -1)
    finite = table.dtype.kind in "iuf" and _all_finite(
        table.T if table.flags.f_contiguous else table
    )
    return Table(
        list(default_names(table.shape[1])), [from_numpy(x, finite) for x in table.T], lines
    )


def read_parquet(path: Path, layout: Layout) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        if not n_rows:
            raise ValueError("it has names but no values")
        shape = len(schema.names), n_rows
        spill = SpillArray(shape, np.float64, on_disk=shape[0] * n_rows > _MAPPED_CELLS)
        held, places = spill[:], iter(range(shape[0]))

        def keep(values: Any) -> Any:
            place = next(places)
            spill[place : place + 1][0] = values  # through a map of its own, which is then let go
            return held[place]

        if len(set(schema.names)) < len(schema.names):
            raise ValueError("two of its columns have one name; rename one")
        columns = (from_arrow(file.read([name]).column(0), keep) for name in schema.names)
        table = arrow_table(schema, columns, n_rows)
    table.names = [tidy(name) for name in table.names]
    return table


def _mapped(path: Path, read_only: Any) -> Any:
    """A map that can be written without touching the file, if the system will commit to that."""
    try:
        return np.asarray(np.load(path, mmap_mode="c"))
    except OSError:
        return np.asarray(read_only)


def _all_finite(array: Any) -> bool:
    """In the order of the file, so that it is read once."""
    step = max(_CELLS_AT_ONCE // array.shape[1], 1)
    return all(np.isfinite(array[k : k + step]).all() for k in range(0, len(array), step))
