"""Expected shortfall over the states of a factor. Convex order survives mixing the states."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic, mixed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.roots import zoom
from gpu_ra._problem.convex import Shortfall
from gpu_ra._proofs.convex_floor import convex_floor
from gpu_ra._solve.bracket import NO_GAIN, RTOL_MET
from gpu_ra._solve.convex.search import ConvexSearch
from gpu_ra._solve.states.coupling import Part, Programmes, StatesSearch

_FLOOR_POINTS = 512
_SHARE = 0.5  # of the tolerance, for a state's own search
_ERROR = 1e-11  # of the value, for the rounding of the states' masses


class StatesEs(StatesSearch):
    def __init__(
        self, run: Run, states: Sequence[State], pooled: Portfolio, mass: float, worst: bool
    ) -> None:
        super().__init__(run, states, pooled, f"states, shortfall {mass:.15g}")
        if pooled.enclosed:
            raise ValueError("over states, expected shortfall does not take a discretised law")
        self._mass, self._worst, self._measure = mass, worst, Shortfall(pooled, mass)

    def estimate(self) -> float:
        return self.lower if self.lower == self.upper else (self.lower + self.upper) / 2

    def refine(self) -> Task[str]:
        if not self._worst:
            return (yield from self._best())
        # The worst sum is comonotonic within each state.
        value, error = self._measure.of(
            mixed([_together(s.portfolio) for s in self.states], self.weights)
        )
        if math.isnan(value):
            raise ValueError("the measure is undefined: it has infinite parts of both signs")
        self.rounding += error + _ERROR * abs(value) if math.isfinite(value) else 0.0
        self.lower, self.upper = value - self.rounding, value + self.rounding
        self.join([Part()] * len(self.states), True, "variance")
        return "closed form" if self.closed() else "closed form, within its quadrature error"

    def _best(self) -> Task[str]:
        """From below, the states' convex floors. From above, each state's most even coupling."""
        if any(Shortfall(state.portfolio, self._mass).infinite() for state in self.states):
            self.lower = math.inf
            return "it is infinite under every dependence"
        if not np.isfinite(self.portfolio.mean().value).all():
            raise ValueError("this best case needs every risk to have a finite mean")
        self.show("convex floors")
        floors, shifts = zip(*(self._floor(state.portfolio) for state in self.states), strict=True)
        floor = mixed(floors, self.weights)
        value, error = self._measure.of(floor)
        self.rounding += _ERROR * abs(value) + max(shifts)
        self.lower = self.run.ring.agree(value - error - self.rounding)
        retention = float(floor.quantile(self._mass, top=True))
        searches = [self._state_search(k, own, retention) for k, own in enumerate(floors)]
        yield from together(search.refine() for search in searches if search)
        self.sweeps = sum(search.sweeps for search in searches if search)
        self._cap(searches, floors, retention)
        portfolios = [state.portfolio for state in self.states]
        if not (self.closed() or self.run.settings.n_rows) and Programmes.suit(portfolios):
            programmes = Programmes(portfolios, self.weights)
            assert isinstance(floor, Atoms)
            least, plans = self.run.ring.agree(
                (self._measure.solve(programmes, floor), programmes.plans)
            )
            self.lower = max(self.lower, least - self.rounding)
            for search, plan in zip(searches, plans, strict=False):
                if search and plan:
                    search.follow(plan, always=True)
            self._cap(searches, floors, self.lower)
        return RTOL_MET if self.closed() else self.run.halted() or NO_GAIN

    def _floor(self, portfolio: Portfolio) -> tuple[Atoms, float]:
        if portfolio.n_risks == 1 and portfolio.all_atoms:
            return portfolio.atoms()[0], 0.0
        return convex_floor(portfolio, _FLOOR_POINTS, self._mass)

    def _state_search(self, k: int, floor: Atoms, retention: float) -> ConvexSearch | None:
        """A search at about the share of the tail that the state holds."""
        if (portfolio := self.states[k].portfolio).n_risks == 1 and portfolio.all_atoms:
            return None
        mass = min(max(float(floor.beyond(retention, top=True)), self._mass / 4), 0.9)
        search = ConvexSearch(self.state_run(k), Shortfall(portfolio, mass), False, False)
        search.share, search.keeps_levels = _SHARE, True
        return search

    def _cap(
        self, searches: Sequence[ConvexSearch | None], floors: Sequence[Atoms], start: float
    ) -> None:
        """ES is the least over t of t + E (S - t)₊ / mass, and any t bounds it."""
        premiums: list[Callable[[float], float]] = [
            search.premium if search else lambda t, law=floor: float(law.excess(t))  # type: ignore[misc]
            for search, floor in zip(searches, floors, strict=True)
        ]

        def ceiling(t: float) -> float:
            return t + float(self.weights @ [premium(t) for premium in premiums]) / self._mass

        least = min(float(floor.quantile(1 - self._mass)) for floor in floors)
        most = ceiling(start)
        # It is convex in t, and a coupling's VaR lies between a floor's lowest mean and its ES.
        least = min(
            least,
            (float(self.weights @ [f.mean().value for f in floors]) - self._mass * most)
            / (1 - self._mass),
        )
        rounds = 40 if self.run.settings.rtol else 20
        best = zoom(np.vectorize(ceiling), least, most, rounds, points=5)[1]
        if (upper := self.run.ring.agree(min(best, most) + self.rounding)) < self.upper:
            self.upper = upper
            self.join(
                [Part(1.0, search.coupling if search else None) for search in searches],
                True,
                "variance",
            )


def _together(portfolio: Portfolio) -> Law:
    """The comonotonic sum, as atoms if it is."""
    if not portfolio.all_atoms:
        return Comonotonic(portfolio)
    edges = np.concatenate([[0.0], portfolio.breaks(top=True), [1.0]])
    return Atoms(
        Comonotonic(portfolio).quantile((edges[:-1] + edges[1:]) / 2, top=True), np.diff(edges)
    )
