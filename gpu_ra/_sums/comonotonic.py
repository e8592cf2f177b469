"""The sum of risks that rise together, which is the greatest in convex order."""

from typing import Any

import numpy as np

from gpu_ra._checks import check_number
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.horizon import beyond_horizon
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.model import portfolio_of
from gpu_ra._sums.decomposition import Decomposition, Term
from gpu_ra._sums.distribution import Distribution
from gpu_ra._types import Marginals
from gpu_ra._warnings import warn_caller


class ComonotonicSum(Distribution):
    """The result of ``comonotonic_sum``."""

    def __init__(self, portfolio: Portfolio) -> None:
        super().__init__(Comonotonic(portfolio), portfolio.names)
        self._portfolio = portfolio

    def value_at_risk(self, level: Any, *, alpha: float = 0.0) -> Any:
        value = super().value_at_risk(level, alpha=alpha)
        for message in beyond_horizon(self._portfolio, float(np.max(level)), samples=False):
            warn_caller(message)
        return value

    def decompose_stop_loss(self, x: float) -> Decomposition:
        """Marginal premiums, at retentions that sum to x: Hanbali, Linders and Dhaene (2.12)."""
        x, portfolio = check_number(x, "x"), self._portfolio
        top = float(self._law.beyond(x)) > 0.5
        p = self._law.beyond(x, top, inclusive=not top)
        lower, upper = (portfolio.quantile(p, top, side)[:, 0] for side in (False, True))
        lower, upper = (
            np.where(np.isfinite(lower), lower, upper),
            np.where(np.isfinite(upper), upper, lower),
        )
        # Outside the support there is no jump to share out, and every retention moves alike.
        room = upper - lower if (upper > lower).any() else np.ones_like(lower)
        retentions = lower + room * (x - portfolio.counts @ lower) / (portfolio.counts @ room)
        premiums = [
            float(law.excess(at)) for law, at in zip(portfolio.laws, retentions, strict=True)
        ]
        terms = (
            Term("first", name, "stop_loss", float(retentions[law]), 1.0, premiums[law])
            for name, law in zip(self.names, portfolio.source, strict=True)
        )
        return Decomposition("the comonotonic decomposition", tuple(terms))


def comonotonic_sum(marginals: Marginals) -> ComonotonicSum:
    """The law of the sum when all risks have the same rank.

    >>> comonotonic_sum([[1, 2], [10, 20]]).support()
    (11.0, 22.0)
    """
    return ComonotonicSum(portfolio_of(marginals).mapped(lambda law: law.with_breaks()))
