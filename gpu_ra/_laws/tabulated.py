"""A portfolio whose laws an engine reads from their polynomials, all in one call.

Its integrals have error bounds, and may be part of a proof. Its quantiles and exceedances are only
near the true ones, and are for searches. Far out, a narrow law is known only by some means.
"""

from typing import Any

import numpy as np

from gpu_ra._laws.batches import Batches
from gpu_ra._laws.numerical.panels import panels_of, running_areas
from gpu_ra._laws.numerical.polynomials import joined, octave_of
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.stored import Fixed
from gpu_ra._numerics.allowances import of_row
from gpu_ra._types import Floats

_MOST_KEPT = 512  # the tables of more laws are made again, as a grid will need their memory
_MANY_FORMULAS = 32  # fewer closed forms are read sooner than they are fitted
_OCTAVES_WITHIN, _OCTAVES_AT_ONCE, _MOST_OCTAVES = 18, 8, 40  # of polynomials
_LAST_OCTAVE, _OCTAVES_IN_MEAN = 132, 4
#: A law is fitted to the last octave if it ever equals the widest, taken this many means nearer.
_RIVALRY = 3
_MOST_KINKS, _FEW_KINKS = 256, 2**16  # of each law, or else of all; with more they are tables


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


class _Polynomials(Fixed):
    split = 0.5

    def __init__(self, portfolio: Portfolio, batches: Batches, octaves: range) -> None:
        span = 2.0**-octaves.stop, min(0.99 * 2.0**-octaves.start, 0.7)
        tops = (True,) if octaves.start else (False, True)
        batches.fit([span if top in tops else None for top in (False, True)])
        halves = [_half(portfolio, batches, octaves, top) for top in tops]
        numbers, *fields, terms, areas = map(np.concatenate, zip(*halves, strict=True))
        unsound = np.unique(numbers[~np.isfinite(areas).all(axis=1)] // 2)
        panels, (areas,) = panels_of(len(portfolio.laws), numbers, *fields, terms, areas)
        super().__init__(panels, areas, np.setdiff1d(batches.curved, unsound))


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
        rest = running_areas(fit, np.searchsorted(laws, fit.owners), areas[last], errors[last])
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
