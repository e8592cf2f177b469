"""How n copies of a law divide into tails that oppose each other and a body that may mix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._laws.law import Law
from gpu_ra._numerics.roots import half_nodes, last_true
from gpu_ra._types import Floats

_SMALLEST = 1e-300
_NO_WIDTH = 1e-9
_EXACT = 1e-80  # a law that reaches this far is a formula, and holds all the way


class Split:
    """H, D and c_n of Bernard, Jiang and Wang (2014), (3.1), (3.2) and (3.14)."""

    def __init__(self, law: Law, n_risks: int) -> None:
        self.law, self._n = law, n_risks

    def h(self, x: Any, after: bool = True) -> Floats:
        """The sum when one risk is at depth x from the top, and the others at (n - 1)x."""
        x, others = np.asarray(x, dtype=np.float64), self._n - 1
        with np.errstate(all="ignore"):
            small = others * self.law.quantile(others * x, False, after) if others else 0.0
            return self.law.quantile(x, True, not after) + small

    def h_integral(self, start: Floats, stop: Floats) -> Floats:
        """The integral of H, and its error."""
        small = self.law.integral((self._n - 1) * start, (self._n - 1) * stop)
        return np.add(self.law.integral(start, stop, top=True), small)

    def d(self, a: Any) -> Floats:
        """The mean sum in the body."""
        a = np.asarray(a, dtype=np.float64)
        mean = self._n * self.law.mean(a, np.maximum(1 - (self._n - 1) * a, a), top=True).value
        if self.law.smooth or not (closed := 1 - self._n * a < _NO_WIDTH).any():
            return mean
        # As the body closes on a jump, one part in n of it lies above the jump.
        return np.where(closed, self.h(1 / self._n, after=False), mean)

    @cached_property
    def first_root(self) -> float:
        """c_n: sought in logarithms, as it can be 1e-52, and short of the false root at 1/n."""
        start = self.law.least_depth(True) if self.law.least_depth(True) > _EXACT else _SMALLEST
        logits = np.append(np.linspace(special.logit(start), -20, 80), np.linspace(-19.9, 10, 300))
        grid = special.expit(logits) / self._n

        with np.errstate(all="ignore"):
            leads = self.h(grid) - self.d(grid)
        grid, leads = grid[np.isfinite(leads)], leads[np.isfinite(leads)]
        leads[0] -= 1e-13 * abs(self.h(grid[0]))  # H and D may start out equal, but for rounding
        behind = np.flatnonzero(leads <= 0)
        if behind.size == 0:
            return 1 / self._n
        if behind[0] == 0:
            return 0.0
        return float(last_true(lambda c: self.h(c) > self.d(c), *grid[behind[0] - 1 :][:2]))

    def falls_up_to(self, limit: float) -> float:
        """How far towards ``limit`` H is seen not to increase, on a fine scan."""
        if limit == 0 or (self.law.traits().falls_above(0.0) and limit <= self.first_root):
            return limit
        breaks = self.breaks()
        nodes = np.union1d(
            2 * limit * half_nodes(self.least_depth() / limit), breaks[breaks < limit]
        )
        values = np.stack([self.h(nodes[:-1]), self.h(nodes[1:], after=False)], axis=1).ravel()
        with np.errstate(all="ignore"):
            rises = np.flatnonzero(np.diff(values) > 1e-12 * abs(values[1:]))
        return limit if rises.size == 0 else float(nodes[rises[0] // 2]) * bool(rises[0])

    def breaks(self) -> Floats:
        return np.append(self.law.breaks(top=True), self.law.breaks() / max(self._n - 1, 1))

    def least_depth(self) -> Any:
        return max(self.law.least_depth(True), self.law.least_depth(False))
