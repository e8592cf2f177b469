"""Blocks of risks that are independent of each other, with any dependence within each."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gpu_ra._bounds import statement
from gpu_ra._bounds.scenarios import Plan
from gpu_ra._model.book import Book
from gpu_ra._model.groups import places_of
from gpu_ra._problem.knowledge.base import Found, Given, Knowledge, Unknown
from gpu_ra._types import Floats

_LEVELS = (0.1, 0.5, 0.9, 0.99)  # at which rows are tested for independence
_DEVIATIONS = 7  # by which independent draws practically never differ from their mean


@dataclass(frozen=True)
class Independent(Knowledge):
    title = "independent blocks"
    keywords = ("independent",)

    blocks: tuple[tuple[int, ...], ...]

    @classmethod
    def parse(cls, book: Book, given: Given) -> Knowledge:
        if isinstance(lists := given["independent"], str) or not isinstance(lists, Iterable):
            raise TypeError("independent must list the blocks, each as a list of its risks")
        named = [*(lists.items() if isinstance(lists, Mapping) else enumerate(lists, 1))]
        blocks = places_of(named, book.names, "independent: block")
        uses = Counter(k for block in blocks for k in block)
        for k in (k for k, count in uses.items() if count > 1):
            raise ValueError(f"independent: {book.names[k]!r} stands in more than one place")
        if left := [repr(name) for k, name in enumerate(book.names) if k not in uses]:
            raise ValueError(f"independent: no block has {statement.listed(left)}")
        if len(blocks) == 1:
            return Unknown()
        names = [[book.names[k] for k in block] for block in blocks]
        return cls(tuple(map(tuple, blocks)), parameters={"independent": names})

    def admits(self, rows: Floats) -> bool:
        """Few tables are exactly independent. These must be no less so than random draws."""
        totals = [rows[:, block].sum(axis=1) for block in self.blocks]
        for level in _LEVELS:
            above = np.array([x > np.quantile(x, level) for x in totals], dtype=np.float64)
            covariance = np.cov(above, bias=True)
            noise = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)) / len(rows))
            if (np.triu(abs(covariance), 1) > _DEVIATIONS * (noise + 1 / len(rows))).any():
                return False
        return True

    def admits_own_rows(self, book: Book) -> bool:
        return False

    def planned(self, plan: Plan, found: Found) -> Plan:
        """The coupling is a whole model already, and rearranging it would tie the blocks."""
        n_rows = found.coupling.n_rows if found.coupling else None
        return plan._replace(objective=None, arrangements=lambda _: iter(()), n_rows=n_rows)
