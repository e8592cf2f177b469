"""``Distribution``: the law of a sum under one given dependence."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_ra._checks import (
    check_function,
    check_interval,
    check_level,
    check_number,
    check_values,
    naming,
)
from gpu_ra._io import export
from gpu_ra._laws.law import Law
from gpu_ra._numerics.decimals import complement
from gpu_ra._types import Floats

_TABULATED = (0.5, 0.9, 0.95, 0.99, 0.995, 0.999)


class Distribution(export.Tabular):
    """What every ``*_sum`` function returns. Levels and points may be numbers or arrays.

    A moment that diverges is infinite; one that is ∞ - ∞ raises ``ValueError``.

    >>> from gpu_ra import comonotonic_sum
    >>> total = comonotonic_sum([[1, 2, 3, 4], [10, 20, 30, 40]])
    >>> total.value_at_risk(0.5), total.expected_shortfall(0.5), total.cdf(33)
    (22.0, 38.5, 0.75)
    """

    def __init__(self, law: Law, names: tuple[str, ...]) -> None:
        self._law = law
        self.names = names  #: of the risks that are summed

    def cdf(self, x: Any) -> Any:
        """P(S ≤ x)."""
        points, infinite = _points(x, finite=False)
        return _plain(np.where(infinite, np.asarray(x) > 0, self._law.beyond(points)), "cdf")

    def value_at_risk(self, level: Any, *, alpha: float = 0.0) -> Any:
        """The lower quantile; with ``alpha``, that share of the way to the upper one."""
        return _plain(alpha_inverse(self._law, _levels(level), alpha), "VaR")

    def expected_shortfall(self, level: Any) -> Any:
        """The mean of the quantiles above ``level``, also called TVaR."""
        return _plain(
            self._law.mean(0.0, complement(_levels(level)), top=True).value, "expected shortfall"
        )

    def lower_tail_mean(self, level: Any) -> Any:
        """The mean of the quantiles below ``level``, also called LTVaR."""
        return _plain(self._law.mean(0.0, _levels(level)).value, "lower tail mean")

    def range_var(self, p: float, q: float) -> float:
        """The mean of the quantiles from ``p`` to ``q``."""
        p, q = check_interval((p, q), "(p, q)")
        mean = (
            self._law.mean(complement(q), complement(p), top=True)
            if p >= 0.5
            else self._law.mean(p, q)
        )
        return float(_plain(mean.value, "range VaR"))

    def stop_loss(self, x: Any) -> Any:
        """E (S - x)₊."""
        return _plain(self._law.excess(_points(x)[0]), "stop-loss premium")

    def lower_tail_transform(self, x: Any) -> Any:
        """E (x - S)₊."""
        return _plain(self._law.excess(_points(x)[0], top=False), "lower tail transform")

    def mean(self) -> float:
        """E S."""
        return float(_plain(self._law.mean().value, "mean"))

    def variance(self) -> float:
        """Var S."""
        return float(_plain(self._law.variance()[0], "variance"))

    def expectation(self, f: Callable[[Any], Any]) -> float:
        """E f(S)."""
        return float(_plain(self._law.uncut().expectation(check_function(f))[0], "expectation"))

    def support(self) -> tuple[float, float]:
        """The essential infimum and supremum."""
        return self._law.uncut().ends()

    def to_dict(self) -> dict[str, Any]:
        """Plain data: the moments, and VaR and ES at the usual levels. NaN is undefined."""
        moments = {"mean": float(self._law.mean().value), "variance": self._law.variance()[0]}
        shape = {"support": list(self.support()), "levels": self._rows()}
        return {"names": list(self.names)} | moments | shape

    def _rows(self) -> list[dict[str, Any]]:
        levels = np.array(_TABULATED)
        shortfalls = self._law.mean(0.0, complement(levels), top=True).value
        each = zip(
            _TABULATED, self.value_at_risk(levels).tolist(), shortfalls.tolist(), strict=True
        )
        return [{"level": level, "VaR": var, "ES": es} for level, var, es in each]

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:4]) + (
            f", ... {len(self.names):,} risks" * (len(self.names) > 4)
        )
        return f"{type(self).__name__}({shown})"


def alpha_inverse(law: Law, p: Any, alpha: Any, top: bool = False) -> Floats:
    """(1 - α) · lower quantile + α · upper quantile: Hanbali, Linders and Dhaene (2.1)."""
    if np.ndim(alpha) == 0 and not 0 <= check_number(alpha, "alpha") <= 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    lower = law.quantile(p, top)
    return lower + alpha * (law.quantile(p, top, upper=True) - lower) if np.any(alpha) else lower


def _levels(level: Any) -> Floats:
    if np.ndim(level) == 0:
        return np.array(check_level(level))
    return np.reshape([check_level(x) for x in np.ravel(level)], np.shape(level))


def _points(x: Any, finite: bool = True) -> tuple[Floats, Any]:
    with naming("x"):
        infinite = np.zeros((), bool) if finite else np.isinf(x)
        return check_values(np.where(infinite, 0.0, x)), infinite


def _plain(values: Any, what: str) -> Any:
    if np.isnan(values).any():
        raise ValueError(f"the {what} is undefined: it has infinite parts of both signs")
    return float(values) if np.ndim(values) == 0 else values
