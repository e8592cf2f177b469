"""What the searches over independent blocks share: each block's total, and the coupling."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from gpu_ra._laws.empirical.samples import Sample
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.run import Run
from gpu_ra._model.state import State
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._problem.knowledge.independent import Independent
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._solve.states.coupling import Part, columns_of
from gpu_ra._sums.bounded import Discrete, Lattice, quantiles
from gpu_ra._types import Floats

#: A block's total is read in this many slices, and a sum on this many points. More are taken for a
#: finer tolerance, up to so many times as many.
_SLICES, _POINTS, _MOST_REFINED = 2**12, 2**18, 16
_HURRIED = 1 / 16
_DEEPEST_LOGIT = 27.0
_LOST = 1e-5  # of the lesser of the tail's mass and the rest: what may lie under the lattice
_ROWS = 2**15  # of the coupling


class Together:
    """A block's comonotonic total, in thin slices from the top down."""

    def __init__(self, laws: Portfolio, n_slices: int, cuts: Sequence[float] = ()) -> None:
        breaks = laws.breaks(top=True)
        depths = special.expit(np.linspace(-_DEEPEST_LOGIT, _DEEPEST_LOGIT, n_slices))
        depths = depths[:0] if laws.all_atoms and breaks.size < 4 * n_slices else depths
        depths = np.unique(
            np.concatenate([[0, 1], depths, cuts, breaks[:: 1 + breaks.size // (4 * n_slices)]])
        )
        self.depths, self.weights = depths, np.diff(depths)
        tops, bottoms = depths[:-1], depths[1:]
        mean = laws.mean(tops, bottoms, top=True)
        ends = laws.quantile(bottoms, True, True), laws.quantile(tops, True, False)
        self.least, self.low, self.high, self.most = (
            total(laws, x, side)
            for x, side in ((ends[0], -1), (mean.low, -1), (mean.high, 1), (ends[1], 1))
        )

    def above(self) -> Discrete:
        """A law that is greater in increasing convex order, but for the ``excess``."""
        return spread(self.least, self.high, self.most, self.weights)

    def excess(self) -> float:
        """What an unbounded top slice has beyond its least value."""
        return (
            float(self.weights[0] * (self.high[0] - self.least[0]))
            if np.isinf(self.most[0])
            else 0.0
        )


class BlocksSearch(Bracket):
    def __init__(self, request: Request, name: str) -> None:
        super().__init__(request, f"blocks, {name}")
        known = self.problem.knowledge
        assert isinstance(known, Independent)
        self._places = [np.array(block) for block in known.blocks]

    def begin(self) -> None:
        self.blocks = [self.portfolio.of_risks(places) for places in self._places]
        finer = min(max(DEFAULT_RTOL / self.run.settings.tolerance, 1), _MOST_REFINED)
        finer = _HURRIED if self.halted() else finer
        self.n_slices, self.n_points = int(_SLICES * math.sqrt(finer)), int(_POINTS * finer)

    def lattice(self, laws: Sequence[Discrete], mass: float, top: float | None = None) -> Lattice:
        """By default it ends where the sum has under half of ``mass`` left."""
        if top is None:
            top = sum(float(quantiles(law, [mass / (2 * len(laws))])[0]) for law in laws)
        return Lattice.covering(laws, top, _LOST * max(1 - mass, 1e-6), self.n_points)

    def couple(self, parts: Sequence[Part]) -> None:
        """Each block's rows are paired with the others' by a Sobol sequence.

        That is far nearer to independence than a shuffle of as many rows.
        """
        sizes = (x.n_observations or 1 for x in self.portfolio.laws if isinstance(x, Sample))
        unit = math.lcm(*sizes)
        n_rows = unit * max(_ROWS // unit, 1) if unit <= 32 * _ROWS else _ROWS
        blocks, places, n_risks = self.blocks, self._places, self.portfolio.n_risks

        def columns(run: Run) -> Floats:
            from scipy.stats import qmc

            points = qmc.Sobol(len(blocks), seed=0).random_base2((n_rows - 1).bit_length())
            dense = np.empty((n_risks, n_rows))
            for laws, part, risks, own in zip(
                blocks, parts, places, points[:n_rows].T, strict=True
            ):
                values = columns_of(run, State(1.0, laws), part, n_rows)
                ranked = np.argsort(values.sum(axis=0), kind="stable")
                dense[risks] = values[:, ranked[np.argsort(np.argsort(own))]]
            return dense

        self.coupling = assembled(self.run, columns, (n_rows, n_risks), self.portfolio.given_names)
        self.mark(n_rows)


def total(laws: Portfolio, values: Floats, side: int) -> Floats:
    """The sum over the risks, rounded down or up."""
    with np.errstate(all="ignore"):
        rounding = of_additions(laws.n_risks) * laws.total(abs(values)) * (laws.n_risks > 1)
        exact = laws.whole_numbers & (values % 1 == 0).all(axis=0)
        return np.asarray(
            laws.total(values) + side * np.where(exact | np.isinf(rounding), 0, rounding)
        )


def spread(least: Floats, means: Floats, most: Floats, weights: Floats) -> Discrete:
    """Each part is split between its ends, which is the most that it can be in convex order.

    One with no least value takes its greatest, and one with no greatest takes its least.
    """
    with np.errstate(all="ignore"):
        shares = np.nan_to_num((means - least) / (most - least)).clip(0, 1)
    shares = np.where(np.isinf(least), 1.0, np.where(np.isinf(most), 0.0, shares))
    values, weights = np.append(least, most), np.append(1 - shares, shares) * np.tile(weights, 2)
    return values[weights > 0], weights[weights > 0]
