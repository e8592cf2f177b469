"""Each measure as a task: check the arguments, choose the search, and name the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._api.cautions import cautions
from gpu_ra._bounds.bound import Bound
from gpu_ra._checks import check_function, check_interval, check_level, check_number
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import mirrored
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._order.checks import require_order
from gpu_ra._problem.convex import ConvexMeasure, Expectation, Shortfall, Variance
from gpu_ra._problem.tail import Tail
from gpu_ra._reductions.enclosure import convex_search
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.tail.pair import tail_search
from gpu_ra._solve.tail.probability import ProbabilitySearch
from gpu_ra._types import Marginals

Signed = tuple[Bracket, float]  #: a search, and -1 if its bracket is of minus the value


class Case:
    """The worst or the best case of one portfolio, ordered or not. Each measure is a method."""

    def __init__(self, run: Run, marginals: Marginals, worst: bool, ordered: bool = False) -> None:
        self._run, self._worst, self._ordered = run, worst, bool(ordered)
        self._given = marginals if isinstance(marginals, Portfolio) else Listing.of(marginals)
        # Subclasses that know more say so here: for the result, for a checkpoint, and for memory.
        self._parameters: dict[str, Any] = {}
        self._facts: Callable[[], list[Any]] = list
        self._matrices = 1

    def var(self, level: Any, two_grid: bool = False) -> Task[Any]:
        def one(level: float) -> Task[Bound]:
            tail = Tail.at(self._worst, level, level)
            if not two_grid:
                return (yield from self._solve(*self._var_search(tail), "var", level=level))
            search = tail_search(self._run, self._portfolio, tail, False, on_grid=True)
            bound = yield from self._solve(search, tail.sign, "var", level=level)
            return replace(bound, two_grid_range=(yield from search.two_grid_range()))

        if two_grid and self._ordered:
            raise ValueError("the two-grid range is not defined under ordered=True")
        levels = _levels(level)
        self._read("var", levels, top=self._top(min(levels)), n_matrices=len(levels))
        return _each(level, one)

    def es(self, level: Any) -> Task[Any]:
        def one(level: float) -> Task[Bound]:
            return (yield from self._solve(*self._es_search(1 - level), "es", level=level))

        self._read("es", levels := _levels(level), n_matrices=len(levels))
        return _each(level, one)

    def rvar(self, p: float, q: float) -> Task[Bound]:
        p, q = check_interval((p, q), "(p, q)")
        portfolio = self._read("rvar", p, q, top=self._top(p) if p > 0 and q < 1 else None)
        if q == 1:
            return (yield from self._convex(Shortfall(portfolio, 1 - p), "rvar", p=p, q=q))
        if p > 0:
            search = tail_search(self._run, portfolio, Tail.at(self._worst, p, q), self._ordered)
            return (yield from self._solve(search, search.tail.sign, "rvar", p=p, q=q))
        # The mean of the bottom q is minus an expected shortfall of -S, in which -Y ≤ -X.
        mirror = Portfolio(portfolio.negated().laws, portfolio.source[::-1], portfolio.names[::-1])
        shortfall = convex_search(self._run, Shortfall(mirror, q), not self._worst, self._ordered)
        reason = yield from shortfall.refine()
        shortfall.portfolio = portfolio
        shortfall.coupling = shortfall.coupling and mirrored(
            shortfall.coupling, portfolio.given_names
        )
        return shortfall.result(*self._label("rvar", p=p, q=q), reason, sign=-1)

    def tail_probability(self, threshold: float) -> Task[Bound]:
        threshold = check_number(threshold, "threshold")
        self._read("tail_probability", threshold, top=self._top(0.0))
        search = self._probability_search(threshold)
        return (yield from self._solve(search, 1, "tail_probability", threshold=threshold))

    def expectation(self, f: Any) -> Task[Bound]:
        self._given = Portfolio.of(self._given)
        measure = Expectation(self._given, check_function(f))
        self._read("expectation", measure.values.tolist())
        return self._convex(measure, "expectation", f=getattr(f, "__name__", type(f).__name__))

    def variance(self) -> Task[Bound]:
        self._read("variance")
        bound = yield from self._convex(Variance(self._portfolio), "variance")
        return replace(bound, measure="max_variance" if self._worst else "min_variance")

    def known(self) -> list[Any]:
        """Plain data on whatever is known beyond the marginals."""
        return [self._parameters, *self._facts()] if self._parameters else []

    def _var_search(self, tail: Tail) -> Signed:
        return tail_search(self._run, self._portfolio, tail, self._ordered), tail.sign

    def _es_search(self, mass: float) -> Signed:
        measure = Shortfall(self._portfolio, mass)
        return convex_search(self._run, measure, self._worst, self._ordered), 1

    def _probability_search(self, threshold: float) -> Bracket:
        return ProbabilitySearch(self._run, self._portfolio, threshold, self._worst, self._ordered)

    def _convex(self, measure: ConvexMeasure, name: str, **parameters: Any) -> Task[Bound]:
        search = convex_search(self._run, measure, self._worst, self._ordered)
        return self._solve(search, 1, name, **parameters)

    def _solve(self, search: Bracket, sign: float, name: str, **parameters: Any) -> Task[Bound]:
        bound = search.result(*self._label(name, **parameters), (yield from search.refine()), sign)
        for message in cautions(self._portfolio, bound, self._run.settings.tolerance):
            self._run.caution(message)
        return bound

    def _top(self, level: float) -> float | None:
        """The top mass of the laws that a VaR depends on."""
        return None if self._ordered else 1 - level if self._worst else 1.0

    def _read(self, *problem: Any, top: float | None = None, n_matrices: int = 1) -> Portfolio:
        """Read the marginals, as far as ``top`` says, and declare the problem."""
        self._portfolio = portfolio = Portfolio.of(self._given, top)
        if self._ordered:
            require_order(*portfolio.pair("ordered=True"), portfolio.names)

        def described(laws: Portfolio) -> list[Any]:
            return [*problem, self._worst, self._ordered, laws.describe(), *self.known()]

        self._run.declare(
            lambda: described(portfolio),
            n_matrices * self._matrices,
            lambda: described(Portfolio.of(self._given)),
        )
        return portfolio

    def _label(self, name: str, **parameters: Any) -> tuple[str, dict[str, Any]]:
        return f"{'worst' if self._worst else 'best'}_{name}", parameters | self._parameters | (
            {"ordered": True} if self._ordered else {}
        )


def _levels(level: Any) -> list[float]:
    if not (levels := [check_level(x) for x in (level if np.ndim(level) else [level])]):
        raise ValueError("level is an empty sequence")
    return levels


def _each(level: Any, one: Callable[[float], Task[Bound]]) -> Task[Any]:
    """A bound, or for a sequence of levels a list of them, found as one batch."""
    bounds = yield from together(map(one, _levels(level)))
    return bounds if np.ndim(level) else bounds[0]
