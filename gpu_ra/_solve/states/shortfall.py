"""Expected shortfall over the states of a factor. Convex order survives mixing the states."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.derived import Comonotonic, mixed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import RUNNING_SUM_ERROR
from gpu_ra._numerics.roots import zoom
from gpu_ra._problem.measures.shortfall import Shortfall
from gpu_ra._proofs.convex_floor import convex_floor
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.convex.search import ConvexSearch
from gpu_ra._solve.states.coupling import Part, side_by_side
from gpu_ra._solve.states.search import Programmes, StatesSearch

_FLOOR_POINTS = 512


class StatesShortfall(StatesSearch):
    def __init__(self, request: Request) -> None:
        self._measure: Shortfall = request.problem.measure
        self._mass = self._measure.top_mass
        super().__init__(request, f"states, shortfall {self._mass:.15g}")
        if self.portfolio.enclosed:
            raise ValueError("over states, expected shortfall does not take a discretised law")

    def refine(self) -> Task[Status]:
        if not self.problem.worst:
            return (yield from self._best())
        # The worst sum is comonotonic within each state.
        law = mixed([_together(x.portfolio) for x in _clock.paced(self.states)], self.weights)
        value, error = self._measure.of(law)
        if math.isnan(value):
            raise ValueError("the measure is undefined: it has infinite parts of both signs")
        self.rounding += RUNNING_SUM_ERROR * abs(value) if math.isfinite(value) else 0.0
        source = Source.CLOSED_FORM if math.isfinite(value) else Source.INFINITE
        self.raise_lower(End.by(source, value - error - self.rounding, opposed=False))
        self.lower_upper(End.by(source, value + error + self.rounding, opposed=False))
        side_by_side(self, self.states, [Part()] * len(self.states))
        return Status.CLOSED_FORM if self.closed() else Status.QUADRATURE

    def _best(self) -> Task[Status]:
        """From below, the states' convex floors. From above, each state's most even coupling."""
        portfolios = [state.portfolio for state in self.states]
        if any(map(self._measure.infinite, _clock.paced(portfolios))):
            self.raise_lower(End.by(Source.INFINITE, math.inf))
            return Status.INFINITE
        if not np.isfinite(self.portfolio.mean().value).all():
            raise ValueError("this best case needs every risk to have a finite mean")
        self.show("convex floors")
        floors, shifts, depths = zip(
            *(convex_floor(own, _FLOOR_POINTS, self._mass) for own in _clock.paced(portfolios)),
            strict=True,
        )
        value, error = self._measure.of(floor := mixed(floors, self.weights))
        self.rounding += RUNNING_SUM_ERROR * abs(value) + max(shifts)
        self.raise_lower(End.by(Source.FLOOR, value - error - self.rounding, floors=depths))
        retention = float(floor.quantile(self._mass, top=True))
        searches = [self._state_search(k, own, retention) for k, own in enumerate(floors)]
        yield from together((search.refine() for search in searches), paced=True)
        self.sweeps = sum(search.sweeps for search in searches)
        self._cap(searches, floors, retention)
        if not (self.closed() or self.run.settings.n_rows) and Programmes.suit(portfolios):
            programmes = Programmes(portfolios, self.weights)
            assert isinstance(floor, Atoms)
            least, prices = self._measure.solve(self.portfolio, programmes, floor)
            least -= self.rounding
            self.raise_lower(End.by(Source.TRANSPORT, least, prices=prices, floors=depths))
            for search, plan in zip(searches, self.agreed(programmes.plans), strict=False):
                if plan and search.portfolio.n_risks > 2:
                    search.follow(plan, always=True)
            self._cap(searches, floors, self.lower)
        return Status.RTOL_MET if self.closed() else self.halted() or Status.NO_GAIN

    def _state_search(self, k: int, floor: Atoms, retention: float) -> ConvexSearch:
        """A search at about the share of the tail that the state holds."""
        mass = min(max(float(floor.beyond(retention, top=True)), self._mass / 4), 0.9)
        search = self.in_state(k, Shortfall(self.agreed(mass)))
        assert isinstance(search, ConvexSearch)
        return search

    def _cap(self, searches: Sequence[ConvexSearch], floors: Sequence[Atoms], start: float) -> None:
        """ES is the least over t of t + E (S - t)₊ / mass, and any t bounds it."""

        def ceiling(t: float) -> float:
            return float(
                t + self.weights @ [x.premium(t) for x in _clock.paced(searches)] / self._mass
            )

        # It is convex in t, and a coupling's VaR lies between a floor's lowest mean and its ES.
        most, mean = ceiling(start), float(self.weights @ [x.mean().value for x in floors])
        least = min(float(floor.quantile(1 - self._mass)) for floor in floors)
        least = min(least, (mean - self._mass * most) / (1 - self._mass))
        rounds = 40 if self.run.settings.rtol else 20
        best = min(zoom(np.vectorize(ceiling), least, most, rounds, points=5)[1], most)
        each = [search.behind for search in searches]
        if self.lower_upper(End.by(Source.CELLS, best + self.rounding, each=each)):
            side_by_side(self, self.states, [Part(1.0, search.coupling) for search in searches])


def _together(portfolio: Portfolio) -> Law:
    """The comonotonic sum, as atoms if it is."""
    if not portfolio.all_atoms:
        return Comonotonic(portfolio)
    edges = np.concatenate([[0.0], portfolio.breaks(top=True), [1.0]])
    middles = (edges[:-1] + edges[1:]) / 2
    return Atoms(Comonotonic(portfolio).quantile(middles, top=True), np.diff(edges))
