"""The least expected cost over all couplings of a few atoms, by linear programming.

The solver's prices are checked against every scenario, so its tolerances cannot spoil the bound.
"""

import math
from typing import Any, Protocol

import numpy as np

from gpu_ra import _clock
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._proofs.packing import Plan, usage_matrix
from gpu_ra._types import EPSILON, Floats

MAX_SCENARIOS = 2**18
_MAX_ATOMS = 300
_MAX_SOLVES = 150
_NEW_SCENARIOS = 1000

#: Evidence: for each state and risk a price on each atom, and one on the second cost.
Prices = dict[str, Any]


class Costed(Protocol):
    """Scenarios with their totals, and a lower bound on any mean cost over their couplings."""

    totals: Floats

    def least(
        self, costs: Floats, mass: float = 1.0, constant: float = 0.0
    ) -> tuple[float, Prices]: ...


class Programme:
    """A scenario takes one atom of each risk. ``plan`` is the best coupling met so far."""

    def __init__(self, portfolio: Portfolio) -> None:
        laws = [portfolio.atoms()[law] for law in portfolio.source]
        sizes = [law.values.size for law in laws]
        self._scenarios = np.indices(sizes).reshape(len(laws), -1).T
        self._offsets = np.cumsum([0, *sizes])
        self._weights = np.concatenate([law.weights for law in laws])
        self._usage = usage_matrix(self._scenarios, self._offsets)
        self.totals: Floats = self._usage.T @ np.concatenate([law.values for law in laws])
        #: The most by which a total is rounded.
        self.rounding = of_additions(len(laws)) * sum(abs(law.values).max() for law in laws)
        self.rounding *= not portfolio.whole_numbers
        # The comonotonic scenarios make the first programme feasible.
        edges = np.append(portfolio.breaks(), 1.0)
        ranked = [np.searchsorted(law.values, law.quantile(edges)) for law in laws]
        self._chosen = np.unique(np.ravel_multi_index(ranked, sizes))
        self.plan: Plan | None = None
        self._best, self._solves = math.inf, 0
        #: A second cost for each scenario, and the most that its mean may be. Set it only once a
        #: plan that meets it has been found.
        self.limit: tuple[Floats, float] | None = None

    def afresh(self) -> "Programme":
        """Forget the best plan and the effort spent, but not the scenarios that were of use."""
        self.plan, self._best, self._solves = None, math.inf, 0
        return self

    @staticmethod
    def size(portfolio: Portfolio) -> int:
        return math.prod(portfolio.atoms()[law].values.size for law in portfolio.source)

    @staticmethod
    def suits(portfolio: Portfolio) -> bool:
        if not portfolio.all_atoms or portfolio.n_risks > 18:
            return False
        if portfolio.atoms_seen(1.0) > _MAX_ATOMS:
            return False
        sizes = [portfolio.atoms()[law].values.size for law in portfolio.source]
        return sum(sizes) <= _MAX_ATOMS and math.prod(sizes) <= MAX_SCENARIOS

    def least(
        self, costs: Floats, mass: float = 1.0, constant: float = 0.0
    ) -> tuple[float, Prices]:
        """A lower bound on the mean cost. Plans are ranked by ``constant + mean cost / mass``."""
        from scipy.optimize import linprog

        bound, scale = float(costs.min()), float(np.ptp(costs)) or 1.0
        second, most = self.limit or (np.zeros(costs.size), 0.0)
        unit, kept = float(abs(second).max()) or 1.0, (np.zeros(self._weights.size), 0.0)
        while self._solves < _MAX_SOLVES and math.isfinite(scale) and not _clock.halt_reason():
            self._solves += 1
            chosen = self._chosen
            solved = linprog(
                costs[chosen] / scale,
                A_ub=second[None, chosen] / unit,
                b_ub=[most / unit],
                A_eq=self._usage[:, chosen],
                b_eq=self._weights,
                method="highs-ds",
            )
            if not solved.success:
                break
            prices = scale * solved.eqlin.marginals
            multiplier = max(-scale * solved.ineqlin.marginals[0], 0.0)
            margins = costs + multiplier * (second - most) / unit - self._usage.T @ prices
            rounding = prices.size * EPSILON * (abs(prices).max() + abs(costs).max() + multiplier)
            if (least := float(prices @ self._weights + margins.min() - rounding)) > bound:
                bound, kept = least, (prices, multiplier / unit)
            if (score := constant + scale * solved.fun / mass) < self._best:
                self._best, self.plan = (
                    score,
                    Plan(self._scenarios[chosen[solved.x > 0]], solved.x[solved.x > 0]),
                )
            wanted = np.argsort(margins, kind="stable")[:_NEW_SCENARIOS]
            self._chosen = np.union1d(chosen, wanted[margins[wanted] < -1e-12 * scale])
            if self._chosen.size == chosen.size:
                break
        return bound, {"states": [np.split(kept[0], self._offsets[1:-1])], "multiplier": kept[1]}
