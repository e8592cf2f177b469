"""A tail search that tries the mixing theorem first, and rearranges only if that leaves a gap."""

import math
from functools import partial

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.tasks import Task
from gpu_ra._proofs import mixing
from gpu_ra._proofs.peeling import Peel
from gpu_ra._solve.tail import stand_in
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._solve.tail.witness import witness
from gpu_ra._types import Floats

_AIM = 0.9  # of the width that is wanted, which leaves the rest to rounding
#: A checker's integrals are coarser than ours, so its evidence aims lower by this share of the
#: distance from the medians; or for a threshold, it covers less by this share of the probability.
_EASED_VALUE, _EASED_MASS = 1e-5, 3e-4
#: A bracket that the theorem brings within this share of its value gets no grid of more cells.
_SHARP, _VAST_CELLS = 1e-5, 2**24

_NONE = End.by(Source.RANGE, -math.inf), None


class TheoremSearch(TailSearch):
    """The theorem's end is taken last, so that it cannot hide what more rows still gain."""

    def refine(self) -> Task[Status]:
        self.show("mixing theorem")
        end, parts = yield from self._prove(_AIM * self._allowed())
        sharp = _SHARP * abs(self.upper)
        if self.agreed(end.value) == -math.inf and self._allowed() < sharp / 10:
            end, parts = yield from self._prove(sharp)
        width, status = self.upper - self.agreed(end.value), Status.BY_THEOREM
        if self.upper - width <= 0 <= self.upper and not self.decision and width <= self.negligible:
            status = Status.NEAR_ZERO
        elif self._allowed() < width <= 2 * sharp and self.agreed(self._needs_a_vast_grid()):
            self.rows_needed = self.first_rows()
            status = Status.NO_GAIN if self._fits(self.rows_needed) else Status.NO_MEMORY
        elif not width <= self._allowed():
            status = yield from super().refine()
        if self.raise_lower(end):
            self._total, self.parts, self._rows, self.rounding = self.lower, parts, 0, 0.0
            self.coupling = witness(self.run, self.portfolio, self.tail, self.lower)
            self.mark(0)
        return Status.BY_THEOREM if self.closed() and not self._rows else status

    def estimate(self) -> float:
        return super().estimate() if self._rows else self.upper

    def _allowed(self) -> float:
        """The widest bracket that would count as closed."""
        return self.target() / (1 + self.run.settings.tolerance * (self.decision is None))

    def _needs_a_vast_grid(self) -> bool:
        n_rows = max(_VAST_CELLS // self.portfolio.n_risks, 1) * int(self.portfolio.counts.min())
        return not self.outer.grid_error(n_rows) < self._allowed()

    def _prove(self, widest: float) -> Task[tuple[End, Floats | None]]:
        """A lower end, and each law's mean in the rows that attain it, if a centre of rows does."""
        outer, portfolio = self.outer, self.portfolio
        mass, (falls, rises) = self.tail.mass, portfolio.monotone(self.tail.mass)
        eased = mass - _EASED_MASS * min(mass, self.tail.outside) * bool(self.decision)
        if not math.isfinite(self.upper):
            return _NONE
        if rises.all() and not (falls.all() and outer.held_to_width):
            lower, parts = mixing.rising_end(portfolio, mass)
            return End.by(Source.RISING, lower, mass=eased), parts
        if falls.all():
            lower, parts = mixing.falling_end(outer, widest)
            low, middle, high = portfolio.counts @ portfolio.quantile(np.array([0.25, 0.5, 0.75]))
            ease = _EASED_VALUE * max(abs(lower - middle), 0.01 * (high - low))
            target, rise = lower - ease, ease / 4
            if outer.held_to_width:
                target, rise = outer.peel.target, rise / 1000
            elif self.decision:
                target = self.decision.threshold
            stages = partial(Peel.stages, portfolio, eased, target, rise)
            return End.by(Source.PEEL, lower, mass=eased, target=target, stages=stages), parts
        if self.agreed(not outer.settled or outer.held_to_width):
            return _NONE
        found, self.sweeps = yield from stand_in.lower_end(self, falls, self.upper, widest)
        return found or _NONE
