"""What a result can still do while the marginals that it came from are at hand."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.scenarios import Plan, Scenarios
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._model.book import Book
from gpu_ra._options import Settings
from gpu_ra._types import Floats
from gpu_ra._warnings import collecting, warn_caller

_FEW_OBSERVATIONS = 50
_RESAMPLED_RTOL = 0.01
_CELLS_AT_ONCE = 2**25

#: The same problem, on samples that are drawn again with replacement.
Resampled = Callable[[Run, np.random.Generator], Task[Bound]]


class Origin:
    def __init__(
        self, book: Book, plan: Callable[[], Plan], again: Resampled, settings: Settings
    ) -> None:
        self.book, self._plan, self._again, self._settings = book, plan, again, settings
        self._model: tuple[int | None, Scenarios] | None = None

    @cached_property
    def plan(self) -> Plan:
        return self._plan()

    def model(self, max_rows: int | None = None) -> Scenarios:
        """The last one that was asked for is kept."""
        if self._model is None or self._model[0] != max_rows:
            self._model = max_rows, Scenarios(self.plan, max_rows)
        return self._model[1]

    def resampled(self, mass: float, n_resamples: int, seed: int) -> Floats:
        """The value for each of some resamples. ``mass`` is the tail that it rests on."""
        if not (sizes := [len(x) for x in self.book.samples if x is not None]):
            raise ValueError("no marginal is a sample, so there is no sampling error")
        if (count := mass * min(sizes)) < _FEW_OBSERVATIONS:
            warn_caller(
                f"the tail holds only {count:.3g} observations of a sample. Resampling cannot draw "
                "beyond them, so the sampling error cannot be trusted, and is likely too small"
            )
        given, values = self._settings, list[float]()
        settings = replace(
            given, rtol=max(given.tolerance, _RESAMPLED_RTOL), checkpoint=None, time_limit=None
        )
        streams, step = (
            np.random.default_rng(seed).spawn(n_resamples),
            max(_CELLS_AT_ONCE // sum(sizes), 1),
        )
        with collecting(silent=True):
            for k in range(0, n_resamples, step):
                run = Run(settings)
                found = run.perform(
                    together(self._again(run, own) for own in streams[k : k + step])
                )
                values += [
                    (bound.lower + bound.upper) / 2 if bound.converged else bound.value
                    for bound in found
                ]
        return np.array(values)
