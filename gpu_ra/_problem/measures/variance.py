"""The variance of the sum."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.zoom import Level
from gpu_ra._problem.measures.base import ConvexMeasure, unopposed
from gpu_ra._proofs.convex_ceiling import Function, variance_ceiling


class Variance(ConvexMeasure):
    title = name = "variance"
    rate, least, key = 2.0, 0.0, "Variance 0.5"

    def __init__(self) -> None:
        self.parameters = {}

    def of(self, law: Law) -> tuple[float, float]:
        return law.variance()

    def function(self, portfolio: Portfolio) -> Function:
        centre = float(portfolio.total(portfolio.mean().value)[0])
        return lambda totals: (totals - centre) ** 2

    def increases(self, portfolio: Portfolio) -> None:
        return None

    def typical_size(self, portfolio: Portfolio) -> float:
        """The comonotonic sum's, as far as some cells' means show it."""
        edges, total = np.append(0, np.geomspace(1e-6, 0.5, 64)), Comonotonic(portfolio)
        means = np.hstack([total.mean(edges[:-1], edges[1:], top).value for top in (False, True)])
        finite = np.isfinite(means)
        return self.of(Atoms(means[finite], np.tile(np.diff(edges), 2)[finite]))[0]

    def prepare(self, level: Level) -> None:
        _ = level.squares

    def ceiling(self, portfolio: Portfolio, levels: Sequence[Level], ordered: bool) -> float:
        if ordered:  # cells of ordered risks cannot be left independent
            return super().ceiling(portfolio, levels, ordered)
        return variance_ceiling(levels)

    def infinite(self, portfolio: Portfolio) -> bool:
        heavy = np.zeros((len(portfolio.laws), 2), dtype=bool)
        for k in np.flatnonzero(np.isinf(portfolio.variances)).tolist():
            for top, clip in enumerate((np.minimum, np.maximum)):
                square = portfolio.laws[k].expectation(lambda x, clip=clip: clip(x, 0) ** 2)  # type: ignore[misc]
                heavy[k, top] = math.isinf(square[0])
        return unopposed(portfolio, heavy, (False, True))
