"""One job of a batch, and the limits under which it runs."""

import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpu_ra import _clock
from gpu_ra._laws.parametric import copies
from gpu_ra._matrix.run import job_name, memory_budget


class Job:
    """A call to make later: any function, with its arguments.

    >>> from gpu_ra import worst_var
    >>> Job(worst_var, [[1, 2], [3, 4]], 0.5)().value
    6.0
    """

    _sent: Sequence[tuple[Any, Any]] = ()

    def __init__(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> None:
        if not callable(function):
            raise TypeError(f"a job needs a function, not {type(function).__name__}")
        self.function, self.arguments, self.keywords = function, arguments, keywords

    def __call__(self) -> Any:
        for variable, parent in self._sent:
            copies.require_same(copies.probe(variable), parent)
        return self.function(*self.arguments, **self.keywords)

    def __getstate__(self) -> dict[str, Any]:
        """SciPy's variables travel with some quantiles, which their copies must still have."""
        variables = {id(x): x for x in copies.variables_in([self.arguments, self.keywords])}
        return vars(self) | {"_sent": [(x, copies.probe(x)) for x in variables.values()]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for variable, _ in self._sent:  # these are this job's own copies
            copies.mend(variable)


@dataclass(frozen=True)
class JobFailure:
    """What stands in a batch's results for a job that raised. It is false."""

    error: BaseException
    traceback: str

    def __bool__(self) -> bool:
        return False


class Call(NamedTuple):
    """A job as its batch runs it."""

    job: Callable[[], Any]
    name: str  #: in the log
    deadline: float  #: by the wall clock, which the nodes of a cluster share
    memory_limit: int | None

    def run(self) -> Any:
        self.require_time()
        with self.limits():
            return self.job()

    def require_time(self) -> None:
        if time.time() >= self.deadline:
            raise TimeoutError("the batch's time_limit was reached before this job began")

    @contextmanager
    def limits(self) -> Iterator[None]:
        name, budget = job_name.set(self.name), memory_budget.set(self.memory_limit)
        try:
            with _clock.limited(self.deadline - time.time()):
                yield
        finally:
            job_name.reset(name)
            memory_budget.reset(budget)


#: The place of a job in its batch, with its result.
Finished = Iterator[tuple[int, Any]]


def attempt(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:
        return JobFailure(error, traceback.format_exc())
