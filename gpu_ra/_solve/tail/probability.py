"""Tail probabilities, by inverting the VaR bracket.

P(S ≥ s) can be m exactly when the worst VaR over the top m reaches s. So a coupling of the top m
that reaches s proves the probability at least m, and a VaR bound under s proves it less.
"""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.roots import falling_root
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._proofs.packing import OutOfWork
from gpu_ra._solve.bracket import BY_THEOREM, NEAR_ZERO, NEGLIGIBLE, NO_GAIN, RTOL_MET, Bracket
from gpu_ra._solve.refinement import aligned_rows
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._solve.tail.pair import tail_search
from gpu_ra._sums.two_risks import most_beyond
from gpu_ra._types import EPSILON

_LOGITS = (-600.0, 34.0)  # the masses that floats tell from 0 and from 1
_PRECISION = 1e-4  # of rtol, for the analytic end, which is often the value itself
_FIRST_STEP = 0.7  # of rtol: a mass this far under the analytic end would close the bracket
_MAX_LEAP = 1.0  # in logits, on the word of a secant through excluded masses alone
_WORTH_DECIDING = 0.3  # of the bracket: a smaller gap beside an undecided mass is left
_MAX_AIMS = 12  # a secant that has not closed the bracket by then gives way to bisection
_MAX_DECISIONS = 60  # enough to bisect for every digit
_CELLS_PER_DIGIT = 2**12  # a decision may use this many cells, over rtol


class ProbabilitySearch(Bracket):
    """The greatest mass that can reach the threshold: from above, or from below for a best case.

    Masses are held as logits. The bracket is of the mass itself, or for a best case of the rest.
    """

    def __init__(
        self, run: Run, portfolio: Portfolio, threshold: float, worst: bool, ordered: bool
    ) -> None:
        super().__init__(run, portfolio, "tail probability")
        self._worst, self._ordered = worst, ordered
        self._oriented = portfolio if worst else portfolio.negated()
        self._threshold = threshold if worst else -threshold
        self._reached, self._excluded = -math.inf, math.inf
        self._open: list[float] = []  # masses that could be neither reached nor excluded
        self._surpluses: list[tuple[float, float]] = []  # a mass, and its VaR less the threshold
        self._proof, self._small = RTOL_MET, NEGLIGIBLE * run.settings.tolerance
        self._cells = aligned_rows(portfolio.breaks()) if portfolio.all_atoms else 1
        self._worth_widening = True
        self.negligible = run.settings.tolerance**3
        self._record()

    def estimate(self) -> float:
        mass = min(max(self._tail(self._excluded).mass, 1e-300), 1.0)
        sharp = ConvolutionBound(self._oriented, mass).sharpness()[0]
        outer, inner = (self.upper, self.lower) if self._worst else (self.lower, self.upper)
        return outer if sharp and not self._ordered else (outer + inner) / 2

    def refine(self) -> Task[str]:
        total = Comonotonic(self._oriented)
        least, most = total.ends()
        slack = self.portfolio.n_risks * EPSILON * abs(self._threshold) * self.portfolio.all_atoms
        if not least + slack < self._threshold <= most + slack:
            certain = self._threshold <= least + slack
            self._reached = self._excluded = math.inf if certain else -math.inf
            self._record()
            return RTOL_MET
        self.show("convolution bound")
        self._exclude_analytically()
        if self._excluded == math.inf and math.isfinite(least):
            yield from self._decide(math.inf)
        if not self.closed():
            self._pack()
        step = _FIRST_STEP * self.run.settings.tolerance
        for _ in range(_MAX_DECISIONS):
            if self.closed() or (self.lower == 0 and self.upper <= self.negligible):
                return self._proof if self.closed() else NEAR_ZERO
            if reason := self.run.halted():
                return reason
            self.show("deciding a probability")
            if (logit := self._next(step)) is None:
                break
            lenient = self.run.settings.rtol is None and not self.run.settings.atol
            if self._open and lenient and self.upper - self.lower <= self._small:
                return NEAR_ZERO
            yield from self._decide(self._on_an_edge(logit))
            step *= 4
        return self._proof if self.closed() else NO_GAIN

    def _tail(self, logit: float) -> Tail:
        return Tail(self._worst, float(special.expit(logit)), float(special.expit(-logit)))

    def _record(self) -> None:
        ends = special.expit(np.array([self._reached, self._excluded]) * (1 if self._worst else -1))
        lower, upper = sorted(ends.tolist())
        # Logits round, and a mass within a few ulps of an atom's edge is taken to be on it.
        snap = 0 if self.portfolio.smooth else 16 * EPSILON
        self.lower = lower if lower == 1 else max(lower * (1 - 1e-13) - snap, 0.0)
        self.upper = upper and min(upper * (1 + 1e-13) + snap, 1.0)

    def _exclude_analytically(self) -> None:
        """Find the least mass whose convolution bound is under the threshold."""
        if self.portfolio.n_risks == 2:
            mass = most_beyond(*self._oriented.pair(), self._threshold)
            self._excluded = float(special.logit(min(mass * (1 + 1e-13), 1.0)))
            return self._record()

        def surplus(spread_logit: float) -> float:
            logit = math.sinh(spread_logit)
            value = ConvolutionBound(self._oriented, self._tail(logit).mass).search()
            if value < self._threshold:
                self._excluded = min(self._excluded, logit)
            # At the threshold itself the mass is not excluded, so that is no root to stop at.
            return math.asinh(min((value - self._threshold) / scale, 1e300)) or 1e-300

        total = Comonotonic(self._oriented)
        scale = float(np.ptp(total.quantile([0.25, 0.999]))) or abs(self._threshold) or 1.0
        start = float(np.clip(special.logit(total.beyond(self._threshold, top=True)), *_LOGITS))
        precision = _PRECISION * self.run.settings.tolerance / math.hypot(1, start)
        falling_root(surplus, math.asinh(start), np.arcsinh(_LOGITS).tolist(), precision)
        self._excluded = self.run.ring.agree(self._excluded)
        return self._record()

    def _pack(self) -> None:
        """For few atoms, one linear programme gives the mass itself."""
        tail = self._tail(self._excluded)
        if (packing := self._search(tail).packing()) is None:
            return
        plan = None
        with suppress(OutOfWork):
            plan = packing.pack(self._threshold, decide=False)
        plan, most = self.run.ring.agree((plan, packing.most_mass))
        self._excluded = min(self._excluded, float(special.logit(min(most, 1) * tail.mass)))
        if plan is not None and (share := min(packing.assured_mass(plan), 1)) > 0:
            self._reached = min(float(special.logit(share * tail.mass)), self._excluded)
            search = self._search(self._tail(self._reached))
            search.follow(plan._replace(masses=plan.masses / plan.masses.sum() * 1.01))
            self.coupling = search.coupling
        self._record()

    def _next(self, step: float) -> float | None:
        """A step down from the excluded mass until one is reached, then the widest gap's middle."""
        low, high = max(self._reached, _LOGITS[0]), min(self._excluded, _LOGITS[1])
        undecided = sorted(logit for logit in self._open if low < logit < high)
        aimed = self._aim(low, high)
        if self._reached == -math.inf:
            start = min([high, *undecided])
            step = max(step, 0 if aimed is None else min(start - aimed, _MAX_LEAP))
            return None if start <= low else max(start - max(step, (start - 12) / 2), low)
        if not undecided and aimed is not None:
            return aimed
        gaps = [(low, undecided[0]), (undecided[-1], high)] if undecided else [(low, high)]
        low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
        enough = max(
            0.1 * self.run.settings.tolerance,
            _WORTH_DECIDING * (gaps[-1][1] - gaps[0][0]) * bool(undecided),
        )
        return (low + high) / 2 if high - low > enough else None

    def _aim(self, low: float, high: float) -> float | None:
        """Just to one side of where the VaRs found so far cross the threshold, by the secant.

        A mass at the crossing itself would be the costliest to decide.
        """
        if len(self._surpluses) < 2:
            return None
        (first, before), (second, after) = self._surpluses[-2:]
        if not (math.isfinite(before - after + first - second) and before != after):
            return None
        root = second + (first - second) * after / (after - before)
        tail = self._tail(root)
        per_logit = tail.outside if self._worst else tail.mass  # the answer's relative change
        step = _FIRST_STEP / 2 * self.run.settings.tolerance / max(per_logit, 1e-300)
        aimed = root + step if high - root > root - low else root - step
        return aimed if low < aimed < high and len(self._surpluses) <= _MAX_AIMS else None

    def _on_an_edge(self, logit: float) -> float:
        """The nearest undecided mass at which a grid can follow the atoms exactly, if any."""
        edges = special.logit(
            (np.floor(special.expit(logit) * self._cells) + np.array([0, 1])) / self._cells
        )
        edges = [
            x for x in edges.tolist() if self._reached < x < self._excluded and x not in self._open
        ]
        return float(min(edges, key=lambda edge: abs(edge - logit), default=logit))

    def _search(self, tail: Tail) -> TailSearch:
        search = tail_search(self.run, self.portfolio, tail, self._ordered)
        search.threshold = self._threshold
        search.max_cells = (
            _CELLS_PER_DIGIT / self.run.settings.tolerance + 2**12 * self.portfolio.n_risks**2
        )
        return search

    def _decide(self, logit: float) -> Task[None]:
        search = self._search(self._tail(logit))
        search.worth_widening = self._worth_widening
        reason = (yield from search.refine()) if search.upper >= self._threshold else ""
        self._worth_widening = search.worth_widening
        self.sweeps += search.sweeps
        if search.stages or search.upper < self._threshold:
            value = search.upper if search.upper < self._threshold else search.estimate()
            self._surpluses.append((logit, value - self._threshold))
        if search.upper < self._threshold:
            self._excluded = min(logit, self._excluded)
        elif search.closed():
            self._reached, self.coupling = logit, search.coupling
            self._proof = BY_THEOREM if reason == BY_THEOREM else RTOL_MET
        else:
            self._open.append(logit)
        self._record()
        self.mark(search.stages[-1].n_rows if search.stages else 0)
