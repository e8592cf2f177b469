"""The distortion risk measure ∫ Q(depth) dg(depth), for a concave g of the exceedance probability.

It grows with convex order, so a law is bracketed by its slices' means, and by each slice spread
onto its two ends.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._checks import check_function
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.zoom import Level
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._problem.measures.base import ConvexMeasure
from gpu_ra._proofs.convex_ceiling import Rows
from gpu_ra._proofs.transport import Costed, Prices
from gpu_ra._sums.strands import StrandLaw
from gpu_ra._types import Floats

DEPTHS = np.unique([0, *np.exp(-np.sinh(np.linspace(7.2, 0, 2048))), *np.linspace(0, 1, 1001)])
_SLICES, _RETENTIONS = 2**12, 128


class Distortion(ConvexMeasure):
    title, name, key, steps_up, top_mass = "distortion", "distortion", "Distortion", True, 0.05

    def __init__(self, g: Any) -> None:
        self._g, self.parameters = (
            check_function(g, "g"),
            {"g": getattr(g, "__name__", type(g).__name__)},
        )
        self.values = self._g(DEPTHS)
        if not (
            np.allclose(self.values[[0, -1]], [0, 1], 0, 1e-9)
            and (np.diff(self.values) >= -1e-15).all()
        ):
            raise ValueError("g must rise from g(0) = 0 to g(1) = 1")
        shares = np.diff(DEPTHS)[:-1] / (DEPTHS[2:] - DEPTHS[:-2])
        chords = self.values[:-2] + shares * (self.values[2:] - self.values[:-2])
        for depth in DEPTHS[1:-1][self.values[1:-1] < chords * (1 - 1e-9) - 1e-15][-1:]:
            raise ValueError(f"g must be concave, but it is convex near {depth:.3g}")
        self.score = lambda store: self._of_atoms(
            sums := store.engine.download(store.sums), np.full(sums.size, 1 / sums.size)
        )

    def of(self, law: Law) -> tuple[float, float]:
        if isinstance(law, Atoms):
            return self._of_atoms(law.values, law.weights), SUM_ERROR * self._of_atoms(
                abs(law.values), law.weights
            )
        weights, lows, highs, means, errors = np.hstack(_slices(law))
        if np.isposinf(means).any():
            return math.inf, 0.0
        open_, least = ~np.isfinite(highs - lows), self._of_atoms(means - errors, weights)
        lows, highs = (np.where(open_, means + errors, end) for end in (lows, highs))
        shares = np.divide(
            means + errors - lows, highs - lows, out=0 * lows, where=highs > lows
        ).clip(0, 1)
        spread = np.append(lows, highs), np.append(1 - shares, shares) * np.tile(weights, 2)
        most = self._of_atoms(*spread) + (
            self._beyond(*spread) if law.ends()[1] == math.inf else 0.0
        )
        return least, most - least + SUM_ERROR * abs(least)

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
        premiums = np.minimum.accumulate([rows.premium(t) for t in ts.tolist()])
        if not np.isfinite(premiums).all():
            return math.inf
        # Under the first retention lies nothing that is not lifted to it.
        beyond = np.maximum.accumulate((-np.diff(premiums) / np.diff(ts))[::-1])[::-1].clip(0, 1)
        weights = -np.diff(beyond, prepend=1, append=0)
        value = ts[0] + np.diff(ts) @ self._g(beyond) + premiums[-1]
        return float(
            value + SUM_ERROR * abs(value) + (self._beyond(ts, weights) if unbounded else 0)
        )

    def floor_between(self, portfolio: Portfolio, least: Floats, most: Floats) -> float:
        return self._of_atoms(least, np.full(least.size, 1 / least.size))

    def solve(
        self, portfolio: Portfolio, programme: Costed, floor: Atoms
    ) -> tuple[float, list[Prices]]:
        """No programme bounds it, but the plan of least variance is worth trying."""
        programme.least((programme.totals - floor.weights @ floor.values) ** 2)
        return -math.inf, []

    def _terms(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(-values, kind="stable")
        depths = np.minimum(np.cumsum(weights[order], dtype=np.longdouble), 1).astype(np.float64)
        steps = np.diff(self._g(np.append(depths[:-1], 1.0)), prepend=0)
        return np.where(steps > 0, values[order], 0) * steps, depths

    def _of_atoms(self, values: Floats, weights: Floats) -> float:
        return float(self._terms(values, weights)[0].sum())

    def _beyond(self, values: Floats, weights: Floats) -> float:
        """What lies past the last slice, if the far terms go on shrinking as they have."""
        terms, depths = self._terms(values[weights > 0], weights[weights > 0])
        last, before = (
            abs(terms[(depths > depths[0] ** a) & (depths <= depths[0] ** b)]).sum()
            for a, b in ((0.9, 0.7), (0.7, 0.5))
        )
        rest = abs(terms[depths <= depths[0] ** 0.9]).sum()
        return float(
            rest + (last**2 / (before - last) if last < before else math.inf if last else 0.0)
        )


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
