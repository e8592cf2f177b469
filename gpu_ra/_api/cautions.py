"""Whether a result rests on a part of some law that is assumed, and not known from data."""

import numpy as np

from gpu_ra._bounds.bound import Bound
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.composite.pieces import Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.horizon import beyond_horizon
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._proofs.convolution import ConvolutionBound

_VAST = 1e6  # times the greatest loss: as good as no limit


def cautions(portfolio: Portfolio, bound: Bound, rtol: float) -> list[str]:
    """A sample is doubted only at a level beyond it; a curve whenever its level end matters."""
    given, worst = bound.parameters, bound.measure.startswith("worst")
    level = given.get("level", given.get("p" if worst or given.get("q") == 1 else "q", 0.0))
    level = 1 - bound.upper if "threshold" in given else level
    if found := beyond_horizon(portfolio, level, samples="threshold" not in given):
        return found
    curves = [k for k, law in enumerate(portfolio.laws) if _is_curve(law)]
    convex = not bound.measure.endswith(("var", "probability")) or given.get("q") == 1
    if not curves or not (convex or (worst and _depends(portfolio, 1 - level, given, rtol))):
        return []
    why = portfolio.laws[curves[0]].horizon()[1]
    why += f", and so for {len(curves) - 1:,} more" * (len(curves) > 1)
    subject = portfolio.subject(curves[0])
    return [f"{bound.measure} rests on losses past the last point of {subject}: {why}"]


def _is_curve(law: Law) -> bool:
    return not isinstance(law, Atoms) and law.horizon()[0] > 0


def _depends(portfolio: Portfolio, mass: float, given: dict[str, float], rtol: float) -> bool:
    """Whether the analytic end would rise, were the curves to soar past their last points."""
    sizes = [abs(law.ends()[1]) for law in portfolio.laws if _is_curve(law)]
    vast = Atoms(np.array([_VAST * (max(sizes) + abs(portfolio.quantile(mass / 2, True)).sum())]))

    def opened(law: Law) -> Law:
        if not _is_curve(law):
            return law
        depth = law.horizon()[0]
        return Piecewise([sliced(law, 0.0, 1 - depth, depth), vast], [1 - depth, depth])

    width = given.get("q", 0) - given.get("p", 0)
    level, soaring = (
        ConvolutionBound(laws, mass, width).search()
        for laws in (portfolio, portfolio.mapped(opened))
    )
    return bool(soaring - level > rtol * abs(level))
