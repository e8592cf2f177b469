"""How far a figure can move when a share of a table's rows may be paired differently.

If Σ φⱼ(xⱼ) ≥ h(Σ xⱼ) everywhere, then pairing some rows afresh adds to their sum of h at most
their sum of g = Σ φⱼ(xⱼ) - h(total). So E h(S) is at most the table's own, plus the mean of g over
the rows where it is greatest. Every choice of φ is valid; each class here is a family of them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._matrix.outcomes import Outcomes
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._types import Floats

_SMOOTHINGS = (0.3, 0.1, 0.03, 0.01, 0.003)  # of the spread of g among the doubted rows
_ITERATIONS, _SCREENINGS = 25, 5
_SPARE_ROWS = 400

#: Each row's g, and the gradient of any weighted sum of it.
Gains = tuple[Floats, Callable[[Floats], Floats]]


class Dual(ABC):
    """A bound on a mean over ``table``, whose ``share`` of rows is doubted, by a vector ``z``."""

    def __init__(self, table: Outcomes, share: float) -> None:
        self.table, self.totals, self.count = table, table.totals, share * table.n_rows
        self.rows = np.arange(table.n_rows)  #: those that may be among the doubted
        self.weights = np.zeros(table.n_rows)  #: how far each of them is, at the last optimum

    @abstractmethod
    def gains(self, z: Floats, table: Outcomes) -> Gains: ...

    @abstractmethod
    def own(self, z: Floats) -> tuple[float, Floats | float]:
        """The part of the bound that is the table's own, summed over the rows; and its gradient."""

    def all_gains(self, z: Floats) -> Floats:
        return self.gains(z, self.table)[0]

    def bound(self, z: Floats, gains: Floats | None = None) -> float:
        """Per row, and rounded up. ``gains`` may be those of some rows, for a guess."""
        own, most = (
            self.own(z)[0],
            _greatest(self.all_gains(z) if gains is None else gains, self.count),
        )
        return (own + most + SUM_ERROR * (abs(own) + most)) / self.table.n_rows

    def improve(self, z: Floats, units: Floats, limits: Any = None, rough: bool = False) -> Floats:
        """A better z. The greatest gains are smoothed less and less, on the rows that matter."""
        from scipy.optimize import minimize

        gains, kept = self.all_gains(z), np.zeros(self.table.n_rows, dtype=bool)
        best, least = z, self.bound(z, gains)
        for smoothing in _SMOOTHINGS[: 2 if rough else None]:
            near = min(math.ceil(1.5 * self.count) + 2, gains.size)
            ranked = np.partition(gains, -near)[-near:]
            softness = smoothing * (
                float(np.std(ranked.clip(max=np.quantile(ranked, 0.9)))) or 1e-9
            )
            for _ in range(_SCREENINGS):
                size = min(math.ceil(2 * self.count) + _SPARE_ROWS, gains.size)
                kept[np.argpartition(gains, -size)[-size:]] = True
                self.rows = np.flatnonzero(kept)
                part = self.table.some(self.rows), softness, units
                options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": 20}
                z = (
                    units
                    * minimize(
                        self._smooth,
                        z / units,
                        part,
                        "L-BFGS-B",
                        True,
                        bounds=limits,
                        options=options,
                    ).x
                )
                self._smooth(z / units, *part)
                found = self.bound(z, gains := self.all_gains(z))
                best, least = (z, found) if found < least else (best, least)
                missed = _greatest(gains, self.count) - _greatest(gains[kept], self.count)
                if missed <= 0.02 * softness * self.count or _clock.halt_reason():
                    break
            if _clock.halt_reason():
                break
        return best

    def _smooth(
        self, y: Floats, table: Outcomes, softness: float, units: Floats
    ) -> tuple[float, Floats]:
        """The sum of the k greatest is the least of k·θ + Σ (g - θ)₊, which is smoothed."""
        gains, gradient = self.gains(y * units, table)
        rank = min(math.ceil(self.count), gains.size)
        bar = float(np.partition(gains, -rank)[-rank])
        for _ in range(6):
            self.weights = _logistic((gains - max(bar, 0.0)) / softness)
            slope = (self.weights * (1 - self.weights)).sum() + 1e-9
            step = min(max((self.weights.sum() - self.count) / slope, -2), 2)
            if (bar := max(bar, 0.0) + softness * step) <= 0 or abs(step) < 0.03:
                break
        self.weights = _logistic(above := (gains - (bar := max(bar, 0.0))) / softness)
        smoothed = np.maximum(above, 0) - np.log(np.maximum(self.weights, 1 - self.weights))
        own, slopes = self.own(y * units)
        value = own + self.count * bar + softness * smoothed.sum()
        scale = 1 / (softness * self.count)
        return value * scale, (slopes + gradient(self.weights)) * units * scale


def _logistic(x: Floats) -> Floats:
    """By NumPy's vectorised exponential, which is several times as quick as SciPy's ``expit``."""
    return np.asarray(1 / (1 + np.exp(np.minimum(np.maximum(-x, -40), 40))))


def _greatest(gains: Floats, count: float) -> float:
    """The sum of the greatest positive gains, of which the last counts in part."""
    whole = min(math.floor(count), gains.size - 1)
    # Most rows gain alike, and a selection among ties is slow. A sample says which to pass over.
    if (sample := np.sort(gains[::64])).size > (rank := whole // 32 + 16):
        above = gains[gains > sample[-rank]]
        gains = above if above.size > whole else gains
    top = np.partition(gains, -whole - 1)[-whole - 1 :].clip(min=0)
    return float(top[1:].sum() + min(count - whole, 1) * top[0])


class WorstShortfall(Dual):
    """mass · t + E (S - t)₊, with φⱼ = (x - zⱼ)₊ and t = Σ zⱼ."""

    def __init__(self, table: Outcomes, share: float, mass: float) -> None:
        super().__init__(table, share)
        self._mass = mass

    def gains(self, z: Floats, table: Outcomes) -> Gains:
        over = np.maximum(table.totals - z.sum(), 0)
        return table.layers(z) - over, lambda w: w[over > 0].sum() - table.weight_above(w, z)[0]

    def own(self, z: Floats) -> tuple[float, float]:
        over, rows = self.totals[self.totals > z.sum()] - z.sum(), self._mass * self.table.n_rows
        return rows * z.sum() + over.sum(), rows - over.size


class Reaching(Dual):
    """P(S ≥ threshold), with φⱼ = (x - tⱼ) / w within [0, 1], and Σ tⱼ + w = threshold.

    ``z`` is the tⱼ but for a common shift, and then log w.
    """

    def __init__(self, table: Outcomes, share: float, ranked: Floats) -> None:
        super().__init__(table, share)
        self.threshold, self._ascending = 0.0, np.ascontiguousarray(ranked[::-1])

    def starts(self, z: Floats) -> tuple[Floats, float]:
        width = math.exp(min(max(z[-1], -200), 200))
        return z[:-1] + (self.threshold - width - z[:-1].sum()) / (z.size - 1), width

    def gains(self, z: Floats, table: Outcomes) -> Gains:
        starts, width = self.starts(z)
        shares = table.layers(starts, width) / width

        def gradient(weights: Floats) -> Floats:
            entered, full = table.weight_above(
                weights, starts, np.nextafter(starts + width, -np.inf)
            )
            slopes, narrowing = (full - entered) / width, (weights * shares).sum() - full.sum()
            return np.append(slopes - slopes.mean(), -narrowing - width * slopes.mean())

        # A share is a difference of values that may dwarf the width.
        rounding = SUM_ERROR / 100 * (1 + abs(starts).sum() / width)
        return shares + rounding - (table.totals >= self.threshold), gradient

    def own(self, z: Floats) -> tuple[float, float]:
        return float(self.totals.size - np.searchsorted(self._ascending, self.threshold)), 0.0


class LeastPremium(Dual):
    """-E (S - t)₊. For lows lⱼ with room r = t - Σ lⱼ ≥ 0, (S - t)₊ is at least each of 0, S - t
    and Σ [(xⱼ - lⱼ - r)₊ - (lⱼ - xⱼ)₊], and so at least any mean of the three.

    ``z`` is the lⱼ, the weight of the last two together, and the last's share of that.
    """

    retention = 0.0

    def gains(self, z: Floats, table: Outcomes) -> Gains:
        lows, (weight, share), excess = z[:-2], z[-2:], table.totals - self.retention
        room = self.retention - lows.sum()
        share = share * (room >= 0)
        alone = table.totals - math.fsum(lows) - table.layers(lows, max(room, 0))
        least = (1 - share) * excess + share * alone

        def gradient(weights: Floats) -> Floats:
            high, rest = table.weight_above(weights, lows + room, np.nextafter(lows, -np.inf))
            low = weights.sum() - rest
            shares = -weights @ least, -weight * weights @ (alone - excess)
            return np.append(-weight * share * (high.sum() - high - low), shares)

        return np.maximum(excess, 0) - weight * least, gradient

    def without_lows(self, z: Floats) -> Floats:
        """The best mean of 0 and S - t alone. Among many risks the lows add nothing."""
        from scipy.optimize import minimize_scalar

        def bound(weight: float) -> float:
            return self.bound(np.append(z[:-2], [weight, 0.0]))

        found = minimize_scalar(bound, bounds=(0, 1), method="bounded", options={"xatol": 0.003})
        return np.append(z[:-2], [found.x, 0.0])

    def all_gains(self, z: Floats) -> Floats:
        if z[-1]:
            return super().all_gains(z)
        return np.asarray(np.maximum(excess := self.totals - self.retention, 0) - z[-2] * excess)

    def own(self, z: Floats) -> tuple[float, float]:
        return -float((self.totals[self.totals > self.retention] - self.retention).sum()), 0.0
