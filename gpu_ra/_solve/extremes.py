"""The greatest or the least of the risks, in closed form.

The greatest reaches furthest when the tails take turns, and the least when they coincide.
"""

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.derived import average
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.grids import aligned_rows
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import INVERSION_ERROR, of_additions
from gpu_ra._problem.knowledge.aggregates import Extreme
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._types import Floats

_CELLS, _ROWS = 2**20, 2**13  # of the coupling of a closed form, which proves nothing


class ExtremeSearch(Bracket):
    def __init__(self, request: Request) -> None:
        super().__init__(request, "extreme")
        assert isinstance(self.problem.knowledge, Extreme)
        self._in_turns = self.problem.knowledge.greatest

    def refine(self) -> Task[Status]:
        yield from ()
        portfolio, measure = self.portfolio, self.problem.measure
        both = [portfolio.mapped(lambda law, k=k: sides(law)[k]) for k in (0, 1)]  # type: ignore[misc]
        error = 0.0 if portfolio.all_atoms else INVERSION_ERROR
        if isinstance(measure, TailProbability):
            self.raise_lower(End.by(Source.RANGE, -measure.offset))
            self.lower_upper(End.by(Source.RANGE, 1 - measure.offset))
            level, (low, high) = measure.threshold, (self._probability(x, measure) for x in both)
            size = 1.0 if self._in_turns and measure.offset else max(-low, high)
            self.rounding = of_additions(portfolio.n_risks + 2) * size
            margin = self.rounding + error * max(-low, high)
        else:
            level = low = self._level(both[0], measure.tail.mass)
            high = self._level(both[1], measure.tail.mass)
            spread = float(np.ptp(portfolio.quantile([0.25, 0.75]), axis=1).min())
            margin = self.rounding = error * (abs(level) + spread)
        self.raise_lower(End.by(Source.EXTREME, low - margin, at=low - margin))
        self.lower_upper(End.by(Source.EXTREME, high + margin, at=high + margin))
        self._couple(level)
        return Status.CLOSED_FORM if self.closed() else Status.DISCRETISED

    def _level(self, laws: Portfolio, mass: float) -> float:
        if self._in_turns:
            return float(average(laws).quantile(mass / laws.n_risks, top=True, upper=True))
        return float(laws.quantile(mass, top=True, upper=True).min())

    def _probability(self, laws: Portfolio, measure: TailProbability) -> float:
        if measure.offset and not self._in_turns:  # the other side keeps a small one's digits
            return -float(laws.beyond(measure.threshold, inclusive=False).max())
        masses = laws.beyond(measure.threshold, top=True)
        mass = min(float(laws.total(masses)[0]), 1.0) if self._in_turns else float(masses.min())
        return mass - measure.offset

    def _couple(self, level: float) -> None:
        laws, most = self.portfolio, max(min(_CELLS // self.portfolio.n_risks, _ROWS), 16)
        multiple = aligned_rows(laws.breaks()) if laws.all_atoms else 1
        n_rows = self.run.settings.n_rows or (multiple if 1 < multiple <= most else most)

        def columns(_: Run) -> Floats:
            dense = laws.quantile((np.arange(n_rows) + 0.5) / n_rows, top=True)[laws.source]
            counts = (dense >= level).sum(axis=1) * self._in_turns
            turns = zip(dense, np.cumsum(counts) - counts, strict=True)
            return np.array([np.roll(column, turn) for column, turn in turns])

        self.coupling = assembled(self.run, columns, (n_rows, laws.n_risks), laws.given_names)
        self.mark(n_rows)
