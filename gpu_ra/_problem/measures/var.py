"""Value at risk, and the mean of it over a range of levels."""

import math
from typing import Self

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.parametric.counts import CUT
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.decimals import complement, difference
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.tail import Tail
from gpu_ra._types import EPSILON, Floats


class Quantiles(Measure):
    """The mean of the quantiles from p to q, for 0 < p ≤ q < 1."""

    reads_tail = True

    def __init__(self, tail: Tail, bottom: Tail | None = None) -> None:
        self.tail = tail  #: what a worst case depends on
        self._bottom = bottom or Tail(tail.outside + tail.width, tail.mass - tail.width, tail.width)

    @classmethod
    def between(cls, p: float, q: float) -> Self:
        measure = cls(Tail.above(p, q), Tail(q, complement(q), difference(q, p)))
        measure.parameters = {"p": p, "q": q} if q > p else {"level": p}
        return measure

    def mirrored(self) -> Self:
        return type(self)(self._bottom, self.tail)

    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        if not worst:
            return -self.mirrored().of_rows(-totals, True, slack)
        mass, width = self.tail.mass, self.tail.width
        if not width:
            return float(Atoms(totals).quantile(mass, top=True, upper=True))
        return float(Atoms(totals).mean(mass - width, mass, top=True).value)

    def remainder(self, portfolio: Portfolio) -> float | None:
        """Only a level at the very end of a law that is cut there can see it."""
        ends = np.array([self._bottom.mass, self.tail.mass]) < CUT / EPSILON
        seen = ends.any() and (portfolio.uncut().support != portfolio.support)[:, ends].any()
        return math.inf if seen else None

    def highest_level(self, worst: bool, upper: float) -> float:
        return self.tail.outside if worst else self._bottom.mass


class ValueAtRisk(Quantiles):
    """The upper quantile in a worst case, and the lower in a best, as those are attained."""

    title, name = "VaR", "var"


class RangeVar(Quantiles):
    title, name = "range VaR", "rvar"


def depths_read(tail: Tail, worst: bool, n_risks: int) -> tuple[float, float]:
    """The depths between which each law matters most."""
    return (tail.mass / (10 * n_risks), tail.mass) if worst else ((tail.mass - tail.width) / 2, 0.9)
