"""A cap on the variance of the sum, given as such or as an average correlation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from gpu_ra._bounds.scenarios import Plan, evened
from gpu_ra._checks import check_number
from gpu_ra._laws.composite.derived import Comonotonic
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._model.book import Book
from gpu_ra._numerics.allowances import CAP_PRECISION
from gpu_ra._problem.knowledge.base import Found, Given, Knowledge
from gpu_ra._problem.measures.variance import Variance
from gpu_ra._types import EPSILON, Floats


@dataclass(frozen=True)
class VarianceCap(Knowledge):
    title = "a cap on the variance"
    keywords = ("max_variance", "max_correlation")
    variance: float
    is_slack: bool  #: whether every coupling meets it
    met: bool  #: whether the caller's own rows do

    @classmethod
    def parse(cls, book: Book, given: Given) -> Self:
        name, *others = cls.stated(book, given)
        if others:
            raise ValueError(f"{name} and {others[0]} cannot be given together")
        stated = {name: (value := check_number(given[name], name))}
        if value < 0 if name == "max_variance" else abs(value) > 1:
            limits = "not be negative" if name == "max_variance" else "lie between -1 and 1"
            raise ValueError(f"{name} must {limits}, not {value:g}")
        cap = variance_limit(portfolio := book.portfolio(), *map(stated.get, cls.keywords))
        met = not book.obstacle and bool(book.totals().var() <= cap * (1 + CAP_PRECISION))
        return cls(cap, _is_slack(portfolio, cap), met, parameters=stated | {"max_variance": cap})

    @property
    def slack(self) -> bool:
        return self.is_slack

    def admits(self, rows: Floats) -> bool:
        rounding = (EPSILON * abs(rows).sum(axis=1).max()) ** 2
        return bool(rows.sum(axis=1).var() <= self.variance * (1 + 2 * CAP_PRECISION) + rounding)

    def admits_own_rows(self, book: Book) -> bool:
        return self.met

    def planned(self, plan: Plan, found: Found) -> Plan:
        if self.slack:
            return plan
        objective = "variance" if plan.objective == "together" else plan.objective
        return plan._replace(objective=objective, arrangements=partial(_capped, found.on_grid))


def variance_limit(
    portfolio: Portfolio, variance: float | None, correlation: float | None
) -> float:
    """The cap, which an average pairwise correlation sets as Σσ² + ρ · Σ σσ′."""
    if portfolio.enclosed:
        raise ValueError("a cap on the variance does not take a discretised law, as a compound is")
    variances = portfolio.variances_and_errors
    for law in np.flatnonzero(~np.isfinite(variances).all(axis=1)):
        which = (
            "infinite variance" if np.isinf(variances[law, 0]) else "a tail too long to integrate"
        )
        raise ValueError(f"{portfolio.subject(law)} has {which}, so the sum's cannot be capped")
    own = portfolio.counts @ variances[:, 0]
    together = (portfolio.counts @ np.sqrt(variances[:, 0])) ** 2
    return float(own + (correlation or 0) * (together - own)) if variance is None else variance


def _is_slack(portfolio: Portfolio, cap: float) -> bool:
    """Whether every coupling meets the cap."""
    deviations = np.sqrt(portfolio.variances_and_errors[:, 0])
    if (portfolio.counts @ deviations) ** 2 <= (cap := cap * (1 + CAP_PRECISION)):
        return True
    typical = Variance().typical_size(portfolio)
    return typical <= cap and sum(Comonotonic(portfolio).variance()) <= cap


def _capped(on_grid: Callable[[int], QuantileMatrix | None], values: Floats) -> Iterator[Floats]:
    """The search's own best on this many rows; or failing that, the steadiest."""
    if (coupling := on_grid(len(values))) is not None and coupling.n_rows == len(values):
        ranks = np.argsort(np.argsort(coupling.to_numpy(), axis=0, kind="stable"), axis=0)
        yield np.take_along_axis(values, ranks, axis=0)
    yield evened(values, "variance")
