"""A law that is only known to lie between two others, as a discretised one is."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.law import Horizon, Law, built_from, stacked
from gpu_ra._numerics.quadrature import NOISY, Antiderivative
from gpu_ra._types import Floats


class Enclosed(Law):
    """Each quantile lies between those of ``low`` and ``high``. Results round outward by it."""

    knows_variance = True

    def __init__(self, low: Law, high: Law, description: dict[str, Any]) -> None:
        self.low, self.high, self.description = low, high, description

    def kind(self) -> Hashable:
        return Enclosed, self.low.kind(), self.high.kind()

    def stack(self, laws: Sequence["Enclosed"]) -> Law:
        lows, highs = zip(*map(sides, laws), strict=True)
        return Enclosed(stacked(lows), stacked(highs), {})

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        return (self.low if upper else self.high).quantile(p, top, upper)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        return _between(*(law.half_integral(start, stop, top) for law in sides(self)))

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        """It errs high, as a union bound needs."""
        return (self.high if top else self.low).beyond(x, top, inclusive)

    def exceedance(self, x: Floats, top: bool = True) -> tuple[Floats, Floats]:
        inner, outer = sides(self)[:: 1 if top else -1]
        return inner.exceedance(x, top)[0], outer.exceedance(x, top)[1]

    def expectation(self, function: Callable[[Floats], Floats]) -> tuple[float, float]:
        value, error = _between(*(law.expectation(function) for law in sides(self)))
        return float(value), float(error)

    def kinks(self, top: bool) -> Floats:
        return self.high.kinks(top)

    def horizon(self, top: bool = True) -> Horizon:
        return self.high.horizon(top)

    def least_depth(self, top: bool) -> Any:
        return np.maximum(*(law.least_depth(top) for law in sides(self)))

    def negated(self) -> Law:
        return Enclosed(self.high.negated(), self.low.negated(), {"negated": self.description})

    def distance(self) -> float:
        """The root mean square by which the law can exceed ``low``."""

        def half(top: bool) -> float:
            def square(p: Floats) -> Floats:
                return (self.high.quantile(p, top, top) - self.low.quantile(p, top, top)) ** 2

            breaks = np.append(self.low.breaks(top), self.high.breaks(top))
            area = Antiderivative(square, self.least_depth(top), 0.5, breaks, effort=NOISY)
            return float(np.sum(area.between(0.0, 0.5)))

        return float(np.sqrt(half(False) + half(True)))


def sides(law: Law) -> tuple[Law, Law]:
    """The laws that enclose a law: itself twice, if it is exact."""
    return (law.low, law.high) if isinstance(law, Enclosed) else (law, law)


def increasing(make: Callable[..., Law], laws: list[Law], description: dict[str, Any]) -> Law:
    """A law that ``make`` builds from others, and that rises with each of them."""

    def build(*parts: Law) -> Law:
        if any(isinstance(law, Enclosed) for law in parts):
            lows, highs = zip(*map(sides, parts), strict=True)
            return Enclosed(make(*lows), make(*highs), description)
        made = make(*parts)
        made.description = description
        return made

    return built_from(build, laws)


def _between(low: tuple[Any, Any], high: tuple[Any, Any]) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        spread = np.where(low[0] == high[0], 0.0, abs(high[0] - low[0]) / 2)
        middle = np.where(
            np.isinf(spread), np.where(np.isinf(low[0]), high[0], low[0]), (low[0] + high[0]) / 2
        )
    return middle, spread + low[1] + high[1]
