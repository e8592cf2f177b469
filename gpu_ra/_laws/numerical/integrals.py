"""One quadrature for many laws of one kind, and their variances by it."""

from collections.abc import Callable, Sequence

import numpy as np

from gpu_ra._laws.law import Law, stacked
from gpu_ra._laws.numerical.polynomials import quantiles_of
from gpu_ra._numerics.quadrature import BRISK, Antiderivatives, Effort
from gpu_ra._types import Floats, Integers

_LEAST_LAWS, _LAWS_AT_ONCE, _MOST_KINKS = 16, 256, 256
_SURE = 1e-7  # a stack reaches less far than its laws, so one that it leaves less sure is asked


def variances(laws: Sequence[Law], means: Floats) -> Floats:
    """Each one's, and its error."""
    found = np.full((len(laws), 2), np.nan)
    if len(laws) >= _LEAST_LAWS and not laws[0].knows_variance and np.isfinite(means).all():
        for own in (slice(k, k + _LAWS_AT_ONCE) for k in range(0, len(laws), _LAWS_AT_ONCE)):
            found[own] = sum(_half(laws[own], means[own], top) for top in (False, True))
    for k in np.flatnonzero(~(found[:, 1] < _SURE * found[:, 0]) | np.isinf(found[:, 0])).tolist():
        found[k] = laws[k].variance()
    return found


def _half(laws: Sequence[Law], means: Floats, top: bool) -> Floats:
    if np.size(stacked(laws).kinks(top)) > _MOST_KINKS * len(laws):
        return np.full((len(laws), 2), np.nan)
    squares = integrated(laws, top, lambda x, rows: np.square(x - means[rows, None]), BRISK)
    return np.hstack(squares.between(0.0, 0.5))


def integrated(
    laws: Sequence[Law], top: bool, function: Callable[[Floats, Integers], Floats], effort: Effort
) -> Antiderivatives:
    """A function of each law's quantiles and its row, from one end to the median."""
    stack, column = stacked(laws), np.zeros((len(laws), 1))

    def integrand(p: Floats, rows: Integers) -> Floats:
        order, values = np.argsort(rows, kind="stable"), np.empty(p.shape)
        values[order] = quantiles_of(laws, stack, rows[order], p[order], top, top)
        return function(values, rows)

    reach, blur = stack.least_depth(top) + column, stack.blur(top) + column
    return Antiderivatives(integrand, reach, 0.5, stack.kinks(top), blur, effort)
