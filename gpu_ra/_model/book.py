"""``Book``: the inside of a ``Model``. It holds the risks, and what is worked out from them."""

import hashlib
import json
import math
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpu_ra._checks import check_values, naming, to_host
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.empirical.samples import Sample
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio, default_names, subject
from gpu_ra._model.borrowed import Borrowed
from gpu_ra._model.groups import Group, partition, row_totals
from gpu_ra._model.listing import COPIED_CELLS, Listing
from gpu_ra._model.state import State
from gpu_ra._types import Floats

T = TypeVar("T")
#: A model keeps this many results of its own work. With more, a sweep over levels or groupings
#: would hold a copy of the data for each.
_MOST_KEPT = 32


class Source:
    """What a book shares with those that are made from it, by grouping or choosing its risks."""

    def __init__(self, listing: Listing, memory_limit: int | None = None) -> None:
        self.notes: tuple[str, ...] = ()  #: how the input was read
        self.warnings: tuple[str, ...] = ()  #: what reading it warned of
        self.gains = False  #: whether the signs have been turned
        self.memory_limit = memory_limit
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._lock = threading.RLock()
        samples = {id(x): x for x in listing.items if not isinstance(x, Law)}.values()
        arrays = samples if listing.array is None else [listing.array]
        self.borrowed = Borrowed(arrays if sum(map(len, samples)) > COPIED_CELLS else ())

    def kept(self, key: Hashable, n_bytes: int, make: Callable[[], T]) -> T:
        """What ``make`` gives, made only once if there is room.

        The least recently used goes first.
        """
        with self._lock:
            entry = self._kept.pop(key, None) or (make(), n_bytes)
            if n_bytes <= (limit := self.memory_limit or math.inf):
                self._kept[key] = entry
            while len(self._kept) > _MOST_KEPT or sum(x[1] for x in self._kept.values()) > limit:
                del self._kept[next(iter(self._kept))]
            found: T = entry[0]
            return found

    def has(self, key: Hashable) -> bool:
        return key in self._kept


class Book:
    """Named risks, each a law or a sample. Nothing in it changes, so threads can share it."""

    def __init__(
        self,
        listing: Listing,
        source: Source | None = None,
        key: Hashable = (),
        groups: Mapping[str, Group] | None = None,
        states: Sequence[State] = (),
    ) -> None:
        self.listing, self.source, self._key = listing, source or Source(listing), key
        self.groups = groups or {}  #: if each risk is the total of a group of columns
        self.states = tuple(states)  #: if the risks' laws are known in each state of a factor
        self.n_risks = len(listing.items)
        self.names = tuple(listing.names or default_names(self.n_risks))
        #: Each risk's values in the caller's order, or ``None`` if it is a law.
        self.samples = [None if isinstance(x, Law) else x for x in listing.items]
        self._columns = {id(x): k for k, x in reversed([*enumerate(self.samples)]) if x is not None}
        self._n_cells = sum(len(listing.items[k]) for k in self._columns.values())

    @cached_property
    def obstacle(self) -> str:
        """Why its rows are not joint outcomes; empty if they are."""
        return self.listing.obstacle()

    @property
    def n_rows(self) -> int | None:
        return None if self.obstacle else len(self.listing.items[0])

    def require_rows(self, who: str) -> None:
        if self.obstacle:
            raise ValueError(f"{who} a table of samples with no gaps, but {self.obstacle}")

    def require_finite(self) -> None:
        if self.source.borrowed.may_be_infinite():
            for k in sorted(self._columns.values()):
                with naming(subject(self.listing.names, k)), naming("sample"):
                    check_values(self.samples[k])

    def portfolio(self, top: float = 1.0) -> Portfolio:
        """The laws. Those of large samples may be exact over their ``top`` mass alone."""
        top = ranking.share_kept(top, self._n_cells)

        def make() -> Portfolio:
            ranked = dict(zip(self._columns, self._ranked(top), strict=True))
            risks = [ranked.get(id(item), item) for item in self.listing.items]
            return Portfolio.of(risks, self.listing.names)

        return self.kept(("portfolio", top), top * self._n_cells, make)

    def totals(self, aggregate: str = "sum") -> Floats:
        """Of each joint row."""
        items = self.listing.items
        return self.kept(("totals", aggregate), len(items[0]), lambda: row_totals(items, aggregate))

    def table(self) -> Floats:
        """The joint rows, as rows × risks on the host. It must not be written to."""
        array, items = self.listing.array, self.listing.items
        if array is not None and array.dtype == np.float64 and array.flags.c_contiguous:
            return np.asarray(array)
        return self.kept("table", self._n_cells, lambda: _by_rows([*map(to_host, items)]))

    def grouped(self, groups: Any = None, aggregate: str = "sum") -> "Book":
        """A book of each group's total. With no groups, it is this book."""
        if groups is not None and self.states:
            raise ValueError("states and groups cannot be given together")
        if groups is not None and self.listing.tables:
            raise ValueError(
                "groups cannot be given with a dict of tables, which are groups already"
            )
        places = self.listing.tables if groups is None else partition(groups, self.names)
        if not places:
            return self
        key = "groups", aggregate, *((name, *own) for name, own in places.items())
        n_cells = self._n_cells * len(places) / self.n_risks
        return self.kept(key, n_cells, lambda: self._totalled(places, aggregate, key))

    def some(self, places: Sequence[int]) -> "Book":
        """Some of the risks, in this order. Any others are still at hand as labels of the rows."""
        listing = self.listing.some(places, [self.names[k] for k in places])
        labels = dict(zip(self.names, self.listing.items, strict=True)) | dict(listing.labels)
        return Book(replace(listing, labels=labels), self.source, (self._key, *places))

    def digest(self) -> str:
        """The SHA-256 of the names, each sample's values in order, and each law's description."""

        def make() -> str:
            hashed = hashlib.sha256(json.dumps(self.names).encode())
            for item in self.listing.items:
                if isinstance(item, Law):
                    hashed.update(json.dumps(item.description, sort_keys=True).encode())
                else:
                    hashed.update(np.ascontiguousarray(to_host(item), "<f8").data)
            return hashed.hexdigest()

        return self.kept("digest", 0, make)

    def kept(self, key: Hashable, n_cells: float, make: Callable[[], T]) -> T:
        """Something about this book that takes so many float64 cells, made once if they fit."""
        return self.source.kept((self._key, key), int(8 * n_cells), make)

    def _ranked(self, top: float) -> list[Sample]:
        """The law of each distinct sample.

        A top is cut from the whole, if that is sorted already.
        """
        places, whole = list(self._columns.values()), ("ranked", 1.0)
        is_sorted = top < 1 and self.source.has((self._key, whole))
        if is_sorted and (tops := ranking.tops(self._ranked(1.0), top)):
            return tops

        if not places:
            return []

        def make() -> list[Sample]:
            columns = [self.samples[k] for k in places]
            return ranking.rank(columns, top, lambda k: subject(self.listing.names, places[k]))

        # These are the same values that the portfolio holds, and they are counted there.
        fits = 8 * self._n_cells <= (self.source.memory_limit or math.inf)
        return self.kept(whole, 0, make) if top == 1 and fits else make()

    def _totalled(self, places: Mapping[str, list[int]], aggregate: str, key: Hashable) -> "Book":
        groups, totals = {}, []
        for name, own in places.items():
            part = self.listing.some(own, names := [self.names[k] for k in own])
            if len(own) > 1 and not self.listing.tables and (why := part.obstacle()):
                raise ValueError(f"group {name!r}: it needs samples in common rows, but {why}")
            is_law = isinstance(first := part.items[0], Law)
            groups[name] = Group(names, own, None if is_law else list(part.items))
            totals.append(first if len(own) == 1 else row_totals(part.items, aggregate))
        listing = replace(self.listing, names=list(places), items=totals, array=None, tables={})
        return Book(listing, self.source, (self._key, key), groups)


def _by_rows(columns: Sequence[Any]) -> Floats:
    """Columns side by side. They are copied in blocks of rows, which stay in the cache."""
    table, step = np.empty((len(columns[0]), len(columns))), 2**11
    for start in range(0, len(table), step):
        table[start : start + step] = np.array([x[start : start + step] for x in columns]).T
    return table
