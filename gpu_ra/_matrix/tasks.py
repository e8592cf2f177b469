"""Searches as generators, so that many can share each launch and keep every rank busy.

A task yields the sweeps that it needs next, and is resumed once they are done.
"""

from collections import defaultdict
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from gpu_ra import _clock
from gpu_ra._engine.contract import Engine, Slab
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tiles import Tiling, sweep_together

T = TypeVar("T")


class Sweeps(NamedTuple):
    store: Store
    n_sweeps: int
    tiled: bool = False  #: the first sweep, of a store that has been cut into tiles


Task: TypeAlias = Generator[list[Sweeps], None, T]


def together(tasks: Iterable[Task[T]], paced: bool = False) -> Task[list[T]]:
    """One task that advances all of these in step. If ``paced``, it gives up when out of time."""
    running = dict(enumerate(tasks))
    results: dict[int, T] = {}
    while running:
        wanted: list[Sweeps] = []
        for k, task in list(running.items()):
            _clock.keep_pace(paced * len(running))
            try:
                wanted += next(task)
            except StopIteration as end:
                results[k] = end.value
                del running[k]
        if wanted:
            yield wanted
    return [results[k] for k in range(len(results))]


def sweep_all(wanted: Sequence[Sweeps]) -> None:
    """Do the sweeps: resident matrices as one batch an engine, the others as a pipeline."""
    batches: dict[tuple[Engine, int], list[Slab]] = defaultdict(list)
    tilings: dict[Engine, dict[Store, Tiling]] = defaultdict(dict)
    relayed = []
    for store, n_sweeps, tiled in wanted:
        if tiled and store.tiling:
            tilings[store.engine][store] = store.tiling
        elif slab := store.resident():
            batches[store.engine, n_sweeps].append(slab)
        else:
            relayed.append((store, n_sweeps))
    for each in tilings.values():
        sweep_together(list(each.values()))
        for store, tiling in each.items():
            store.sums = tiling.sums()
    for (engine, n_sweeps), slabs in batches.items():
        engine.sweep(slabs, n_sweeps)
    for turn in range(max((n_sweeps for _, n_sweeps in relayed), default=0)):
        stores = [store for store, n_sweeps in relayed if turn < n_sweeps]
        for store in stores:
            _begin_sweep(store)
        for store in stores:
            store.ring.close(store.engine, store.sums)


def _begin_sweep(store: Store) -> None:
    store.begin(lambda slab: store.engine.sweep([slab], 1), store.sums)
