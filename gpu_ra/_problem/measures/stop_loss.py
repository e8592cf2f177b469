"""The expected payout of a cover on the total that has no limit, and so is convex."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_ra._engine.rows import mean_excess
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.zoom import Level
from gpu_ra._problem.measures.base import (
    ConvexMeasure,
    far_values,
    has_infinite_mean,
    slight_remainder,
)
from gpu_ra._proofs.convex_ceiling import Function, Rows
from gpu_ra._types import EPSILON, Floats


class StopLoss(ConvexMeasure):
    """E (S - attachment)₊."""

    title, name, key, steps_up, least = "a layer", "layer", "StopLoss", True, 0.0

    def __init__(self, attachment: float) -> None:
        self.attachment = attachment
        self.parameters = {"attachment": attachment, "limit": math.inf}
        self.score = lambda store: mean_excess(store.engine, store.sums, attachment)

    def payouts(self, totals: Floats) -> Floats:
        return np.maximum(totals - self.attachment, 0)

    def function(self, portfolio: Portfolio) -> Function:
        return self.payouts

    def of(self, law: Law) -> tuple[float, float]:
        """The premium is convex in the attachment, and any top mass gives a tangent below it.

        The tangent touches at that mass's quantile. From there to the attachment, the premium
        changes at a rate between -1 and 0.
        """
        if isinstance(law, Atoms):
            return law.expectation(self.payouts)
        if (at := self.attachment) >= law.ends()[1]:
            return 0.0, 0.0
        mass = max(float(law.beyond(at, top=True, inclusive=False)), law.least_depth(True))
        masses = mass * np.array([1, 1 - 4 * EPSILON])  # one near 1 may have been rounded up
        area, error = law.integral(0.0, masses, top=True)
        if area[1] == math.inf:
            return math.inf, 0.0
        touching = np.clip(at, *(law.quantile(masses, True, upper) for upper in (False, True)))
        with np.errstate(invalid="ignore"):
            error = error + 8 * EPSILON * masses * abs(touching)
            least = np.nanmax([0, *(area - error - masses * at)])
            most = np.nanmin(
                [math.inf, *(area + error - masses * touching + self.payouts(touching))]
            )
        value = np.nanmax([0, *(area - masses * at)])
        return float(value), float(max(value - least, most - value))

    def ceiling(self, portfolio: Portfolio, levels: Sequence[Level], ordered: bool) -> float:
        return Rows(levels, True).premium(self.attachment) + _beyond_reach(portfolio)

    def floor_between(self, portfolio: Portfolio, least: Floats, most: Floats) -> float:
        return float(self.payouts(least).mean())

    def typical_size(self, portfolio: Portfolio) -> float:
        """It is not 0 however high the attachment, unless the sum is a constant."""
        total = Comonotonic(portfolio)
        return float(total.excess(total.mean(0.25, 0.75).value))

    def remainder(self, portfolio: Portfolio) -> float:
        """The payout moves by no more than the sum does."""
        depths, (bottom, top) = far_values(portfolio.uncut())
        return slight_remainder(portfolio, depths, depths * (top - bottom))

    def infinite(self, portfolio: Portfolio) -> bool:
        return has_infinite_mean(portfolio)


def _beyond_reach(portfolio: Portfolio) -> float:
    """The mean distance by which the risks pass the last quantiles that can be read."""
    total = 0.0
    for top in (False, True):
        depths = np.reshape(portfolio.least_depths(top), (-1, 1))
        area, error = portfolio.integral(0.0, depths, top)
        total += portfolio.total(abs(area - depths * portfolio.quantile(depths, top)) + error)[0]
    return float(total)
