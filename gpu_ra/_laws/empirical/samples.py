"""Large samples, held as their order statistics and nothing else.

``Atoms`` keeps ten numbers for each value. Here there is one, and where only the top of each
sample matters, only the top is kept: the rest is taken to equal the least value kept.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms, digest
from gpu_ra._laws.law import Law, Negated, Traits
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import EPSILON, Floats, Integers

_STRIDE = 8  # a running sum is kept for one value in this many
_SIZES_WITH_BREAKS = 8  # samples of more sizes than this share no grid that is worth finding


class Ranks:
    """The greatest ``kept`` values of samples of some ``sizes``, each ascending, end to end."""

    def __init__(self, values: Any, kept: Integers, sizes: Integers) -> None:
        self.values, self.kept, self.sizes = values, kept, sizes
        self.starts = np.cumsum(kept) - kept
        self.sum_starts = np.cumsum(kept // _STRIDE + 1) - (kept // _STRIDE + 1)
        self._sums: dict[bool, Floats] = {}

    def of(self, sample: int) -> Any:
        return self.values[self.starts[sample] : self.starts[sample] + self.kept[sample]]

    def sums(self, top: bool) -> Floats:
        """For each sample, the sum of its first 0, ``_STRIDE``, ... values from one end."""
        if top not in self._sums:
            sums = np.zeros((self.kept // _STRIDE + 1).sum())
            for sample, start in enumerate(self.sum_starts):
                values, count = self.of(sample)[:: -1 if top else 1], self.kept[sample] // _STRIDE
                parts = values[: count * _STRIDE].reshape(count, _STRIDE) @ np.ones(_STRIDE)
                sums[start + 1 : start + 1 + count] = np.cumsum(parts, dtype=np.longdouble)
            self._sums[top] = sums
        return self._sums[top]


class _Ranked(Law):
    """One of the samples, or with a column of ``rows`` a stack of them."""

    def __init__(self, ranks: Ranks, rows: Any) -> None:
        self.ranks, self.rows, self.description = ranks, rows, {}
        self._start, self._kept, self._size = (
            ranks.starts[rows],
            ranks.kept[rows],
            ranks.sizes[rows],
        )

    def kind(self) -> Hashable:
        return self.ranks

    def stack(self, laws: Sequence["_Ranked"]) -> Law:
        return _Ranked(self.ranks, np.array([[law.rows] for law in laws]))

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        if upper != top:  # at an edge, take the value further from this side's end
            return self._value(np.floor((p + snap_distance(p)) * self._size), top)
        return self._value(np.ceil((p - snap_distance(p)) * self._size) - 1, top)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        (first, small), (last, large) = self._up_to(start, top), self._up_to(stop, top)
        rounding = 4 * _STRIDE * EPSILON + self._kept * float(np.finfo(np.longdouble).eps)
        return last - first, np.where(stop > start, rounding * (small + large), 0.0)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        count = np.zeros(np.broadcast_shapes(x.shape, self._size.shape), dtype=np.int64)
        for bit in reversed(range(int(self._size.max()).bit_length())):
            further = count + (1 << bit)
            value = self._value(further - 1, top)
            within = (value > x if top else value < x) | (inclusive & (value == x))
            count = np.where(within & (further <= self._size), further, count)
        return np.asarray(count / self._size)

    def breaks(self, top: bool = False) -> Floats:
        layouts = np.unique([np.ravel(self._size), np.ravel(self._kept)], axis=1).T
        edges = [
            (np.arange(1, kept) + (0 if top else size - kept)) / size
            for size, kept in layouts[:_SIZES_WITH_BREAKS]
        ]
        return np.unique(np.concatenate(edges))

    def _value(self, count: Any, top: bool) -> Floats:
        """The value that has ``count`` others between it and one end."""
        place = self._kept - 1 - count if top else count - (self._size - self._kept)
        place = np.clip(place, 0, self._kept - 1).astype(np.int64)
        return np.asarray(self.ranks.values[self._start + place], dtype=np.float64)

    def _up_to(self, p: Floats, top: bool) -> tuple[Floats, Floats]:
        """The integral from one end, and a bound on the same for absolute values."""
        count, dropped = np.floor(p * self._size).astype(np.int64), self._size - self._kept
        held = np.minimum(count, self._kept) if top else np.maximum(count - dropped, 0)
        strides, first = held // _STRIDE, 0 if top else dropped
        total = self.ranks.sums(top)[self.ranks.sum_starts[self.rows] + strides]
        places = np.add.outer(np.arange(_STRIDE - 1), strides * _STRIDE)
        total = total + np.where(places < held, self._value(first + places, top), 0.0).sum(axis=0)
        here = self._value(count, top)
        total = total + (count - held) * self._value(0, False) + (p * self._size - count) * here
        # Values of the other sign than the outermost are no larger than the innermost.
        return total / self._size, abs(total) / self._size + 3 * p * abs(here)


class Sample(Atoms):
    """One of the samples, or its negative. Its atoms are listed only if they are asked for."""

    def __init__(self, ranks: Ranks, row: int, sign: int = 1) -> None:
        self._ranks, self._row, self._sign = ranks, row, sign
        self._ranked = _Ranked(ranks, row) if sign > 0 else Negated(_Ranked(ranks, row))
        self.n_observations, self.known = int(ranks.sizes[row]), Traits()

    def describe(self) -> None:
        """Work out the ``description``, which otherwise waits until it is asked for."""
        size, kept = self.n_observations, int(self._ranks.kept[self._row])
        part = {} if kept == size else {"top": kept}
        self.description = {"sample": size, **part, "sha256": digest(*self._distinct())}

    def __getattr__(self, name: str) -> Any:
        if name == "description":
            self.describe()
        elif name in ("values", "weights", "_weights"):
            self.values, self._weights = self._distinct()
            self.weights = self._weights / self._weights.sum()
        else:
            raise AttributeError(name)
        return getattr(self, name)

    def kind(self) -> Hashable:
        return self._ranked.kind()

    def stack(self, laws: Sequence[Any]) -> Law:
        return self._ranked.stack([law._ranked for law in laws])

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        return self._ranked.quantile(p, top, upper)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        return self._ranked.half_integral(start, stop, top)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return self._ranked.beyond(x, top, inclusive)

    def breaks(self, top: bool = False) -> Floats:
        return self._ranked.breaks(top)

    def ends(self) -> tuple[float, float]:
        return self._ranked.ends()

    def layout(self) -> tuple[Ranks, list[int]]:
        """Where its values are, in the form that an engine takes."""
        ranks, row = self._ranks, self._row
        return ranks, [ranks.starts[row], ranks.kept[row], ranks.sizes[row], self._sign]

    def negated(self) -> "Sample":
        return Sample(self._ranks, self._row, -self._sign)

    def listed(self) -> tuple[Floats, Floats | None]:
        values = self._ranks.of(self._row)
        return (
            (values, None)
            if self._sign > 0 and values.size == self.n_observations
            else self._distinct()
        )

    def is_few(self, most: int) -> bool:
        return bool(self._ranks.kept[self._row] <= most)

    def is_whole(self) -> bool:
        values = self._ranks.of(self._row)
        return bool((np.rint(values) == values).all())

    def tail(self, mass: float, top: bool) -> tuple[Floats, Floats]:
        return Atoms(*self._distinct()).tail(mass, top)

    def _distinct(self) -> tuple[Floats, Floats]:
        """The ascending values, and how often each stands."""
        ranked = self._ranks.of(self._row)
        firsts = np.flatnonzero(np.append(True, ranked[1:] != ranked[:-1]))
        counts = np.diff(firsts, append=ranked.size).astype(np.float64)
        counts[0] += self._ranks.sizes[self._row] - ranked.size
        values = self._sign * ranked[firsts].astype(np.float64)
        return values[:: self._sign].copy(), counts[:: self._sign].copy()
