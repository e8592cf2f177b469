"""A tail search that tries the mixing theorem first, and rearranges only if that leaves a gap."""

import math

from gpu_ra._matrix.tasks import Task
from gpu_ra._proofs import mixing
from gpu_ra._solve.bracket import BY_THEOREM, NEAR_ZERO
from gpu_ra._solve.tail import stand_in
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._solve.tail.witness import witness

_AIM = 0.9  # of the width that is wanted, which leaves the rest to rounding


class TheoremSearch(TailSearch):
    """The theorem's end is taken last, so that it cannot hide what more rows still gain."""

    def refine(self) -> Task[str]:
        self.show("mixing theorem")
        proven, parts = self.run.ring.agree((yield from self._prove()))
        width, reason = self.upper - proven, BY_THEOREM
        if proven <= 0 <= self.upper and self.threshold is None and width <= self.negligible:
            reason = NEAR_ZERO
        elif not width <= self._allowed():
            reason = yield from super().refine()
        if proven > self.lower:
            self.lower = self._attained = proven
            self.parts, self._rows, self.rounding = parts, 0, 0.0
            names = self.portfolio.given_names
            self.coupling = witness(self.run, self.oriented, self.tail, proven, names)
            self.mark(0)
        return BY_THEOREM if self.closed() and not self._rows else reason

    def estimate(self) -> float:
        return super().estimate() if self._rows else self.upper

    def _allowed(self) -> float:
        """The widest bracket that would count as closed."""
        return self.target() / (1 + self.run.settings.tolerance * (self.threshold is None))

    def _prove(self) -> Task[mixing.End]:
        outer, widest = self.outer, _AIM * self._allowed()
        falls, rises = self.oriented.monotone(self.tail.mass)
        if not math.isfinite(self.upper):
            return -math.inf, None
        if rises.all() and not (falls.all() and outer.held_to_width):
            return mixing.rising_end(self.oriented, self.tail.mass)
        if falls.all():
            return mixing.falling_end(outer, widest)
        if not (outer.settled and stand_in.companions(self.oriented, falls)) or outer.held_to_width:
            return -math.inf, None
        peeled, centre = self.run.ring.agree(mixing.mixable_centre(outer, widest / 4))
        if centre is None:
            return peeled, None
        allowed = widest - (self.upper - centre.mean)
        task = stand_in.shortfall(self.run, self.name, self.oriented, falls, centre, allowed)
        shortfall, self.sweeps = yield from task
        return min(peeled, centre.mean - shortfall - centre.rounding), centre.means
