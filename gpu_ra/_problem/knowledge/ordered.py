"""Two risks, of which the first never exceeds the second."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpu_ra._bounds.scenarios import Plan
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.book import Book
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._order.checks import require_order
from gpu_ra._order.matching import directional_match
from gpu_ra._problem.knowledge.base import Found, Given, Knowledge
from gpu_ra._types import Floats


@dataclass(frozen=True)
class Ordered(Knowledge):
    title = "ordered=True"
    keywords = ("ordered",)
    step: int = 1  #: the first risk never exceeds the second; with -1, the reverse
    #: The laws that are ordered, if the problem's own are only one side of these.
    laws: Portfolio | None = None

    @classmethod
    def stated(cls, book: Book, given: Given) -> list[str]:
        return ["ordered=True"] * ("ordered" in given)

    @classmethod
    def parse(cls, book: Book, given: Given) -> Self:
        require_order(*book.portfolio().pair("ordered=True"), book.names)
        return cls(parameters={"ordered": True})

    def negated(self) -> Self:
        return replace(self, step=-self.step, laws=self.laws and self.laws.negated())

    def admits(self, rows: Floats) -> bool:
        x, y = rows.T[:: self.step]
        return bool((x <= y + SUM_ERROR * abs(y)).all())

    def admits_own_rows(self, book: Book) -> bool:
        return not np.greater(*book.table().T).any()

    def identity(self) -> list[Any]:
        return []  # released checkpoints have it among the call's arguments

    def planned(self, plan: Plan, found: Found) -> Plan:
        return plan._replace(arrangements=_directional)


def _directional(values: Floats) -> Iterator[Floats]:
    """Two ascending columns as oppositely as X ≤ Y allows; or failing that, as they are."""
    x, y = values.T
    if Ordered().admits(values):  # and so equal laws differ by rounding at most
        yield np.column_stack([x, y[directional_match(np.minimum(x, y), y)]])
    yield values
