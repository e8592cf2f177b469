"""One quadrature for many laws of one kind."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.law import Law, side_by_side, stacked
from gpu_ra._laws.numerical.polynomials import quantiles_of
from gpu_ra._numerics.quadrature import BRISK, NOISY, Antiderivatives, Effort
from gpu_ra._types import Floats, Integers

#: Of quantiles, their probabilities, and for each line of those its law's number.
Integrand = Callable[[Floats, Floats, Integers], Floats]

_LEAST_LAWS, _LAWS_AT_ONCE, _MOST_KINKS = 16, 256, 256
_SURE = 1e-7  # a stack reaches less far than its laws, so one that it leaves less sure is asked


def variances(laws: Sequence[Law], means: Floats) -> Floats:
    """Each one's, and its error."""

    def squares(x: Floats, _: Floats, rows: Integers) -> Floats:
        return np.square(x - means[rows, None])

    found: Floats = np.full((len(laws), 2), np.nan)
    if not laws[0].knows_variance and np.isfinite(means).all():
        bottom, top = (_together(laws, x, squares, BRISK) for x in (False, True))
        found = bottom + top
    for k in _unsure(found):
        found[k] = laws[k].variance()
    return found


def integrals(laws: Sequence[Law], top: bool, function: Integrand, edges: Floats) -> Floats:
    """For each law, from one end to the last of the ``edges`` at which it jumps; and the error."""
    # Beside a kink, a caller's function is mostly rounding, which more splits would only chase.
    found = _together(laws, top, function, NOISY, edges)
    for k in _unsure(found):
        found[k] = _of_some(laws, range(k, k + 1), top, function, NOISY, edges)
    return found


def integrated(
    laws: Sequence[Law], top: bool, function: Integrand, effort: Effort, edges: Any = (0.5,)
) -> Antiderivatives:
    stack, column = stacked(laws), np.zeros((len(laws), 1))

    def integrand(p: Floats, rows: Integers) -> Floats:
        order, values = np.argsort(rows, kind="stable"), np.empty(p.shape)
        values[order] = quantiles_of(laws, stack, rows[order], p[order], top, top)
        return function(values, p, rows)

    reach, probability_error = (
        stack.least_depth(top) + column,
        stack.probability_error(top) + column,
    )
    breaks = side_by_side([edges, stack.kinks(top)])
    return Antiderivatives(integrand, reach, edges[-1], breaks, probability_error, effort)


def _together(
    laws: Sequence[Law], top: bool, function: Integrand, effort: Effort, edges: Any = (0.5,)
) -> Floats:
    """NaN if the laws are too few to gain by it, or have too many kinks."""
    if len(laws) < _LEAST_LAWS or np.size(stacked(laws).kinks(top)) > _MOST_KINKS * len(laws):
        return np.full((len(laws), 2), np.nan)
    parts = (range(len(laws))[k : k + _LAWS_AT_ONCE] for k in range(0, len(laws), _LAWS_AT_ONCE))
    return np.vstack([_of_some(laws, own, top, function, effort, edges) for own in parts])


def _of_some(
    laws: Sequence[Law], own: range, top: bool, function: Integrand, effort: Effort, edges: Any
) -> Floats:
    some = laws[own.start : own.stop]
    areas = integrated(some, top, lambda x, p, k: function(x, p, own.start + k), effort, edges)
    return np.hstack(areas.between(0.0, edges[-1]))


def _unsure(found: Floats) -> list[int]:
    value, error = found.T
    return [*np.flatnonzero(~(error <= _SURE * abs(value)) | np.isinf(value)).tolist()]
