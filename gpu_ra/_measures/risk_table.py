"""The best, comonotonic and worst case side by side, at several levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpu_ra import _export
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._checks import check_choice, check_level
from gpu_ra._laws.derived import Comonotonic
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._measures.case import Case
from gpu_ra._options import Options
from gpu_ra._sums.distribution import Distribution
from gpu_ra._types import Marginals

MEASURES = {"var": "VaR", "es": "ES"}


@dataclass(frozen=True, repr=False)
class RiskTable(_export.Tabular):
    """The result of ``risk_table``. Each list has an entry for each level."""

    measure: str
    levels: list[float]
    best: list[Bound]
    comonotonic: list[float]
    worst: list[Bound]

    def to_dict(self) -> dict[str, Any]:
        each = zip(self.levels, self.comonotonic, self.worst, self.best, strict=True)
        levels = [
            {"level": level, "comonotonic": value, "worst": worst.to_dict(), "best": best.to_dict()}
            for level, value, worst, best in each
        ]
        return {"measure": self.measure, "levels": levels}

    def __repr__(self) -> str:
        return _export.text_table(*_export.as_table(self._rows()))

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for level, best, value, worst in zip(
            self.levels, self.best, self.comonotonic, self.worst, strict=True
        ):
            for case, bound in (("best", best), ("comonotonic", None), ("worst", worst)):
                numbers = (bound.value, bound.lower, bound.upper) if bound else (value, None, None)
                row = {"level": level, "case": case} | dict(
                    zip((MEASURES[self.measure], "lower", "upper"), numbers, strict=True)
                )
                rows.append(
                    row
                    | {
                        name: bound and getattr(bound, name)
                        for name in ("n_rows", "backend", "stop_reason")
                    }
                )
        return rows


def risk_table(
    marginals: Marginals,
    levels: float | Sequence[float],
    *,
    measure: str = "var",
    two_grid: bool = False,
    **options: Unpack[Options],
) -> RiskTable:
    """The range of "var" or "es" at each level, found as one batch.

    >>> table = risk_table([[1, 2, 3, 4], [0, 0, 10, 20]], [0.5])
    >>> table.best[0].value, table.comonotonic[0], table.worst[0].value
    (2.0, 2.0, 14.0)
    """
    check_choice(measure, "measure", MEASURES)
    wanted = [check_level(x) for x in np.ravel(levels).tolist()]
    portfolio = Portfolio.of(marginals, top=1.0 if measure == "var" else None)

    def task(run: Run) -> Task[list[list[Bound]]]:
        run.declare(
            lambda: ["table", measure, wanted, portfolio.describe()], n_matrices=2 * len(wanted)
        )
        cases = (Case(run, portfolio, worst) for worst in (False, True))
        return together(
            case.var(wanted, two_grid) if measure == "var" else case.es(wanted) for case in cases
        )

    best, worst = solve(task, options)
    warn_if_wide(best + worst)
    total = Distribution(Comonotonic(portfolio), portfolio.names)
    comonotonic = (total.value_at_risk if measure == "var" else total.expected_shortfall)(wanted)
    return RiskTable(measure, wanted, best, comonotonic.tolist(), worst)


def best_and_worst(
    marginals: Marginals, measure: str, questions: Sequence[Sequence[float]], options: Options
) -> list[Bound]:
    """For each list of arguments to a method of ``Case``, the best and then the worst case."""
    portfolio = Portfolio.of(marginals, top=1.0 if measure == "tail_probability" else None)

    def task(run: Run) -> Task[list[Bound]]:
        run.declare(lambda: [measure, list(questions), portfolio.describe()], 2 * len(questions))
        return together(
            getattr(Case(run, portfolio, worst), measure)(*question)
            for question in questions
            for worst in (False, True)
        )

    return warn_if_wide(solve(task, options))
