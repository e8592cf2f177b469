"""Peeling the tails: a coupling, for any laws, of the rows in which one risk is large.

While every other risk is at least at its *low*, risk i reaches a target alone from its *cap* up.
Pair that top of each risk with the bottom of all the others. Their lows then rise, so the caps
fall, and a further layer comes off. What is never peeled is the *centre*: each risk between its
low and its cap. The depths at which peeling comes to rest also minimise the convolution bound.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import EDGE, UNDERFLOW, of_row
from gpu_ra._types import EPSILON, Floats

_MAX_STAGES = 10_000


class Centre(NamedTuple):
    """What is left. Each figure is rounded in the direction that a lower end needs."""

    mass: float
    starts: Floats  #: the depth at which each law's window starts...
    stops: Floats  #: ...and stops, both rounded inward
    lows: Floats
    means: Floats
    mean: float  #: of the sum
    floor: float  #: the sum of the lows, rounded up
    lone_high: float  #: the greatest sum with one risk at its cap and the others at their lows
    rounding: float


class Peel:
    """Every row that has been peeled sums to ``target`` or more, but for ``rounding``."""

    def __init__(self, portfolio: Portfolio, mass: float, recorded: bool = False) -> None:
        self._history: list[Floats] | None = [] if recorded else None
        self._portfolio, self._mass, self._counts = portfolio, mass, portfolio.counts[:, None]
        self._relative = of_row(portfolio.n_risks)
        self._lows = portfolio.quantile(mass, top=True, upper=True)
        self._caps = np.full_like(self._lows, np.inf)
        self._least_depths = np.zeros_like(self._lows)
        self.depths: Floats = self._least_depths  #: P(X > cap) for each law, rounded up
        self.floor = self._total(self._lows)
        self.target, self.steps = math.inf, 0
        self.exhausted = False  #: whether no centre is left

    @property
    def spent(self) -> float:
        """The mass that has been peeled, rounded up."""
        return self._total(self.depths) * (1 + self._relative)

    @property
    def size(self) -> float:
        return self._total(abs(self._lows))

    @property
    def rounding(self) -> float:
        return self._relative * (self.size + abs(self.target))

    @classmethod
    def stages(cls, portfolio: Portfolio, mass: float, target: float, rise: float) -> Floats:
        """Evidence: stage by stage, each risk's depth when peeling towards a target."""
        peel = cls(portfolio, mass, recorded=True)
        peel.settle(target, rise, _MAX_STAGES)
        return peel.record()

    def record(self) -> Floats:
        """Each stage's depths. A stack may not reach as far as its laws, which are then asked."""
        caps, least, most = np.array(self._history).T
        for k in np.flatnonzero(((least == 0) & (most > 2 * UNDERFLOW)).any(axis=1)).tolist():
            own = self._portfolio.laws[k].exceedance(caps[k][None])[0][0]
            least[k] = np.where(least[k] > 0, least[k], own)
        return np.asarray(least[self._portfolio.source].T)

    def settle(self, target: float, rise: float, max_steps: int) -> bool:
        """Peel until a step lifts the lows by no more than ``rise``, and say whether one did."""
        self.target = min(self.target, target)
        for _ in range(max_steps * (not self.exhausted)):
            self.steps += 1
            # Caps that never rise keep the layers nested.
            self._caps = np.minimum(self._caps, self._lows + (self.target - self.floor))
            self._least_depths, self.depths = self._portfolio.exceedance(self._caps)
            if self._history is not None:
                self._history.append(np.hstack([self._caps, self._least_depths, self.depths]))
            peeled = self._total(self._least_depths) * (1 - self._relative)
            if peeled >= self._mass:
                self.exhausted = True
                break
            self._lows = self._portfolio.quantile(self._stops(peeled), top=True, upper=True)
            before, self.floor = self.floor, self._total(self._lows)
            if self.floor - before <= rise:
                return True
        return False

    def centre(self) -> Centre | None:
        """``None`` if rounding leaves it unknown whether there is one."""
        spent, portfolio = self.spent, self._portfolio
        if spent >= self._mass * (1 - self._relative):
            return None
        peeled = self._total(self._least_depths) * (1 - self._relative)
        stops = self._stops(peeled)
        means = portfolio.mean(self.depths, stops, top=True).low
        soonest = self._mass * (1 - EDGE) - spent + self.depths
        lows = portfolio.quantile(soonest, top=True)
        gaps = np.minimum(self._caps, portfolio.quantile(0.0, top=True)) - lows
        floor, mass = self._total(lows), self._mass - peeled
        rounding = self.rounding + self._relative * self._total(abs(means))
        windows = self.depths, stops, self._lows, means
        return Centre(mass, *windows, self._total(means), floor, floor + gaps.max(), rounding)

    def _stops(self, peeled: float) -> Floats:
        """The depth of each law's low: the others' layers have taken its bottom."""
        taken = peeled - self._least_depths - 2 * EPSILON * self._mass
        return np.asarray(self._mass - np.maximum(taken, 0.0))

    def _total(self, values: Floats) -> float:
        return float((self._counts * values).sum())
