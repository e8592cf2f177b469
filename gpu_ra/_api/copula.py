"""``copula_table``: a model to doubt, for those who have marginals and a correlation matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_ra._checks import check_choice, check_count, check_number, check_seed
from gpu_ra._engine.host import free_host_bytes, share_out
from gpu_ra._io.spill import TooLargeError
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._model.correlation import read_correlation, square_root
from gpu_ra._model.model import book_of, portfolio_of
from gpu_ra._targets.rearrange import rearrange
from gpu_ra._types import Marginals, Seed
from gpu_ra._warnings import warn_caller

_ROWS = 100_000


def copula_table(
    marginals: Marginals,
    correlation: ArrayLike,
    df: float | None = None,
    size: int | None = None,
    rng: Seed = 0,
    *,
    exact: str | None = None,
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
    exact : {"correlation", "rank_correlation"}, optional
        Go on to rearrange the table until that is the matrix given, within 0.001.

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
    portfolio = portfolio_of(book := book_of(marginals).grouped())
    valid, moved = (given := read_correlation(correlation, book.names)).nearest_valid()
    if moved:
        warn_caller(moved)
    root, lengths = square_root(valid), [len(x) for x in book.samples if x is not None]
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
    if (needed := 8 * size * (2 * portfolio.n_risks + 2)) > (free := free_host_bytes()):
        raise TooLargeError.needing(
            f"a table of {size:,} rows", needed, free, "give a smaller size"
        )
    if df is not None and check_number(df, "df") <= 0:
        raise ValueError(f"df must be positive, not {df}")
    generator = np.random.default_rng(check_seed(rng))
    scores = root @ generator.standard_normal((portfolio.n_risks, size))
    if df is not None:
        scores /= np.sqrt(np.maximum(generator.chisquare(df, size), 1e-300))
    tables = GridValues(portfolio, Grid(0.0, 1.0, 0.0, "midpoint"), size).whole()

    def fill(k: int) -> None:
        scores[k][np.argsort(scores[k])] = tables[portfolio.source[k]]

    share_out(fill, range(len(scores)))
    if exact is not None:
        kind = check_choice(exact, "exact", ("correlation", "rank_correlation"))
        target: dict[str, Any] = {kind: given._replace(matrix=valid), "rng": generator}
        scores = rearrange(scores.T, **target).matrix.T
    if portfolio.given_names is None:
        return scores.T
    columns = dict(zip(portfolio.names, scores, strict=True))
    return type(marginals)(columns) if hasattr(marginals, "iloc") else columns  # type: ignore[call-arg]
