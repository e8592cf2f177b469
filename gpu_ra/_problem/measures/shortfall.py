"""Expected shortfall, and its mirror image, the mean of the lowest outcomes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import tail_score
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._problem.measures.base import ConvexMeasure, Measure, has_infinite_mean
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.transport import Costed, Prices
from gpu_ra._types import Floats

_MAX_RETENTIONS = 24  # each costs a linear programme


class Shortfall(ConvexMeasure):
    title, steps_up = "expected shortfall", True

    def __init__(self, top_mass: float, name: str = "es", **parameters: Any) -> None:
        self.top_mass, self.name, self.parameters = top_mass, name, parameters
        self.score, self.key = tail_score(top_mass, top=True), f"Shortfall {top_mass}"

    def highest_level(self, worst: bool, upper: float) -> float:
        return 1 - self.top_mass

    def of(self, law: Law) -> tuple[float, float]:
        value, low, high = map(float, law.mean(0.0, self.top_mass, top=True))
        return value, max(high - value, value - low) if math.isfinite(value) else 0.0

    def ceiling(self, portfolio: Portfolio, levels: Sequence[Level], ordered: bool) -> float:
        return Rows(levels, True).shortfall(self.top_mass)

    def floor_between(self, portfolio: Portfolio, least: Floats, most: Floats) -> float:
        return -mean_of_least(-least, self.top_mass)

    def solve(
        self, portfolio: Portfolio, programme: Costed, floor: Atoms
    ) -> tuple[float, list[Prices]]:
        """ES is the least of t + E (S - t)₊ / mass, over the totals t."""
        retentions = np.unique(programme.totals)
        premiums, tried = floor.excess(retentions) * (1 - SUM_ERROR), dict[int, Prices]()
        for _ in range(_MAX_RETENTIONS):
            if (best := int(np.argmin(retentions + premiums / self.top_mass))) in tried:
                break
            t = float(retentions[best])
            least, prices = programme.least(np.maximum(programme.totals - t, 0), self.top_mass, t)
            premiums = np.maximum(premiums, least - np.maximum(retentions - t, 0))
            tried[best] = prices | {"at": t}
        return float((retentions + premiums / self.top_mass).min()), list(tried.values())

    def infinite(self, portfolio: Portfolio) -> bool:
        return has_infinite_mean(portfolio)


class LowerTailMean(Measure):
    """Range VaR from level 0."""

    title, name = "range VaR from level 0", "rvar"

    def __init__(self, mass: float) -> None:
        self.mass, self.parameters = mass, {"p": 0.0, "q": mass}

    def mirrored(self) -> Shortfall:
        return Shortfall(self.mass)

    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        return mean_of_least(totals, self.mass)
