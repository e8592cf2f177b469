"""The files that a command is going to write, which it therefore must not read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import combinations
from pathlib import Path

from gpu_ra._io.atomic import is_stream
from gpu_ra._types import PathLike

_outputs: ContextVar[tuple[tuple[str, str], ...]] = ContextVar("outputs", default=())


@contextmanager
def writing(outputs: Mapping[str, str]) -> Iterator[None]:
    """``outputs`` are paths, by the flags that gave them. No two may be one file."""
    for (flag, path), (other, twin) in combinations(outputs.items(), 2):
        if _same(path, twin) and not (is_stream(path) and is_stream(twin)):
            raise ValueError(f"{flag} and {other} would both write {path}")
    token = _outputs.set(tuple(outputs.items()))
    try:
        yield
    finally:
        _outputs.reset(token)


def reads(path: PathLike) -> None:
    for flag, output in _outputs.get():
        if Path(path).is_file() and _same(path, output):
            raise ValueError(f"{flag} {output} would overwrite the input")


def _same(first: PathLike, second: PathLike) -> bool:
    if Path(first).exists() and Path(second).exists():
        return Path(first).samefile(second)
    return Path(first).resolve() == Path(second).resolve()
