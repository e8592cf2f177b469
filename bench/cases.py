"""The portfolios that are timed, all at level 0.99. Pareto(θ) is ``lomax(θ)``."""

from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.99


class Case(NamedTuple):
    name: str
    shapes: np.ndarray
    n_rows: int  #: of the baseline
    exact: float

    def marginals(self):
        frozen = {shape: stats.lomax(shape) for shape in set(self.shapes)}
        return [frozen[shape] for shape in self.shapes]


SIX = [
    Case("8 × θ=2", np.full(8, 2.0), 100_000, 141.666295),
    Case("56 × θ=2", np.full(56, 2.0), 100_000, 1053.954954),
    Case("648 × θ=2", np.full(648, 2.0), 50_000, 12301.996139),
    Case("100, θ 0.6 to 0.4", np.linspace(0.6, 0.4, 100), 65_536, 1.207550338e9),
    Case("100, θ 1.5 to 0.5", np.linspace(1.5, 0.5, 100), 65_536, 2612575.67),
    Case("100, θ 1.6 to 1.4", np.linspace(1.6, 1.4, 100), 65_536, 6188.96605),
]
THOUSAND = Case("1,000, θ 1.5 to 0.5", np.linspace(1.5, 0.5, 1000), 2**17, 146_835_442)


def paretos(n_risks):
    return [stats.lomax(shape) for shape in np.linspace(1.5, 0.5, n_risks)]
