"""Covers on the single risks that always pay at least as much as a layer on their total.

Risk j's pays g_j: the part of x in [t_j, t_j + w_j], and all of x beyond t_j + w_j + r, up to
W = Σ w_j in all. If Σ t_j + W + (n - 1) r is at most the layer's top, and W is at least its limit
L, then L / W · Σ g_j is at least the layer's payout. docs/methods.md has the proof.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._types import EPSILON, Floats

_DEPTHS = special.expit(np.linspace(-24, 14, 39))  # at which the covers may first be attached
_HIGHS = (1e-12, 1e-6, 1e-3, 0.03)  # the depths that may stand for the risks' greatest values
_ITERATIONS = 120


class Covers(NamedTuple):
    """With a row for each law."""

    starts: Floats
    widths: Floats
    gap: float


class LayerBound:
    """Covers are searched for as a vector: each t + w + r, each log w, r, and log (W / L)."""

    def __init__(self, portfolio: Portfolio, top: float, limit: float, least: float) -> None:
        """``least`` is added to every payout."""
        self._laws = (
            portfolio.mapped(lambda law: sides(law)[1]) if portfolio.enclosed else portfolio
        )
        self._top, self._limit, self._least = top, limit, least
        self._counts = portfolio.counts

    def ends(self) -> Iterator[End]:
        """From the best start of each kind: with no gap, and with one."""
        from scipy.optimize import minimize

        size = len(self._counts)
        for starts in (self._without_gap(), self._with_gap()):
            tried = [(self._mean(*start)[0], k, start) for k, start in enumerate(starts)]
            if not (tried := [x for x in tried if math.isfinite(x[0])]):
                continue
            value, _, (z, units) = min(tried)
            scale = np.concatenate([units, np.ones(size), [self._counts @ units, 1]])
            unit = abs(value + self._least) + 1e-9 * self._limit

            def scaled(
                y: Floats, units: Floats = units, scale: Floats = scale, unit: float = unit
            ) -> tuple[float, Floats]:
                if _clock.halt_reason():
                    return 0.0, np.zeros(y.size)
                found, slopes = self._mean(y * scale, units)
                return (found + self._least) / unit, slopes * scale / unit

            yield self._end(self._covers(z, units))
            limits = [(None, None)] * size + [(-30, 30)] * size + [(0, None), (0, 30)]
            options = {
                "maxiter": _ITERATIONS,
                "maxfun": 2 * _ITERATIONS,
                "ftol": 1e-8,
                "gtol": 1e-8,
            }
            y = minimize(scaled, z / scale, (), "L-BFGS-B", True, bounds=limits, options=options).x
            yield self._end(self._covers(y * scale, units))

    def _without_gap(self) -> Iterator[tuple[Floats, Floats]]:
        """Every cover starts at one depth, and all are as wide as the layer's top allows."""
        for depth in _DEPTHS:
            lower, starts, higher = self._laws.quantile([(1 + depth) / 2, depth, depth / 4], True).T
            whole = max(self._top - self._counts @ starts, self._limit)
            z = [
                starts + whole / self._laws.n_risks,
                0 * starts,
                [0, math.log(whole / self._limit)],
            ]
            yield np.concatenate(z), self._units((higher - lower) / (1 - math.log(depth)))

    def _with_gap(self) -> Iterator[tuple[Floats, Floats]]:
        """The total falls short only when one risk is far under its greatest value."""
        for depth in _HIGHS:
            highs, next_highs = self._laws.quantile([depth, 0.25], top=True).T
            if (gap := self._counts @ highs - self._top) > 0:
                short = self._laws.beyond((highs - gap)[:, None])[:, 0]
                logs = np.log(np.maximum(short / (short.max() or 1.0), 1e-6))
                yield np.concatenate([highs, logs, [gap, 0]]), self._units(highs - next_highs)

    def _units(self, sizes: Floats) -> Floats:
        return np.asarray(sizes + 1e-3 * (sizes.mean() + self._limit / self._laws.n_risks))

    def _covers(self, z: Floats, units: Floats) -> Covers:
        """All are shifted, each in its own units, to meet the layer's top."""
        highs, logs, (gap, stretch) = *z[:-2].reshape(2, -1), z[-2:]
        highs = highs + units * (self._top + gap - self._counts @ highs) / (self._counts @ units)
        widths = np.exp(logs - logs.max())
        widths *= self._limit * math.exp(stretch) * (1 + 1e-12) / (self._counts @ widths)
        return Covers(highs - gap - widths, widths, float(gap))

    def _edges(self, covers: Covers) -> Floats:
        """Where each of a law's two covers starts, and then where each stops."""
        starts, widths, gap = covers
        whole = self._counts @ widths
        return np.array([starts, starts + widths + gap, starts + widths, starts + gap + whole]).T

    def _mean(self, z: Floats, units: Floats) -> tuple[float, Floats]:
        """Nearly the mean payout, and its gradient."""
        covers, counts = self._covers(z, units), self._counts
        edges, whole = self._edges(covers), counts @ covers.widths
        depths = self._laws.guess_beyond(edges, top=True)
        areas = self._laws.integral(depths[:, 2:], depths[:, :2], top=True)[0]
        total = counts @ (areas.sum(axis=1) + (edges * depths) @ [-1, -1, 1, 1])
        first, second, first_end, second_end = counts * depths.T
        by_highs = first_end + second_end - first - second
        by_widths = first - second_end + counts * (second_end.sum() - total / whole)
        shift = by_highs @ units / (counts @ units)
        by_logs = covers.widths * (by_widths - counts * (by_widths @ covers.widths) / whole)
        by_gap = (first - first_end).sum() + shift
        slopes = [by_highs - counts * shift, by_logs, [by_gap, by_widths @ covers.widths]]
        return float(total * self._limit / whole), np.concatenate(slopes) * self._limit / whole

    def _end(self, covers: Covers) -> End:
        """Whatever the two depths, a cover pays at most its width above them, and little below."""
        starts, widths, gap = covers
        sizes = self._counts @ (abs(starts) + widths + gap) + abs(self._top)
        parts = [*(self._counts * (starts + widths + gap)), -gap, -self._top]
        excess = max(math.fsum(parts), 0.0) + 8 * EPSILON * sizes  # the search rounds far more
        covers = covers._replace(
            starts=starts - excess / self._laws.n_risks - EPSILON * abs(starts)
        )
        edges, laws = self._edges(covers), self._laws
        lows, highs, depths = edges[:, :2], edges[:, 2:], laws.guess_beyond(edges, top=True)
        near, far = depths[:, 2:], np.maximum(depths[:, 2:], depths[:, :2])
        with np.errstate(all="ignore"):
            between = laws.mean(near, far, top=True).high - lows
            between += (lows - laws.quantile(far, True, True)).clip(min=0)
            below = (laws.quantile(far, True, False) - lows).clip(0, highs - lows)
            between = np.where(far > near, np.minimum(between, highs - lows), 0)
        paid = near * (highs - lows) + (far - near) * between + (1 - far) * below
        paid += 8 * EPSILON * far * (abs(lows) + abs(highs) * (near > 0))
        value = self._counts @ paid.sum(axis=1) * self._limit / (self._counts @ widths)
        value = np.nan_to_num(value, nan=math.inf) * (1 + of_additions(2 * laws.n_risks))
        starts, widths = covers.starts[laws.source], widths[laws.source]
        return End.by(Source.COVERS, value + self._least, starts=starts, widths=widths, gap=gap)
