"""Laws whose quantile function is cut, scaled or joined from others'."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._laws.composite.segments import Segments
from gpu_ra._laws.law import Horizon, Law, side_by_side, stacked
from gpu_ra._numerics.decimals import snap_distance, snapped
from gpu_ra._types import EPSILON, Floats

_BESIDE_EDGE = np.array([-1e-11, 0, 1e-11])


class Piecewise(Law):
    """``laws`` one above the other, each with its share of the probability."""

    inherited = Horizon()  #: from a law that the pieces were worked out from

    def __init__(self, laws: Sequence[Law], masses: Sequence[Any]) -> None:
        self._pieces = [
            (law, mass) for law, mass in zip(laws, masses, strict=True) if np.all(mass > 0)
        ]
        self.description = {"pieces": [[law.description, mass] for law, mass in self._pieces]}

    def kind(self) -> Hashable:
        laws = [law for law, _ in self._pieces]
        # A stack can meet the edges of atoms, and those of segments need not be met.
        unbroken = all(
            x.smooth or x.stepped or isinstance(x, Segments) or not x.breaks(True).size
            for x in laws
        )
        return (Piecewise, *(law.kind() for law in laws)) if unbroken else self

    def stack(self, laws: Sequence["Piecewise"]) -> Law:
        places = list(zip(*(law._pieces for law in laws), strict=True))
        stacks = [stacked([law for law, _ in own]) for own in places]
        return Piecewise(stacks, [np.array([[mass] for _, mass in own]) for own in places])

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        pieces, onward = list(self._from(top)), upper != top
        p, stacked = (
            np.broadcast_arrays(np.asarray(p, np.float64), pieces[0][1])[0],
            np.ndim(pieces[0][1]),
        )
        nudged = np.where(p >= 1, 2, p + snap_distance(p) * (1 if onward else -1))
        places = sum(nudged >= start if onward else nudged > start for *_, start in pieces[1:])
        values = np.empty(p.shape)
        for k, (law, mass, start) in enumerate(pieces):
            if (own := np.broadcast_to(places == k, p.shape)).any():
                asked = p if stacked else p[own]
                within = np.where(asked >= 1, 1, (asked - start) / mass)
                # An edge is met on the whole law's scale, not the piece's.
                if law.stepped:
                    further = snap_distance(asked) / mass - snap_distance(within.clip(0, 1))
                    within = within + further.clip(min=0) * (within < 1) * (1 if onward else -1)
                elif not law.smooth:
                    within = snapped(within, law.breaks(top), snap_distance(asked) / mass)
                found = law.quantile(within.clip(0, 1), top, upper)
                values[own] = found[own] if stacked else found
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        start, stop, _ = np.broadcast_arrays(start, stop, self._pieces[0][1])
        total = np.zeros((2, *start.shape))
        for (law, mass, edge), whole in zip(
            self._from(top), self._wholes[:: -1 if top else 1], strict=True
        ):
            first, last = (np.clip((p - edge) / mass, 0, 1) for p in (start, stop))
            if not whole and (last - first == 1).any():
                whole += [law.integral(0.0, 1.0, top)]
            parts = np.array([x + 0 * first for x in (whole[0] if whole else (0.0, 0.0))])
            if (some := (last > first) & (last - first < 1)).any() and np.ndim(mass):
                parts[:] = law.integral(first, last, top)
            elif some.any():
                parts[:, some] = law.integral(first[some], last[some], top)
            total += np.where(last > first, mass * parts, 0.0)
        # Probabilities are rounded on their way into a piece.
        ends = sum(
            p * abs(np.nan_to_num(self.quantile(p, top, top), posinf=0, neginf=0))
            for p in (start, stop)
        )
        return total[0], total[1] + 8 * EPSILON * ends

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return np.asarray(sum(mass * law.beyond(x, top, inclusive) for law, mass in self._pieces))

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        value, error = sum(
            mass * np.array(law.expectation(function)) for law, mass in self._pieces
        ) + np.zeros(2)
        return float(value), float(error)

    def modes(self) -> tuple[Any, Any]:
        law, mass = self._pieces[-1]
        return 1 - mass * (1 - law.modes()[0]), 0.0

    def breaks(self, top: bool = False) -> Floats:
        each = [
            np.ravel(
                edge + mass * side_by_side([0.0, (law.kinks if law.stepped else law.breaks)(top)])
            )
            for law, mass, edge in self._from(top)
        ]
        edges = np.unique(np.concatenate(each))
        return edges[(edges > 0) & (edges < 1)]

    def kinks(self, top: bool) -> Floats:
        each = [(edge, edge + mass * law.kinks(top)) for law, mass, edge in self._from(top)]
        return side_by_side([part for both in each for part in both])

    def least_depth(self, top: bool) -> Any:
        law, mass, _ = next(self._from(top))
        return np.maximum(law.least_depth(top) * mass, super().least_depth(top))

    def probability_error(self, top: bool) -> Any:
        law, mass, _ = next(self._from(top))
        return law.probability_error(top) * mass

    def horizon(self, top: bool = True) -> Horizon:
        law, mass, _ = next(self._from(top))
        own = law.horizon(top)
        return self.inherited if top and self.inherited.depth else own.at(own.depth * mass)

    @cached_property
    def _wholes(self) -> list[list[Any]]:
        """Each piece's own integral and its error, once they have been needed."""
        return [[] for _ in self._pieces]

    def _from(self, top: bool) -> Iterator[tuple[Law, Any, Any]]:
        """Each piece from one end, with its mass and the mass before it."""
        start = 0.0
        for law, mass in self._pieces[:: -1 if top else 1]:
            yield law, mass, start
            start = start + mass


class Clipped(Law):
    """``scale * X + shift``, held between ``least`` and ``most``."""

    def __init__(self, law: Law, scale: Any, shift: Any, least: Any, most: Any = np.inf) -> None:
        self._law, self._scale, self._shift, self._ends = law, scale, shift, (least, most)
        self.description = {"clipped": law.description, "by": [scale, shift, least, most]}

    def kind(self) -> Hashable:
        return Clipped, self._law.kind()

    def stack(self, laws: Sequence["Clipped"]) -> Law:
        terms = np.array([[law._scale, law._shift, *law._ends] for law in laws]).T[..., None]
        return Clipped(stacked([law._law for law in laws]), *terms)

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        return self._of(self._law.quantile(p, top, upper))

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        near, far = self._ends[:: -1 if top else 1]
        first, last = (np.clip(self._edge(end, top), start, stop) for end in (near, far))
        value, error = (
            np.where(last > first, x, 0.0) for x in self._law.half_integral(first, last, top)
        )
        terms = np.array(
            np.broadcast_arrays(
                np.where(first > start, near * (first - start), 0.0),
                np.where(stop > last, far * (stop - last), 0.0),
                self._scale * value,
                self._shift * (last - first),
            )
        )
        sizes = np.nan_to_num(abs(terms), posinf=0).sum(axis=0)
        return terms.sum(axis=0), self._scale * error + 8 * EPSILON * sizes

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        x, sign = np.asarray(x, dtype=np.float64), -1 if top else 1
        mass = self._law.beyond((x - self._shift) / self._scale, top, inclusive)
        near, far = (
            sign * x >= sign * end if inclusive else sign * x > sign * end
            for end in self._ends[::sign]
        )
        return np.where(far, 1.0, np.where(near, mass, 0.0))

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        return self._law.expectation(lambda x: function(self._of(x)))

    def modes(self) -> tuple[Any, Any]:
        # An atom at the bottom is the limit of a falling density. One at the top is not.
        return np.where(self._ends[1] == np.inf, self._law.modes()[0], np.inf), 0.0

    def horizon(self, top: bool = True) -> Horizon:
        own, sign = self._law.horizon(top), 1 if top else -1
        if not own.depth:
            return own
        last = self._law.quantile(own.depth, top, top) * self._scale + self._shift
        return Horizon() if sign * last >= sign * self._ends[top] else own

    def breaks(self, top: bool = False) -> Floats:
        return self._law.breaks(top)

    def kinks(self, top: bool) -> Floats:
        # An edge is found only to within rounding, so the flat part starts just beyond it.
        edges = (self._edge(end, top) * (1 + _BESIDE_EDGE) for end in self._ends)
        return side_by_side([self._law.kinks(top), *edges])

    def least_depth(self, top: bool) -> Any:
        return self._law.least_depth(top)

    def probability_error(self, top: bool) -> Any:
        return self._law.probability_error(top)

    def _of(self, values: Floats) -> Floats:
        return np.asarray(np.clip(self._scale * values + self._shift, *self._ends))

    def _edge(self, end: Any, top: bool) -> Floats:
        """The probability, from one side, at which the law passes one of its ends."""
        finite = (np.where(np.isinf(end), 0.0, end) - self._shift) / self._scale
        return np.where(np.isinf(end), (end > 0) != top, self._law.beyond(finite, top))
