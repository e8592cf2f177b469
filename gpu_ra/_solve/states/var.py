"""VaR and tail probabilities over the states of a factor.

The greatest P(S ≥ s) is the weighted mean of the states' greatest (Bernard, Rüschendorf, Vanduffel
and Wang, 2017). So share the tail's mass among the states in any way: the worst VaR lies between
the least and the greatest of their own, and the search is for shares at which those are equal.
"""

import math
from fractions import Fraction

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._numerics.roots import count_leading, last_true
from gpu_ra._problem.measures.var import ValueAtRisk
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.states.coupling import Part, side_by_side
from gpu_ra._solve.states.frontier import Frontier, Point
from gpu_ra._solve.states.search import Programmes, StatesSearch
from gpu_ra._types import Floats

_ANALYTIC_ROUNDS, _ROUNDS, _PROBES = 16, 8, 40
_SPLITS, _PARTS = 4, 4  # how often a sample's rows may be split, and into how many
_SHARE = 0.5  # of the tolerance, for unequal shares
_SETTLED = 0.125  # of the tolerance: a change in the analytic end that is not worth chasing
_GAIN = 0.8  # a round that leaves more of the width than this has stalled


class StatesVar(StatesSearch):
    def __init__(self, request: Request) -> None:
        tail, mirrored = request.problem.measure.tail, request.problem.portfolio.mirror
        super().__init__(request, f"states, {'bottom' if mirrored else 'top'} {tail.mass:.15g}")
        self._tail, self._snap = tail, float(snap_distance(tail.mass))

    def begin(self) -> None:
        super().begin()
        tail = self._tail
        self._frontiers = [Frontier(state.portfolio) for state in _clock.paced(self.states)]
        self._reaching: list[Point] = []
        self._splits = _SPLITS * any(own.has_rows for own in self._frontiers)
        slight = (
            _SETTLED * self.run.settings.tolerance * min(tail.mass, tail.outside) / len(self.states)
        )
        self._slight: list[float] = (slight / self.weights).tolist()  #: each state's, in its mass

    def estimate(self) -> float:
        return min(self.lower + self.rounding, self.upper) if self.all_atoms else super().estimate()

    def refine(self) -> Task[Status]:
        self._exclude_analytically()
        while self._split_cells():
            before = self.upper
            self._exclude_analytically()
            if not before - self.upper > 4 * _SETTLED * self.allowed(self.upper):
                break
        reason, stalls = Status.FIXED_ROWS if self.run.settings.n_rows else Status.NO_GAIN, 0
        for turn in range(_ROUNDS):
            before = self.width
            masses = self._programmed() if turn == 0 else None
            if masses is None and self.halted():
                masses = [self._tail.mass] * len(self.states)
            if turn:
                yield from self._find_steps(turn)
            if not self.closed():
                yield from self._search(self._shares() if masses is None else masses, turn)
            self.trace.append((0, self.width))
            if done := Status.RTOL_MET if self.closed() else self.halted():
                reason = done
                break
            if turn and not self.width < _GAIN * before:
                if (stalls := stalls + 1) > 1:
                    break
                self._split_cells()
                self._exclude_analytically()
        parts = [
            Part(p.mass, p.coupling, p.lower) if p.coupling else Part() for p in self._reaching
        ]
        side_by_side(self, self.states, parts or [Part()] * len(self.states))
        return reason

    def _split_cells(self) -> bool:
        """Count the samples' masses more finely, if that is still allowed."""
        if not self._splits or self.halted():
            return False
        self._splits -= 1
        for own in _clock.paced(self._frontiers):
            own.split_cells(_PARTS)
        return True

    def _exclude_analytically(self) -> None:
        """Find shares that even out the convolution bounds, which need no matrix."""
        if any(self.halted() or not own.curves() for own in self._frontiers):
            return
        level = self._level(attained=False)
        for _ in range(_ANALYTIC_ROUNDS):
            self.show("convolution bounds")
            near, n_bounds = _SETTLED * self.allowed(level), 0
            for own, least in zip(self._frontiers, self._slight, strict=True):
                masses = self.agreed([] if _clock.halt_reason() else own.doubts(level, near, least))
                own.learn(*(self._roof(own, mass) for mass in masses))
                n_bounds += len(masses)
            self._update()
            if self.halted():
                return
            before, level = level, self._level(attained=False)
            settled = abs(level - before) <= near and self.upper - level <= near
            if not n_bounds or settled:
                return

    def _find_steps(self, turn: int) -> Task[None]:
        """Search the states that have few rows in the tail, on both sides of the level guessed."""
        for probe in range(_PROBES):
            if self.closed() or self.halted():
                return
            level = self._level(attained=True)
            near = self.allowed(level)
            # An atom may be the level itself, so above the level no VaR counts as near.
            for total, margin in ((level, near), (level + _SHARE * near, 0.0)):
                each = zip(self._frontiers, self._slight, strict=True)
                masses = [own.step(total, margin, slight) or 0.0 for own, slight in each]
                if self.lower < total < self.upper and any(masses := self.agreed(masses)):
                    yield from self._search(masses, f"{turn}.{probe}")
                    break
            else:
                return

    def _roof(self, frontier: Frontier, mass: float) -> Point:
        bound = ConvolutionBound(frontier.portfolio, mass)
        value = self.agreed(bound.search())
        value = float(np.floor(value)) if frontier.portfolio.whole_numbers else value
        return Point(mass, -math.inf, value, evidence=({}, bound.end().evidence))

    def _level(self, attained: bool) -> float:
        """The total that the tail's mass is guessed to reach."""

        def reached(total: Floats) -> Floats:
            guesses = [own.guess(total, attained) for own in _clock.paced(self._frontiers)]
            return np.asarray(
                np.tensordot(self.weights, guesses, 1) >= self._tail.mass - self._snap
            )

        return float(last_true(reached, -1e300, 1e300, bits=8))

    def _shares(self) -> list[float]:
        """Masses whose weighted sum covers the tail's, and whose VaRs are guessed to be equal."""
        ends = np.array([level := self._level(attained=True), np.nextafter(level, np.inf)])
        more, fewer = np.array([own.guess(ends, attained=True) for own in self._frontiers]).T
        known = np.array([own.known is not None for own in self._frontiers])
        fewer = np.where(known, more, fewer)
        spare, wanted = self.weights @ (more - fewer), self._tail.mass - self.weights @ fewer
        masses = fewer + (more - fewer) * np.clip(wanted / (spare or 1), 0, 1)
        shares = [own.whole_cells(m) for own, m in zip(self._frontiers, masses, strict=True)]
        agreed: list[float] = self.agreed(shares)
        return agreed

    def _programmed(self) -> list[float] | None:
        """For few atoms, the greatest total that the programmes cannot rule out, and its masses."""
        portfolios = [state.portfolio for state in self.states]
        if self.run.settings.n_rows or self.halted() or not Programmes.suit(portfolios):
            return None
        programmes, end = Programmes(portfolios, self.weights), End.by(Source.RANGE, math.inf)
        levels, masses = np.unique(programmes.totals), np.ones(len(portfolios))
        levels = levels[np.diff(levels, append=math.inf) > 2 * self.rounding]
        first, stop = 1, levels.size
        while first < stop:
            middle = (first + stop) // 2
            at = (
                float(levels[middle - 1] + self.rounding)
                + (levels[middle] - levels[middle - 1]) / 1e3
            )
            least, prices = programmes.least(-1.0 * (programmes.totals >= at))
            if -least < self._tail.mass - 4 * self._snap:
                value = levels[middle - 1] + self.rounding
                stop, end = middle, End.by(Source.TRANSPORT, value, prices=[prices | {"at": at}])
            else:
                first, masses = middle + 1, -programmes.each_least
        self.lower_upper(end)
        masses = self.agreed(masses)
        return [float(Fraction(mass).limit_denominator(10**6)) for mass in masses.clip(0, 1)]

    def _search(self, masses: list[float], label: object) -> Task[None]:
        def one(k: int, mass: float) -> Task[None]:
            if self.halted():
                return self._frontiers[k].learn(self._frontiers[k].together(mass))
            search = self.in_state(k, ValueAtRisk(Tail(mass, 1 - mass)), label)
            yield from search.refine()
            self.sweeps += search.sweeps
            evidence = search.ends[0].evidence, search.ends[1].evidence
            self._frontiers[k].learn(
                Point(mass, search.lower, search.upper, search.coupling, evidence)
            )

        yield from together(
            (
                one(k, mass)
                for k, (own, mass) in enumerate(zip(self._frontiers, masses, strict=True))
                if mass and own.known is None and not own.has_searched(mass)
            ),
            paced=True,
        )
        self._update()

    def _update(self) -> None:
        """The bracket that the points prove. It lies on their ends, or on a known state's atoms."""
        mass, snap = self._tail.mass, self._snap

        def reached(total: Floats) -> Floats:
            masses = [own.reached(total) for own in _clock.paced(self._frontiers)]
            return np.asarray(np.tensordot(self.weights, masses, 1) >= mass - snap)

        def open_(total: Floats) -> Floats:
            masses, strict = np.array([own.excluded(total) for own in self._frontiers]).swapaxes(
                0, 1
            )
            return np.asarray(
                np.tensordot(self.weights, masses, 1)
                > mass + np.where(strict.any(axis=0), snap, -snap)
            )

        totals = np.unique(
            np.concatenate([[-np.inf, np.inf], *(x.totals() for x in self._frontiers)])
        )
        lower = float(totals[max(count_leading(reached, totals) - 1, 0)])
        upper = float(totals[min(count_leading(open_, totals), totals.size - 1)]) + 0.0
        for side, (total, move) in enumerate(
            [(lower, self.raise_lower), (upper, self.lower_upper)]
        ):
            points = [own.behind(total, side) for own in self._frontiers]
            each = [{"mass": point.mass, "of": point.evidence[side]} for point in points]
            value = total + (2 * side - 1) * self._padding(total)
            if move(End.by(Source.SHARES, value, at=total, each=each)) and not side:
                self._reaching = points

    def _padding(self, total: float) -> float:
        return self.rounding if self.all_atoms or math.isinf(total) else SUM_ERROR * abs(total)
