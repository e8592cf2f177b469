"""A risk measure of a sum, as a weighted sum of measures of the risks."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpu_ra._io import export


class Term(NamedTuple):
    """``weight`` times ``value``, which is ``measure`` of ``risk`` taken at ``at``."""

    #: "first" for the first crossing, "sum" for later ones, "jump" and "flat" for corrections.
    part: str
    risk: str | None  #: None for a constant
    measure: str  #: "VaR", "TVaR", "LTVaR", "stop_loss", "lower_tail_transform", "mean", "constant"
    at: float  #: a level, or a retention
    weight: float
    value: float

    @property
    def amount(self) -> float:
        return self.weight * self.value


@dataclass(frozen=True, repr=False)
class Decomposition(export.Tabular):
    """Terms whose amounts add up to ``total``.

    >>> from gpu_ra import comonotonic_sum
    >>> parts = comonotonic_sum([[0, 2], [0, 6]]).decompose_stop_loss(4)
    >>> parts.total, [(term.at, term.amount) for term in parts.terms]
    (2.0, [(1.0, 0.5), (3.0, 1.5)])
    """

    formula: str  #: the result that was applied
    terms: tuple[Term, ...]

    @property
    def total(self) -> float:
        return math.fsum(term.amount for term in self.terms)

    def part(self, name: str) -> float:
        """The amounts of one part, summed."""
        return math.fsum(term.amount for term in self.terms if term.part == name)

    def to_dict(self) -> dict[str, Any]:
        return {"formula": self.formula, "total": self.total, "terms": self._rows()}

    def __repr__(self) -> str:
        table = export.text_table(*export.as_table(self._rows()))
        return f"{export.number(self.total)}, by {self.formula}\n{table}"

    def _rows(self) -> list[dict[str, Any]]:
        return [term._asdict() | {"amount": term.amount} for term in self.terms]
