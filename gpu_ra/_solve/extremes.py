"""Totals other than a sum: the product, through logarithms, and the greatest or least risk."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpu_ra._laws.composite.derived import average
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.composite.logarithm import logarithms
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.tail import Tail
from gpu_ra._solve.bracket import ATOL_MET, DISCRETISED, RTOL_MET, Bracket
from gpu_ra._solve.refinement import aligned_rows
from gpu_ra._solve.tail.pair import tail_search
from gpu_ra._solve.tail.probability import ProbabilitySearch
from gpu_ra._types import EPSILON, Floats

_ERROR = 1e-9  # of a quantile or a probability of a continuous law, as SciPy inverts it
_CELLS, _ROWS = 2**20, 2**13  # of the coupling of a closed form, which proves nothing


class ProductSearch(Bracket):
    """Give a ``tail`` for VaR, or else a ``threshold``. The bracket is of the product itself."""

    def __init__(
        self, run: Run, portfolio: Portfolio, worst: bool, tail: Tail | None, threshold: float = 0.0
    ) -> None:
        super().__init__(run, portfolio, "product")
        self._logs, self._worst, self._tail, self._threshold = (
            logarithms(portfolio),
            worst,
            tail,
            threshold,
        )
        sizes = abs(self._logs.quantile([0.0, 1.0] if portfolio.all_atoms else [0.01, 0.99])).max(
            axis=1
        )
        self._error = 4 * EPSILON * float(self._logs.counts @ (1 + sizes)) * portfolio.n_risks
        self._estimate = math.nan

    def estimate(self) -> float:
        return self._estimate

    def refine(self) -> Task[str]:
        inner, convert = self._of_probability() if self._tail is None else self._of_var(self._tail)
        reason = yield from inner.refine()
        self.adopt(inner, convert)
        self._estimate, self.rounding = (
            convert(inner.estimate()),
            inner.rounding * (self._tail is None),
        )
        if self._tail is not None:
            self.lower, self.upper = self.lower * (1 - self._error), self.upper * (1 + self._error)
        if (logs := inner.coupling) is not None:
            self.coupling = assembled(
                self.run,
                lambda _: np.exp(logs.to_numpy().T),
                logs.shape,
                self.portfolio.given_names,
            )
        return RTOL_MET if reason == ATOL_MET else reason

    def _of_var(self, tail: Tail) -> tuple[Bracket, Callable[[float], float]]:
        """A relative width of the product is an absolute one of its logarithm."""
        settings = self.run.settings
        settings = replace(settings, rtol=EPSILON, atol=0.98 * math.log1p(settings.tolerance))
        search = tail_search(self.run.scoped(self.name, settings), self._logs, tail, False)
        return search, lambda x: math.exp(tail.sign * x) if tail.sign * x < 709 else math.inf

    def _of_probability(self) -> tuple[Bracket, Callable[[float], float]]:
        """A product of atoms that is the threshold but for rounding counts as on it."""
        edge = math.log(self._threshold) if self._threshold > 0 else -1e290
        edge += (-self._error if self._worst else self._error) * self.portfolio.all_atoms
        return ProbabilitySearch(self.run, self._logs, edge, self._worst, False), float


class ExtremeSearch(Bracket):
    """The greatest or least of the risks, in closed form. Arguments are as for the product.

    The greatest reaches furthest when the tails take turns, and the least when they coincide.
    A best case is the worst of the other one, for the negated risks.
    """

    def __init__(
        self,
        run: Run,
        portfolio: Portfolio,
        greatest: bool,
        worst: bool,
        tail: Tail | None,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(run, portfolio, "extreme")
        self._oriented = portfolio if worst else portfolio.negated()
        self._in_turns, self._worst, self._tail = greatest == worst, worst, tail
        self._sign = 1.0 if worst else -1.0
        self._threshold = self._sign * threshold

    def estimate(self) -> float:
        return (self.lower + self.upper) / 2

    def refine(self) -> Task[str]:
        yield from ()
        both = [self._oriented.mapped(lambda law, k=k: sides(law)[k]) for k in (0, 1)]  # type: ignore[misc]
        error = 0.0 if self.portfolio.all_atoms else _ERROR
        if self._tail is None:
            level = self._threshold
            low, high = sorted(self._probability(side) for side in both)
            slack = (self.portfolio.n_risks + 4) * EPSILON
            self.rounding = slack if self._in_turns and not self._worst else slack * high
            self.lower = max(low * (1 - error) - self.rounding, 0.0)
            self.upper = min(high * (1 + error) + self.rounding, 1.0)
        else:
            level, high = (self._level(side, self._tail.mass) for side in both)
            spread = float(np.ptp(self._oriented.quantile([0.25, 0.75]), axis=1).min())
            self.rounding = error * (abs(level) + spread)
            self.lower, self.upper = sorted(
                self._sign * x for x in (level - self.rounding, high + self.rounding)
            )
        self._couple(level)
        return "closed form" if self.closed() else DISCRETISED

    def _level(self, oriented: Portfolio, mass: float) -> float:
        if self._in_turns:
            return float(average(oriented).quantile(mass / oriented.n_risks, top=True, upper=True))
        return float(oriented.quantile(mass, top=True, upper=True).min())

    def _probability(self, oriented: Portfolio) -> float:
        if not (self._worst or self._in_turns):  # the other side keeps a small probability's digits
            return float(oriented.beyond(self._threshold, inclusive=False).max())
        masses = oriented.beyond(self._threshold, top=True)
        mass = min(float(oriented.total(masses)[0]), 1.0) if self._in_turns else float(masses.min())
        return mass if self._worst else 1 - mass

    def _couple(self, level: float) -> None:
        oriented, most = self._oriented, max(min(_CELLS // self.portfolio.n_risks, _ROWS), 16)
        multiple = aligned_rows(oriented.breaks()) if oriented.all_atoms else 1
        n_rows = self.run.settings.n_rows or (multiple if 1 < multiple <= most else most)

        def columns(_: Run) -> Floats:
            dense = oriented.quantile((np.arange(n_rows) + 0.5) / n_rows, top=True)[oriented.source]
            counts = (dense >= level).sum(axis=1) * self._in_turns
            turns = zip(dense, np.cumsum(counts) - counts, strict=True)
            return np.array([self._sign * np.roll(column, turn) for column, turn in turns])

        self.coupling = assembled(
            self.run, columns, (n_rows, oriented.n_risks), self.portfolio.given_names
        )
        self.mark(n_rows)
