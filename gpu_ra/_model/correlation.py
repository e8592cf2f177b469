"""A correlation matrix, in any of the forms in which people keep one, matched to the risks."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import naming, to_host
from gpu_ra._laws.portfolio import default_names
from gpu_ra._model.labels import counts, labels_of, match
from gpu_ra._tables import cells
from gpu_ra._tables.frames import from_frame, is_frame
from gpu_ra._tables.matrices import Labelled, from_pairs, from_table
from gpu_ra._tables.table import Table
from gpu_ra._types import Floats
from gpu_ra._warnings import warn_caller

#: Entries that should be equal may differ by this much, as those printed to three decimals can.
_ROUNDING = 1.001e-3
#: A matrix may be this far from the nearest valid one, in its furthest entry. One that is further
#: is more likely mistyped than prescribed.
_MOST_MOVED = 0.1
_PROJECTIONS = 200


class Correlation(NamedTuple):
    """A symmetric matrix in the risks' order, with NaN for an entry that is left free."""

    matrix: Floats
    names: Sequence[str]
    notes: list[str]  #: how it was read, and matched to the risks

    def nearest_valid(self) -> tuple[Floats, str]:
        """The nearest positive semidefinite correlation matrix, and words on how far that is."""
        values, vectors = np.linalg.eigh(self.matrix)
        if values[0] >= -1e-9 * len(values):
            return self.matrix, ""
        moves = abs((nearest := nearest_correlation(self.matrix)) - self.matrix)
        i, j = divmod(int(moves.argmax()), len(moves))
        fault = f"not positive semidefinite, as it has an eigenvalue of {values[0]:.3g}"
        if moves[i, j] > _MOST_MOVED:
            most = [self.names[k] for k in np.argsort(-abs(vectors[:, 0]), kind="stable")[:3]]
            raise ValueError(
                f"correlation: it is {fault}: a combination mostly of "
                f"{', '.join(map(repr, most))} would have a negative variance"
            )
        return nearest, (
            f"the correlation matrix is {fault}, so a copula takes the nearest valid one. That "
            f"moves no entry by more than {moves[i, j]:.2g}, for {self.names[i]!r} and "
            f"{self.names[j]!r}"
        ) * bool(moves[i, j] > _ROUNDING)


def read_correlation(
    given: Any, names: Sequence[str], subject: str = "correlation", free: bool = False
) -> Correlation:
    """A number, an array, a table, a mapping of mappings, or a list of pairs.

    With ``free``, a pair may be left out. Otherwise each must stand in one triangle or the other.
    """
    if isinstance(given, Correlation):
        return given
    with naming(subject):
        found = _labelled(given, len(names))
        notes = list(found.notes)
        matrix = _completed(_in_order(found, names, notes, free), names, notes)
        notes = [] if np.isscalar(given) else notes
        for i, j in np.argwhere(np.isnan(matrix))[: 0 if free else 1]:
            raise ValueError(f"it has no entry for {names[i]!r} and {names[j]!r}")
    return Correlation(matrix, names, notes)


def nearest_correlation(matrix: Floats) -> Floats:
    """In the sum of squares, by Higham's (2002) alternating projections. NaN entries are free."""
    free = np.isnan(matrix)
    near, correction = np.where(free, 0.0, matrix), np.zeros(matrix.shape)
    for _ in range(_PROJECTIONS):
        values, vectors = np.linalg.eigh(shifted := near - correction)
        valid = (vectors * values.clip(min=0)) @ vectors.T
        correction, near = np.where(free, 0.0, valid - shifted), valid.copy()
        np.fill_diagonal(near, 1.0)
        if abs(np.diag(valid) - 1).max() < 1e-10:
            break
    return np.asarray(valid / np.sqrt(np.outer(np.diag(valid), np.diag(valid))))


def square_root(matrix: Floats) -> Floats:
    """The symmetric R with R Rᵀ equal to a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.where(values > 1e-12 * len(values), values, 0))
    return np.asarray((vectors * roots) @ vectors.T)


def _labelled(given: Any, size: int) -> Labelled:
    if isinstance(given, Table) or is_frame(given):
        table = given if isinstance(given, Table) else from_frame(given)
        numbered = hasattr(given, "iloc") and not table.indices and not counts(given.index)
        found = from_table(table, [*given.index] if numbered else None)
        for doubt in table.doubts:
            warn_caller(f"correlation: {doubt}")
        return found
    if isinstance(given, Mapping):
        return _of_mapping(given)
    if isinstance(given, list | tuple) and given and all(map(_is_pair, given)):
        return from_pairs(given)
    values = _numbers(given)
    return Labelled(None, None, np.where(np.eye(size), 1.0, values) if values.ndim == 0 else values)


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 3 and isinstance(entry[0], str)


def _of_mapping(given: Mapping[Any, Any]) -> Labelled:
    if all(isinstance(key, tuple) and len(key) == 2 for key in given):
        return from_pairs([(*key, value) for key, value in given.items()])
    if all(labels_of(x) is not None and not counts(labels_of(x)) for x in given.values()):
        return from_pairs([(a, b, x) for a, own in given.items() for b, x in own.items()])
    sides = [key for key, own in given.items() if any(isinstance(x, str) for x in own)]
    across = [key for key in given if key not in sides]
    columns = [[*x.values()] if isinstance(x := given[key], Mapping) else x for key in across]
    return Labelled(across, list(given[sides[0]]) if sides else None, _numbers(columns).T)


def _numbers(given: Any) -> Floats:
    if (values := to_host(given)).dtype.kind not in "biufO":
        raise TypeError(f"it must hold real numbers, not values of type {values.dtype}")
    return np.array(values, dtype=np.float64)


def _in_order(found: Labelled, names: Sequence[str], notes: list[str], free: bool) -> Floats:
    across, down, matrix, size = found.across, found.down, found.values, len(names)
    if across is not None and down is not None:
        with naming("the names down the side are not those across the top"):
            if (rows := match(down, across)) is not None:
                matrix = matrix[rows]
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(
            f"it must be {size} × {size}, for {size} risks, not of shape {matrix.shape}"
        )
    labels = across if across is not None else down
    if labels is not None and (places := _places(labels, names, free)) is not None:
        spelt = [(labels[k], x) for k, x in zip(places, names, strict=True) if k >= 0]
        odd = next((f", as {a!r} is to {b!r}" for a, b in spelt if cells.tidy(a) != b), "")
        unused = f"; {len(labels) - len(spelt):,} more names are not used" * (
            len(labels) > len(spelt)
        )
        notes.append(f"the correlations are matched to the risks by name{odd}{unused}")
        return np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(places, places)]
    if len(matrix) != size:
        raise ValueError(
            f"it must be {size} × {size}, for {size} risks, not of shape {matrix.shape}"
        )
    notes.append("the correlations are matched to the risks by position")
    return matrix


def _places(labels: Sequence[Any], names: Sequence[str], free: bool) -> list[int] | None:
    """Each risk's line, or -1 if it is free and has none; ``None`` if one side has no labels."""
    if counts(labels) and {*names} != {*map(str, labels)}:
        return None
    try:
        places = match(labels, names)
    except ValueError:
        with suppress(ValueError):
            if free and (risks := match(names, labels)) is not None:
                lines = {risk: line for line, risk in enumerate(risks.tolist())}
                return [lines.get(risk, -1) for risk in range(len(names))]
        numbered = any(character.isdecimal() for name in names for character in name)
        if tuple(names) == default_names(len(names)) or (counts(labels, 1) and not numbered):
            return None
        raise
    return list(range(len(names))) if places is None else places.tolist()


def _completed(matrix: Floats, names: Sequence[str], notes: list[str]) -> Floats:
    """Both triangles from either, in fractions, with rounding forgiven and conflicts refused."""
    size, diagonal = len(matrix), np.diag(matrix)
    given = abs(matrix[~np.eye(size, dtype=bool) & ~np.isnan(matrix)])
    if (abs(diagonal - 100) < 0.1).all() or (np.isnan(diagonal).all() and (given >= 2).any()):
        matrix = matrix / 100
        notes.append("the correlations are read as percentages")
    for half in (np.triu(np.ones((size, size), bool), 1), np.tril(np.ones((size, size), bool), -1)):
        if size > 2 and (matrix[half] == 0).all() and np.count_nonzero(matrix.T[half]) > 1:
            matrix = np.where(half, np.nan, matrix)  # zeros stand for blanks
    if (np.isnan(matrix) != np.isnan(matrix.T)).any():
        notes.append("a correlation that stands in one triangle alone is taken for both")
    matrix = np.where(np.isnan(matrix), np.where(np.eye(size), 1.0, matrix.T), matrix)
    with np.errstate(invalid="ignore"):
        faults = {
            "it is not symmetric": abs(matrix - matrix.T) > _ROUNDING,
            "its diagonal must be 1": np.diag(abs(np.diag(matrix) - 1) > _ROUNDING),
            "it must lie between -1 and 1": abs(matrix) > 1 + _ROUNDING,
        }
    for what, where in faults.items():
        for i, j in np.argwhere(where)[:1]:
            other = f", and also {matrix[j, i]:g}" * ("symmetric" in what)
            raise ValueError(
                f"{what}: it has {matrix[i, j]:g} for {names[i]!r} and {names[j]!r}{other}"
            )
    return np.where(np.eye(size), 1.0, ((matrix + matrix.T) / 2).clip(-1, 1))
