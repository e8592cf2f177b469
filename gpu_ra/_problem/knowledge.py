"""What may be known beyond the marginals, or asked for in place of the sum."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._types import Floats


@dataclass(frozen=True)
class Knowledge:
    title: ClassVar[str]  #: for the manual, and for refusals

    def negated(self) -> Self:
        """The same knowledge, of the negated risks."""
        return self


class Unknown(Knowledge):
    title = "marginals alone"


@dataclass(frozen=True)
class Ordered(Knowledge):
    title = "ordered=True"
    step: int = 1  #: the first risk never exceeds the second; with -1, the reverse
    #: The laws that are ordered, if the problem's own are only one side of these.
    laws: Portfolio | None = None

    def negated(self) -> Self:
        return replace(self, step=-self.step, laws=self.laws and self.laws.negated())


@dataclass(frozen=True)
class VarianceCap(Knowledge):
    title = "a cap on the variance"
    variance: float
    slack: bool  #: whether every coupling meets it
    met: bool  #: whether the caller's own rows do


@dataclass(frozen=True)
class InStates(Knowledge):
    title = "states, factor or trusted"
    states: tuple[State, ...]

    @property
    def slack(self) -> bool:
        return len(self.states) == 1 and self.states[0].rows is None

    def negated(self) -> Self:
        return replace(self, states=tuple(state.negated() for state in self.states))


@dataclass(frozen=True)
class Doubted(Knowledge):
    title = "a doubted share"
    share: float
    table: Floats = field(compare=False)  #: rows × risks

    @property
    def slack(self) -> bool:
        return self.share == 1

    def negated(self) -> Self:
        return replace(self, table=-self.table)


class Product(Knowledge):
    title = 'aggregate="product"'


@dataclass(frozen=True)
class Extreme(Knowledge):
    title = 'aggregate="max" or "min"'
    greatest: bool

    def negated(self) -> Self:
        return replace(self, greatest=not self.greatest)
