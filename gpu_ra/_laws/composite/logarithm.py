"""The logarithm of a positive risk."""

import math
from typing import Any

import numpy as np

from gpu_ra._laws.composite.enclosed import increasing
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law
from gpu_ra._laws.numerical.numeric import Numeric
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats


class _Logarithm(Numeric):
    def __init__(self, law: Law) -> None:
        super().__init__()
        self._law, self.smooth = law, law.smooth

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self._law.quantile(p, top, upper)))

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        with np.errstate(over="ignore"):
            return self._law.beyond(np.exp(x), top, inclusive=False)

    def horizon(self, top: bool = True) -> Horizon:
        return self._law.horizon(top)

    def breaks(self, top: bool = False) -> Floats:
        return self._law.breaks(top)

    def least_depth(self, top: bool) -> Any:
        return self._law.least_depth(top)

    def probability_error(self, top: bool) -> Any:
        return self._law.probability_error(top)


def logarithms(portfolio: Portfolio) -> Portfolio:
    for k, law in enumerate(portfolio.laws):
        if law.ends()[0] < 0 or law.beyond(0.0) > 0:
            raise ValueError(
                f"a product needs positive risks, and {portfolio.subject(k)} can be 0 or less"
            )
    return portfolio.mapped(
        lambda law: increasing(_logarithm, [law], {"logarithm": law.description})
    )


def _logarithm(law: Law) -> Law:
    if isinstance(law, Atoms):
        return law.mapped(np.log)
    if isinstance(law, Family) and law.name == "lognormal" and law.parameters[1] == 0:
        shape, _, scale = law.parameters
        return Family("normal", (1.0, math.log(scale), shape), {})
    return _Logarithm(law)
