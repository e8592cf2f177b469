"""The best, comonotonic and worst case side by side, at several levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from gpu_ra._api import cases
from gpu_ra._api.docstrings import documented
from gpu_ra._api.question import Case, Question
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._checks import check_choice, check_level
from gpu_ra._io import export
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._matrix.run import solve
from gpu_ra._model.groups import OPERATIONS
from gpu_ra._options import DEFAULT_RTOL, INFORMED, InformedOptions
from gpu_ra._problem.problem import Sense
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
        note = "\nobserved: takes the table's rows as joint outcomes" * bool(self.observed)
        assumed = statement.footnotes([bound.assumptions for bound in self.best + self.worst])
        return export.plain_table(self._rows()) + note + assumed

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
                row |= {name: bound and getattr(bound, name) for name in _DETAILS}
                rows.append(row | export.assumed(self.worst[k].assumptions))
        return rows


@documented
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
    question, make = (
        Question(marginals, options, two_grid=two_grid and measure == "var"),
        cases.MEASURES[measure],
    )
    asked = [
        (make(level), sense)
        for sense in (Sense.BEST, Sense.WORST)
        for level in cases.levels(wanted)
    ]

    def measured(law: Law) -> list[float]:
        total = Distribution(law, portfolio.names)
        found: list[float] = (
            total.value_at_risk if measure == "var" else total.expected_shortfall
        )(wanted).tolist()
        return found

    bounds = solve(
        lambda run: question.bounds(run, ["table", measure, wanted], asked), options, INFORMED
    )
    book = question.book
    portfolio = question.portfolio(asked, bounds[0]._record["options"].get("rtol", DEFAULT_RTOL))
    pairs = map(in_order, warn_if_wide(bounds)[: len(wanted)], bounds[len(wanted) :])
    best, worst = map(list, zip(*pairs, strict=True))
    if (aggregate := question.aggregate) == "sum":
        comonotonic = measured(Comonotonic(portfolio))
    else:
        comonotonic = (
            OPERATIONS[aggregate].reduce(portfolio.quantile(wanted)[portfolio.source]).tolist()
        )
    is_model = book.listing.is_table and not book.obstacle
    observed = measured(Atoms(book.totals(aggregate))) if is_model else None
    return RiskTable(measure, wanted, best, comonotonic, worst, observed)


def in_order(best: Bound, worst: Bound) -> tuple[Bound, Bound]:
    """Searches that were cut short may attain less than each other. The outer ends never cross."""
    if best.value <= worst.value:
        return best, worst
    estimated = {"value_is": "estimated"}
    return (
        replace(best, value=best.lower, record=best.record | estimated),
        replace(worst, value=worst.upper, record=worst.record | estimated),
    )


def best_and_worst(
    marginals: Marginals,
    measure: str,
    questions: Sequence[Sequence[float]],
    options: InformedOptions,
) -> list[Bound]:
    """For each list of a measure's arguments, the best and then the worst case."""
    question = Question(marginals, options)
    make = cases.MEASURES[measure]
    asked: list[Case] = [
        (make(*x), sense) for x in questions for sense in (Sense.BEST, Sense.WORST)
    ]
    header = [measure, list(questions)]
    return warn_if_wide(solve(lambda run: question.bounds(run, header, asked), options, INFORMED))
