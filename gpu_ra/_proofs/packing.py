"""Tails of few atoms, by linear programming with column generation.

A scenario takes one atom of each risk. The programme packs as much probability as it can into
scenarios whose total reaches a threshold. Nothing is taken on the solver's word: its prices
give an upper bound that is checked here, and its plan only proposes a matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Evidence, Source
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import RUNNING_SUM_ERROR, SUM_ERROR, of_additions
from gpu_ra._types import Floats, Integers

MAX_ATOMS = 600
MAX_RISKS = 12
_MAX_SOLVER_WORK = 2**25  # pivots × atoms, over all solves: a few seconds
_DUST = 1e-7  # top atoms with less probability than this, together, are merged into the highest
_MAX_CANDIDATES = 2**21  # for one step of the pricing
_MAX_PRICING_WORK = 2**27
_NEW_SCENARIOS = 300
_MAX_PLAN_ROWS = 2**19


class Plan(NamedTuple):
    """Scenarios, as an atom's index for each risk, and the probability of each."""

    scenarios: Integers
    masses: Floats


class _Front(NamedTuple):
    """The scenarios that no other beats on both total and price, by descending total."""

    totals: Floats
    prices: Floats
    scenarios: Integers


class OutOfWork(Exception):
    """The limit on effort, counted in operations so that runs repeat, or on time is reached."""


class Packing:
    """``tails`` gives each risk's atoms from the top down, and their shares of the tail."""

    def __init__(self, tails: Sequence[tuple[Floats, Floats]], mass: float) -> None:
        self._mass = mass
        tails = [_without_dust(*tail) for tail in tails]
        # Merged atoms are rounded up, so a plan may overstate what it reaches by this mass.
        self._dust = float(sum(shares[0] for _, shares in tails if shares[0] < _DUST))
        self._values = [values for values, _ in tails]
        self._offsets = np.cumsum([0, *map(len, self._values)])
        self._capacities = np.concatenate([shares for _, shares in tails])
        self._scenarios: Integers = np.empty((0, len(tails)), dtype=np.int64)
        self._solver_work = self._work = 0
        self.rounding = of_additions(len(tails)) * sum(abs(values).max() for values in self._values)
        #: No coupling of the tails has a least total above this.
        self.ceiling = np.inf
        #: No more than this share of the tail can reach the last threshold packed.
        self.most_mass = np.inf
        self._ceiling_evidence = self.mass_evidence = Evidence()

    @classmethod
    def of(cls, portfolio: Portfolio, mass: float) -> "Packing | None":
        """The programme over the top ``mass``, if that holds few enough atoms."""
        if not portfolio.all_atoms or portfolio.n_risks > MAX_RISKS:
            return None
        if portfolio.atoms_seen(mass) > MAX_ATOMS:
            return None
        distinct = [law.tail(mass, top=True) for law in portfolio.atoms()]
        tails = [distinct[law] for law in portfolio.source]
        few = sum((shares > _DUST).sum() for _, shares in tails) <= MAX_ATOMS
        return cls(tails, mass) if few else None

    def end(self) -> End:
        return End(self.ceiling, Source.PACKING, self._ceiling_evidence)

    def _evidence(self, prices: Floats) -> Evidence:
        """For each risk, a price that starts at each of some depths."""
        shares, each = (np.split(x, self._offsets[1:-1]) for x in (self._capacities, prices))
        depths = [self._mass * np.append(0.0, np.cumsum(own[:-1])) for own in shares]
        return End.by(Source.PACKING, np.nan, depths=depths, prices=each).evidence

    def totals(self, scenarios: Integers) -> Floats:
        totals: Floats = np.sum(
            [v[k] for v, k in zip(self._values, scenarios.T, strict=True)], axis=0
        )
        return totals

    @property
    def n_atoms(self) -> int:
        return int(self._offsets[-1])

    def seed(self, rows: Floats) -> None:
        """Start from the scenarios of a matrix of the atoms' values."""
        atoms = [
            np.searchsorted(-v, -x, side="right") - 1
            for v, x in zip(self._values, rows.T, strict=True)
        ]
        self._scenarios = np.unique(np.maximum(atoms, 0).T, axis=0)[: 8 * MAX_ATOMS]

    def pack(self, threshold: float, decide: bool) -> Plan:
        """The best plan. To ``decide``, stop once a mass of 1 is shown to be out of reach."""
        threshold, self.most_mass = threshold - self.rounding, np.inf
        scenarios = self._scenarios[self.totals(self._scenarios) >= threshold]
        masses, prices = np.empty(0), np.zeros(self._capacities.size)
        while True:
            if len(scenarios):
                masses, prices = self._solve(scenarios)
            front, mean_price = self._front(prices), float(prices @ self._capacities)
            # Every coupling has a scenario that costs no more than the mean.
            affordable = front.prices <= mean_price * (1 + RUNNING_SUM_ERROR)
            if (ceiling := float(front.totals[affordable].max()) + self.rounding) < self.ceiling:
                self.ceiling, self._ceiling_evidence = ceiling, self._evidence(prices)
            reaching = front.totals >= threshold
            cheapest = front.prices[reaching].min(initial=np.inf)
            most = mean_price / cheapest * (1 + RUNNING_SUM_ERROR) if cheapest > 0 else np.inf
            if most < self.most_mass:
                self.most_mass, self.mass_evidence = most, self._evidence(prices)
            settled = decide and (self.ceiling < threshold or masses.sum() > 1.001)
            if cheapest > 1 - 1e-9 or masses.sum() > 1.99 or settled:
                break
            wanted = self._cheap_scenarios(front, prices, threshold)
            if len(np.unique(np.vstack([scenarios, wanted]), axis=0)) == len(scenarios):
                break
            kept = np.argsort(self._prices_of(scenarios, prices) - (masses > 0), kind="stable")
            scenarios = np.unique(np.vstack([scenarios[kept[: 3 * prices.size]], wanted]), axis=0)
        self._scenarios = scenarios if len(scenarios) else self._scenarios
        return Plan(scenarios[masses > 0], masses[masses > 0])

    def _prices_of(self, scenarios: Integers, prices: Floats) -> Floats:
        costs: Floats = prices[scenarios + self._offsets[:-1]].sum(axis=1)
        return costs

    def assured_mass(self, plan: Plan) -> float:
        """The mass that a plan really reaches, less whatever oversteps a capacity."""
        load = usage_matrix(plan.scenarios, self._offsets) @ plan.masses - self._capacities
        excess = [
            np.cumsum(part[:-1]).max(initial=0.0) for part in np.split(load, self._offsets[1:-1])
        ]
        return float(plan.masses.sum() * (1 - SUM_ERROR) - sum(excess) - self._dust)

    def _solve(self, scenarios: Integers) -> tuple[Floats, Floats]:
        """Masses and prices. Any atom may stand in for a lower one, so the lowest is unlimited."""
        from scipy import optimize, sparse

        size, lowest = self._capacities.size, self._offsets[1:] - 1
        passing = sparse.csc_array(sparse.eye_array(size) - sparse.eye_array(size, k=-1))
        passing = passing[:, np.setdiff1d(np.arange(size), lowest)]
        capacities = self._capacities.copy()
        capacities[lowest] = 4.0
        pivots = max(_MAX_SOLVER_WORK - self._solver_work, 0) // size
        solved = optimize.linprog(
            np.repeat([-1.0, 0.0], [len(scenarios), passing.shape[1]]),
            sparse.hstack([usage_matrix(scenarios, self._offsets), passing]),
            capacities,
            method="highs-ds",
            options={"maxiter": pivots, "presolve": False, "primal_feasibility_tolerance": 1e-10},
        )
        self._solver_work += (solved.nit + 200) * size
        if not (solved.success and pivots):
            raise OutOfWork
        return solved.x[: len(scenarios)], np.maximum(-solved.ineqlin.marginals, 0.0)

    def _front(self, prices: Floats, without: int = -1) -> _Front:
        front = _Front(np.zeros(1), np.zeros(1), np.zeros((1, len(self._values)), dtype=np.int64))
        for risk, values in enumerate(self._values):
            if risk == without:
                continue
            own = prices[self._offsets[risk] : self._offsets[risk + 1]]
            atoms = np.flatnonzero(_record_lows(own))
            self._work += (size := atoms.size * front.totals.size)
            if size > _MAX_CANDIDATES or self._work > _MAX_PRICING_WORK or _clock.halt_reason():
                raise OutOfWork
            totals, costs = (
                (front.totals + values[atoms, None]).ravel(),
                (front.prices + own[atoms, None]).ravel(),
            )
            order = np.argsort(-totals, kind="stable")
            kept = order[_record_lows(costs[order])]
            scenarios = front.scenarios[kept % front.totals.size]
            scenarios[:, risk] = atoms[kept // front.totals.size]
            front = _Front(totals[kept], costs[kept], scenarios)
        return front

    def _cheap_scenarios(self, front: _Front, prices: Floats, threshold: float) -> Integers:
        """For every atom, the cheapest scenario with it that reaches the threshold and pays."""
        found = [front.scenarios[front.totals >= threshold][-1:]]
        for risk, values in enumerate(self._values):
            others = self._front(prices, without=risk)
            last = np.searchsorted(-others.totals, values - threshold, side="right") - 1
            scenarios = others.scenarios[last]
            scenarios[:, risk] = np.arange(values.size)
            found.append(scenarios[last >= 0])
        scenarios = np.vstack(found)
        costs = self._prices_of(scenarios, prices)
        cheapest = np.argsort(costs, kind="stable")[:_NEW_SCENARIOS]
        wanted: Integers = scenarios[cheapest[costs[cheapest] < 1 - 1e-9]]
        return wanted


def usage_matrix(scenarios: Integers, offsets: Integers) -> Any:
    """Sparse, atoms × scenarios: 1 where a scenario uses an atom."""
    from scipy import sparse

    atoms = (scenarios + offsets[:-1]).ravel()
    starts = np.arange(0, atoms.size + 1, scenarios.shape[1])
    return sparse.csc_array((np.ones(atoms.size), atoms, starts), (offsets[-1], len(scenarios)))


def plan_orders(plan: Plan, multiple: int, top_down: bool) -> Integers:
    """Column orders (risks × rows) that follow a plan as nearly as equal rows can.

    The rows are a multiple of ``multiple``: enough to be exact, or else to use any slack.
    """
    total = float(plan.masses.sum())
    shares, slack = plan.masses / total, total - 1
    enough = (
        min(4 * shares.size * multiple / slack, _MAX_PLAN_ROWS) if slack > 1e-9 else _MAX_PLAN_ROWS
    )
    sizes = multiple * np.arange(1, max(int(enough) // multiple, 1) + 1)
    for share in shares:
        sizes = sizes[(abs(share * sizes - np.round(share * sizes)) < 1e-6) | (sizes == sizes[-1])]
    counts = np.diff(np.round(np.cumsum(shares) * sizes[0]), prepend=0).astype(np.int64)
    atoms = np.repeat(plan.scenarios, counts, axis=0).T
    return np.argsort(-atoms if top_down else atoms, axis=1, kind="stable").astype(np.int32)


def _without_dust(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    count = max(int(np.searchsorted(np.cumsum(shares), _DUST)), 1)
    return np.append(values[0], values[count:]), np.append(shares[:count].sum(), shares[count:])


def _record_lows(prices: Floats) -> Any:
    return np.append(True, prices[1:] < np.minimum.accumulate(prices)[:-1])
