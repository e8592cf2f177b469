"""The probability of a large total."""

from gpu_ra._laws.parametric.counts import CUT
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._problem.measures.base import Measure
from gpu_ra._types import Floats


class TailProbability(Measure):
    """P(S ≥ threshold) in a worst case, and P(S > threshold) in a best, less ``offset``.

    The least P(S > s) is minus the greatest P(-S ≥ -s) - 1. The offset lets that keep its digits,
    and its relative tolerance, when it is small.
    """

    title, name, reads_tail = "tail probability", "tail_probability", True

    def __init__(self, threshold: float, offset: int = 0) -> None:
        self.threshold, self.offset, self.parameters = threshold, offset, {"threshold": threshold}
        self.least = -offset

    def mirrored(self) -> "TailProbability":
        return TailProbability(-self.threshold, 1 - self.offset)

    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        beyond = totals >= self.threshold - slack if worst else totals > self.threshold + slack
        return (int(beyond.sum()) - self.offset * totals.size) / totals.size

    def remainder(self, portfolio: Portfolio) -> float:
        """A law and its cut form can be coupled to differ with a probability of 2 cuts."""
        return 4 * CUT * portfolio.n_risks

    def highest_level(self, worst: bool, upper: float) -> float:
        return 1 - upper
