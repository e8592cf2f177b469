"""``rearrange``: reorder the columns of a caller's own table."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpu_ra._io.spill import TooLargeError
from gpu_ra._matrix import rearrange as plain
from gpu_ra._matrix.dense import Dense
from gpu_ra._matrix.indices import source_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.rearrange import Rearrangement
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task
from gpu_ra._model.correlation import read_correlation
from gpu_ra._model.groups import places_of
from gpu_ra._options import RunOptions
from gpu_ra._targets.columns import Columns
from gpu_ra._targets.correlation import Correlator
from gpu_ra._targets.totals import fit_totals, read_totals
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_TARGET_OPTIONS = RunOptions.__optional_keys__ - {"checkpoint", "comm", "restarts"}
_BYTES_PER_CELL = 64  # that a search for a target holds at once


def rearrange(
    matrix: Any,
    objective: str = "variance",
    method: str = "column",
    *,
    aggregate: Any = None,
    fixed: Iterable[str | int] | str | int | None = None,
    correlation: Any = None,
    rank_correlation: Any = None,
    totals: Any = None,
    **options: Unpack[RunOptions],
) -> Rearrangement:
    """Reorder each column, so that the row sums are as even as can be, or to meet a target.

    Parameters
    ----------
    matrix : 2-D array, table or QuantileMatrix
        Rows × risks. It is not changed.
    objective : {"variance", "min", "max"}
        With no target: lower the variance of the row sums, raise the least or lower the greatest.
        The search starts from a shuffle, and ends no worse than the matrix given.
    method : {"column", "block"}
        "block" also moves groups of columns.
    aggregate : str or callable, optional
        In place of the sum: "product", "max", "min", or a supermodular function from rows × risks
        to a number a row. It always gets every column, in place. It runs in NumPy.
    fixed : sequence, optional
        The names or positions of columns that stay as they are.
    correlation, rank_correlation : float or matrix, optional
        Pearson's or Spearman's, to be met within 0.001. A matrix is matched by label, and a missing
        entry is left free. The search starts from the given rows, and moves them little.
    totals : sequence of (columns, law), optional
        The total of each list of columns is to have that law, or the law of that sample.
    **options
        ``max_sweeps``, ``time_limit``, ``backend``, ``rng`` and the like, as for ``worst_var``.

    Returns
    -------
    Rearrangement
        ``matrix`` is of the kind that was given, and ``indices`` says where each value came from.
        For a target, ``value`` is the greatest miss. If that is too great, ``converged`` is false
        and a warning says why.

    Examples
    --------
    >>> result = rearrange([[1, 1], [2, 2], [3, 3]], "min")
    >>> result.value, result.row_sums.tolist()
    (4.0, [4.0, 4.0, 4.0])
    >>> rearrange([[1, 10], [2, 20], [3, 30]], rank_correlation=-1, fixed=0).indices.tolist()
    [[0, 2], [1, 1], [2, 0]]
    """
    targets = {"correlation": correlation, "rank_correlation": rank_correlation, "totals": totals}
    targets = {name: target for name, target in targets.items() if target is not None}
    if not targets and fixed is None:
        return plain.rearrange(matrix, objective, method, aggregate=aggregate, **options)
    others = ["aggregate"] * (aggregate not in (None, "sum"))
    others += ["an objective or a method"] * (
        (objective, method) != ("variance", "column") and bool(targets)
    )
    if len(stated := [*(targets or ["fixed"]), *others]) > 1:
        raise ValueError(f"{stated[0]} and {stated[1]} cannot be given together")

    def task(run: Run) -> Task[Rearrangement]:
        yield from ()
        is_held = isinstance(matrix, QuantileMatrix)
        given = Dense(matrix.to_numpy() if is_held else matrix, run)
        names = matrix.names if is_held else given.names
        listed = (
            [fixed]
            if isinstance(fixed, str | int | np.integer)
            else [*(() if fixed is None else fixed)]
        )
        places = sorted({*places_of([("fixed", listed)], names, "columns")[0]}) if listed else []
        if not targets:
            return _evened(given, places, objective, method, options | {"rng": run.settings.seed})
        return _fitted(run, given, names, places, *targets.popitem())

    return solve(task, options, _TARGET_OPTIONS if targets else RunOptions.__optional_keys__)


def _fitted(
    run: Run, given: Dense, names: Any, fixed: list[int], kind: str, target: Any
) -> Rearrangement:
    engine, settings = given.engine, run.settings
    room = min(engine.free_bytes(), settings.memory_limit or engine.free_bytes())
    if (needed := _BYTES_PER_CELL * given.n_rows * given.n_columns) > room:
        raise TooLargeError.needing(f"rearranging to {kind}", needed, room, "use fewer rows")
    columns = Columns(engine, engine.upload(given.lines()), settings.seed)
    if kind == "totals":
        wanted = read_totals(target, names, given.n_rows)
        fit = fit_totals(columns, wanted, fixed, names, settings.seed, settings.max_sweeps)
    else:
        search = Correlator(columns, fixed, kind == "rank_correlation", settings.seed)
        fit = search.fit(read_correlation(target, names, kind, free=True), settings.max_sweeps)
    if fit.shortfall:
        warn_caller(f"{kind}: {fit.shortfall}", ConvergenceWarning)
    lines = columns.lines()
    result, sums, arrays = given.wrapped(lines, engine.xp.sum(lines, axis=0), in_place=True)
    course = fit.misses[-1], len(fit.misses) - 1, np.array(fit.misses[1:]), not fit.shortfall
    return Rearrangement(result, sums, *course, engine.name, arrays)


def _evened(
    given: Dense, fixed: list[int], objective: str, method: str, options: Any
) -> Rearrangement:
    """The fixed columns move as one sum. Whole rows are then put back where that came from."""
    xp, lines = given.xp, given.lines()
    free = [line for k, line in enumerate(lines) if k not in fixed]
    together = (
        xp.sum(xp.stack([lines[k] for k in fixed]), axis=0) if fixed else xp.zeros(given.n_rows)
    )
    found = plain.rearrange(xp.stack([*free, together]).T, objective, method, **options)
    rows = xp.argsort(source_rows(together[:, None], found.matrix[:, -1:])[:, 0])
    for k, line in enumerate(free):
        xp.copyto(line, xp.take(found.matrix[:, k], rows))
    result, sums, arrays = given.wrapped(lines, xp.take(found.row_sums, rows), in_place=True)
    return replace(found, matrix=result, row_sums=sums, _arrays=arrays)
