"""A table of joint outcomes, of which some share may be paired differently."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from gpu_ra._bounds.scenarios import Plan, Pool
from gpu_ra._checks import check_number
from gpu_ra._model import factor
from gpu_ra._model.book import Book
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._problem.knowledge.base import Found, Given, Knowledge
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._types import Floats, Integers, Mask


@dataclass(frozen=True)
class Doubted(Knowledge):
    title = "a doubted share"
    keywords = ("doubted",)
    share: float
    book: Book = field(compare=False)
    sign: int = 1  #: with -1, it is about the book's negated risks

    @classmethod
    def parse(cls, book: Book, given: Given) -> Knowledge:
        if not 0 <= (share := check_number(given["doubted"], "doubted")) <= 1:
            raise ValueError(f"doubted must be a share between 0 and 1, not {share:g}")
        book.require_rows("doubted needs")
        if share == 0:
            return InStates(tuple(factor.split(book, None, 1.0)), parameters={"doubted": share})
        return cls(share, book, parameters={"doubted": share})

    @property
    def table(self) -> Floats:
        """Rows × risks."""
        table = self.book.table()
        return table if self.sign > 0 else self.book.kept("negated", table.size, table.__neg__)

    @property
    def rows(self) -> tuple[Floats, Integers, Floats, float]:
        """Their totals; the descending order; the totals in it; and the greatest Σ |xⱼ|."""

        def make() -> tuple[Floats, Integers, Floats, float]:
            order = np.argsort(-(totals := (table := self.table).sum(axis=1)), kind="stable")
            parts = (table[k : k + 2**12] for k in range(0, len(table), 2**12))
            return totals, order, totals[order], max(float(abs(x).sum(axis=1).max()) for x in parts)

        return self.book.kept(("rows", self.sign), 3 * len(self.table), make)

    @property
    def slack(self) -> bool:
        return self.share == 1

    def negated(self) -> Self:
        return replace(self, sign=-self.sign)

    def admits(self, rows: Floats) -> bool:
        return self.slack or bool(self.moved(rows).mean() <= self.share * (1 + SUM_ERROR))

    def moved(self, rows: Floats) -> Mask:
        """Which rows differ from those of the table, taken over and over."""
        return np.asarray((rows.reshape(-1, *self.table.shape) != self.table).any(axis=2).ravel())

    def identity(self) -> list[Any]:
        """The marginals do not say how the rows are paired."""
        return [*super().identity(), hashlib.sha256(self.table.data).hexdigest()]

    def planned(self, plan: Plan, found: Found) -> Plan:
        return plan if self.slack else plan._replace(pools=partial(_pool, self, cache(found.rows)))


def _pool(knowledge: Doubted, coupling: Callable[[], Floats], n_rows: int) -> list[Pool]:
    """Each row of the table is doubted as nearly as often as it is in the coupling."""
    rows, size = coupling(), len(knowledge.table)
    moved = np.flatnonzero(knowledge.moved(rows))
    if n_rows % len(rows) == 0:
        return [Pool((moved + np.arange(0, n_rows, len(rows))[:, None]).ravel(), rows[moved])]
    repeats, scale = n_rows // size, n_rows / len(rows)
    claims = np.bincount(moved % size, minlength=size) * scale - np.arange(repeats)[:, None]
    count = min(math.floor(knowledge.share * n_rows * (1 + 1e-14)), int((claims > 0).sum()))
    return [Pool(np.argsort(-claims.ravel(), kind="stable")[:count], rows[moved])]
