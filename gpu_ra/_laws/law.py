"""The one form in which the library sees a marginal: a quantile function and its means.

A probability ``p`` is counted from the bottom of a law, or from its top when ``top`` is set.
A far tail is thus reached without ever forming ``1 - p``.

Laws of one ``kind`` can be *stacked* into a single ``Law`` whose results have a row for each, so
that thousands of risks cost one NumPy call.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._numerics.allowances import TAIL_ERROR, UNDERFLOW
from gpu_ra._numerics.decimals import snap_distance, snapped, snapped_area
from gpu_ra._numerics.quadrature import Antiderivative
from gpu_ra._numerics.roots import last_true
from gpu_ra._types import EPSILON, Floats

#: The probability down to which an exact formula is integrated before its tail is extrapolated.
DEEPEST = 2.0**-332


class Estimate(NamedTuple):
    """A computed value, between two that hold the true one."""

    value: Floats
    low: Floats
    high: Floats


class Horizon(NamedTuple):
    """Where the data behind a law end. Every law that is built from it passes this on."""

    depth: float = 0.0
    why: str = ""
    is_curve: bool = False  #: or else a sample, which is doubted only at levels beyond it

    def at(self, depth: float) -> "Horizon":
        return self._replace(depth=min(depth, 1.0)) if self.depth and depth > 0 else Horizon()

    @staticmethod
    def widest(each: Iterable["Horizon"]) -> "Horizon":
        """A curve's comes first, since it is doubted at every level."""
        return max(each, key=lambda horizon: (horizon.is_curve, horizon.depth))


@dataclass(frozen=True)
class Traits:
    """What is known about a law's shape. Nothing here is guessed from values."""

    peak: float | None = None  #: the density rises up to this probability, and falls after it
    flat: bool = False  #: uniform
    symmetric: bool = False
    concave: bool = False  #: a concave density on a bounded interval
    binomial: tuple[int, float] | None = None

    def falls_above(self, p: float) -> bool:
        return self.flat or (self.peak is not None and self.peak <= p)

    def rises_below(self, p: float) -> bool:
        return self.flat or (self.peak is not None and self.peak >= p)


class Law(ABC):
    """A distribution on the real line."""

    #: Plain data that says which law this is, for a result's record and a checkpoint.
    description: dict[str, Any]
    #: Whether the quantile function is known to have no jump and no flat part.
    smooth = False
    #: Whether it is known to be made of jumps and flat parts alone.
    stepped = False
    #: Whether its variance takes no quadrature of its quantiles, or must not.
    knows_variance = False
    #: Whether it leaves out a far tail, of negligible probability, that ``uncut`` has.
    is_cut = False
    _whole: "Law | None" = None

    @abstractmethod
    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        """The lower quantile, or the upper one. A rounded result errs towards the other."""

    @abstractmethod
    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        """The integral of the quantile function within [0, 1/2], and a bound on its error."""

    def traits(self) -> Traits:
        return Traits()

    def horizon(self, top: bool = True) -> Horizon:
        """The mass at one end within which the law is an assumption and not data."""
        return Horizon()

    def kind(self) -> Hashable:
        """Equal for laws that ``stack`` can join."""
        return self

    def stack(self, laws: Sequence[Any]) -> "Law":
        """Two or more laws of this one's kind, as one."""
        raise NotImplementedError

    def modes(self) -> tuple[Any, Any]:
        """The density falls above the first probability, and rises below the second; or NaN."""
        known = self.traits()
        peak = np.nan if known.peak is None else known.peak
        return (0.0, 1.0) if known.flat else (peak, peak)

    def features(self, top: bool) -> Floats | None:
        """Probabilities up to 1/2 between which the quantile function is resolved, if it can be."""
        return None

    def breaks(self, top: bool = False) -> Floats:
        """The probabilities at which the quantile function is known to jump."""
        return np.empty(0)

    def kinks(self, top: bool) -> Floats:
        """Those, and where it is known to bend sharply, in no order; of a stack, by rows."""
        return self.breaks(top)

    def least_depth(self, top: bool) -> Any:
        """The least probability at which the quantile function can be trusted."""
        return DEEPEST

    def probability_error(self, top: bool) -> Any:
        """The absolute error with which a probability reaches the quantile function."""
        return 0.0

    def negated(self) -> "Law":
        return Negated(self)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        """P(X ≤ x), or P(X ≥ x) from the top; without ``inclusive``, the strict inequality."""
        sign = -1.0 if top else 1.0
        least = np.minimum(self.least_depth(top), 1e-17)
        edge = sign * np.asarray(x, dtype=np.float64) + 0 * least

        def within(p: Floats) -> Any:
            reached = sign * self.quantile(np.maximum(p, least), top, upper=top)
            return reached <= edge if inclusive else reached < edge

        mass = last_true(within, np.zeros_like(edge), np.ones_like(edge))
        return snapped(mass, np.append(self.breaks(top), 1.0), 2 * snap_distance(mass))

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        """Nearly the probability beyond x, where that is much cheaper."""
        return self.beyond(x, top, inclusive=False)

    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]:
        """P(X > x), or P(X < x) from the bottom, rounded down and rounded up."""
        mass = self.beyond(x, top, inclusive=False)
        return mass * (1 - TAIL_ERROR), mass * (1 + TAIL_ERROR) + UNDERFLOW

    def integral(self, start: Any, stop: Any, top: bool = False) -> tuple[Floats, Floats]:
        """The integral of the quantile function, and a bound on its error."""
        start, stop = np.asarray(start, np.float64), np.asarray(stop, np.float64)
        with np.errstate(all="ignore"):
            value, error = self.half_integral(np.minimum(start, 0.5), np.minimum(stop, 0.5), top)
            if (past := stop > 0.5).any():
                # Of a single law's many intervals, often few pass the median.
                own = past if value.shape == start.shape == stop.shape == (past.size,) else ...
                first, last = np.clip(1 - stop[own], 0, 0.5), np.minimum(1 - start[own], 0.5)
                both = np.array(np.broadcast_arrays(value, error))
                both[:, own] += np.array(
                    np.broadcast_arrays(*self.half_integral(first, last, not top))
                )
                value, error = both
        return value, error

    def mean(self, start: Any = 0.0, stop: Any = 1.0, top: bool = False) -> Estimate:
        """The mean of the quantile function between two probabilities.

        The quantiles at the two ends bound it too, which rescues a narrow interval from
        cancellation. The value is NaN where the mean does not exist.
        """
        start, stop = np.asarray(start, np.float64), np.asarray(stop, np.float64)
        integral, error = self.integral(start, stop, top)
        near, far = self.quantile(start, top, not top), self.quantile(stop, top, top)
        least, most = np.minimum(near, far), np.maximum(near, far)
        with np.errstate(all="ignore"):
            value = np.where(stop > start, integral / (stop - start), near)
            slack = np.where(np.isinf(value), 0, error / (stop - start) + 4 * EPSILON * abs(value))
            low = np.fmin(np.fmax(value - slack, least), most)
            high = np.fmax(np.fmin(value + slack, most), least)
        return Estimate(np.clip(value, least, most), low, high)

    def excess(self, x: Any, top: bool = True) -> Floats:
        """E (X - x)₊, or E (x - X)₊ from the bottom."""
        mass = self.beyond(x, top, inclusive=False)
        gain: Floats = self.integral(0.0, mass, top)[0] - mass * x
        return np.maximum(gain if top else -gain, 0.0)

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        """E f(X), infinite if its tails diverge, and an estimate of its error."""
        value, error = 0.0, 0.0
        for top in (False, True):
            area, doubt = self._half_antiderivative(function, top).between(0.0, 0.5)
            jumps = self.breaks(top)
            jumps = jumps[(jumps > self.least_depth(top)) & (jumps <= 0.5)]
            sides = (function(self.quantile(jumps, top, upper)) for upper in (False, True))
            value, error = value + float(area), error + float(doubt) + snapped_area(jumps, sides)
        return value, error

    def _half_antiderivative(
        self, function: Callable[[Floats], Floats], top: bool
    ) -> Antiderivative:
        """Of f(q), from one end of the law to its median."""
        return Antiderivative(
            lambda p: function(self.quantile(p, top, upper=top)),
            self.least_depth(top),
            0.5,
            self.breaks(top),
            self.probability_error(top),
        )

    def variance(self) -> tuple[float, float]:
        """The variance, and an estimate of its error."""
        return self._variance

    @cached_property
    def _variance(self) -> tuple[float, float]:
        centre = float(self.mean().value)
        return self.expectation(lambda x: (x - centre) ** 2) if np.isfinite(centre) else (np.inf, 0)

    def ends(self) -> tuple[float, float]:
        """The least and greatest points of the support."""
        return float(self.quantile(0.0, False, True)), float(self.quantile(0.0, True, False))

    def focused(self, deepest: float, shallowest: float, error: float) -> "Law":
        """This law, if it need be known to a relative ``error`` between two depths alone."""
        return self

    def size_and_cost(self, deepest: float, shallowest: float) -> tuple[float, float]:
        """If it is built on demand: about its mean between two depths, and the work for a digit."""
        return 0.0, 0.0

    def uncut(self) -> "Law":
        """This law with all of its support."""
        return self._whole or self

    def cut_from(self, whole: "Law") -> None:
        """Note that this law leaves out a far tail of another."""
        self.is_cut, self._whole = True, whole

    def with_breaks(self) -> "Law":
        """This law, having been searched for any jumps that ``breaks`` does not yet know."""
        return self


def stacked(laws: Sequence[Law]) -> Law:
    """Laws of one kind, as one. A law that is a kind of its own serves for any number of rows."""
    return laws[0] if len(laws) == 1 or laws[0].kind() is laws[0] else laws[0].stack(laws)


def built_from(make: Callable[..., Law], laws: Sequence[Law]) -> Law:
    """The law that ``make`` builds from others. If any of them is cut, so is it."""
    made = make(*laws)
    if any(law.is_cut for law in laws):
        made.cut_from(make(*(law.uncut() for law in laws)))
    return made


def side_by_side(parts: Sequence[Any], n_rows: int = 1) -> Floats:
    """Numbers that are shared by a stack, or have a row for each of its laws."""
    parts = [np.atleast_2d(part) for part in parts]
    n_rows = max(n_rows, *map(len, parts))
    return np.hstack([np.broadcast_to(part, (n_rows, part.shape[1])) for part in parts])


class Negated(Law):
    """The law of -X."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self.smooth = law.smooth

    @cached_property
    def description(self) -> dict[str, Any]:  # type: ignore[override]
        return {"negated": self._law.description}

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        return -self._law.quantile(p, not top, not upper)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        value, error = self._law.half_integral(start, stop, not top)
        return -value, error

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return self._law.beyond(-np.asarray(x, dtype=np.float64), not top, inclusive)

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        return self._law.guess_beyond(-x, not top)

    def traits(self) -> Traits:
        known = self._law.traits()
        peak = None if known.peak is None else 1 - known.peak
        return Traits(peak, known.flat, known.symmetric, known.concave)

    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]:
        return self._law.exceedance(-x, not top)

    def kind(self) -> Hashable:
        return Negated, self._law.kind()

    def stack(self, laws: Sequence["Negated"]) -> Law:
        return Negated(stacked([law._law for law in laws]))

    def modes(self) -> tuple[Any, Any]:
        falling, rising = self._law.modes()
        return 1 - rising, 1 - falling

    def features(self, top: bool) -> Floats | None:
        return self._law.features(not top)

    def breaks(self, top: bool = False) -> Floats:
        return self._law.breaks(not top)

    def kinks(self, top: bool) -> Floats:
        return self._law.kinks(not top)

    def least_depth(self, top: bool) -> Any:
        return self._law.least_depth(not top)

    def probability_error(self, top: bool) -> Any:
        return self._law.probability_error(not top)

    def horizon(self, top: bool = True) -> Horizon:
        return self._law.horizon(not top)

    def negated(self) -> Law:
        return self._law

    def with_breaks(self) -> Law:
        return Negated(self._law.with_breaks())
