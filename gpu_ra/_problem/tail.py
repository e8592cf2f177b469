"""``Tail``: the top part of the laws, on which a worst VaR or range VaR depends."""

from dataclasses import dataclass

from gpu_ra._matrix.grids import Grid
from gpu_ra._numerics.decimals import complement, difference
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._types import Floats


@dataclass(frozen=True)
class Tail:
    mass: float
    outside: float  #: 1 - mass, with its own precision
    width: float = 0.0  #: of the range of a range VaR; 0 for VaR

    @classmethod
    def above(cls, p: float, q: float) -> "Tail":
        return cls(complement(p), p, difference(q, p))

    @property
    def share(self) -> float:
        """Of the tail's rows, the lowest that are averaged."""
        return self.width / self.mass

    def grid(self, inner: bool = True, mirrored: bool = False) -> Grid:
        """The grid that errs towards the body of each law, or else away from it.

        For the ``mirrored`` laws it covers the bottom.
        """
        below, above = (0.0, self.outside) if mirrored else (self.outside, 0.0)
        return Grid(below, self.mass, above, "lower" if inner != mirrored else "upper")

    def key(self, mirrored: bool) -> str:
        """The words by which released checkpoints know its descents."""
        shares = f"mass={self.mass}, outside={self.outside}, width={self.width}"
        return f"Tail(worst={not mirrored}, {shares})"

    def measure(self, sums: Floats) -> float:
        """The least of equally likely sums, or the mean of the least that fill the range."""
        return mean_of_least(sums, self.share)
