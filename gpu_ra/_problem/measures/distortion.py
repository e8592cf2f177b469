"""The distortion risk measure ∫ Q(depth) dg(depth), for a concave g of the exceedance probability.

It grows with convex order, so a law is bracketed by its slices' means, and by each slice spread
onto its two ends.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds import statement
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._numerics.far_tail import FarTail, far_tail, ladder
from gpu_ra._problem.measures.base import ConvexMeasure, far_values, slight_remainder, unopposed
from gpu_ra._problem.measures.concave import DEPTHS, Concave
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.transport import Costed, Prices
from gpu_ra._sums.strands import StrandLaw
from gpu_ra._types import Floats

_SLICES, _RETENTIONS = 2**12, 128
_HURRIED = 32  # once the time is up, one retention in this many is enough


class Distortion(ConvexMeasure):
    title, name, key, steps_up, top_mass = "distortion", "distortion", "Distortion", True, 0.05

    def __init__(self, g: Any) -> None:
        self._g, self.parameters = Concave(g), {"g": getattr(g, "__name__", type(g).__name__)}
        self.values = self._g.values
        self.score = lambda store: self._of_equals(store.engine.download(store.sums))

    def facts(self) -> tuple[dict[str, Any], dict[str, str]]:
        points = np.array([DEPTHS, self.values])
        return {"distortion": points}, {"g_sha256": statement.digest(points, self.parameters["g"])}

    def sampled(self) -> list[str]:
        return [f"g is concave, as its values at {DEPTHS.size:,} points show"]

    def of(self, law: Law) -> tuple[float, float]:
        """The value is its lower end."""
        if isinstance(law, Atoms):
            least, most = (self._of_atoms(law.values, law.weights, x) for x in (False, True))
            return least, most - least + SUM_ERROR * self._of_atoms(abs(law.values), law.weights)
        weights, lows, highs, means, errors = np.hstack(_slices(law))
        if np.isposinf(means).any():
            return math.inf, 0.0
        open_, least = ~np.isfinite(highs - lows), self._of_atoms(means - errors, weights)
        order = np.argsort(-lows, kind="stable")
        far = self._far(np.cumsum(weights[order]), lows[order], law.ends()[1])
        if far.diverges:
            return math.inf, 0.0
        lows, highs = (np.where(open_, means + errors, end) for end in (lows, highs))
        shares = np.divide(
            means + errors - lows, highs - lows, out=0 * lows, where=highs > lows
        ).clip(0, 1)
        spread = np.append(lows, highs), np.append(1 - shares, shares) * np.tile(weights, 2)
        most = self._of_atoms(*spread, upper=True) + far.remainder
        return least, most - least + SUM_ERROR * abs(least)

    def infinite(self, portfolio: Portfolio) -> bool:
        """By subadditivity, one risk's is at most the sum's plus the others' negatives'."""

        def far(laws: Portfolio) -> list[FarTail]:
            depths = ladder(laws.least_depths(True).max())[::-1]
            each = zip(laws.quantile(depths, True, True), laws.support[:, 1], strict=True)
            return [self._far(depths, values, end) for values, end in each]

        if not any(tops := [tail.diverges for tail in far(portfolio)]):
            return False
        bottoms = [math.isinf(tail.remainder) for tail in far(portfolio.negated())]
        return unopposed(portfolio, np.column_stack([bottoms, tops]), [True])

    def remainder(self, portfolio: Portfolio) -> float:
        depths, sizes = far_values(portfolio.uncut())
        return slight_remainder(
            portfolio, depths, self._g.bound(depths, True) * np.ptp(sizes, axis=0)
        )

    def ceiling(self, portfolio: Portfolio, levels: Sequence[Level], ordered: bool) -> float:
        """Chords of the bound on E (S - t)₊ are the premiums of a law that lies above the sum."""
        rows, total = Rows(levels, True), Comonotonic(portfolio)
        depths = np.append(
            np.geomspace(1e-9, 0.05, _RETENTIONS // 2), np.linspace(0.06, 1, _RETENTIONS // 2)
        )
        ts, far = rows.quantiles(depths), max(total.least_depth(True), 1e-80)
        if unbounded := total.ends()[1] == math.inf:
            depths = np.exp(-np.geomspace(3, -math.log(far), 2 * _RETENTIONS))
            tops = portfolio.quantile(depths, top=True) - portfolio.quantile(depths[0], top=True)
            ts = np.append(ts, ts.max() + tops.max(axis=0))
        ts = np.unique(np.append(ts, min(total.ends()[1], ts.max() if unbounded else math.inf)))
        ts, premiums = _premiums(rows, ts)
        if not np.isfinite(premiums).all():
            return math.inf
        # Under the first retention lies nothing that is not lifted to it.
        beyond = np.maximum.accumulate((-np.diff(premiums) / np.diff(ts))[::-1])[::-1].clip(0, 1)
        value = ts[0] + np.diff(ts) @ self._g.bound(beyond, upper=True) + premiums[-1]
        far = self._far(beyond[::-1], ts[:0:-1], total.ends()[1]).remainder
        return float(value + SUM_ERROR * abs(value) + far)

    def floor_between(self, portfolio: Portfolio, least: Floats, most: Floats) -> float:
        return self._of_equals(least)

    def solve(
        self, portfolio: Portfolio, programme: Costed, floor: Atoms
    ) -> tuple[float, list[Prices]]:
        """No programme bounds it, but the plan of least variance is worth trying."""
        programme.least((programme.totals - floor.weights @ floor.values) ** 2)
        return -math.inf, []

    def _of_atoms(self, values: Floats, weights: Floats, upper: bool = False) -> float:
        order = np.argsort(-values, kind="stable")
        depths = np.minimum(np.cumsum(weights[order], dtype=np.longdouble), 1).astype(np.float64)
        steps = np.diff(self._g.bound(depths[:-1], upper), prepend=0, append=1)
        return float((np.where(steps != 0, values[order], 0) * steps).sum())

    def _of_equals(self, values: Floats) -> float:
        return self._of_atoms(values, np.full(values.size, 1 / values.size))

    def _far(self, depths: Floats, values: Floats, end: float) -> FarTail:
        """∫ g(P(S > x)) dx above the greatest of a law's values, which are at ascending depths."""
        if math.isfinite(end):
            return FarTail(0.0)
        if self._g.jumps:
            return FarTail(math.inf, diverges=True)
        outer = (depths > 0) & (depths <= 0.5)
        if outer.sum() < 2:
            return FarTail(math.inf)
        depths, heights = depths[outer][::-1], values[outer][::-1] - values[outer][-1]
        # A term is the height times g, times the rate at which the height grows, which is under 1.
        with np.errstate(all="ignore"):
            middle = int(np.searchsorted(-depths, -math.sqrt(depths[-1])))
            rate = np.log(heights[-1] / heights[middle]) / np.log(depths[middle] / depths[-1])
            above, below = (
                far_tail(depths, heights * self._g.bound(depths, x)) for x in (True, False)
            )
        share = min(rate, 1.0) if rate > 0 else 1.0
        return FarTail(above.remainder * share, below.diverges)


def _premiums(rows: Rows, retentions: Floats) -> tuple[Floats, Floats]:
    """The retentions that there is time for, and a falling bound on the premium at each."""
    last, found = retentions.size - 1, dict[int, float]()
    for k in sorted(range(last + 1), key=lambda k: -math.gcd(k % max(last, 1), _HURRIED)):
        if k % _HURRIED == 0 or k == last or not _clock.halt_reason():
            found[k] = rows.premium(float(retentions[k]))
    places = sorted(found)
    return retentions[places], np.minimum.accumulate([found[k] for k in places])


def _slices(law: Law) -> list[Floats]:
    """Thin slices that make up a law: their weights, ends and means, and the means' errors."""
    shares = np.unique(
        [0, *np.linspace(0, 1, _SLICES), *np.exp(-np.sinh(np.linspace(6.1, 0, _SLICES)))]
    )
    found = []
    for part in law.cells if isinstance(law, StrandLaw) else (False, True):
        if isinstance(part, bool):
            edges = np.union1d(
                shares[(shares == 0) | (shares > 2 * law.least_depth(part))] / 2,
                law.breaks(part).clip(max=0.5),
            )
            ends = law.quantile(edges[:-1], part, not part), law.quantile(edges[1:], part, part)
            means, low, high = law.mean(edges[:-1], edges[1:], part)
            errors = np.nan_to_num(high - low)
        else:
            strand = part.strand
            edges = np.union1d(
                shares[shares * strand.mass > strand.reach] * strand.mass, part.nodes
            )
            ends = strand.total(edges[:-1]), strand.total(edges[1:], after=False)
            means, errors = part.areas(edges[:-1], edges[1:]) / np.diff(edges)
        low, high = np.fmin(*ends), np.fmax(*ends)
        means = np.clip(means, low, high)
        found.append(np.array([np.diff(edges), low, high, means, np.fmin(errors, high - low)]))
    return found
