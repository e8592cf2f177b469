"""What every kind of knowledge provides, from reading its keywords to building its scenarios."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpu_ra._bounds.end import Evidence
from gpu_ra._bounds.scenarios import Plan
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._model.book import Book
from gpu_ra._types import Floats

#: The keywords of a call that state something, with their values.
Given = Mapping[str, Any]


class Found(NamedTuple):
    """What is kept of a finished search. Its other matrices can go."""

    coupling: QuantileMatrix | None
    covered: float
    end: float  #: the attained one
    state_rows: Sequence[int]  #: how many of the coupling's rows each state has, in turn
    #: Solves the problem again on so many rows, and gives that coupling.
    on_grid: Callable[[int], QuantileMatrix | None]

    def rows(self) -> Floats:
        return self.coupling.to_numpy() if self.coupling else np.empty((0, 0))


@dataclass(frozen=True)
class Knowledge:
    title: ClassVar[str]  #: for the manual, and for refusals
    keywords: ClassVar[tuple[str, ...]] = ()  #: by which a caller states it
    #: What a result says of it, in plain data.
    parameters: Given = field(default_factory=dict, compare=False, kw_only=True)

    @classmethod
    def stated(cls, book: Book, given: Given) -> list[str]:
        """How a call states this kind, in the caller's words; empty if it does not."""
        return [keyword for keyword in cls.keywords if keyword in given]

    @classmethod
    def label_columns(cls, given: Given) -> list[str]:
        """The columns that its keywords name, and that are therefore no risks."""
        return []

    @classmethod
    def parse(cls, book: Book, given: Given) -> "Knowledge":
        """Check its keywords, and make the knowledge that they state about these risks."""
        return cls()

    @property
    def slack(self) -> bool:
        """Whether it was stated, and yet rules out no coupling."""
        return False

    def negated(self) -> Self:
        """The same knowledge, of the negated risks."""
        return self

    def admits(self, rows: Floats) -> bool:
        """Whether equally likely rows × risks, which have the marginals, obey it."""
        return True

    def admits_own_rows(self, book: Book) -> bool:
        """Whether the caller's own joint rows do."""
        return True

    def identity(self) -> list[Any]:
        """Plain data by which a checkpoint tells it from any other knowledge."""
        return [dict(self.parameters)] * bool(self.parameters)

    def facts(self) -> tuple[Evidence, dict[str, str]]:
        """What a checker needs beyond the parameters, and hashes of that for the record."""
        return {}, {}

    def planned(self, plan: Plan, found: Found) -> Plan:
        """A plan for whole scenarios, with what they need in order to obey it."""
        return plan


class Unknown(Knowledge):
    title = "marginals alone"
