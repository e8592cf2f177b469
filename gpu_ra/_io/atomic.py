"""Writing a file so that a crash or a full disk leaves the old one whole."""

import glob
import os
import secrets
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from gpu_ra._io.spill import naming_scratch
from gpu_ra._types import PathLike

_LOCKING_SECONDS = 2  # an empty file that is younger may be about to be locked
_WRITING_SECONDS = 3600  # where there are no locks, a file this long untouched is abandoned


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes ``path``'s place, and its mode, only once it is whole and on the disk."""
    if is_stream(path):
        with _writing_through(path) as file:
            yield file
        return
    target = Path(path).resolve()
    partial = target.with_name(f"{target.name[:48]}.{secrets.token_hex(6)}.partial")
    _clear_abandoned(target.parent, target.name[:48])
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if mode is None else mode)

    try:
        with ExitStack() as locks:
            with open(partial, "x+b", opener=opener) as file:
                with suppress(OSError, ImportError):  # some systems have no locks
                    _lock(file)
                    locks.callback(os.close, os.dup(file.fileno()))  # it holds until the renaming
                yield file
                file.flush()
                os.fsync(file.fileno())
            if mode is not None:
                with suppress(PermissionError):  # or no modes
                    partial.chmod(mode)
            partial.replace(target)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
    with suppress(OSError):  # not every system can open a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock(file: IO[bytes]) -> None:
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_abandoned(folder: Path, name: str) -> None:
    """Remove what killed writers left. One that lives holds a lock, which dies with its process."""
    for path in folder.glob(f"{glob.escape(name)}.{'[0-9a-f]' * 12}.partial"):
        with suppress(OSError), path.open("r+b") as file:
            try:
                _lock(file)
                patience = 0 if path.stat().st_size else _LOCKING_SECONDS
            except BlockingIOError:
                continue
            except (OSError, ImportError):
                patience = _WRITING_SECONDS
            if not patience or time.time() - path.stat().st_mtime > patience:
                path.unlink()


def is_stream(path: PathLike) -> bool:
    """Whether a path is a pipe, a device, or a file that this process was given open."""
    special = Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())
    return special or _descriptor(path) is not None


def _descriptor(path: PathLike) -> int | None:
    """That behind a name such as /dev/stdout or /dev/fd/3."""
    link = Path(path).absolute()
    for _ in range(8):
        if link.name.isdecimal() and link.parent.resolve() == Path("/dev/fd").resolve():
            return int(link.name)
        if link.is_symlink():
            link = link.parent / link.readlink()
    return None


@contextmanager
def _writing_through(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream cannot seek, so the whole is written elsewhere first."""
    with tempfile.TemporaryFile() as file:
        with naming_scratch():
            yield file
            file.seek(0)
        sys.stdout.flush()
        descriptor = _descriptor(path)
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            shutil.copyfileobj(file, stream)
