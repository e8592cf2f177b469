"""From what a caller knows about the dependence, and the total they want, to the ``Case``."""

from collections.abc import Mapping
from typing import Any

from gpu_ra._api.case import Case, Signed
from gpu_ra._checks import check_choice, check_number
from gpu_ra._laws import joint
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import States, unpacked
from gpu_ra._matrix.run import Run
from gpu_ra._options import AGGREGATES, KNOWLEDGE
from gpu_ra._problem.tail import Tail
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.capped.measures import (
    CappedBestEs,
    CappedMass,
    CappedVar,
    CappedWorstEs,
    Complement,
)
from gpu_ra._solve.capped.search import is_slack, variance_limit
from gpu_ra._solve.extremes import ExtremeSearch, ProductSearch
from gpu_ra._solve.states.shortfall import StatesEs
from gpu_ra._solve.states.var import StatesProbability, StatesVar
from gpu_ra._types import Floats, Marginals


class Knowledge:
    """The marginals, with the keywords that narrow or change the question, checked."""

    def __init__(self, marginals: Marginals, options: Mapping[str, Any]) -> None:
        given = {name: options[name] for name in KNOWLEDGE if options.get(name) is not None}
        if check_choice(given.get("aggregate", "sum"), "aggregate", AGGREGATES) == "sum":
            given.pop("aggregate", None)
        self.names = [*given, *["states"] * isinstance(marginals, States)]
        if len(self.names) > 1 and set(self.names) != {"factor", "trusted"}:
            first, *_, last = self.names
            raise ValueError(f"{first} and {last} cannot be given together")
        self.parameters = {name: given[name] for name in ("aggregate",) if name in given}
        for name in {"max_variance", "max_correlation"} & given.keys():
            self.parameters[name] = value = check_number(given[name], name)
            if value < 0 if name == "max_variance" else abs(value) > 1:
                limits = "not be negative" if name == "max_variance" else "lie between -1 and 1"
                raise ValueError(f"{name} must {limits}, not {value:g}")
        self.marginals: Marginals
        self._as_given, self._totals = marginals, None
        if {"factor", "trusted"} & given.keys():
            marginals, self._totals = joint.split(
                marginals, given.get("factor"), given.get("trusted")
            )
        self.states, self.marginals = (
            unpacked(marginals) if isinstance(marginals, States) else ([], marginals)
        )
        if not isinstance(self.marginals, Portfolio):
            self.marginals = Listing.of(self.marginals)
        self._listing = self.marginals
        if "trusted" in given:
            self.parameters["trusted"] = sum(s.weight for s in self.states if s.rows is not None)
        if {"factor", "states"} & {*self.names}:
            self.parameters["states"] = sum(state.rows is None for state in self.states)

    def read(self, top: float | None) -> Portfolio:
        """Read the marginals once for several cases. A constraint needs all of each law."""
        portfolio = self.marginals = Portfolio.of(self.marginals, None if self.names else top)
        return portfolio

    def observed(self) -> Floats | None:
        """Each row's total, if the marginals came as a table."""
        if not isinstance(self._listing, Listing):
            return self._totals
        return joint.row_totals(
            self._as_given, self._listing, self.parameters.get("aggregate", "sum")
        )

    def case(self, run: Run, worst: bool, ordered: bool = False) -> Case:
        if not self.names:
            return Case(run, self.marginals, worst, ordered)
        if ordered:
            raise ValueError(f"ordered=True and {self.names[0]} cannot be given together")
        kind = _OverStates if self.states else _Aggregated if "aggregate" in self.names else _Capped
        return kind(run, self, worst)


class _Informed(Case):
    def __init__(self, run: Run, knowledge: Knowledge, worst: bool) -> None:
        super().__init__(run, knowledge.read(None), worst)
        self._portfolio, self._knowledge = knowledge.read(None), knowledge
        self._parameters = dict(knowledge.parameters)

    def var(self, level: Any, two_grid: bool = False) -> Any:
        if two_grid:
            raise ValueError(f"the two-grid range is not defined with {self._knowledge.names[0]}")
        return super().var(level)


class _Capped(_Informed):
    def __init__(self, run: Run, knowledge: Knowledge, worst: bool) -> None:
        super().__init__(run, knowledge, worst)
        given = map(self._parameters.get, ("max_variance", "max_correlation"))
        self._cap = self._parameters["max_variance"] = variance_limit(self._portfolio, *given)
        self._slack = is_slack(self._portfolio, self._cap)

    def _var_search(self, tail: Tail) -> Signed:
        if self._slack:
            return super()._var_search(tail)
        return CappedVar(self._run, self._portfolio, self._cap, tail), tail.sign

    def _es_search(self, mass: float) -> Signed:
        if self._slack:
            return super()._es_search(mass)
        kind, sign = (CappedWorstEs, 1) if self._worst else (CappedBestEs, -1)
        return kind(self._run, self._portfolio, self._cap, mass, negated=False), sign

    def _probability_search(self, threshold: float) -> Bracket:
        if self._slack:
            return super()._probability_search(threshold)
        search = CappedMass(self._run, self._portfolio, self._cap, threshold, self._worst)
        return search if self._worst else Complement(search)


class _OverStates(_Informed):
    def __init__(self, run: Run, knowledge: Knowledge, worst: bool) -> None:
        super().__init__(run, knowledge, worst)
        self._states = knowledge.states
        self._one = len(self._states) == 1 and self._states[0].rows is None
        self._matrices = len(self._states)
        self._facts = lambda: [[state.weight, state.portfolio.describe()] for state in self._states]
        if self._one:
            self._given = self._states[0].portfolio

    def _var_search(self, tail: Tail) -> Signed:
        if self._one:
            return super()._var_search(tail)
        return StatesVar(self._run, self._states, self._portfolio, tail), tail.sign

    def _es_search(self, mass: float) -> Signed:
        if self._one:
            return super()._es_search(mass)
        return StatesEs(self._run, self._states, self._portfolio, mass, self._worst), 1

    def _probability_search(self, threshold: float) -> Bracket:
        if self._one:
            return super()._probability_search(threshold)
        return StatesProbability(self._run, self._states, self._portfolio, threshold, self._worst)


class _Aggregated(_Informed):
    def _var_search(self, tail: Tail) -> Signed:
        return self._search(tail, 0.0), 1

    def _es_search(self, mass: float) -> Signed:
        raise ValueError("aggregate is for VaR and tail probabilities, not expected shortfall")

    def _probability_search(self, threshold: float) -> Bracket:
        return self._search(None, threshold)

    def _search(self, tail: Tail | None, threshold: float) -> Bracket:
        if (kind := self._parameters["aggregate"]) == "product":
            return ProductSearch(self._run, self._portfolio, self._worst, tail, threshold)
        return ExtremeSearch(
            self._run, self._portfolio, kind == "max", self._worst, tail, threshold
        )
