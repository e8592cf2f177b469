"""A portfolio as the few batches that an engine can evaluate: atoms, samples and polynomials."""

import weakref
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from gpu_ra._checks import to_host
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import POLYNOMIAL_SIZE, Panels, Samples
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._laws.empirical.atoms import Atoms, halves
from gpu_ra._laws.empirical.samples import Ranks, Sample
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.panels import panels_of
from gpu_ra._laws.numerical.polynomials import Fitted, fitted, lacking, octave_of, spanning
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.stacks import by_kind
from gpu_ra._types import DeviceArray, Floats, Integers, Mask

#: From the bottom and from the top: the least and greatest probability that is read, if any is.
Spans = Sequence[tuple[float, float] | None]

_made: weakref.WeakKeyDictionary[Portfolio, dict[Hashable, "Batches"]] = weakref.WeakKeyDictionary()


class Batches:
    """Polynomials are fitted as deeper octaves are asked for. No fit depends on an earlier one."""

    def __init__(self, laws: Sequence[Law], listed: Collection[int] = ()) -> None:
        self.laws = laws
        self.is_atoms = np.array([isinstance(law, Atoms) for law in laws])
        self._ranks: dict[Ranks, Integers] = defaultdict(lambda: np.zeros((len(laws), 4), np.int64))
        self._listed = self.is_atoms.copy()
        for k, law in enumerate(laws):
            if isinstance(law, Sample) and k not in listed:
                ranks, layout = law.layout()
                self._ranks[ranks][k], self._listed[k] = layout, False
        #: The laws that are fitted with polynomials.
        self.curved: Integers = np.flatnonzero([not isinstance(x, Atoms | Enclosed) for x in laws])
        self._kinds = [self.curved[own] for own in by_kind([laws[k] for k in self.curved.tolist()])]
        self._octaves = [range(0), range(0)]
        self._fitted: list[list[Fitted]] = [[], []]
        self._uploaded: dict[Any, Panels] = {}
        self._copies: dict[tuple[Ranks, Engine], DeviceArray] = {}

    @classmethod
    def of(cls, portfolio: Portfolio, side: int | None, rounded: Mask | None = None) -> "Batches":
        """Of an enclosed law it takes the lower or the upper ``side``; with neither, none.

        A sample that is to be ``rounded`` goes with the atoms, whose steps the engine can see.
        """
        side, own = side if portfolio.enclosed else None, _made.setdefault(portfolio, {})
        laws, wanted = portfolio.laws, () if rounded is None else np.flatnonzero(rounded).tolist()
        listed = frozenset(k for k in wanted if isinstance(laws[k], Sample))
        if (side, listed) not in own:
            own[side, listed] = cls(
                laws if side is None else [sides(x)[side] for x in laws], listed
            )
        return own[side, listed]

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

    def fitted(self, laws: Integers, top: bool, octaves: range) -> list[Fitted]:
        """New panels for some laws, which are not kept."""
        return [
            part._replace(owners=rows[part.owners])
            for kind in self._kinds
            if (rows := np.intersect1d(kind, laws)).size
            for part in fitted([self.laws[k] for k in rows.tolist()], top, octaves)
        ]

    def polynomials(self, engine: Engine) -> Panels:
        if (engine, None) not in self._uploaded:
            every = [
                (2 * x.owners + top, x.starts, x.least, x.most, x.polynomials)
                for top in (0, 1)
                for x in self._fitted[top]
            ]
            panels, _ = panels_of(len(self.laws), *map(np.concatenate, zip(*every, strict=True)))
            self._uploaded[engine, None] = Panels(*map(engine.upload, panels))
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
            edges, held = np.hstack([x[1:] for x in found])
            none = np.zeros((1, POLYNOMIAL_SIZE))
            panels, _ = panels_of(len(self.laws), numbers, edges, held, held, none)
            self._uploaded[engine, tops] = Panels(*map(engine.upload, panels))
        return self._uploaded[engine, tops], np.where(own, laws, -1)

    def samples(self, engine: Engine, laws: Integers) -> Iterator[tuple[Samples, Integers]]:
        """The same for samples. Once all are sent to a GPU, they stay if it has room."""
        for ranks, layout in self._ranks.items():
            if not (own := layout[laws, 1] > 0).any():
                continue
            if ranks.is_with(engine):
                self._copies[ranks, engine] = ranks.values
            elif (ranks, engine) not in self._copies and not ranks.on_gpu:
                whole = np.unique(laws[own]).size == np.count_nonzero(layout[:, 1])
                if whole and 4 * ranks.values.nbytes <= engine.free_bytes():
                    self._copies[ranks, engine] = engine.upload(ranks.values)
            if (values := self._copies.get((ranks, engine))) is None:
                batch = _some(engine, ranks, layout, np.unique(laws[own]))
            else:
                batch = Samples(engine.upload(values), engine.upload(layout))
            yield batch, np.where(own, laws, -1)

    def _extend(self, top: bool, wanted: range) -> None:
        missing = lacking(self._octaves[top], wanted)
        if found := [x for own in missing for x in self.fitted(self.curved, top, own)]:
            self._fitted[top] += found
            self._octaves[top] = spanning(self._octaves[top], wanted)
            self._uploaded = {key: x for key, x in self._uploaded.items() if key[1] is not None}


def _some(engine: Engine, ranks: Ranks, layout: Integers, used: Integers) -> Samples:
    """Only the samples that are asked for, by way of the host."""
    values = np.concatenate([to_host(ranks.values[x : x + n]) for x, n in layout[used, :2]])
    layout = layout.copy()
    layout[used, 0] = np.cumsum(layout[used, 1]) - layout[used, 1]
    return Samples(engine.upload(values), engine.upload(layout))
