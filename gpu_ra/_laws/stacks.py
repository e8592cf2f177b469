"""Many laws of one kind, evaluated together. A portfolio reads its laws in no other way."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gpu_ra._laws.law import Estimate, Law, stacked
from gpu_ra._types import Floats, Integers


class Stack(Protocol):
    """Laws that answer in one call, with a row of results for each.

    An argument has one row that all the laws share, or a row for each law. Every method means what
    it does on ``Law``. What belongs to one law alone, such as its description or its variance, is
    not part of a stack.
    """

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats: ...
    def integral(self, start: Any, stop: Any, top: bool = False) -> tuple[Floats, Floats]: ...
    def mean(self, start: Any, stop: Any, top: bool = False) -> Estimate: ...
    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats: ...
    def guess_beyond(self, x: Floats, top: bool) -> Floats: ...
    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]: ...
    def breaks(self, top: bool = False) -> Floats: ...
    def features(self, top: bool) -> Floats | None: ...
    def modes(self) -> tuple[Any, Any]: ...
    def least_depth(self, top: bool) -> Any: ...
    def probability_error(self, top: bool) -> Any: ...
    def negated(self) -> "Stack": ...


def by_kind(laws: Sequence[Law]) -> list[Integers]:
    """The places of the laws of each kind."""
    groups = defaultdict(list)
    for k, law in enumerate(laws):
        groups[law.kind()].append(k)
    return [*map(np.array, groups.values())]


def stacks_of(laws: Sequence[Law]) -> list[tuple[Integers, Stack]]:
    """Each stack, after the places of its laws."""
    return [(rows, stacked([laws[k] for k in rows.tolist()])) for rows in by_kind(laws)]
