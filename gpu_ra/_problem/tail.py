"""``Tail``: which part of the laws a VaR or range VaR depends on."""

from dataclasses import dataclass

from gpu_ra._matrix.grids import Grid
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._types import Floats


@dataclass(frozen=True)
class Tail:
    """The part of the laws that a measure depends on: the top for a worst case, else the bottom."""

    worst: bool
    mass: float
    outside: float  #: 1 - mass, with its own precision
    width: float = 0.0  #: of the range of a range VaR; 0 for VaR

    @classmethod
    def at(cls, worst: bool, p: float, q: float) -> "Tail":
        return cls(True, 1 - p, p, q - p) if worst else cls(False, q, 1 - q, q - p)

    @property
    def sign(self) -> float:
        return 1.0 if self.worst else -1.0

    def grid(self, inner: bool = True) -> Grid:
        """The grid that errs towards the body of each law, or else away from it."""
        kind = "lower" if inner == self.worst else "upper"
        below, above = (self.outside, 0.0) if self.worst else (0.0, self.outside)
        return Grid(below, self.mass, above, kind)

    def measure(self, sums: Floats) -> float:
        """The least of equally likely sums, or the mean of the least that fill the range."""
        return mean_of_least(sums, self.width / self.mass)
