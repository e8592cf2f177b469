"""The expected payout of a cover on the total."""

import math
from typing import Any

import numpy as np

from gpu_ra._checks import check_number
from gpu_ra._laws.parametric.counts import CUT
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.measures.stop_loss import StopLoss
from gpu_ra._types import Floats


class Layer(Measure):
    """E min((S - attachment)₊, limit), less ``offset`` times the limit.

    The least payout is the limit less the greatest of a layer on -S. The offset lets that keep its
    relative tolerance when it is small.
    """

    title, name = "a layer", "layer"

    def __init__(self, attachment: float, limit: float, offset: int = 0) -> None:
        self.attachment, self.limit, self.offset = attachment, limit, offset
        self.parameters = {"attachment": attachment, "limit": limit}
        self.least = -offset * limit

    def mirrored(self) -> "Layer":
        return Layer(-self.attachment - self.limit, self.limit, 1 - self.offset)

    def payouts(self, totals: Floats) -> Floats:
        return np.asarray((totals - self.attachment).clip(0, self.limit) + self.least)

    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        return float(self.payouts(totals + (-slack if worst else slack)).mean())

    def remainder(self, portfolio: Portfolio) -> float:
        """A law and its cut form can be coupled to differ with a probability of 2 cuts."""
        return 4 * CUT * portfolio.n_risks * self.limit


def layer(attachment: Any, limit: Any) -> Measure:
    attachment = check_number(attachment, "attachment")
    if isinstance(limit, float) and limit == math.inf:
        return StopLoss(attachment)
    if check_number(limit, "limit") <= 0:
        raise ValueError(f"limit must be positive, not {limit}")
    return Layer(attachment, float(limit))
