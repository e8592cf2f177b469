"""What the searches over states share: their weights, and a linear programme for each."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_ra import _clock
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._problem.measures.base import Measure
from gpu_ra._proofs.packing import Plan
from gpu_ra._proofs.transport import Prices, Programme
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._types import Floats

_FEW_SCENARIOS = 2**19  # over all states
_SHARE = 0.5  # of the tolerance, for a state's own search; the rest is for how they combine


class StatesSearch(Bracket):
    """A bracket over states. ``rounding`` starts as that of the trusted rows' sums."""

    def __init__(self, request: Request, name: str) -> None:
        super().__init__(request, name)
        assert isinstance(self.problem.knowledge, InStates)
        self.states = self.problem.knowledge.states
        self.weights = np.array([state.weight for state in self.states])
        self.all_atoms = all(state.portfolio.all_atoms for state in _clock.paced(self.states))

    def begin(self) -> None:
        pooled = self.portfolio
        if self.all_atoms and not pooled.whole_numbers:
            sizes = abs(pooled.quantile([0.0, 1.0])).max(axis=1)
            self.rounding = of_additions(pooled.n_risks) * float(pooled.counts @ sizes)

    def in_state(self, k: int, measure: Measure, label: object = "") -> Bracket:
        _clock.keep_pace(len(self.states))
        laws = self.states[k].portfolio
        problem = self.problem.but(portfolio=laws, measure=measure, knowledge=Unknown())
        return self.within(
            problem, f"{self.name}, state {k + 1} {label}", share=_SHARE, is_part=True
        )


class Programmes:
    """One linear programme a state, for a cost that is the mean of theirs."""

    def __init__(self, portfolios: Sequence[Portfolio], weights: Floats) -> None:
        self._each, self._weights = [Programme(own) for own in portfolios], weights
        self.totals: Floats = np.concatenate([own.totals for own in self._each])
        self.plans: list[Plan | None] = []
        self.each_least = np.zeros(len(weights))  #: in each state, at the last solve
        self._best = math.inf

    @staticmethod
    def suit(portfolios: Sequence[Portfolio]) -> bool:
        few = all(map(Programme.suits, portfolios))
        return few and sum(map(Programme.size, portfolios)) <= _FEW_SCENARIOS

    def least(
        self, costs: Floats, mass: float = 1.0, constant: float = 0.0
    ) -> tuple[float, Prices]:
        parts = np.split(costs, np.cumsum([own.totals.size for own in self._each])[:-1])
        found = [own.afresh().least(part) for own, part in zip(self._each, parts, strict=True)]
        self.each_least = np.array([least for least, _ in found])
        if (
            score := constant + (least := float(self._weights @ self.each_least)) / mass
        ) < self._best:
            self._best, self.plans = score, [own.plan for own in self._each]
        return least, {"multiplier": 0.0, "states": [own["states"][0] for _, own in found]}
