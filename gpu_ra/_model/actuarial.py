"""The marginals that actuaries build: compound, spliced, mixed, layered, and from curves."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_ra._checks import check_level, check_number, check_values, naming
from gpu_ra._laws.composite.compound import Compound
from gpu_ra._laws.composite.derived import mixed, sliced
from gpu_ra._laws.composite.enclosed import Enclosed, increasing
from gpu_ra._laws.composite.pieces import Clipped, Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.empirical.curve import Curve
from gpu_ra._laws.law import Law
from gpu_ra._model.labels import side_by_side
from gpu_ra._model.marginal import Marginal, as_law, check_weights
from gpu_ra._types import OneMarginal
from gpu_ra._warnings import warn_caller


def compound(frequency: OneMarginal, severity: OneMarginal) -> Marginal:
    """The sum of ``frequency`` independent claims, each with the law ``severity``.

    It is held between a law rounded down and one rounded up, so brackets stay proven.

    >>> from scipy import stats
    >>> round(float(compound(stats.poisson(3), [1]).cdf(2.5)), 6)
    0.42319
    """
    count, claim = _law(frequency, "frequency"), _law(severity, "severity")
    if not (isinstance(count, Atoms) and count.is_whole() and count.values[0] >= 0):
        raise ValueError("frequency: it must be a law on 0, 1, 2, ... with a light tail")
    if claim.quantile(0.0, upper=True) < 0 and claim.beyond(0.0, inclusive=False) > 1e-15:
        raise ValueError("severity: it must not be negative; layer(severity, 0, None) cuts it at 0")
    if count.values[-1] == 0 or claim.ends()[1] == 0:
        return Marginal(Atoms(np.zeros(1)))
    return Marginal(Compound(count, claim))


def spliced(
    body: OneMarginal, tail: OneMarginal, threshold: float, *, tail_mass: float | None = None
) -> Marginal:
    """``body`` up to ``threshold``, and above it ``tail``, given that it is above.

    ``tail`` is a law of the loss, not of its excess: give a generalised Pareto law
    ``loc=threshold``. It gets the probability that ``body`` has above the threshold, or else
    ``tail_mass``.

    >>> from scipy import stats
    >>> spliced([1, 2, 3, 40], stats.uniform(10, 10), 10).quantile([0.5, 0.875]).tolist()
    [2.0, 15.0]
    """
    threshold = check_number(threshold, "threshold")
    lower, upper = _law(body, "body"), _law(tail, "tail")
    if isinstance(lower, Enclosed) or isinstance(upper, Enclosed):
        raise ValueError("a discretised law, such as a compound one, cannot be spliced")
    kept, cut = float(lower.beyond(threshold)), float(lower.beyond(threshold, True, False))
    mass = cut if tail_mass is None else check_level(tail_mass, "tail_mass")
    if kept == 0 or mass == 0:
        side = "up to" if kept == 0 else "above"
        remedy = "" if kept == 0 else "; give the tail's probability as tail_mass"
        raise ValueError(f"body: it has no probability {side} the threshold{remedy}")
    if not (above := float(upper.beyond(threshold, True, False))) > 0:
        raise ValueError("tail: it has no probability above the threshold")
    if (
        upper.description.get("scipy") in ("genpareto", "lomax")
        and upper.ends()[0] == 0 < threshold
    ):
        message = (
            "the tail starts at 0, and is read as a law of the loss; if it is one of the excess"
        )
        warn_caller(f"{message}, give it loc={threshold:g}")
    under = float(upper.beyond(threshold))

    def join(body: Law, tail: Law) -> Law:
        pieces = sliced(body, 0.0, kept, cut), sliced(tail, under, above, 0.0)
        return Piecewise(pieces, [1 - mass, mass])

    terms = {"threshold": threshold, "tail_mass": mass}
    parts = {"body": lower.description, "tail": upper.description}
    return Marginal(increasing(join, [lower, upper], {"spliced": parts | terms}))


def mixture(laws: Iterable[Any], weights: Any) -> Marginal:
    """One of ``laws``, chosen by chance. The weights are scaled to sum to 1.

    >>> from scipy import stats
    >>> mixture([[0], stats.uniform(10, 10)], [3, 1]).quantile([0.5, 0.875]).round(9).tolist()
    [0.0, 15.0]
    """
    laws, weights = side_by_side(laws=laws, weights=weights)
    parts = [_law(law, f"law {k}") for k, law in enumerate(laws)]
    weights = check_weights(weights, (len(parts),), "law")
    parts, weights = [parts[k] for k in np.flatnonzero(weights)], weights[weights > 0]
    description = {"mixture": [law.description for law in parts], "weights": weights.tolist()}
    return Marginal(increasing(lambda *sides: mixed(sides, weights), parts, description))


def layer(marginal: OneMarginal, attachment: float, limit: float | None = None) -> Marginal:
    """What a cover of ``limit`` in excess of ``attachment`` pays. ``None`` is no limit.

    >>> layer([5, 15, 50], 10, 20).quantile([0.3, 0.6, 0.9]).tolist()
    [0.0, 5.0, 20.0]
    """
    whole, attachment = _law(marginal, "marginal"), check_number(attachment, "attachment")
    most = math.inf if limit is None or limit == math.inf else check_number(limit, "limit")
    if most <= 0:
        raise ValueError(f"limit must be positive, not {most:g}")

    def cover(law: Law) -> Law:
        if isinstance(law, Atoms):
            return law.mapped(lambda values: np.clip(values - attachment, 0, most))
        return Clipped(law, 1.0, -attachment, 0.0, most)

    terms = {"attachment": attachment, "limit": None if most == math.inf else most}
    return Marginal(increasing(cover, [whole], {"layer": whole.description} | terms))


def exceedance_curve(
    return_periods: Any = None, losses: Any = None, *, probabilities: Any = None
) -> Marginal:
    """The marginal that exceeds each loss once in its return period, or with its probability.

    Between points the loss is linear in the logarithm of the return period. Before the first it
    falls in the same way to 0 at a period of 1. Past the last it stays level, and a result that
    rests on that part warns.

    >>> exceedance_curve([10, 1000], [100, 300]).quantile([0.9, 0.99, 0.9999]).round().tolist()
    [100.0, 200.0, 300.0]
    """
    if (return_periods is None) == (probabilities is None) or losses is None:
        raise TypeError("give the losses, with either their return_periods or their probabilities")
    losses, return_periods, probabilities = side_by_side(
        losses=losses, return_periods=return_periods, probabilities=probabilities
    )
    with naming("losses"):
        losses = check_values(losses)
    with naming("return_periods" if probabilities is None else "probabilities"):
        points = check_values(return_periods if probabilities is None else probabilities)
        if points.shape != losses.shape or points.ndim != 1:
            raise ValueError("there must be one for each loss, in one dimension")
        if probabilities is None and points.min() < 1:
            raise ValueError(
                "none may be under 1; for exceedance probabilities, give probabilities="
            )
        if probabilities is not None and not 0 < points.min() <= points.max() <= 1:
            raise ValueError("each must be above 0 and at most 1")
        depths = 1 / points if probabilities is None else points
        if np.unique(depths).size < depths.size:
            raise ValueError("one stands twice")
    depths, losses = depths[order := np.argsort(depths)], losses[order]
    for k in np.flatnonzero(np.diff(losses) > 0)[:1]:
        raise ValueError(
            f"the loss falls from {losses[k + 1]:g} to {losses[k]:g} as the return period rises to "
            f"{1 / depths[k]:g}, so this is no exceedance curve"
        )
    if depths[-1] < 1:
        depths, losses = np.append(depths, 1.0), np.append(losses, min(losses[-1], 0.0))
    return Marginal(Curve(depths, losses))


def _law(marginal: Any, name: str) -> Law:
    with naming(name):
        return as_law(marginal)
