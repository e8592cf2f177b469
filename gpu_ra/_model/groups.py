"""Groups of columns whose joint rows are believed, and the totals of rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import naming, to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.selection import BackendError, select_engine
from gpu_ra._laws.empirical import ranking
from gpu_ra._model.labels import counts, match
from gpu_ra._options import nearest
from gpu_ra._types import Floats

OPERATIONS: dict[str, Any] = {
    "sum": np.add,
    "product": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}
#: Rows are totalled in blocks of this many, which keep a table that is laid out by rows in the
#: cache.
_ROWS_AT_ONCE = 2**13


class Group(NamedTuple):
    names: list[str]
    places: list[int]  #: among all the columns
    columns: list[Any] | None  #: its samples; ``None`` for a law that stands alone


def partition(groups: Any, names: Sequence[str], word: str = "group") -> dict[str, list[int]]:
    """The places of each group's columns. A column that is in no group is a group by itself."""
    if not isinstance(groups, Mapping):
        raise TypeError(
            "groups must map each group's name to the names or positions of its columns"
        )
    chosen = dict(zip(map(str, groups), places_of(list(groups.items()), names, word), strict=True))
    uses = Counter(k for places in chosen.values() for k in places)
    for place in (k for k, count in uses.items() if count > 1):
        raise ValueError(
            f"{word}s: {names[place]!r} stands in more than one {word}, or twice in one"
        )
    for place, name in enumerate(names):
        if place not in uses and chosen.setdefault(name, [place]) != [place]:
            raise ValueError(f"two risks or {word}s are named {name!r}")
    return chosen


def places_of(lists: Sequence[tuple[Any, Any]], names: Sequence[str], word: str) -> list[list[int]]:
    """For each named list of risks, their places. An integer is a position unless it is a name."""
    each = [[own] if isinstance(own, str | int | np.integer) else list(own) for _, own in lists]
    known = {name: k for k, name in enumerate(names)}
    integers = (x for own in each for x in own if isinstance(x, int | np.integer))
    by_name = any(str(x) in known for x in integers) and not counts(names)

    def place(member: Any) -> int:
        if isinstance(member, int | np.integer):
            if not by_name and -len(names) <= member < len(names):
                return int(member) % len(names)
        elif str(member) not in known:
            with suppress(ValueError):
                return int((match(names, [member]) or [0])[0])
        if str(member) not in known:
            hint = (
                "; the other numbers name their risks" if by_name else nearest(str(member), names)
            )
            raise ValueError(f"there is no risk {member!r}{hint}")
        return known[str(member)]

    found = []
    for (name, _), own in zip(lists, each, strict=True):
        if not own:
            raise ValueError(f"{word} {name!r} is empty")
        with naming(f"{word} {name!r}"):
            found.append([*map(place, own)])
    return found


def row_totals(columns: Sequence[Any], aggregate: str = "sum") -> Floats:
    """The columns are always taken in turn, so a total does not depend on how they are laid out."""
    places = {ranking.place_of(column) for column in columns}
    if aggregate == "sum" and len(places) == 1 and None not in places:
        with suppress(BackendError):
            engine = select_engine("cuda", data=columns[0])
            totals = engine.xp.zeros(columns[0].size, np.float64)
            for column in columns:
                engine.xp.add(totals, widened(engine.xp, column), out=totals)
            return np.asarray(engine.download(totals))
    first, *others = map(to_host, columns)
    found = np.array(first, np.float64)
    for start in range(0, found.size, _ROWS_AT_ONCE):
        own = found[rows := slice(start, start + _ROWS_AT_ONCE)]
        for column in others:
            OPERATIONS[aggregate](own, column[rows], out=own)
    return found
