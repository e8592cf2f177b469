"""A few lumpy risks among many small ones, where the convolution bound is loose.

On the tail, write S = A + B, with A the lumps. For any v and r,
(v - S)₊ ≥ (r - A)₊ - (B - (v - r))₊. A linear programme bounds a mean of the first terms, over
several r, from below; the comonotonic sum bounds the second from above. A VaR of v needs
E (v - S)₊ = 0, and a range VaR is the greatest v - E (v - S)₊ / share. docs/methods.md has more.
"""

import math
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import RUNNING_SUM_ERROR
from gpu_ra._proofs.packing import usage_matrix
from gpu_ra._types import Floats, Integers

_MAX_LUMPS, _MAX_SCENARIOS, _MAX_CELLS = 14, 2**15, 160
_LUMPY = 0.1  # of the smaller risks' mean excess: a range that they cannot be counted on to fill
_PROBES = np.append(np.geomspace(1e-3, 1 / 16, 8, endpoint=False), np.linspace(1 / 16, 1, 31))
_KNOTS = np.append(np.geomspace(1e-7, 0.1, 120, endpoint=False), np.linspace(0.1, 1, 91))
_RETENTIONS, _TOTALS = 48, 2**12
_MAX_ROUNDS, _MAX_SOLVES, _NEW_SCENARIOS = 12, 30, 200


class Lumps:
    """Depths and probabilities here are shares of the tail."""

    def __init__(self, portfolio: Portfolio, mass: float, width: float) -> None:
        self._portfolio, self._mass, self._share = portfolio, mass, width / mass
        self._proofs: list[dict[str, Any]] = []
        self._plan: Floats | None = None

    def search(self, lower: float, upper: float, precision: float) -> End:
        """An upper end, given that the value lies between two others."""
        nothing = End.by(Source.RANGE, math.inf)
        if not (math.isfinite(upper - lower) and self._divide(upper)):
            return nothing
        # Past its mean, a total v is short by at least v - mean, so a range gains nothing there.
        top = (
            upper if not self._share else lower + (self._mean - lower) / max(1 - self._share, 0.01)
        )
        totals = np.linspace(lower, max(top, upper), _TOTALS)
        shortfalls = np.maximum(totals - self._mean, 0.0)
        for _ in range(_MAX_ROUNDS):
            value, at = self._value(totals, shortfalls)
            if _clock.halt_reason() or (proof := self._solve(at)) is None:
                break
            self._proofs.append(proof)
            shortfalls = np.maximum(shortfalls, self._shortfalls(proof, totals))
            if not value - self._value(totals, shortfalls)[0] > precision:
                break
        value, source = self._value(totals, shortfalls)[0], self._portfolio.source
        evidence = {"mass": self._mass, "caps": self._caps[source, 0], "lumps": self._lumps}
        evidence |= {"edges": self._edges, "proofs": self._proofs, "totals": totals[[0, -1]]}
        return End.by(Source.LUMPS, value, **evidence) if value < upper else nothing

    def orders(self, n_rows: int) -> dict[int, Integers]:
        """For each lump, the rows of its ascending values under the last plan."""
        if self._plan is None:
            return {}
        ends = np.round(np.cumsum(self._plan) / self._plan.sum() * n_rows)
        cells = np.repeat(
            self._scenarios[self._chosen], np.diff(ends, prepend=0).astype(int), axis=0
        )
        rng = np.random.default_rng(0)
        return {
            int(risk): np.lexsort((rng.random(n_rows), -own)).astype(np.int32)
            for risk, own in zip(self._lumps, cells.T, strict=True)
        }

    def _divide(self, upper: float) -> bool:
        """Choose the lumps, cut each into a few cells, and add up the others."""
        portfolio, mass, source = self._portfolio, self._mass, self._portfolio.source
        lows = portfolio.quantile(mass, top=True, upper=True)
        # A value that reaches the upper end with every other risk at its least need be no greater.
        gap = math.inf if self._share else upper - float(portfolio.total(lows)[0])
        if not (gap > 0 and np.isfinite(lows).all()):
            return False
        self._caps = lows + gap * (1 + RUNNING_SUM_ERROR)
        rises = np.minimum(portfolio.quantile(mass * _PROBES, top=True), self._caps) - lows
        ranges, means = rises[source, 0], np.trapezoid(rises, _PROBES)[source]
        spreads = np.trapezoid(rises**2, _PROBES)[source] - means**2
        widest = np.argsort(-spreads, kind="stable")[:_MAX_LUMPS]
        lumpy = ranges[widest] > _LUMPY * (means.sum() - np.cumsum(means[widest]))
        self._lumps = widest[lumpy & (spreads[widest] > 1e-4 * spreads.max())]
        if not self._lumps.size:
            return False
        self._edges = self._cells(lows[source, 0], ranges)
        laws = [Portfolio([portfolio.laws[k]], np.zeros(1, int), None) for k in source[self._lumps]]
        each = zip(laws, self._caps[source[self._lumps], None], self._edges, strict=True)
        areas = [self._areas(law, cap, edges)[0] for law, cap, edges in each]
        self._weights = np.concatenate([np.diff(edges) for edges in self._edges])
        sizes = [edges.size - 1 for edges in self._edges]
        self._scenarios = np.indices(sizes).reshape(len(sizes), -1).T
        self._offsets = np.cumsum([0, *sizes])
        self._usage = usage_matrix(self._scenarios, self._offsets)
        self._totals: Floats = self._usage.T @ (np.concatenate(areas) / self._weights)
        ranks = np.unique(np.concatenate([edges[:-1] for edges in self._edges]))
        together = [np.searchsorted(edges, ranks, side="right") - 1 for edges in self._edges]
        self._chosen = np.ravel_multi_index(together, sizes)
        # The others' comonotonic sum: its value, and its integral, down to each knot.
        counts = portfolio.counts - np.bincount(source[self._lumps], minlength=len(lows))
        knots, rest = np.append(0.0, _KNOTS), counts > 0
        values = np.minimum(portfolio.quantile(mass * _KNOTS, top=True, upper=True), self._caps)
        self._integrals = np.cumsum(counts[rest] @ self._areas(portfolio, self._caps, knots)[rest])
        self._values = counts @ values
        self._mean = float(self._integrals[-1] + sum(map(np.sum, areas)))
        return math.isfinite(self._mean)

    def _cells(self, lows: Floats, ranges: Floats) -> list[Floats]:
        """Edges at equal steps in value, as fine as the programme allows. Atoms stay whole."""
        laws = [self._portfolio.laws[k] for k in self._portfolio.source[self._lumps]]
        step = float(ranges[self._lumps].max()) / _MAX_CELLS
        while True:
            edges = []
            for law, low, size in zip(laws, lows[self._lumps], ranges[self._lumps], strict=True):
                values = low + np.append(
                    np.arange(0, size, step), size * (1 - 1e-9) if step < size else 0
                )
                depths = (law.beyond(values, top=True, inclusive=False) / self._mass).clip(0, 1)
                inside = np.unique(depths[(depths > 1e-9) & (depths < 1 - 1e-9)])
                edges.append(
                    np.concatenate([[0.0], inside[np.diff(inside, prepend=0) > 1e-9], [1.0]])
                )
            sizes = [own.size - 1 for own in edges]
            if sum(sizes) <= _MAX_CELLS and math.prod(sizes) <= _MAX_SCENARIOS:
                return edges
            step *= 1.3

    def _areas(self, laws: Portfolio, caps: Floats, edges: Floats) -> Floats:
        """The integrals of the capped quantiles between edges, rounded up."""
        start, stop = self._mass * edges[:-1], self._mass * edges[1:]
        capped = np.clip(0.0 if self._share else laws.beyond(caps, top=True), start, stop)
        with np.errstate(all="ignore"):
            areas = np.where(
                stop > capped, laws.mean(capped, stop, top=True).high * (stop - capped), 0
            )
            areas += np.where(capped > start, caps * (capped - start), 0.0)
        return np.asarray(areas + RUNNING_SUM_ERROR * abs(areas)) / self._mass

    def _premiums(self, retentions: Floats) -> Floats:
        """Upper bounds on E (B - y)₊. It is convex, so chords lie above it."""
        at_knots = (self._integrals - _KNOTS * self._values).clip(min=0)
        below = np.maximum(self._values[-1] - retentions, 0)
        return np.asarray(np.interp(retentions, self._values[::-1], at_knots[::-1]) + below)

    def _shortfalls(self, proof: dict[str, Any], totals: Floats) -> Floats:
        """Lower bounds on E (v - S)₊."""
        others = self._premiums(totals[:, None] - proof["retentions"]) @ proof["weights"]
        return np.asarray(proof["least"] - others - RUNNING_SUM_ERROR * abs(totals).max())

    def _value(self, totals: Floats, shortfalls: Floats) -> tuple[float, float]:
        """The bound, and a total at which more proof would lower it."""
        if not self._share:
            first = int(np.argmax(np.append(shortfalls, 1) > 0))
            return float(np.append(totals, math.inf)[first]), float(totals[max(first - 1, 0)])
        values = totals[1:] - shortfalls[:-1] / self._share
        beyond = totals[-1] - (totals[-1] - self._mean) / self._share
        return max(float(values.max()), beyond), float(totals[values.argmax()])

    def _solve(self, total: float) -> dict[str, Any] | None:
        """The coupling of the lumps that leaves the others the least short, and its prices."""
        from scipy import optimize, sparse

        depths = np.append(
            np.geomspace(1e-5, 0.1, _RETENTIONS // 2), np.linspace(0.12, 1, _RETENTIONS // 2)
        )
        retentions = np.unique(total - np.interp(depths, _KNOTS, self._values))
        if (levels := np.unique(self._totals.round(9))).size <= _RETENTIONS:
            retentions = np.union1d(retentions, levels)
        scale = float(np.ptp(self._totals) + np.ptp(retentions)) or 1.0
        premiums, best = self._premiums(total - retentions), None
        for _ in range(_MAX_SOLVES):
            chosen = self._chosen
            short = np.maximum(retentions[:, None] - self._totals[chosen], 0) / scale
            solved = optimize.linprog(
                np.append(np.zeros(chosen.size), 1.0),
                np.column_stack([short, -np.ones(retentions.size)]),
                premiums / scale,
                sparse.hstack([self._usage[:, chosen], sparse.csc_array((self._weights.size, 1))]),
                self._weights,
                bounds=[(0, None)] * chosen.size + [(None, None)],
                method="highs-ds",
            )
            if not solved.success:
                return best
            weights, prices = (
                (-solved.ineqlin.marginals).clip(min=0),
                scale * solved.eqlin.marginals,
            )
            used, weights = retentions[weights > 0], weights[weights > 0] / weights.sum()
            margins = np.maximum(used - self._totals[:, None], 0) @ weights - self._usage.T @ prices
            rounding = RUNNING_SUM_ERROR * (abs(prices).sum() + abs(self._totals).max())
            least = float(prices @ self._weights + margins.min() - rounding)
            each = np.split(prices, self._offsets[1:-1])
            best = {"retentions": used, "weights": weights, "prices": each, "least": least}
            wanted = np.argsort(margins, kind="stable")[:_NEW_SCENARIOS]
            wanted = np.setdiff1d(wanted[margins[wanted] < -1e-6 * scale], chosen)
            self._chosen = np.append(chosen, wanted)
            self._plan = np.append(solved.x[:-1].clip(min=0), np.zeros(wanted.size))
            if not wanted.size or _clock.halt_reason():
                break
        return best
