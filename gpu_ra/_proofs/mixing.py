"""Lower ends on the worst VaR and range VaR that need no matrix.

Laws with falling densities on bounded intervals can sum to a constant exactly when no risk at its
greatest, with the others at their least, exceeds the mean of the sum (Wang and Wang, Joint
mixability, 2016). If one does, raise the laws towards uniform ones until it does not: the sum
then never exceeds that lone high. docs/methods.md has the whole argument.
"""

import math

import numpy as np

from gpu_ra._laws.numerical.curvature import SCAN_DOUBT
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import of_row
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._proofs.peeling import Centre, Peel
from gpu_ra._types import Floats

_SLACK_GROWTH = 30  # when a target proves too near the bound
_STEPS_PER_SLACK = 100
_LAST_STEPS = 2000  # when one risk dominates, a slack of s takes about 3/√s steps

#: A lower end, and each law's mean in the rows that attain it, where a centre of rows does.
Lower = tuple[float, Floats | None]


def falling_end(outer: ConvolutionBound, widest: float) -> Lower:
    """The lower end when every density falls. It gives up at ``widest`` under the upper one."""
    if not outer.held_to_width:
        lower, centre = mixable_centre(outer, outer.peel, min(outer.slack, widest / 2), widest)
        return lower, centre and centre.means
    # The centre fills the range, and is coupled so as to stay under the rows that were peeled.
    if (centre := outer.peel.centre()) is None:
        return -math.inf, None
    target, doubt = outer.peel.target, centre.rounding + _doubt(outer.portfolio, centre.means)
    shortfall = max(target, centre.lone_high, outer.value) - centre.mean + doubt
    return target - centre.mass / outer.least_width * shortfall - doubt, None


def mixable_centre(
    outer: ConvolutionBound, peel: Peel, slack: float, widest: float
) -> tuple[float, Centre | None]:
    """What the peeled rows attain, once any centre meets the mean condition; and that centre."""
    while math.isfinite(peel.floor + outer.value):
        last = slack >= 0.8 * widest
        if not (peel is outer.peel and outer.settled and slack == outer.slack):
            peel.settle(outer.value - slack, slack / 4, _LAST_STEPS if last else _STEPS_PER_SLACK)
        if peel.exhausted:
            return peel.target - peel.rounding, None
        if centre := peel.centre():
            doubt = centre.rounding + _doubt(outer.portfolio, centre.means)
            if max(centre.lone_high, peel.target) <= centre.mean - doubt:
                return peel.target - peel.rounding, centre._replace(rounding=doubt)
        if last or not slack > 0:
            break
        slack = min(slack * _SLACK_GROWTH, 0.8 * widest)
    return -math.inf, None


def rising_end(portfolio: Portfolio, mass: float) -> Lower:
    """The lower end when every density rises: the mean, or one risk low and the others high."""
    highs, lows = portfolio.quantile(0.0, top=True), portfolio.quantile(mass, True, True)
    means = portfolio.mean(0.0, mass, top=True).low
    if not np.isfinite([highs, lows]).all():
        return -math.inf, None
    mean, high = portfolio.total(np.hstack([means, highs]))
    sizes = portfolio.total(abs(highs) + abs(means))[0] + abs(lows).max()
    rounding = of_row(portfolio.n_risks) * sizes + _doubt(portfolio, abs(means) + abs(highs))
    lone_low = high - (highs - lows).max()
    return float(min(mean, lone_low) - rounding), means if mean <= lone_low else None


def _doubt(portfolio: Portfolio, sizes: Floats) -> float:
    """What a law that is only scanned may cost."""
    return SCAN_DOUBT * float(portfolio.total(abs(sizes))[0]) if portfolio.scanned else 0.0
