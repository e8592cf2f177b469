"""A 2-D array outside the engine: in host memory, or in a temporary file."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class TooLargeError(MemoryError, ValueError):
    """A matrix cannot be held. The message gives the bytes needed."""

    @classmethod
    def needing(cls, what: str, needed: int, free: int, remedy: str) -> "TooLargeError":
        return cls(
            f"{what} needs {needed:,} bytes ({needed / 1e9:,.1f} GB), "
            f"and {max(free, 0):,} bytes are available; {remedy}"
        )


@contextmanager
def naming_scratch() -> Iterator[None]:
    """An error in writing a temporary file says where that was."""
    try:
        yield
    except OSError as error:
        where = f"in {tempfile.gettempdir()}; set TMPDIR to a folder with more room"
        raise OSError(error.errno, f"{error.strerror}, {where}") from error


class SpillArray:
    """Slice it for a writable view of some lines.

    A file is mapped a slice at a time, so that only the slices in use count as this process's
    memory. Its space is reserved first, because writing to a map on a full disk kills the process.
    """

    def __init__(self, shape: tuple[int, int], dtype: Any, on_disk: bool) -> None:
        self.shape, self._dtype = shape, np.dtype(dtype)
        self._array = None if on_disk else np.empty(shape, dtype)
        if on_disk:
            size, folder = shape[0] * shape[1] * self._dtype.itemsize, tempfile.gettempdir()
            if size > (free := shutil.disk_usage(folder).free):
                remedy = "set TMPDIR to a folder with more room"
                raise TooLargeError.needing(f"the matrix's file in {folder}", size, free, remedy)
            with naming_scratch():
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (as long-lived as the array)
                weakref.finalize(self, self._file.close)
                self._file.truncate(size)
                if size and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(self._file.fileno(), 0, size)

    def __getitem__(self, lines: slice) -> Any:
        if self._array is not None:
            return self._array[lines]
        start, stop, _ = lines.indices(self.shape[0])
        offset = start * self.shape[1] * self._dtype.itemsize
        shape = stop - start, self.shape[1]
        return np.asarray(np.memmap(self._file, self._dtype, "r+", offset, shape))
