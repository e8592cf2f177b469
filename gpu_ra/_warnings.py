"""Warnings that belong to a call, even while other threads make calls of their own.

``warnings.catch_warnings`` swaps filters that the whole process shares, so it is not used. What is
collected or ignored here is decided by context variables, which each thread has to itself.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np


class DataWarning(UserWarning):
    """The data were read, but may not mean what was intended."""


class ConvergenceWarning(UserWarning):
    """A search stopped short. A bracket that is wider than ``rtol`` still holds the true value."""


#: Each message, once, with its category.
Collected = dict[str, type[Warning]]
_collectors: ContextVar[tuple[tuple[Collected, bool], ...]] = ContextVar("collectors", default=())


def warn_caller(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the line that called into the library, however deep this is."""
    for collected, silent in reversed(_collectors.get()):
        collected[message] = category
        if silent:
            return
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpu_ra._"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextmanager
def collecting(silent: bool = False) -> Iterator[Collected]:
    """Gather the library's warnings. Unless it is ``silent``, the caller still gets them."""
    collected: Collected = {}
    token = _collectors.set((*_collectors.get(), (collected, silent)))
    try:
        yield collected
    finally:
        _collectors.reset(token)


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _quiet.get() and issubclass(category, Warning)


class _Ignored(Warning, metaclass=_WhileQuiet):
    """As a filter's category, it matches every warning of a quiet thread and none of any other."""


class _QuietThreads:
    """Keeps that filter in first place for as long as any thread needs it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._count = threading.Lock(), 0

    def change(self, step: int) -> None:
        entry, filters = ("ignore", None, _Ignored, None, 0), warnings.filters
        with self._lock:
            self._count += step
            if not self._count:
                with suppress(ValueError):
                    filters.remove(entry)  # type: ignore[attr-defined]
            elif entry not in filters[:1]:
                warnings.simplefilter("ignore", _Ignored)


_quiet_threads = _QuietThreads()
if hasattr(os, "register_at_fork"):  # a child inherits the lock, but not the thread that held it
    os.register_at_fork(after_in_child=_quiet_threads.reset)


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore what other libraries warn of in this thread, as SciPy does in a law's far tail."""
    _quiet_threads.change(1)
    token = _quiet.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _quiet.reset(token)
        _quiet_threads.change(-1)
