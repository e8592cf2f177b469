"""What the searches over states share: their programmes and their couplings, side by side."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid, GridTables
from gpu_ra._matrix.matrix import Deferred, QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._proofs.packing import Plan
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.refinement import aligned_rows
from gpu_ra._types import EPSILON, Floats

_CELLS = 2**24
_ENOUGH_ROWS = 2**19
_FEW_SCENARIOS = 2**19  # over all states


class Part(NamedTuple):
    """The share of a state's tail that is rearranged. The rest is comonotonic."""

    mass: float = 0.0
    found: QuantileMatrix | None = None


class StatesSearch(Bracket):
    """A bracket over states. ``rounding`` starts as that of the trusted rows' sums."""

    def __init__(self, run: Run, states: Sequence[State], pooled: Portfolio, name: str) -> None:
        super().__init__(run, pooled, name)
        self.states, self.weights = list(states), np.array([state.weight for state in states])
        self.all_atoms = all(state.portfolio.all_atoms for state in states)
        if self.all_atoms and not pooled.whole_numbers:
            sizes = abs(pooled.quantile([0.0, 1.0])).max(axis=1)
            self.rounding = pooled.n_risks * EPSILON * float(pooled.counts @ sizes)

    def state_run(self, k: int, label: object = "") -> Run:
        return self.run.scoped(f"{self.name}, state {k + 1} {label}")

    def join(self, parts: Sequence[Part], worst: bool, objective: str) -> None:
        """Set the coupling: equally likely rows of all the states."""
        states, counts = self.states, _row_counts(self.states, parts, self.portfolio.n_risks)

        def columns(run: Run) -> Floats:
            each = zip(states, parts, counts, strict=True)
            dense = np.hstack([_columns(run, *own, worst, objective) for own in each])
            if not (size := sum(state.places.size for state in states)):
                return dense
            repeats = size * np.arange(sum(counts) // size)[:, None]
            places = np.concatenate([(repeats + state.places).ravel() for state in states])
            return dense[:, np.argsort(places)]

        shape = sum(counts), self.portfolio.n_risks
        self.coupling = assembled(self.run, columns, shape, self.portfolio.given_names)
        self.notes = {} if states[0].places.size else {"state_rows": counts}
        self.mark(shape[0])


class Programmes:
    """One linear programme a state, for a cost that is the mean of theirs."""

    def __init__(self, portfolios: Sequence[Portfolio], weights: Floats) -> None:
        self._each, self._weights = [Programme(own) for own in portfolios], weights
        self.totals: Floats = np.concatenate([own.totals for own in self._each])
        self.plans: list[Plan | None] = []
        self._best = math.inf

    @staticmethod
    def suit(portfolios: Sequence[Portfolio]) -> bool:
        return (
            all(map(Programme.suits, portfolios))
            and sum(map(Programme.size, portfolios)) <= _FEW_SCENARIOS
        )

    def each_least(self, costs: Floats) -> Floats:
        edges = np.cumsum([own.totals.size for own in self._each])[:-1]
        parts = zip(self._each, np.split(costs, edges), strict=True)
        return np.array([own.afresh().least(part) for own, part in parts])

    def least(self, costs: Floats, mass: float = 1.0, constant: float = 0.0) -> float:
        least = float(self._weights @ self.each_least(costs))
        if (score := constant + least / mass) < self._best:
            self._best, self.plans = score, [own.plan for own in self._each]
        return least


def _row_counts(states: Sequence[State], parts: Sequence[Part], n_risks: int) -> list[int]:
    """Rows that repeat the arrangements found exactly, if so few will do; else as many as fit."""
    weights = np.array([state.weight for state in states])
    unit = sum(state.places.size for state in states)
    cells = [
        state.weight * own
        for state in states
        if state.portfolio.all_atoms
        for own in [state.portfolio.breaks()]
    ]
    unit = unit if unit > 1 else aligned_rows(np.concatenate([weights, *cells]))
    most = max(min(_CELLS // n_risks, _ENOUGH_ROWS), unit, 16 * len(states))
    exact = unit
    for state, (mass, found) in zip(states, parts, strict=True):
        if found is not None and mass:
            row = state.weight * mass / found.n_rows
            near = Fraction(row).limit_denominator(most)
            exact = math.lcm(exact, near.denominator) if abs(near - row) < 1e-9 * row else most + 1
    few = all(state.portfolio.all_atoms for state in states) and unit > 1
    total = exact if few and exact <= most else most // unit * unit
    return [max(round(weight * total), 1) for weight in weights.tolist()]


def _columns(
    run: Run, state: State, part: Part, n_rows: int, worst: bool, objective: str
) -> Floats:
    if state.rows is not None:
        return np.tile(state.rows.T, n_rows // len(state.rows))
    portfolio, (mass, found) = state.portfolio, part
    cells = np.arange(n_rows, dtype=np.float64)
    grid = Grid(0.0, 1.0, 0.0, "midpoint")
    dense = np.array([grid.table(law, cells, n_rows) for law in portfolio.laws])[portfolio.source]
    if not (size := min(math.ceil(mass * n_rows - 1e-6), n_rows)):
        return dense
    rows, share = slice(n_rows - size, None) if worst else slice(size), size / n_rows
    if found is None or isinstance(found, Deferred) or size % found.n_rows:
        own = (
            Grid(1 - share, share, 0.0, "midpoint")
            if worst
            else Grid(0.0, share, 1 - share, "midpoint")
        )
        store = run.store(tables := GridTables(portfolio, own, size), tables.source)
        goal = Goal(
            objective, thorough=size * portfolio.n_risks < _ENOUGH_ROWS, packs=portfolio.all_atoms
        )
        found = QuantileMatrix(run.perform(best_descent(run, "state", store, goal, 1)).store)
    arranged = np.tile(found.to_numpy().T, size // found.n_rows)
    ranks = np.argsort(np.argsort(arranged, axis=1, kind="stable"), axis=1)
    dense[:, rows] = np.take_along_axis(dense[:, rows], ranks, axis=1)
    return dense
