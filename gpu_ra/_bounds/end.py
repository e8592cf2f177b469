"""One end of a bracket: a value, the argument behind it, and the evidence for that argument."""

from enum import StrEnum
from typing import Any, NamedTuple

#: Evidence as it is stored: plain data and arrays, nested. A leaf may also be a ``Store``, which
#: stands for its column orders, or a function that gives the rest when it is needed. The checker
#: reads it into the types of ``_checker.evidence``, which docs/evidence.md specifies.
Evidence = dict[str, Any]


class Source(StrEnum):
    """Every route by which an end can be set. docs/methods.md proves each, under this name."""

    RANGE = "range"
    SUPPORT = "support"
    OBSERVED = "observed rows"
    GRID = "rearrangement"
    PEEL = "peel and mix"
    STAND_IN = "stand-in"
    RISING = "rising densities"
    CONVOLUTION = "convolution bound"
    PAIR = "two risks"
    TAIL_FLOOR = "tail floor"
    PACKING = "packing programme"
    LUMPS = "lumps"
    INVERSION = "inversion"
    CLOSED_FORM = "closed form"
    INFINITE = "infinite moment"
    CELLS = "cells"
    FLOOR = "convex floor"
    TRANSPORT = "transport programme"
    ORDERED = "ordered cells"
    CAP = "variance cap"
    CANTELLI = "Cantelli"
    SHARES = "state shares"
    MIXTURE = "state mean"
    DOUBT = "doubted share"
    PAIRED = "rows paired afresh"
    COVERS = "single covers"
    LAYER_ROWS = "layer rows"
    BLOCKS = "independent blocks"
    EXTREME = "greatest or least"
    NEGATION = "negation"
    LOGARITHMS = "logarithms"
    ENCLOSURE = "enclosure"


class End(NamedTuple):
    value: float
    source: Source
    evidence: Evidence

    @classmethod
    def by(cls, source: Source, value: float, **evidence: Any) -> "End":
        return cls(float(value) + 0.0, source, {"kind": source.value, **evidence})

    def through(self, source: Source, value: float, **evidence: Any) -> "End":
        """The end that this one gives another problem."""
        return End.by(source, value, of=self.evidence, **evidence)

    def route(self) -> str:
        names, evidence = [], self.evidence
        while isinstance(evidence, dict):
            names.append(evidence["kind"])
            evidence = evidence.get("of")  # type: ignore[assignment]
        return " of ".join(names)


class ContradictionError(RuntimeError):
    """The ends of a bracket crossed, so one of our arguments, or a marginal, is at fault."""
