"""What is proven, and what is guessed, of one state's greatest probability of each total.

Masses are counted in cells. For a sample those are its rows, or equal parts of them, since its VaR
steps at their edges and a matrix can follow them exactly. A cell's *roof* is the analytic bound
just inside its start, and its *floor* is what a coupling attains at its end.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from gpu_ra._bounds.end import End, Evidence, Source
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._numerics.allowances import of_row
from gpu_ra._types import Floats

_FINE_CELLS = 2**44  # for laws with no rows of their own
_FINE_MARGIN = 1e-11  # the least mass that is guessed at for those
_INSIDE = 1e-4  # of a cell
_GUESSES = 193
_FEW_ROWS = 32  # in the mass: under this the VaR falls in steps too high to guess across
_PINNED = 2**-6  # of a row: a step that is known so closely is taken to be at the mass reached
_NUDGE = 2**-7  # of the stretch in doubt


class Point(NamedTuple):
    """A state's worst VaR over some top mass."""

    mass: float
    lower: float
    upper: float
    coupling: QuantileMatrix | None = None
    evidence: tuple[Evidence, Evidence] = ({}, {})


class _Curve(NamedTuple):
    """Totals that fall as the logit of the mass rises."""

    logits: Floats
    totals: Floats

    def through(self, logits: Floats, totals: Floats) -> "_Curve":
        """The same shape, bent through some points."""
        if not (finite := np.isfinite(totals)).any():
            return self
        order = np.lexsort((totals[finite], logits[finite]))
        logits, first = np.unique(logits[finite][order], return_index=True)
        bends = totals[finite][order][first] - np.interp(logits, *self)
        every = np.union1d(self.logits, logits)
        bent = np.interp(every, *self) + np.interp(every, logits, bends)
        # Between two points the curve stays between them, whatever the shape does.
        known = np.minimum.accumulate(bent[np.searchsorted(every, logits)])
        below = np.append(known, -np.inf)[np.searchsorted(logits, every)]
        return _Curve(every, np.minimum.accumulate(np.maximum(bent, below)))


class Frontier:
    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self.points = portfolio, list[Point]()
        self.known = portfolio.laws[0] if portfolio.n_risks == 1 and portfolio.all_atoms else None
        self._parts = 1  # of a row, that are counted
        least, most = portfolio.total(portfolio.support).tolist()
        slack = 0.0 if portfolio.whole_numbers else of_row(portfolio.n_risks)
        self._least, self._most = least - slack * abs(least), most + slack * abs(most)
        self._curves: tuple[_Curve, _Curve] | None = None  # the roof and the floor

    @cached_property
    def _rows(self) -> int:
        listed = self.portfolio.all_atoms and self.known is None
        return aligned_rows(self.portfolio.breaks(top=True)) if listed else 1

    @property
    def has_rows(self) -> bool:
        return self._rows > 1

    @property
    def n_cells(self) -> int:
        return self._rows * self._parts if self.has_rows else _FINE_CELLS

    @property
    def _margin(self) -> float:
        return 0.5 / self._rows if self.has_rows else _FINE_MARGIN

    def learn(self, *points: Point) -> None:
        self.points += points
        self._curves = None

    def together(self, mass: float) -> Point:
        """What the comonotonic sum attains, as a matrix of one row."""
        laws = self.portfolio
        lows = laws.quantile(mass, top=True, upper=True)
        rounding = 0.0 if laws.whole_numbers else of_row(laws.n_risks) * laws.total(abs(lows))[0]
        row = {"orders": np.zeros((laws.n_risks, 1), int), "cycles": np.arange(laws.n_risks)}
        end = End.by(Source.GRID, laws.total(lows)[0] - rounding, descending=False, fold=1, **row)
        return Point(mass, end.value, math.inf, evidence=(end.evidence, {}))

    def curves(self) -> tuple[_Curve, _Curve]:
        """The guesses at the roof and the floor, bent through the points that are known."""
        if self._curves is None:
            masses, lowers, uppers = np.array([x[:3] for x in self.points]).reshape(-1, 3).T
            roof = self._shape.through(self._logit(self._cell_after(masses)), uppers)
            self._curves = roof, roof.through(self._logit(masses), lowers)
        return self._curves

    def totals(self) -> Floats:
        """Those at which ``reached`` or ``excluded`` can change."""
        own = [self._least, self._most, *(end for point in self.points for end in point[1:3])]
        return np.append(own, self.portfolio.atoms()[0].values if self.known else [])

    def split_cells(self, parts: int) -> None:
        if self.has_rows:
            self._parts *= parts
            self.learn()

    def guess(self, total: Floats, attained: bool) -> Floats:
        """The mass of the cells whose roof, or else floor, is thought to reach each total."""
        if self.known is not None:
            return self.known.beyond(total, top=True)
        logits, totals = self.curves()[attained]
        mass = self._mass(np.interp(-total, -totals, logits))
        mass = mass.clip(
            _FINE_MARGIN * (not self.has_rows), 1 - _FINE_MARGIN * math.isinf(self._least)
        )
        mass = np.where(total > self._most, 0.0, np.where(total <= self._least, 1.0, mass))
        mass = self._cells(mass) / self.n_cells
        if not (attained and self.has_rows):
            return np.asarray(mass)
        low, high = self.reached(total), self.excluded(np.nextafter(total, -np.inf))[0]
        pinned = (high - low <= _PINNED / self._rows) & (high <= _FEW_ROWS / self._rows)
        return np.where(pinned, low, np.maximum(mass, low))

    def step(self, total: float, near: float, slight: float) -> float | None:
        """A mass to search next, to find where a VaR of few rows steps down past a total.

        Steps lie at simple fractions of a row. So try the simplest that is in doubt, and once the
        mass reached is simpler than any, try just beyond it. A VaR ``near`` the total is no step.
        """
        searched = [point for point in self.points if point.coupling is not None]
        if any(abs(point.lower - total) < near for point in searched):
            return None
        below = np.nextafter(np.array(total), -np.inf)
        low, high = float(self.reached(np.array(total))), float(self.excluded(below)[0])
        if not self.has_rows or high > _FEW_ROWS / self._rows or high - low <= slight:
            return None
        first, last, unit = low * self._rows, high * self._rows, 1.0
        while (row := unit * math.floor(last / unit - 1e-9)) <= first + 1e-9 * unit:
            unit /= 2
        if unit < 1 and abs(math.remainder(first, 2 * unit)) < 1e-9:
            row = first + _NUDGE * unit
        undecided = any(low < point.mass < high for point in searched)
        return None if undecided else row / self._rows

    def has_searched(self, mass: float) -> bool:
        return any(p.mass == mass and p.coupling is not None for p in self.points)

    def whole_cells(self, mass: float) -> float:
        """A mass, rounded up."""
        return min(math.ceil(mass * self.n_cells - _INSIDE) / self.n_cells, 1.0)

    def doubts(self, total: float, near: float, slight: float) -> list[float]:
        """Masses at which a bound would show better where the roof passes a total.

        The first is just past the guess. Atoms make steps that mislead the guess, so a second
        halves the stretch in doubt, unless that is ``slight`` or a roof comes ``near`` the total.
        """
        if self.known is not None or total > self._most:
            return []
        starts = [float(self.guess(np.array(np.nextafter(total, np.inf)), attained=False))]
        if self.points and not self.portfolio.smooth:
            masses, _, uppers = np.array([point[:3] for point in self.points]).T
            ends = self._cell_after(masses)
            first = ends[uppers > total].max(initial=0.0)
            last = ends[uppers <= total].min(initial=1 + 1 / self.n_cells) - 1 / self.n_cells
            if last - first > slight and abs(uppers - total).min() > near:
                middle = self._mass(self._logit(np.array([first, last])).mean())
                starts.append(float(self._cells(middle)) / self.n_cells)
        wanted = {start + _INSIDE / self.n_cells for start in starts if start < 1}
        cells = {float(self._cells(p.mass)) for p in self.points if p.lower == -math.inf}
        return sorted(mass for mass in wanted if float(self._cells(mass)) not in cells)

    def reached(self, total: Floats) -> Floats:
        """A mass that can surely reach each total."""
        if self.known is not None:
            return self.known.beyond(total, top=True)
        masses = [np.where(p.lower >= total, p.mass, 0.0) for p in self.points]
        return np.asarray(np.max([1.0 * (total <= self._least), *masses], axis=0))

    def excluded(self, total: Floats) -> tuple[Floats, Floats]:
        """A mass that P(S > total) cannot exceed, and whether a greater total falls short of it."""
        if self.known is not None:
            return self.known.beyond(total, top=True, inclusive=False), np.zeros(np.shape(total))
        masses = [np.where(p.upper <= total, p.mass, np.inf) for p in self.points]
        least = np.min([np.where(total >= self._most, 0.0, np.inf), *masses], axis=0)
        return np.minimum(least, 1), 1.0 * ((least > 0) & (least <= 1))

    def behind(self, total: float, side: int) -> Point:
        """The point behind ``reached``, or on side 1 ``excluded``. Some need no evidence."""
        if self.known is not None:
            return Point(float(self.known.beyond(total, True, inclusive=not side)), total, total)
        if side:
            points = [p for p in self.points if p.upper <= total < self._most]
            return min(
                points, key=lambda p: p.mass, default=Point(1.0 * (total < self._most), 0, 0)
            )
        points = [p for p in self.points if p.lower >= total > self._least]
        return max(points, key=lambda p: p.mass, default=Point(1.0 * (total <= self._least), 0, 0))

    @cached_property
    def _shape(self) -> _Curve:
        """The comonotonic sum halfway down the mass, unless one risk's own quantile bars that."""
        logits = np.linspace(self._logit(0.0), self._logit(1.0), _GUESSES)
        masses = self._mass(logits).clip(self._margin / 2, 1 - self._margin / 2)
        totals = Comonotonic(self.portfolio).quantile(masses / 2, top=True)
        if math.isfinite(self._most):
            drops = self.portfolio.quantile(0.0, top=True) - self.portfolio.quantile(
                masses, top=True
            )
            totals = np.minimum(totals, self._most - drops.max(axis=0))
        return _Curve(logits, totals)

    def _cells(self, mass: Floats | float) -> Floats:
        return np.floor(np.multiply(mass, self.n_cells) + _INSIDE / 2)

    def _cell_after(self, masses: Floats) -> Floats:
        return np.minimum((self._cells(masses) + 1) / self.n_cells, 1.0)

    def _logit(self, mass: Floats | float) -> Floats:
        return np.log(np.add(mass, self._margin) / (np.subtract(1, mass) + self._margin))

    def _mass(self, logits: Floats) -> Floats:
        return np.asarray(special.expit(logits) * (1 + 2 * self._margin) - self._margin).clip(0, 1)
