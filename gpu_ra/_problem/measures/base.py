"""What every measure says about itself, and what those that follow convex order add."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.parametric.counts import CUT
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Score
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.far_tail import far_tail, ladder
from gpu_ra._numerics.roots import last_true
from gpu_ra._proofs.convex_ceiling import Function, Rows
from gpu_ra._proofs.transport import Costed, Prices
from gpu_ra._types import Floats, Mask


class Measure(ABC):
    title: ClassVar[str]  #: for the manual, and for refusals
    name: str  #: of the public functions, after "worst_" or "best_"
    parameters: dict[str, Any]  #: as a result shows them
    reads_tail: ClassVar[bool] = False  #: whether it depends on ranks alone, and on no moment
    least = -math.inf  #: it is never under this

    @abstractmethod
    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        """The measure of equally likely totals. Within ``slack`` of a threshold they are on it."""

    def mirrored(self) -> "Measure":
        """The measure of -S that is minus this one of S."""
        raise NotImplementedError

    def remainder(self, portfolio: Portfolio) -> float | None:
        """How far the tails that cut laws leave out can move it; infinite unless that is slight.

        It is ``None`` for a measure that they move by less than its rounding.
        """
        return None

    def facts(self) -> tuple[dict[str, Any], dict[str, str]]:
        """What a checker needs beyond the parameters, and hashes of that for the record."""
        return {}, {}

    def sampled(self) -> list[str]:
        """What was taken on trust from a caller's function, having been seen at some points."""
        return []

    def highest_level(self, worst: bool, upper: float) -> float:
        """The level that the marginals' data must support, given the upper end."""
        return 0.0


class ConvexMeasure(Measure):
    """A measure that grows with convex order."""

    rate = 1.0  #: the power of the rows with which the bracket narrows
    zooms = True  #: whether its ceiling can take rows of unequal probability
    steps_up = False  #: whether it mixes tail means, so that a grid may round lone steps up
    top_mass = 0.5  #: a depth at which the measure is sensitive
    #: The measure of a matrix's sums; ``None`` for their variance, which engines compute.
    score: Score | None = None
    key: str  #: by which checkpoints know its descents

    @abstractmethod
    def of(self, law: Law) -> tuple[float, float]:
        """The measure of a law, and a bound on its error."""

    def of_rows(self, totals: Floats, worst: bool, slack: float) -> float:
        return self.of(Atoms(totals))[0]

    def function(self, portfolio: Portfolio) -> Function:
        """The convex function whose expectation the measure is, if it is one."""
        raise NotImplementedError

    def increases(self, portfolio: Portfolio) -> bool | None:
        """Whether the measure rises with the sum, or falls; ``None`` for the variance."""
        return True

    def typical_size(self, portfolio: Portfolio) -> float:
        """The measure of a typical spread of sums, beside which a value may count as 0."""
        return abs(self.of(Atoms(Comonotonic(portfolio).quantile([0.05, 0.5, 0.95])))[0])

    def prepare(self, level: Level) -> None:
        """Take what the ceiling needs of a level's values, before its descent lets go of them."""

    def ceiling(self, portfolio: Portfolio, levels: Sequence[Level], ordered: bool) -> float:
        """An upper bound on the measure of the coupling that matrices of cell means stand for."""
        return Rows(levels, self.steps_up).expectation(self.function(portfolio))

    def floor_between(self, portfolio: Portfolio, least: Floats, most: Floats) -> float:
        """A lower bound, when each equally likely row is known only to lie between two sums."""
        f = self.function(portfolio)
        finite = np.concatenate([least, most, Comonotonic(portfolio).quantile([0.25, 0.75])])
        finite = finite[np.isfinite(finite)]
        step = 1e-9 * float(np.ptp(finite))
        lowest = float(last_true(lambda x: f(x + step) < f(x), finite.min(), finite.max()))
        points = np.clip(lowest, least, most)
        # Beyond the outermost finite sums f may fall further, in a row that is unbounded.
        unknown = np.isinf(least) & (lowest <= finite.min())
        unknown |= np.isinf(most) & (lowest >= finite.max())
        far = f(np.array([-1e300, 1e300])).min() if unknown.any() else 0.0
        return float(np.where(unknown, np.fmin(far, f(points)), f(points)).mean())

    def solve(
        self, portfolio: Portfolio, programme: Costed, floor: Atoms
    ) -> tuple[float, list[Prices]]:
        """A lower bound from linear programming. The programme keeps its best plan."""
        least, prices = programme.least(self.function(portfolio)(programme.totals))
        return least, [prices]

    def infinite(self, portfolio: Portfolio) -> bool:
        """Whether the measure is infinite under every dependence."""
        return False


def unopposed(portfolio: Portfolio, heavy: Mask, sides: Sequence[bool]) -> bool:
    """Whether some risk has an infinite tail on one of ``sides`` that no other can offset.

    ``heavy`` says of each law whether its bottom is infinite, and its top.
    """
    counts = portfolio.counts @ heavy
    return any((heavy[:, int(top)] & (counts[1 - top] == heavy[:, 1 - top])).any() for top in sides)


def has_infinite_mean(portfolio: Portfolio) -> bool:
    """Whether the top of the sum has one, under every dependence."""
    halves = [portfolio.mean(0.0, 0.5, top).value for top in (False, True)]
    return unopposed(portfolio, np.isinf(np.hstack(halves)), [True])


def far_values(portfolio: Portfolio) -> tuple[Floats, Floats]:
    """Depths as far as every law can be read, and the comonotonic sum at each: bottom, and top."""
    total = Comonotonic(portfolio)
    depths = ladder(max(total.least_depth(top) for top in (False, True)))
    return depths, np.array([total.quantile(depths, top, top) for top in (False, True)])


def slight_remainder(portfolio: Portfolio, depths: Floats, terms: Floats) -> float:
    """What the terms beyond the laws' cuts come to, if that is no more than rounding.

    Cut and whole laws differ on an event of probability under ``rare``. There a convex function of
    the sum has no greater a mean than on the comonotonic sum's outermost ``rare``.
    """
    rare = 4 * CUT * portfolio.n_risks
    if depths[-1] > rare or not np.isfinite(terms).all():
        return math.inf
    beyond = 2 * math.e * terms[depths < math.e * rare].sum() + far_tail(depths, terms).remainder
    return float(beyond) if beyond <= SUM_ERROR * terms.max() else math.inf
