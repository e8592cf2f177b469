"""The public worst and best cases. docs/api.md describes the options that they share.

Each returns a ``Bound``, and warns with ``ConvergenceWarning`` if it misses ``rtol``. With
``ordered=True`` there must be two marginals, and only couplings with X ≤ Y are considered.
VaR, expected shortfall and tail probabilities also take the keywords of docs/dependence.md.
"""

from collections.abc import Callable, Sequence
from typing import Any, Unpack, overload

from gpu_ra._api.case import Case
from gpu_ra._api.knowledge import Knowledge
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._matrix.run import solve
from gpu_ra._options import INFORMED, InformedOptions, Options
from gpu_ra._types import Marginals


@overload
def worst_var(
    marginals: Marginals,
    level: float,
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound: ...
@overload
def worst_var(
    marginals: Marginals,
    level: Sequence[float],
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> list[Bound]: ...
def worst_var(
    marginals: Marginals,
    level: float | Sequence[float],
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound | list[Bound]:
    """The greatest VaR that the sum can have. With atoms, VaR is the upper quantile.

    A sequence of levels is solved as one batch, and gives a list. ``two_grid`` adds the classical
    range of the rearrangement algorithm, as ``two_grid_range``.

    >>> from scipy import stats
    >>> round(worst_var([stats.lomax(2)] * 8, 0.99).value, 4)
    141.6663
    """
    bounds: Bound | list[Bound] = solve(
        lambda run: Knowledge(marginals, options).case(run, True, ordered).var(level, two_grid),
        options,
        INFORMED,
    )
    return warn_if_wide(bounds)


@overload
def best_var(
    marginals: Marginals,
    level: float,
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound: ...
@overload
def best_var(
    marginals: Marginals,
    level: Sequence[float],
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> list[Bound]: ...
def best_var(
    marginals: Marginals,
    level: float | Sequence[float],
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound | list[Bound]:
    """The least VaR that the sum can have. With atoms, VaR is the lower quantile.

    >>> from scipy import stats
    >>> round(best_var([stats.lomax(2)] * 56, 0.99).value, 4)
    45.8182
    """
    bounds: Bound | list[Bound] = solve(
        lambda run: Knowledge(marginals, options).case(run, False, ordered).var(level, two_grid),
        options,
        INFORMED,
    )
    return warn_if_wide(bounds)


@overload
def worst_es(
    marginals: Marginals, level: float, *, ordered: bool = False, **options: Unpack[InformedOptions]
) -> Bound: ...
@overload
def worst_es(
    marginals: Marginals,
    level: Sequence[float],
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> list[Bound]: ...
def worst_es(
    marginals: Marginals,
    level: float | Sequence[float],
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound | list[Bound]:
    """The greatest expected shortfall, which is the sum of the risks' own.

    >>> from scipy import stats
    >>> round(worst_es([stats.lomax(2)] * 3, 0.99).value, 6)
    57.0
    """
    bounds: Bound | list[Bound] = solve(
        lambda run: Knowledge(marginals, options).case(run, True, ordered).es(level),
        options,
        INFORMED,
    )
    return warn_if_wide(bounds)


@overload
def best_es(
    marginals: Marginals, level: float, *, ordered: bool = False, **options: Unpack[InformedOptions]
) -> Bound: ...
@overload
def best_es(
    marginals: Marginals,
    level: Sequence[float],
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> list[Bound]: ...
def best_es(
    marginals: Marginals,
    level: float | Sequence[float],
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound | list[Bound]:
    """The least expected shortfall that the sum can have.

    >>> from scipy import stats
    >>> round(best_es([stats.lomax(3)] * 8, 0.95).value, 2)
    7.2
    """
    bounds: Bound | list[Bound] = solve(
        lambda run: Knowledge(marginals, options).case(run, False, ordered).es(level),
        options,
        INFORMED,
    )
    return warn_if_wide(bounds)


def worst_rvar(
    marginals: Marginals, p: float, q: float, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The greatest range VaR: the mean of the sum's quantiles from ``p`` to ``q``.

    >>> from scipy import stats
    >>> round(worst_rvar([stats.uniform()] * 2, 0.8, 0.9).value, 6)
    1.8
    """
    return warn_if_wide(solve(lambda run: Case(run, marginals, True, ordered).rvar(p, q), options))


def best_rvar(
    marginals: Marginals, p: float, q: float, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The least range VaR.

    >>> from scipy import stats
    >>> round(best_rvar([stats.uniform()] * 2, 0.8, 0.9).value, 6)
    0.9
    """
    return warn_if_wide(solve(lambda run: Case(run, marginals, False, ordered).rvar(p, q), options))


def worst_tail_probability(
    marginals: Marginals,
    threshold: float,
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound:
    """The greatest P(S ≥ threshold).

    >>> from scipy import stats
    >>> round(worst_tail_probability([stats.uniform()] * 2, 1.6).value, 6)
    0.4
    """
    return warn_if_wide(
        solve(
            lambda run: (
                Knowledge(marginals, options).case(run, True, ordered).tail_probability(threshold)
            ),
            options,
            INFORMED,
        )
    )


def best_tail_probability(
    marginals: Marginals,
    threshold: float,
    *,
    ordered: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound:
    """The least P(S > threshold).

    >>> from scipy import stats
    >>> round(best_tail_probability([stats.uniform()] * 2, 0.6).value, 6)
    0.4
    """
    return warn_if_wide(
        solve(
            lambda run: (
                Knowledge(marginals, options).case(run, False, ordered).tail_probability(threshold)
            ),
            options,
            INFORMED,
        )
    )


def worst_expectation(
    marginals: Marginals,
    f: Callable[..., Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The greatest E f(S), for a convex ``f``. It is the comonotonic sum's.

    >>> round(worst_expectation([[0, 1]] * 3, lambda s: s**2).value, 6)
    4.5
    """
    return warn_if_wide(
        solve(lambda run: Case(run, marginals, True, ordered).expectation(f), options)
    )


def best_expectation(
    marginals: Marginals,
    f: Callable[..., Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The least E f(S), for a convex ``f``.

    >>> round(best_expectation([[0, 1]] * 3, lambda s: s**2).value, 6)
    2.5
    """
    return warn_if_wide(
        solve(lambda run: Case(run, marginals, False, ordered).expectation(f), options)
    )


def min_variance(
    marginals: Marginals, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The least variance that the sum can have.

    >>> round(min_variance([[0, 1]] * 3).value, 6)
    0.25
    """
    return warn_if_wide(solve(lambda run: Case(run, marginals, False, ordered).variance(), options))
