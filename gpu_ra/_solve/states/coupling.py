"""The states' couplings, side by side in one matrix of equally likely rows."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.descent import Goal, best_descent, descend
from gpu_ra._matrix.grids import Grid, GridValues, aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix, built
from gpu_ra._matrix.packed import pack
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._model.state import State
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._solve.bracket import Bracket
from gpu_ra._types import Floats
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_CELLS, _EXACT_CELLS = 2**24, 2**26  # the latter, for rows that repeat the arrangements exactly
_ENOUGH_ROWS = 2**19
_RESTARTS = 4


class Part(NamedTuple):
    """The top share of a state that is rearranged. The rest is comonotonic."""

    mass: float = 0.0
    found: QuantileMatrix | None = None
    least: float | None = None  #: the total that all of its rows reach, if that is the aim

    @classmethod
    def of(cls, search: Bracket) -> "Part":
        """Of a search for a VaR or a tail probability."""
        threshold = getattr(search.problem.measure, "threshold", None)
        least = search.lower if threshold is None else threshold - search.portfolio.slack(threshold)
        return cls(search.covered, search.coupling, least)


def side_by_side(bracket: Bracket, states: Sequence[State], parts: Sequence[Part]) -> None:
    """Set the bracket's coupling."""
    counts = _row_counts(states, parts, bracket.portfolio.n_risks)

    def columns(run: Run) -> Floats:
        dense = np.hstack(
            [columns_of(run, *own) for own in zip(states, parts, counts, strict=True)]
        )
        if not (size := sum(state.places.size for state in states)):
            return dense
        repeats = size * np.arange(sum(counts) // size)[:, None]
        places = np.concatenate([(repeats + state.places).ravel() for state in states])
        return dense[:, np.argsort(places)]

    shape = sum(counts), bracket.portfolio.n_risks
    bracket.coupling = assembled(bracket.run, columns, shape, bracket.portfolio.given_names)
    bracket.notes = {} if states[0].places.size else {"state_rows": counts}
    bracket.mark(shape[0])


def _row_counts(states: Sequence[State], parts: Sequence[Part], n_risks: int) -> list[int]:
    """Rows that repeat the arrangements found exactly, if so few will do; else as many as fit."""
    weights = np.array([state.weight for state in states])
    few = all(state.portfolio.all_atoms for state in states)
    cells = [x.weight * x.portfolio.breaks() for x in states if x.portfolio.all_atoms]
    unit = sum(state.places.size for state in states)
    exact = unit = unit if unit > 1 else aligned_rows(np.concatenate([weights, *cells]))
    most = max(min(_CELLS // n_risks, _ENOUGH_ROWS), unit, 16 * len(states))
    limit = max(_EXACT_CELLS // n_risks // 4, most)
    for state, (mass, found, _) in zip(states, parts, strict=True):
        if found is not None and mass and state.rows is None:
            row = state.weight * mass / found.n_rows
            near = Fraction(row).limit_denominator(limit)
            exact = math.lcm(exact, near.denominator) if abs(near - row) < 1e-9 * row else limit + 1
    total = exact if few and unit > 1 and exact <= limit else most // unit * unit
    return [max(round(weight * total), 1) for weight in weights.tolist()]


def columns_of(run: Run, state: State, part: Part, n_rows: int) -> Floats:
    if state.rows is not None:
        return np.tile(state.rows.T, n_rows // len(state.rows))
    grid = Grid(0.0, 1.0, 0.0, "midpoint")
    dense = GridValues(state.portfolio, grid, n_rows).whole()[state.portfolio.source]
    if size := min(math.ceil(part.mass * n_rows - 1e-6), n_rows):
        dense[:, -size:] = _arranged(run, dense[:, -size:], part)
    return dense


def _arranged(run: Run, values: Floats, part: Part) -> Floats:
    """Ascending values, arranged as the rows that were found, and further if those do not fit."""
    (n_risks, size), found, start = values.shape, part.found, None
    if found is not None and built(found) is not None:
        rows = np.random.default_rng(0).permutation(found.n_rows)[np.arange(size) % found.n_rows]
        start = np.argsort(found.take(rows).T, axis=1, kind="stable").astype(np.int32)
        dense = np.take_along_axis(values, np.argsort(start, axis=1), axis=1)
        if size % found.n_rows == 0 and _reaches(dense, part.least):
            return dense
    values, thorough = np.ascontiguousarray(values), size * n_risks < _ENOUGH_ROWS
    goal = Goal("variance", thorough=thorough, first_start=pack)
    if part.least is not None:
        goal = Goal(
            "min", enough=-part.least, thorough=True, least_gain=SUM_ERROR * abs(part.least)
        )

    def store() -> Store:
        return run.store(
            StoredColumns(values, values[:, [0, -1]]), np.arange(n_risks, dtype=np.int32)
        )

    def from_found(store: Store) -> None:
        store.arrange([start])

    best = []
    for restarts in range(start is None, _RESTARTS + 1, _RESTARTS - 1):
        task = (
            best_descent(run, "state", store(), goal, restarts)
            if restarts
            else descend(run, "state", store(), goal, from_found)
        )
        best.append(QuantileMatrix(run.perform(task).store).to_numpy().T)
        if _reaches(best[-1], part.least):
            return best[-1]
    dense = max(best, key=lambda dense: dense.sum(axis=0).min())
    warn_caller(
        f"these equally likely rows reach {dense.sum(axis=0).min():.7g}, where the coupling "
        f"that was proven, whose rows are not, reaches {part.least:.7g}",
        ConvergenceWarning,
    )
    return dense


def _reaches(dense: Floats, least: float | None) -> bool:
    slack = SUM_ERROR * abs(dense).sum(axis=0)
    return least is None or bool((dense.sum(axis=0) + slack >= least).all())
