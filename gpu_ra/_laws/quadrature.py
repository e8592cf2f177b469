"""Integrals of a function of a probability that may be singular at 0.

The function is interpolated on Chebyshev panels in log p, halved until each is resolved. Below
the least probability at which it can be trusted, a generalised Pareto tail stands in for it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpu_ra._types import EPSILON, Floats

_DEGREE = 15
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_TO_ENDS = chebyshev.chebvander(np.array([-1.0, 1.0]), _DEGREE).T
_INSET = 1e-12  # a panel's ends are probed this far inside, clear of a jump on its edge
_FIRST_WIDTH = 2.0
_TAIL_RATIO = 16.0


class Antiderivative:
    """The integrals of ``function`` between any two probabilities in [0, ``stop``].

    ``breaks`` are known jumps. ``blur`` is the absolute error in the function's argument.
    A ``noisy`` function comes from root finding, and is not chased to the last digit.
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        reach: float,
        stop: float,
        breaks: Any = (),
        blur: float = 0.0,
        noisy: bool = False,
    ) -> None:
        reach = min(reach, stop * _TAIL_RATIO**-3)
        with np.errstate(all="ignore"):
            self._reach = reach = _last_finite(function, reach, stop)
            self._tail = _extrapolate(function, reach)
            span = math.log(reach), math.log(stop)
            edges = np.linspace(*span, math.ceil((span[1] - span[0]) / _FIRST_WIDTH) + 1)
            known = np.asarray(breaks, dtype=np.float64)
            edges = np.union1d(edges, np.log(known[(known > reach) & (known < stop)]))
            self._starts, self._widths, self._series, errors = _resolve(
                function, edges, blur, noisy
            )
            areas = self._series.sum(axis=1)
            self._errors = errors + 32 * EPSILON * abs(areas)
            # Whole panels are summed from whichever end has less to cancel.
            columns = np.stack([areas, abs(areas), self._errors])
            self._outer = np.pad(np.cumsum(columns, axis=1), ((0, 0), (1, 0)))
            self._inner = np.pad(np.cumsum(columns[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

    def between(self, start: Any, stop: Any) -> tuple[Floats, Floats]:
        """The integral, and an estimate of its error."""
        start, stop = np.broadcast_arrays(np.asarray(start, float), np.asarray(stop, float))
        with np.errstate(all="ignore"):
            (first, before), (last, after) = self._locate(start), self._locate(stop)
            outer, inner = self._outer[:, last], self._inner[:, first]
            from_outer = outer[1] <= inner[1]
            area, _, error = np.where(
                from_outer, outer - self._outer[:, first], inner - self._inner[:, last]
            )
            area = area + after - before
            error = error + self._errors[last] + 8 * EPSILON * np.fmin(outer[1], inner[1])
            # Of an interval that only dips into the extrapolated tail, that part is unknown.
            tail, doubt = self._tail
            whole = (start == 0) & (stop >= self._reach)
            area = area + np.where(whole, tail, 0.0)
            error = error + np.where(
                whole, doubt, np.where(start < self._reach, abs(tail) + doubt, 0)
            )
        return np.where(stop > start, area, 0.0), np.where(stop > start, error, 0.0)

    def _locate(self, p: Floats) -> tuple[Any, Any]:
        """The panel that holds p, and the integral from its start to p."""
        t = np.log(np.maximum(p, self._reach))
        panel = np.maximum(np.searchsorted(self._starts, t, side="right") - 1, 0)
        x = np.clip(2 * (t - self._starts[panel]) / self._widths[panel] - 1, -1, 1)
        return panel, chebyshev.chebval(x, np.moveaxis(self._series[panel], -1, 0), tensor=False)


def _resolve(
    function: Callable[[Floats], Floats], edges: Floats, blur: float, noisy: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each panel's start, width, integrated series and error, in ascending order."""
    starts, widths = edges[:-1], np.diff(edges)
    places = np.append(_NODES, [-1.0, 1.0])
    finished, splits, total = [], 0, None
    tolerance, max_splits = (1e-11, 400) if noisy else (1e-13, 20_000)
    while starts.size:
        inset = np.minimum(_INSET, widths / 1024)[:, None]
        t = (
            starts[:, None]
            + inset * -places * (abs(places) == 1)
            + widths[:, None] * (places + 1) / 2
        )
        p = np.exp(t)
        values = function(p.ravel()).reshape(p.shape)
        weighted = values * p
        series = weighted[:, :-2] @ _TO_COEFFICIENTS
        # A jump outside the outermost nodes shows only at the panel's ends.
        at_ends = abs(series @ _TO_ENDS - weighted[:, -2:]).max(axis=1)
        size = abs(weighted).max(axis=1)
        at_ends = np.where(at_ends > 1e-10 * size, at_ends, 0)
        errors = widths * np.maximum(2 * abs(series[:, -3:]).sum(axis=1), at_ends)
        noise = blur * np.ptp(values, axis=1)
        if total is None:
            total = float(np.nansum((size * widths)[p[:, 0] > 1e-4 * math.exp(edges[-1])]))
        floor = tolerance * (size * widths + total * np.minimum(p[:, -1], 1e-3))
        again = (errors > np.maximum(floor, 8 * noise)) & (widths > 1e-12)
        splits += int(again.sum())
        if splits > max_splits:
            again[:] = False
        integrated = chebyshev.chebint(series, lbnd=-1, axis=1) * widths[:, None] / 2
        finished.append([part[~again] for part in (starts, widths, integrated, errors + noise)])
        starts, widths = starts[again], widths[again] / 2
        starts, widths = np.append(starts, starts + widths), np.append(widths, widths)
    starts, widths, integrated, errors = (np.concatenate(x) for x in zip(*finished, strict=True))
    order = np.argsort(starts)
    return starts[order], widths[order], integrated[order], errors[order]


def _last_finite(function: Callable[[Floats], Floats], reach: float, stop: float) -> float:
    """The least probability, from ``reach`` up, at which the function has not overflowed."""
    ladder = reach * _TAIL_RATIO ** np.arange(max(int(math.log(stop / reach, _TAIL_RATIO)) - 2, 1))
    finite = abs(function(ladder)) < 1e300
    return float(ladder[finite.argmax() if finite.any() else -1])


def _extrapolate(function: Callable[[Floats], Floats], reach: float) -> tuple[float, float]:
    """The integral over [0, reach] of a + b·p^-index, fitted there, and its doubt."""
    values = function(reach * _TAIL_RATIO ** np.arange(4))
    steps = values[:-1] - values[1:]
    if not np.isfinite(values).all():
        return float(values[~np.isfinite(values)][0]), 0.0
    if not ((steps > 0).all() or (steps < 0).all()):
        return reach * float(values[0]), reach * float(abs(steps).sum())
    indices = np.log(steps[:-1] / steps[1:]) / math.log(_TAIL_RATIO)
    drift = abs(indices[0] - indices[1])
    if indices[0] >= 1 - 1e-7 and indices[1] > 0.9 and abs(values[0]) > 100 * abs(values[3]):
        return math.copysign(math.inf, steps[0]), 0.0
    if indices[0] >= 1 - 1e-7 or (drift > 0.25 and abs(values[0]) < 2 * abs(values[3])):  # noise
        return reach * float(values[0]), reach * _TAIL_RATIO * float(abs(steps).sum())

    def excess(index: float) -> float:
        if index >= 1:
            return math.inf
        index = index or 1e-200
        return (
            abs(float(steps[0])) * index / (1 - index) / -math.expm1(-index * math.log(_TAIL_RATIO))
        )

    fitted = excess(indices[0])
    value = reach * (float(values[0]) + math.copysign(fitted, steps[0]))
    return value, reach * (excess(indices[0] + 4 * drift + 1e-12) - fitted)
