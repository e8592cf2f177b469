"""The rearrangement algorithm on a matrix of the caller's own."""

import hashlib
import itertools
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from gpu_ra._checks import check_choice
from gpu_ra._io import export
from gpu_ra._matrix import custom
from gpu_ra._matrix.dense import Dense
from gpu_ra._matrix.descent import HALTED, OBJECTIVES, Goal, best_descent, descend
from gpu_ra._matrix.indices import source_rows
from gpu_ra._matrix.matrix import QuantileMatrix, internals
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._options import METHODS, RunOptions
from gpu_ra._types import DeviceArray, Floats
from gpu_ra._warnings import ConvergenceWarning, warn_caller

#: Among more rows than this, block steps find a sliver in each of hundreds of rounds, and a round
#: costs six sweeps. They stop at one that gains less than this share.
_FEW_ROWS, _BLOCK_GAIN = 2**12, 0.05
_CUSTOM_OPTIONS = RunOptions.__optional_keys__ - {"checkpoint", "comm", "memory_limit"}


@dataclass(frozen=True)
class Rearrangement(export.Tabular):
    """The result of ``rearrange``."""

    matrix: Any = field(repr=False)  #: of the kind that was given, in float64
    row_sums: Any = field(repr=False)
    value: float  #: the variance of the row sums, their least or greatest; or a target's miss
    sweeps: int
    history: Floats = field(repr=False)  #: the value after each sweep
    converged: bool  #: false if a limit ended the run, or a target was missed
    backend: str
    #: The matrix as it was given, and the result, as arrays.
    _arrays: tuple[Any, Any] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def indices(self) -> Any:
        """The row that each value came from: ``take_along_axis(given, indices, 0)`` is ``matrix``.

        Each column is a permutation. It is worked out on first use, so read it before you change
        either array.
        """
        if self._arrays is None:
            raise ValueError("this result does not have the matrix that it was made from")
        return source_rows(*self._arrays)

    def __getstate__(self) -> dict[str, Any]:
        """The indices go in place of the matrix that was given."""
        with suppress(ValueError):
            self.indices  # noqa: B018 (it is kept)
        return vars(self) | {"_arrays": None}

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
    """The public function of this name, with no target and no fixed column."""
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
        self._matrix, self._run = matrix, run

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

    def like_given(self, store: Store) -> tuple[Any, Any, tuple[Any, Any]]:
        matrix = QuantileMatrix(store, self._names, self._fold)
        return matrix, matrix.row_sums(), (self._matrix, matrix)


def _task(run: Run, matrix: Any, goal: Goal) -> Task[Rearrangement]:
    given = _Held(matrix, run) if isinstance(matrix, QuantileMatrix) else Dense(matrix, run)
    run.declare(lambda: ["rearrange", goal.objective, goal.method, given.fingerprint()])
    store, sums = given.store()
    if goal.method == "block" and store.n_rows > _FEW_ROWS:
        goal = replace(goal, patience=_BLOCK_GAIN, least_evening=_BLOCK_GAIN)
    score_as_given = OBJECTIVES[goal.objective](store.engine.moments(sums))
    outcome = yield from best_descent(run, "shuffled", store, goal, run.settings.restarts or 1)

    if outcome.score > score_as_given:
        outcome = yield from descend(run, "as given", outcome.store, goal, given.arrange)
        if outcome.score > score_as_given:  # by rounding alone
            given.arrange(outcome.store)
            outcome.descent.scores[-1] = goal.judge(outcome.store)[0]
    store, descent = outcome
    history = np.array(descent.scores[1:]) * (-1 if goal.objective == "min" else 1)
    result, row_sums, arrays = given.like_given(store)
    converged = descent.stop_reason not in ("max_sweeps", HALTED)
    _warn_unless(converged, run)
    course = float(history[-1]), descent.sweeps, history, converged
    return Rearrangement(result, row_sums, *course, store.engine.name, arrays)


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
    result, _, arrays = given.like_given(store)
    result = QuantileMatrix(store, matrix.names) if isinstance(matrix, QuantileMatrix) else result
    course = float(history[-1]), history.size, history, converged
    return Rearrangement(result, aggregate(rows), *course, "numpy", arrays)
