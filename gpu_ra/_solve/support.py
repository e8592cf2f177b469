"""Level 0 or 1 of laws for which no grid will do: VaR is then an end of the sum's support."""

import math

import numpy as np

from gpu_ra._bounds.end import End, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.tasks import Task
from gpu_ra._model.state import State
from gpu_ra._numerics.allowances import of_row
from gpu_ra._problem.measures.var import ValueAtRisk
from gpu_ra._problem.problem import Problem
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._solve.states.coupling import Part, side_by_side


def needs_no_grid(problem: Problem[ValueAtRisk]) -> bool:
    """At level 1; or at level 0, where a grid cannot hold a law that has no least value."""
    tail = problem.measure.tail
    return not tail.mass or not (
        tail.outside or np.isfinite(problem.portfolio.quantile(0.0, upper=True)).all()
    )


class SupportSearch(Bracket):
    def __init__(self, request: Request) -> None:
        super().__init__(request, "support")

    def refine(self) -> Task[Status]:
        yield from ()
        portfolio = self.portfolio
        least, most = (
            portfolio.quantile(0.0, top, not top)[portfolio.source, 0] for top in (False, True)
        )
        if self.problem.measure.tail.mass:
            # A risk with no least value drags the sum down unless another can rise without limit.
            alone = np.isinf(least) & (np.isinf(most).sum() == np.isinf(most))
            (bound := ConvolutionBound(portfolio, 1.0)).search()
            self.lower_upper(End.by(Source.INFINITE, -math.inf) if alone.any() else bound.end())
            return Status.INFINITE if alone.any() else Status.NO_GAIN
        if math.isinf(total := float(most.sum())):
            self.raise_lower(End.by(Source.INFINITE, total))
            return Status.CLOSED_FORM
        self.rounding = of_row(most.size) * float(abs(most).sum()) * (not portfolio.whole_numbers)
        low = (
            portfolio.total(portfolio.quantile(0.0, True, True))[0] if portfolio.enclosed else total
        )
        self.raise_lower(End.by(Source.SUPPORT, low - self.rounding))
        self.lower_upper(End.by(Source.SUPPORT, total + self.rounding))
        side_by_side(self, [State(1.0, portfolio)], [Part()])
        self.notes, self.parts = {}, portfolio.quantile(0.0, top=True)
        return Status.CLOSED_FORM
