"""Groups of columns whose joint rows are believed. Each group's total is one risk."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import check_values, naming
from gpu_ra._laws import joint
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.portfolio import default_names
from gpu_ra._options import nearest
from gpu_ra._tables.frames import is_frame
from gpu_ra._types import Floats


class Group(NamedTuple):
    names: list[str]
    places: list[int]  #: among all the columns
    columns: Floats | None  #: risks × rows; ``None`` for a law that stands alone


class Totals(dict[str, Any]):
    """Each group's total, as marginals, with the ``groups`` that they came from."""

    def __init__(self) -> None:
        super().__init__()
        self.groups: dict[str, Group] = {}
        self.aligned = True

    def add(
        self, name: str, listing: Listing, places: list[int], given: Any, aggregate: str
    ) -> None:
        assert listing.names is not None
        if name in self:
            raise ValueError(f"two risks or groups are named {name!r}")
        if len(places) == 1 and not joint.is_sample(listing.items[0]):
            self[name], self.groups[name] = listing.items[0], Group(listing.names, places, None)
            return
        with naming(f"group {name!r}"):
            if len(places) > 1 and (obstacle := joint.obstacle(given, listing)):
                raise ValueError(f"it needs samples in common rows, but {obstacle}")
            columns = np.array([check_values(item) for item in listing.items])
        self[name] = joint.OPERATIONS[aggregate].reduce(columns)
        self.groups[name] = Group(listing.names, places, columns)


def grouped(marginals: Any, groups: Any, aggregate: str) -> Totals | None:
    """From the keyword, or from a mapping that has tables among its values; if either is given."""
    totals = Totals()
    if isinstance(marginals, Mapping) and any(map(_is_table, marginals.values())):
        if groups is not None:
            raise ValueError(
                "groups cannot be given with a dict of tables, which are groups already"
            )
        count = 0
        for name, given in marginals.items():
            with naming(f"group {name!r}"):
                own = Listing.of(given if _is_table(given) else {name: given})
            names = own.names or [f"{name} {k + 1}" for k in range(len(own.items))]
            places = list(range(count, count := count + len(names)))
            totals.add(str(name), Listing(names, own.items), places, given, aggregate)
        # Tables that merely have one length need not share their rows.
        totals.aligned = False
        return _with_distinct_names(totals)
    if groups is None:
        return None
    if not isinstance(groups, Mapping):
        raise TypeError(
            "groups must map each group's name to the names or positions of its columns"
        )
    listing = Listing.of(marginals)
    names = listing.names or list(default_names(len(listing.items)))
    chosen = {str(name): _places(name, members, names) for name, members in groups.items()}
    counts = Counter(k for places in chosen.values() for k in places)
    for place in (k for k, count in counts.items() if count > 1):
        raise ValueError(f"groups: {names[place]!r} stands in more than one group, or twice in one")
    for name, places in [
        *chosen.items(),
        *((x, [k]) for k, x in enumerate(names) if k not in counts),
    ]:
        own = Listing([names[k] for k in places], [listing.items[k] for k in places])
        totals.add(name, own, places, marginals, aggregate)
    totals.aligned = not joint.obstacle(marginals, listing)
    return totals


def _is_table(given: Any) -> bool:
    return is_frame(given) or isinstance(given, Mapping) or len(getattr(given, "shape", ())) == 2


def _places(group: object, members: Any, names: list[str]) -> list[int]:
    places = []
    for member in [members] if isinstance(members, str | int) else members:
        if isinstance(member, int | np.integer) and -len(names) <= member < len(names):
            places.append(int(member) % len(names))
        elif str(member) in names:
            places.append(names.index(str(member)))
        else:
            raise ValueError(
                f"group {group!r}: there is no risk {member!r}{nearest(str(member), names)}"
            )
    if not places:
        raise ValueError(f"group {group!r} is empty")
    return places


def _with_distinct_names(totals: Totals) -> Totals:
    counts = Counter(name for group in totals.groups.values() for name in group.names)
    for key, group in totals.groups.items():
        group.names[:] = [f"{key} {name}" if counts[name] > 1 else name for name in group.names]
    return totals
