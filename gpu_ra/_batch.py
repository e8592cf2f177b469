"""Many independent jobs: as one batch on this process's device, or on any executor."""

import multiprocessing
import os
import sys
import traceback
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from gpu_ra._api import cases, measures
from gpu_ra._bounds.bound import warn_if_wide
from gpu_ra._engine.selection import local_rank
from gpu_ra._laws.parametric import copies
from gpu_ra._matrix.run import Run, job_name, log
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._mixing.ladder import LADDER_OPTIONS, check_mixability, mixability_task
from gpu_ra._options import Options, Settings
from gpu_ra._problem.problem import Sense
from gpu_ra._routes import KEYWORDS

_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
    "LOCAL_RANK",
    "SLURM_LOCALID",
)
_SOLITARY = {
    "checkpoint",
    "comm",
    "progress",
    "time_limit",
}  # a job with one of these runs on its own
_JOBS_AT_ONCE = 64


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


def run_batch(jobs: Iterable[Callable[[], Any]], *, executor: Executor | None = None) -> list[Any]:
    """Each job's result in order, or its ``JobFailure``. They do not depend on the executor.

    With no executor, the VaR, ES and mixability jobs share their launches.

    >>> from gpu_ra import worst_var
    >>> good, bad = run_batch([Job(worst_var, [[1, 2], [3, 4]], level) for level in (0.5, 2)])
    >>> good.value, str(bad.error)
    (6.0, 'level must lie between 0 and 1, not 2')
    """
    jobs = list(jobs)
    if executor is None:
        starts = range(0, len(jobs), _JOBS_AT_ONCE)
        return _logged([x for k in starts for x in _side_by_side(jobs[k : k + _JOBS_AT_ONCE], k)])
    futures = [_submit(executor, job, k) for k, job in enumerate(jobs)]
    try:
        return _logged([_attempt(future.result) for future in futures])
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _logged(results: list[Any]) -> list[Any]:
    for k, result in enumerate(results):
        if isinstance(result, JobFailure):
            log.error("job %d: failed: %r", k, result.error)
    return results


def _as_job(number: int, call: Callable[[], Any]) -> Any:
    token = job_name.set(f"job {number}")
    try:
        return call()
    finally:
        job_name.reset(token)


def _side_by_side(jobs: Sequence[Callable[[], Any]], first: int) -> list[Any]:
    """Jobs that share launches. Any that their company may have brought down runs again alone."""
    results: dict[int, Any] = {}

    def keep(k: int) -> Task[None]:
        result = yield from _contained(jobs[k], first + k)
        crowded = isinstance(result, JobFailure) and isinstance(result.error, MemoryError)
        if not (crowded and _shares_launches(jobs[k])):
            results[k] = result

    with suppress(Exception):  # a launch failed, and it is not known for whom
        Run(Settings()).perform(together(map(keep, range(len(jobs)))))
    alone = (partial(_as_job, k, job) for k, job in enumerate(jobs, first))
    return [results[k] if k in results else _attempt(job) for k, job in enumerate(alone)]


def _shares_launches(job: Any) -> bool:
    return isinstance(job, Job) and job.function in _TASKS and not _SOLITARY & job.keywords.keys()


def _attempt(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:
        return JobFailure(error, traceback.format_exc())


def _submit(executor: Executor, job: Callable[[], Any], number: int) -> "Future[Any]":
    try:
        return executor.submit(_on_worker, partial(_as_job, number, job), uuid.uuid4().hex)
    except Exception as error:  # the job cannot be sent, or the executor has broken
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _on_worker(job: Callable[[], Any], ticket: str) -> Any:
    """The ticket makes each call unique. Dask would run equal ones once, random or not."""
    token = local_rank.set(worker_rank())
    try:
        return job()
    finally:
        local_rank.reset(token)


def worker_rank() -> int | None:
    """This worker's number among those on its node, from whatever started it."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # this is no Dask worker
            return _dask_rank(distributed, distributed.get_worker().address)
    if multiprocessing.parent_process() is not None:
        number = multiprocessing.current_process().name.rpartition("-")[2].rpartition(":")[2]
        return int(number) - 1 if number.isdecimal() else None
    ranks = (os.environ.get(name, "") for name in _RANK_VARIABLES)
    return next((int(rank) for rank in ranks if rank.isdecimal()), None)


@cache
def _dask_rank(distributed: Any, address: str) -> int:
    """Among the node's workers that see the same GPUs. dask-cuda shows each its own GPU first."""
    client, host = distributed.get_client(), address.rpartition(":")[0] + ":"
    peers = [peer for peer in client.nthreads() if peer.startswith(host)]
    shown = client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=peers, on_error="ignore")
    own = os.getenv("CUDA_VISIBLE_DEVICES")
    return sum(peer < address and gpus == own for peer, gpus in shown.items())


def _contained(job: Any, number: int) -> Task[Any]:
    """A job as a task that cannot raise."""
    if not _shares_launches(job):
        return _attempt(partial(_as_job, number, job))
    task, allowed = _TASKS[job.function]
    options = {name: value for name, value in job.keywords.items() if name in allowed}
    others = {name: value for name, value in job.keywords.items() if name not in allowed}
    try:
        run = _as_job(number, partial(Run, Settings.of(options, allowed)))
        result = yield from task(run, *job.arguments, **others)
        return warn_if_wide(result)
    except Exception as error:
        return JobFailure(error, traceback.format_exc())


def _at_level(measure: str, sense: Sense) -> tuple[Callable[..., Task[Any]], Any]:
    def task(run: Run, marginals: Any, level: Any, **others: Any) -> Task[Any]:
        known = {name: others.pop(name) for name in (*KEYWORDS, "groups") if name in others}
        return cases.task(run, measure, sense, marginals, [level], known, **others)

    return task, Options.__optional_keys__ - {"groups"}


_TASKS: dict[Any, tuple[Callable[..., Task[Any]], Any]] = {
    measures.worst_var: _at_level("var", Sense.WORST),
    measures.best_var: _at_level("var", Sense.BEST),
    measures.best_es: _at_level("es", Sense.BEST),
    check_mixability: (mixability_task, LADDER_OPTIONS),
}
