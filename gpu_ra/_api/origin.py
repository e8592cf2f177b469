"""What a result can still do while the marginals that it came from are at hand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from gpu_ra._api import sampling
from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.scenarios import Plan, Scenarios
from gpu_ra._model.book import Book
from gpu_ra._options import Settings
from gpu_ra._problem.problem import Problem
from gpu_ra._warnings import warn_caller

_FEW_OBSERVATIONS = 50


@dataclass(eq=False)
class Origin:
    book: Book
    problem: Problem[Any]
    make_plan: Callable[[], Plan]
    again: sampling.Resampled
    settings: Settings
    _model: tuple[int | None, Scenarios] | None = None

    @cached_property
    def plan(self) -> Plan:
        return self.make_plan()

    def model(self, max_rows: int | None = None) -> Scenarios:
        """The last one that was asked for is kept."""
        if self._model is None or self._model[0] != max_rows:
            self._model = max_rows, Scenarios(self.plan, max_rows)
        return self._model[1]

    def sampling_error(self, bound: Bound, n_resamples: int, limits: Settings) -> float:
        if not (sizes := [len(x) for x in self.book.samples if x is not None]):
            raise ValueError("no marginal is a sample, so there is no sampling error")
        self.warn_of_few(bound)
        if (found := sampling.in_one_pass(self.book, self.problem, bound)) is not None:
            return found
        memory_limit = limits.memory_limit or self.settings.memory_limit
        settings = replace(self.settings, time_limit=limits.time_limit, memory_limit=memory_limit)
        return sampling.by_resampling(self.again, sum(sizes), settings, n_resamples, limits.seed)

    def warn_of_few(self, bound: Bound) -> None:
        given, size = bound.parameters, min(len(x) for x in self.book.samples if x is not None)
        mass = bound.upper if "threshold" in given else 1 - given.get("level", given.get("p", 0.0))
        if (count := mass * size) < _FEW_OBSERVATIONS:
            warn_caller(
                f"the tail holds only {count:.3g} observations of a sample. Nothing is known "
                "beyond them, so the sampling error cannot be trusted, and is likely too small"
            )
