"""A portfolio as the few batches that an engine can evaluate: atoms, samples and polynomials."""

import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import POLYNOMIAL_SIZE, Panels, Samples
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._laws.empirical.atoms import Atoms, halves
from gpu_ra._laws.empirical.samples import Ranks, Sample
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.polynomials import Fitted, fitted, octave_of
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats, Integers

#: From the bottom and from the top: the least and greatest probability that is read, if any is.
Spans = Sequence[tuple[float, float] | None]

_made: weakref.WeakKeyDictionary[Portfolio, dict[int | None, "Batches"]] = (
    weakref.WeakKeyDictionary()
)


class Batches:
    """Polynomials are fitted as deeper octaves are asked for. No fit depends on an earlier one."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self.laws = laws
        self.is_atoms = np.array([isinstance(law, Atoms) for law in laws])
        self._ranks: dict[Ranks, Integers] = defaultdict(lambda: np.zeros((len(laws), 4), np.int64))
        self._listed = self.is_atoms.copy()
        kinds: dict[Hashable, list[int]] = defaultdict(list)
        for k, law in enumerate(laws):
            if isinstance(law, Sample):
                ranks, layout = law.layout()
                self._ranks[ranks][k], self._listed[k] = layout, False
            elif not isinstance(law, Atoms | Enclosed):
                kinds[law.kind()].append(k)
        self._kinds = [np.array(rows) for rows in kinds.values()]
        self._octaves = [range(0), range(0)]
        self._fitted: list[list[Fitted]] = [[], []]
        self._uploaded: dict[Any, Panels] = {}

    @classmethod
    def of(cls, portfolio: Portfolio, side: int | None) -> "Batches":
        """Of an enclosed law it takes the lower or the upper ``side``; with neither, none."""
        side, own = side if portfolio.enclosed else None, _made.setdefault(portfolio, {})
        if side not in own:
            laws = portfolio.laws
            own[side] = cls(laws if side is None else [sides(law)[side] for law in laws])
        return own[side]

    def fit(self, spans: Spans) -> Floats:
        """Each law's greatest error within the spans; infinite if the host must evaluate it."""
        errors = np.where([isinstance(law, Enclosed) for law in self.laws], np.inf, 0.0)
        for top, span in enumerate(spans):
            if span and self._kinds:
                self._extend(bool(top), range(octave_of(span[1]), octave_of(span[0]) + 1))
                for found in self._fitted[top]:
                    read = (found.stops >= span[0]) & (found.starts <= span[1])
                    np.maximum.at(errors, found.owners[read], found.errors[read])
        return errors

    def polynomials(self, engine: Engine) -> Panels:
        if (engine, None) not in self._uploaded:
            every = [*self._fitted[0], *self._fitted[1]]
            numbers = np.concatenate(
                [2 * x.owners + top for top in (0, 1) for x in self._fitted[top]]
            )
            _, starts, _, least, most, _, terms = map(np.concatenate, zip(*every, strict=True))
            fits = np.where(least != most, np.cumsum(least != most) - 1, -1).astype(np.int32)
            order = np.lexsort((starts, numbers))
            each = [x[order] for x in (starts, least, most, fits)]
            self._uploaded[engine, None] = self._panels(engine, numbers[order], each, terms)
        return self._uploaded[engine, None]

    def atoms(self, engine: Engine, spans: Spans, laws: Integers) -> tuple[Panels, Integers] | None:
        """The batch of listed atoms, and which of some laws are in it."""
        if not (own := self._listed[laws]).any():
            return None
        tops = tuple(top for top in (False, True) if spans[top]) or (False,)
        if (engine, tops) not in self._uploaded:
            rows = np.flatnonzero(self._listed)
            listed: Any = [self.laws[k] for k in rows.tolist()]
            found = [halves(listed, top) for top in tops]
            numbers = np.concatenate(
                [2 * rows[x[0]] + top for x, top in zip(found, tops, strict=True)]
            )
            order = np.argsort(numbers, kind="stable")
            edges, held = (np.concatenate([x[k] for x in found])[order] for k in (1, 2))
            each = [edges, held, held, np.full(held.size, -1, np.int32)]
            none = np.zeros((1, POLYNOMIAL_SIZE))
            self._uploaded[engine, tops] = self._panels(engine, numbers[order], each, none)
        return self._uploaded[engine, tops], np.where(own, laws, -1)

    def samples(self, engine: Engine, laws: Integers) -> Iterator[tuple[Samples, Integers]]:
        """The same for large samples. A GPU is sent only those that are asked for."""
        for ranks, layout in self._ranks.items():
            if (own := layout[laws, 1] > 0).any():
                values, used = ranks.values, np.unique(laws[own])
                if engine.name == "cuda":
                    values = np.concatenate([values[x : x + n] for x, n in layout[used, :2]])
                    layout = layout.copy()
                    layout[used, 0] = np.cumsum(layout[used, 1]) - layout[used, 1]
                yield Samples(engine.upload(values), engine.upload(layout)), np.where(own, laws, -1)

    def _extend(self, top: bool, wanted: range) -> None:
        known = self._octaves[top] or range(wanted.start, wanted.start)
        missing = range(wanted.start, known.start), range(known.stop, wanted.stop)
        found = [
            part._replace(owners=rows[part.owners])
            for octaves in filter(None, missing)
            for rows in self._kinds
            for part in fitted([self.laws[k] for k in rows.tolist()], top, octaves)
        ]
        if found:
            self._fitted[top] += found
            self._octaves[top] = range(min(known.start, wanted.start), max(known.stop, wanted.stop))
            self._uploaded = {key: x for key, x in self._uploaded.items() if key[1] is not None}

    def _panels(self, engine: Engine, numbers: Integers, each: list[Any], terms: Floats) -> Panels:
        """From panels in the order of their halves' ``numbers``. An empty half gets zeros."""
        counts = np.bincount(numbers, minlength=2 * len(self.laws))
        places = np.searchsorted(numbers, np.flatnonzero(counts == 0))
        each = [np.insert(x, places, y) for x, y in zip(each, (0, 0, 0, -1), strict=True)]
        firsts = np.append(0, np.cumsum(np.maximum(counts, 1)))
        return Panels(*map(engine.upload, (firsts, *each, terms)))
