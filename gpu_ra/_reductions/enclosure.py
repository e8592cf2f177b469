"""Convex measures of laws that are only known to lie between two others.

A measure that moves one way with the sum lies between its values at the two. A standard deviation
is within the laws' distances of its value at the lower ones.
"""

import math

from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.convex import ConvexMeasure, Variance
from gpu_ra._solve.bracket import DISCRETISED, RTOL_MET, Bracket
from gpu_ra._solve.convex.search import ConvexSearch

_SHARE = 0.4  # of the tolerance, for each search; the rest is for the distance between the laws


class EnclosedSearch(Bracket):
    def __init__(self, run: Run, measure: ConvexMeasure, worst: bool) -> None:
        super().__init__(run, measure.portfolio, "enclosed")
        self._measure, self._worst = measure, worst

    def estimate(self) -> float:
        return self.lower if self.upper == math.inf else (self.lower + self.upper) / 2

    def refine(self) -> Task[str]:
        if isinstance(self._measure, Variance):
            low, reason = yield from self._at(0)
            laws = zip(self.portfolio.laws, self.portfolio.counts, strict=True)
            distance = sum(
                count * law.distance() for law, count in laws if isinstance(law, Enclosed)
            )
            least = math.sqrt(max(low.lower, 0))
            self.lower = least if least == math.inf else max(least - distance, 0) ** 2
            self.upper = (math.sqrt(low.upper) + distance) ** 2
        else:
            side = int(not self._measure.increases())
            self.lower = (yield from self._at(side))[0].lower
            high, reason = yield from self._at(1 - side)
            self.upper = high.upper
        self.mark(self.coupling.n_rows if self.coupling else 0)
        return reason if self.closed() or reason not in (RTOL_MET, "closed form") else DISCRETISED

    def _at(self, side: int) -> Task[tuple[Bracket, str]]:
        measure = self._measure.on(self.portfolio.mapped(lambda law: sides(law)[side]))
        search = ConvexSearch(self.run, measure, self._worst, ordered=False)
        search.name, search.share = f"{search.name}, side {side}", _SHARE
        reason = yield from search.refine()
        self.coupling, self.sweeps = search.coupling, self.sweeps + search.sweeps
        self.parts = search.parts
        return search, reason


def convex_search(run: Run, measure: ConvexMeasure, worst: bool, ordered: bool) -> Bracket:
    """The search that suits."""
    if not measure.portfolio.enclosed:
        return ConvexSearch(run, measure, worst, ordered)
    if ordered:
        raise ValueError("with ordered=True, this measure does not take a discretised law")
    return EnclosedSearch(run, measure, worst)
