"""Which cells of two grids may be paired under X ≤ Y.

Rounding both laws down does not round the problem down: it can loosen the constraint. So the
constraint is put on whole cells, either so that it surely holds or so that it possibly does.
"""

from typing import NamedTuple

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._types import Floats, Integers


class CellEnds(NamedTuple):
    """The least and greatest value in each cell of a grid."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, law: Law, below: float, mass: float, above: float, n_rows: int) -> "CellEnds":
        alone = Portfolio([law], np.zeros(1, np.int32), None)
        grids = (Grid(below, mass, above, kind) for kind in ("lower", "upper"))
        return cls(*(GridValues(alone, grid, n_rows).whole()[0] for grid in grids))


def pair_cells(engine: Engine, x: CellEnds, y: CellEnds, surely: bool) -> Integers:
    """For each cell of X, the cell of Y that the directional rule gives it.

    A cell may always take Y's cell of its own rank or a higher one, by sharing one rank within
    the two. It may take a lower one that lies wholly above it; or, unless ``surely``, partly.
    """
    ranks = np.arange(x.least.size, dtype=np.float64)
    lowest = np.searchsorted(y.least, x.most) if surely else np.searchsorted(y.most, x.least)
    partners = engine.match(engine.upload(np.minimum(lowest, ranks)), engine.upload(ranks))
    return np.asarray(engine.download(partners))
