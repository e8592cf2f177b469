"""Laws that no formula joins, tabulated once so that an engine reads them all in one call.

Every figure is moved outward by the polynomials' error, and so may be part of a proof. A law is
itself asked only about points that its table does not reach.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._engine.laws import ERROR
from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.numeric import confirmed
from gpu_ra._laws.numerical.panels import panels_of, running_areas
from gpu_ra._laws.numerical.polynomials import Fitted, fitted, joined, octave_of
from gpu_ra._laws.stored import Fixed
from gpu_ra._types import Floats, Integers, Mask

MANY = 16  #: fewer laws are read sooner than they are fitted
_GLANCES = 4  # and so are this few quantiles, as of the half that a VaR ignores
_OCTAVES = 48
_TOLERATED = 1e-8  # beside a panel's values; from a panel that errs by more, the law is read itself
_SHALLOWEST = 2.0**-24  # a table that ends sooner is not used for exceedances


class _Half(Fixed):
    """From one end to past the median. Each law's table starts at its ``reach``."""

    from_zero = False

    def __init__(self, laws: Sequence[Law], top: bool) -> None:
        fit = joined([_fit(law, k, top) for k, law in enumerate(laws)])
        errors = fit.errors.copy()
        curved = fit.least != fit.most
        errors[curved] = np.maximum(errors[curved], fit.polynomials[:, ERROR])
        failed = ~(errors < np.inf) | (
            errors > _TOLERATED * np.maximum(abs(fit.least), abs(fit.most))
        )
        reach = np.ones(len(laws))
        np.minimum.at(reach, fit.owners, fit.starts)
        np.maximum.at(reach, fit.owners[failed], fit.stops[failed])
        fit, errors = fit.where(kept := fit.starts >= reach[fit.owners]), errors[kept]
        self.reach = np.where(reach < 0.5, reach, np.inf)[:, None]
        #: For each law and octave. A point near its edge may be read from the next.
        self.errors = np.zeros((len(laws), _OCTAVES + 2))
        for step in (-1, 0, 1):
            octaves = (step - np.frexp(fit.starts)[1]).clip(min=0)
            np.maximum.at(self.errors, (fit.owners, octaves), errors)
        self.outermost = np.array(
            [[law.quantile(0.0, top, x) for x in (False, True)] for law in laws]
        )
        each = zip(laws, reach.tolist(), strict=True)
        self.tails = np.array([law.integral(0.0, p, top) for law, p in each]).T[..., None]
        areas = running_areas(fit, fit.owners, *np.zeros((2, len(laws))))
        fields = 2 * fit.owners + top, fit.starts, fit.least, fit.most, fit.polynomials, areas
        panels, (areas,) = panels_of(len(laws), *fields)
        super().__init__(panels, areas, np.arange(len(laws)))


def _fit(law: Law, number: int, top: bool) -> Fitted:
    octaves = range(min(octave_of(law.least_depth(top)), _OCTAVES))
    fit = joined(fitted([law], top, octaves))
    return fit._replace(owners=fit.owners + number)


class Opaque(Law):
    """A stack of any laws that have no known jump. Each half is tabulated when it is needed."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._all, self._rows, self.description = laws, np.arange(len(laws)), {}
        self.laws, self._halves = laws, dict[bool, _Half]()
        self._glances = [0, 0]

    def part(self, rows: Integers) -> "Opaque":
        part = Opaque([self.laws[k] for k in rows.tolist()])
        part._all, part._rows, part._halves = self._all, self._rows[rows], self._halves
        return part

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = self._lines(p)
        values, unread = np.empty(p.shape), np.zeros(p.shape, dtype=bool)
        for side, own, depths in ((top, p <= 0.5, p), (not top, p > 0.5, 1 - p)):
            if own.any() and side not in self._halves and self._glances[side] < _GLANCES:
                self._glances[side] += 1
                unread |= own
            elif own.any():
                half, rows, depths = self._half(side), self._rows[:, None], depths.clip(0, 0.5)
                # Of two panels that meet at a point, the one on the permitted side is read.
                found = half.quantile(depths, side, not upper)
                errors = half.errors[rows, np.minimum(-np.frexp(depths)[1], _OCTAVES)]
                found = found - errors if upper else found + errors
                values[own] = np.where(depths > 0, found, half.outermost[rows, int(upper)])[own]
                unread |= own & (depths > 0) & (depths < half.reach[self._rows])
        self._ask(values[None], unread, lambda law, p: law.quantile(p, top, upper), p)
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        start, stop = np.broadcast_arrays(self._lines(start), stop)
        half, some = self._half(top), stop > start
        reach = half.reach[self._rows]
        first, last = (np.maximum(p, reach).clip(max=0.5) for p in (start, stop))
        found = np.array(half.half_integral(first, last, top))
        found = np.where(some, found + np.where(start > 0, 0.0, half.tails[:, self._rows]), 0.0)
        unread = some & (np.where(start > 0, start, stop) < reach)
        self._ask(found, unread, lambda law, a, b: law.half_integral(a, b, top), start, stop)
        return found[0], found[1]

    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]:
        half, x = self._half(top), self._lines(x)
        guess, reach = half.beyond(x, top, inclusive=False), half.reach[self._rows]
        tabled = (guess < 0.5) & (reach <= _SHALLOWEST)
        found = np.array(confirmed(self, x, guess * tabled, top, np.where(tabled, reach, 0.0), 0.0))
        unread = np.isnan(found[0]) | ~tabled
        self._ask(found, unread, lambda law, x: np.squeeze(law.exceedance(x[None], top), 1), x)
        return found[0], found[1]

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        """This has no side to err on, so the laws themselves answer."""
        found = np.empty((1, *(x := self._lines(x)).shape))
        self._ask(found, np.ones(x.shape, bool), lambda law, x: law.beyond(x, top, inclusive), x)
        return np.asarray(found[0])

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        x, halves = self._lines(x), [self._half(side) for side in (top, not top)]
        near, far = halves[0].beyond(x, top, False), halves[1].beyond(x, not top)
        reach = np.maximum(*(half.reach[self._rows] for half in halves))
        found = np.where(near < 0.5, near * (near > reach), 1 - far)
        unread = np.broadcast_to(reach > _SHALLOWEST, x.shape)
        self._ask(found[None], unread, lambda law, x: law.guess_beyond(x[None], top), x)
        return found

    def modes(self) -> tuple[Any, Any]:
        return self._known[0], self._known[1]

    def least_depth(self, top: bool) -> Any:
        return np.array([[law.least_depth(top)] for law in self.laws])

    def blur(self, top: bool) -> Any:
        return np.array([[law.blur(top)] for law in self.laws])

    @cached_property
    def _known(self) -> Floats:
        return np.array([law.modes() for law in self.laws], dtype=np.float64).T[..., None]

    def _half(self, top: bool) -> _Half:
        if top not in self._halves:
            with np.errstate(all="ignore"):
                self._halves[top] = _Half(self._all, top)
        return self._halves[top].part(self._rows)

    def _lines(self, points: Any) -> Floats:
        return np.asarray(points, np.float64) + np.zeros((len(self.laws), 1))

    def _ask(self, out: Floats, unread: Mask, method: Callable[..., Any], *points: Floats) -> None:
        for row in np.flatnonzero(unread.any(axis=1)).tolist():
            own = unread[row]
            out[:, row, own] = method(self.laws[row], *(x[row, own] for x in points))
