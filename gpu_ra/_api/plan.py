"""From a finished search to the ``Plan`` of its whole model."""

from typing import Any

import numpy as np

from gpu_ra._bounds.scenarios import Plan
from gpu_ra._checks import check_values
from gpu_ra._model.book import Book
from gpu_ra._model.groups import OPERATIONS
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._problem.knowledge.base import Found
from gpu_ra._problem.measures.base import ConvexMeasure
from gpu_ra._problem.measures.expectation import Expectation
from gpu_ra._problem.problem import Problem
from gpu_ra._types import Floats, Mask


def plan_of(problem: Problem[Any], found: Found, book: Book, aggregate: str) -> Plan:
    measure, knowledge, sign = problem.measure, problem.knowledge, 1 if problem.worst else -1
    objective: str | None = (
        ("min" if problem.worst else "max") if measure.reads_tail else "variance"
    )
    rises = problem.worst != (isinstance(measure, Expectation) and measure.is_concave)
    if isinstance(measure, ConvexMeasure) and rises:
        objective = "together"

    def miss(rows: Floats) -> float:
        totals, size = OPERATIONS[aggregate].reduce(rows, axis=1), abs(rows).sum(axis=1).max()
        value = measure.of_rows(totals, problem.worst, SUM_ERROR / 100 * size)
        return float(sign * (found.end - value) / (abs(found.end) or 1) - 1e-9)

    def reach(totals: Floats) -> Mask:
        edge = measure.parameters.get("threshold", found.end)
        return np.asarray((sign * (totals - edge) >= -1e-9 * abs(edge)) | (not measure.reads_tail))

    level = measure.parameters.get("level", measure.parameters.get("p", 0.0))
    plan = Plan(
        book.portfolio,
        [None if sample is None else check_values(sample) for sample in book.samples],
        list(book.groups.values()),
        found.coupling,
        sign * found.covered,
        objective if aggregate == "sum" else None,
        level,
        miss,
        reach,
        knowledge.admits,
    )
    planned: Plan = knowledge.planned(plan, found)
    return planned
