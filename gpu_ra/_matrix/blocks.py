"""Block rearrangement: a group of columns moves as one, against the sum of the others.

It finds improvements that no single column can, from four columns up.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpu_ra._engine.contract import Slab
from gpu_ra._engine.rows import by_descending
from gpu_ra._matrix.store import Store
from gpu_ra._types import DeviceArray, Floats, Mask

_STEPS_PER_ROUND = 12
_EXHAUSTIVE_COLUMNS = 6  # 25 ways to split them


def groups(variances: Floats, rng: np.random.Generator) -> Iterator[Mask]:
    """Every split of a few columns; of more, random splits whose sides have like variance."""
    n_columns = variances.size
    if n_columns <= _EXHAUSTIVE_COLUMNS:
        for sides in itertools.product((False, True), repeat=n_columns - 1):
            if 2 <= sum(sides) <= n_columns - 2:
                yield np.array([False, *sides])
        return
    for _ in range(_STEPS_PER_ROUND):
        group, excess = np.zeros(n_columns, dtype=bool), 0.0
        for column in rng.permutation(n_columns):
            group[column] = excess <= 0
            excess += float(variances[column] if group[column] else -variances[column])
        yield group


def block_step(store: Store, group: Mask, score: Callable[[], float]) -> None:
    """Order the group's sum oppositely to the rest's; undo it if coarse keys made things worse."""
    engine, xp = store.engine, store.engine.xp
    before, sums = score(), store.sums
    inside = store.add_up(partial(_on_group, group, engine.accumulate))
    old = by_descending(engine, xp.negative(inside), store.key)
    new = by_descending(engine, xp.subtract(sums, inside), store.key, xp.array(old))
    _move(store, group, old, new)
    store.resum()
    if score() > before:
        _move(store, group, new, old)
        store.sums = sums


def _move(store: Store, group: Mask, old: DeviceArray, new: DeviceArray) -> None:
    for slab in store.slabs():
        _on_group(group, lambda columns: store.engine.move_rows(columns, old, new), slab)


def _on_group(group: Mask, operation: Callable[[Slab], None], slab: Slab) -> None:
    chosen = group[slab.first_column : slab.first_column + slab.n_columns]
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        operation(slab.columns(start, stop))
