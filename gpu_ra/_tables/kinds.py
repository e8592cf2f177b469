"""A table's kind, from its values and names: plain samples, scenarios, events, periods or curves.

Rows are read as equally likely outcomes only if nothing speaks for another kind. In any other kind,
a column is a risk only if it looks like money.
"""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from gpu_ra._tables import roles
from gpu_ra._tables.table import PROBED_CELLS, Table
from gpu_ra._types import Floats

_MEANINGS = {
    "weights": "probabilities, so the rows are not equally likely; give --weights",
    "period_weight": "the weights of periods; give --period",
    "return_period": "return periods, so the rows are quantiles; give --return-period",
    "exceedance": "exceedance probabilities, so the rows are quantiles; give --exceedance",
    "rate": "the rates of events, so a row is not a year's loss; build each risk with compound",
}
_TIMES = re.compile(
    r"\b(day(of[a-z]+)?|doy|month|week|hour|minute|quarter|year|yr|date|time|season)s?\b"
)
_MEASURES = re.compile(
    r"\b(sd|std|stdev|stddev|dev|deviation|sigma|cv|variance|exposure|exposed|tiv|insured value"
    r"|ratio|count|magnitude|intensity|speed|depth|lat|lon|latitude|longitude|tvar|tce|oep)\b"
)
_ROUND = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 7.5)  # the leading digits of the usual return periods
_FEW_ROWS = 12  # too few for small whole numbers to be told from a worked example


def named_kinds(table: Table, declined: Collection[str]) -> Iterator[tuple[int, str]]:
    """The columns whose names give the rows another meaning, each with that meaning."""
    for role, meaning in _MEANINGS.items():
        for place in () if role.removesuffix("_weight") in declined else roles.named(table, role):
            values = table.raw(place, percentages=True)
            amounts = role in ("exceedance", "rate") and "%" not in table.names[place]
            if not (np.isnan(values).all() or (amounts and np.nanmedian(values) > 1)):
                yield place, f"column {table.label(place)!r} seems to hold {meaning}"


def shown_kinds(table: Table, risks: Sequence[int], spare: Collection[int]) -> Iterator[str]:
    """The same, from values alone. The ``spare`` columns are no risks, but may be an axis."""
    heads, events = {k: table.raw(k)[:PROBED_CELLS] for k in risks}, roles.named(table, "event")
    for place, head in heads.items() if len(heads) > 1 else ():
        if 0 <= head.min() <= head.max() < 1 and abs(table.raw(place).sum() - 1) < 1e-6:
            yield f"column {table.label(place)!r} sums to 1, as probabilities do; give --weights"
        if events and head.min() > 0 and _is_tiny(place, heads):
            yield f"column {table.label(place)!r} seems to hold {_MEANINGS['rate']}"
    for place in (*spare, *risks) if all(map(_is_steady, heads.values())) else ():
        if (others := [x for k, x in heads.items() if k != place]) and _is_axis(
            roles.points(table, place, PROBED_CELLS), others
        ):
            yield (
                f"the columns rise together with {table.label(place)!r}, so they seem to be curves;"
                f" give --return-period or --exceedance {shlex.quote(table.label(place))}"
            )
    if _has_curves_across(table, heads):
        yield (
            "each row rises with the return periods or levels across the top, so it seems to be a "
            "curve; transpose the table and give --return-period or --exceedance"
        )


def _has_curves_across(table: Table, heads: dict[int, Floats]) -> bool:
    """The axis may be in the names or, if they are bare numbers, have been read as a first row."""
    across = {k: x[-1] for k in heads if (x := re.findall(r"\d+(?:\.\d+)?", table.names[k]))}
    if len(across) < 3 or not _is_steady(np.array([heads[k][0] for k in across])):
        return False
    rows = list(np.array([heads[k] for k in across], dtype=np.float64).T)
    axes = (np.array([*across.values()], dtype=np.float64), rows), (rows[0], rows[1:])
    return all(map(_is_steady, rows)) and any(_is_axis(*axis) for axis in axes)


def period_fault(table: Table, place: int, groups: Sequence[Any]) -> str:
    """Whether a key "repeats" or "skips" within the rows of some risk."""
    if np.isnan(values := table.raw(place)).any() or (values % 1).any() or not np.ptp(values):
        return ""
    counts = [(np.unique(values[rows]).size, values[rows].size) for rows in groups]
    if any(distinct < size for distinct, size in counts):
        return "repeats"
    return "skips" if min(counts)[0] <= np.ptp(values) else ""


def not_money(table: Table, risks: Sequence[int]) -> dict[int, str]:
    """In a table of events, periods or curves: the columns that lack the evidence for a loss."""
    heads, found = {k: table.raw(k)[:PROBED_CELLS] for k in risks}, {}
    for place, head in heads.items() if len(heads) > 1 else ():
        words, head = roles.words(table.names[place]), head[~np.isnan(head)]
        whole = not (head % 1).any()
        small = (
            whole and head.size and (head.max() <= 366 or 1900 < head.min() <= head.max() < 2200)
        )
        if _MEASURES.search(words) and not all(
            _MEASURES.findall(roles.words(table.names[k])) == _MEASURES.findall(words)
            for k in risks
        ):
            found[place] = "its name is not that of a loss"
        elif roles.LOSS.search(words):
            continue
        elif whole and _TIMES.search(words):
            found[place] = "a time"
        elif small and head.size >= _FEW_ROWS and (head % 5).any() and (head > 0).mean() > 0.8:
            if any(np.nanmax(x) > 3 * head.max() or np.nansum(x % 1) for x in heads.values()):
                found[place] = "it holds only small whole numbers"
        elif _is_tiny(place, heads):
            found[place] = "it holds only fractions, beside amounts"
    return found


def sums(names: Sequence[str], values: Sequence[Floats]) -> Iterator[str]:
    """The risks that are the sum of all the others or, among a few risks, of some of them."""
    head = np.nan_to_num(np.array([column[:PROBED_CELLS] for column in values], dtype=np.float64))
    if len(names) <= 2 or not np.isfinite(head).all():
        return
    totals, sizes = head.sum(axis=0), abs(head).sum(axis=0)
    for k, (name, own) in enumerate(zip(names, head, strict=True)):
        tried = [(totals - own, sizes)]
        if len(names) <= min(30, np.count_nonzero(own) / 3):
            others = np.delete(head, k, axis=0)
            parts = others[np.linalg.lstsq(others.T, own, rcond=1e-6)[0] > 0.5]
            tried += [(parts.sum(axis=0), abs(own))] * (len(parts) > 1)
        closes = (abs(x - own) <= 1e-3 * (size + abs(own).mean()) for x, size in tried)
        if own.any() and any(min(x.mean(), x[own != 0].mean()) >= 0.95 for x in closes):
            yield name


def _is_tiny(place: int, heads: dict[int, Floats]) -> bool:
    own = np.nanmax(abs(heads[place]))
    return bool(
        0 < own <= 1 and max(np.nanmax(abs(x)) for x in heads.values()) > max(100 * own, 10)
    )


def _is_steady(values: Floats) -> bool:
    steps = np.diff(values[~np.isnan(values)].astype(np.float64))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_axis(points: Floats, curves: Sequence[Floats]) -> bool:
    """Whether values are probabilities, percentiles or the usual return periods."""
    if points.size < 4 or not (points >= 0).all() or not _is_steady(points):
        return False
    if np.unique(points).size < points.size or not any(np.ptp(x) for x in curves):
        return False
    points = np.sort(points)
    if points[-1] <= 1:
        return not all(np.nanmax(abs(x)) <= 1 for x in curves)
    steps, leading = np.diff(points), points[1:] / 10 ** np.floor(np.log10(points[1:]) + 1e-9)
    if 90 <= points[-1] <= 100 and steps[-1] < steps.max() / 2:
        return bool(np.isin(points, (90, 95, 99, 99.5)).sum() > 1)
    usual = np.isclose(leading[:, None], _ROUND).any(axis=1).mean() > 0.8
    return bool(
        usual and points[0] >= 1 and points[-1] >= max(100, 10 * points[0]) and np.ptp(steps)
    )
