"""Integrals of a function of a probability that may be singular at 0.

The function is interpolated on Chebyshev panels in log p, halved until each is resolved. Below
the least probability at which it can be trusted, a generalised Pareto tail stands in for it.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_ra._numerics.far_tail import far_tail, ladder
from gpu_ra._numerics.roots import keyed
from gpu_ra._types import EPSILON, Floats, Integers

_DEGREE = 15
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_TO_ENDS = chebyshev.chebvander(np.array([-1.0, 1.0]), _DEGREE).T
_TO_INTEGRAL = chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1, axis=1)
_INSET = 1e-12  # a panel's ends are probed this far inside, clear of a jump on its edge
_MANY_PANELS = 1000  # a function that needs more has jumps, or is noise
_TAIL_RATIO = 16.0
_INDEX_NOISE = 1e-9
_STAIRS_FROM = 1e-60  # only a discrete law that is listed in full has known jumps this deep
#: The index's change at the reach, over that halfway. An index that nears its limit as 1/log p
#: gives 1/4, and one that grows without limit, however slowly, at least 1/2. A lognormal law's
#: falls to 0 and gives 0.35.
_UNSETTLED_RISE, _UNSETTLED_FALL = 0.45, 0.2


class Effort(NamedTuple):
    """How far a function is chased."""

    tolerance: float
    max_splits: int
    first_width: float = 2.0  #: of a panel, in log p


EXACT = Effort(1e-13, 20_000)
BRISK = Effort(1e-11, 20_000, 3.0)  # for many at once, whose values are costly
NOISY = Effort(1e-11, 400)  # for one that comes from root finding or integration, or has kinks

#: Values at a row of probabilities for each of some owners, which are numbered from 0.
Functions = Callable[[Floats, Integers], Floats]


class Antiderivatives:
    """The integrals of several functions between any two probabilities in [0, ``stop``].

    Each has a ``reach``, and a ``probability_error``, the absolute error in its argument.
    ``breaks`` are known jumps, of all or by rows. Results have the shape of ``reach``, broadcast
    against the points.
    """

    def __init__(
        self,
        function: Functions,
        reach: Any,
        stop: float,
        breaks: Any = (),
        probability_error: Any = 0.0,
        effort: Effort = EXACT,
    ) -> None:
        shape, everyone = np.shape(reach), np.arange(np.size(reach))
        breaks, limit = np.atleast_2d(np.asarray(breaks, np.float64)), np.reshape(reach, (-1, 1))
        steps = (limit < _STAIRS_FROM) & (breaks > limit) & (breaks < limit**0.9)
        with np.errstate(all="ignore"):
            reach = _last_finite(
                function, np.minimum(np.ravel(reach), stop * _TAIL_RATIO**-3), stop
            )
            halfway = np.maximum(np.sqrt(reach * stop) * _TAIL_RATIO**-1.5, reach)
            ladders = np.stack([reach, halfway], axis=1)[..., None] * _TAIL_RATIO ** np.arange(4)
            far = function(ladders.reshape(-1, 8), everyone).reshape(-1, 2, 4)
            probability_error = np.broadcast_to(np.ravel(probability_error), reach.shape)
            tails = np.array(
                [_extrapolate(*each) for each in zip(far, reach, probability_error, strict=True)]
            )
            for k in np.flatnonzero(steps.any(axis=1)):
                depths = ladder(reach[k])
                tails[k] = _extrapolate_stairs(depths, function(depths[None], np.array([k]))[0])
            owners, self._starts, self._widths, self._series, errors = _resolve(
                function,
                _first_panels(reach, stop, breaks, effort.first_width),
                probability_error,
                effort,
            )
            areas = self._series.sum(axis=1)
            self._errors = errors + 32 * EPSILON * abs(areas)
            # Whole panels are summed from whichever end has less to cancel.
            self._edges = np.searchsorted(owners, np.arange(reach.size + 1))
            columns = np.stack([areas, abs(areas), self._errors])
            self._outer, self._inner = np.zeros((2, *columns.shape))
            for first, last in itertools.pairwise(self._edges.tolist()):
                own = columns[:, first:last]
                self._outer[:, first + 1 : last] = own[:, :-1].cumsum(axis=1)
                self._inner[:, first:last] = own[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._keys, self._owners = keyed(owners, self._starts), everyone.reshape(shape)
        self._reach, self._tail = reach.reshape(shape), tails.T.reshape(2, *shape)

    def between(self, start: Any, stop: Any) -> tuple[Floats, Floats]:
        """The integral, and an estimate of its error."""
        start, stop, _ = np.broadcast_arrays(start, stop, self._reach)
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

    def up_to(self, stop: Floats) -> Floats:
        """The integral from 0 to beyond the reach, at a third of the cost, and with no error."""
        panel, part = self._locate(stop)
        return np.asarray(self._outer[0, panel] + part + self._tail[0])

    def starts(self) -> Floats:
        """Where every panel starts."""
        return np.asarray(np.exp(self._starts))

    def panels(self) -> Floats:
        """For each function, where its panels start; NaN if it needed too many."""
        first, count = self._edges[:-1, None], np.diff(self._edges)[:, None]
        places = first + np.minimum(np.arange(min(count.max(), _MANY_PANELS)), count - 1)
        return np.where(count > _MANY_PANELS, np.nan, np.exp(self._starts[places]))

    def _locate(self, p: Floats) -> tuple[Any, Any]:
        """The panel that holds p, and the integral from its start to p."""
        t = np.log(np.maximum(p, self._reach))
        panel = np.searchsorted(self._keys, keyed(self._owners, t), side="right") - 1
        panel = panel.clip(self._edges[self._owners], self._edges[self._owners + 1] - 1)
        x = np.clip(2 * (t - self._starts[panel]) / self._widths[panel] - 1, -1, 1)
        return panel, chebyshev.chebval(x, self._series.T[:, panel], tensor=False)


class Antiderivative(Antiderivatives):
    """The same for one function, of a vector of probabilities."""

    def __init__(self, function: Callable[[Floats], Floats], *limits: Any, **options: Any) -> None:
        super().__init__(lambda p, _: function(p.ravel()).reshape(p.shape), *limits, **options)


def _first_panels(
    reach: Floats, stop: float, breaks: Floats, width: float
) -> tuple[Integers, Floats, Floats]:
    """The owner, start and width of panels that cover each function's range, in log p."""
    first, last = np.log(reach)[:, None], math.log(stop)
    counts = np.ceil((last - first) / width)
    steps = np.arange(counts.max() + 1)
    even = np.where(steps < counts, first + steps * ((last - first) / counts), last)
    cuts = np.fmin(np.fmax(np.log(breaks), first), last)
    edges = np.sort(np.hstack([even, cuts]))
    owners, places = np.nonzero(widths := np.diff(edges))
    return owners, edges[owners, places], widths[owners, places]


def _resolve(
    function: Functions,
    panels: tuple[Integers, Floats, Floats],
    probability_error: Floats,
    effort: Effort,
) -> list[Any]:
    """Each panel's owner, start, width, integrated series and error, in ascending order."""
    owners, starts, widths = panels
    places, stop = np.append(_NODES, [-1.0, 1.0]), math.exp(starts[-1] + widths[-1])
    finished, splits, total = [], np.zeros(probability_error.size), None
    tolerance, max_splits, _ = effort
    while starts.size:
        inset = np.minimum(_INSET, widths / 1024)[:, None]
        t = (
            starts[:, None]
            + inset * -places * (abs(places) == 1)
            + widths[:, None] * (places + 1) / 2
        )
        p = np.exp(t)
        values = function(p, owners)
        weighted = values * p
        series = weighted[:, :-2] @ _TO_COEFFICIENTS
        # A jump outside the outermost nodes shows only at the panel's ends.
        at_ends = abs(series @ _TO_ENDS - weighted[:, -2:]).max(axis=1)
        size = abs(weighted).max(axis=1)
        at_ends = np.where(at_ends > 1e-10 * size, at_ends, 0)
        errors = widths * np.maximum(2 * abs(series[:, -3:]).sum(axis=1), at_ends)
        noise = probability_error[owners] * np.ptp(values, axis=1)
        if total is None:
            total = np.bincount(owners, np.nan_to_num(size * widths) * (p[:, 0] > 1e-4 * stop))
        floor = tolerance * (size * widths + total[owners] * np.minimum(p[:, -1], 1e-3))
        again = (errors > np.maximum(floor, 8 * noise)) & (widths > 1e-12)
        splits += np.bincount(owners[again], minlength=splits.size)
        again &= splits[owners] <= max_splits
        integrated = series @ _TO_INTEGRAL * widths[:, None] / 2
        parts = owners, starts, widths, integrated, errors + noise
        finished.append([part[~again] for part in parts])
        owners, starts, widths = np.tile(owners[again], 2), starts[again], widths[again] / 2
        starts, widths = np.append(starts, starts + widths), np.append(widths, widths)
    joined = [np.concatenate(part) for part in zip(*finished, strict=True)]
    order = np.lexsort((joined[1], joined[0]))
    return [part[order] for part in joined]


def _last_finite(function: Functions, reach: Floats, stop: float) -> Floats:
    """The least probabilities, from ``reach`` up, at which the functions have not overflowed."""
    rungs = np.maximum((np.log(stop / reach) / math.log(_TAIL_RATIO)).astype(int) - 2, 1)[:, None]
    depths = reach[:, None] * _TAIL_RATIO ** np.minimum(np.arange(rungs.max()), rungs - 1)
    finite = abs(function(depths, np.arange(reach.size))) < 1e300
    finite[:, -1] = True
    return np.asarray(depths[np.arange(reach.size), finite.argmax(axis=1)])


def _indices(values: Floats) -> Floats:
    """The power of 1/p that four values follow: further out, and further in."""
    steps = values[:-1] - values[1:]
    return np.asarray(np.log(steps[:-1] / steps[1:]) / math.log(_TAIL_RATIO))


def _extrapolate_stairs(depths: Floats, values: Floats) -> tuple[float, float]:
    """As ``_extrapolate``, for a staircase, of which a few neighbouring values say nothing."""
    remainder, diverges = far_tail(depths, depths * values)
    return (math.copysign(math.inf, values[-1]), 0.0) if diverges else (0.0, remainder)


def _extrapolate(ladders: Floats, reach: float, probability_error: float) -> tuple[float, float]:
    """The integral over [0, reach] of a + b·p^-index, fitted to four values, and its doubt.

    Four more, halfway there in log p, show whether the index settles. If it goes on rising, as
    for an exponential moment of a heavy tail, it may pass 1; if falling, it may come back under 1.
    Either way the integral is unknown.
    """
    values, nearer = ladders
    steps = values[:-1] - values[1:]
    if not np.isfinite(values).all():
        return float(values[~np.isfinite(values)][0]), 0.0
    if not ((steps > 0).all() or (steps < 0).all()):
        return reach * float(values[0]), reach * float(abs(steps).sum())
    indices = _indices(values)
    rise, earlier_rise = indices[0] - indices[1], -np.diff(_indices(nearer))[0]
    drift, growing = abs(rise), abs(values[0]) > 100 * abs(values[3])
    noise = (
        _INDEX_NOISE * abs(values[0] / steps[0])
        + probability_error / reach * max(indices[0], 0.5) / 4
    )
    if indices[0] >= 1 - 1e-7 and indices[1] > 0.9 and growing:
        if rise < -noise and rise / earlier_rise > _UNSETTLED_FALL:
            return reach * float(values[0]), math.inf
        return math.copysign(math.inf, steps[0]), 0.0
    if indices[0] > 0 and rise > noise and rise / earlier_rise > _UNSETTLED_RISE:
        return reach * float(values[0]), math.inf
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
