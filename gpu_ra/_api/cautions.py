"""Whether a result rests on a part of some law that is assumed, and not known from data."""

import numpy as np

from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.composite.pieces import Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.horizon import beyond_horizon
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.problem import Problem
from gpu_ra._proofs.convolution import ConvolutionBound

_VAST = 1e6  # times the greatest loss: as good as no limit


def cautions(problem: Problem[Measure], bound: Bound, rtol: float) -> list[str]:
    """A sample is doubted only at a level beyond it; a curve whenever its level end matters."""
    portfolio, measure, worst = problem.portfolio, problem.measure, problem.worst
    level = measure.highest_level(worst, bound.upper)
    found = beyond_horizon(portfolio, level, samples="threshold" not in measure.parameters)
    if beyond_horizon(portfolio, level, samples=False):
        return list(dict.fromkeys(found + beyond_horizon(portfolio, level, samples=False)))
    for top in (True, False):  # a negated curve ends at its bottom
        horizons = [law.horizon(top) for law in portfolio.laws]
        if not (curves := [k for k, horizon in enumerate(horizons) if horizon.is_curve]):
            continue
        width = getattr(getattr(measure, "tail", None), "width", 0.0)
        if not measure.reads_tail or (
            _depends(portfolio, 1 - level, width, rtol) if top and worst else not (top or worst)
        ):
            why = horizons[curves[0]].why + f", and so for {len(curves) - 1:,} more" * (
                len(curves) > 1
            )
            subject = portfolio.subject(curves[0])
            return [
                *found,
                f"{bound.measure} rests on losses past the last point of {subject}: {why}",
            ]
    return found


def sampled_laws(problem: Problem[Measure]) -> list[str]:
    """What a result takes on trust from laws that can only be read at points."""
    portfolio, found = problem.portfolio, []
    if (risks := np.flatnonzero(portfolio.unnamed[portfolio.source])).size:
        names = statement.listed([portfolio.names[k] for k in risks.tolist()])
        found.append(f"nothing lies hidden between or beyond the points read of {names}")
    if problem.measure.sampled() and (portfolio.is_cut or np.isinf(portfolio.support).any()):
        found.append("the far tails go on as they do at the last depth that was read")
    return found


def _depends(portfolio: Portfolio, mass: float, width: float, rtol: float) -> bool:
    """Whether the analytic end would rise, were the curves to soar past their last points."""
    horizons = [law.horizon() for law in portfolio.laws]
    if portfolio.counts @ [x.depth * x.is_curve for x in horizons] >= mass:
        return True  # their last points alone would fill the tail
    portfolio = portfolio.mapped(lambda law: sides(law)[1])
    depths = np.array([[x.depth if x.is_curve else mass] for x in horizons])
    sizes = abs(portfolio.quantile(np.minimum(depths, mass) / 2, top=True))
    vast = Atoms(np.array([_VAST * sizes.sum()]))

    def opened(law: Law) -> Law:
        if not (horizon := law.horizon()).is_curve:
            return law
        depth = horizon.depth
        return Piecewise([sliced(law, 0.0, 1 - depth, depth), vast], [1 - depth, depth])

    level, soaring = (
        ConvolutionBound(laws, mass, width).search()
        for laws in (portfolio, portfolio.mapped(opened))
    )
    return bool(soaring - level > rtol * abs(level))
