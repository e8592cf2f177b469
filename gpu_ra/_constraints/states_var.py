"""VaR and tail probabilities over the states of a factor.

The greatest P(S ≥ s) is the weighted mean of the states' greatest (Bernard, Rüschendorf, Vanduffel
and Wang, 2017). So share the tail's mass among the states in any way: the worst VaR lies between
the least and the greatest of their own, and the search is for shares at which those are equal.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from gpu_ra._bounds.bracket import FIXED_ROWS, NO_GAIN, RTOL_MET
from gpu_ra._constraints.side_by_side import Part, Programmes, StatesSearch
from gpu_ra._laws.derived import Comonotonic
from gpu_ra._laws.law import snap_distance
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._searches.pair import tail_search
from gpu_ra._searches.part import Tail
from gpu_ra._searches.probability import ProbabilitySearch
from gpu_ra._solvers import last_true
from gpu_ra._types import EPSILON, Floats

_LOGITS = np.linspace(-24, 24, 193)  # of the masses at which a state's VaR is guessed
_ANALYTIC_ROUNDS, _ROUNDS = 8, 5
_SHARE = 0.5  # of the tolerance, for a state's own search; the rest is for unequal shares
_GAIN = 0.8  # a round that leaves more of the width than this is the last
_PADDING = 1e-12  # of a VaR of continuous laws, for the rounding of the masses


class _Point(NamedTuple):
    """A state's worst VaR over some top mass."""

    mass: float
    lower: float
    upper: float
    estimate: float
    coupling: QuantileMatrix | None = None


class _Frontier:
    """What is proven, and what is guessed, of one state's greatest probability of each total."""

    def __init__(self, facing: Portfolio) -> None:
        self.facing, self.points = facing, list[_Point]()
        self.known = facing.laws[0] if facing.n_risks == 1 and facing.all_atoms else None
        total = Comonotonic(facing)
        self.least, self.most = total.ends()
        slack = 0.0 if facing.whole_numbers else (facing.n_risks + 256) * EPSILON
        self.least, self.most = (
            self.least - slack * abs(self.least),
            self.most + slack * abs(self.most),
        )
        self._shape = total.quantile(special.expit(_LOGITS) / 2, top=True)
        self._curve = _LOGITS, self._shape

    def learn(self, point: _Point) -> None:
        """Guess the curve as the comonotonic one, bent through the points that are known."""
        self.points.append(point)
        latest = {p.mass: p.estimate for p in self.points if math.isfinite(p.estimate)}
        if latest:
            masses, values = np.array(sorted(latest.items())).T
            own = special.logit(masses).clip(_LOGITS[0], _LOGITS[-1])
            logits, shape = np.union1d(_LOGITS, own), np.interp(own, _LOGITS, self._shape)
            curve = np.interp(logits, _LOGITS, self._shape) + np.interp(logits, own, values - shape)
            self._curve = logits, np.minimum.accumulate(curve.clip(self.least, self.most))

    def guess(self, total: Floats) -> Floats:
        if self.known is not None:
            return self.known.beyond(total, top=True)
        logits, curve = self._curve
        mass = special.expit(np.interp(-total, -curve, logits))
        whole = (total <= curve[-1]) & math.isfinite(self.least)
        return np.where(total > self.most, 0.0, np.where(whole, 1.0, mass))

    def reached(self, total: Floats) -> Floats:
        """A mass that can surely reach each total."""
        if self.known is not None:
            return self.known.beyond(total, top=True)
        masses = [np.where(p.lower >= total, p.mass, 0.0) for p in self.points]
        return np.asarray(np.max([1.0 * (total <= self.least), *masses], axis=0))

    def barred(self, total: Floats) -> tuple[Floats, Floats]:
        """A mass that P(S > total) cannot exceed, and whether a greater total falls short of it."""
        if self.known is not None:
            return self.known.beyond(total, top=True, inclusive=False), np.zeros(np.shape(total))
        masses = [np.where(p.upper <= total, p.mass, np.inf) for p in self.points]
        least = np.min([np.where(total >= self.most, 0.0, np.inf), *masses], axis=0)
        return np.minimum(least, 1), 1.0 * ((least > 0) & (least <= 1))


class StatesVar(StatesSearch):
    def __init__(self, run: Run, states: Sequence[State], pooled: Portfolio, tail: Tail) -> None:
        super().__init__(
            run, states, pooled, f"states, {'top' if tail.worst else 'bottom'} {tail.mass:.15g}"
        )
        self._tail, self._snap = tail, float(snap_distance(tail.mass))
        facing = (state.portfolio if tail.worst else state.portfolio.negated() for state in states)
        self._frontiers = [_Frontier(portfolio) for portfolio in facing]

    def estimate(self) -> float:
        return self.lower + self.rounding if self.all_atoms else (self.lower + self.upper) / 2

    def refine(self) -> Task[str]:
        self._bar_analytically()
        reason = FIXED_ROWS if self.run.settings.n_rows else NO_GAIN
        for turn in range(_ROUNDS):
            before = self.upper - self.lower
            masses = self._programmed() if turn == 0 else None
            yield from self._search(self._shares() if masses is None else masses, turn)
            self.trace.append((0, self.upper - self.lower))
            if self.closed() or (halted := self.run.halted()):
                reason = RTOL_MET if self.closed() else halted
                break
            if turn and not self.upper - self.lower < _GAIN * before:
                break
        level = self.lower + self._padding(self.lower)
        reaching = ([p for p in own.points if p.lower >= level] for own in self._frontiers)
        parts = [
            max((Part(p.mass, p.coupling) for p in own), key=lambda x: x.mass, default=Part())
            for own in reaching
        ]
        self.join(parts, self._tail.worst, "min" if self._tail.worst else "max")
        return reason

    def _bar_analytically(self) -> None:
        """Find shares that even out the convolution bounds, which need no matrix."""
        for _ in range(_ANALYTIC_ROUNDS):
            self.show("convolution bounds")
            bounds = []
            for own, mass in zip(self._frontiers, self._shares(), strict=True):
                if own.known is None and mass:
                    bounds.append(self.run.ring.agree(ConvolutionBound(own.facing, mass).search()))
                    own.learn(_Point(mass, -math.inf, bounds[-1], bounds[-1]))
            before = self.upper
            self._update()
            settled = not before - self.upper > self.allowed(self.upper) / 8
            if (
                not bounds
                or self.run.halted()
                or (settled and self.upper - self._level() < self.allowed(self.upper) / 4)
            ):
                return

    def _level(self) -> float:
        """The total that the tail's mass is guessed to reach."""

        def reached(total: Floats) -> Floats:
            guesses = [own.guess(total) for own in self._frontiers]
            return np.asarray(
                np.tensordot(self.weights, guesses, 1) >= self._tail.mass - self._snap
            )

        return float(last_true(reached, -1e300, 1e300))

    def _shares(self) -> list[float]:
        """Masses whose weighted sum is the tail's, and whose VaRs are guessed to be equal."""
        ends = np.array([level := self._level(), np.nextafter(level, np.inf)])
        more, fewer = np.array([own.guess(ends) for own in self._frontiers]).T
        spare = float(self.weights @ (more - fewer))
        masses = fewer + (more - fewer) * min(
            (self._tail.mass - self.weights @ fewer) / (spare or 1), 1
        )
        free = np.array([own.known is None for own in self._frontiers]) * np.minimum(
            masses, 1 - masses
        )
        if free[k := int((free * self.weights).argmax())] > 0:
            masses[k] += (self._tail.mass - math.fsum(self.weights * masses)) / self.weights[k]
        shares: list[float] = self.run.ring.agree(masses.clip(0, 1).tolist())
        return shares

    def _programmed(self) -> list[float] | None:
        """For few atoms, the greatest total that the programmes cannot rule out, and its masses."""
        facing = [own.facing for own in self._frontiers]
        if self.run.settings.n_rows or not Programmes.suit(facing):
            return None
        programmes = Programmes(facing, self.weights)
        levels, masses = np.unique(programmes.totals), np.ones(len(facing))
        first, stop = 1, levels.size
        while first < stop:
            middle = (first + stop) // 2
            most = -programmes.each_least(
                -1.0 * (programmes.totals >= levels[middle] - self.rounding)
            )
            if self.weights @ most < self._tail.mass - 4 * self._snap:
                stop = middle
            else:
                first, masses = middle + 1, most
        self.upper, masses = self.run.ring.agree(
            (min(self.upper, levels[first - 1] + self.rounding), masses)
        )
        return [float(Fraction(mass).limit_denominator(10**6)) for mass in masses.clip(0, 1)]

    def _search(self, masses: list[float], turn: int) -> Task[None]:
        def one(k: int, mass: float) -> Task[None]:
            tail = Tail(self._tail.worst, mass, 1 - mass)
            search = tail_search(self.state_run(k, turn), self.states[k].portfolio, tail, False)
            search.share = _SHARE
            yield from search.refine()
            self.sweeps += search.sweeps
            middle = (search.lower + search.upper) / 2
            self._frontiers[k].learn(
                _Point(mass, search.lower, search.upper, middle, search.coupling)
            )

        yield from together(
            one(k, m) for k, m in enumerate(masses) if m and self._frontiers[k].known is None
        )
        self._update()

    def _update(self) -> None:
        """The bracket that the points prove. It lies on their ends, or on a known state's atoms."""
        mass, snap = self._tail.mass, self._snap

        def reached(total: Floats) -> Floats:
            masses = [own.reached(total) for own in self._frontiers]
            return np.asarray(np.tensordot(self.weights, masses, 1) >= mass - snap)

        def open_(total: Floats) -> Floats:
            masses, strict = np.array([own.barred(total) for own in self._frontiers]).swapaxes(0, 1)
            return np.asarray(
                np.tensordot(self.weights, masses, 1)
                > mass + np.where(strict.any(axis=0), snap, -snap)
            )

        lower = float(last_true(reached, -np.inf, np.inf))
        upper = float(np.nextafter(last_true(open_, -np.inf, np.inf), np.inf)) + 0.0
        self.lower = max(self.lower, lower - self._padding(lower))
        self.upper = min(self.upper, upper + self._padding(upper))

    def _padding(self, total: float) -> float:
        return self.rounding if self.all_atoms or math.isinf(total) else _PADDING * abs(total)


class StatesProbability(StatesSearch):
    def __init__(
        self, run: Run, states: Sequence[State], pooled: Portfolio, threshold: float, worst: bool
    ) -> None:
        super().__init__(run, states, pooled, f"states, {worst=}, threshold {threshold!r}")
        self._threshold, self._worst, self._estimate = threshold, worst, math.nan

    def estimate(self) -> float:
        return self._estimate

    def refine(self) -> Task[str]:
        found = yield from together(map(self._one, range(len(self.states))))
        lowers, uppers, estimates, parts, reasons = zip(*found, strict=True)
        self.lower = max(math.fsum(self.weights * lowers) * (1 - 4 * EPSILON), 0.0)
        self.upper = min(math.fsum(self.weights * uppers) * (1 + 4 * EPSILON), 1.0)
        self._estimate, self.rounding = math.fsum(self.weights * estimates), 16 * EPSILON
        self.join(parts, self._worst, "min" if self._worst else "max")
        widest = np.argmax(self.weights * np.subtract(uppers, lowers))
        return (
            RTOL_MET if self.closed() else NO_GAIN if "met" in reasons[widest] else reasons[widest]
        )

    def _one(self, k: int) -> Task[tuple[float, float, float, Part, str]]:
        state = self.states[k]
        if state.rows is not None:  # a sum that is the threshold but for rounding counts as on it
            edge = self._threshold + (-self.rounding if self._worst else self.rounding)
            mass = float(state.portfolio.laws[0].beyond(edge, top=True, inclusive=self._worst))
            return mass, mass, mass, Part(), RTOL_MET
        search = ProbabilitySearch(
            self.state_run(k), state.portfolio, self._threshold, self._worst, False
        )
        reason = yield from search.refine()
        self.sweeps += search.sweeps
        part = Part(search.lower if self._worst else 1 - search.upper, search.coupling)
        estimate = min(max(search.estimate(), search.lower), search.upper)
        return search.lower, search.upper, estimate, part, reason
