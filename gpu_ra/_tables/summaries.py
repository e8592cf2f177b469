"""Rows that sum up the others: totals, means, extremes, deviations and percentiles.

A row's label and its numbers each give evidence. Where the two disagree, the table is refused.
"""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from itertools import takewhile
from typing import Any

import numpy as np

from gpu_ra._tables.cells import is_dash, is_number, is_percentage, says_something
from gpu_ra._tables.table import Table, listed
from gpu_ra._types import Floats, Mask

_TOTAL = "(?:sub)?totals?|sum|summe|zwischensumme|gesamt|totaal|totale|summa|i alt"
_MEAN = "averages?|avg|mean|aal|mittelwert|durchschnitt|moyenne|expected"
_OTHER = (
    "max|maximum|min|minimum|median|std|stdev|stddev|sd|standard|dev|deviation|standardabweichung"
    "|variance|var|tvar|cvar|es|shortfall|count|cv|skew|skewness|kurtosis|percentiles?|pctl?"
    r"|quantiles?|quartile|largest|smallest|p ?\d[\d.,]*|q0?[.,]\d+|\d[\d.,]* ?%(?:ile)?"
)
_FILLER = (
    r"grand|overall|annual|all|of|the|at|per|loss(?:es)?|claims?|value|s|p"
    r"|\d[\d.,]*+(?:st|nd|rd|th)?"
)
_WORD = rf"(?:^|[^a-z0-9])(?:{_TOTAL}|{_MEAN}|{_OTHER})(?:$|[^a-z])"
_ONLY_WORDS = re.compile(
    rf"(?:[\W_]*(?:{_TOTAL}|{_MEAN}|{_OTHER}|{_FILLER})(?![a-z])){{1,8}}\W*", re.I
)
_ALSO_NAMES = re.compile(
    r"\W*(?:total|sum|max|min|es|p ?\d+)\W*", re.I
)  # of firms, people, policies
_HEADING = re.compile(r"(?![-+]?inf)\D+|\D+000s?\W*", re.I)
_CHECKED_COLUMNS, _MOST_HEADINGS = 4, 12
_MOST_LABELS = 10_000
_UNLABELLED_ROWS = 12  # at either end, that are compared with the statistics of the rest
_COINCIDENCE = 1e-6  # thousands of comparisons are made, so a likelier match proves nothing
_SUSPICION = 1e-4  # for the first or last row alone: a match that is not to be trusted
_REMEDY = "give the lines of the values as --lines FIRST:LAST"


def is_label(cell: Any) -> bool:
    """Whether a cell names a statistic, and nothing else."""
    named = isinstance(cell, str) and len(cell) < 60 and re.search(_WORD, cell, re.I)
    return bool(named and _ONLY_WORDS.fullmatch(cell))


def skip_labelled(table: Table, places: Sequence[int], by: int | None) -> None:
    """Drop the rows whose labels say that they are summaries. ``places`` are columns of amounts."""
    labels, size = _labels(table, by), len(table.rows)
    if not labels or not places:
        return
    amounts = np.array([table.raw(k) for k in places[:_CHECKED_COLUMNS]], dtype=np.float64)
    plain = np.ones(size, dtype=bool)
    plain[list(labels)] = False
    known = _statistics(amounts[:, plain]) if plain.any() else np.empty((0, len(amounts)))

    def aside(row: int) -> bool:
        return row in labels or bool(np.isnan(amounts[:, row]).all())

    top, bottom = list(takewhile(aside, range(size))), list(takewhile(aside, range(size)[::-1]))
    if len(top) == size:
        return
    inner = sorted(set(labels) - {*top, *bottom})
    skipped = _subtotals(table, amounts, plain, inner, closed=bool(set(bottom) & set(labels)))
    ordinary = {labels[row] for row in inner if row not in skipped}
    for block in (top, bottom):
        rows = [row for row in block if row in labels and labels[row] not in ordinary]
        stated = [row for row in rows if is_label(labels[row])]
        # A label that says more, such as "Max Meyer", must give one of the sharper statistics.
        checks = ((row, known if row in stated else known[:4]) for row in rows)
        borne_out = [row for row, some in checks if _matches(amounts[:, row], some, 1e-3).any()]
        if len(stated) == 1 and not borne_out and _ALSO_NAMES.fullmatch(labels[stated[0]]):
            if inner and set(inner) <= skipped:  # the last of the subtotals
                borne_out = stated
            else:
                raise ValueError(
                    f"line {table.line(stated[0])} is labelled {labels[stated[0]]!r}, but does not "
                    f"agree with the other lines; {_REMEDY}"
                )
        stated += [row for row in rows if skipped and re.search(_TOTAL, labels[row], re.I)]
        if sure := [block.index(row) for row in (*stated, *borne_out)]:
            skipped |= set(block[: max(sure) + 1])
    for row in sorted(set(labels) - skipped)[:1]:
        if is_label(labels[row]) and len(labels) < 10:
            table.doubts.append(f"line {table.line(row)}, {labels[row]!r}, is read as a loss")
    _skip(table, sorted(skipped), table.notes)


def skip_headings(table: Table, places: Sequence[int]) -> None:
    """Drop the rows of units or descriptions that stand under the names."""
    rows = []
    for row in range(min(len(table.rows) // 2, _MOST_HEADINGS)):
        cells = [x for k in places if says_something(x := table.cells(k, row, row + 1)[0])]
        worded = [x for x in cells if isinstance(x, str) and _HEADING.fullmatch(x.strip())]
        # A word with digits in it may be a mistyped value, unless the whole row is like it.
        coded = len(cells) > 1 and not any(is_number(x) or is_percentage(x) for x in cells)
        if not cells or not (coded or len(worded) == len(cells)) or all(map(is_dash, cells)):
            break
        rows.append(row)
    if rows:
        table.notes.append(
            f"skipped the units or descriptions on line {table.line(rows[-1])} and above"
        )
        table.keep(np.arange(len(table.rows)) > rows[-1])


def skip_padding(table: Table, places: Sequence[int]) -> None:
    """Drop the last rows, if only longer columns that are not in use reach them."""
    if not any(says_something(table.cells(k, -1, len(table.rows))[0]) for k in places):
        filled = np.any([~np.isnan(table.raw(k, percentages=True)) for k in places], axis=0)
        last = np.flatnonzero(filled).max(initial=0) + 1
        if not any(says_something(x) for k in places for x in table.cells(k, last, filled.size)):
            table.keep(np.arange(filled.size) < last)


def refuse_a_rule(table: Table) -> None:
    if table.rule:
        raise ValueError(f"line {table.line(0)} has only dashes, so it may be a rule; {_REMEDY}")


def skip_unlabelled(table: Table, places: Sequence[int]) -> None:
    """Drop rows at the ends of which one is the others' sum, mean or deviation beyond chance."""
    size = len(table.rows)
    if not places or (depth := min(_UNLABELLED_ROWS, (size - 4) // 2 + (size > 4))) < 1:
        return
    columns, ends = (
        [table.raw(k) for k in places[:_CHECKED_COLUMNS]],
        np.r_[:depth, size - depth : size],
    )
    outer = np.array([column[ends] for column in columns], dtype=np.float64)
    moments, rounding = np.array([_column_moments(x) for x in columns]).T, _rounding(outer)
    powers = _moments(outer[..., None])
    suspects = []
    for count in range(1, depth + 1):
        for n_top in range(count + 1):
            picked = np.r_[:n_top, 2 * depth - count + n_top : 2 * depth]
            rows = ends[picked]
            with np.errstate(invalid="ignore"):  # the squares may have overflowed
                rest = moments - powers[..., picked].sum(-1)
            if (chance := _chance(outer[:, picked], rounding[:, picked], rest)) >= _COINCIDENCE:
                suspects += [rows[0]] * (count == 1 and chance < _SUSPICION)
                continue
            amounts = np.array(columns, dtype=np.float64)
            known = _statistics(np.delete(amounts, rows, axis=1))
            if odd := [row for row in rows if not _matches(amounts[:, row], known, 1e-6).any()]:
                raise ValueError(
                    f"lines {listed([str(table.line(row)) for row in rows])} seem to sum up the "
                    f"others, but line {table.line(odd[0])} is not understood; {_REMEDY}"
                )
            return _skip(table, rows.tolist(), table.doubts)
    for row in suspects:
        raise ValueError(f"line {table.line(row)} may be a summary of the others; {_REMEDY}")
    if (outer[:, -1] != 0).all() and np.allclose(2 * outer[:, -1], moments[1], rtol=1e-6, atol=0):
        table.doubts.append(
            f"line {table.line(-1)} is the sum of those above; if it is a total, {_REMEDY}"
        )


def _labels(table: Table, by: int | None) -> dict[int, str]:
    """The rows in which some cell has a statistic's name, where that is not the column's habit."""
    found, rows = {}, table.rows
    for place, column in enumerate(table.columns):
        matched = (
            np.intersect1d(hits, rows) if (hits := column.matching(_WORD)) else np.empty(0, int)
        )
        if matched.size > _MOST_LABELS or (
            matched.size > len(rows) / 2 and not _at_the_ends(matched, rows)
        ):
            hits = column.matching(rf"^[^a-z0-9]*(?:{_TOTAL}|{_MEAN}|max|min|std|median|count)")
            matched = np.intersect1d(hits, rows)[-_MOST_LABELS:].astype(int)
        cells = [cell.strip() for cell in column.cells(matched)]
        times = Counter(cells)
        for row, cell in zip(
            np.searchsorted(rows, matched).tolist() if cells else (), cells, strict=True
        ):
            if place != by or times[cell] == 1:
                found[row] = cell
    return found


def _at_the_ends(matched: Any, rows: Any) -> bool:
    others = np.flatnonzero(~np.isin(rows, matched))
    return bool(others.size > 1 and np.ptp(others) < others.size)


def _subtotals(
    table: Table, amounts: Floats, plain: Mask, inner: list[int], closed: bool
) -> set[int]:
    """The labelled rows among the values that add up those since the last."""
    found, start = set[int](), 0
    for row in inner:
        part = amounts[:, start:row][:, plain[start:row]]
        if (
            part.shape[1] > (not found)
            and _matches(amounts[:, row], _statistics(part)[:2], 1e-6).any()
        ):
            found, start = found | {row}, row + 1
    if found and not closed:
        raise ValueError(
            f"line {table.line(max(found))} sums up those above, and more values follow; {_REMEDY}"
        )
    return found


def _skip(table: Table, rows: list[int], record: list[str]) -> None:
    if rows:
        lines = listed([str(table.line(row)) for row in rows])
        record.append(
            f"skipped the totals or other summaries on line{'s' * (len(rows) > 1)} {lines}"
        )
        wanted = np.ones(len(table.rows), dtype=bool)
        wanted[rows] = False
        table.keep(wanted)


def _moments(amounts: Floats) -> Floats:
    """The count, the sum and the sum of squares, along the last axis."""
    with np.errstate(all="ignore"):
        return np.array(
            [(~np.isnan(amounts)).sum(-1), np.nansum(amounts, -1), np.nansum(amounts**2, -1)]
        )


def _column_moments(column: Floats) -> Floats:
    """The same for one column, with no copy if it has no gaps."""
    with np.errstate(all="ignore"):
        square = np.einsum("i,i", column, column, dtype=np.float64)
        whole = np.array([column.size, column.sum(dtype=np.float64), square])
    return _moments(column.astype(np.float64)) if np.isnan(square) else whole


def _summaries(moments: Floats) -> Floats:
    """The sum, the mean, and the standard deviation in its two forms."""
    count, total, squares = moments
    with np.errstate(all="ignore"):
        scatter = squares - total**2 / count
        return np.array(
            [total, total / count, np.sqrt(scatter / (count - 1)), np.sqrt(scatter / count)]
        )


def _statistics(amounts: Floats) -> Floats:
    """A row for each statistic that a summary may give, the sum and the mean first."""
    moments, levels = (
        _moments(amounts),
        [0, 1, 5, 10, 25, 50, 75, 90, 95, 97.5, 99, 99.5, 99.9, 100],
    )
    present = [column[np.isfinite(column)] for column in amounts]
    quantiles = np.array([np.percentile(x if x.size else [0], levels) for x in present]).T
    return np.vstack([basic := _summaries(moments), basic[2:] ** 2, moments[0], quantiles])


def _rounding(values: Floats) -> Floats:
    """Half a unit in the last decimal place that each value shows."""
    shown = [Decimal(f"{x:.12g}").as_tuple().exponent for x in np.nan_to_num(values).ravel()]
    places: Floats = np.minimum(np.array(shown, dtype=float), 0).reshape(values.shape)
    return np.asarray(0.51 * 10.0**places)


def _matches(row: Floats, known: Floats, rtol: float) -> Mask:
    """For each statistic, whether the row gives it in all the columns where it has a number."""
    near = abs(known - row) <= _rounding(row) + rtol * abs(known)
    return np.asarray((near | np.isnan(row)).all(axis=1) & np.nan_to_num(row).any())


def _chance(rows: Floats, rounding: Floats, moments: Floats) -> float:
    """The chance that a loss would match a summary of the rest as well as one of these rows."""
    known = _summaries(moments)[..., None]
    with np.errstate(all="ignore"):
        near = (abs(known - rows) <= rounding + 1e-9 * abs(known)).all(axis=1)
        spread = np.minimum(known[2], abs(known[1]) + abs(known[2]) / 10)
        chances = np.minimum(2 * rounding / spread, 1) * np.ones_like(known)
        # A sum lies far outside the values, where one of them would seldom fall.
        chances[0] /= np.maximum((known[0] - known[1]) / known[2], 1) ** 2
        return float(np.where(near, np.nan_to_num(chances.prod(axis=1), nan=1), 1).min())
