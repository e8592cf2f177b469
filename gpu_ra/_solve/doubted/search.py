"""What searches under a doubted share have in common: choosing rows, and pairing them afresh."""

import bisect
import itertools
import math
import operator
from abc import abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._engine.selection import reading_engine
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.outcomes import Outcomes
from gpu_ra._matrix.sorted_columns import StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.knowledge.doubted import Doubted
from gpu_ra._proofs.doubt import Dual
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._types import DeviceArray, Floats, Integers

_REPEATS = (1, 4, 16)  # of the table, so that parts of rows can be doubted
_ENOUGH_ROWS, _MAX_CELLS, _MAX_ROWS = 2**12, 2**23, 2**25
FEW_ROWS = 50  # among more doubted rows, parts of rows and other choices of them gain little
_PATIENCE = 1e-3  # of the tolerance


class Choice(NamedTuple):
    """The doubted rows of the table, taken ``repeats`` times over, and what is left of it."""

    repeats: int
    rows: Integers
    values: DeviceArray  #: risks × doubted rows, each ascending
    kept: Integers  #: of the rows with the k greatest totals, how many copies stay as they are


class DoubtedSearch(Bracket):
    def __init__(self, request: Request, mass: float) -> None:
        super().__init__(request, f"doubted {mass:.15g}")
        known = self.problem.knowledge
        assert isinstance(known, Doubted)
        self._known, self.share, self.mass, self._descents = known, known.share, mass, 0
        self._best: Choice | None = None
        self._in_blocks = False

    def begin(self) -> None:
        known, self._given = self._known, self._known.table
        (self.totals, self.order, self.ranked, size), engine = (
            known.rows,
            self.run.engine(known.table.size),
        )
        if 2 * known.table.nbytes > min(
            engine.free_bytes(), self.run.settings.memory_limit or math.inf
        ):
            engine = reading_engine(known.table.size, may_move=False)
        self.table = table = Outcomes(engine, known.table, self.totals)
        self.rounding = of_additions(table.n_risks) * size
        least = 1e-3 * (self.totals.std() or 1.0) / table.n_risks
        self.spreads = np.sqrt(self.portfolio.variances)[self.portfolio.source] + least

    @abstractmethod
    def prove(self) -> Iterator[Dual]:
        """Set the outer end ever closer. Each time, give the dual whose rows are to be doubted."""

    @abstractmethod
    def pair(self, choice: Choice) -> Task[None]:
        """Offer a coupling of the doubted rows."""

    def other_rows(self, repeats: int) -> Iterator[tuple[Integers, Floats]]:
        """Rows to doubt, and how far, for when the prices leave the choice open."""
        yield from ()

    def refine(self) -> Task[Status]:
        self.show("prices")
        size, priced = self.table.n_rows, list[tuple[Integers, Floats]]()
        for dual in self.prove():
            if self.agreed(dual.weights.any() or not _clock.halt_reason()):
                priced = [self.agreed((dual.rows, dual.weights))]
                yield from self._try(*priced[0], 1)
            if self.closed() or self.halted():
                break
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
            costly = repeats > 1 and (
                repeats * self.share * self._given.size > _MAX_CELLS or repeats * size > _MAX_ROWS
            )
            if costly or self.closed() or self.halted() or self._stalled():
                break
            self.show("pairing the doubted rows")
            others = self.other_rows(repeats) if repeats <= _REPEATS[1] else ()
            for rows in itertools.chain(priced * (repeats > 1), others):
                yield from self._try(*rows, repeats)
            yield from self._polish()
            self.mark(repeats * size)
        if not self.stages:
            self.mark(size)
        if not (self.closed() or self.halted()) and self.share > min(self.mass, 1 - self.mass):
            yield from (
                free := self.within(self.problem.but(knowledge=Unknown()), self.name)
            ).refine()
            self.limit(free.ends[self.problem.worst])
        return Status.RTOL_MET if self.closed() else self.halted() or Status.NO_GAIN

    def _stalled(self) -> bool:
        widths = [stage.upper - stage.lower for stage in self.stages[-2:]]
        many = self.share * self.table.n_rows > FEW_ROWS
        return many and len(widths) == 2 and widths[1] > 0.9 * widths[0]

    def n_above(self, total: float) -> int:
        """How many of the table's rows exceed a total."""
        return bisect.bisect_left(self.ranked, -total, key=operator.neg)

    def _try(self, candidates: Integers, weights: Floats, repeats: int) -> Task[None]:
        if self.coupling is None or not (self.closed() or self.halted()):
            yield from self.pair(self._choose(candidates, weights, repeats))

    def _polish(self) -> Task[None]:
        """Block steps find more in a small matrix, but are slow, so only the best rows get them."""
        choice, self._best = self._best, None
        if choice and choice.values.size <= _ENOUGH_ROWS and not (self.closed() or self.halted()):
            self._in_blocks = True
            yield from self.pair(choice)
            self._best, self._in_blocks = None, False

    def estimate(self) -> float:
        return self.attained

    def quantiles(self, p: float) -> Floats:
        """Of each risk."""
        return np.asarray(self.portfolio.quantile(p)[self.portfolio.source, 0])

    def stored(self, values: DeviceArray) -> Store:
        """A matrix of ascending columns, which is yet to be arranged."""
        engine = self.table.engine
        ends = engine.xp.take(
            values := engine.upload(values), engine.upload(np.array([0, -1])), axis=1
        )
        sorted_columns = StoredColumns(values, engine.download(ends))
        return self.run.store(sorted_columns, np.arange(len(values), dtype=np.int32))

    def arranged(self, values: DeviceArray, objective: str) -> Task[Store]:
        """Ascending columns, evened out."""
        self._descents += 1
        store, name = self.stored(values), f"{self.name}, descent {self._descents}"
        size = abs(self.attained if math.isfinite(self.attained) else self.totals.std())
        gain = _PATIENCE * self.allowed(size) * (1 if objective == "min" else self.totals.std())
        small = values.size <= _ENOUGH_ROWS
        goal = Goal(
            objective,
            least_gain=gain,
            thorough=small,
            method="block" if self._in_blocks else "column",
        )
        outcome = yield from best_descent(self.run, name, store, goal, 1)
        self.sweeps += outcome.descent.sweeps
        return outcome.store

    def offer(self, choice: Choice, top: Store | None, value: float) -> None:
        """``top`` arranges the greatest of the doubted values. The others are comonotonic."""
        table, engine, (repeats, rows, values, _) = self._given, self.table.engine, choice
        orders = partial(_orders, top, values.shape)
        if not self.attain(End.by(Source.PAIRED, value, repeats=repeats, rows=rows, orders=orders)):
            return
        self._best = choice

        def columns(_: object) -> Floats:
            dense = np.tile(table.T, repeats)
            np.put_along_axis(dense, rows[orders()], engine.download(values), axis=1)
            return dense

        shape = repeats * len(table), table.shape[1]
        self.coupling = assembled(self.run, columns, shape, self.portfolio.given_names)

    def _choose(self, candidates: Integers, weights: Floats, repeats: int) -> Choice:
        """Each candidate as often as its weight says, with the remainders shared out."""
        size = self.table.n_rows
        count = min(
            math.floor(self.share * size * repeats * (1 + 1e-14)), candidates.size * repeats
        )
        claims = (weights[:, None] * repeats - np.arange(repeats)).ravel()
        places, copies = np.divmod(np.argsort(-claims, kind="stable")[:count], repeats)
        rows, left = candidates[places], np.full(size, repeats)
        np.subtract.at(left, rows, 1)
        kept = np.append(0, np.cumsum(left[self.order]))
        return Choice(repeats, rows + size * copies, self.table.sorted(rows), kept)


def _orders(top: Store | None, shape: tuple[int, int]) -> Integers:
    """As in a matrix, which of the doubted rows holds each ascending value."""
    orders = np.tile(np.arange(shape[1]), (shape[0], 1))
    if top:
        orders[:, -top.n_rows :] = np.vstack(list(top.orders())) + shape[1] - top.n_rows
    return orders
