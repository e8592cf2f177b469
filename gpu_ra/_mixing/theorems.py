"""Conditions that settle whether risks can sum to a constant."""

from collections.abc import Iterator

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._sums.countermonotonic import countermonotonic_law
from gpu_ra._types import Floats

#: A condition that is met to this relative error counts as met: the interval that c_n gives
#: meets the mean condition with equality.
_TOLERANCE = 1e-9


def obstacle(portfolio: Portfolio) -> str | None:
    """The first necessary condition that fails, in words."""
    with np.errstate(all="ignore"):
        return next(_failures(portfolio), None)


def guarantee(portfolio: Portfolio) -> str | None:
    """A sufficient condition that holds, given that no necessary one fails."""
    traits = [law.traits() for law in portfolio.laws]
    if all(law.ends()[0] == law.ends()[1] for law in portfolio.laws):
        return "every risk is a constant"
    if portfolio.n_risks == 2 and portfolio.all_atoms:
        return "the counter-monotonic sum is constant"
    reasons = [_alone(law, int(n)) for law, n in zip(portfolio.laws, portfolio.counts, strict=True)]
    if all(reasons):
        return "; ".join(dict.fromkeys(filter(None, reasons)))
    bounded = all(np.isfinite(law.ends()).all() for law in portfolio.laws)
    if bounded and (all(t.falls_above(0) for t in traits) or all(t.rises_below(1) for t in traits)):
        return "the densities are monotone on bounded supports, and the mean condition holds"
    if all(getattr(law, "name", "") == "normal" for law in portfolio.laws):
        return "the risks are normal, and no standard deviation exceeds the sum of the others"
    return None


def _alone(law: Law, count: int) -> str | None:
    """Why ``count`` copies of one law mix."""
    known, (least, most) = law.traits(), law.ends()
    if least == most:
        return "a constant mixes with itself"
    if known.binomial is not None:
        whole = abs(known.binomial[1] * count - round(known.binomial[1] * count)) < 1e-12
        return (
            "a binomial law mixes when the count times its probability is whole" if whole else None
        )
    if known.symmetric and count >= 2:
        return "a symmetric unimodal density mixes for any count from 2"
    if known.concave and count >= 3:
        return "a concave density on a bounded interval mixes for any count from 3"
    return None


def _failures(portfolio: Portfolio) -> Iterator[str]:
    least, most = np.array([law.ends() for law in portfolio.laws]).T
    mean = portfolio.mean()
    means, doubt = (
        mean.value[:, 0],
        float(np.nan_to_num(portfolio.total(mean.high - mean.low)[0], posinf=0)),
    )
    doubt += 1e-14 * float(np.nan_to_num(portfolio.counts @ abs(means), posinf=0))
    for near, far, words in (
        (most - means, means - least, "greatest"),
        (means - least, most - means, "least"),
    ):
        ends, opposite = (most, least) if words == "greatest" else (least, most)
        stranded = np.isinf(ends) & np.isfinite(_others(portfolio, abs(opposite)))
        for law in np.flatnonzero(stranded | _exceeds(portfolio, near, far, doubt)):
            yield (
                f"the mean condition fails: at its {words} value, {ends[law]:.6g}, "
                f"{portfolio.subject(law)} is further from its mean than the others can offset"
            )
    if not np.isfinite(means).all():
        return
    deviations = np.array([law.variance() for law in portfolio.laws]) ** 0.5
    absolute = [
        2 * float(law.excess(centre)) for law, centre in zip(portfolio.laws, means, strict=True)
    ]
    for name, sizes in (
        ("length condition fails: the range", most - least),
        ("variance condition fails: the standard deviation", deviations[:, 0]),
        ("norm condition fails: the mean absolute deviation", np.array(absolute)),
        ("norm condition fails: the greatest deviation", np.maximum(most - means, means - least)),
    ):
        for law in np.flatnonzero(_exceeds(portfolio, sizes, sizes, doubt + 1e-6 * sizes)):
            subject = portfolio.subject(law)
            yield f"the {name} of {subject}, {sizes[law]:.6g}, exceeds the others' together"
    total = float(portfolio.counts @ means)
    if portfolio.whole_numbers and abs(total - round(total)) > doubt + _TOLERANCE:
        yield f"the sum is always a whole number, but its mean is {total:.9g}"
    if portfolio.n_risks == 2:
        first, second = portfolio.pair("")
        p = np.union1d(
            np.linspace(1e-3, 0.999, 999), np.append(first.breaks(), second.breaks(True))
        )
        terms = (
            countermonotonic_law(first, second)
            .strands[0]
            .terms(np.append(0.0, p) if portfolio.all_atoms else p, True)
        )
        if np.ptp(terms.sum(axis=0)) > _TOLERANCE * abs(terms).max():
            yield "two risks mix only counter-monotonically, and that sum is not constant"


def _others(portfolio: Portfolio, sizes: Floats) -> Floats:
    """For a risk of each law, the sum over all the other risks."""
    infinite = np.isinf(sizes)
    finite = np.where(infinite, 0, sizes)
    return np.where(
        portfolio.counts @ infinite > infinite, np.inf, portfolio.counts @ finite - finite
    )


def _exceeds(portfolio: Portfolio, own: Floats, sizes: Floats, doubt: Floats | float) -> Floats:
    limit = _others(portfolio, sizes) * (1 + _TOLERANCE)
    return np.asarray(own > limit + np.where(np.isinf(own), 0, doubt))
