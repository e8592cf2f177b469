"""A portfolio whose laws an engine reads from their polynomials, all in one call.

Its integrals have error bounds, and may be part of a proof. Its quantiles and exceedances are only
near the true ones, and are for searches. Far out, a narrow law is known only by some means.
"""

import copy
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import ERROR, N_TERMS, RECIPROCALS, Panels
from gpu_ra._laws.batches import Batches, panels_of
from gpu_ra._laws.numerical.polynomials import Fitted, joined, octave_of
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.stored import Stored
from gpu_ra._numerics.allowances import of_row
from gpu_ra._types import DeviceArray, Floats, Integers

_MOST_KEPT = 512  # the tables of more laws are made again, as a grid will need their memory
_MANY_FORMULAS = 32  # fewer closed forms are read sooner than they are fitted
_OCTAVES_WITHIN, _OCTAVES_AT_ONCE, _MOST_OCTAVES = 18, 8, 40  # of polynomials
_LAST_OCTAVE, _OCTAVES_IN_MEAN = 132, 4
#: A law is fitted to the last octave if it ever equals the widest, taken this many means nearer.
_RIVALRY = 3
_MOST_KINKS, _FEW_KINKS = 256, 2**16  # of each law, or else of all; with more they are tables
#: The mean of a polynomial over its panel, from its coefficients.
_TO_MEAN = np.array(RECIPROCALS) * (np.arange(N_TERMS) % 2 == 0)


def tabulated(portfolio: Portfolio, mass: float = 1.0) -> Portfolio:
    """For reading the top ``mass``. Any law that would gain nothing is left as it is."""
    if portfolio.mirror is not None and mass > 0.25:
        return tabulated(portfolio.mirror).negated()
    first = octave_of(mass) if mass <= 0.25 else 0
    stop = -(-(first + _OCTAVES_WITHIN) // _OCTAVES_AT_ONCE) * _OCTAVES_AT_ONCE
    batches = Batches.of(portfolio, None)
    formulas = all(isinstance(portfolio.laws[k], Family) for k in batches.curved.tolist())
    if stop > _MOST_OCTAVES or (formulas and batches.curved.size < _MANY_FORMULAS):
        return portfolio
    if (stack := batches.read.get((first, stop))) is None:
        most = max(_MOST_KINKS, _FEW_KINKS // batches.curved.size)
        suits = portfolio.subset(batches.curved).most_kinks() <= most
        stack = suits and _Polynomials(portfolio, batches, range(first, stop))
        if batches.curved.size <= _MOST_KEPT:
            batches.read[first, stop] = stack
    return portfolio.reading(stack.rows[:, 0], stack) if stack else portfolio


class _Polynomials(Stored):
    split = 0.5

    def __init__(self, portfolio: Portfolio, batches: Batches, octaves: range) -> None:
        span = 2.0**-octaves.stop, min(0.99 * 2.0**-octaves.start, 0.7)
        tops = (True,) if octaves.start else (False, True)
        batches.fit([span if top in tops else None for top in (False, True)])
        halves = [_half(portfolio, batches, octaves, top) for top in tops]
        numbers, *fields, terms, areas = map(np.concatenate, zip(*halves, strict=True))
        unsound = np.unique(numbers[~np.isfinite(areas).all(axis=1)] // 2)
        self.rows, self.description = np.setdiff1d(batches.curved, unsound)[:, None], {}
        panels, (self._areas,) = panels_of(len(portfolio.laws), numbers, *fields, terms, areas)
        self._panels, self._uploaded = panels, dict[Any, Any]()

    def part(self, rows: Integers) -> "_Polynomials":
        part = copy.copy(self)
        part.rows = self.rows[rows]
        return part

    def batch(self, engine: Engine, top: bool) -> Panels:
        return Panels(*self._on(engine)[:-1])

    def areas(self, engine: Engine, top: bool) -> DeviceArray:
        return self._on(engine)[-1]

    def _on(self, engine: Engine) -> Any:
        if engine.xp not in self._uploaded:
            self._uploaded[engine.xp] = [*map(engine.upload, (*self._panels, self._areas))]
        return self._uploaded[engine.xp]


def _half(portfolio: Portfolio, batches: Batches, octaves: range, top: bool) -> list[Any]:
    """Each panel's half, edge, least and most; the polynomials; and the panels' areas."""
    laws, own = batches.curved, portfolio.subset(batches.curved)
    edges = np.append(
        0.0, 2.0 ** -np.arange(_LAST_OCTAVE, octaves.stop - 1, -float(_OCTAVES_IN_MEAN))
    )
    with np.errstate(all="ignore"):
        (areas, errors), ends = own.integral(0.0, edges, top), own.quantile(edges, top, top)
        nearer = edges[-1] * 2.0 ** (_OCTAVES_IN_MEAN * np.arange(1, _RIVALRY + 2))
        rises = np.hstack([ends[:, 1:], own.quantile(nearer, top, top)])
        rises = abs(rises[:, :-1] - rises[:, -1:])
        wide = (rises[:, :-_RIVALRY] >= rises[:, _RIVALRY:].max(axis=0)).any(axis=1)
        noisy = wide & (own.blurs(top) > 0)  # too much so to be fitted out there
        wide &= ~noisy
        deep = batches.fitted(laws[wide], top, range(octaves.stop, _LAST_OCTAVE))
        fit = joined([*batches.fitted_within(top, octaves), *deep])
        # On how many of the outermost stretches each law is known only by its means.
        counts, lines = np.where(wide, 1, edges.size - 1), np.searchsorted(laws, fit.owners)
        failed = np.isinf(fit.errors) & (fit.starts < edges[-1])
        np.maximum.at(counts, lines[failed], np.searchsorted(edges, fit.stops[failed]))
        fit, last = fit.where(fit.starts >= edges[counts[lines]]), (np.arange(laws.size), counts)
        rest = _running_areas(fit, np.searchsorted(laws, fit.owners), areas[last], errors[last])
        means, outer = _by_means(np.diff(edges), areas, errors, ends)
    outer[noisy] = np.nan  # which leaves them to be read as they are
    lines, places = kept = np.nonzero(np.arange(edges.size - 1) < counts[:, None])
    return [
        2 * np.append(laws[lines], fit.owners) + top,
        np.append(edges[places], fit.starts),
        np.append(means[kept], fit.least),
        np.append(means[kept], fit.most),
        fit.polynomials,
        np.vstack([outer[kept], rest]),
    ]


def _by_means(widths: Floats, areas: Floats, errors: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Constant panels, and areas whose errors cover the true integral on one side of its chord."""
    bulge = (np.diff(areas) - widths * ends[:, 1:]) / 2  # half of the most that it can leave by
    # Where a law's own integrals are in doubt, its quantiles keep the means in order.
    means = np.clip(np.diff(areas) / widths, *np.sort([ends[:, :-1], ends[:, 1:]], axis=0))
    doubts = abs(bulge) + abs(np.diff(areas) - widths * means) + of_row(0) * abs(areas[:, 1:])
    doubts += 2 * (errors[:, :-1] + errors[:, 1:])
    return means, np.stack([areas[:, :-1] + bulge, doubts], axis=-1)


def _running_areas(fit: Fitted, lines: Integers, first: Floats, first_error: Floats) -> Floats:
    """Before each panel, and the error up to its end. Each law is summed on a line of its own."""
    widths, means, errors = fit.stops - fit.starts, fit.least.copy(), fit.errors.copy()
    means[curved := fit.least != fit.most] = (fit.polynomials[:, :N_TERMS] * _TO_MEAN).sum(axis=1)
    errors[curved] = np.maximum(errors[curved], fit.polynomials[:, ERROR])  # as of a sliver
    order = np.lexsort((fit.starts, lines))
    places = np.empty_like(order)
    places[order] = np.arange(order.size) - np.searchsorted(lines[order], lines[order])
    table = np.zeros((2, first.size, places.max() + 2))
    rounding = of_row(table.shape[-1])
    table[:, :, 0] = first, first_error + rounding * abs(first)
    sizes = np.maximum(abs(fit.least), abs(fit.most))
    table[:, lines, places + 1] = widths * means, widths * (errors + rounding * sizes)
    areas, doubts = table.cumsum(axis=-1)
    return np.stack([areas[lines, places], doubts[lines, places + 1]], axis=1)
