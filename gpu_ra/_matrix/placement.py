"""Whether a matrix stays in its engine's memory, or streams through it, and from where."""

from typing import NamedTuple

from gpu_ra._engine.contract import MAX_ROWS, Engine
from gpu_ra._engine.host import free_host_bytes
from gpu_ra._io.spill import TooLargeError

WORK_BYTES_PER_ROW = 72  # the row sums, and the most scratch that any engine needs
_USABLE = 0.9
_HOST_TABLE_BYTES = 2**31  # beyond this a CPU engine regenerates values, to spare the memory
_SLAB_BYTES = {"cuda": 2**29, "cpu": 2**25, "numpy": 2**25}


class Placement(NamedTuple):
    """``slab_columns`` is how many columns stream through at once, or 0 if all are resident."""

    slab_columns: int = 0
    on_disk: bool = False
    reserve: int = 0  #: the bytes that resident matrices, all together, must leave free for work


class Demand(NamedTuple):
    """The size of this process's share of a matrix."""

    n_rows: int
    n_columns: int
    n_sorted: int
    tables_on_demand: bool = False


def place(demand: Demand, engine: Engine, limit: int | None, stream: bool = False) -> Placement:
    """Decide before anything is allocated. Only a ``limit`` from the caller permits a file."""
    n_rows, n_columns, n_sorted, on_demand = demand
    order, sorted_columns, work = (
        4 * n_columns * n_rows,
        8 * n_sorted * n_rows,
        WORK_BYTES_PER_ROW * n_rows,
    )
    spilled = order + (0 if on_demand else sorted_columns)
    free = int(_USABLE * engine.free_bytes())
    what = f"a matrix of {n_rows:,} rows × {n_columns:,} risks"
    if work + 12 * n_rows > free or n_rows > MAX_ROWS:
        remedy = f"use fewer rows, and never more than {MAX_ROWS:,}"
        raise TooLargeError.needing(what, order + sorted_columns + work, free, remedy)
    budget = min(free - work, limit or free)
    on_host = engine.name != "cuda"
    if order + sorted_columns <= budget and not (
        stream or (on_host and on_demand and sorted_columns > _HOST_TABLE_BYTES)
    ):
        return Placement(reserve=work + int((1 / _USABLE - 1) * free))
    slab_bytes = min(budget // 8, _SLAB_BYTES[engine.name])
    room = budget - 4 * slab_bytes if on_host else int(_USABLE * free_host_bytes())
    if spilled > room and limit is None:
        remedy = "use fewer rows, or set memory_limit to stream it from a file"
        raise TooLargeError.needing(what, spilled + work, room + work, remedy)
    return Placement(max(1, slab_bytes // (12 * n_rows)), on_disk=spilled > room)
