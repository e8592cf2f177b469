"""When a convex search looks closer at some rows of its grid, and how hard it sweeps them."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from gpu_ra._engine.rows import mean_of_greatest
from gpu_ra._matrix import tiles
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._matrix.zoom import Level, can_zoom, zoom
from gpu_ra._problem.measures.base import ConvexMeasure
from gpu_ra._solve.refinement import Search

FIRST_ROWS = 2**10  # a smaller grid saves nothing
SLIGHT = 0.01  # of the width wanted: what more sweeps must be able to gain
_GAIN = 0.2  # a zoom that takes less of the width than this is the deepest
_PATIENCE = 0.002
_MANY_RISKS = 512
_ROUGHLY = 9  # times the width wanted
_NEAR = 1.5  # times the width wanted: a second zoom on the whole grid takes off about a third
_LONE_STEPS = 8  # a law of this few atoms seldom has two steps in one cell


class ZoomingSearch(Search):
    """A search that can put a finer matrix in place of the roughest rows of its grid."""

    _measure: ConvexMeasure
    ceiling = math.inf  #: the upper end that the matrices last offered would give
    zoom_pays = True

    @abstractmethod
    def offer(self, store: Store, levels: list[Level] | None = None) -> None:
        """Take the upper end that a grid gives, with any zooms on it."""

    def zooms(self, n_rows: int) -> bool:
        """Whether a few cells hold the error: those of long tails, or those that atoms split."""
        split = self.portfolio.all_atoms and not self.aligns(n_rows)
        unbounded = not np.isfinite(self.portfolio.quantile([0.0, 1.0])).all()
        return self._measure.zooms and (unbounded or split) and n_rows >= FIRST_ROWS

    def deepen(self, levels: list[Level], goal: Goal) -> Task[None]:
        """Look ever closer at the roughest rows, for as long as that pays.

        If that would just fall short, the whole grid's next roughest rows may save a finer grid.
        """
        whole = deepest = levels[0]
        goal = replace(goal, score=None, floor=0, patience=_PATIENCE, watch=None)
        gains, widened = list[float](), False
        deepen = self.zoom_pays and self.zooms(whole.n_cells) and not self._rounds_up()
        while not (self.closed() or self.width <= self._tolerable() or self.halted()):
            width, wanted = self.ceiling - self.lower, max(self.target(), self._tolerable())
            deepen = deepen and can_zoom(self.portfolio, deepest)
            short = len(gains) > 1 and width - deepen * gains[-1] / gains[-2] * gains[-1] > wanted
            if short and width < _NEAR * wanted and not widened:
                yield from self._look(levels, whole, goal)
                widened = True
            elif deepen:
                deepest = yield from self._look(levels, deepest, goal)
                gains.append(width - (self.ceiling - self.lower))
                deepen = gains[-1] > _GAIN * width
                self.zoom_pays = deepen or len(gains) > 1
            else:
                break
        self.grids = len(levels) if self.zoom_pays else 1

    def _rounds_up(self) -> bool:
        """Whether every split cell is rounded up. That error is shared by all the rows."""
        portfolio = self.portfolio
        few = portfolio.all_atoms and all(law.is_few(_LONE_STEPS) for law in portfolio.atoms())
        return self._measure.steps_up and few

    def _tolerable(self) -> float:
        """With no ``rtol`` given, a value near 0 is zoomed in on only to a couple of digits."""
        if self.run.settings.rtol is not None:
            return 0.0
        if self.width < self.lower:
            return min(self.negligible, _ROUGHLY * self.target())
        return self.negligible

    def _look(self, levels: list[Level], coarse: Level, goal: Goal) -> Task[Level]:
        """Add a level in place of some of the ``coarse`` one's rows, and offer them all."""
        self.show("zooming")
        levels.append(fine := zoom(self.run, coarse))
        self._measure.prepare(fine)
        name = f"{self.name}, {fine.store.n_rows} rows, zoom {len(levels)}"
        slight = SLIGHT * max(self.target(), self._tolerable()) * fine.n_cells / fine.store.n_rows
        if self._measure.steps_up:
            goal, slight = replace(goal, score=_unevenness), slight * self._measure.top_mass
        # Among so many risks, whole columns gain little on tiles, and the next zoom gains that too.
        rough = len(levels) > 2 and self.portfolio.n_risks >= _MANY_RISKS
        tiled = rough and tiles.suit(fine.store.n_rows, fine.store.n_columns)
        goal = replace(goal, enough=math.inf if tiled else slight, least_gain=slight)
        self.count((yield from best_descent(self.run, name, fine.store, goal, 1)))
        self.offer(levels[0].store, levels)
        for level in (coarse, fine):
            level.store.shrink()
        return fine


def _unevenness(store: Store) -> float:
    """The most by which a premium of the rows exceeds that of their mean, to a factor of 2."""
    half = mean_of_greatest(store.engine, store.sums, 0.5)
    return (half - store.engine.moments(store.sums).mean) / 2
