"""``run_batch``, and the results that it gives."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

from gpu_ra import _clock
from gpu_ra._batch.folder import Folder
from gpu_ra._batch.job import Call, Finished, JobFailure
from gpu_ra._batch.local import side_by_side
from gpu_ra._batch.workers import on_executor
from gpu_ra._checks import check_flag
from gpu_ra._io import export
from gpu_ra._matrix.run import log
from gpu_ra._options import Settings
from gpu_ra._types import PathLike


def run_batch(
    jobs: Iterable[Callable[[], Any]] | Mapping[Any, Callable[[], Any]],
    *,
    executor: Executor | None = None,
    stream: bool = False,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
) -> Any:
    """Each job's result, or its ``JobFailure``. They do not depend on the executor.

    Parameters
    ----------
    jobs : iterable or mapping of Job
        Any function of no arguments will do for a job.
    executor : concurrent.futures.Executor, optional
        With none, the VaR, ES and mixability jobs share their launches in this process.
    stream : bool
        Yield pairs of a job's name or position and its result, as they finish.
    progress : bool
        Show a bar that counts the jobs.
    checkpoint : path, optional
        A folder that keeps each finished result. A job that is found there is not run again.
    time_limit : float, optional
        In seconds, for the whole batch. Jobs that are running then give their brackets so far,
        and those that have not begun fail.
    memory_limit : int or str, optional
        For all the jobs that run in this process, or else for each worker.

    Returns
    -------
    list or dict
        As the jobs were given. It also has ``to_frame``, ``to_csv`` and ``to_json``.

    Examples
    --------
    >>> from gpu_ra import Job, worst_var
    >>> good, bad = run_batch([Job(worst_var, [[1, 2], [3, 4]], level) for level in (0.5, 2)])
    >>> good.value, str(bad.error)
    (6.0, 'level must lie between 0 and 1, not 2')
    """
    options: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint}
    options |= {"time_limit": time_limit, "memory_limit": memory_limit}
    settings = Settings.of(options, options)
    deadline = time.time() + (settings.time_limit or math.inf)
    named = dict(jobs) if isinstance(jobs, Mapping) else dict(enumerate(jobs))
    names = list(named)
    calls = [Call(named[name], f"job {name}", deadline, settings.memory_limit) for name in names]
    folder = Folder(settings.checkpoint, named.values()) if settings.checkpoint else None
    pairs = ((names[k], x) for k, x in _finished(calls, executor, folder, settings.progress))
    if check_flag(stream, "stream"):
        return pairs
    found = dict.fromkeys(names) | dict(pairs)
    return NamedResults(found) if isinstance(jobs, Mapping) else Results(found.values())


def _finished(
    calls: list[Call], executor: Executor | None, folder: Folder | None, progress: bool
) -> Finished:
    done = folder.finished() if folder else {}
    left = {k: call for k, call in enumerate(calls) if k not in done}
    yield from done.items()
    with ExitStack() as stack:
        if progress:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=len(calls), initial=len(done), unit=" jobs"))
        for k, result in side_by_side(left) if executor is None else on_executor(left, executor):
            if isinstance(result, JobFailure):
                log.error("%s: failed: %r", calls[k].name, result.error)
            elif folder and time.time() < calls[k].deadline and not _was_halted(result):
                folder.keep(k, result)
            if progress:
                bar.update()
            yield k, result


def _was_halted(result: Any) -> bool:
    halts = _clock.TIME_LIMIT, _clock.INTERRUPTED
    return any(row.get("stop_reason") in halts for row in _rows_of(result))


class _Results(export.Tabular):
    def _items(self) -> Iterable[tuple[Any, Any]]:
        return self.items() if isinstance(self, dict) else enumerate(self)  # type: ignore[arg-type]

    def _rows(self) -> list[dict[str, Any]]:
        return [{"job": name} | row for name, result in self._items() for row in _rows_of(result)]

    def to_dict(self) -> dict[str, Any]:
        """Plain data: the lines of the table."""
        return {"jobs": self._rows()}


class Results(list[Any], _Results):
    """The results of jobs that were given in order."""


class NamedResults(dict[Any, Any], _Results):
    """The results of jobs that were given by name."""


def _rows_of(result: Any) -> Iterator[dict[str, Any]]:
    if isinstance(result, JobFailure):
        yield {"error": f"{type(result.error).__name__}: {result.error}"}
    elif isinstance(result, export.Tabular):
        yield from result._rows()
    elif isinstance(result, list) and result and isinstance(result[0], export.Tabular):
        yield from (row for own in result for row in _rows_of(own))
    else:
        yield {"value": result}
