"""Bounds that need no rearrangement. Each says whether it is sharp for its input, and why."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._checks import check_count, check_flag, check_level, check_number, check_values, naming
from gpu_ra._io import export
from gpu_ra._laws.composite.derived import Comonotonic, Slice, sliced
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._mixing import theorems
from gpu_ra._mixing.split import Split
from gpu_ra._model.marginal import as_law
from gpu_ra._model.model import portfolio_of
from gpu_ra._numerics.decimals import complement
from gpu_ra._numerics.roots import last_true
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._sums.countermonotonic import opposed_slices
from gpu_ra._sums.two_risks import most_beyond
from gpu_ra._types import Floats, Marginals, OneMarginal


@dataclass(frozen=True)
class Limit:
    """One bound. If it is not known to be ``sharp``, it may still be."""

    value: float
    sharp: bool
    reason: str

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class Limits(export.Tabular):
    """A bound from each side."""

    lower: Limit
    upper: Limit

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _rows(self) -> list[dict[str, Any]]:
        return [{"side": side} | limit for side, limit in self.to_dict().items()]


@dataclass(frozen=True)
class IdenticalLimits(Limits):
    """The result of ``identical_var_bounds``."""

    c_n: float  #: of the upper tail, on that tail's own scale

    def _rows(self) -> list[dict[str, Any]]:
        return Limits(self.lower, self.upper)._rows()


def frechet_bounds(marginals: Marginals, point: Any) -> Limits:
    """Bounds on the joint distribution function at ``point``, which has a value for each risk.

    >>> limits = frechet_bounds([[1, 2, 3, 4]] * 2, [3, 2])
    >>> limits.lower.value, limits.upper.value
    (0.25, 0.5)
    """
    portfolio = portfolio_of(marginals)
    with naming("point"):
        if (point := check_values(point)).shape != (portfolio.n_risks,):
            raise ValueError(f"it needs one value for each of the {portfolio.n_risks} risks")
    masses = [
        float(portfolio.laws[law].beyond(x)) for law, x in zip(portfolio.source, point, strict=True)
    ]
    everywhere = (
        "the counter-monotonic coupling attains it"
        if len(masses) <= 2
        else "some coupling attains it at this point, though none need at all points"
    )
    return Limits(
        Limit(max(1 - sum(1 - mass for mass in masses), 0.0), True, everywhere),
        Limit(min(masses), True, "the comonotonic coupling attains it"),
    )


def standard_bounds(marginals: Marginals, threshold: float) -> Limits:
    """The best union bounds over all splits of t: lower ≤ P(S < t), and P(S ≤ t) ≤ upper.

    >>> from scipy import stats
    >>> round(standard_bounds([stats.uniform()] * 2, 0.6).upper.value, 9)
    0.6
    """
    portfolio, threshold = portfolio_of(marginals), check_number(threshold, "threshold")
    sharp = portfolio.n_risks <= 2
    reason = "it is sharp for two risks" if sharp else "it ignores that three or more risks can mix"
    above, below = _union(portfolio, threshold), _union(portfolio.negated(), -threshold)
    return Limits(Limit(1 - above, sharp, reason), Limit(below, sharp, reason))


def two_risk_var_bounds(marginals: Marginals, level: float) -> Limits:
    """The best and worst VaR of two risks: Makarov's and Rüschendorf's bounds.

    >>> limits = two_risk_var_bounds([[1, 2, 3, 4], [0, 0, 10, 20]], 0.5)
    >>> limits.lower.value, limits.upper.value
    (2.0, 14.0)
    """
    level = check_level(level)
    pair, mass = portfolio_of(marginals).pair(), complement(level)
    best = opposed_slices(pair, 0.0, level, mass).ends()[1]
    worst = opposed_slices(pair, level, mass, 0.0).ends()[0]
    return Limits(*(Limit(x, True, "two_risk_coupling attains it") for x in (best, worst)))


def two_risk_coupling(u: Any, level: float, *, best: bool = False) -> Floats:
    """The second risk's rank, given the first's, in the coupling that attains a two-risk bound.

    Ranks are reversed above ``level``, or below it for the ``best`` case. For a probability
    bound, take the bound itself as the level.

    >>> two_risk_coupling([0.25, 0.625], 0.5).tolist()
    [0.25, 0.875]
    """
    with naming("u and level"):
        u, level = check_values(u), check_number(level, "level")
        if not (0 <= level <= 1 and 0 <= u.min() <= u.max() <= 1):
            raise ValueError("they must lie between 0 and 1")
    reversed_, mirror = (u <= level, level) if check_flag(best, "best") else (u >= level, 1 + level)
    return np.asarray(np.where(reversed_, mirror - u, u))


def tvar_bounds(marginals: Marginals, level: float) -> Limits:
    """Σ LTVaR ≤ best VaR, and worst VaR ≤ Σ TVaR. Each is sharp if those tails can mix.

    >>> from scipy import stats
    >>> limits = tvar_bounds([stats.uniform()] * 3, 0.9)
    >>> round(limits.lower.value, 9), limits.lower.sharp
    (1.35, True)
    """
    portfolio, level = portfolio_of(marginals), check_level(level)
    total = Comonotonic(portfolio)
    return Limits(
        Limit(float(total.mean(0.0, level).value), *_mixes(portfolio, 0.0, level)),
        Limit(
            float(total.mean(0.0, complement(level), top=True).value),
            *_mixes(portfolio, level, 1.0),
        ),
    )


def conditional_moment_bound(marginals: Marginals, threshold: float) -> Limit:
    """P(S ≥ threshold) is at most the greatest top mass over which the means still reach it.

    >>> round(conditional_moment_bound([[0, 1]] * 2, 2).value, 9)
    0.5
    """
    portfolio, threshold = portfolio_of(marginals), check_number(threshold, "threshold")
    total, threshold = Comonotonic(portfolio), threshold - portfolio.slack(threshold)
    mass = float(last_true(lambda m: ~(total.mean(0.0, m, top=True).high < threshold), 0.0, 1.0))
    if mass < 1e-15:
        return Limit(
            mass, total.ends()[1] <= threshold, "the sum can hardly reach the threshold, if at all"
        )
    return Limit(mass, *_mixes(portfolio, 1 - mass, 1.0))


def mixing_bound(marginal: OneMarginal, n_risks: int, threshold: float) -> Limit:
    """A probability with which n copies of a law can sum to exactly ``threshold``: 1 - t₀.

    It is the body [t₀, t₁] of the worst case, together with what lies above it. As that body
    mixes, it bounds the worst P(S ≥ threshold) from below. The density must fall in the tail.

    >>> from scipy import stats
    >>> round(mixing_bound(stats.lomax(2), 3, 45.98979485566356).value, 6)
    0.006667
    """
    from scipy.optimize import brentq

    law, n = _one_law(marginal), check_count(n_risks, "n_risks", least=2)
    threshold = check_number(threshold, "threshold")

    def body(logit: float) -> tuple[float, float]:
        """The body's sum, and the mass from its start up, in the worst case over a top mass."""
        mass = float(special.expit(logit))
        split = Split(sliced(law, float(special.expit(-logit)), mass, 0.0), n)
        c = split.first_root
        return float(split.d(c)), mass * (1 - (n - 1) * c)

    peak = law.traits().peak
    highest = float(special.logit(min(1 - (0 if law.traits().flat else peak or 0), 1 - 1e-15)))
    if peak is None or peak >= 1 or not body(-60)[0] > threshold > body(highest)[0]:
        raise ValueError("this needs a threshold that is reached within a tail of falling density")
    logit = brentq(lambda z: body(z)[0] - threshold, -60, highest, xtol=1e-13)
    return Limit(
        body(logit)[1], False, "worst_tail_probability also uses what lies outside the body"
    )


def identical_var_bounds(marginal: OneMarginal, n_risks: int, level: float) -> IdenticalLimits:
    """The best and worst VaR of n copies of one law, at a cost that does not grow with n.

    Each is sharp if the density is monotone on its side of the level, and a bound regardless.

    >>> from scipy import stats
    >>> limits = identical_var_bounds(stats.lomax(2), 56, 0.99)
    >>> round(limits.lower.value, 4), round(limits.upper.value, 6), limits.upper.sharp
    (45.8182, 1053.954954, True)
    """
    law, n, level = _one_law(marginal), check_count(n_risks, "n_risks"), check_level(level)
    law, mass, sides = law.with_breaks(), complement(level), []
    for tail in (Slice(law.negated(), mass, level, 0.0), Slice(law, level, mass, 0.0)):
        split, (least, most) = Split(tail, n), tail.ends()
        one_small = least + ((n - 1) * most if n > 1 else 0.0)
        value = min(float(split.d(c_n := split.first_root)), one_small)
        monotone = tail.traits().falls_above(0.0) or tail.traits().rises_below(1.0)
        sides.append(
            (
                value,
                monotone,
                f"the density is {'' if monotone else 'not known to be '}monotone there",
            )
        )
    return IdenticalLimits(Limit(-sides[0][0], *sides[0][1:]), Limit(*sides[1]), c_n)


def convolution_bound(marginals: Marginals, level: float, *, best: bool = False) -> Limit:
    """The analytic end of ``worst_var``'s bracket, or of ``best_var``'s, rounded outward.

    >>> from scipy import stats
    >>> round(convolution_bound([stats.lomax(2)] * 8, 0.99).value, 6)
    141.666295
    """
    portfolio, level = portfolio_of(marginals), check_level(level)
    bound = (
        ConvolutionBound(portfolio.negated(), level)
        if check_flag(best, "best")
        else ConvolutionBound(portfolio, complement(level))
    )
    bound.search()
    sharp, reason = bound.sharpness()
    value = bound.value if bound.is_optimal() else bound.search_widely()
    return Limit(-value if best else value, sharp, reason)


def _one_law(marginal: Any) -> Any:
    with naming("marginal"):
        return as_law(marginal)


def _union(portfolio: Portfolio, threshold: float) -> float:
    """The least Σ P(X_j > x_j) with Σ x_j < threshold, by bisection on that total."""
    threshold -= portfolio.slack(threshold)
    if portfolio.n_risks == 2:
        return most_beyond(*portfolio.pair(), threshold)[0]

    def reaches(mass: float) -> bool:
        bound = ConvolutionBound(portfolio, mass, narrow=True)
        bound.search()
        return bound.value >= threshold and bound.search_widely() >= threshold

    low, high = -600.0, 36.0
    while high - low > 1e-7:
        middle = float(np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        low, high = (middle, high) if reaches(float(special.expit(middle))) else (low, middle)
    return (
        1.0
        if high == 36
        else 0.0
        if Comonotonic(portfolio).ends()[1] < threshold
        else float(special.expit(high))
    )


def _mixes(portfolio: Portfolio, low: float, high: float) -> tuple[bool, str]:
    tails = portfolio.mapped(lambda law: sliced(law, low, high - low, 1 - high))
    if reason := theorems.obstacle(tails):
        return False, f"the tails cannot mix, as {reason}"
    if reason := theorems.guarantee(tails):
        return True, f"the tails mix, as {reason}"
    return False, "no theorem says whether the tails mix"
