"""What this process may use of its machine: cores and memory."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import TypeVar

from gpu_ra._checks import check_count

T = TypeVar("T")
R = TypeVar("R")
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_chosen_threads: int | None = None
_sharing: ContextVar[bool] = ContextVar("sharing", default=False)  # the cores, with other threads


def set_num_threads(n_threads: int | None) -> None:
    """Set how many threads the compiled engine uses; ``None`` restores the default.

    Results do not depend on the count.

    >>> set_num_threads(1)
    >>> get_num_threads()
    1
    >>> set_num_threads(None)
    """
    global _chosen_threads
    _chosen_threads = None if n_threads is None else check_count(n_threads, "n_threads")


def get_num_threads() -> int:
    """The count that was set, else ``GPU_RA_NUM_THREADS``, else the cores in the CPU affinity.

    >>> get_num_threads() >= 1
    True
    """
    if _sharing.get():
        return 1
    if _chosen_threads is not None:
        return _chosen_threads
    if text := os.environ.get("GPU_RA_NUM_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"GPU_RA_NUM_THREADS must be a positive integer, not {text!r}")
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    calls: Sequence[Callable[[], object]], give_up: Callable[[], None] | None = None
) -> None:
    """Run the first call on this thread, which keeps its core, and each other on a new one."""
    if len(calls) == 1:
        calls[0]()
        return
    with ThreadPoolExecutor(len(calls) - 1, thread_name_prefix="gpu_ra") as pool:
        try:
            futures = [pool.submit(copy_context().run, call) for call in calls[1:]]
            calls[0]()
        finally:
            if give_up:
                give_up()
    for future in futures:
        future.result()


def share_out(work: Callable[[T], R], items: Sequence[T], most_threads: int = 2**16) -> list[R]:
    """The work for each item, done on whichever thread is free. It starts no threads of its own."""
    waiting, results = list(enumerate(items)), dict[int, R]()
    queue, n_threads = iter(waiting), max(min(get_num_threads(), len(items), most_threads), 1)

    def drain() -> None:
        token = _sharing.set(_sharing.get() or n_threads > 1)
        try:
            for k, item in queue:
                results[k] = work(item)
        finally:
            waiting.clear()  # after an error, the others stop too
            _sharing.reset(token)

    in_threads([drain] * n_threads)
    return [results[k] for k in range(len(items))]


def free_host_bytes() -> int:
    """The memory available now, within any limit of a container or of ``ulimit -v``."""
    limits = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(_read("/proc/meminfo").split("MemAvailable:")[1].split()[0]))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(_read(path)))
    with suppress(ImportError, OSError, IndexError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(
                most - 1024 * int(_read("/proc/self/status").split("VmSize:")[1].split()[0])
            )
    return max(min(limits), 0)


def _read(path: str) -> str:
    return Path(path).read_bytes().decode("ascii")
