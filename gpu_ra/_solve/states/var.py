"""VaR and tail probabilities over the states of a factor.

The greatest P(S ≥ s) is the weighted mean of the states' greatest (Bernard, Rüschendorf, Vanduffel
and Wang, 2017). So share the tail's mass among the states in any way: the worst VaR lies between
the least and the greatest of their own, and the search is for shares at which those are equal.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gpu_ra._laws.law import snap_distance
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.roots import last_true
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._solve.bracket import FIXED_ROWS, NO_GAIN, RTOL_MET
from gpu_ra._solve.states.coupling import Part, Programmes, StatesSearch
from gpu_ra._solve.states.frontier import Frontier, Point
from gpu_ra._solve.tail.pair import tail_search
from gpu_ra._solve.tail.probability import ProbabilitySearch
from gpu_ra._types import EPSILON, Floats

_ANALYTIC_ROUNDS, _ROUNDS, _PROBES = 16, 8, 40
_SPLITS, _PARTS = 4, 4  # how often a sample's rows may be split, and into how many
_SHARE = 0.5  # of the tolerance, for a state's own search; the rest is for unequal shares
_SETTLED = 0.125  # of the tolerance: a change in the analytic end that is not worth chasing
_GAIN = 0.8  # a round that leaves more of the width than this has stalled
_PADDING = 1e-12  # of a VaR of continuous laws, for the rounding of the masses


class StatesVar(StatesSearch):
    def __init__(self, run: Run, states: Sequence[State], pooled: Portfolio, tail: Tail) -> None:
        super().__init__(
            run, states, pooled, f"states, {'top' if tail.worst else 'bottom'} {tail.mass:.15g}"
        )
        self._tail, self._snap = tail, float(snap_distance(tail.mass))
        oriented = (
            state.portfolio if tail.worst else state.portfolio.negated() for state in states
        )
        self._frontiers = [Frontier(portfolio) for portfolio in oriented]
        self._splits = _SPLITS * any(own.has_rows for own in self._frontiers)
        slight = _SETTLED * run.settings.tolerance * min(tail.mass, tail.outside) / len(states)
        self._slight: list[float] = (slight / self.weights).tolist()  #: each state's, in its mass

    def estimate(self) -> float:
        return self.lower + self.rounding if self.all_atoms else (self.lower + self.upper) / 2

    def refine(self) -> Task[str]:
        self._exclude_analytically()
        while self._split_cells():
            before = self.upper
            self._exclude_analytically()
            if not before - self.upper > 4 * _SETTLED * self.allowed(self.upper):
                break
        reason, stalls = FIXED_ROWS if self.run.settings.n_rows else NO_GAIN, 0
        for turn in range(_ROUNDS):
            before = self.upper - self.lower
            masses = self._programmed() if turn == 0 else None
            if turn:
                yield from self._find_steps(turn)
            if not self.closed():
                yield from self._search(self._shares() if masses is None else masses, turn)
            self.trace.append((0, self.upper - self.lower))
            if self.closed() or (halted := self.run.halted()):
                reason = RTOL_MET if self.closed() else halted
                break
            if turn and not self.upper - self.lower < _GAIN * before:
                if (stalls := stalls + 1) > 1:
                    break
                self._split_cells()
                self._exclude_analytically()
        level = self.lower + self._padding(self.lower)
        reaching = ([p for p in own.points if p.lower >= level] for own in self._frontiers)
        parts = [
            max((Part(p.mass, p.coupling) for p in own), key=lambda x: x.mass, default=Part())
            for own in reaching
        ]
        self.join(parts, self._tail.worst, "min" if self._tail.worst else "max")
        return reason

    def _split_cells(self) -> bool:
        """Count the samples' masses more finely, if that is still allowed."""
        if not self._splits or self.run.halted():
            return False
        self._splits -= 1
        for own in self._frontiers:
            own.split_cells(_PARTS)
        return True

    def _exclude_analytically(self) -> None:
        """Find shares that even out the convolution bounds, which need no matrix."""
        level = self._level(attained=False)
        for _ in range(_ANALYTIC_ROUNDS):
            self.show("convolution bounds")
            near, n_bounds = _SETTLED * self.allowed(level), 0
            for own, least in zip(self._frontiers, self._slight, strict=True):
                masses = self.run.ring.agree(own.doubts(level, near, least))
                own.learn(*(Point(m, -math.inf, self._roof(own.oriented, m)) for m in masses))
                n_bounds += len(masses)
            self._update()
            before, level = level, self._level(attained=False)
            settled = abs(level - before) <= near and self.upper - level <= near
            if not n_bounds or self.run.halted() or settled:
                return

    def _find_steps(self, turn: int) -> Task[None]:
        """Search the states that have few rows in the tail, on both sides of the level guessed."""
        for probe in range(_PROBES):
            if self.closed() or self.run.halted():
                return
            level = self._level(attained=True)
            near = self.allowed(level)
            # An atom may be the level itself, so above the level no VaR counts as near.
            for total, margin in ((level, near), (level + _SHARE * near, 0.0)):
                each = zip(self._frontiers, self._slight, strict=True)
                masses = [own.step(total, margin, slight) or 0.0 for own, slight in each]
                if self.lower < total < self.upper and any(masses := self.run.ring.agree(masses)):
                    yield from self._search(masses, f"{turn}.{probe}")
                    break
            else:
                return

    def _roof(self, oriented: Portfolio, mass: float) -> float:
        bound: float = self.run.ring.agree(ConvolutionBound(oriented, mass).search())
        return float(np.floor(bound)) if oriented.whole_numbers else bound

    def _level(self, attained: bool) -> float:
        """The total that the tail's mass is guessed to reach."""

        def reached(total: Floats) -> Floats:
            guesses = [own.guess(total, attained) for own in self._frontiers]
            return np.asarray(
                np.tensordot(self.weights, guesses, 1) >= self._tail.mass - self._snap
            )

        return float(last_true(reached, -1e300, 1e300))

    def _shares(self) -> list[float]:
        """Masses whose weighted sum covers the tail's, and whose VaRs are guessed to be equal."""
        ends = np.array([level := self._level(attained=True), np.nextafter(level, np.inf)])
        more, fewer = np.array([own.guess(ends, attained=True) for own in self._frontiers]).T
        known = np.array([own.known is not None for own in self._frontiers])
        fewer = np.where(known, more, fewer)
        spare, wanted = self.weights @ (more - fewer), self._tail.mass - self.weights @ fewer
        masses = fewer + (more - fewer) * np.clip(wanted / (spare or 1), 0, 1)
        shares = [own.whole_cells(m) for own, m in zip(self._frontiers, masses, strict=True)]
        agreed: list[float] = self.run.ring.agree(shares)
        return agreed

    def _programmed(self) -> list[float] | None:
        """For few atoms, the greatest total that the programmes cannot rule out, and its masses."""
        oriented = [own.oriented for own in self._frontiers]
        if self.run.settings.n_rows or not Programmes.suit(oriented):
            return None
        programmes = Programmes(oriented, self.weights)
        levels, masses = np.unique(programmes.totals), np.ones(len(oriented))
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

    def _search(self, masses: list[float], label: object) -> Task[None]:
        def one(k: int, mass: float) -> Task[None]:
            tail = Tail(self._tail.worst, mass, 1 - mass)
            search = tail_search(self.state_run(k, label), self.states[k].portfolio, tail, False)
            search.share = _SHARE
            yield from search.refine()
            self.sweeps += search.sweeps
            self._frontiers[k].learn(Point(mass, search.lower, search.upper, search.coupling))

        yield from together(
            one(k, mass)
            for k, (own, mass) in enumerate(zip(self._frontiers, masses, strict=True))
            if mass and own.known is None and not own.has_searched(mass)
        )
        self._update()

    def _update(self) -> None:
        """The bracket that the points prove. It lies on their ends, or on a known state's atoms."""
        mass, snap = self._tail.mass, self._snap

        def reached(total: Floats) -> Floats:
            masses = [own.reached(total) for own in self._frontiers]
            return np.asarray(np.tensordot(self.weights, masses, 1) >= mass - snap)

        def open_(total: Floats) -> Floats:
            masses, strict = np.array([own.excluded(total) for own in self._frontiers]).swapaxes(
                0, 1
            )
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
