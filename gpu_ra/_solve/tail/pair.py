"""VaR and range VaR of two risks, for which the best arrangement is known and needs no search.

The tails are coupled counter-monotonically, or directionally under X ≤ Y (Chen, Lin and Wang,
Theorem 3). The same coupling of the cells' far ends bounds the value from the other side.
"""

import math
from functools import cached_property

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._order.cells import CellEnds, pair_cells
from gpu_ra._order.directional import exact_directional_law
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._proofs.packing import Packing
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._sums.countermonotonic import opposed_slices

_FIRST_ROWS = 2**12


class PairSearch(TailSearch):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        known = self.problem.knowledge
        self._ordered = isinstance(known, Ordered)
        self._step = known.step if isinstance(known, Ordered) else self._sign
        self._laws = self.portfolio.pair()[:: self._step]
        self._source = Source.ORDERED if self._ordered else Source.PAIR

    def begin(self) -> None:
        super().begin()
        if self.portfolio.all_atoms and self._exact is not None:
            size = sum(
                abs(law.quantile([0.0, self.tail.mass], top=True)).sum() for law in self._laws
            )
            self.cap(End.by(self._source, self._exact + SUM_ERROR / 4 * size, n_rows=1))

    def first_rows(self) -> int:
        return self.row_multiple if self.row_multiple > 1 else _FIRST_ROWS

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows, store, tail = n_rows, self.store(n_rows), self.tail
        x, y = (CellEnds.of(law, tail.outside, tail.mass, 0.0, n_rows) for law in self._laws)
        ranks = np.arange(n_rows, dtype=np.int32)
        surely = possibly = ranks[::-1]
        if self._ordered:
            surely, possibly = (pair_cells(store.engine, x, y, sure) for sure in (True, False))
        if math.isfinite(far := tail.measure(x.most + y.most[possibly])):
            rounding = store.rounding(self._sign * far) * (1 + bool(tail.width))
            self.cap(End.by(self._source, far + rounding, n_rows=n_rows))
        orders = np.stack([ranks, np.empty_like(ranks)])
        orders[1, surely] = ranks
        store.arrange([orders[:: self._step, :: self._sign]])
        self.offer(store, source=Source.ORDERED if self._ordered else Source.GRID)
        yield from ()

    def tighten(self) -> Task[None]:
        if not self._ordered:
            self._search_widely()
        yield from ()

    def last_resort(self) -> None:
        return None

    def estimate(self) -> float:
        if self.decision is None and self._exact is not None:
            return self._exact
        return (self.lower + self.upper) / 2 if self.closed() else self.lower

    def grid_error(self) -> float:
        return math.nan

    def packing(self) -> Packing | None:
        return None if self._ordered else super().packing()

    def _folded(self, n_rows: int) -> tuple[int, int]:
        return n_rows, 1

    @cached_property
    def _exact(self) -> float | None:
        """The value from the law of the coupled tails: Proposition 3, for continuous laws."""
        if self.portfolio.enclosed:
            return None
        part = self.tail.outside, self.tail.mass, 0.0
        law = (
            exact_directional_law(*(sliced(law, *part) for law in self._laws))
            if self._ordered
            else opposed_slices(self._laws, *part)
        )
        if law is None:
            return None
        return float(law.mean(0.0, self.tail.share).value) if self.tail.width else law.ends()[0]
