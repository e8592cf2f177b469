"""A caller's marginals and keywords, checked, and the problems that they state."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpu_ra._api.cautions import cautions
from gpu_ra._api.origin import Origin
from gpu_ra._api.plan import Found, plan_of
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.end import Evidence
from gpu_ra._bounds.model import Plan
from gpu_ra._checks import check_choice, check_flag, check_number, check_values, to_host
from gpu_ra._laws import joint
from gpu_ra._laws.groups import grouped
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.parametric.arrays import members
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import States, unpacked
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import CAP_PRECISION
from gpu_ra._options import AGGREGATES, KNOWLEDGE, Settings
from gpu_ra._order.checks import require_order
from gpu_ra._problem import knowledge as known
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.measures.concave import DEPTHS
from gpu_ra._problem.measures.distortion import Distortion
from gpu_ra._problem.measures.var import Quantiles, depths_read
from gpu_ra._problem.problem import Problem, Sense
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.capped.search import is_slack, variance_limit
from gpu_ra._solve.result import offer_rows, result
from gpu_ra._solve.tail.two_grid import two_grid_range
from gpu_ra._table import solver_for

Case = tuple[Measure, Sense]


class Question:
    def __init__(
        self,
        marginals: Any,
        options: Mapping[str, Any],
        ordered: bool = False,
        two_grid: bool = False,
    ) -> None:
        given = {name: options[name] for name in KNOWLEDGE if options.get(name) is not None}
        self._aggregate = check_choice(given.get("aggregate", "sum"), "aggregate", AGGREGATES)
        if self._aggregate == "sum":
            given.pop("aggregate", None)
        self._ordered, self._two_grid = (
            check_flag(ordered, "ordered"),
            check_flag(two_grid, "two_grid"),
        )
        self._names = [*["ordered=True"] * self._ordered, *given]
        self._names += ["states"] * isinstance(marginals, States)
        if len(self._names) > 1 and set(self._names) != {"factor", "trusted"}:
            raise ValueError(f"{self._names[0]} and {self._names[-1]} cannot be given together")
        if self._two_grid and self._names:
            raise ValueError(f"the two-grid range is not defined with {self._names[0]}")
        self.parameters = {name: given[name] for name in ("aggregate",) if name in given}
        for name in {"max_variance", "max_correlation"} & given.keys():
            self.parameters[name] = value = check_number(given[name], name)
            if value < 0 if name == "max_variance" else abs(value) > 1:
                limits = "not be negative" if name == "max_variance" else "lie between -1 and 1"
                raise ValueError(f"{name} must {limits}, not {value:g}")
        if "doubted" in given:
            self.parameters["doubted"] = share = check_number(given["doubted"], "doubted")
            if not 0 <= share <= 1:
                raise ValueError(f"doubted must be a share between 0 and 1, not {share:g}")
        if labelled := {"factor", "trusted"} & given.keys():
            marginals, *own = joint.labels(marginals, given.get("factor"), given.get("trusted"))
            given |= dict(zip(("factor", "trusted"), own, strict=True))
        if isinstance(marginals, States) and options.get("groups") is not None:
            raise ValueError("states and groups cannot be given together")
        self._groups = grouped(marginals, options.get("groups"), self._aggregate)
        self._as_given = marginals = self._groups or marginals
        self._given, self._columns = given, None
        if "doubted" in given or labelled:
            self._columns = marginals = Listing.of(marginals)
            if why := joint.obstacle(self._as_given, marginals):
                keywords = "doubted needs" if "doubted" in given else "factor and trusted need"
                raise ValueError(f"{keywords} a table of samples with no gaps, but {why}")
        if labelled or given.get("doubted") == 0:
            trusted = 1.0 if "doubted" in given else given["trusted"]
            marginals, self.observed = joint.split(marginals, given.get("factor"), trusted)
        self._states, laws = (
            unpacked(marginals) if isinstance(marginals, States) else ([], marginals)
        )
        self._listing = laws if isinstance(laws, Portfolio) else Listing.of(laws)
        if "trusted" in self._names:
            self.parameters["trusted"] = sum(s.weight for s in self._states if s.rows is not None)
        if {"factor", "states"} & {*self._names}:
            self.parameters["states"] = sum(state.rows is None for state in self._states)
        self._portfolio: Portfolio | None = None

    @cached_property
    def observed(self) -> joint.Observed | None:
        """The marginals as joint outcomes, if they are samples of one length."""
        if not isinstance(self._listing, Listing):
            return None
        return joint.observed(self._as_given, self._listing, self._aggregate)

    def portfolio(self, cases: Sequence[Case] = ()) -> Portfolio:
        """The laws, read once. Of large samples, only the top that the cases depend on."""
        if self._portfolio is None:
            top = 1.0 if cases and self._names in ([], ["doubted"]) else None
            if top and not self._names and all(measure.reads_tail for measure, _ in cases):
                top = max(
                    m.tail.mass if isinstance(m, Quantiles) and sense is Sense.WORST else 1.0
                    for m, sense in cases
                )
            self._portfolio = Portfolio.of(self._listing, top)
        return self._portfolio

    def bounds(self, run: Run, header: list[Any], cases: Sequence[Case]) -> Task[list[Bound]]:
        """Each case's bound, found as one batch. A checkpoint knows the call by ``header``."""
        portfolio, states = self.portfolio(cases), self._states
        run.data = portfolio.on_gpu
        at_ends = any(measure.parameters.get("level") in (0, 1) for measure, _ in cases)
        if at_ends and self._names and not self._ordered:
            raise ValueError(f"levels 0 and 1 cannot be given with {self._names[0]}")
        tails = [(m.tail, sense is Sense.WORST) for m, sense in cases if isinstance(m, Quantiles)]
        if not (self._names or at_ends) and len(tails) == len(cases):
            depths = [depths_read(*tail, portfolio.n_risks) for tail in tails]
            focus = np.min(depths), np.max(depths), run.settings.tolerance
            portfolio = self._portfolio = portfolio.focused(*focus)
        knowledge = self._knowledge(portfolio)
        facts: list[Any] = [self.parameters] * bool(self.parameters)
        if isinstance(knowledge, known.Doubted):  # the marginals do not say how the rows are paired
            facts.append(hashlib.sha256(knowledge.table.data).hexdigest())

        def described(laws: Portfolio) -> list[Any]:
            each = ([state.weight, state.portfolio.describe()] for state in states)
            return [*header, laws.describe(), *facts, *each]

        run.declare(
            lambda: described(portfolio),
            len(cases) * max(len(states), 1),
            lambda: described(states[0].portfolio if states else Portfolio.of(self._listing)),
            tables=lambda: "".join(
                x.digest() for x in [s.portfolio for s in states] or [portfolio]
            ),
        )
        portfolio.build()
        return together(self._bound(run, Problem(portfolio, *case, knowledge)) for case in cases)

    def _knowledge(self, portfolio: Portfolio) -> known.Knowledge:
        if self._ordered:
            require_order(*portfolio.pair("ordered=True"), portfolio.names)
            return known.Ordered()
        if self._states:
            return known.InStates(tuple(self._states))
        if self._aggregate != "sum":
            product = self._aggregate == "product"
            return known.Product() if product else known.Extreme(self._aggregate == "max")
        if "doubted" in self._names:
            assert self.observed is not None
            return known.Doubted(self.parameters["doubted"], self.observed.columns().T.copy())
        if not self._names:
            return known.Unknown()
        given = map(self.parameters.get, ("max_variance", "max_correlation"))
        cap = self.parameters["max_variance"] = variance_limit(portfolio, *given)
        met = self.observed is not None and self.observed.totals.var() <= cap * (1 + CAP_PRECISION)
        return known.VarianceCap(cap, is_slack(portfolio, cap), bool(met))

    def _bound(self, run: Run, problem: Problem[Any]) -> Task[Bound]:
        measure = problem.measure
        bracket = solver_for(Request(run, problem, solver_for, on_grid=self._two_grid))
        status = yield from bracket.refine()
        may_gain = not run.settings.n_rows and (self._names or not bracket.closed())
        if may_gain and (rows := self._admissible_rows(problem.knowledge)) is not None:
            offer_rows(bracket, rows)
        name = f"{problem.sense}_{measure.name}"
        name = {"worst_variance": "max_variance", "best_variance": "min_variance"}.get(name, name)
        parameters = (
            measure.parameters | self.parameters | ({"ordered": True} if self._ordered else {})
        )
        facts, hashes = self._facts(measure)
        bracket.notes = bracket.notes | self.notes() | hashes
        if sampled := [*measure.sampled(), *_sampled_laws(problem)]:
            bracket.notes = bracket.notes | {"sampled": sampled}
        state_rows = bracket.notes.get("state_rows", ())
        found = Found(bracket.coupling, bracket.covered, bracket.attained, state_rows)
        again = partial(self._resampled, measure, problem.sense)
        plan = partial(self._plan, problem, found, run.settings)
        origin = Origin(plan, again, run.settings, self.samples)
        bound = result(bracket, status, name, parameters, facts, origin)
        for message in cautions(problem, bound, run.settings.tolerance):
            run.caution(message)
        if self._two_grid:
            classical = yield from two_grid_range(run, problem, bound.n_rows)
            return replace(bound, two_grid_range=classical)
        return bound

    def notes(self) -> dict[str, Any]:
        """What a result's record needs, beside its parameters, to state the question."""
        return (
            {"groups": {k: x.names for k, x in self._groups.groups.items()}} if self._groups else {}
        )

    def samples(self) -> list[Any]:
        """Each risk's values in the caller's order, or ``None`` if it is a law."""
        listing = self._columns or self._listing
        if not isinstance(listing, Listing):
            return [None] * listing.n_risks
        found: list[Any] = []
        for item in listing.items:
            found += (
                [check_values(item)]
                if joint.is_sample(item)
                else [None] * len(members(item) or [item])
            )
        return found

    def _plan(self, problem: Problem[Any], found: Found, settings: Settings) -> Plan:
        def on_grid(n_rows: int) -> QuantileMatrix | None:
            run = Run(replace(settings, n_rows=n_rows, checkpoint=None, progress=False))
            bracket = solver_for(Request(run, problem, solver_for))
            run.perform(bracket.refine())
            return bracket.coupling

        groups = list(self._groups.groups.values()) if self._groups else []
        laws = partial(Portfolio.of, self._listing)
        return plan_of(problem, found, self._aggregate, laws, self.samples(), groups, on_grid)

    def _resampled(
        self, measure: Measure, sense: Sense, run: Run, rng: np.random.Generator
    ) -> Task[Bound]:
        """A table's rows are drawn whole, with their labels; other samples each by itself."""
        listing, given = self._columns or self._listing, dict(self._given)
        assert isinstance(listing, Listing)
        size = self.observed.totals.size if self.observed and self.observed.is_table else 0
        rows = rng.integers(size or 1, size=size)
        items = [
            check_values(x)[rows if size else rng.integers(len(x), size=len(x))]
            if joint.is_sample(x)
            else x
            for x in listing.items
        ]
        given |= {name: to_host(x)[rows] for name, x in given.items() if np.ndim(x)}
        question = Question(Listing(listing.names, items), given, self._ordered)
        return (yield from question.bounds(run, [], [(measure, sense)]))[0]

    def _admissible_rows(self, knowledge: known.Knowledge) -> joint.Observed | None:
        if (rows := self.observed) is None or not getattr(knowledge, "met", True):
            return None
        return None if self._ordered and np.greater(*rows.columns()).any() else rows

    def _facts(self, measure: Measure) -> tuple[Evidence, dict[str, str]]:
        """Parts of the question that go with the evidence, and their hashes for the record."""
        if isinstance(measure, Distortion):
            table = np.array([DEPTHS, measure.values])
            return {"distortion": table}, {
                "g_sha256": statement.digest(table, measure.parameters["g"])
            }
        if not (self._states and self._states[0].places.size):
            return {}, {}
        states = [(state.places, state.rows is not None) for state in self._states]
        facts = {"states": [{"rows": rows, "trusted": trusted} for rows, trusted in states]}
        return facts, {"labels_sha256": statement.digest(statement.labels(states))}


def _sampled_laws(problem: Problem[Any]) -> list[str]:
    """What a result takes on trust from laws that can only be read at points."""
    portfolio, found = problem.portfolio, []
    if (risks := np.flatnonzero(portfolio.unnamed[portfolio.source])).size:
        names = statement.listed([portfolio.names[k] for k in risks.tolist()])
        found.append(f"nothing lies hidden between or beyond the points read of {names}")
    if problem.measure.sampled() and (portfolio.is_cut or np.isinf(portfolio.support).any()):
        found.append("the far tails go on as they do at the last depth that was read")
    return found
