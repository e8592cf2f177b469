"""Conditions that settle whether risks can sum to a constant."""

from collections.abc import Iterator

import numpy as np

from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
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
        return "a binomial law mixes when count × probability is whole" if whole else None
    if known.symmetric and count >= 2:
        return "a symmetric unimodal density mixes for any count from 2"
    if known.concave and count >= 3:
        return "a concave density on a bounded interval mixes for any count from 3"
    return None


def _failures(portfolio: Portfolio) -> Iterator[str]:
    least, most = np.array([law.uncut().ends() for law in portfolio.laws]).T
    means, low, high = (part[:, 0] for part in portfolio.mean())
    doubt = float(np.nan_to_num(portfolio.counts @ (high - low + 1e-14 * abs(means)), posinf=0))
    for word, ends, opposite in (("greatest", most, least), ("least", least, most)):
        stranded = np.isinf(ends) & np.isfinite(_others(portfolio, abs(opposite)))
        outweighed = _exceeds(portfolio, abs(ends - means), abs(opposite - means), doubt)
        for law in np.flatnonzero(stranded | outweighed):
            yield (
                f"the mean condition fails: at its {word} value, {ends[law]:.6g}, "
                f"{portfolio.subject(law)} is further from its mean than the others can offset"
            )
    if not np.isfinite(means).all():
        return
    norms, slack = {"length condition fails: the range": most - least}, doubt
    if _may_dominate(portfolio, most - least):
        variances, errors = np.array([law.variance() for law in portfolio.laws]).T
        slack += float(np.nansum(portfolio.counts * errors / np.sqrt(variances)))
        absolute = [2 * float(law.excess(x)) for law, x in zip(portfolio.laws, means, strict=True)]
        norms["variance condition fails: the standard deviation"] = np.sqrt(variances)
        norms["norm condition fails: the mean absolute deviation"] = np.array(absolute)
    norms["norm condition fails: the greatest deviation"] = np.maximum(most - means, means - least)
    for name, sizes in norms.items():
        for law in np.flatnonzero(_exceeds(portfolio, sizes, sizes, slack)):
            subject = portfolio.subject(law)
            yield f"the {name} of {subject}, {sizes[law]:.6g}, exceeds the others' together"
    total = float(portfolio.counts @ means)
    if portfolio.whole_numbers and abs(total - round(total)) > doubt + _TOLERANCE:
        yield f"the sum is always a whole number, but its mean is {total:.9g}"
    if portfolio.n_risks == 2 and not _cancel(*portfolio.pair()):
        yield "two risks mix only counter-monotonically, and that sum is not constant"


def _may_dominate(portfolio: Portfolio, ranges: Floats) -> bool:
    """Whether moments need working out. Both lie between half of two gaps that are cheap."""
    halves = portfolio.mean([0.0, 0.5], [0.5, 1.0]).value
    return bool((ranges > _others(portfolio, halves[:, 1] - halves[:, 0])).any())


def _cancel(first: Law, second: Law) -> bool:
    """Whether the counter-monotonic sum is constant: on every pair of atoms, and on a scan."""
    edges = np.union1d(np.append(first.breaks(), second.breaks(top=True)), np.linspace(0, 1, 1001))
    p = ((edges[:-1] + edges[1:]) / 2)[np.diff(edges) > 1e-12]
    terms = np.stack([first.quantile(p), second.quantile(p, top=True)])
    return bool(np.ptp(terms.sum(axis=0)) <= _TOLERANCE * abs(terms).max())


def _others(portfolio: Portfolio, sizes: Floats) -> Floats:
    """For a risk of each law, the sum over all the other risks."""
    infinite = np.isinf(sizes)
    finite = np.where(infinite, 0, sizes)
    return np.where(
        portfolio.counts @ infinite > infinite, np.inf, portfolio.counts @ finite - finite
    )


def _exceeds(portfolio: Portfolio, own: Floats, sizes: Floats, doubt: float) -> Floats:
    limit = _others(portfolio, sizes) * (1 + _TOLERANCE)
    return np.asarray(own > limit + np.where(np.isinf(own), 0, doubt))
