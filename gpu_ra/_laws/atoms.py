"""Laws on finitely many values: samples, weighted atoms and enumerated discrete laws."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._laws.law import Law, Traits, snap_distance
from gpu_ra._types import EPSILON, Floats


class _Side(NamedTuple):
    """The atoms from one end of the law inwards."""

    values: Floats
    edges: Floats  #: the probability before each atom, then 1
    areas: Floats  #: the integral of the quantile function up to each edge
    sizes: Floats  #: the same for its absolute value


class Atoms(Law):
    """Values with positive weights, which need not be sorted, distinct or normalised."""

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        self.n_observations = values.size if weights is None else None
        if weights is None:
            self.values, counts = np.unique(values, return_counts=True)
            self._weights = counts.astype(np.float64)
        else:
            self.values, places = np.unique(values[weights > 0], return_inverse=True)
            self._weights = np.bincount(places, weights[weights > 0]).astype(np.float64)
        self.weights: Floats = self._weights / self._weights.sum()
        self.known = Traits()
        digest = hashlib.sha256(self.values.tobytes() + self._weights.tobytes()).hexdigest()
        self.description = {"sample" if weights is None else "atoms": values.size, "sha256": digest}

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        side, p = self._side(top), np.asarray(p, dtype=np.float64)
        if upper != top:  # at an edge, take the atom further from this side's end
            places = np.searchsorted(side.edges[1:-1], p + snap_distance(p), side="right")
        else:
            places = np.searchsorted(side.edges[1:-1], p - snap_distance(p), side="left")
        values: Floats = np.where(p >= 1, side.values[-1], side.values[places])
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        side = self._side(top)

        def up_to(p: Floats) -> tuple[Floats, Floats]:
            k = np.searchsorted(side.edges[1:-1], p, side="left")
            area = side.areas[k] + (p - side.edges[k]) * side.values[k]
            return area, side.sizes[k] + p * abs(side.values[k])

        (first, small), (last, large) = up_to(start), up_to(stop)
        rounding = 4 * EPSILON + self.values.size * float(np.finfo(np.longdouble).eps)
        return last - first, np.where(stop > start, rounding * (small + large), 0.0)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        below = np.searchsorted(self.values, x, side="right" if inclusive != top else "left")
        mass: Floats = self._side(top).edges[self.values.size - below if top else below]
        return mass

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        terms = self.weights * function(self.values)
        return float(terms.sum()), 64 * EPSILON * float(abs(terms).sum())

    def breaks(self, top: bool = False) -> Floats:
        return self._side(top).edges[1:-1]

    def traits(self) -> Traits:
        return self.known

    def negated(self) -> "Atoms":
        mirror = Atoms(-self.values, self._weights)
        mirror.n_observations = self.n_observations
        return mirror

    def tail(self, mass: float, top: bool) -> tuple[Floats, Floats]:
        """The atoms within ``mass`` of one end, from that end inwards, and their shares of it."""
        side = self._side(top)
        count = int(np.searchsorted(side.edges[:-1], mass - snap_distance(mass), side="left"))
        return side.values[:count], np.diff(np.append(side.edges[:count], mass)) / mass

    def _side(self, top: bool) -> _Side:
        return self._from_top if top else self._from_bottom

    @cached_property
    def _from_bottom(self) -> _Side:
        return _accumulate(self.values, self._weights)

    @cached_property
    def _from_top(self) -> _Side:
        return _accumulate(self.values[::-1].copy(), self._weights[::-1])


def _accumulate(values: Floats, weights: Floats) -> _Side:
    wide = weights.astype(np.longdouble)
    total = np.cumsum(wide)[-1]
    edges, areas, sizes = (
        np.append(0.0, (np.cumsum(terms) / total).astype(np.float64))
        for terms in (wide, wide * values, wide * abs(values))
    )
    return _Side(values, edges, areas, sizes)
