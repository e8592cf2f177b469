"""One state of a factor, and the states of a whole model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats, Integers


class State(NamedTuple):
    """If ``rows`` are given, they are the joint outcomes, and the portfolio is their total."""

    weight: float
    laws: Portfolio | Callable[[], Portfolio]  #: thousands of states are made as they are needed
    rows: Floats | None = None
    places: Integers = np.empty(0, np.int64)  #: its rows in the caller's table, if any

    @property
    def portfolio(self) -> Portfolio:
        return self.laws() if callable(self.laws) else self.laws

    def negated(self) -> "State":
        rows = None if self.rows is None else -self.rows
        return State(self.weight, self.portfolio.negated(), rows, self.places)


class States:
    """What ``states`` returns. It stands in place of ``marginals``."""

    def __init__(self, each: Sequence[State], pooled: Portfolio) -> None:
        self._each, self._pooled = list(each), pooled
        self.notes: list[str] = []

    def __repr__(self) -> str:
        return f"States({len(self._each):,} states of {self._pooled.n_risks:,} risks)"


def unpacked(given: States) -> tuple[list[State], Portfolio]:
    """The states, and the risks' laws over all of them."""
    return given._each, given._pooled
