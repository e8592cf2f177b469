"""What searches under a doubted share have in common: choosing rows, and pairing them afresh."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.tables import StoredTables
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._problem.knowledge import Doubted, Unknown
from gpu_ra._proofs.doubt import Dual
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._types import Floats, Integers

_REPEATS = (1, 4, 16)  # of the table, so that parts of rows can be doubted
_ENOUGH_ROWS, _MAX_CELLS = 2**12, 2**23
_PATIENCE = 1e-3  # of the tolerance


class Choice(NamedTuple):
    """The doubted rows of the table, taken ``repeats`` times over, and what is left of it."""

    repeats: int
    rows: Integers
    values: Floats  #: risks × doubted rows, each ascending
    kept: Floats  #: the others' totals, descending, as far as they matter


class DoubtedSearch(Bracket):
    def __init__(self, request: Request, mass: float) -> None:
        super().__init__(request, f"doubted {mass:.15g}")
        known = self.problem.knowledge
        assert isinstance(known, Doubted)
        self.table, self.share, self.mass = known.table, known.share, mass
        self.totals = self.table.sum(axis=1)
        self.rounding = of_additions(self.table.shape[1]) * float(abs(self.table).sum(axis=1).max())
        self.spreads = (
            self.table.std(axis=0) + 1e-3 * (self.totals.std() or 1.0) / self.table.shape[1]
        )
        moves = self.raise_lower, self.lower_upper
        self.attain, self.limit = moves if self.problem.worst else moves[::-1]
        self._descents = 0

    @abstractmethod
    def prove(self) -> Dual:
        """Set the outer end, and give the dual whose rows are the ones to doubt."""

    @abstractmethod
    def pair(self, choice: Choice) -> Task[None]:
        """Offer a coupling of the doubted rows."""

    def other_rows(self, repeats: int) -> Iterator[tuple[Integers, Floats]]:
        """Rows to doubt, and how far, for when the prices leave the choice open."""
        yield from ()

    def refine(self) -> Task[Status]:
        self.show("prices")
        dual, size = self.prove(), len(self.table)
        whole = math.lcm(
            *(
                Fraction(x * size).limit_denominator(200).denominator
                for x in (self.share, self.mass)
            )
        )
        finest = whole * math.lcm(
            12, 1 << (max(_ENOUGH_ROWS // (whole * size), 1) - 1).bit_length()
        )
        for repeats in sorted({*_REPEATS, whole, whole * _REPEATS[1], finest}):
            costly = repeats > 1 and repeats * self.share * self.table.size > _MAX_CELLS
            if costly or not self.agreed(dual.weights.any() or not _clock.halt_reason()):
                break
            if repeats > 1 and (self.closed() or self.halted()):
                break
            self.show("pairing the doubted rows")
            yield from self.pair(self._choose(*self.agreed((dual.rows, dual.weights)), repeats))
            for rows in self.other_rows(repeats) if repeats <= _REPEATS[1] else ():
                if not (self.closed() or self.halted()):
                    yield from self.pair(self._choose(*rows, repeats))
            self.mark(repeats * size)
        if not (self.closed() or self.halted()) and self.share > min(self.mass, 1 - self.mass):
            yield from (
                free := self.within(self.problem.but(knowledge=Unknown()), self.name)
            ).refine()
            self.limit(free.ends[self.problem.worst])
        return Status.RTOL_MET if self.closed() else self.halted() or Status.NO_GAIN

    def estimate(self) -> float:
        return self.attained

    def arranged(self, values: Floats, objective: str) -> Task[tuple[Integers, Floats]]:
        """The orders that even out ascending columns, and their row sums."""
        self._descents += 1
        values, name = np.ascontiguousarray(values), f"{self.name}, descent {self._descents}"
        store = self.run.store(
            StoredTables(values, values[:, [0, -1]]), np.arange(len(values), dtype=np.int32)
        )
        size = abs(self.attained if math.isfinite(self.attained) else self.totals.std())
        gain = _PATIENCE * self.allowed(size) * (1 if objective == "min" else self.totals.std())
        small = values.size <= _ENOUGH_ROWS
        goal = Goal(
            objective, least_gain=gain, thorough=small, method="block" if small else "column"
        )
        outcome = yield from best_descent(self.run, name, store, goal, 1)
        self.sweeps += outcome.descent.sweeps
        return np.vstack(list(outcome.store.orders())), np.array(
            store.engine.download(outcome.store.sums)
        )

    def offer(self, choice: Choice, orders: Integers, value: float) -> None:
        """``orders`` says, as in a matrix, which of the doubted rows holds each ascending value."""
        evidence = {"repeats": choice.repeats, "rows": choice.rows, "orders": orders}
        if not self.attain(End.by(Source.PAIRED, value, **evidence)):
            return
        table, (repeats, rows, values, _) = self.table, choice

        def columns(_: object) -> Floats:
            dense = np.tile(table.T, repeats)
            np.put_along_axis(dense, rows[orders], values, axis=1)
            return dense

        shape = repeats * len(table), table.shape[1]
        self.coupling = assembled(self.run, columns, shape, self.portfolio.given_names)

    def _choose(self, candidates: Integers, weights: Floats, repeats: int) -> Choice:
        """Each candidate as often as its weight says, with the remainders shared out."""
        size = len(self.table)
        count = min(
            math.floor(self.share * size * repeats * (1 + 1e-14)), candidates.size * repeats
        )
        claims = (weights[:, None] * repeats - np.arange(repeats)).ravel()
        places, copies = np.divmod(np.argsort(-claims, kind="stable")[:count], repeats)
        rows, left = candidates[places], np.full(size, repeats)
        np.subtract.at(left, rows, 1)
        order = np.argsort(-self.totals, kind="stable")
        kept = np.repeat(self.totals[order], left[order])
        return Choice(repeats, rows + size * copies, np.sort(self.table[rows].T, axis=1), kept)
