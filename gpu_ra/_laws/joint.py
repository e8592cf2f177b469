"""A table of samples whose rows are joint outcomes, and its split into states."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gpu_ra._checks import check_number, check_values, naming, to_host
from gpu_ra._engine.casts import widened
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.selection import BackendError, select_engine
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.listing import Listing, subject
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import State, States
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._tables.frames import is_frame, labelled_risks
from gpu_ra._types import Floats, Integers, Mask

OPERATIONS: dict[str, Any] = {
    "sum": np.add,
    "product": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")


class Observed:
    """Samples of one length, whose rows are taken as joint outcomes."""

    def __init__(self, marginals: Any, listing: Listing, aggregate: str = "sum") -> None:
        self._given, self._items, self._aggregate = marginals, listing.items, aggregate
        #: Whether they came as a table, and so are meant to be joint.
        self.is_table = bool(
            is_frame(marginals)
            or isinstance(marginals, Mapping)
            or np.ndim(getattr(marginals, "shape", 0))
        )

    @cached_property
    def totals(self) -> Floats:
        operation, given = OPERATIONS[self._aggregate], self._given
        if self._aggregate == "sum" and (engine := _holding_engine(self._items)):
            totals = engine.xp.zeros(self._items[0].size, np.float64)
            for column in self._items:
                engine.xp.add(totals, widened(engine.xp, column), out=totals)
            return np.asarray(engine.download(totals))
        if isinstance(given, np.ndarray) and given.ndim == 2:  # in one pass, whatever its size
            return np.asarray(operation.reduce(given, axis=1, dtype=np.float64))
        return np.asarray(reduce(operation, map(check_values, self._items)))

    def columns(self, _: object = None) -> Floats:
        return np.array([check_values(column) for column in self._items])

    def slack(self, total: float, portfolio: Portfolio) -> float:
        """How far a total may have been rounded."""
        if self._aggregate == "sum":
            return portfolio.slack(total)
        return 2 * of_additions(portfolio.n_risks) * abs(total) * (self._aggregate == "product")


def _holding_engine(columns: list[Any]) -> Engine | None:
    """That of the one GPU which holds them all, if there is one."""
    places = {ranking.place_of(x) if ranking.is_sample(x) else None for x in columns}
    with suppress(BackendError):
        return (
            select_engine("cuda", data=columns[0])
            if len(places) == 1 and None not in places
            else None
        )
    return None


def observed(marginals: Any, listing: Listing, aggregate: str) -> Observed | None:
    return None if obstacle(marginals, listing) else Observed(marginals, listing, aggregate)


def labels(marginals: Any, factor: Any, trusted: Any) -> tuple[Any, Any, Any]:
    """The risks alone, and the two keywords as values in the order of their rows."""
    index = _index(marginals)
    if names := [x for x in (factor, trusted) if isinstance(x, str)]:
        marginals, found = without(marginals, names)
        factor, trusted = (found[x] if isinstance(x, str) else x for x in (factor, trusted))
    with naming("factor"):
        factor = _aligned(factor, index)
    with naming("trusted"):
        return marginals, factor, _aligned(trusted, index)


def split(marginals: Any, factor: Any, trusted: Any) -> tuple[States, Observed]:
    """A state for the trusted rows, and one for each label among the others."""
    listing = Listing.of(marginals)
    if why := obstacle(marginals, listing):
        raise ValueError(f"factor and trusted need a table of samples with no gaps, but {why}")
    pooled = Portfolio.of(listing)
    table = np.column_stack([check_values(column) for column in listing.items])
    with naming("trusted"):
        believed = _mask(trusted, table)
    with naming("factor"):
        codes = np.zeros(len(table), int) if factor is None else _codes(factor, len(table))
    each, free, totals = [], np.flatnonzero(~believed), table.sum(axis=1)
    if (rows := np.flatnonzero(believed)).size:
        total = Portfolio([Atoms(totals[rows])], np.zeros(1, np.int32), None)
        each.append(State(rows.size / len(table), total, table[rows], rows))
    free = free[np.argsort(codes[free], kind="stable")]
    for rows in np.split(free, np.flatnonzero(np.diff(codes[free])) + 1) if free.size else ():
        own = Portfolio.of(Listing(listing.names, list(table[rows].T)))
        each.append(State(rows.size / len(table), own, None, rows))
    return States(each, pooled), Observed(table, listing)


def is_sample(item: Any) -> bool:
    return hasattr(item, "__array__") or isinstance(item, list | tuple | range)


def obstacle(marginals: Any, listing: Listing) -> str:
    for k, item in enumerate(listing.items):
        if not is_sample(item):
            return f"{subject(listing.names, k)} is no sample; give its laws with states"
        if len(item) != (size := len(listing.items[0])):
            return f"{subject(listing.names, k)} has {len(item):,} values, not {size:,}"
    aligned = getattr(marginals, "aligned", True) if isinstance(marginals, Mapping) else True
    if is_frame(marginals) and hasattr(marginals, "isna"):
        aligned = (
            not marginals[[x for x in marginals if str(x) in (listing.names or ())]]
            .isna()
            .any(axis=None)
        )
    return "" if aligned else "its values do not stand in common rows"


def without(marginals: Any, names: list[str]) -> tuple[Any, dict[str, Any]]:
    """The risks, and the named columns that are none."""
    if is_frame(marginals):
        with naming("marginals"):
            return labelled_risks(marginals, names)
    labels = getattr(marginals, "labels", {})
    if all(name in labels for name in names):
        return marginals, labels
    if not isinstance(marginals, Mapping) or any(name not in marginals for name in names):
        raise ValueError(
            f"the marginals have no column {names[0]!r}; read_losses keeps one with labels="
        )
    rest = {key: x for key, x in marginals.items() if key not in names}
    if not getattr(marginals, "aligned", True):
        raise ValueError("factor and trusted need a table of samples with no gaps")
    return rest, {name: marginals[name] for name in names}


def _index(marginals: Any) -> Any:
    """The labels of the rows, if the table is pandas', or is made of its series."""
    if hasattr(marginals, "iloc"):
        return marginals.index
    columns = marginals.values() if isinstance(marginals, Mapping) else marginals
    if not isinstance(marginals, Mapping | list | tuple):
        return None
    indices = [column.index for column in columns if hasattr(column, "iloc")]
    if any(not index.equals(indices[0]) for index in indices):
        raise ValueError(
            "factor and trusted need common rows, but the series differ in their index"
        )
    return indices[0] if indices else None


def _aligned(given: Any, index: Any) -> Any:
    """A series is matched to the rows by its index, and never silently by position."""
    if not hasattr(given, "iloc") or (index is not None and given.index.equals(index)):
        return given
    if index is None:
        if given.index.dtype.kind in "iu" and not given.index.is_monotonic_increasing:
            raise ValueError(
                "its index is out of order, and the table has none to match it by; give "
                ".sort_index(), or .to_numpy() to go by position"
            )
        return given
    if not (index.is_unique and given.index.is_unique and index.isin(given.index).all()):
        raise ValueError("its index is not the table's; give .to_numpy() to go by position")
    return given.loc[index]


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
