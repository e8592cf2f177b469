"""The sum of two ordered risks under the directional lower coupling."""

from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._checks import check_count, check_seed, check_values, naming
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law
from gpu_ra._matrix.grids import Grid
from gpu_ra._model.model import portfolio_of
from gpu_ra._order.cells import CellEnds, pair_cells
from gpu_ra._order.checks import require_order
from gpu_ra._order.matching import Transport, couple_atoms
from gpu_ra._order.profile import Profile
from gpu_ra._sums.distribution import Distribution
from gpu_ra._sums.strands import StrandLaw
from gpu_ra._types import Floats, Marginals, Seed

_GRID_ROWS = 2**18


def exact_directional_law(first: Law, second: Law) -> Law | None:
    """The law of X + Y, for two laws of atoms or two smooth ones."""
    if isinstance(first, Atoms) and isinstance(second, Atoms):
        x, y, weights = couple_atoms(first, second)
        total = Atoms(x + y, weights)
        total.inherited = Horizon.widest([first.horizon(), second.horizon()])
        return total
    if first.smooth and second.smooth:
        description = {"directional": [first.description, second.description]}
        return StrandLaw(Profile(first, second).strands(), description, (first, second))
    return None


class DirectionalSum(Distribution):
    """The result of ``directional_sum``."""

    def __init__(self, first: Law, second: Law, names: tuple[str, ...]) -> None:
        require_order(first, second, names)
        self._pair = first, second
        law = exact_directional_law(first, second)
        #: False if the marginals are mixed or quantile functions, and a grid stands in for them.
        self.exact = law is not None
        if law is None:
            law = Atoms(self._transport.x + self._transport.y)
            law.n_observations = None
            law.inherited = Horizon.widest([first.horizon(), second.horizon()])
        super().__init__(law, names)

    def transport(self, x: Any) -> Any:
        """The map T, which carries the part of X's law that is not shared with Y's."""
        with naming("x"):
            points = check_values(x)
        return np.reshape([self._profile.transport(x) for x in points.flat], points.shape)[()]

    def joint_cdf(self, x: Any, y: Any) -> Any:
        """P(X ≤ x, Y ≤ y): Chen, Lin and Wang (3)."""
        with naming("x and y"):
            xs, ys = np.broadcast_arrays(check_values(x), check_values(y))
        lowest = [self._profile.lowest(a, max(a, b)) for a, b in zip(xs.flat, ys.flat, strict=True)]
        above = self._pair[0].beyond(xs) - np.reshape(lowest, xs.shape)
        return np.where(ys <= xs, self._pair[1].beyond(ys), above).clip(0, 1)[()]

    def sample(self, size: int, *, rng: Seed = 0) -> Floats:
        """Pairs (x, y) with x ≤ y: ``size`` × 2."""
        generator, size = np.random.default_rng(check_seed(rng)), check_count(size, "size")
        if not isinstance(self._law, StrandLaw):
            x, y, weights = self._transport
            return np.column_stack([x, y])[
                generator.choice(x.size, size, p=weights / weights.sum())
            ]
        masses = np.array([strand.mass for strand in self._law.strands])
        chosen, pairs = (
            generator.choice(masses.size, size, p=masses / masses.sum()),
            np.empty((size, 2)),
        )
        for k, strand in enumerate(self._law.strands):
            p = strand.mass * (1 - generator.random(int((chosen == k).sum())))
            pairs[chosen == k] = strand.terms(p, True).T
        return pairs

    @cached_property
    def _profile(self) -> Profile:
        return Profile(*self._pair)

    @cached_property
    def _transport(self) -> Transport:
        if all(isinstance(law, Atoms) for law in self._pair):
            return couple_atoms(*self._pair)
        first, second = (CellEnds.of(law, 0.0, 1.0, 0.0, _GRID_ROWS) for law in self._pair)
        partners = pair_cells(select_engine("numpy"), first, second, surely=True)
        cells = np.arange(_GRID_ROWS, dtype=np.float64)
        kind = "mean" if all(np.isfinite(law.mean().value) for law in self._pair) else "midpoint"
        x, y = (Grid(0.0, 1.0, 0.0, kind).values(law, cells, _GRID_ROWS) for law in self._pair)
        return Transport(x, np.maximum(y[partners], x), np.full(_GRID_ROWS, 1 / _GRID_ROWS))


def directional_sum(marginals: Marginals) -> DirectionalSum:
    """The law of X + Y under the most negative dependence that keeps X ≤ Y.

    It is the least in convex order among all such sums.

    >>> from scipy import stats
    >>> total = directional_sum([stats.pareto(1), stats.pareto(1, scale=2)])
    >>> round(total.cdf(5), 7), round(float(total.transport(1.5)), 7)
    (0.3236068, 3.0)
    """
    portfolio = portfolio_of(marginals)
    return DirectionalSum(*portfolio.pair("a directional sum"), portfolio.names)
