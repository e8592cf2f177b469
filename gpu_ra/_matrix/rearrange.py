"""``rearrange``: the algorithm on a matrix of the caller's own."""

import hashlib
import itertools
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from gpu_ra._checks import check_choice
from gpu_ra._io import export
from gpu_ra._matrix import custom
from gpu_ra._matrix.dense import Dense
from gpu_ra._matrix.descent import HALTED, OBJECTIVES, Goal, best_descent, descend
from gpu_ra._matrix.matrix import QuantileMatrix, internals
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._options import METHODS, RunOptions
from gpu_ra._types import DeviceArray, Floats
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_CUSTOM_OPTIONS = RunOptions.__optional_keys__ - {"checkpoint", "comm", "memory_limit"}


@dataclass(frozen=True)
class Rearrangement(export.Tabular):
    """The result of ``rearrange``."""

    matrix: Any = field(repr=False)  #: of the kind that was given, in float64
    row_sums: Any = field(repr=False)
    value: float  #: the variance of the row sums, the least of them, or the greatest
    sweeps: int
    history: Floats = field(repr=False)  #: the value after each sweep
    converged: bool  #: false if ``max_sweeps`` or ``time_limit`` ended the run
    backend: str

    def to_dict(self) -> dict[str, Any]:
        """Plain data: everything but the matrix and its row sums."""
        names = ("value", "sweeps", "converged", "backend")
        return {name: getattr(self, name) for name in names} | {"history": self.history.tolist()}

    def _rows(self) -> list[dict[str, Any]]:
        return [{"sweep": k, "value": x} for k, x in enumerate(self.history.tolist(), 1)]


def rearrange(
    matrix: Any,
    objective: str = "variance",
    method: str = "column",
    *,
    aggregate: Any = None,
    **options: Unpack[RunOptions],
) -> Rearrangement:
    """Reorder each column so that the row sums are as even as the algorithm can make them.

    ``objective`` lowers their "variance", raises their "min" or lowers their "max". The "block"
    method also moves groups of columns. The search starts from a shuffle, and ends at a local
    optimum that is never worse than the matrix given.

    ``aggregate`` takes the place of the sum: "product", "max", "min", or a supermodular function
    from rows × risks to a number a row. It always gets every column, in place. It runs in NumPy.

    >>> result = rearrange([[1, 1], [2, 2], [3, 3]], "min")
    >>> result.value, result.row_sums.tolist()
    (4.0, [4.0, 4.0, 4.0])
    """
    goal = Goal(
        check_choice(objective, "objective", OBJECTIVES),
        floor=0.0 if objective == "variance" else -np.inf,
        patience=1e-9,
        thorough=True,
        method=check_choice(method, "method", METHODS),
    )
    if aggregate is not None and not (isinstance(aggregate, str) and aggregate == "sum"):
        if method != "column" or options.get("backend", "auto") not in ("auto", "numpy"):
            raise ValueError("aggregate runs on the numpy backend, with the column method")
        function, on_numpy = custom.check_aggregate(aggregate), options | {"backend": "numpy"}
        return solve(
            lambda run: _custom(run, matrix, function, objective), on_numpy, _CUSTOM_OPTIONS
        )
    ring = internals(matrix)[0].ring if isinstance(matrix, QuantileMatrix) else None
    inherited = ring if options.get("comm") is None else None
    return solve(
        lambda run: _task(run, matrix, goal), options, RunOptions.__optional_keys__, inherited
    )


class _Held:
    """A ``QuantileMatrix``, with the same methods as ``Dense``."""

    def __init__(self, matrix: QuantileMatrix, run: Run) -> None:
        self._given, self._names, self._fold = internals(matrix)
        self._run = run

    def arrange(self, store: Store) -> None:
        store.follow(self._given)

    def store(self) -> tuple[Store, DeviceArray]:
        given, settings = self._given, self._run.settings
        stays = settings.backend == "auto" and given.engine.name != "numpy"
        engine = given.engine if stays else self._run.engine(given.n_rows * given.n_columns)
        limit = settings.memory_limit or given.limit
        sorted_columns = given.sorted_columns if settings.memory_limit else given.held_columns()
        store = Store(sorted_columns, given.source, engine, limit, self._run.ring)
        return store, engine.upload(given.engine.download(given.sums))

    def fingerprint(self) -> list[Any]:
        digest = hashlib.sha256()
        for chunk in itertools.chain(self._given.values(self._given.source), self._given.orders()):
            digest.update(chunk.data)
        return [self._given.n_rows, digest.hexdigest()]

    def like_given(self, store: Store) -> tuple[Any, Any]:
        matrix = QuantileMatrix(store, self._names, self._fold)
        return matrix, matrix.row_sums()


def _task(run: Run, matrix: Any, goal: Goal) -> Task[Rearrangement]:
    given = _Held(matrix, run) if isinstance(matrix, QuantileMatrix) else Dense(matrix, run)
    run.declare(lambda: ["rearrange", goal.objective, goal.method, given.fingerprint()])
    store, sums = given.store()
    score_as_given = OBJECTIVES[goal.objective](store.engine.moments(sums))
    outcome = yield from best_descent(run, "shuffled", store, goal, run.settings.restarts or 1)

    if outcome.score > score_as_given:
        outcome = yield from descend(run, "as given", outcome.store, goal, given.arrange)
        if outcome.score > score_as_given:  # by rounding alone
            given.arrange(outcome.store)
            outcome.descent.scores[-1] = goal.judge(outcome.store)[0]
    store, descent = outcome
    history = np.array(descent.scores[1:]) * (-1 if goal.objective == "min" else 1)
    result, row_sums = given.like_given(store)
    converged = descent.stop_reason not in ("max_sweeps", HALTED)
    _warn_unless(converged, run)
    return Rearrangement(
        result, row_sums, float(history[-1]), descent.sweeps, history, converged, store.engine.name
    )


def _warn_unless(converged: bool, run: Run) -> None:
    """A caller who counts the sweeps expects them to run out."""
    if not converged and ((reason := run.halted()) or not run.settings.max_sweeps):
        why = reason or "max_sweeps reached"
        warn_caller(f"rearrange stopped before it came to rest ({why})", ConvergenceWarning)


def _custom(
    run: Run, matrix: Any, aggregate: custom.Aggregate, objective: str
) -> Task[Rearrangement]:
    yield from ()
    given = Dense(matrix.to_numpy() if isinstance(matrix, QuantileMatrix) else matrix, run)
    store, _ = given.store()
    given.arrange(store)
    rows, scores, converged = custom.arrange(
        run, QuantileMatrix(store).to_numpy(), aggregate, objective
    )
    _warn_unless(converged, run)
    store.arrange([np.argsort(rows.T, axis=1, kind="stable").astype(np.int32)])
    history = np.array(scores) * (-1 if objective == "min" else 1)
    result = (
        QuantileMatrix(store, matrix.names)
        if isinstance(matrix, QuantileMatrix)
        else given.like_given(store)[0]
    )
    return Rearrangement(
        result, aggregate(rows), float(history[-1]), history.size, history, converged, "numpy"
    )
