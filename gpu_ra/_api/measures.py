"""The public worst and best cases. ``documented`` completes each docstring from its signature."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack, overload

from gpu_ra._api import cases
from gpu_ra._api.docstrings import documented
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._options import InformedOptions, Options
from gpu_ra._problem.problem import Sense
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
@documented
def worst_var(
    marginals: Marginals,
    level: float | Sequence[float],
    *,
    ordered: bool = False,
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> Bound | list[Bound]:
    """The greatest VaR that the sum can have. With atoms, VaR is the upper quantile.

    >>> from scipy import stats
    >>> round(worst_var([stats.lomax(2)] * 8, 0.99).value, 4)
    141.6663
    """
    bound: Bound | list[Bound] = cases.ask(
        "var", Sense.WORST, marginals, [level], options, ordered, two_grid
    )
    return warn_if_wide(bound)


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
@documented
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
    bound: Bound | list[Bound] = cases.ask(
        "var", Sense.BEST, marginals, [level], options, ordered, two_grid
    )
    return warn_if_wide(bound)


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
@documented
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
    bound: Bound | list[Bound] = cases.ask("es", Sense.WORST, marginals, [level], options, ordered)
    return warn_if_wide(bound)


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
@documented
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
    bound: Bound | list[Bound] = cases.ask("es", Sense.BEST, marginals, [level], options, ordered)
    return warn_if_wide(bound)


@documented
def worst_rvar(
    marginals: Marginals, p: float, q: float, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The greatest range VaR: the mean of the sum's quantiles from ``p`` to ``q``.

    >>> from scipy import stats
    >>> round(worst_rvar([stats.uniform()] * 2, 0.8, 0.9).value, 6)
    1.8
    """
    bound: Bound = cases.ask("rvar", Sense.WORST, marginals, [p, q], options, ordered)
    return warn_if_wide(bound)


@documented
def best_rvar(
    marginals: Marginals, p: float, q: float, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The least range VaR.

    >>> from scipy import stats
    >>> round(best_rvar([stats.uniform()] * 2, 0.8, 0.9).value, 6)
    0.9
    """
    bound: Bound = cases.ask("rvar", Sense.BEST, marginals, [p, q], options, ordered)
    return warn_if_wide(bound)


@documented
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
    bound: Bound = cases.ask(
        "tail_probability", Sense.WORST, marginals, [threshold], options, ordered
    )
    return warn_if_wide(bound)


@documented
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
    bound: Bound = cases.ask(
        "tail_probability", Sense.BEST, marginals, [threshold], options, ordered
    )
    return warn_if_wide(bound)


@documented
def worst_expectation(
    marginals: Marginals,
    f: Callable[[Any], Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The greatest E f(S), for a convex or concave ``f``. For a convex one it is comonotonic.

    >>> round(worst_expectation([[0, 1]] * 3, lambda s: s**2).value, 6)
    4.5
    """
    bound: Bound = cases.ask("expectation", Sense.WORST, marginals, [f], options, ordered)
    return warn_if_wide(bound)


@documented
def best_expectation(
    marginals: Marginals,
    f: Callable[[Any], Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The least E f(S), for a convex or concave ``f``.

    >>> round(best_expectation([[0, 1]] * 3, lambda s: s**2).value, 6)
    2.5
    """
    bound: Bound = cases.ask("expectation", Sense.BEST, marginals, [f], options, ordered)
    return warn_if_wide(bound)


@documented
def min_variance(
    marginals: Marginals, *, ordered: bool = False, **options: Unpack[Options]
) -> Bound:
    """The least variance that the sum can have.

    >>> round(min_variance([[0, 1]] * 3).value, 6)
    0.25
    """
    bound: Bound = cases.ask("variance", Sense.BEST, marginals, [], options, ordered)
    return warn_if_wide(bound)


@documented
def worst_distortion(
    marginals: Marginals,
    g: Callable[[Any], Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The greatest ∫ g(P(S > x)) dx, for a concave ``g``. It is the comonotonic sum's.

    >>> round(worst_distortion([[0, 1]] * 3, lambda p: p**0.5).value, 6)
    2.12132
    """
    bound: Bound = cases.ask("distortion", Sense.WORST, marginals, [g], options, ordered)
    return warn_if_wide(bound)


@documented
def best_distortion(
    marginals: Marginals,
    g: Callable[[Any], Any],
    *,
    ordered: bool = False,
    **options: Unpack[Options],
) -> Bound:
    """The least ∫ g(P(S > x)) dx, for a concave ``g``.

    >>> round(best_distortion([[0, 1]] * 3, lambda p: p**0.5).value, 6)
    1.707107
    """
    bound: Bound = cases.ask("distortion", Sense.BEST, marginals, [g], options, ordered)
    return warn_if_wide(bound)


@documented
def worst_layer(
    marginals: Marginals, attachment: float, limit: float, **options: Unpack[Options]
) -> Bound:
    """The greatest expected payout of a cover on the total: E min((S - attachment)₊, limit).

    The limit may be ``math.inf``.

    >>> round(worst_layer([[0, 10], [0, 10], [0, 10]], 10, 10).value, 6)
    7.5
    """
    bound: Bound = cases.ask("layer", Sense.WORST, marginals, [attachment, limit], options)
    return warn_if_wide(bound)


@documented
def best_layer(
    marginals: Marginals, attachment: float, limit: float, **options: Unpack[Options]
) -> Bound:
    """The least expected payout of a cover on the total: E min((S - attachment)₊, limit).

    >>> round(best_layer([[0, 10], [0, 10], [0, 10]], 10, 10).value, 6)
    2.5
    """
    bound: Bound = cases.ask("layer", Sense.BEST, marginals, [attachment, limit], options)
    return warn_if_wide(bound)
