"""A table of joint outcomes, split into states by its rows' labels and by which are trusted."""

from functools import cache, partial
from typing import Any

import numpy as np

from gpu_ra._checks import check_number, naming, to_host
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.book import Book
from gpu_ra._model.labels import labels_of, match
from gpu_ra._model.listing import Listing
from gpu_ra._model.state import State
from gpu_ra._types import Floats, Integers, Mask

_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")


def in_row_order(book: Book, given: Any) -> Any:
    """A column that is named, or one that is given beside the table, in the order of its rows."""
    if isinstance(given, str):
        return book.listing.labels[given]
    if (labels := labels_of(given)) is None or not hasattr(given, "iloc"):
        return given
    shuffled = labels.dtype.kind in "iu" and not labels.is_monotonic_increasing
    if book.listing.index is None and shuffled:
        raise ValueError(
            "its index is out of order, and the table has none to match it by; give "
            ".sort_index(), or .to_numpy() to go by position"
        )
    with naming("its index is not the table's (give .to_numpy() to go by position)"):
        places = match(labels, book.listing.index)
    return given.to_numpy() if places is None else given.to_numpy()[places]


def split(book: Book, factor: Any, trusted: Any) -> list[State]:
    """A state for the trusted rows, and one for each label among the others."""
    book.require_rows("factor and trusted need")
    table, totals = book.table(), book.totals()
    with naming("trusted"):
        believed = _mask(in_row_order(book, trusted), table)
    with naming("factor"):
        labels = in_row_order(book, factor)
        codes = np.zeros(len(table), int) if factor is None else _codes(labels, len(table))
    each, free = [], np.flatnonzero(~believed)
    if (rows := np.flatnonzero(believed)).size:
        total = Book(Listing(None, [totals[rows]])).portfolio()
        each.append(State(rows.size / len(table), total, table[rows] if free.size else table, rows))
    free = free[np.argsort(codes[free], kind="stable")]
    for rows in np.split(free, np.flatnonzero(np.diff(codes[free])) + 1) if free.size else ():
        each.append(State(rows.size / len(table), cache(partial(_laws, book, rows)), None, rows))
    return each


def _laws(book: Book, rows: Integers) -> Portfolio:
    return Book(Listing(book.listing.names, list(book.table()[rows].T))).portfolio()


def _column(given: Any, n_rows: int) -> Any:
    values = np.array(given, dtype=object) if isinstance(given, list | tuple) else to_host(given)
    if values.shape != (n_rows,):
        raise ValueError(
            f"it must have one entry for each of the {n_rows:,} rows, not shape {values.shape}"
        )
    return values


def _codes(factor: Any, n_rows: int) -> Integers:
    known: dict[Any, int] = {}
    codes = [known.setdefault(label, len(known)) for label in _column(factor, n_rows).tolist()]
    for label, code in known.items():
        if label is None or str(label).strip() in ("", "nan", "NaT", "<NA>"):
            raise ValueError(f"row {codes.index(code) + 1} has no label")
    return np.array(codes)


def _mask(trusted: Any, table: Floats) -> Mask:
    if trusted is None or np.ndim(trusted) == 0:
        return _nearest_the_centre(table, 0.0 if trusted is None else check_number(trusted, "it"))
    if (values := _column(trusted, len(table))).dtype == bool:
        return np.asarray(values)
    words = np.array([str(x).strip().lower() for x in values.tolist()])
    for row in np.flatnonzero(~np.isin(words, _YES + _NO))[:1]:
        raise ValueError(
            f"row {row + 1} has {str(values[row])!r}, where true or false, or 1 or 0, is needed"
        )
    return np.isin(words, _YES)


def _nearest_the_centre(table: Floats, share: float) -> Mask:
    """By Mahalanobis's distance from the mean, so that the trusted rows fill an ellipsoid."""
    if not 0 <= share <= 1:
        raise ValueError(f"a share must lie between 0 and 1, not {share:g}")
    mask = np.full(len(table), share == 1)
    if 0 < share < 1:
        scaled = (table - table.mean(axis=0)) / np.where(
            table.std(axis=0) > 0, table.std(axis=0), 1
        )
        inverse = np.linalg.pinv(scaled.T @ scaled / len(table), rcond=1e-10, hermitian=True)
        distances = ((scaled @ inverse) * scaled).sum(axis=1).round(9)
        mask[np.argsort(distances, kind="stable")[: round(share * len(table))]] = True
    return mask
