"""What may be known beyond the marginals, or asked for in place of the sum."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from gpu_ra._bounds.model import has_laws
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._numerics.allowances import CAP_PRECISION, SUM_ERROR
from gpu_ra._types import EPSILON, Floats, Integers, Mask


@dataclass(frozen=True)
class Knowledge:
    title: ClassVar[str]  #: for the manual, and for refusals

    def negated(self) -> Self:
        """The same knowledge, of the negated risks."""
        return self

    def admits(self, rows: Floats) -> bool:
        """Whether equally likely rows × risks, which have the marginals, obey it."""
        return True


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

    def admits(self, rows: Floats) -> bool:
        x, y = rows.T[:: self.step]
        return bool((x <= y + SUM_ERROR * abs(y)).all())


@dataclass(frozen=True)
class VarianceCap(Knowledge):
    title = "a cap on the variance"
    variance: float
    slack: bool  #: whether every coupling meets it
    met: bool  #: whether the caller's own rows do

    def admits(self, rows: Floats) -> bool:
        rounding = (EPSILON * abs(rows).sum(axis=1).max()) ** 2
        return bool(rows.sum(axis=1).var() <= self.variance * (1 + 2 * CAP_PRECISION) + rounding)


@dataclass(frozen=True)
class InStates(Knowledge):
    title = "states, factor or trusted"
    states: tuple[State, ...]

    @property
    def slack(self) -> bool:
        return len(self.states) == 1 and self.states[0].rows is None

    def negated(self) -> Self:
        return replace(self, states=tuple(state.negated() for state in self.states))

    def admits(self, rows: Floats) -> bool:
        def fits(state: State, own: Floats) -> bool:
            if state.rows is None:
                return not own.size or has_laws(own, state.portfolio)
            return np.array_equal(own, np.tile(state.rows, (len(own) // len(state.rows), 1)))

        return all(map(fits, self.states, (rows[places] for places in self.rows_of(len(rows)))))

    def rows_of(self, n_rows: int) -> list[Integers]:
        """Each state's rows: its places in a table that is repeated, or else its share in turn."""
        if size := sum(state.places.size for state in self.states):
            starts = np.arange(0, n_rows, size)[:, None]
            return [(starts + state.places).ravel() for state in self.states]
        edges = np.cumsum([state.weight for state in self.states])[:-1]
        return np.split(np.arange(n_rows), np.round(edges * n_rows).astype(int))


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

    def admits(self, rows: Floats) -> bool:
        return self.slack or bool(self.moved(rows).mean() <= self.share * (1 + SUM_ERROR))

    def moved(self, rows: Floats) -> Mask:
        """Which rows differ from those of the table, taken over and over."""
        return np.asarray((rows.reshape(-1, *self.table.shape) != self.table).any(axis=2).ravel())


class Product(Knowledge):
    title = 'aggregate="product"'


@dataclass(frozen=True)
class Extreme(Knowledge):
    title = 'aggregate="max" or "min"'
    greatest: bool

    def negated(self) -> Self:
        return replace(self, greatest=not self.greatest)
