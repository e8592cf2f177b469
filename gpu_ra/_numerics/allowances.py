"""What is allowed for rounding. These keep an end true, so none of them may be tuned."""

from typing import Any

import numpy as np

from gpu_ra._types import EPSILON

#: A typed level, its complement and an atom's edge are each off by at most half an EPSILON, and a
#: slice or a grid adds a product and a sum. Twice that total is "on the edge".
EDGE = 4 * EPSILON
#: A far tail is addressed from its own end, where floats are dense. There the distance is relative.
EDGE_SHARE = 1e-7

#: A closed-form quantile or partial mean passes through a few special functions, each good to some
#: tens of units in the last place.
VALUE_ULPS = 256
#: A probability exp(-z) inherits the rounding of z, which reaches 700: 700 · 4 · EPSILON < 1e-12.
TAIL_ERROR = 1e-12
#: Below this a probability has underflowed, or soon will.
UNDERFLOW = 1e-300
#: A logit of up to 100 in size passes through expit with a relative error of 100 · 4 · EPSILON.
LOGIT_ERROR = 1e-13
#: Relative to their absolute terms: pairwise sums, or long-double running sums, of up to 2^40 terms
#: that each have VALUE_ULPS of their own. (40 + 256) · EPSILON is under a tenth of this.
SUM_ERROR = 1e-12
#: Plain running sums and dot products of up to 2^15 terms, as in a convex hull or a programme's
#: prices, err by at most 2^15 · EPSILON < 1e-11 of their absolute terms.
RUNNING_SUM_ERROR = 1e-11
#: SciPy inverts a distribution function to a relative tolerance of about 1e-12 in x, and a steep
#: tail magnifies that up to a thousandfold in probability.
INVERSION_ERROR = 1e-9
#: A variance within this share of a cap meets it: a cap is often a table's own variance, which a
#: caller has worked out with rounding of their own.
CAP_PRECISION = 1e-9


def of_row(n_terms: float) -> float:
    """Relative to its absolute terms, the rounding of a sum of quantiles or means."""
    return (n_terms + VALUE_ULPS) * EPSILON


def of_additions(n_terms: float) -> float:
    """The same for exact terms. Each may be a rounded decimal, and so may a threshold."""
    return (n_terms + 2) * EPSILON


def of_shares(n_terms: float) -> float:
    """The same for shares of a probability, which take a few products and quotients besides."""
    return (n_terms + 32) * EPSILON


def terms_of(total: Any, losses: float, gains: float) -> Any:
    """The greatest Σ|x| of a row with this total, if its terms above and below 0 are so limited."""
    with np.errstate(all="ignore"):
        return np.maximum(np.fmin(total + 2 * gains, 2 * losses - total), abs(total))
