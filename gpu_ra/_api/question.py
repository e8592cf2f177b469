"""A caller's marginals and keywords, checked, and the problems that they state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._api.cautions import cautions, sampled_laws
from gpu_ra._api.origin import Origin
from gpu_ra._api.plan import plan_of
from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._checks import check_choice, check_flag, to_host
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._model.book import Book
from gpu_ra._model.factor import in_row_order
from gpu_ra._model.listing import Listing
from gpu_ra._model.model import book_of
from gpu_ra._options import AGGREGATES, Settings
from gpu_ra._problem.knowledge.base import Found, Unknown
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.measures.var import Quantiles, depths_read
from gpu_ra._problem.problem import Problem, Sense
from gpu_ra._routes import KEYWORDS, KNOWLEDGE, solver_for
from gpu_ra._solve.bracket import Bracket, Request, Unbegun
from gpu_ra._solve.result import offer_rows, result
from gpu_ra._solve.tail.two_grid import two_grid_range

Case = tuple[Measure, Sense]


class Question:
    """``book`` has the risks, with each group as one. ``knowledge`` is what else was stated."""

    def __init__(
        self,
        marginals: Any,
        options: Mapping[str, Any],
        ordered: bool = False,
        two_grid: bool = False,
    ) -> None:
        given = {name: options[name] for name in KEYWORDS if options.get(name) is not None}
        given |= {"ordered": True} if check_flag(ordered, "ordered") else {}
        self.aggregate = check_choice(given.get("aggregate", "sum"), "aggregate", AGGREGATES)
        labels = [name for kind in KNOWLEDGE for name in kind.label_columns(given)]
        self.book = book = book_of(marginals, labels).grouped(options.get("groups"), self.aggregate)
        stated = {kind: words for kind in KNOWLEDGE if (words := kind.stated(book, given))}
        self._words = [word for words in stated.values() for word in words]
        if len(stated) > 1:
            raise ValueError(f"{self._words[0]} and {self._words[-1]} cannot be given together")
        self._given, self._two_grid = given, check_flag(two_grid, "two_grid")
        if self._two_grid and stated:
            raise ValueError(f"the two-grid range is not defined with {self._words[0]}")
        self.knowledge = next(iter(stated), Unknown).parse(book, given)

    def portfolio(self, cases: Sequence[Case], rtol: float) -> Portfolio:
        """The laws, as far as some cases need them: only their tops, or between two depths."""
        plain = isinstance(self.knowledge, Unknown)
        tails = [(m.tail, sense is Sense.WORST) for m, sense in cases if isinstance(m, Quantiles)]
        if not plain or len(tails) < len(cases):
            return self.book.portfolio()
        portfolio = self.book.portfolio(max(tail.mass if worst else 1.0 for tail, worst in tails))
        if _at_ends(cases) or not portfolio.enclosed:
            return portfolio
        depths = [depths_read(*tail, portfolio.n_risks) for tail in tails]
        focus = np.min(depths), np.max(depths), rtol
        return self.book.kept(("focused", *focus), 0, partial(portfolio.focused, *focus))

    def bounds(self, run: Run, header: list[Any], cases: Sequence[Case]) -> Task[list[Bound]]:
        """Each case's bound, found as one batch. A checkpoint knows the call by ``header``."""
        known, book = self.knowledge, self.book
        if _at_ends(cases) and not isinstance(known, Unknown | Ordered):
            raise ValueError(f"levels 0 and 1 cannot be given with {self._words[0]}")
        portfolio = self.portfolio(cases, run.settings.tolerance)
        run.data, run.check_input = portfolio.on_gpu, book.source.borrowed.require_unchanged
        states = known.states if isinstance(known, InStates) else ()

        def described(laws: Portfolio) -> list[Any]:
            return [*header, laws.describe(), *known.identity()]

        run.declare(
            lambda: described(portfolio),
            len(cases) * max(len(states), 1),
            lambda: described(states[0].portfolio if states else book.portfolio()),
            digest=lambda: "".join(
                laws.digest() for laws in [x.portfolio for x in states] or [portfolio]
            ),
        )
        portfolio.build()
        return together(self._bound(run, Problem(portfolio, *case, known)) for case in cases)

    def notes(self) -> dict[str, Any]:
        """What a result's record needs, beside its parameters, to state the question."""
        groups = {name: group.names for name, group in self.book.groups.items()}
        return {name: x for name, x in (("groups", groups), ("gains", self.book.source.gains)) if x}

    def _bound(self, run: Run, problem: Problem[Any]) -> Task[Bound]:
        measure, known, book = problem.measure, self.knowledge, self.book
        bracket: Bracket = Unbegun(
            request := Request(run, problem, solver_for, on_grid=self._two_grid)
        )
        try:
            bracket = solver_for(request)
            status = yield from bracket.refine()
        except _clock.OutOfTime:
            status = Status(_clock.halt_reason())
            if "threshold" in measure.parameters:
                bracket.raise_lower(End.by(Source.RANGE, 0.0))
                bracket.lower_upper(End.by(Source.RANGE, 1.0))
        may_gain = not run.settings.n_rows and (self._words or not bracket.closed())
        if may_gain and not book.obstacle and known.admits_own_rows(book):
            offer_rows(bracket, book, self.aggregate)
        facts, hashes = (a | b for a, b in zip(measure.facts(), known.facts(), strict=True))
        bracket.notes = bracket.notes | self.notes() | hashes
        if sampled := [*measure.sampled(), *sampled_laws(problem)]:
            bracket.notes["sampled"] = sampled
        found = Found(
            bracket.coupling,
            bracket.covered,
            bracket.attained,
            bracket.notes.get("state_rows", ()),
            partial(_on_grid, problem, run.settings),
        )
        plan = partial(plan_of, problem, found, book, self.aggregate)
        again = partial(self._resampled, measure, problem.sense)
        origin = Origin(book, problem, plan, again, run.settings)
        bound = result(bracket, status, measure.parameters | dict(known.parameters), facts, origin)
        warned = cautions(problem, bound, run.settings.tolerance)
        for message in warned:
            run.caution(message)
        bound = replace(bound, record=bound._record, _warnings=(*book.source.warnings, *warned))
        if self._two_grid:
            classical = yield from two_grid_range(run, problem, bound.n_rows)
            return replace(bound, two_grid_range=classical)
        return bound

    def _resampled(
        self, measure: Measure, sense: Sense, run: Run, rng: np.random.Generator
    ) -> Task[Bound]:
        """A table's rows are drawn whole, with their labels; other samples each by itself."""
        book, given = self.book, dict(self._given)
        labelled = {"factor", "trusted"} & given.keys()
        size = (book.n_rows or 0) * bool(book.listing.is_table or labelled or "doubted" in given)
        rows = rng.integers(size or 1, size=size)
        items = [
            item if x is None else to_host(x)[rows if size else rng.integers(len(x), size=len(x))]
            for item, x in zip(book.listing.items, book.samples, strict=True)
        ]
        for name in labelled:
            if np.ndim(column := in_row_order(book, given[name])):
                given[name] = to_host(column)[rows]
        question = Question(Book(Listing(book.listing.names, items)), given, "ordered" in given)
        return (yield from question.bounds(run, [], [(measure, sense)]))[0]


def _at_ends(cases: Sequence[Case]) -> bool:
    return any(measure.parameters.get("level") in (0, 1) for measure, _ in cases)


def _on_grid(problem: Problem[Any], settings: Settings, n_rows: int) -> QuantileMatrix | None:
    run = Run(replace(settings, n_rows=n_rows, checkpoint=None, progress=False))
    bracket = solver_for(Request(run, problem, solver_for))
    run.perform(bracket.refine())
    return bracket.coupling
