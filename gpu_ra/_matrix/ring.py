"""One matrix across MPI ranks. Each holds a run of columns, and row sums travel in rank order.

Every rank makes the same calls in the same order, and so takes the same steps as one process.
"""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.selection import local_rank
from gpu_ra._types import DeviceArray

T = TypeVar("T")
_TAG = 0x7261


class Ring:
    """The ranks of an mpi4py communicator; with none, this process alone."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Bcast"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def share(self, n_columns: int, rank: int | None = None) -> range:
        """The columns that a rank holds."""
        rank = self.rank if rank is None else rank
        return range(n_columns * rank // self.size, n_columns * (rank + 1) // self.size)

    def agree(self, value: T, root: int = 0) -> T:
        """One rank's value, for a decision that must not differ between machines."""
        agreed: T = value if self.size == 1 else self._large.bcast(value, root)
        return agreed

    def gather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self._large.allgather(value)

    @cached_property
    def _large(self) -> Any:
        """The communicator for objects of any size. mpi4py's plain calls fail past 2 GiB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self._comm)

    def receive(self, engine: Engine, sums: DeviceArray) -> None:
        if self.rank > 0:
            arrived = np.empty(sums.size)
            self._comm.Recv(arrived, self.rank - 1, _TAG)
            engine.xp.copyto(sums, engine.upload(arrived))

    def pass_on(self, engine: Engine, sums: DeviceArray) -> None:
        if self.rank < self.size - 1:
            self._comm.Send(engine.download(sums), self.rank + 1, _TAG)

    def close(self, engine: Engine, sums: DeviceArray) -> None:
        """Give every rank the sums that the last one ended with."""
        if self.size > 1:
            final = engine.download(sums)
            self._comm.Bcast(final, self.size - 1)
            engine.xp.copyto(sums, engine.upload(final))

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Take this rank's GPU. If this rank raises, end the job, as the others would wait on."""
        if self.size == 1:
            yield
            return
        from mpi4py import MPI

        # Ranks that are shown different GPUs have been given their own already.
        nodes = self.gather((MPI.Get_processor_name(), os.getenv("CUDA_VISIBLE_DEVICES")))
        token = local_rank.set(nodes[: self.rank].count(nodes[self.rank]))
        try:
            yield
        except (Exception, KeyboardInterrupt):
            print(f"gpu_ra: rank {self.rank} failed\n{traceback.format_exc()}", file=sys.stderr)
            sys.stderr.flush()
            self._comm.Abort(1)
            raise
        finally:
            local_rank.reset(token)
