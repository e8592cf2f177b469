"""Each measure as a task: check the arguments, choose the search, and name the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra._bounds.bound import Bound
from gpu_ra._checks import check_function, check_interval, check_level, check_number
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import mirrored
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._order.checks import require_order
from gpu_ra._searches.convex import ConvexSearch
from gpu_ra._searches.convex_measures import ConvexMeasure, Expectation, Shortfall, Variance
from gpu_ra._searches.pair import tail_search
from gpu_ra._searches.probability import ProbabilitySearch
from gpu_ra._searches.tail import Tail
from gpu_ra._types import Marginals


class Case:
    """The worst or the best case of one portfolio, ordered or not. Each measure is a method."""

    def __init__(self, run: Run, marginals: Marginals, worst: bool, ordered: bool = False) -> None:
        self._run, self._worst, self._ordered = run, worst, bool(ordered)
        self._portfolio = Portfolio.of(marginals)
        if ordered:
            require_order(*self._portfolio.pair("ordered=True"), self._portfolio.names)

    def var(self, level: Any, two_grid: bool = False) -> Task[Any]:
        def one(level: float) -> Task[Bound]:
            search = tail_search(
                self._run, self._portfolio, Tail.at(self._worst, level, level), self._ordered
            )
            reason = yield from search.refine()
            bound = search.result(*self._label("var", level=level), reason, search.tail.sign)
            return (
                replace(bound, two_grid_range=(yield from search.two_grid_range()))
                if two_grid
                else bound
            )

        if two_grid and self._ordered:
            raise ValueError("the two-grid range is not defined under ordered=True")
        return self._at_levels("var", level, one)

    def es(self, level: Any) -> Task[Any]:
        def one(level: float) -> Task[Bound]:
            return self._convex(Shortfall(self._portfolio, 1 - level), "es", level=level)

        return self._at_levels("es", level, one)

    def rvar(self, p: float, q: float) -> Task[Bound]:
        p, q = check_interval((p, q), "(p, q)")
        self._declare("rvar", p, q)
        label, portfolio = self._label("rvar", p=p, q=q), self._portfolio
        if q == 1:
            return (yield from self._convex(Shortfall(portfolio, 1 - p), "rvar", p=p, q=q))
        if p > 0:
            search = tail_search(self._run, portfolio, Tail.at(self._worst, p, q), self._ordered)
            return search.result(*label, (yield from search.refine()), search.tail.sign)
        # The mean of the bottom q is minus an expected shortfall of -S, in which -Y ≤ -X.
        mirror = Portfolio(portfolio.negated().laws, portfolio.source[::-1], portfolio.names[::-1])
        shortfall = ConvexSearch(self._run, Shortfall(mirror, q), not self._worst, self._ordered)
        reason = yield from shortfall.refine()
        shortfall.portfolio = portfolio
        shortfall.coupling = shortfall.coupling and mirrored(
            shortfall.coupling, portfolio.given_names
        )
        return shortfall.result(*label, reason, sign=-1)

    def tail_probability(self, threshold: float) -> Task[Bound]:
        threshold = check_number(threshold, "threshold")
        self._declare("tail_probability", threshold)
        search = ProbabilitySearch(
            self._run, self._portfolio, threshold, self._worst, self._ordered
        )
        return search.result(
            *self._label("tail_probability", threshold=threshold), (yield from search.refine())
        )

    def expectation(self, f: Any) -> Task[Bound]:
        measure = Expectation(self._portfolio, check_function(f))
        self._declare("expectation", measure.values.tolist())
        return self._convex(measure, "expectation", f=getattr(f, "__name__", type(f).__name__))

    def variance(self) -> Task[Bound]:
        self._declare("variance")
        return replace(
            (yield from self._convex(Variance(self._portfolio), "variance")), measure="min_variance"
        )

    def _convex(self, measure: ConvexMeasure, name: str, **parameters: Any) -> Task[Bound]:
        search = ConvexSearch(self._run, measure, self._worst, self._ordered)
        return search.result(*self._label(name, **parameters), (yield from search.refine()))

    def _at_levels(self, name: str, level: Any, one: Callable[[float], Task[Bound]]) -> Task[Any]:
        """A bound, or for a sequence of levels a list of them, found as one batch."""
        levels = [check_level(x) for x in (level if np.ndim(level) else [level])]
        if not levels:
            raise ValueError("level is an empty sequence")
        self._declare(name, levels, n_matrices=len(levels))
        bounds = yield from together(map(one, levels))
        return bounds if np.ndim(level) else bounds[0]

    def _declare(self, *problem: Any, n_matrices: int = 1) -> None:
        self._run.declare(
            lambda: [*problem, self._worst, self._ordered, self._portfolio.describe()], n_matrices
        )

    def _label(self, name: str, **parameters: Any) -> tuple[str, dict[str, Any]]:
        return f"{'worst' if self._worst else 'best'}_{name}", parameters | (
            {"ordered": True} if self._ordered else {}
        )
