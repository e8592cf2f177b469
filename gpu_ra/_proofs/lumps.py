"""A few lumpy risks among many small ones, where the convolution bound is loose.

On the tail, write S = A + B, with A the lumps. For any v and r,
(v - S)₊ ≥ (r - A)₊ - (B - (v - r))₊. A linear programme bounds a mean of the first terms, over
several r, from below; the comonotonic sum bounds the second from above. A VaR of v needs
E (v - S)₊ = 0, and a range VaR is the greatest v - E (v - S)₊ / share. docs/methods.md has more.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import RUNNING_SUM_ERROR
from gpu_ra._types import Floats, Integers, Mask

_MAX_LUMPS, _MAX_SCENARIOS, _MAX_KNOTS = 14, 2**15, 80
_LUMPY = 0.1  # of the smaller risks' mean excess: a range that they cannot be counted on to fill
_PROBES = np.append(np.geomspace(1e-3, 1 / 16, 8, endpoint=False), np.linspace(1 / 16, 1, 31))
_DEPTHS = np.append(np.geomspace(1e-7, 0.1, 120, endpoint=False), np.linspace(0.1, 1, 91))
_RETAINED = np.append(np.geomspace(1e-5, 0.1, 16), np.linspace(0.15, 1, 18))
_TOTALS, _KEPT_SCENARIOS = 2**12, 300
_MAX_ROUNDS, _MAX_SOLVES, _NEW_SCENARIOS = 14, 25, 100


class _Lump(NamedTuple):
    """One risk's tail. A price is set at each knot, and is linear between them."""

    knots: Floats
    filled: Mask  #: whether it has values between a knot and the next
    beyond: Floats  #: its probability above each knot but the last
    layers: Floats  #: the mean share of each such stretch that it covers, rounded up

    def usage(self, values: Floats) -> Floats:
        """Stretches × scenarios: the share of each that a value covers."""
        return ((values - self.knots[:-1, None]) / np.diff(self.knots)[:, None]).clip(0, 1)


class Lumps:
    """Depths and probabilities here are shares of the tail."""

    def __init__(self, portfolio: Portfolio, mass: float, width: float) -> None:
        self._portfolio, self._mass, self._share = portfolio, mass, width / mass
        self._lumps: list[_Lump] = []
        self.applies = False  #: whether the last search found lumps

    def search(
        self, lower: float, upper: float, precision: float, first: float | None = None
    ) -> End:
        """An upper end. It is sought from below ``lower``, so that a fault would show.

        Given ``first``, that total alone is tried.
        """
        nothing, portfolio = End.by(Source.RANGE, math.inf), self._portfolio
        mean = float(portfolio.total(portfolio.mean(0.0, self._mass, top=True).high)[0])
        # A total v is short by at least v - mean, so a range gains nothing far past the mean.
        top = lower + (mean - lower) / max(1 - self._share, 0.01) if self._share else upper
        if not (math.isfinite(top - lower) and self._divide(top := max(top, upper))):
            return nothing
        totals = np.linspace(lower - (upper - lower) / 64, top, _TOTALS)
        shortfalls, proofs, self.applies = np.maximum(totals - mean, 0.0), [], True
        value, self._total = self._value(totals, shortfalls, mean)
        self._total, reached = self._total if self._share or first is None else first, lower
        for _ in range(_MAX_ROUNDS):
            if _clock.halt_reason() or (proof := self._solve(self._lumps)[0]) is None:
                break
            others = self._premiums(totals[:, None] - proof["retentions"]) @ proof["weights"]
            rounding = RUNNING_SUM_ERROR * abs(top)
            shortfalls = np.maximum(shortfalls, proof["least"] - others - rounding)
            before, (value, next_total) = value, self._value(totals, shortfalls, mean)
            proofs += [proof] * (value < before)
            if first is not None or value < lower:
                break
            if not self._share:  # bisect, as a proof may rule out little more than it was made for
                value = min(value, top)
                reached = reached if value <= self._total + totals[1] - totals[0] else self._total
                before, next_total = 2 * value - reached, (reached + value) / 2
            self._total = next_total
            if not before > value + precision:
                break
        lumps = [
            {"risk": risk, "knots": lump.knots, "gaps": np.where(lump.filled, -1.0, lump.beyond)}
            for risk, lump in zip(self._risks, self._lumps, strict=True)
        ]
        evidence = {"mass": self._mass, "lumps": lumps, "proofs": proofs, "totals": totals[[0, -1]]}
        return End.by(Source.LUMPS, value, **evidence) if value < upper else nothing

    def edges(self) -> Floats:
        """Where the lumps jump."""
        return np.concatenate([lump.beyond[~lump.filled] for lump in self._lumps])

    def orders(self, n_rows: int) -> dict[int, Integers]:
        """For each lump, the rows of its ascending values under a plan that a grid can follow.

        A row that missed a lump by rounding would be far short, so the plan leaves some unused.
        """
        rows, rng = np.empty((len(self._lumps), 0)), np.random.default_rng(0)
        for spare in (0, 1, 2, 4, 8, 16):
            lumps = [
                x._replace(layers=(x.layers - spare / n_rows).clip(min=0)) for x in self._lumps
            ]
            if _clock.halt_reason() or (masses := self._solve(lumps)[1]) is None:
                break
            counts = np.diff(np.round(np.cumsum(masses) / masses.sum() * n_rows), prepend=0)
            rows = np.repeat(self._scenarios[:, : masses.size], counts.astype(int), axis=1)
            used = [
                (own >= lump.knots[1:][~lump.filled, None]).sum(axis=1)
                for lump, own in zip(self._lumps, rows, strict=True)
            ]
            if (np.concatenate(used) <= self.edges() * n_rows + 1e-6).all():
                break
        return {
            int(risk): np.lexsort((rng.random(n_rows), own)).astype(np.int32)
            for risk, own in zip(self._risks, rows, strict=True)
            if own.size
        }

    def _divide(self, top: float) -> bool:
        """Choose the lumps and their knots, and add up the others."""
        portfolio, mass, source = self._portfolio, self._mass, self._portfolio.source
        lows = portfolio.quantile(mass, top=True, upper=True)
        # A value that reaches the top with every other risk at its least need be no greater.
        if not (0 < (gap := top - float(portfolio.total(lows)[0])) < math.inf):
            return False
        caps = lows + gap * (1 + RUNNING_SUM_ERROR)
        rises: Any = np.minimum(portfolio.quantile(mass * _PROBES, top=True), caps) - lows
        means = np.trapezoid(rises, _PROBES)[source]
        spreads = np.trapezoid(rises**2, _PROBES)[source] - means**2
        widest = np.argsort(-spreads, kind="stable")[:_MAX_LUMPS]
        lumpy = rises[source[widest], 0] > _LUMPY * (means.sum() - np.cumsum(means[widest]))
        self._risks = widest[lumpy & (spreads[widest] > 1e-3 * spreads.max())]
        if not self._risks.size:
            return False
        laws, step = source[self._risks], float(rises[source[self._risks], 0].max()) / _MAX_KNOTS
        while True:
            self._lumps = [
                self._lump(portfolio.laws[k], lows[k, 0], caps[k, 0], step) for k in laws
            ]
            sizes, step = [lump.knots.size for lump in self._lumps], 1.4 * step
            if (sum(sizes) <= _MAX_KNOTS and math.prod(sizes) <= _MAX_SCENARIOS) or step > 4 * gap:
                break
        self._scenarios = np.empty((len(sizes), 0))
        # The others' comonotonic sum: its value, and its integral, down to each of some depths.
        counts = portfolio.counts - np.bincount(laws, minlength=len(lows))
        start, stop = mass * np.append(0.0, _DEPTHS[:-1]), mass * _DEPTHS
        capped = np.clip(portfolio.beyond(caps, top=True), start, stop)
        with np.errstate(all="ignore"):
            areas = portfolio.mean(capped, stop, top=True).high * (stop - capped)
        areas = np.where(stop > capped, areas, 0) + caps * (capped - start)
        self._integrals = np.cumsum(counts @ (areas + RUNNING_SUM_ERROR * abs(areas))) / mass
        self._values = counts @ np.minimum(portfolio.quantile(stop, top=True, upper=True), caps)
        return math.prod(sizes) <= 4 * _MAX_SCENARIOS and bool(np.isfinite(self._integrals).all())

    def _lump(self, law: Law, low: float, cap: float, step: float) -> _Lump:
        """Knots about a step apart, moved onto the law's own values so that its gaps show."""
        mass, most = self._mass, min(law.ends()[1], cap)
        depths = law.beyond(np.arange(low + step / 2, most, step), top=True).clip(0, mass)
        sides = [law.quantile(depths, True, upper) for upper in (False, True)]
        wide = sides[1] > sides[0] + step / 2
        knots = np.unique(np.concatenate([[low, most], sides[0], sides[1][wide]]).clip(low, most))
        knots = knots[np.diff(knots, append=np.inf) > 1e-9 * (most - low)]
        knots[0] = low
        beyond = law.beyond(knots[:-1], top=True, inclusive=False).clip(0, mass)
        reaching = np.minimum(law.beyond(knots[1:], top=True), beyond)
        # For any split at a depth, a layer is at most full above it and itself below it.
        inside = law.mean(reaching, beyond, top=True).high - knots[:-1]
        inside = np.where(beyond > reaching, inside, 0)
        layers = reaching + inside * (beyond - reaching) / np.diff(knots)
        filled = (beyond > reaching) | (not law.breaks(top=True).size)
        return _Lump(knots, filled, beyond / mass, np.minimum(layers / mass * (1 + 1e-12), 1))

    def _premiums(self, retentions: Floats) -> Floats:
        """Upper bounds on E (B - y)₊. It is convex, so chords lie above it."""
        at_depths = (self._integrals - _DEPTHS * self._values).clip(min=0)
        below = np.maximum(self._values[-1] - retentions, 0)
        return np.asarray(np.interp(retentions, self._values[::-1], at_depths[::-1]) + below)

    def _value(self, totals: Floats, shortfalls: Floats, mean: float) -> tuple[float, float]:
        """The bound, and a total at which more proof would lower it."""
        if not self._share:
            first = int(np.argmax(np.append(shortfalls, 1) > 0))
            return float(np.append(totals, math.inf)[first]), float(totals[max(first - 1, 0)])
        values = totals[1:] - shortfalls[:-1] / self._share
        beyond = totals[-1] - (totals[-1] - mean) / self._share
        return max(float(values.max()), beyond, totals[0]), float(totals[values.argmax()])

    def _solve(self, lumps: list[_Lump]) -> tuple[dict[str, Any] | None, Floats | None]:
        """The coupling of the lumps that leaves the others the least short: prices, and masses."""
        from scipy.optimize import linprog

        retentions = np.unique(self._total - np.interp(_RETAINED, _DEPTHS, self._values))
        if (
            levels := np.unique(reduce(np.add.outer, [x.knots for x in lumps]))
        ).size <= _RETAINED.size:
            retentions = np.union1d(retentions, levels)
        scale = float(np.ptp(levels) + np.ptp(retentions))
        others, layers = self._total - retentions, np.concatenate([lump.layers for lump in lumps])
        # For a VaR, a shortfall is measured by how far the total would have to give way.
        gives = np.interp(others, self._values[::-1], _DEPTHS[::-1]).clip(min=1e-4) ** (
            not self._share
        )
        lowest = np.array([[lump.knots[0]] for lump in lumps])
        self._scenarios, best, plan = np.hstack([self._scenarios, lowest]), None, None
        for _ in range(_MAX_SOLVES):
            usage = np.vstack([x.usage(own) for x, own in zip(lumps, self._scenarios, strict=True)])
            short = np.maximum(retentions[:, None] - self._scenarios.sum(axis=0), 0) / scale
            solved = linprog(
                np.append(np.zeros(usage.shape[1]), 1.0),
                np.block([[short, -gives[:, None]], [usage, np.zeros((len(usage), 1))]]),
                np.append(self._premiums(others) / scale, layers),
                np.append(np.ones(usage.shape[1]), 0.0)[None],
                [1.0],
                bounds=[(0, None)] * usage.shape[1] + [(None, None)],
                method="highs-ds",
            )
            if not solved.success:
                break
            weights, rates = np.split((-solved.ineqlin.marginals).clip(min=0), [others.size])
            if not weights.sum() > 0:
                break
            unit, plan = scale / weights.sum(), solved.x[:-1].clip(min=0)
            each = np.split(rates := unit * rates, np.cumsum([x.layers.size for x in lumps])[:-1])
            prices = [np.append(0.0, np.cumsum(own)) for own in each]
            used, weights = retentions[weights > 0], weights[weights > 0] / weights.sum()
            costs, scenarios = _cheapest(lumps, prices, used, weights)
            rounding = RUNNING_SUM_ERROR * (sum(own[-1] for own in prices) + abs(levels).max())
            least = float(costs[0] - rates @ layers - rounding)
            best = {"retentions": used, "weights": weights, "prices": prices, "least": least}
            wanted = costs < unit * solved.eqlin.marginals[0] - 1e-6 * unit
            kept = (plan > 0) | (np.arange(plan.size, 0, -1) <= _KEPT_SCENARIOS)
            self._scenarios = np.hstack([self._scenarios[:, kept], scenarios[:, wanted]])
            plan = plan[kept]
            if not wanted.any() or _clock.halt_reason():
                break
        return best, plan


def _cheapest(
    lumps: list[_Lump], prices: list[Floats], retentions: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The scenarios of least price plus Σ weight · (retention - total)₊, and those costs.

    That is convex and piecewise linear between knots, so it is least with every lump on a knot, or
    with all but one, which brings the total to a retention.
    """
    costs, scenarios = list[Floats](), list[Floats]()
    for free in [None, *(k for k, lump in enumerate(lumps) if lump.filled.any())]:
        knots = [np.zeros(1) if k == free else lump.knots for k, lump in enumerate(lumps)]
        each = [np.zeros(1) if k == free else own for k, own in enumerate(prices)]
        totals, cost = (reduce(np.add.outer, x).ravel() for x in (knots, each))
        if free is None:
            cost = cost + np.maximum(retentions - totals[:, None], 0) @ weights
        else:
            lump, values = lumps[free], (retentions[:, None] - totals).ravel()
            inside = np.pad(lump.filled, 1)[np.searchsorted(lump.knots, values)]
            cost = (
                cost + (np.maximum(retentions - retentions[:, None], 0) @ weights)[:, None]
            ).ravel()
            cost = np.where(inside, cost + np.interp(values, lump.knots, prices[free]), np.inf)
        best = np.argsort(cost, kind="stable")[:_NEW_SCENARIOS]
        places = np.unravel_index(best % totals.size, [own.size for own in knots])
        found = np.array([own[place] for own, place in zip(knots, places, strict=True)])
        if free is not None:
            found[free] = values[best]
        costs, scenarios = [*costs, cost[best]], [*scenarios, found]
    best = np.argsort(np.concatenate(costs), kind="stable")[:_NEW_SCENARIOS]
    return np.concatenate(costs)[best], np.hstack(scenarios)[:, best]
