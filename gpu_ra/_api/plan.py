"""From a finished search to the ``Plan`` of its whole model, for each kind of knowledge."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._bounds.model import Plan, Pool, evened
from gpu_ra._laws.groups import Group
from gpu_ra._laws.joint import OPERATIONS
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._order.matching import directional_match
from gpu_ra._problem import knowledge as known
from gpu_ra._problem.measures.base import ConvexMeasure
from gpu_ra._problem.measures.expectation import Expectation
from gpu_ra._problem.problem import Problem
from gpu_ra._types import Floats, Mask


class Found(NamedTuple):
    """What is kept of a search. Its other matrices can go."""

    coupling: QuantileMatrix | None
    covered: float
    end: float  #: the attained one
    state_rows: Sequence[int]  #: how many of the coupling's rows each state has, in turn


def plan_of(
    problem: Problem[Any],
    found: Found,
    aggregate: str,
    laws: Callable[[], Portfolio],
    samples: Sequence[Any],
    groups: Sequence[Group],
    on_grid: Callable[[int], QuantileMatrix | None],
) -> Plan:
    """``on_grid`` solves the problem again on so many rows, and gives that coupling."""
    measure, knowledge, sign = problem.measure, problem.knowledge, 1 if problem.worst else -1
    objective: str | None = (
        ("min" if problem.worst else "max") if measure.reads_tail else "variance"
    )
    rises = problem.worst != (isinstance(measure, Expectation) and measure.is_concave)
    capped = isinstance(knowledge, known.VarianceCap) and not knowledge.slack
    if isinstance(measure, ConvexMeasure) and rises and not capped:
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
        laws,
        samples,
        groups,
        found.coupling,
        sign * found.covered,
        objective if aggregate == "sum" else None,
        level,
        miss,
        reach,
        knowledge.admits,
    )
    rows = cache(lambda: found.coupling.to_numpy() if found.coupling else np.empty((0, 0)))
    if isinstance(knowledge, known.InStates):
        places = [state.places for state in knowledge.states if state.places.size]
        pools = partial(_state_pools, knowledge, rows, found.state_rows)
        return plan._replace(pools=pools, states=places)
    if isinstance(knowledge, known.Doubted) and not knowledge.slack:
        return plan._replace(pools=partial(_doubted_pool, knowledge, rows))
    if isinstance(knowledge, known.Ordered):
        return plan._replace(arrangements=_directional)
    return plan._replace(arrangements=partial(_capped, on_grid)) if capped else plan


def _state_pools(
    knowledge: known.InStates, coupling: Callable[[], Floats], counts: Sequence[int], n_rows: int
) -> list[Pool]:
    """Trusted rows are in no pool.

    The coupling has a table's rows in place, and other states in turn.
    """
    rows, in_table = coupling(), knowledge.states[0].places.size > 0
    likes = (
        [rows[own] for own in knowledge.rows_of(len(rows))]
        if in_table
        else np.split(rows, np.cumsum(counts)[:-1])
    )
    return [
        Pool(places, like, None if in_table else state.portfolio)
        for state, places, like in zip(
            knowledge.states, knowledge.rows_of(n_rows), likes, strict=True
        )
        if state.rows is None
    ]


def _doubted_pool(
    knowledge: known.Doubted, coupling: Callable[[], Floats], n_rows: int
) -> list[Pool]:
    """Each row of the table is doubted as nearly as often as it is in the coupling."""
    rows, size = coupling(), len(knowledge.table)
    moved = np.flatnonzero(knowledge.moved(rows))
    if n_rows % len(rows) == 0:
        return [Pool((moved + np.arange(0, n_rows, len(rows))[:, None]).ravel(), rows[moved])]
    repeats, scale = n_rows // size, n_rows / len(rows)
    claims = np.bincount(moved % size, minlength=size) * scale - np.arange(repeats)[:, None]
    count = min(math.floor(knowledge.share * n_rows * (1 + 1e-14)), int((claims > 0).sum()))
    return [Pool(np.argsort(-claims.ravel(), kind="stable")[:count], rows[moved])]


def _directional(values: Floats) -> Iterator[Floats]:
    """Two ascending columns as oppositely as X ≤ Y allows; or failing that, as they are."""
    x, y = values.T
    if known.Ordered().admits(values):  # and so equal laws differ by rounding at most
        yield np.column_stack([x, y[directional_match(np.minimum(x, y), y)]])
    yield values


def _capped(on_grid: Callable[[int], QuantileMatrix | None], values: Floats) -> Iterator[Floats]:
    """The search's own best on this many rows; or failing that, the steadiest."""
    if (coupling := on_grid(len(values))) is not None and coupling.n_rows == len(values):
        ranks = np.argsort(np.argsort(coupling.to_numpy(), axis=0, kind="stable"), axis=0)
        yield np.take_along_axis(values, ranks, axis=0)
    yield evened(values, "variance")
