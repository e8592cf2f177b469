"""Expected shortfall of independent blocks. Convex order survives independent sums."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid, aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import SUM_ERROR, of_additions
from gpu_ra._proofs.convex_floor import convex_floor
from gpu_ra._solve.blocks.search import BlocksSearch, Together, spread
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.states.coupling import Part
from gpu_ra._sums.bounded import Discrete

_FLOOR_POINTS = 1024
_FIRST_ROWS, _GROWTH, _MOST_CELLS = 2**11, 8, 2**22
_GAIN = 0.8  # a finer grid that leaves more of the width than this is the last
_OUTER = 1e-4  # of an unbounded outer cell: the part that is counted by itself
#: A law above a block's total, what it leaves out of every premium, and the coupling behind it.
Ceiling = tuple[Discrete, float, dict[str, Any], Part]


class BlocksShortfall(BlocksSearch):
    def __init__(self, request: Request) -> None:
        self._mass = request.problem.measure.top_mass
        super().__init__(request, f"shortfall {self._mass!r}")

    def refine(self) -> Task[Status]:
        for k in np.flatnonzero(~np.isfinite(self.portfolio.mean().value[:, 0])):
            raise ValueError(
                f"{self.portfolio.subject(k)}: with independent blocks, ES needs a finite mean"
            )
        if self.problem.worst:  # each block is comonotonic
            slices = [Together(laws, self.n_slices) for laws in self.blocks]
            self._raise([(own.low, own.weights) for own in slices])
            self._cap([*map(_comonotonic, slices)])
            return Status.RTOL_MET if self.closed() else self.halted() or Status.QUADRATURE
        if self.portfolio.enclosed:
            raise ValueError("with independent blocks, best ES does not take a discretised law")
        self.show("convex floors")
        floors = [convex_floor(laws, _FLOOR_POINTS, self._mass) for laws in self.blocks]
        laws = [(floor.law.values - floor.shift, floor.law.weights) for floor in floors]
        self._raise(laws, floors=[floor.evidence for floor in floors])
        n_rows = self.run.settings.n_rows or _FIRST_ROWS
        while True:
            self.show(f"{n_rows:,} rows")
            before = self.width
            self._cap((yield from together(self._evened(k, n_rows) for k in range(len(floors)))))
            n_rows *= _GROWTH
            if done := Status.RTOL_MET if self.closed() else self.halted():
                return done
            if self.run.settings.n_rows:
                return Status.FIXED_ROWS
            if self.width > _GAIN * before or n_rows * self.portfolio.n_risks > _MOST_CELLS:
                return Status.NO_GAIN

    def _raise(self, laws: Sequence[Discrete], **evidence: Any) -> None:
        lattice = self.lattice(laws, self._mass)
        value = lattice.shortfall(laws, self._mass, from_above=False)
        value -= SUM_ERROR * abs(value)
        self.raise_lower(End.by(Source.BLOCKS, value, **lattice._asdict(), **evidence))

    def _cap(self, ceilings: Sequence[Ceiling]) -> None:
        laws, excesses, couplings, parts = zip(*ceilings, strict=True)
        lattice = self.lattice(laws, self._mass)
        value = lattice.shortfall(laws, self._mass, from_above=True) + sum(excesses) / self._mass
        evidence = lattice._asdict() | (
            {} if self.problem.worst else {"couplings": list(couplings)}
        )
        if self.lower_upper(End.by(Source.BLOCKS, value + SUM_ERROR * abs(value), **evidence)):
            self.couple(parts)

    def _evened(self, k: int, n_rows: int) -> Task[Ceiling]:
        """A row of cells is at worst split between its least and its greatest total."""
        laws, settings = self.blocks[k], self.run.settings
        if laws.n_risks == 1:
            return _comonotonic(Together(laws, self.n_slices))
        if (
            laws.all_atoms
            and not settings.n_rows
            and (unit := aligned_rows(laws.breaks())) <= 64 * n_rows
        ):
            n_rows = unit * -(-n_rows // unit)
        columns = GridColumns(laws, Grid(0.0, 1.0, 0.0, "mean"), n_rows)
        goal = Goal("variance", floor=0.0, patience=1e-3, method=settings.method or "column")
        name, store = (
            f"{self.name}, block {k + 1}, {n_rows} rows",
            self.run.store(columns, columns.source),
        )
        store, descent = yield from best_descent(
            self.run, name, store, goal, settings.restarts or 1
        )
        self.sweeps += descent.sweeps
        cells, excess = _cells(laws, n_rows)
        rows, sizes = np.zeros((3, n_rows)), np.zeros(n_rows)
        for law, order in zip(laws.source, np.vstack(list(store.orders())), strict=True):
            rows[:, order] += cells[:, law]
            sizes[order] += abs(cells[:, law]).max(axis=0)
        least, means, most = rows + of_additions(laws.n_risks) * sizes
        evidence = {"kind": Source.CELLS.value, "levels": [{"orders": store}]}
        law = spread(least, means, most, np.full(n_rows, 1 / n_rows))
        return law, excess, evidence, Part(1.0, QuantileMatrix(store))


def _comonotonic(slices: Together) -> Ceiling:
    evidence = {"kind": Source.CLOSED_FORM.value, "opposed": False}
    return slices.above(), slices.excess(), evidence, Part()


def _cells(laws: Portfolio, n_rows: int) -> tuple[Any, float]:
    """Each cell's least value, mean and greatest value, with every unbounded law clipped.

    It also gives the mean of what is clipped off the tops.
    """
    edges, outer = np.arange(n_rows + 1) / n_rows, _OUTER / n_rows
    least, most = laws.quantile(edges[:-1], upper=True), laws.quantile(edges[1:])
    means, excess = np.array(laws.mean(edges[:-1], edges[1:]).high), 0.0
    for top, ends in ((False, least), (True, most)):
        unbounded = np.isinf(ends[:, -top])
        clip, beyond = laws.quantile(outer, top)[:, 0], laws.mean(0.0, outer, top)
        inside = laws.mean(outer, 1 / n_rows, top).high[:, 0]
        ends[unbounded, -top] = clip[unbounded]
        means[unbounded, -top] = (_OUTER * clip + (1 - _OUTER) * inside)[unbounded]
        excess += top * outer * math.fsum((laws.counts * (beyond.high[:, 0] - clip))[unbounded])
    return np.array([least, means, most]), excess
