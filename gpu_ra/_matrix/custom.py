"""Rearrangement under the caller's own function of a row, in NumPy."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._checks import check_choice
from gpu_ra._matrix.run import Run
from gpu_ra._types import Floats

Aggregate = Callable[[Floats], Floats]

_NAMED: dict[str, Any] = {"sum": np.sum, "product": np.prod, "max": np.max, "min": np.min}
_SCORES: dict[str, Callable[[Floats], Any]] = {
    "variance": np.var,
    "min": lambda x: -x.min(),
    "max": np.max,
}
_MAX_SWEEPS = 1000


def check_aggregate(given: Any) -> Aggregate:
    """A function from rows × risks to a finite number a row. One that takes ``axis`` is given 1."""
    function = given if callable(given) else _NAMED[check_choice(given, "aggregate", _NAMED)]
    try:
        axis = {"axis": 1} if "axis" in inspect.signature(function).parameters else {}
    except ValueError:  # a ufunc's reduce has no signature
        axis = {"axis": 1}

    def aggregate(rows: Floats) -> Floats:
        totals = np.asarray(function(rows.copy(), **axis), dtype=np.float64)
        if totals.shape != rows.shape[:1] or not np.isfinite(totals).all():
            raise ValueError(
                f"aggregate must give one finite number for each of {len(rows):,} rows"
            )
        return totals

    return aggregate


def arrange(
    run: Run, given: Floats, aggregate: Aggregate, objective: str
) -> tuple[Floats, list[float], bool]:
    """The best matrix met, its score after each sweep, and whether its descent came to rest."""
    rng, score = np.random.default_rng(run.settings.seed), _SCORES[objective]
    descents = [
        _descend(run, rng.permuted(given, axis=0), aggregate, score)
        for k in range(run.settings.restarts or 1)
        if not (k and run.halted())
    ]
    best = min(descents, key=lambda descent: descent[1][-1])
    return _descend(run, given, aggregate, score) if best[1][-1] > score(aggregate(given)) else best


def _others(rows: Floats, column: int, extremes: Floats, aggregate: Aggregate) -> Floats:
    """A figure for each row, against which a column is to be ordered oppositely.

    The column is held at each of its extremes in turn. Leaving it out would shift the others'
    places.
    """
    held, totals = rows.copy(), []
    for value in extremes:
        held[:, column] = value
        totals.append(aggregate(held))
    return np.asarray(np.mean(totals, axis=0) * (1 if (totals[1] - totals[0]).sum() >= 0 else -1))


def _descend(
    run: Run, start: Floats, aggregate: Aggregate, score: Callable[[Floats], Any]
) -> tuple[Floats, list[float], bool]:
    """Order each column oppositely to the function of the others, while that improves the score."""
    ascending, rows = np.sort(start, axis=0), start.copy()
    best, scores, spread = start, [float(score(totals := aggregate(start)))], totals.var()
    for _ in range(run.settings.max_sweeps or _MAX_SWEEPS):
        for column in range(rows.shape[1]) if rows.shape[1] > 1 else ():
            others = _others(rows, column, ascending[[0, -1], column], aggregate)
            rows[np.lexsort([rows[:, column], -others]), column] = ascending[:, column]
        new = float(score(totals := aggregate(rows)))
        gaining = new < scores[-1] or totals.var() < spread
        best, spread = rows.copy() if new <= scores[-1] else best, min(spread, totals.var())
        scores.append(min(new, scores[-1]))
        if not gaining or run.halted():
            return best, scores[1:], not gaining
    return best, scores[1:], False
