"""Laws known only through functions, whose means come from quadrature."""

from typing import Any

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._numerics.quadrature import EXACT, Antiderivatives
from gpu_ra._types import Floats, Integers

COARSE_DEPTH = 2.0**-44  # 1 - p still has 9 bits of p here
_GUESS_ERRORS = (1e-11, 1e-8, 1e-5)


class Numeric(Law):
    """A law, or a stack of them, that is integrated numerically. Subclasses evaluate it."""

    effort = EXACT

    def __init__(self) -> None:
        self._antiderivatives: dict[bool, Antiderivatives] = {}

    def some(self, rows: Integers) -> Law:
        """Of a stack, the laws in these rows, which may repeat."""
        return self

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        return self._integrated(top).between(start, stop)

    def features(self, top: bool) -> Floats | None:
        return self._integrated(top).panels()

    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]:
        guess = np.nan_to_num(self.guess_beyond(x, top))
        x = np.broadcast_to(x, guess.shape)
        low, high = confirmed(
            self, x, guess, top, self.least_depth(top), 2 * self.probability_error(top)
        )
        if not (rows := np.flatnonzero(np.isnan(low).any(axis=1))).size:
            return low, high
        exact = Law.beyond(law := self.some(rows), x[rows], top, inclusive=False)
        margin = 2 * (law.least_depth(top) + law.probability_error(top)) + _GUESS_ERRORS[0] * exact
        low[rows], high[rows] = np.maximum(exact - margin, 0), exact + margin
        return low, high

    def _integrated(self, top: bool) -> Antiderivatives:
        if top not in self._antiderivatives:
            self._antiderivatives[top] = Antiderivatives(
                lambda p, rows: self.some(rows).quantile(p, top, upper=top),
                self.least_depth(top),
                0.5,
                self.breaks(top),
                self.probability_error(top),
                self.effort,
            )
        return self._antiderivatives[top]


def confirmed(
    law: Law, x: Floats, guess: Floats, top: bool, reach: Any, probability_error: Any
) -> tuple[Floats, Floats]:
    """Bounds on the probability beyond x; NaN unless quantiles on both sides bear a guess out."""
    (low, high), sign = np.full((2, *guess.shape), np.nan), 1 if top else -1
    for error in _GUESS_ERRORS:
        under = np.where(guess > 2 * reach, guess * (1 - error) - probability_error, 0.0)
        over = np.clip(guess * (1 + error) + probability_error, 2 * reach, 1.0)
        good = (under == 0) | (sign * law.quantile(under, top, top) > sign * x)
        good &= (over == 1) | (sign * law.quantile(over, top, not top) <= sign * x)
        good &= np.isnan(low)
        low[good], high[good] = under[good], over[good]
        if not np.isnan(low).any():
            break
    return low, high


def check_ascending(values: Floats, probabilities: Floats | None = None) -> None:
    """Refuse quantiles that fall by more than rounding explains."""
    falls = np.flatnonzero(values[1:] < values[:-1])
    scale = abs(values[falls]) + abs(values[3 * values.size // 4] - values[values.size // 4])
    falls = falls[values[falls] - values[falls + 1] > 1e-11 * scale]
    if falls.size:
        k = falls[0]
        where = "" if probabilities is None else f" after probability {probabilities[k]:g}"
        raise ValueError(
            f"its quantile function is decreasing: it falls from {values[k]:.9g} to "
            f"{values[k + 1]:.9g}{where}, and must be non-decreasing"
        )
