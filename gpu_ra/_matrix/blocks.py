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
from gpu_ra._types import Floats, Mask

_STEPS_PER_ROUND = 12
_EXHAUSTIVE_COLUMNS = 6  # 25 ways to split them


def groups(variances: Floats, rng: np.random.Generator) -> Iterator[Mask]:
    """Every split of a few columns; of more, random splits whose sides have like variance."""
    n_columns, sizes = variances.size, variances.tolist()
    if n_columns <= _EXHAUSTIVE_COLUMNS:
        for sides in itertools.product((False, True), repeat=n_columns - 1):
            if 2 <= sum(sides) <= n_columns - 2:
                yield np.array([False, *sides])
        return
    for _ in range(_STEPS_PER_ROUND):
        group, excess = np.zeros(n_columns, dtype=bool), 0.0
        for column in rng.permutation(n_columns).tolist():
            group[column] = joins = excess <= 0
            excess += sizes[column] if joins else -sizes[column]
        yield group


def block_step(store: Store, group: Mask, score: Callable[[], float], before: float) -> float:
    """Order the group's sum oppositely to the rest's, unless coarse keys would make things worse.

    It gives the score afterwards. The row sums gather rounding, until they are added afresh.
    """
    engine, xp, sums = store.engine, store.engine.xp, store.sums
    runs = (
        np.flatnonzero(np.append(group, False) != np.append(False, group)).reshape(-1, 2).tolist()
    )
    inside = store.add_up(partial(_on_runs, runs, engine.accumulate))
    old = by_descending(engine, xp.negative(inside), store.key)
    store.sums = xp.subtract(sums, inside)
    new = by_descending(engine, store.sums, store.key, xp.array(old))
    as_column = xp.take(inside, old).reshape(1, -1), xp.zeros(1, np.int32), new.reshape(1, -1)
    engine.accumulate(Slab(*as_column, store.sums, store.key))
    if (after := score()) > before:
        store.sums = sums
        return before
    for slab in store.slabs():
        _on_runs(runs, lambda columns: engine.move_rows(columns, old, new), slab)
    return after


def _on_runs(runs: list[list[int]], operation: Callable[[Slab], None], slab: Slab) -> None:
    """On as much of each run of neighbouring columns as the slab holds."""
    for start, stop in runs:
        start, stop = (
            max(start - slab.first_column, 0),
            min(stop - slab.first_column, slab.n_columns),
        )
        if start < stop:
            operation(slab.columns(start, stop))
