"""A batch in this process. The jobs that are running send their sweeps to the engine together."""

import time
import traceback
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from gpu_ra._api import cases, measures
from gpu_ra._batch.job import Call, Finished, Job, JobFailure, attempt
from gpu_ra._bounds.bound import warn_if_wide
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Sweeps, Task, sweep_all
from gpu_ra._mixing.ladder import LADDER_OPTIONS, check_mixability, mixability_task
from gpu_ra._options import Options, Settings
from gpu_ra._problem.problem import Sense
from gpu_ra._routes import KEYWORDS

_SOLITARY = {"checkpoint", "comm", "progress", "time_limit"}  # such a job runs on its own
#: Jobs join until there are this many, or their matrices have this many cells. That is two blocks
#: for each multiprocessor of a large card. More would only take more memory.
_MOST_JOBS, _MOST_CELLS = 264, 2**24
_LEAST_BYTES = 2**26  # of a memory limit, for each job; with less it would be streamed


def side_by_side(calls: Mapping[int, Call]) -> Finished:
    """A job that finishes makes room for the next. One that its company brought down runs alone."""
    waiting, running, begun = deque(calls), dict[int, Task[Any]](), dict[int, float]()
    limit = next((call.memory_limit for call in calls.values()), None)
    most = min(max(limit // _LEAST_BYTES, 1), _MOST_JOBS) if limit else _MOST_JOBS
    while waiting or running:
        wanted, due, cells, alone = list[Sweeps](), deque(running), 0, []
        while due or (waiting and len(running) < most and cells < _MOST_CELLS):
            k, started = (due or waiting)[0], time.time()
            # A job that is cut short takes about as long to finish as it took to begin.
            if (
                not due
                and running
                and sum(begun[j] for j in running) > (calls[k].deadline - started) / 4
            ):
                break
            (due or waiting).popleft()
            if not _shares_launches(calls[k].job):
                yield k, attempt(calls[k].run)
                continue
            try:
                with calls[k]._replace(memory_limit=limit and limit // most).limits():
                    if k not in running:
                        running[k] = _task(calls[k])
                    wanted += (own := next(running[k]))
                begun.setdefault(k, time.time() - started)
                cells += sum(x.store.n_rows * x.store.n_columns for x in own)
            except StopIteration as end:
                del running[k]
                if isinstance(end.value, JobFailure) and isinstance(end.value.error, MemoryError):
                    alone.append(k)
                else:
                    yield k, end.value
        try:
            sweep_all(wanted)
        except Exception:  # a launch failed, and it is not known for whom
            alone, running = [*alone, *running], {}
        own = wanted = []  # they would keep superseded matrices in memory
        yield from ((k, attempt(calls[k].run)) for k in alone)


def _shares_launches(job: Any) -> bool:
    return isinstance(job, Job) and job.function in _TASKS and not _SOLITARY & job.keywords.keys()


def _task(call: Call) -> Task[Any]:
    """A job as a task that cannot raise."""
    job = call.job
    assert isinstance(job, Job)
    task, allowed = _TASKS[job.function]
    options = {name: value for name, value in job.keywords.items() if name in allowed}
    others = {name: value for name, value in job.keywords.items() if name not in allowed}
    try:
        call.require_time()
        result = yield from task(Run(Settings.of(options, allowed)), *job.arguments, **others)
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
