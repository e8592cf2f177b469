"""What a caller may give as ``marginals``, sorted into names, laws, samples and row labels."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpu_ra._checks import naming, to_host
from gpu_ra._engine.selection import on_gpu
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.law import Law, built_from
from gpu_ra._laws.parametric.arrays import members
from gpu_ra._laws.portfolio import subject
from gpu_ra._model.labels import match
from gpu_ra._model.marginal import as_law, as_sample, is_sample
from gpu_ra._tables.frames import is_frame, read_frame

_GAPS = "its values do not stand in common rows"
#: Samples of up to this many values in all are copied, so that the caller is free to change them.
#: A greater number would double the memory of a batch of tables.
COPIED_CELLS = 2**16


@dataclass(frozen=True)
class Listing:
    """Each of ``items`` is a risk: a ``Law``, or a vector of numbers that may be the caller's."""

    names: Sequence[str] | None
    items: Sequence[Any]
    is_table: bool = False  #: whether they came as a table, and so are meant to be joint
    unaligned: str = ""  #: why samples of one length would still not be joint outcomes
    index: Any = None  #: pandas' labels of the rows
    array: Any = None  #: the two-dimensional array whose columns the items are
    labels: Mapping[str, Any] = field(default_factory=dict)  #: columns that are no risks
    #: If the marginals were a mapping of tables: the places of each one's columns.
    tables: Mapping[str, list[int]] = field(default_factory=dict)

    def obstacle(self) -> str:
        """Why the items are not the columns of a table of joint outcomes, if they are not."""
        for k, item in enumerate(self.items):
            if isinstance(item, Law):
                return f"{subject(self.names, k)} is no sample; give its laws with states"
            if len(item) != (size := len(self.items[0])):
                return f"{subject(self.names, k)} has {len(item):,} values, not {size:,}"
        return self.unaligned

    def negated(self) -> "Listing":
        def turned(item: Any) -> Any:
            if isinstance(item, Law):
                return built_from(lambda law: law.negated(), [item])
            return np.subtract(0.0, to_host(item), dtype=np.float64)

        found = {id(item): turned(item) for item in {id(x): x for x in self.items}.values()}
        return replace(self, items=[found[id(item)] for item in self.items], array=None)

    def some(self, places: Iterable[int], names: Sequence[str]) -> "Listing":
        """Some of the risks, under these names."""
        items = [self.items[k] for k in places]
        return replace(self, names=names, items=items, array=None, tables={})


def listing_of(marginals: Any, labels: Sequence[str] = (), knows_sign: bool = False) -> Listing:
    """The columns that ``labels`` names are kept as labels of the rows, and are no risks."""
    if isinstance(marginals, Mapping) and any(map(_is_table, marginals.values())):
        return _of_tables(marginals, knows_sign)
    given = _unpacked(marginals, labels, knows_sign)
    if not given.items:
        raise ValueError("marginals is empty: give at least one risk")
    return _read(given)


def numbered(name: str, count: int) -> list[str]:
    """The names of the risks that one entry stands for."""
    return [name] if count == 1 else [f"{name} {k + 1}" for k in range(count)]


def _unpacked(marginals: Any, labels: Sequence[str], knows_sign: bool) -> Listing:
    """The entries as they were given. One may yet stand for many risks."""
    if isinstance(marginals, Mapping):
        return _of_mapping(marginals, labels)
    if is_frame(marginals):
        with naming("marginals"):
            frame = read_frame(marginals, labels, knows_sign=knows_sign)
        names, items = list(frame.samples), list(frame.samples.values())
        return Listing(names, items, True, _GAPS * frame.has_gaps, frame.index, None, frame.labels)
    if hasattr(marginals, "__array__") or hasattr(marginals, "__dlpack__"):
        with naming("marginals"):
            table = marginals if ranking.stays_on_gpu(marginals) else to_host(marginals)
        if table.ndim == 2:
            numeric = not on_gpu(table) and table.dtype.kind in "biuf"
            return Listing(None, list(table.T), True, array=table if numeric else None)
        if table.ndim == 1 and table.dtype.kind == "O":
            return Listing(None, list(table), True)
        raise ValueError(f"an array of marginals must be rows × risks, not of shape {table.shape}")
    if isinstance(marginals, Iterable) and not isinstance(marginals, str | bytes | set):
        return _in_common_rows(list(marginals))
    with naming("marginals"):
        if laws := members(marginals):
            return Listing(None, laws)
    raise TypeError(
        "marginals must be a sequence, a mapping, a DataFrame, a 2-D array or a law with array "
        f"parameters, not {type(marginals).__name__}"
    )


def _of_mapping(marginals: Mapping[Any, Any], labels: Sequence[str]) -> Listing:
    """A reader's ``Risks`` also says whether its rows are aligned, and holds their labels."""
    names, kept = [str(name) for name in marginals], dict(getattr(marginals, "labels", {}))
    found = _in_common_rows(list(marginals.values()))
    kept |= {name: x for name, x in zip(names, found.items, strict=True) if name in labels}
    risks = [k for k, name in enumerate(names) if name not in labels]
    return replace(
        found.some(risks, [names[k] for k in risks]),
        is_table=True,
        unaligned=found.unaligned or _GAPS * (not getattr(marginals, "aligned", True)),
        labels=kept,
    )


def _in_common_rows(items: list[Any]) -> Listing:
    """pandas' series are lined up by their indexes, as a DataFrame of them would be."""
    indexes = {k: x.index for k, x in enumerate(items) if hasattr(x, "iloc") and x.ndim == 1}
    vectors, index = [_vector(x) for x in items], next(iter(indexes.values()), None)
    if index is None or all(own.equals(index) for own in indexes.values()):
        return Listing(None, vectors, index=index)
    with suppress(TypeError):
        index = index.sort_values()
    if len(indexes) == len(items) and len({*map(len, vectors)}) == 1:
        with suppress(ValueError):
            orders = [match(own, index) for own in indexes.values()]
            lined_up = [x if k is None else x[k] for x, k in zip(vectors, orders, strict=True)]
            return Listing(None, lined_up, index=index)
    return Listing(None, vectors, unaligned="the series differ in their index")


def _vector(marginal: Any) -> Any:
    """A pandas or Polars series as the array that it holds; anything else as it is."""
    is_series = type(marginal).__name__ == "Series" and not hasattr(marginal, "to_cupy")
    return marginal.to_numpy() if is_series else marginal


def _read(given: Listing) -> Listing:
    """Check each entry, and give a law with array parameters an item for each of its risks."""
    distinct = {id(x): x for x in given.items if ranking.is_vector(x)}
    n_cells, found = sum(x.size for x in distinct.values()), dict[int, list[Any]]()
    for k, item in enumerate(given.items):
        if id(item) in found:
            continue
        with naming(subject(given.names, k)):
            if (n_cells > COPIED_CELLS or on_gpu(item)) and ranking.can_stay(item, n_cells):
                found[id(item)] = [item]
            elif is_sample(item):
                found[id(item)] = [as_sample(item).copy()]
            else:
                found[id(item)] = members(item) or [as_law(item)]
    each = [found[id(item)] for item in given.items]
    names = given.names and [
        member
        for name, own in zip(given.names, each, strict=True)
        for member in numbered(name, len(own))
    ]
    if names and len(set(names)) < len(names):
        raise ValueError(f"two risks are named {Counter(names).most_common(1)[0][0]!r}")
    array = given.array if n_cells > COPIED_CELLS else None
    return replace(given, names=names, items=[x for own in each for x in own], array=array)


def _is_table(given: Any) -> bool:
    return is_frame(given) or isinstance(given, Mapping) or len(getattr(given, "shape", ())) == 2


def _of_tables(marginals: Mapping[Any, Any], knows_sign: bool) -> Listing:
    """Each table is a group. Tables that merely have one length need not share their rows."""
    owned, items, tables = list[tuple[str, str]](), list[Any](), dict[str, list[int]]()
    for key, given in marginals.items():
        with naming(f"group {key!r}"):
            own = listing_of(given if _is_table(given) else {key: given}, (), knows_sign)
            if _is_table(given) and len(own.items) > 1 and (why := own.obstacle()):
                raise ValueError(f"it needs samples in common rows, but {why}")
        names = own.names or [f"{key} {k + 1}" for k in range(len(own.items))]
        places = range(len(items), len(items) + len(names))
        alone = {name: [k] for name, k in zip(names, places, strict=True)}
        for name, group in ({str(key): list(places)} if _is_table(given) else alone).items():
            if tables.setdefault(name, group) is not group:
                raise ValueError(f"two risks or groups are named {name!r}")
        owned += [(str(key), name) for name in names]
        items += own.items
    counts = Counter(name for _, name in owned)
    names = [f"{key} {name}" if counts[name] > 1 else name for key, name in owned]
    return Listing(names, items, True, _GAPS, tables=tables)
