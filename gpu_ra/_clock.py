"""Whether the call in hand should stop early: its time is up, or the user has interrupted it.

Any loop may ask, since a bracket is valid at every moment. The answer differs between MPI ranks,
so code that exchanges messages asks ``Run.halted`` instead.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_MANY_PARTS = 100
TIME_LIMIT, INTERRUPTED = "time_limit reached", "interrupted"

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
#: False among MPI ranks, which would not all give up at the same point.
may_give_up: ContextVar[bool] = ContextVar("may_give_up", default=True)
_interrupted = threading.Event()
_on_sigterm: list[Callable[[], None]] = []  #: who takes note of it, from the outermost in


def seconds_left() -> float:
    return 0.0 if _interrupted.is_set() else _deadline.get() - time.monotonic()


def halt_reason() -> str:
    """Why to stop; empty if there is no reason."""
    return INTERRUPTED if _interrupted.is_set() else TIME_LIMIT if seconds_left() <= 0 else ""


class OutOfTime(Exception):
    """A search over many parts gives up. Even in a hurry, each part would take a millisecond."""


def paced(parts: Sequence[T]) -> Iterator[T]:
    """The parts in turn, until the time is up, if they are too many to finish in a hurry."""
    for part in parts:
        keep_pace(len(parts))
        yield part


def keep_pace(n_parts: int) -> None:
    if n_parts > _MANY_PARTS and may_give_up.get() and halt_reason():
        raise OutOfTime


@contextmanager
def limited(seconds: float | None) -> Iterator[None]:
    seconds = math.inf if seconds is None else seconds
    token = _deadline.set(min(_deadline.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def halting_on_sigterm(note: Callable[[], None]) -> Iterator[bool]:
    """Let SIGTERM hurry the searches, so that whoever takes ``note`` of it soon gets a turn.

    It gives whether this is the outermost to do so, whose part it is to end the process.
    """

    def halt(*_: object) -> None:
        received.append(True)
        _interrupted.set()
        for each in _on_sigterm:
            each()

    if threading.current_thread() is not threading.main_thread():
        yield True  # Python delivers signals to the main thread alone
        return
    received: list[bool] = []
    is_outermost = not _on_sigterm
    _on_sigterm.append(note)
    previous = signal.signal(signal.SIGTERM, halt) if is_outermost else None
    try:
        yield is_outermost
    finally:
        _on_sigterm.pop()
        if is_outermost:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        if received:
            _interrupted.clear()


@contextmanager
def halting_on_interrupt(announce: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C halt the searches, and be raised at the end. A second is immediate."""

    def halt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupted.set()
        announce()

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, halt)
    try:
        yield
        if _interrupted.is_set():
            raise KeyboardInterrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupted.clear()
