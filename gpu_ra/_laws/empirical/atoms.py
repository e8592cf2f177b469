"""Laws on finitely many values: samples, weighted atoms and enumerated discrete laws."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from gpu_ra._laws.law import Horizon, Law, Traits
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._numerics.roots import keyed
from gpu_ra._types import EPSILON, Floats, Integers

_STACKED_ATOMS = 2**12  # a larger law gains less from a stack than the copy costs


class _Side(NamedTuple):
    """The atoms from one end of the law inwards."""

    values: Floats
    edges: Floats  #: the probability before each atom, then 1
    areas: Floats  #: the integral of the quantile function up to each edge
    sizes: Floats  #: the same for its absolute value


class _Steps(Law):
    """A quantile function of steps, which subclasses hold and find."""

    @property
    @abstractmethod
    def _n_atoms(self) -> Any: ...

    @abstractmethod
    def _steps(self, top: bool) -> tuple[Floats, Floats]:
        """A side's values and edges, without the cost of its integrals."""

    @abstractmethod
    def _side(self, top: bool) -> _Side: ...

    @abstractmethod
    def _place(self, p: Floats, top: bool, side: Literal["left", "right"]) -> Integers:
        """The atom that holds p. On an edge, ``side`` chooses as in ``searchsorted``."""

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
        rounding = 4 * EPSILON + self._n_atoms * float(np.finfo(np.longdouble).eps)
        return last - first, np.where(stop > start, rounding * (small + large), 0.0)


class Atoms(_Steps):
    """Values with positive weights, which need not be sorted, distinct or normalised."""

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

    @property
    def _n_atoms(self) -> Any:
        return self.values.size

    def kind(self) -> Hashable:
        return Atoms if self._n_atoms <= _STACKED_ATOMS else self

    def stack(self, laws: Sequence["Atoms"]) -> Law:
        return _Stack(laws)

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

    def is_few(self, most: int) -> bool:
        """Whether there are known to be no more atoms than this."""
        return bool(self._n_atoms <= most)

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
        return np.searchsorted(self._steps(top)[1][1:-1], p, side=side)

    def _steps(self, top: bool) -> tuple[Floats, Floats]:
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


class _Stack(_Steps):
    """Laws of atoms, end to end, each with one slot more than it has atoms.

    Complex numbers sort by their real part first, so one search for ``law + p·i`` serves them all.
    """

    def __init__(self, laws: Sequence[Atoms]) -> None:
        self._laws, self.description = laws, {}
        self._owners = np.repeat(np.arange(len(laws)), self._n_atoms[:, 0] + 1)
        self._ends = np.cumsum(self._n_atoms + 1, axis=0) - 1
        self._joined: dict[tuple[bool, bool], list[Floats]] = {}
        self._keyed: dict[tuple[bool, bool], Any] = {}

    @cached_property
    def _n_atoms(self) -> Any:
        return np.array([[law.values.size] for law in self._laws])

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        wanted = keyed(np.arange(len(self._laws))[:, None], -np.asarray(x) if top else x)
        places = np.searchsorted(self._keys(top, False), wanted, "right" if inclusive else "left")
        mass: Floats = self._steps(top)[1][np.minimum(places, self._ends)]
        return mass

    def breaks(self, top: bool = False) -> Floats:
        edges = self._steps(top)[1]
        return np.unique(edges[(edges > 0) & (edges < 1)])

    def _place(self, p: Floats, top: bool, side: Literal["left", "right"]) -> Integers:
        wanted = keyed(np.arange(len(self._laws))[:, None], p)
        places = np.searchsorted(self._keys(top, True), wanted, side) - 1
        return np.asarray(places.clip(self._ends - self._n_atoms, self._ends - 1))

    def _steps(self, top: bool) -> tuple[Floats, Floats]:
        values, edges = self._join(top, False)
        return values, edges

    def _side(self, top: bool) -> _Side:
        return _Side(*self._steps(top), *self._join(top, True))

    def _keys(self, top: bool, by_probability: bool) -> Any:
        if (top, by_probability) not in self._keyed:
            values, edges = self._steps(top)
            own = edges if by_probability else -values if top else values
            self._keyed[top, by_probability] = keyed(self._owners, own)
        return self._keyed[top, by_probability]

    def _join(self, top: bool, integrals: bool) -> list[Floats]:
        """The values and edges from one end, or else the integrals; a size at a time."""
        if (top, integrals) not in self._joined:
            found, sizes = np.empty((2, self._owners.size)), self._n_atoms[:, 0]
            for size in np.unique(sizes).tolist():
                rows = np.flatnonzero(sizes == size)
                both = np.array(
                    [(self._laws[k].values, self._laws[k]._weights) for k in rows.tolist()]
                )
                values, weights = both[..., :: -1 if top else 1].swapaxes(0, 1)
                padded = np.hstack([values, np.full((rows.size, 1), -np.inf if top else np.inf)])
                own = _running(weights, values) if integrals else [padded, *_running(weights)]
                found[:, self._ends[rows] - np.arange(size, -1, -1)] = own
            self._joined[top, integrals] = list(found)
        return self._joined[top, integrals]


def halves(laws: Sequence[Atoms], top: bool) -> tuple[Integers, Floats, Floats]:
    """From one end to well past the median: each atom's law, its edge and its value."""
    stack = _Stack(laws)
    values, edges = stack._steps(top)
    near = edges <= 0.75
    return stack._owners[near], edges[near], values[near]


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
