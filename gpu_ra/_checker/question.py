"""What a result answers, as the checker sees it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checker import families, sums
from gpu_ra._checker.distortion import Distortion
from gpu_ra._checker.evidence import ClosedForm
from gpu_ra._checker.risks import EPSILON, Array, Effort, Risk, Unsupported, each, need

States = Sequence[tuple[float, Sequence[Risk]]]


class Scale(NamedTuple):
    """What tolerances are measured by.

    A constant added to a risk moves the centre, and not the spread.
    """

    centre: float  #: the sum of the risks' medians
    spread: (
        float  #: the sum of their ranges, if they are atoms, or else of their interquartile ranges
    )
    rounding: float  #: of a sum of their values, in floating point

    @classmethod
    def of(cls, states: States) -> "Scale":
        found = []
        for _, risks in states:
            low, middle, high = families.outlines(risks).T
            rounding = 4 * (len(risks) + 4) * EPSILON * np.maximum(abs(low), abs(high)).sum()
            found.append([middle.sum(), (high - low).sum(), rounding])
        centres, spreads, roundings = np.array(found).T
        centre = float(np.dot([weight for weight, _ in states], centres))
        return cls(centre, float(spreads.max() + np.ptp(centres)), float(roundings.max()))

    def around(self, total: float) -> float:
        """The size of a total: its distance from the centre, or else a little of the spread."""
        return max(abs(total - self.centre), 0.01 * self.spread)


def no_table() -> Array:
    raise Unsupported("the rows of the table are not these risks")


class Question(NamedTuple):
    states: States  #: one, unless a factor is known
    worst: bool
    #: The measure: the mean quantile between two depths, P(S ≥ threshold), or else the variance.
    depths: Any
    threshold: Any
    cap: Any
    aggregate: str
    table: Callable[[], Array]  #: the caller's rows, for the evidence that needs them
    scale: Scale
    exact: bool  #: whether all the risks are atoms
    effort: Effort
    doubted: Any = None
    distortion: Distortion | None = None  #: the depths are then 0 and 1, and the measure is ∫ Q dg
    #: The attachment and the limit, if the measure is a layer's mean payout. With no limit that is
    #: convex, and the depths are 0 and 1.
    layer: Any = None
    blocks: Any = None  #: the places of each block's risks, if the blocks are independent

    @property
    def is_var(self) -> bool:
        return bool(self.depths and self.depths[0] == self.depths[1])

    @property
    def is_convex(self) -> bool:
        """Whether the measure is ES, a distortion, the variance or a layer with no limit."""
        return (
            self.threshold is None and not self.is_var and (not self.depths or self.depths[0] == 0)
        )

    def of_risks(self, change: Callable[[Risk], Risk]) -> "Question":
        return self.of_states([(w, each(change, risks)) for w, risks in self.states])

    def of_states(self, states: States) -> "Question":
        return self._replace(states=states, scale=Scale.of(states), table=no_table)

    def risks(self, attained: bool = False) -> Sequence[Risk]:
        need(
            len(self.states) == 1 and self.aggregate == "sum", "it ignores the states or the total"
        )
        need(not attained or self.cap is None or self.cap_is_slack(), "it ignores the cap")
        need(not attained or self.doubted in (None, 1), "it ignores the model")
        return self.states[0][1]

    def cap_is_slack(self) -> bool:
        effort = replace(self.effort, power=2)
        return self.meets_cap(sums.attained(self.risks(), ClosedForm(opposed=False), effort)[2])

    def meets_cap(self, variance: float) -> bool:
        if self.cap is not None and not self.exact:
            self.effort.assumed.add("a variance within 0.1% of the cap meets it")
        slack, (_, spread, rounding) = 1e-8 if self.exact else 1e-3, self.scale
        return (
            self.cap is None
            or variance <= self.cap * (1 + slack) + (1e-11 * spread + rounding) * spread
        )

    def reaches(self, totals: Array) -> Array:
        return totals >= self.threshold - 1e-12 * self.scale.spread - self.scale.rounding
