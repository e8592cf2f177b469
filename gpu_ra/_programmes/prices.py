"""A lower end on the expected shortfall of a few risks of any laws, from prices on their values.

For any functions f_j, E (S - t)₊ is at least Σ E f_j(X_j) + min over s of [(s - t)₊ - F(s)], where
F is their max-plus convolution. Here they are piecewise linear with knots on a lattice, so that the
minimum lies on the lattice too, and is found exactly. A linear programme over some scenarios only
proposes the prices. ES is the least over t of t + E (S - t)₊ / mass, and prices for one t serve for
any other once one risk's are shifted.
"""

from typing import Any

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._laws.law import Law
from gpu_ra._types import Floats, Integers

MAX_RISKS = 12
MAX_ROWS = 2**16  # of a coupling, from which the first scenarios are drawn
_MAX_POINTS = 2**13  # on the lattice of sums
_STEP = 1e-3  # of the value, which is what the lattice of retentions loses
_MAX_PARTS = 8  # of a step, on that lattice, where the risks' range makes the step coarse
_DEPTH = 1e-9  # a risk's prices go no further into either tail
_CLIPPED = 1e-4  # of the value: what each risk may lose by being cut off below
_LOGITS = np.linspace(-9, 9, 41)  # of the knots
_RETENTIONS, _ROUNDS = 5, 40
_SEED_ROWS, _NEW_ROWS = 400, 120
_SETTLED = 5e-3  # of a premium, which is itself a small part of the value
_ERROR = 1e-10  # of the stop-loss premiums, beside the range


class _Risk:
    """One law on the lattice, in steps from ``first``.

    Its premiums are kept at several ``parts`` of a step, and ``margin`` steps further out. Past
    ``sure``, the sum is over the retention whatever the others do, so prices can rise with X.
    """

    def __init__(
        self, law: Law, least: float, sure: float, step: float, parts: int, margin: int
    ) -> None:
        most = float(law.quantile(_DEPTH, top=True))
        self.first, self._rises = int(np.floor(least / step)), sure < most
        self.size = max(int(np.ceil(min(most, sure) / step)) - self.first, 1)
        ranked = law.quantile(special.expit(_LOGITS)) / step - self.first
        knots = np.concatenate([ranked.round(), np.linspace(0, self.size, 6).round()])
        self.knots: Integers = np.unique(knots.clip(0, self.size)).astype(np.int64)
        self._places = parts * (self.knots + margin)
        points = step * (
            self.first - margin + np.arange(parts * (self.size + 2 * margin) + 1) / parts
        )
        self._above = law.excess(points) / step
        self._below = self._above - (float(law.mean().value) - points) / step

    def worth(self, prices: Floats, shifts: Any = 0) -> Any:
        """E f(X - shift), for shifts in parts. Below the first knot f falls with X."""
        places = self._places + np.asarray(shifts)[..., None]
        layers = -np.diff(self._above[places]) / np.diff(self.knots)
        ends = self._rises * self._above[places[..., -1]] - self._below[places[..., 0]]
        return prices[0] + (layers * np.diff(prices)).sum(axis=-1) + ends

    def weights(self) -> Floats:
        """What each knot's price counts for in ``worth``."""
        layers = -np.diff(self._above[self._places]) / np.diff(self.knots)
        return -np.diff(layers, prepend=1, append=0)

    def convolve(self, before: Floats, prices: Floats) -> Floats:
        """Max-plus, a straight piece at a time: each is a sliding maximum."""
        from scipy.ndimage import maximum_filter1d

        after, places = (
            np.full(before.size + self.size, -np.inf),
            np.arange(before.size + self.size),
        )
        for start, width, price, rise in zip(
            self.knots, np.diff(self.knots), prices, np.diff(prices), strict=False
        ):
            tilted = np.append(
                before - rise / width * places[: before.size], np.full(width, -np.inf)
            )
            best = maximum_filter1d(
                tilted, width + 1, mode="constant", cval=-np.inf, origin=width // 2
            )
            window = after[start : start + best.size]
            np.maximum(window, best + rise / width * places[: best.size] + price, out=window)
        return after


def least_shortfall(
    laws: list[Law], mass: float, rows: Floats, upper: float, enough: float
) -> float:
    """A bound on the ES of the top ``mass``, given some ``rows`` of a coupling with ``upper``."""
    mean = sum(float(law.mean().value) for law in laws)
    start, size = (mean - mass * upper) / (1 - mass), max(abs(upper), upper - mean)
    depths = np.geomspace(_DEPTH, 0.01, 50)
    lows = [law.quantile(depths) for law in laws]
    least = [
        x[max(int(np.searchsorted(law.excess(x, top=False), _CLIPPED * mass * size)) - 1, 0)]
        for law, x in zip(laws, lows, strict=True)
    ]
    sure = np.maximum(upper - sum(least), 0) + least
    span = float(np.minimum([law.quantile(_DEPTH, top=True) for law in laws], sure).sum())
    span -= sum(least)
    step = max(_STEP * size, max(span, upper - start) / _MAX_POINTS)
    if not (np.isfinite(step) and step > 0 and start < upper):
        return -np.inf
    parts = min(round(step / (_STEP * size)), _MAX_PARTS)
    first, last = int(np.floor(start / step)), int(np.ceil(upper / step))
    retentions = np.arange(parts * first, parts * last + 1) / parts
    # Each risk's least value, and the retention, may round by a step.
    risks = [
        _Risk(law, low, high + (len(laws) + 1) * step, step, parts, last - first)
        for law, low, high in zip(laws, least, sure, strict=True)
    ]
    origin, sums = sum(risk.first for risk in risks), rows.sum(axis=1)
    ranked = np.argsort(sums, kind="stable")[
        (special.expit(np.linspace(-6, 9, _SEED_ROWS)) * sums.size).astype(int)
    ]
    scenarios = np.unique(
        (rows[ranked] / step - [r.first for r in risks]).clip(0, [r.size for r in risks]), axis=0
    )
    premiums = np.maximum(mean / step - retentions, 0)
    point = min(max(round(float(np.quantile(sums, 1 - mass)) / step), first), last)
    for _ in range(_RETENTIONS):
        prices, scenarios = _best_prices(risks, point - origin, scenarios)
        worths = [risk.worth(own) for risk, own in zip(risks, prices, strict=True)]
        shifts = np.arange(retentions.size) - parts * (point - first)
        for risk, own, worth in zip(risks, prices, worths, strict=True):
            shifted = sum(worths) - worth + risk.worth(own, shifts)
            premiums = np.maximum(premiums, shifted - _ERROR * span / step)
        # Between two retentions, the premium is at least the greater one's.
        shortfalls = step * (retentions[:-1] + np.maximum.accumulate(premiums[::-1])[-2::-1] / mass)
        before, point = point, round(retentions[shortfalls.argmin() + 1])
        if shortfalls.min() >= enough or point == before:
            break
    return float(min(shortfalls.min(), upper))


def _best_prices(
    risks: list[_Risk], retention: int, scenarios: Floats
) -> tuple[list[Floats], Floats]:
    """Prices that no scenario's excess falls short of, by cutting planes; and the scenarios met."""
    best, most = [np.zeros(risk.knots.size) for risk in risks], -np.inf
    for _ in range(_ROUNDS):
        proposed, hoped, binding = _propose(risks, retention, scenarios)
        margin, worst = _check(risks, proposed, retention)
        if hoped + margin > most:
            best, most = [proposed[0] + margin, *proposed[1:]], hoped + margin
        scenarios = np.unique(np.vstack([scenarios[binding], worst]), axis=0)
        if not hoped - most > _SETTLED * abs(hoped) or _clock.halt_reason():
            break
    return best, scenarios


def _propose(
    risks: list[_Risk], retention: int, scenarios: Floats
) -> tuple[list[Floats], float, Any]:
    """The best prices for these scenarios alone, their worth, and the scenarios worth keeping."""
    from scipy import optimize, sparse

    offsets, lines = np.cumsum([0, *(risk.knots.size for risk in risks)]), np.arange(len(scenarios))
    usage = sparse.lil_array((len(scenarios), offsets[-1])).tocsr()
    for risk, offset, x in zip(risks, offsets, scenarios.T, strict=False):
        place = np.interp(x, risk.knots, np.arange(risk.knots.size))
        before = np.minimum(place.astype(int), risk.knots.size - 2)
        for knot, share in ((before, 1 + before - place), (before + 1, place - before)):
            usage += sparse.csr_array((share, (lines, offset + knot)), usage.shape)
    # No price need fall, or rise faster than the value does.
    rises = sparse.block_diag([np.diff(np.eye(risk.knots.size), axis=0) for risk in risks])
    widths = np.concatenate([np.diff(risk.knots) for risk in risks])
    limits = np.concatenate([np.maximum(scenarios.sum(axis=1) - retention, 0), widths, 0 * widths])
    bounds: list[Any] = [(0, 0) if k in offsets[1:] else (None, None) for k in range(offsets[-1])]
    weights = np.concatenate([risk.weights() for risk in risks])
    solved = optimize.linprog(
        -weights, sparse.vstack([usage, rises, -rises]), limits, bounds=bounds
    )
    if not solved.success:
        return [np.zeros(risk.knots.size) for risk in risks], -np.inf, lines
    prices = np.split(solved.x, offsets[1:-1])
    kept = np.argsort(solved.slack[: lines.size], kind="stable")[: 4 * offsets[-1]]
    return prices, sum(risk.worth(own) for risk, own in zip(risks, prices, strict=True)), kept


def _check(risks: list[_Risk], prices: list[Floats], retention: int) -> tuple[float, Floats]:
    """The least by which any scenario's excess tops its prices, and scenarios near that least."""
    fronts = [np.zeros(1)]
    for risk, own in zip(risks, prices, strict=True):
        fronts.append(risk.convolve(fronts[-1], own))
    margins = np.maximum(np.arange(fronts[-1].size) - retention, 0) - fronts[-1]
    wanted = np.flatnonzero(margins <= max(margins.min() / 50, margins.min()))
    totals = np.append(
        wanted[np.linspace(0, wanted.size - 1, _NEW_ROWS).astype(int)], margins.argmin()
    )
    scenarios = np.empty((totals.size, len(risks)))
    for k in reversed(range(len(risks))):
        values = np.interp(np.arange(risks[k].size + 1), risks[k].knots, prices[k])
        padded = np.pad(fronts[k], risks[k].size, constant_values=-np.inf)
        windows = np.lib.stride_tricks.sliding_window_view(padded, values.size)[totals]
        scenarios[:, k] = chosen = (windows[:, ::-1] + values).argmax(axis=1)
        totals = totals - chosen
    return float(margins.min()), scenarios
