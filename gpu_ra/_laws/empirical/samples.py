"""Samples, held as their order statistics and nothing else.

That is one number for each value, where weighted ``Atoms`` keep ten. If only the top of each sample
matters, only the top is kept, and the rest is taken to equal the least value kept.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._checks import to_host
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import Samples
from gpu_ra._engine.queries import SAMPLE_ROUNDING, STRIDE, Term, first_sum
from gpu_ra._engine.selection import on_gpu, reading_engine, select_engine
from gpu_ra._laws.empirical.atoms import Atoms, digest
from gpu_ra._laws.law import Law, Negated, Traits
from gpu_ra._laws.stored import Stored
from gpu_ra._types import DeviceArray, Floats, Integers, Mask

#: Samples of more sizes than this, and more values in all, share no grid that is worth finding.
_SIZES_WITH_BREAKS, _CELLS_WITH_BREAKS = 8, 2**20


class Ranks:
    """The greatest ``kept`` values of samples of some ``sizes``, each ascending, end to end.

    On a GPU they stay there, and whatever is wanted of each is worked out for all at once.
    """

    def __init__(self, values: DeviceArray, kept: Integers, sizes: Integers) -> None:
        self.values, self.kept, self.sizes = values, kept, sizes
        self.starts, self.on_gpu = np.cumsum(kept) - kept, on_gpu(values)
        self._sums: dict[Term, DeviceArray] = {}

    @classmethod
    def of_lines(cls, sorted_columns: DeviceArray) -> "Ranks":
        """Each ascending line of an array is a sample."""
        sizes = np.full(len(sorted_columns), sorted_columns.size // len(sorted_columns))
        return cls(sorted_columns.reshape(-1), sizes, sizes)

    def of(self, sample: int) -> DeviceArray:
        return self.values[self.starts[sample] : self.starts[sample] + self.kept[sample]]

    def engine(self, n_points: int = 0) -> Engine:
        if self.on_gpu:
            return select_engine("cuda", data=self.values)
        return reading_engine(n_points, may_move=False)

    def is_with(self, engine: Engine) -> bool:
        return engine is self.engine() if self.on_gpu else engine.name != "cuda"

    @cached_property
    def batch(self) -> Samples:
        layout = np.stack([self.starts, self.kept, self.sizes, np.ones_like(self.kept)], axis=1)
        return Samples(*map(self.engine().upload, (self.values, layout)))

    def sums(self, term: Term) -> DeviceArray:
        if (sums := self._sums.get(term)) is None:
            engine = self.engine(self.values.size // STRIDE)
            sums = engine.xp.empty(first_sum(self.values.size, self.kept.size), np.float64)
            engine.running_sums(sums, self.batch, term)
            if term in (Term.RISING, Term.FALLING):
                self._sums[term] = sums
        return sums

    def totals(self, term: Term) -> Floats:
        firsts = first_sum(self.starts, np.arange(self.kept.size))
        return self._take(self.sums(term), firsts - (-self.kept // STRIDE))

    @cached_property
    def outline(self) -> Floats:
        """Each one's least value that is kept, its middle one and its greatest."""
        places = np.stack([0 * self.kept, self.kept // 2, self.kept - 1], axis=1)
        return self._take(self.values, self.starts[:, None] + places)

    @cached_property
    def are_whole(self) -> Mask:
        return np.asarray(self.totals(Term.FRACTIONS) == 0)

    @cached_property
    def variances(self) -> Floats:
        """Each one's, and its error."""
        return np.asarray(self.squares() / self.sizes[:, None])

    def squares(self, centres: Floats | None = None) -> Floats:
        """Each one's sum of squared distances from a centre, or from its mean; and its error."""
        (least, middle, _), dropped = self.outline.T, self.sizes - self.kept
        with np.errstate(all="ignore"):
            square = (self.totals(Term.SQUARES) + dropped * (least - middle) ** 2) / self.sizes
            # The mean's distance from the median, which is at most a standard deviation.
            offset = (self.totals(Term.RISING) + dropped * least) / self.sizes - middle
            offset, doubt = np.array(
                [offset, SAMPLE_ROUNDING * (abs(middle) + np.sqrt(square))]
            ) * (square > 0)
            shift = offset if centres is None else centres - middle
            found = square + shift * (shift - 2 * offset)
            error = 2 * SAMPLE_ROUNDING * (square + shift**2) + doubt * (2 * abs(shift) + doubt)
        both = np.where(square < np.inf, [found, error], [[np.inf], [0.0]])
        return np.asarray((both * self.sizes).T)

    def breaks(self, samples: Integers, top: bool) -> Floats:
        """The probabilities at which any of some samples jumps.

        On a GPU, ties are not looked for.
        """
        layouts = np.stack([self.sizes[samples], self.kept[samples]], axis=1)
        distinct, edges = np.unique(layouts, axis=0), []
        few = distinct[:, 1].sum() <= _CELLS_WITH_BREAKS
        for size, kept in distinct[: None if few else _SIZES_WITH_BREAKS].tolist():
            jumps = np.full(kept - 1, self.on_gpu)
            for sample in samples[(layouts == (size, kept)).all(axis=1)].tolist():
                if jumps.all():
                    break
                jumps |= (values := self.of(sample))[1:] != values[:-1]
            above = kept - 1 - np.flatnonzero(jumps)
            edges.append((above if top else size - above) / size)
        return np.unique(np.concatenate(edges))

    def _take(self, values: DeviceArray, places: Integers) -> Floats:
        engine = self.engine()
        return np.asarray(
            engine.download(engine.xp.take(values, engine.upload(places))), np.float64
        )


class _Ranked(Stored):
    """One of the samples, or with a column of ``rows`` a stack of them."""

    def __init__(self, ranks: Ranks, rows: Any) -> None:
        self.ranks, self.rows, self.description = ranks, rows, {}
        self._breaks: dict[bool, Floats] = {}

    def kind(self) -> Hashable:
        return self.ranks

    def stack(self, laws: Sequence["_Ranked"]) -> Law:
        return _Ranked(self.ranks, np.array([[law.rows] for law in laws]))

    def engine(self, n_points: int) -> Engine:
        return self.ranks.engine(n_points)

    def batch(self, engine: Engine, top: bool) -> Samples:
        return self.ranks.batch

    def areas(self, engine: Engine, top: bool) -> DeviceArray:
        return self.ranks.sums(Term.FALLING if top else Term.RISING).reshape(-1, 1)

    def breaks(self, top: bool = False) -> Floats:
        if top not in self._breaks:
            self._breaks[top] = self.ranks.breaks(np.unique(self.rows), top)
        return self._breaks[top]


class Sample(Atoms):
    """One of the samples, or its negative. Its atoms are listed only if they are asked for."""

    def __init__(self, ranks: Ranks, row: int, sign: int = 1) -> None:
        self._ranks, self._row, self._sign = ranks, row, sign
        self._ranked = _Ranked(ranks, row) if sign > 0 else Negated(_Ranked(ranks, row))
        self.n_observations, self.known = int(ranks.sizes[row]), Traits()

    def describe(self) -> None:
        """Work out the ``description``, on the host. It otherwise waits until it is asked for."""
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
        least, _, most = (self._sign * self._ranks.outline[self._row]).tolist()[:: self._sign]
        return least, most

    def variance(self) -> tuple[float, float]:
        value, error = self._ranks.variances[self._row].tolist()
        return value, error

    @property
    def on_gpu(self) -> bool:
        return self._ranks.on_gpu

    def layout(self) -> tuple[Ranks, list[int]]:
        """Where its values are, in the form that an engine takes."""
        ranks, row = self._ranks, self._row
        return ranks, [ranks.starts[row], ranks.kept[row], ranks.sizes[row], self._sign]

    def negated(self) -> "Sample":
        return Sample(self._ranks, self._row, -self._sign)

    def listed(self) -> tuple[Floats, Floats | None]:
        values = to_host(self._ranks.of(self._row))
        return (
            (values, None)
            if self._sign > 0 and values.size == self.n_observations
            else self._distinct()
        )

    def is_few(self, most: int) -> bool:
        if self._ranks.kept[self._row] <= most or self.on_gpu:
            return bool(self._ranks.kept[self._row] <= most)
        values = self._ranks.of(self._row)
        spaced = values[:: values.size // (most + 1)]  # these settle it unless ties are common
        return all(np.count_nonzero(x[1:] != x[:-1]) < most for x in (spaced, values))

    def is_whole(self) -> bool:
        return all(x % 1 == 0 for x in self.ends()) and bool(self._ranks.are_whole[self._row])

    def tail(self, mass: float, top: bool) -> tuple[Floats, Floats]:
        return Atoms(*self._distinct()).tail(mass, top)

    def _distinct(self) -> tuple[Floats, Floats]:
        """The ascending values, and how often each stands."""
        ranked = to_host(self._ranks.of(self._row))
        firsts = np.flatnonzero(np.append(True, ranked[1:] != ranked[:-1]))
        counts = np.diff(firsts, append=ranked.size).astype(np.float64)
        counts[0] += self._ranks.sizes[self._row] - ranked.size
        values = self._sign * ranked[firsts].astype(np.float64)
        return values[:: self._sign].copy(), counts[:: self._sign].copy()
