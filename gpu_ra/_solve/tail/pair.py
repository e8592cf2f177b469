"""VaR and range VaR of two risks, for which the best arrangement is known and needs no search.

The tails are coupled counter-monotonically, or directionally under X ≤ Y (Chen, Lin and Wang,
Theorem 3). The same coupling of the cells' far ends bounds the value from the other side.
"""

import math
from functools import cached_property

import numpy as np

from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._order.cells import CellEnds, pair_cells
from gpu_ra._order.directional import exact_directional_law
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.packing import Packing
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._solve.tail.theorem import TheoremSearch
from gpu_ra._sums.countermonotonic import countermonotonic_law
from gpu_ra._types import EPSILON

_FIRST_ROWS = 2**12


class PairSearch(TailSearch):
    """In terms of -S the risks change places, since X ≤ Y means -Y ≤ -X."""

    def __init__(self, run: Run, portfolio: Portfolio, tail: Tail, ordered: bool) -> None:
        super().__init__(run, portfolio, tail)
        self._ordered = ordered
        self._laws = self.oriented.pair()[:: int(tail.sign)]
        if portfolio.all_atoms and self._exact is not None:
            self.cap(
                self._exact
                + 1024 * EPSILON * sum(abs(end) for law in self._tails for end in law.ends())
            )

    def first_rows(self) -> int:
        return self.row_multiple if self.row_multiple > 1 else _FIRST_ROWS

    def attempt(self, n_rows: int) -> Task[None]:
        self._rows, store = n_rows, self.store(n_rows)
        x, y = (
            CellEnds.of(law, self.tail.outside, self.tail.mass, 0.0, n_rows) for law in self._laws
        )
        ranks = np.arange(n_rows, dtype=np.int32)
        surely = possibly = ranks[::-1]
        if self._ordered:
            surely, possibly = (pair_cells(store.engine, x, y, sure) for sure in (True, False))
        far = self.tail.measure(x.most + y.most[possibly])
        if math.isfinite(far):
            self.cap(far + store.rounding(self.tail.sign * far) * (1 + bool(self.tail.width)))
        orders = np.stack([ranks, np.empty_like(ranks)])
        orders[1, surely] = ranks
        store.arrange([orders if self.tail.worst else orders[::-1, ::-1]])
        self.offer(store)
        yield from ()

    def tighten(self) -> Task[None]:
        if not (self._ordered or self.outer.is_optimal()):
            self.cap(self.outer.search_widely())
        yield from ()

    def last_resort(self) -> None:
        return None

    def estimate(self) -> float:
        if self.threshold is None and self._exact is not None:
            return self._exact
        return (self.lower + self.upper) / 2 if math.isfinite(self.upper) else self.lower

    def grid_error(self) -> float:
        return math.nan

    def packing(self) -> Packing | None:
        return None if self._ordered else super().packing()

    def _folded(self, n_rows: int) -> tuple[int, int]:
        return n_rows, 1

    @cached_property
    def _tails(self) -> list[Law]:
        return [sliced(law, self.tail.outside, self.tail.mass, 0.0) for law in self._laws]

    @cached_property
    def _exact(self) -> float | None:
        """The value from the law of the coupled tails: Proposition 3, for continuous laws."""
        if self.portfolio.enclosed:
            return None
        law = (exact_directional_law if self._ordered else countermonotonic_law)(*self._tails)
        if law is None:
            return None
        share = self.tail.width / self.tail.mass
        return float(law.mean(0.0, share).value) if share else law.ends()[0]


def tail_search(
    run: Run, portfolio: Portfolio, tail: Tail, ordered: bool, on_grid: bool = False
) -> TailSearch:
    """The search that suits. ``on_grid`` insists on one by rearrangement."""
    if portfolio.n_risks == 2:
        return PairSearch(run, portfolio, tail, ordered)
    search = TailSearch if on_grid or run.settings.steers_rearrangement else TheoremSearch
    return search(run, portfolio, tail)
