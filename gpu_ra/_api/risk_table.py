"""The best, comonotonic and worst case side by side, at several levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpu_ra._api.knowledge import Knowledge
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._checks import check_choice, check_level
from gpu_ra._io import export
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.joint import OPERATIONS
from gpu_ra._laws.law import Law
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._options import INFORMED, InformedOptions
from gpu_ra._sums.distribution import Distribution
from gpu_ra._types import Marginals

MEASURES = {"var": "VaR", "es": "ES"}
_DETAILS = ("lower", "upper", "n_rows", "backend", "stop_reason")


@dataclass(frozen=True, repr=False)
class RiskTable(export.Tabular):
    """The result of ``risk_table``. Each list has an entry for each level."""

    measure: str
    levels: list[float]
    best: list[Bound]
    comonotonic: list[float]
    worst: list[Bound]
    #: For a table of samples, the measure of its rows' totals: the model that is in doubt.
    observed: list[float] | None = None

    def to_dict(self) -> dict[str, Any]:
        each = zip(self.levels, self.comonotonic, self.worst, self.best, strict=True)
        levels = [
            {"level": level, "comonotonic": value, "worst": worst.to_dict(), "best": best.to_dict()}
            for level, value, worst, best in each
        ]
        for entry, value in zip(levels, self.observed or (), strict=False):
            entry["observed"] = value
        return {"measure": self.measure, "levels": levels}

    def __repr__(self) -> str:
        return export.text_table(*export.as_table(self._rows()))

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for k, level in enumerate(self.levels):
            cases: dict[str, Any] = {
                "best": self.best[k],
                "comonotonic": self.comonotonic[k],
                "worst": self.worst[k],
            }
            for case, found in (
                cases | ({"observed": self.observed[k]} if self.observed else {})
            ).items():
                bound = found if isinstance(found, Bound) else None
                row = {"level": level, "case": case, MEASURES[self.measure]: float(found)}
                rows.append(row | {name: bound and getattr(bound, name) for name in _DETAILS})
        return rows


def risk_table(
    marginals: Marginals,
    levels: float | Sequence[float],
    *,
    measure: str = "var",
    two_grid: bool = False,
    **options: Unpack[InformedOptions],
) -> RiskTable:
    """The range of "var" or "es" at each level, found as one batch.

    >>> table = risk_table([[1, 2, 3, 4], [0, 0, 10, 20]], [0.5])
    >>> table.best[0].value, table.comonotonic[0], table.worst[0].value
    (2.0, 2.0, 14.0)
    """
    check_choice(measure, "measure", MEASURES)
    wanted = [check_level(x) for x in np.ravel(levels).tolist()]
    knowledge = Knowledge(marginals, options)
    portfolio = knowledge.read(1.0 if measure == "var" else None)

    def task(run: Run) -> Task[list[list[Bound]]]:
        cases = [knowledge.case(run, worst) for worst in (False, True)]
        run.declare(
            lambda: ["table", measure, wanted, portfolio.describe(), *cases[0].known()],
            n_matrices=2 * len(wanted) * max(len(knowledge.states), 1),
        )
        return together(
            case.var(wanted, two_grid) if measure == "var" else case.es(wanted) for case in cases
        )

    def measured(law: Law) -> list[float]:
        total = Distribution(law, portfolio.names)
        found: list[float] = (
            total.value_at_risk if measure == "var" else total.expected_shortfall
        )(wanted).tolist()
        return found

    best, worst = solve(task, options, INFORMED)
    warn_if_wide(best + worst)
    if (aggregate := knowledge.parameters.get("aggregate")) is None:
        comonotonic = measured(Comonotonic(portfolio))
    else:
        comonotonic = (
            OPERATIONS[aggregate].reduce(portfolio.quantile(wanted)[portfolio.source]).tolist()
        )
    totals = knowledge.observed()
    observed = None if totals is None else measured(Atoms(totals))
    return RiskTable(measure, wanted, best, comonotonic, worst, observed)


def best_and_worst(
    marginals: Marginals,
    measure: str,
    questions: Sequence[Sequence[float]],
    options: InformedOptions,
) -> list[Bound]:
    """For each list of arguments to a method of ``Case``, the best and then the worst case."""
    knowledge = Knowledge(marginals, options)
    if knowledge.names and measure != "tail_probability":
        raise ValueError(
            f"{knowledge.names[0]} is for VaR, expected shortfall and tail probabilities"
        )
    portfolio = knowledge.read(1.0 if measure == "tail_probability" else None)

    def task(run: Run) -> Task[list[Bound]]:
        cases = [knowledge.case(run, worst) for worst in (False, True)]
        run.declare(
            lambda: [measure, list(questions), portfolio.describe(), *cases[0].known()],
            n_matrices=2 * len(questions) * max(len(knowledge.states), 1),
        )
        return together(
            getattr(case, measure)(*question) for question in questions for case in cases
        )

    return warn_if_wide(solve(task, options, INFORMED))
