"""``Problem``: everything that decides a worst or best case, as one value."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Generic, TypeVar

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._problem.knowledge.base import Knowledge, Unknown
from gpu_ra._problem.measures.base import Measure

M = TypeVar("M", bound=Measure, covariant=True)


class Sense(StrEnum):
    WORST = "worst"
    BEST = "best"

    @property
    def opposite(self) -> "Sense":
        return Sense.BEST if self is Sense.WORST else Sense.WORST


@dataclass(frozen=True)
class Problem(Generic[M]):
    portfolio: Portfolio
    measure: M
    sense: Sense = Sense.WORST
    knowledge: Knowledge = Unknown()  # noqa: RUF009 (it is frozen)

    @property
    def worst(self) -> bool:
        return self.sense is Sense.WORST

    @property
    def name(self) -> str:
        """That of the public call which states it."""
        if self.measure.name == "variance":
            return "max_variance" if self.worst else "min_variance"
        return f"{self.sense}_{self.measure.name}"

    def but(self, **changes: Any) -> "Problem[Any]":
        return replace(self, **changes)
