"""What a result answers, as the checker sees it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpu_ra._checker import sums
from gpu_ra._checker.risks import (
    Array,
    Effort,
    Risk,
    each,
    need,
)

Evidence = dict[str, Any]


class Question(NamedTuple):
    states: Sequence[tuple[float, Sequence[Risk]]]  #: one, unless a factor is known
    worst: bool
    #: The measure: the mean quantile between two depths, P(S ≥ threshold), or else the variance.
    depths: Any
    threshold: Any
    cap: Any
    aggregate: str
    table: Callable[[], Array]  #: the caller's rows, for the evidence that needs them
    size: float  #: of the terms of a sum, for rounding
    exact: bool  #: whether all the risks are atoms
    effort: Effort
    doubted: Any = None
    distortion: Any = None  #: depths, and g at each; the measure is then ∫ Q dg

    def of_risks(self, change: Callable[[Risk], Risk]) -> "Question":
        return self._replace(states=[(w, each(change, risks)) for w, risks in self.states])

    def risks(self, attained: bool = False) -> Sequence[Risk]:
        need(
            len(self.states) == 1 and self.aggregate == "sum", "it ignores the states or the total"
        )
        need(not attained or self.cap is None or self.cap_is_slack(), "it ignores the cap")
        need(not attained or self.doubted in (None, 1), "it ignores the model")
        return self.states[0][1]

    def cap_is_slack(self) -> bool:
        together = {"kind": "closed form", "opposed": False}
        return self.meets_cap(
            sums.attained(self.risks(), together, replace(self.effort, power=2))[2]
        )

    def meets_cap(self, variance: float) -> bool:
        if self.cap is not None and not self.exact:
            self.effort.assumed.add("a variance within 0.1% of the cap meets it")
        slack = 1e-8 if self.exact else 1e-3
        return self.cap is None or variance <= self.cap * (1 + slack) + 1e-11 * self.size**2

    def reaches(self, totals: Array) -> Array:
        return totals >= self.threshold - 1e-12 * self.size


def size_of(states: Sequence[tuple[float, Sequence[Risk]]]) -> float:
    """The sum of the risks' own sizes: atoms by their extremes, and others by their quartiles."""
    sizes = (
        each(lambda x: abs(x.at([0, 1] if x.edges else [0.25, 0.75])).max(), risks)
        for _, risks in states
    )
    return float(max(map(sum, sizes)))
