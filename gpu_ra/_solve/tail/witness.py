"""Scenarios for a bound that a theorem proved, built only when they are asked for.

The midpoints of the tails' cells are rearranged. Where a row falls short of the proven end, its
values then move up within their cells, so each column still has one value from every cell.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, best_descent, tail_score
from gpu_ra._matrix.matrix import Deferred, QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._numerics.allowances import of_row
from gpu_ra._options import Settings
from gpu_ra._problem.tail import Tail
from gpu_ra._types import Floats

_CELLS = 2**22  # about a second's work
_ROWS = (64, 2**14)
_PATIENCE = 0.01
_DEEPEST = 1e-30  # of the tail: how far the top cell's value may be sought


def witness(run: Run, portfolio: Portfolio, tail: Tail, lower: float) -> QuantileMatrix:
    """A matrix of the tail, whose measure is ``lower`` or more."""
    n_rows = min(max(_CELLS // portfolio.n_risks, _ROWS[0]), _ROWS[1])
    settings = replace(run.settings, checkpoint=None, progress=False)

    def build() -> Store:
        with run.ring.joined():
            return _build(Run(settings, run.ring), portfolio, tail, lower, n_rows)

    return _Witness(build, (n_rows, portfolio.n_risks), (portfolio, tail, lower, settings.seed))


class _Witness(Deferred):
    """It is pickled as what it is built from, if the laws can be copied."""

    def __init__(self, build: Callable[[], Store], shape: tuple[int, int], recipe: Any) -> None:
        super().__init__(build, shape, recipe[0].given_names)
        self._recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            data, (laws, tail, *_) = pickle.dumps(self._recipe), self._recipe
            depths = tail.mass * np.array([0.001, 0.3, 0.9])
            if (pickle.loads(data)[0].quantile(depths, True) == laws.quantile(depths, True)).all():
                return _unpickle, (data,)
        return super().__reduce__()


def _unpickle(data: bytes) -> QuantileMatrix:
    *given, seed = pickle.loads(data)
    return witness(Run(replace(Settings(), backend="numpy", seed=seed)), *given)


def _build(run: Run, portfolio: Portfolio, tail: Tail, lower: float, n_rows: int) -> Store:
    cells = np.arange(n_rows, 0, -1.0)

    def values_at(depths: Floats) -> Floats:
        return np.maximum.accumulate(
            portfolio.quantile(tail.mass / n_rows * depths, top=True), axis=1
        )

    middles = values_at(cells - 0.5)
    store = run.store(StoredColumns(middles, middles[:, [0, -1]]), portfolio.source)
    score = tail_score(tail.width / tail.mass, top=False) if tail.width else None
    goal = Goal("min", score, floor=-lower, patience=_PATIENCE)
    store = run.perform(best_descent(run, "witness", store, goal, 1)).store
    ranks = np.argsort(np.vstack(list(store.orders())), axis=1)
    dense, sums = middles[portfolio.source[:, None], ranks], store.engine.download(store.sums)
    aim = lower + 4 * of_row(portfolio.n_risks) * abs(dense).sum(axis=0)
    # A law with atoms has no value between two of its own.
    steps = ~np.logical_or(*portfolio.monotone(tail.mass))[portfolio.source]
    reach, top = 1.0, 0.1 / portfolio.n_risks
    deepest = max(_DEEPEST, 2 * portfolio.least_depth * n_rows / tail.mass)
    while True:
        highs = values_at(np.maximum(cells - reach, top))[portfolio.source[:, None], ranks]
        shares = _shares_needed(tail, sums - aim, (highs - dense).sum(axis=0))
        if shares.max() <= 1 or reach > n_rows:
            break
        # The top cell has no upper end. Only a poor arrangement makes values leave their cells.
        reach, top = (reach, max(top**2, deepest)) if top > deepest else (2 * reach, top)
    shares = np.minimum(shares, 1)
    dense = np.where(steps[:, None] & (shares > 0), highs, dense + shares * (highs - dense))
    orders = np.argsort(dense, axis=1, kind="stable")
    dense = np.take_along_axis(dense, orders, axis=1)
    source = np.arange(portfolio.n_risks, dtype=np.int32)
    store = run.store(StoredColumns(dense, dense[:, [0, -1]]), source, store.engine)
    store.arrange([orders.astype(np.int32)])
    return store


def _shares_needed(tail: Tail, surplus: Floats, room: Floats) -> Floats:
    """The share of its room by which each row must rise. A range's rows all rise alike."""
    if tail.width:  # its measure is concave in that share, so the chord is safe
        now, most = tail.measure(surplus), tail.measure(surplus + room)
        surplus, room = np.full_like(surplus, now), np.full_like(room, most - now)
    with np.errstate(all="ignore"):
        return np.where(surplus < 0, -surplus / room, 0.0)
