"""Laws on finitely many values: samples, weighted atoms and enumerated discrete laws."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from gpu_ra._engine.laws import POLYNOMIAL_SIZE
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.law import Horizon, Law, Traits
from gpu_ra._laws.stored import Panelled
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import EPSILON, Floats, Integers

_STACKED_ATOMS = 2**16  # a larger law gains less from a stack than the copy costs


class _Side(NamedTuple):
    """The atoms from one end of the law inwards."""

    values: Floats
    edges: Floats  #: the probability before each atom, then 1
    areas: Floats  #: the integral of the quantile function up to each edge
    sizes: Floats  #: the same for its absolute value


class Atoms(Law):
    """Values with positive weights, which need not be sorted, distinct or normalised."""

    stepped = knows_variance = True
    inherited = Horizon()  #: from the samples that these atoms were made of

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        self.n_observations = values.size if weights is None else None
        if weights is None:
            self.values, counts = np.unique(values, return_counts=True)
            self._weights = counts.astype(np.float64)
        elif (values[1:] > values[:-1]).all() and (weights > 0).all():
            self.values, self._weights = np.array(values), weights.astype(np.float64)
        else:
            self.values, places = np.unique(values[weights > 0], return_inverse=True)
            self._weights = np.bincount(places, weights[weights > 0]).astype(np.float64)
        self.weights: Floats = self._weights / self._weights.sum()
        self.known = Traits()
        self.description = {
            "sample" if weights is None else "atoms": values.size,
            "sha256": digest(self.values, self._weights),
        }

    def kind(self) -> Hashable:
        return Atoms if self.values.size <= _STACKED_ATOMS else self

    def stack(self, laws: Sequence["Atoms"]) -> Law:
        return _Stack(laws)

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        if upper != top:  # at an edge, take the atom further from this side's end
            places = self._place(p + snap_distance(p), top, "right")
        else:
            places = self._place(np.where(p >= 1, 2, p - snap_distance(p)), top, "left")
        return np.asarray(self._steps(top)[0][places])

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        side = self._side(top)

        def up_to(p: Floats) -> tuple[Floats, Floats]:
            k = self._place(p, top, "left")
            area = side.areas[k] + (p - side.edges[k]) * side.values[k]
            return area, side.sizes[k] + p * abs(side.values[k])

        (first, small), (last, large) = up_to(start), up_to(stop)
        rounding = _rounding(self.values.size)
        return last - first, np.where(stop > start, rounding * (small + large), 0.0)

    def horizon(self, top: bool = True) -> Horizon:
        if not (top and (size := self.n_observations)):
            return self.inherited if top else Horizon()
        why = f"its sample has {size:,} values, so its greatest stands for the whole tail"
        return Horizon(1 / size, why)

    def listed(self) -> tuple[Floats, Floats | None]:
        """The ascending values, and their weights unless those are equal."""
        return self.values, self._weights

    def ends(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @property
    def on_gpu(self) -> bool:
        return False

    def is_few(self, most: int) -> bool:
        """Whether there are known to be no more atoms than this."""
        return self.values.size <= most

    def is_whole(self) -> bool:
        """Whether every value is a whole number."""
        return bool((self.values % 1 == 0).all())

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        below = np.searchsorted(self.values, x, side="right" if inclusive != top else "left")
        mass: Floats = self._steps(top)[1][self.values.size - below if top else below]
        return mass

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        terms = self.weights * function(self.values)
        return float(terms.sum()), 64 * EPSILON * float(abs(terms).sum())

    def variance(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            centre = (self.weights * self.values).sum()
            centre += (self.weights * (self.values - centre)).sum()
            return self.expectation(lambda x: (x - centre) ** 2)

    def breaks(self, top: bool = False) -> Floats:
        return self._steps(top)[1][1:-1]

    def traits(self) -> Traits:
        return self.known

    def negated(self) -> "Atoms":
        return self.mapped(np.negative)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Atoms":
        image = Atoms(function(self.values), self._weights)
        image.n_observations, image.inherited = self.n_observations, self.inherited
        return image

    def tail(self, mass: float, top: bool) -> tuple[Floats, Floats]:
        """The atoms within ``mass`` of one end, from that end inwards, and their shares of it."""
        values, edges = self._steps(top)
        count = int(np.searchsorted(edges[:-1], mass - snap_distance(mass), side="left"))
        return values[:count], np.diff(np.append(edges[:count], mass)) / mass

    def _place(self, p: Floats, top: bool, side: Literal["left", "right"]) -> Integers:
        """The atom that holds p. On an edge, ``side`` chooses as in ``searchsorted``."""
        return np.searchsorted(self._steps(top)[1][1:-1], p, side=side)

    def _steps(self, top: bool) -> tuple[Floats, Floats]:
        """A side's values and edges, without the cost of its integrals."""
        return (self.values[::-1], self._top_edges) if top else (self.values, self._bottom_edges)

    def _side(self, top: bool) -> _Side:
        return self._from_top if top else self._from_bottom

    @cached_property
    def _bottom_edges(self) -> Floats:
        return _running(self._weights)[0]

    @cached_property
    def _top_edges(self) -> Floats:
        return _running(self._weights[::-1])[0]

    @cached_property
    def _from_bottom(self) -> _Side:
        return _Side(*self._steps(False), *_running(self._weights, self.values))

    @cached_property
    def _from_top(self) -> _Side:
        return _Side(*self._steps(True), *_running(self._weights[::-1], self.values[::-1]))


class _Stack(Panelled):
    """Laws of atoms, end to end."""

    stepped = True

    def panels(self, top: bool) -> tuple[Integers, list[Any]]:
        values, edges = self._joined(top, lambda weights, x: [x, _running(weights)[0][:, :-1]])
        constant = np.full(values.size, -1, np.int32), np.zeros((1, POLYNOMIAL_SIZE))
        return np.outer(self._sizes, [not top, top]), [edges, values, values, *constant]

    def running_areas(self, top: bool) -> Floats:
        def of(weights: Floats, values: Floats) -> list[Floats]:
            areas, sizes, edges = (x[:, :-1] for x in _running(weights, values) + _running(weights))
            return [areas, _rounding(values.shape[1]) * (sizes + edges * abs(values))]

        return self._joined(top, of).T

    def breaks(self, top: bool = False) -> Floats:
        edges = self._edges(top)
        return np.unique(edges[(edges > 0) & (edges < 1)])

    def kinks(self, top: bool) -> Floats:
        found = np.ones((self._sizes.size, self._sizes.max()))
        found[np.arange(found.shape[1]) < self._sizes[:, None]] = self._edges(top)
        return found[:, 1:]

    def _edges(self, top: bool) -> Floats:
        return np.asarray(self.batch(select_engine("numpy"), top).edges)

    @cached_property
    def _sizes(self) -> Integers:
        return np.array([law.values.size for law in self._laws])

    def _joined(self, top: bool, two_lines: Callable[[Floats, Floats], list[Floats]]) -> Floats:
        """Made from the weights and values from one end, for all the laws of a size at a time."""
        found, starts = np.empty((2, self._sizes.sum())), np.cumsum(self._sizes) - self._sizes
        for size in np.unique(self._sizes).tolist():
            rows = np.flatnonzero(self._sizes == size)
            both = np.array([(self._laws[k]._weights, self._laws[k].values) for k in rows.tolist()])
            own = two_lines(*both[..., :: -1 if top else 1].swapaxes(0, 1))
            found[:, starts[rows, None] + np.arange(size)] = own
        return found


def halves(laws: Sequence[Atoms], top: bool) -> tuple[Integers, Floats, Floats]:
    """From one end to well past the median: each atom's law, its edge and its value."""
    sizes, (edges, values, *_) = _Stack(laws).panels(top)
    near = edges <= 0.75
    return np.repeat(np.arange(len(laws)), sizes[:, int(top)])[near], edges[near], values[near]


def _rounding(n_atoms: int) -> float:
    """Of running sums, beside their terms."""
    return 4 * EPSILON + n_atoms * float(np.finfo(np.longdouble).eps)


def digest(values: Floats, weights: Floats) -> str:
    hashed = hashlib.sha256(values.data)
    hashed.update(weights.data)
    return hashed.hexdigest()


def _running(weights: Floats, values: Floats | None = None) -> list[Floats]:
    """Along the last axis, from 0: the probability, or else the two integrals of a ``_Side``."""
    wide = weights.astype(np.longdouble)
    masses = np.cumsum(wide, axis=-1)
    sums = (
        [masses]
        if values is None
        else [np.cumsum(wide * x, axis=-1) for x in (values, abs(values))]
    )
    found = np.zeros((len(sums), *weights.shape[:-1], weights.shape[-1] + 1))
    for line, own in zip(found, sums, strict=True):
        line[..., 1:] = own / masses[..., -1:]
    return list(found)
