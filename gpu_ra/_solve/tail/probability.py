"""Tail probabilities, by inverting the VaR bracket.

P(S ≥ s) can be m exactly when the worst VaR over the top m reaches s. So a coupling of the top m
that reaches s proves the probability at least m, and a VaR bound under s proves it less.
"""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Evidence, Source
from gpu_ra._bounds.status import Status
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._matrix.grids import aligned_rows
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import EDGE, LOGIT_ERROR
from gpu_ra._numerics.roots import falling_root
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._problem.measures.var import ValueAtRisk
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._proofs.packing import OutOfWork
from gpu_ra._solve.bracket import NEGLIGIBLE, Bracket, Decision, Request
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._sums.two_risks import most_beyond
from gpu_ra._types import Floats

_LOGITS = (-600.0, 34.0)  # the masses that floats tell from 0 and from 1
_PRECISION = 1e-4  # of rtol, for the analytic end, which is often the value itself
_FIRST_STEP = 0.7  # of rtol: a mass this far under the analytic end would close the bracket
_MAX_LEAP = 1.0  # in logits, on the word of a secant through excluded masses alone
_WORTH_DECIDING = 0.3  # of the bracket: a smaller gap beside an undecided mass is left
_MAX_AIMS = 12  # a secant that has not closed the bracket by then gives way to bisection
_MAX_DECISIONS = 60  # enough to bisect for every digit
_CELLS_PER_DIGIT = 2**12  # a decision may use this many cells, over rtol


class ProbabilitySearch(Bracket):
    """The greatest mass that can reach the threshold. Masses are held as logits."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, "tail probability")
        self._offset, self.covered = self.problem.measure.offset, 0.0
        self._reached, self._excluded = -math.inf, math.inf
        self._open: list[float] = []  # masses that could be neither reached nor excluded
        self._surpluses: list[tuple[float, float]] = []  # a mass, and its VaR less the threshold
        self._proof, self._small = Status.RTOL_MET, NEGLIGIBLE * self.run.settings.tolerance
        self._widen, self.negligible = True, self.run.settings.tolerance**3

    def begin(self) -> None:
        portfolio, threshold = self.portfolio, self.problem.measure.threshold
        self._threshold = threshold - portfolio.slack(threshold)
        self._cells = aligned_rows(portfolio.breaks()) if portfolio.all_atoms else 1
        self.raise_lower(End.by(Source.RANGE, -self._offset))
        self.lower_upper(End.by(Source.RANGE, 1 - self._offset))

    def estimate(self) -> float:
        mass = min(max(_tail(self._excluded).mass, 1e-300), 1.0)
        sharp = ConvolutionBound(self.portfolio, mass).sharpness()[0]
        return (
            self.upper
            if sharp and not isinstance(self.problem.knowledge, Ordered)
            else super().estimate()
        )

    def refine(self) -> Task[Status]:
        least, most = Comonotonic(self.portfolio).ends()
        support: Evidence = {"kind": Source.SUPPORT.value}
        if self._threshold <= least:
            self._reach(math.inf, support)
        elif self._threshold > most:
            self._exclude(-math.inf, support)
        elif self.portfolio.n_risks == 1 and self.portfolio.all_atoms:
            mass = float(self.portfolio.laws[0].beyond(self._threshold, top=True))
            self._reach(float(special.logit(mass)), support)
            self._exclude(self._reached, _at_depths(np.array([mass])))
        else:
            self.show("convolution bound")
            self._exclude_analytically()
            if self._excluded == math.inf and math.isfinite(least):
                yield from self._decide(math.inf)
            if not self.closed():
                self._pack()
        step, settings = _FIRST_STEP * self.run.settings.tolerance, self.run.settings
        for _ in range(_MAX_DECISIONS):
            if self.closed() or (0 in (self.lower, self.upper) and self.width <= self.negligible):
                return self._proof if self.closed() else Status.NEAR_ZERO
            if status := self.halted():
                return status
            self.show("deciding a probability")
            if (logit := self.agreed(self._next(step))) is None:
                break
            if self._open and not (settings.rtol or settings.atol) and self.width <= self._small:
                return Status.NEAR_ZERO
            yield from self._decide(self._on_an_edge(logit))
            step *= 4
        return self._proof if self.closed() else Status.NO_GAIN

    def _end(self, logit: float, outward: int, var: Evidence) -> End:
        """Logits round, and a mass within a few ulps of an atom's edge is taken to be on it."""
        tail = _tail(logit)
        value = -tail.outside if self._offset else tail.mass
        if math.isfinite(logit):
            value += outward * (LOGIT_ERROR * abs(value) + 4 * EDGE * (not self.portfolio.smooth))
        return End.by(Source.INVERSION, value, mass=tail.mass, of=var)

    def _reach(self, logit: float, var: Evidence) -> None:
        self.raise_lower(self._end(logit, -1, var))
        self._reached = max(self._reached, self.agreed(logit))
        self.covered = _tail(self._reached).mass

    def _exclude(self, logit: float, var: Evidence) -> None:
        self.lower_upper(self._end(logit, 1, var))
        self._excluded = min(self._excluded, self.agreed(logit))

    def _exclude_analytically(self) -> None:
        """Find the least mass whose convolution bound is under the threshold."""
        if self.portfolio.n_risks == 2:
            mass, depths = most_beyond(*self.portfolio.pair(), self._threshold)
            logit = float(special.logit(min(mass * (1 + LOGIT_ERROR), 1.0)))
            return self._exclude(logit, _at_depths(depths))
        found: dict[float, Evidence] = {math.inf: {}}
        tried: list[float] = []

        def surplus(spread_logit: float) -> float:
            if len(tried) > 1 and _clock.halt_reason():
                return 0.0
            tried.append(logit := math.sinh(spread_logit))
            bound = ConvolutionBound(self.portfolio, _tail(logit).mass)
            if (value := bound.search()) < self._threshold and logit < min(found):
                found[logit] = bound.end().evidence
            # At the threshold itself the mass is not excluded, so that is no root to stop at.
            return math.asinh(min((value - self._threshold) / scale, 1e300)) or 1e-300

        total = Comonotonic(self.portfolio)
        scale = float(np.ptp(total.quantile([0.25, 0.999]))) or abs(self._threshold) or 1.0
        start = float(np.clip(special.logit(total.beyond(self._threshold, top=True)), *_LOGITS))
        precision = _PRECISION * self.run.settings.tolerance / math.hypot(1, start)
        falling_root(surplus, math.asinh(start), np.arcsinh(_LOGITS).tolist(), precision)
        return self._exclude(min(found), found[min(found)])

    def _pack(self) -> None:
        """For few atoms, one linear programme gives the mass itself."""
        tail, plan = _tail(self._excluded), None
        if (packing := self._search(tail).packing()) is None:
            return
        with suppress(OutOfWork):
            plan = packing.pack(self._threshold, decide=False)
        most = float(special.logit(min(packing.most_mass, 1) * tail.mass))
        self._exclude(most if packing.most_mass < 1 else math.inf, packing.mass_evidence)
        if (plan := self.agreed(plan)) is None or (share := packing.assured_mass(plan)) <= 0:
            return
        # The plan only proposes. The mass is reached once a matrix of its tail does reach.
        assured = min(share, 1) * tail.mass
        for slack in (0.0, 0.01, 0.3):
            logit = float(special.logit(assured))
            logit = min(logit - slack * self.run.settings.tolerance, self._excluded)
            search = self._search(_tail(self._on_an_edge(logit, 1e-9)))
            search.follow(
                plan._replace(masses=plan.masses / plan.masses.sum() * (1 + slack * 1e-3))
            )
            if self._settle(search):
                break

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
        worthwhile = _WORTH_DECIDING * (gaps[-1][1] - gaps[0][0]) * bool(undecided)
        enough = max(0.1 * self.run.settings.tolerance, worthwhile)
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
        tail = _tail(root)
        per_logit = tail.mass if self._offset else tail.outside  # the answer's relative change
        step = _FIRST_STEP / 2 * self.run.settings.tolerance / max(per_logit, 1e-300)
        aimed = root + step if high - root > root - low else root - step
        return aimed if low < aimed < high and len(self._surpluses) <= _MAX_AIMS else None

    def _on_an_edge(self, logit: float, within: float = math.inf) -> float:
        """The nearest undecided mass at which a grid can follow the atoms exactly, if any."""
        cells = np.floor(special.expit(logit) * self._cells) + np.array([0, 1])
        edges = [
            x
            for x in special.logit(cells / self._cells).tolist()
            if self._reached < x < self._excluded
            and x not in self._open
            and abs(x - logit) < within
        ]
        return float(min(edges, key=lambda edge: abs(edge - logit), default=logit))

    def _search(self, tail: Tail) -> TailSearch:
        cells = _CELLS_PER_DIGIT / self.run.settings.tolerance + 2**12 * self.portfolio.n_risks**2
        problem = self.problem.but(measure=ValueAtRisk(tail))
        search = self.within(problem, decision=Decision(self._threshold, cells, self._widen))
        assert isinstance(search, TailSearch)
        return search

    def _decide(self, logit: float) -> Task[None]:
        search = self._search(_tail(logit))
        status = (yield from search.refine()) if search.upper >= self._threshold else None
        self._widen, self.sweeps = search.widens, self.sweeps + search.sweeps
        if search.stages or search.upper < self._threshold:
            value = search.upper if search.upper < self._threshold else search.estimate()
            self._surpluses.append((logit, value - self._threshold))
        if not self._settle(search, logit):
            self._open.append(logit)
        elif search.upper >= self._threshold:
            self._proof = Status.BY_THEOREM if status is Status.BY_THEOREM else Status.RTOL_MET
        self.mark(search.stages[-1].n_rows if search.stages else 0)

    def _settle(self, search: TailSearch, logit: float | None = None) -> bool:
        """Take what a search has decided, if anything."""
        if logit is None:
            logit = (
                math.log(search.tail.mass / search.tail.outside)
                if search.tail.outside
                else math.inf
            )
        if search.upper < self._threshold:
            self._exclude(logit, search.ends[1].evidence)
        elif search.closed():
            self._reach(logit, search.ends[0].evidence)
            self.coupling = search.coupling
        return search.closed()


def _tail(logit: float) -> Tail:
    return Tail(float(special.expit(logit)), float(special.expit(-logit)))


def _at_depths(depths: Floats) -> Evidence:
    """The convolution bound with windows of no width, which is the union bound."""
    return End.by(Source.CONVOLUTION, math.nan, depths=depths, width=0.0).evidence
