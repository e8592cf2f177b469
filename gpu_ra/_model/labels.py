"""Matching labels. All that is given beside the marginals, or within them, is matched here."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._options import nearest
from gpu_ra._tables.cells import folded, tidy
from gpu_ra._types import Integers

_WHOLE = re.compile(r"(\d+)(?:\.0\b)?")  # a table of floats writes 14 as 14.0


def match(given: Any, wanted: Any) -> Integers | None:
    """Where each of the ``wanted`` labels stands among those ``given``; ``None`` to go by position.

    Labels are matched whenever both sides have them: as they are written, or else whatever their
    case and spacing, or else by number, as 14 is with "Zone 14". A side that has no labels is
    ``None``. Labels that cannot be matched one to one raise ``ValueError``.
    """
    if given is None or wanted is None:
        return None
    if hasattr(given, "get_indexer") and hasattr(wanted, "equals"):  # pandas does this faster
        if given.equals(wanted):
            return None
        if given.is_unique and wanted.is_unique and (found := given.get_indexer(wanted)).min() >= 0:
            return np.asarray(found)
    given, wanted = list(given), list(wanted)
    if given == wanted:
        return None
    spellings: list[Callable[[Any], str]] = [str, folded]
    if any(all(_WHOLE.fullmatch(tidy(label)) for label in side) for side in (given, wanted)):
        spellings.append(_number)
    for spelling in spellings:
        places, keys = {spelling(x): k for k, x in enumerate(given)}, [*map(spelling, wanted)]
        if len(places) == len(given) and len(places.keys() & keys) == len(keys):
            return np.array([places[key] for key in keys])
    known = {folded(label) for label in given}
    for label in (x for x in wanted if folded(x) not in known):
        hint = nearest(label, [*map(str, given[:1000])]) if isinstance(label, str) else ""
        raise ValueError(f"it has no {label!r}{hint}")
    raise ValueError("a label stands more than once")


def counts(labels: Any, first: int = 0) -> bool:
    """Whether labels only count their places, as pandas' default index does."""
    return all(tidy(label) == str(k) for k, label in enumerate(labels, first))


def labels_of(given: Any) -> Any:
    """The index of a pandas series, or the keys of a mapping. Anything else has none."""
    if isinstance(given, Mapping):
        return list(given)
    return given.index if hasattr(given, "iloc") and given.ndim == 1 else None


def side_by_side(**columns: Any) -> list[Any]:
    """Arguments that have an entry for each of the same things, all in one order."""
    found, first, order = [], "", None
    for name, column in columns.items():
        labels = labels_of(column)
        column = list(column.values()) if isinstance(column, Mapping) else column
        if order is None:
            first, order = name, labels
        elif labels is not None and len(labels) == len(order) and not _by_position(labels, order):
            with naming(f"{name}: its labels are not those of {first}"):
                if (places := match(labels, order)) is not None:
                    column = np.asarray(column)[places]
        found.append(column)
    return found


def _by_position(one: Any, other: Any) -> bool:
    """A default index beside words or dates labels nothing. Beside whole numbers it does."""
    return any(
        counts(own) and not all(tidy(label).isdecimal() for label in rest)
        for own, rest in ((one, other), (other, one))
    )


def _number(label: Any) -> str:
    numbers = _WHOLE.findall(tidy(label))
    return str(int(numbers[0])) if len(numbers) == 1 else folded(label)
