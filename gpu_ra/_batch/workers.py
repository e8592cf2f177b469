"""A batch on an executor, and the GPU that each of its workers takes."""

import multiprocessing
import os
import sys
import uuid
from collections import deque
from collections.abc import Mapping
from concurrent import futures
from concurrent.futures import Executor, Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any

from gpu_ra._batch.job import Call, Finished, JobFailure, attempt
from gpu_ra._engine.selection import local_rank

_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
    "LOCAL_RANK",
    "SLURM_LOCALID",
)


def on_executor(calls: Mapping[int, Call], executor: Executor) -> Finished:
    pending, orphans = {_submit(executor, call): k for k, call in calls.items()}, {}
    try:
        for future in futures.as_completed(pending):
            k, result = pending.pop(future), attempt(future.result)
            if _died(result) and isinstance(executor, futures.ProcessPoolExecutor):
                orphans[k] = calls[k]
            else:
                yield k, result
    finally:
        for future in pending:
            future.cancel()
    if orphans:
        yield from _in_own_processes(orphans, executor)


def _in_own_processes(calls: Mapping[int, Call], broken: Any) -> Finished:
    """A process pool fails all its jobs when one worker dies, and does not say whose it was.

    So the rest run in as many pools of one worker, where a death can only be the job's own.
    """
    waiting, running = deque(sorted(calls)), dict[Future[Any], tuple[int, Executor]]()
    idle: list[Executor] = []
    like = broken._mp_context, broken._initializer, broken._initargs
    with ExitStack() as pools:
        while waiting or running:
            while waiting and len(running) < broken._max_workers:
                pool = (
                    idle.pop()
                    if idle
                    else pools.enter_context(futures.ProcessPoolExecutor(1, *like))
                )
                k = waiting.popleft()
                running[_submit(pool, calls[k])] = k, pool
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                (k, pool), result = running.pop(future), attempt(future.result)
                idle += [pool] * (not _died(result))
                yield k, result


def _died(result: Any) -> bool:
    return isinstance(result, JobFailure) and isinstance(result.error, BrokenProcessPool)


def _submit(executor: Executor, call: Call) -> "Future[Any]":
    try:
        return executor.submit(_on_worker, call.run, uuid.uuid4().hex)
    except Exception as error:  # the job cannot be sent, or the executor has broken
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _on_worker(job: Any, ticket: str) -> Any:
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
