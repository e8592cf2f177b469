"""One call into the library: its settings, ranks, checkpoint and progress bar."""

import copy
import hashlib
import itertools
import json
import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from gpu_ra import _clock
from gpu_ra._engine.contract import Engine
from gpu_ra._engine.selection import chosen_backend, select_engine
from gpu_ra._matrix.checkpoint import Checkpoint, Descent
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.sorted_columns import SortedColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task, sweep_all
from gpu_ra._options import Options, Settings
from gpu_ra._types import Integers
from gpu_ra._warnings import warn_caller

T = TypeVar("T")
log = logging.getLogger("gpu_ra")
log.addHandler(logging.NullHandler())
job_name: ContextVar[str] = ContextVar("job_name", default="")
#: The most memory that a call may take, when it is part of a larger one.
memory_budget: ContextVar[int | None] = ContextVar("memory_budget", default=None)
_calls = itertools.count(1)


class Run:
    """What a task needs from its surroundings."""

    def __init__(self, settings: Settings, ring: Ring | None = None) -> None:
        if budget := memory_budget.get():
            settings = replace(settings, memory_limit=min(budget, settings.memory_limit or budget))
        self.settings, self.ring = settings, ring or Ring()
        self.name = job_name.get() or f"call {next(_calls)}"  #: in the log
        self._checkpoint: Checkpoint | None = None
        self._cleanup = ExitStack()
        self.data: Any = None  #: marginals that are on a GPU, which is then where the work is done
        #: Raises if the caller's arrays have changed. Whatever reads them after the call asks
        #: first.
        self.check_input: Callable[[], None] = lambda: None
        self._bar: Any = None
        self._declared, self._scope = False, ""
        self._cautions: set[str] = set()
        if settings.backend != "auto":
            self.engine(0)  # a backend that cannot run is refused even if no matrix is needed

    def engine(self, n_cells: int, data: Any = None) -> Engine:
        return select_engine(self.settings.backend, n_cells, self.data if data is None else data)

    def store(
        self, sorted_columns: SortedColumns, source: Integers, engine: Engine | None = None
    ) -> Store:
        engine = engine or self.engine(sorted_columns.n_rows * len(source))
        return Store(sorted_columns, source, engine, self.settings.memory_limit, self.ring)

    def declare(
        self,
        problem: Callable[[], Any],
        n_matrices: int = 1,
        *synonyms: Callable[[], Any],
        digest: Callable[[], str] = str,
    ) -> None:
        """Say, in plain data, what is being solved, and how many matrices will share the memory.

        The first declaration stands for any that tasks within it make. A checkpoint may also
        know the problem by one of its ``synonyms``, which cost more to work out. ``digest``
        identifies the values of any laws that plain data cannot.
        """
        if self._declared:
            return
        self._declared = True
        if self.settings.restarts or not self.settings.n_rows:
            n_matrices *= 2  # the best so far stays while the next is tried
        if limit := self.settings.memory_limit:
            self.settings = replace(self.settings, memory_limit=max(limit // n_matrices, 1))
        if self.settings.checkpoint is None and self.ring.size == 1:
            return
        fingerprint = self._fingerprint(problem)
        if len(set(self.ring.gather(fingerprint))) > 1:
            raise ValueError("the ranks were given different problems, options or seeds")
        if self.settings.checkpoint is not None:
            others = map(self._fingerprint, synonyms)
            self._checkpoint = Checkpoint(
                self.settings.checkpoint, fingerprint, others, digest(), self.ring
            )
            self._cleanup.enter_context(self._checkpoint.catching_sigterm())

    def _fingerprint(self, problem: Callable[[], Any]) -> str:
        text = json.dumps([problem(), self.settings.decisive()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def scoped(self, name: str, settings: Settings | None = None) -> "Run":
        """The same run for an inner search, whose descents a checkpoint must tell apart."""
        inner = copy.copy(self)
        inner._scope, inner.settings = f"{self._scope}{name}: ", settings or self.settings
        return inner

    def follow(self, name: str, store: Store) -> Descent:
        return self._checkpoint.follow(self._scope + name, store) if self._checkpoint else Descent()

    def caution(self, message: str) -> None:
        """Warn of the data, once in a run."""
        if message not in self._cautions:
            self._cautions.add(message)
            warn_caller(message)

    def halted(self, descending: bool = False) -> str:
        """Why the run should stop early, if it should. Every rank must ask, and gets one answer.

        On SIGTERM a descent goes on to its next pause, where it is saved as it stands.
        """
        reason = _clock.halt_reason()
        saving = descending and self._checkpoint is not None and self._checkpoint.terminated
        return self.ring.agree("" if saving else reason)

    def log(self, text: str) -> None:
        log.info("%s: %s", self.name, text)

    def report(self, text: str) -> None:
        self.log(text)
        if self._bar is not None:
            self._bar.set_description_str(text)

    def perform(self, task: Task[T]) -> T:
        with self._cleanup:
            self._cleanup.callback(chosen_backend.reset, chosen_backend.set(self.settings.backend))
            self._cleanup.callback(
                _clock.may_give_up.reset, _clock.may_give_up.set(self.ring.size == 1)
            )
            if self.settings.progress and self.ring.rank == 0:
                from tqdm import tqdm

                self._bar = self._cleanup.enter_context(tqdm(unit=" sweeps", leave=False))
            while True:
                try:
                    wanted = next(task)
                except StopIteration as end:
                    result: T = end.value
                    break
                if self._checkpoint:
                    self._checkpoint.pause()
                sweep_all(wanted)
                if self._bar is not None:
                    self._bar.update(sum(sweeps.n_sweeps for sweeps in wanted))
                del wanted  # it would keep a superseded matrix in memory
            if self._checkpoint:
                self._checkpoint.pause(last=True)
            return result


def solve(
    task: Callable[[Run], Task[T]],
    options: Mapping[str, Any],
    allowed: Collection[str] = Options.__optional_keys__,
    ring: Ring | None = None,
) -> T:
    """Run a task to its end, under a caller's options."""
    ring = ring or Ring(options.get("comm"))
    with ring.joined():
        run = Run(Settings.of(options, allowed), ring)
        with _clock.limited(run.settings.time_limit):
            try:
                return run.perform(task(run))
            except Exception as error:
                if not job_name.get():  # a batch records its own
                    log.error("%s: failed: %r", run.name, error)
                raise
