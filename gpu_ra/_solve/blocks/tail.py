"""Worst VaR and tail probability of independent blocks.

The outer end is that of the comonotonic blocks' stop-loss premiums. For the inner end, some top
mass of each block is mixed to a constant, and the masses are searched for.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._problem.measures.var import ValueAtRisk
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._solve.blocks.search import BlocksSearch, Together
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.states.coupling import Part
from gpu_ra._sums.bounded import Discrete, Lattice
from gpu_ra._types import Floats

#: The masses that are tried, as logits beside that of the tail's own mass.
_LOGITS = np.array([-3, -2, -1.4, -1, -0.7, -0.4, -0.2, 0, 0.3, 0.6, 1, 1.5, 2, 3])
_ROUGH_POINTS = 2**12
_FEW_BLOCKS = 12  # among more, all mix alike, since trying each by itself takes their square
_SHARE = 5  # of the tolerance, for a block's own search; the bracket is far wider in any case


class BlocksTail(BlocksSearch):
    def __init__(self, request: Request) -> None:
        measure = request.problem.measure
        self._threshold = measure.threshold if isinstance(measure, TailProbability) else None
        self._mass = measure.tail.mass if self._threshold is None else 0.5
        super().__init__(request, repr(self._mass if self._threshold is None else self._threshold))

    def refine(self) -> Task[Status]:
        self.show("comonotonic blocks")
        self._limit([Together(laws, self.n_slices) for laws in self.blocks])
        masses = special.expit(special.logit(self._mass) + _LOGITS)
        slices = [Together(laws, self.n_slices, masses.tolist()) for laws in self.blocks]
        chosen = self.agreed(self._chosen(slices, masses))
        found = yield from together(self._mixed(k, mass) for k, mass in enumerate(chosen))
        parts, tops = zip(*found, strict=True)
        laws = [_with_top(own, x.mass, x.least) for own, x in zip(slices, parts, strict=True)]
        lattice = self.lattice(laws, self._mass, self._threshold)
        value = self._reached(lattice, [*map(lattice.rounded_down, laws, range(len(laws)))])
        self.raise_lower(End.by(Source.BLOCKS, value, **lattice._asdict(), tops=list(tops)))
        self.couple([part._replace(least=None) for part in parts])
        return Status.RTOL_MET if self.closed() else self.halted() or Status.KNOWN_LIMIT

    def _limit(self, slices: Sequence[Together]) -> None:
        """By Markov's inequality, P(S ≥ s) is at most E (S - t)₊ / (s - t) for any t < s."""
        laws, excess = [own.above() for own in slices], sum(own.excess() for own in slices)
        lattice = self.lattice(laws, self._mass, self._threshold)
        if self._threshold is None:
            value = lattice.shortfall(laws, self._mass, from_above=True) + excess / self._mass
            value += SUM_ERROR * abs(value)
        else:
            offset, slack = self.problem.measure.offset, self.portfolio.slack(self._threshold)
            self.raise_lower(End.by(Source.RANGE, -offset))
            self.lower_upper(End.by(Source.RANGE, 1 - offset))
            gaps = self._threshold - slack - lattice.points
            bounds = (lattice.premiums(laws, from_above=True) + excess)[gaps > 0] / gaps[gaps > 0]
            value = float(bounds.min(initial=1.0)) * (1 + SUM_ERROR) - offset
        self.lower_upper(End.by(Source.BLOCKS, value, **lattice._asdict()))
        if self._threshold is None:  # with very heavy tails, the bound with no knowledge is less
            free = ConvolutionBound(self.portfolio, self._mass)
            free.search()
            self.lower_upper(free.end())
        else:
            most = min(max(self.upper + offset, 1e-9), 1 - 1e-6)
            self._mass = float(special.expit(special.logit(most) - 1))  # a guess at the truth

    def _chosen(self, slices: Sequence[Together], masses: Floats) -> list[float]:
        """The convolution bound stands in for each mixed top, and a rough lattice for the sum."""
        options = [[(0.0, _with_top(own, 0.0, None))] for own in slices]
        for laws, own, tried in zip(self.blocks, slices, options, strict=True):
            for mass in masses.tolist() if laws.n_risks > 1 else ():
                if not _clock.halt_reason():
                    tried.append(
                        (mass, _with_top(own, mass, ConvolutionBound(laws, mass).search()))
                    )
        plain = [tried[0][1] for tried in options]
        top = self.upper if self._threshold is None else self._threshold
        lattice = Lattice.covering(plain, top, 1e-3 * (1 - self._mass), _ROUGH_POINTS * len(plain))
        rounded = [[lattice.rounded_down(x, k) for _, x in own] for k, own in enumerate(options)]

        def reached(picks: Sequence[int]) -> float:
            return self._reached(lattice, [x[k] for x, k in zip(rounded, picks, strict=True)])

        alike = ([min(k, len(own) - 1) for own in options] for k in range(masses.size + 1))
        picks = max(alike, key=reached)
        for j in [*range(len(options))] * 2 if len(options) <= _FEW_BLOCKS else ():
            others = ([*picks[:j], k, *picks[j + 1 :]] for k in range(len(options[j])))
            picks = picks if _clock.halt_reason() else max([picks, *others], key=reached)
        return [own[k][0] for own, k in zip(options, picks, strict=True)]

    def _mixed(self, k: int, mass: float) -> Task[tuple[Part, dict[str, object]]]:
        if not mass:
            return Part(), {"mass": 0.0, "of": None}
        measure = ValueAtRisk(Tail(mass, 1 - mass))
        problem = self.problem.but(portfolio=self.blocks[k], measure=measure, knowledge=Unknown())
        search = self.within(problem, f"{self.name}, block {k + 1}", share=_SHARE)
        yield from search.refine()
        self.sweeps += search.sweeps
        return Part(mass, search.coupling, search.lower), {
            "mass": mass,
            "of": search.ends[0].evidence,
        }

    def _reached(self, lattice: Lattice, laws: Sequence[tuple[Floats, float]]) -> float:
        exceedances, points = lattice.exceedances(laws), lattice.points
        if self._threshold is None:
            return float(points[exceedances >= self._mass].max(initial=-math.inf))
        reached = float(exceedances[points >= self._threshold].max(initial=0.0))
        return float(reached - self.problem.measure.offset)


def _with_top(slices: Together, mass: float, value: float | None) -> Discrete:
    """A law that the block's total is at least, if its top ``mass`` reaches ``value``."""
    return np.where(slices.depths[1:] <= mass, value or 0.0, slices.least), slices.weights
