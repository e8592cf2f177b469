"""The evidence for both ends of a bound: in memory, in a pickle, and in an archive."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpu_ra._bounds.end import Evidence
from gpu_ra._matrix.archive import Archive, Lines
from gpu_ra._matrix.store import Store
from gpu_ra._types import Integers

VERSION = 1
_COUPLING = {"orders of": "coupling"}  # they are kept once, with the coupling
_INLINE = 32  # a smaller array stands in the header


class _Orders:
    """A store's column orders, one at a time, so that they need not fit in memory together."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __iter__(self) -> Iterator[Integers]:
        return (order for chunk in self._store.orders() for order in chunk)


def plain(evidence: Evidence, coupling: Callable[[], Store]) -> Evidence:
    """What the checker takes: data and arrays alone."""

    def leaf(x: Any) -> Any:
        return _Orders(coupling()) if x is _COUPLING else _Orders(x) if isinstance(x, Store) else x

    found: Evidence = _mapped(evidence, leaf)
    return found


def portable(evidence: Evidence, coupling: Store | None) -> Evidence:
    """What can be pickled beside the coupling."""

    def leaf(x: Any) -> Any:
        if not isinstance(x, Store):
            return x
        return _COUPLING if x is coupling else np.vstack(list(x.orders()))

    found: Evidence = _mapped(evidence, leaf)
    return found


def contents(evidence: Evidence, coupling: Store | None) -> tuple[Evidence, dict[str, Lines]]:
    """A header entry and arrays for an archive."""
    arrays: dict[str, Lines] = {}

    def leaf(x: Any) -> Any:
        name = f"evidence{len(arrays)}"
        if isinstance(x, Store):
            if x is coupling:
                return _COUPLING
            arrays[name] = Lines(shape := (x.n_columns, x.n_rows), "<i4", x.orders())
            return {"array": name, "dtype": "<i4", "shape": shape}
        if not isinstance(x, np.ndarray):
            return x
        dtype = "<f8" if x.dtype.kind == "f" else "<i4"
        if x.size <= _INLINE:
            return {"array": x.astype(dtype).ravel().tolist(), "dtype": dtype, "shape": x.shape}
        arrays[name] = Lines((x.size // x.shape[-1], x.shape[-1]), dtype, [x])
        return {"array": name, "dtype": dtype, "shape": x.shape}

    return {"version": VERSION} | _mapped(evidence, leaf), arrays


def read(archive: Archive) -> Evidence | None:
    """``None`` if the archive is from before results had evidence."""

    def restored(x: Any) -> Any:
        if isinstance(x, list):
            return [restored(item) for item in x]
        if not isinstance(x, dict):
            return x
        if "array" not in x:
            return {key: restored(item) for key, item in x.items()}
        if isinstance(values := x["array"], str):
            values = np.vstack(list(archive.lines(values, x["dtype"]).chunks))
        return np.asarray(values, dtype=x["dtype"]).reshape(x["shape"])

    found: Evidence | None = restored(archive.header.get("evidence"))
    return found


def _mapped(x: Any, leaf: Callable[[Any], Any]) -> Any:
    if callable(x):
        return _mapped(x(), leaf)
    if isinstance(x, dict):
        if x.keys() == _COUPLING.keys():
            return leaf(_COUPLING)
        return {key: _mapped(item, leaf) for key, item in x.items()}
    if isinstance(x, list | tuple):
        return [_mapped(item, leaf) for item in x]
    return leaf(x.item() if isinstance(x, np.generic) else x)
