"""``copula_table``: a model to doubt, for those who have marginals and a correlation matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_ra._checks import check_count, check_number, check_seed, check_values, naming
from gpu_ra._laws import joint
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.portfolio import Portfolio, default_names
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._types import Floats, Marginals, Seed

_ROWS = 100_000


def copula_table(
    marginals: Marginals,
    correlation: ArrayLike,
    df: float | None = None,
    size: int | None = None,
    rng: Seed = 0,
) -> Any:
    """A table of joint outcomes, whose ranks are those of a Gaussian or t copula.

    Parameters
    ----------
    marginals : sequence, mapping, table or 2-D array
        A sample is reordered, and so is kept exactly, ties included. A law gives one quantile from
        the middle of each of ``size`` equal cells.
    correlation : array_like or float
        The copula's matrix, or one number for every pair. A DataFrame is matched by name.
    df : float, optional
        The degrees of freedom of a t copula. Without it the copula is Gaussian.
    size : int, optional
        The rows, which must be a multiple of each sample's length. By default the least such
        number, or for laws alone 100,000.
    rng : int, numpy.random.Generator or None, default 0

    Returns
    -------
    DataFrame, dict or ndarray
        A DataFrame for a DataFrame, a dict of columns for other named risks, and else rows × risks.

    Examples
    --------
    >>> table = copula_table([[1, 2, 3], [30, 10, 20]], 1.0)
    >>> sorted(table.tolist())
    [[1.0, 10.0], [2.0, 20.0], [3.0, 30.0]]
    """
    portfolio = Portfolio.of(listing := Listing.of(marginals))
    root = square_root(correlation, portfolio.names)
    lengths = [len(item) for item in listing.items if joint.is_sample(item)]
    unit = int(np.lcm.reduce(np.array([1, *lengths], dtype=object)))
    if size is None and unit > 100 * max([1, *lengths]):
        raise ValueError(
            "the samples differ in length, so no table of a fair size holds each exactly"
        )
    size = (unit if lengths else _ROWS) if size is None else check_count(size, "size")
    if size % unit:
        raise ValueError(
            f"size must be a multiple of {unit:,}, so that each sample is kept exactly"
        )
    if df is not None and check_number(df, "df") <= 0:
        raise ValueError(f"df must be positive, not {df}")
    generator = np.random.default_rng(check_seed(rng))
    scores = root @ generator.standard_normal((portfolio.n_risks, size))
    if df is not None:
        scores /= np.sqrt(np.maximum(generator.chisquare(df, size), 1e-300))
    tables = GridValues(portfolio, Grid(0.0, 1.0, 0.0, "midpoint"), size).whole()
    for column, law in zip(scores, portfolio.source, strict=True):
        column[np.argsort(column, kind="stable")] = tables[law]
    if portfolio.given_names is None:
        return scores.T
    columns = dict(zip(portfolio.names, scores, strict=True))
    return type(marginals)(columns) if hasattr(marginals, "iloc") else columns  # type: ignore[call-arg]


def square_root(correlation: Any, names: tuple[str, ...]) -> Floats:
    """A matrix R with R Rᵀ the correlation matrix, once that is seen to be one."""
    size = len(names)
    with naming("correlation"):
        if hasattr(correlation, "iloc") or isinstance(correlation, Mapping):
            correlation = _by_name(correlation, names)
        matrix = check_values(correlation)
        matrix = np.where(np.eye(size), 1.0, matrix) if matrix.ndim == 0 else matrix
        if matrix.shape != (size, size):
            raise ValueError(
                f"it must be {size} × {size}, for {size} risks, not of shape {matrix.shape}"
            )
        for faults, what in (
            (abs(matrix - matrix.T) > 1e-9, "it is not symmetric"),
            (np.diag(abs(np.diag(matrix) - 1) > 1e-9), "its diagonal must be 1"),
            (abs(matrix) > 1 + 1e-9, "it must lie between -1 and 1"),
        ):
            for i, j in np.argwhere(faults)[:1]:
                raise ValueError(
                    f"{what}: it has {matrix[i, j]:g} for {names[i]!r} and {names[j]!r}"
                )
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -1e-9 * size:
            most = [names[k] for k in np.argsort(-abs(vectors[:, 0]), kind="stable")[:3]]
            raise ValueError(
                f"it is not positive semidefinite, as it has an eigenvalue of {values[0]:.3g}: a "
                f"combination mostly of {', '.join(map(repr, most))} would have a negative variance"
            )
    return np.asarray((vectors * np.sqrt(np.where(values > 1e-12 * size, values, 0))) @ vectors.T)


def _by_name(given: Any, names: tuple[str, ...]) -> Any:
    """In the risks' order. Its rows are in the order of its own index, or else its columns."""
    columns = [str(name) for name in given]
    rows = [str(name) for name in getattr(given, "index", ())]
    matrix = np.array([given[name] for name in given]).T
    if not set(names) <= set(columns):
        if all(name.isdecimal() for name in columns) or names == default_names(len(names)):
            return matrix
        raise ValueError(f"it has no column {sorted(set(names) - set(columns))[0]!r}")
    rows = rows if set(names) <= set(rows) else columns
    return matrix[
        np.ix_([rows.index(name) for name in names], [columns.index(name) for name in names])
    ]
