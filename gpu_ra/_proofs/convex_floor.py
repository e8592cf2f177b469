"""A discrete law that lies below every possible sum in convex order.

For depths b_j with Σ b_j ≤ t, some event of probability t holds the top b_j of every risk. On it
a risk is at least its own bottom t - b_j otherwise, so the top t of the sum has an integral of at
least Σ_j (top b_j + bottom (t - b_j)). This is T's argument, for unequal laws. It also applies
to -S. The true integral is concave in t, so it lies above the hull of these bounds, and the
hull's slopes are the law's values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import of_shares
from gpu_ra._proofs.allocation import best_split, over_lows
from gpu_ra._types import EPSILON, Floats, Mask

_DEEPEST_LOGIT = 90.0
FEW_RISKS = 10  # that the dynamic programme can split a depth among
NEARBY = 2.0  # in logits: the masses that the hull may join across a tail mean's own
_RARE = 1e-4  # the depth at which risks are compared for width
_COARSEST = 1e-7
_FEW_POINTS = 32  # are asked for only in haste, and get no search for depths
_CAP_POINTS = 256


class Floor(NamedTuple):
    law: Atoms
    shift: float  #: how far rounding may have moved it
    evidence: Any  #: the masses t as logits, and from each side each risk's depths


def convex_floor(portfolio: Portfolio, n_points: int, top_mass: float, span: float = 0.0) -> Floor:
    """The law, with an edge at ``top_mass``.

    Within ``span`` of that edge, in logits, depths of any shape are tried too.
    Atoms need that, and so do heavy tails that offset each other.
    """
    from scipy.optimize import isotonic_regression

    if portfolio.n_risks == 1 and portfolio.all_atoms:
        return Floor(portfolio.atoms()[0], 0.0, None)
    mean = portfolio.mean()
    centre = float(portfolio.total(mean.value)[0])
    doubt = float(
        portfolio.total(mean.high - mean.low + len(mean.value) * EPSILON * abs(mean.value))[0]
    )
    stretch = np.arcsinh(_DEEPEST_LOGIT / 4)
    edges = np.append(
        portfolio.breaks(top=True)[:: 1 + portfolio.breaks().size // n_points], top_mass
    )
    logits = np.append(
        4 * np.sinh(np.linspace(-stretch, stretch, n_points)), special.logit(edges[edges < 1])
    )
    logits = np.unique(logits.clip(-_DEEPEST_LOGIT, _DEEPEST_LOGIT))
    logits = logits[np.append(True, np.diff(logits) > 1e-9)]
    t, rest = special.expit(logits), special.expit(-logits)
    widely = abs(logits - special.logit(top_mass)) < span
    # A mass next to 1 is too coarsely rounded to say anything about the little that it leaves.
    tops, from_top = _top_integrals(portfolio, t, widely, rest > _COARSEST)
    bottoms, from_bottom = _top_integrals(portfolio.negated(), rest, widely, t > _COARSEST)
    sides = tops - t * (centre + doubt), bottoms + rest * (centre - doubt)
    surplus = np.nan_to_num(np.fmax(*sides)).clip(min=0)
    heights = np.pad(surplus * (1 - 8 * EPSILON / np.minimum(t, rest).clip(min=_COARSEST)), 1)
    widths = np.where(
        np.append(logits, 1) <= 0,
        np.diff(t, prepend=0, append=1),
        -np.diff(rest, prepend=1, append=0),
    )
    slopes = isotonic_regression(np.diff(heights) / widths, weights=widths, increasing=False).x
    law = Atoms(centre + slopes, widths)
    if portfolio.whole_numbers:  # the sum then lies above even this spread onto whole numbers
        floors, shares = np.divmod(law.values, 1)
        law = Atoms(
            np.append(floors, floors + 1), np.append(1 - shares, shares) * np.tile(law.weights, 2)
        )
    evidence = {"logits": logits, "top": from_top, "bottom": from_bottom}
    return Floor(law, doubt + 64 * EPSILON * abs(centre), evidence)


def _top_integrals(
    portfolio: Portfolio, t: Floats, widely: Mask, wanted: Mask
) -> tuple[Floats, Callable[[], Floats]]:
    """Lower bounds on the integral of the sum's top t, and the risks' depths that give them."""
    t, widely, found = t[wanted], widely[wanted], np.full(t.size, -np.inf)

    def integrals(laws: Portfolio, depths: Floats, t: Floats) -> Floats:
        if 0 < (short := t <= 0.5).sum() < t.size:  # these need one half of a law
            both = np.empty(depths.shape)
            for own in (short, ~short):
                both[:, own] = integrals(laws, depths[:, own], t[own])
            return both
        top, bottom = (
            laws.integral(0.0, depths, top=True),
            laws.integral(0.0, (t - depths).clip(min=0)),
        )
        slack = of_shares(len(portfolio.laws)) * (abs(top[0]) + abs(bottom[0]))
        return top[0] + bottom[0] - top[1] - bottom[1] - slack

    order = slice(None, None, 1 if t[0] <= t[-1] else -1)
    budgets = t * (1 - of_shares(len(portfolio.laws)))
    none = np.zeros((len(portfolio.laws), t.size))
    idle = integrals(portfolio, none, t)
    gains = integrals(portfolio, none + t, t) - idle
    led, leaders = portfolio.total(idle) + gains.max(axis=0), gains.argmax(axis=0)
    depths = over_lows(portfolio, budgets[order])[:, order] if t.size > _FEW_POINTS else none
    balanced = integrals(portfolio, depths, t)
    best: Floats = np.fmax(led, portfolio.total(balanced))
    alone, afresh = best == led, dict[int, tuple[Any, Floats]]()
    if (some := np.flatnonzero(widely)).size:
        # The widest risks share their depths afresh, and the others keep theirs.
        ranges = np.ptp(portfolio.quantile([_RARE, 1 - _RARE]), axis=1)[portfolio.source]
        widest = np.argsort(-ranges, kind="stable")
        few, others = np.split(portfolio.source[widest], [FEW_RISKS])
        shared = depths[few][:, some].sum(axis=0)[:, None]

        sharing = portfolio.some(few)

        def costs(shares: Floats) -> Floats:
            depths, masses = (
                (shares * shared).reshape(few.size, -1),
                t[some].repeat(shares.shape[2]),
            )
            return -integrals(sharing, depths, masses).reshape(shares.shape)

        shares = best_split(costs, few.size, some.size)
        kept = np.bincount(others, minlength=len(portfolio.laws)) @ balanced[:, some]
        split = kept - costs(shares[:, :, None]).sum(axis=0)[:, 0]
        for k in np.flatnonzero(split > best[some]):
            best[some[k]], alone[some[k]] = split[k], False
            afresh[some[k]] = widest[:FEW_RISKS], shares[:, k] * shared[k]

    source = portfolio.source

    def of_risks() -> Floats:
        each, firsts = depths[source] * ~alone, np.unique(source, True)[1]
        each[firsts[leaders[alone]], alone] = t[alone]
        for k, (risks, own) in afresh.items():
            each[risks, k] = own
        every = np.zeros((source.size, wanted.size))
        every[:, wanted] = each
        return every

    found[wanted] = best
    return found, of_risks


def tail_cap(tails: Portfolio, share: float, span: float = 0.0) -> tuple[float, Any]:
    """An upper bound on the mean of the lowest ``share`` of any sum, or with 0 on its least value.

    Unlike the convolution bound, it lets several risks take turns at being low.
    """
    if not np.isfinite(tails.mean().value).all():
        return np.inf, None
    floor, shift, evidence = convex_floor(tails.negated(), _CAP_POINTS, share or 0.5, span)
    return shift - float(floor.mean(0.0, share or _COARSEST, top=True).low), evidence
