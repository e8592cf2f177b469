"""A batch's finished results on disk, each in a file that is named by a hash of its job."""

import hashlib
import pickle
import types
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._batch.job import Job
from gpu_ra._io.atomic import replacing
from gpu_ra._warnings import warn_caller

_HEADING = b"gpu_ra job result 1\n"
#: What no finished result depends on. SciPy keeps the process's random state in each of its laws.
_IDLE_KEYS = ("progress", "time_limit", "memory_limit", "_random_state")
_NAMED = (type, types.ModuleType, np.ufunc)


class Folder:
    def __init__(self, path: Path, jobs: Iterable[Any]) -> None:
        path.mkdir(exist_ok=True)
        self._paths, copies = list[Path](), Counter[str]()
        for k, job in enumerate(jobs):
            try:
                key = _digest(job, ()).hex()
            except (TypeError, pickle.PicklingError) as error:
                raise TypeError(f"job {k} cannot be known again in a checkpoint: {error}") from None
            self._paths.append(path / key[:2] / f"{key}.{copies[key]}.result")
            copies[key] += 1  # equal jobs may be random, so each has a result of its own

    def finished(self) -> dict[int, Any]:
        found = {}
        for k, path in enumerate(self._paths):
            if path.exists():
                heading, _, rest = path.read_bytes().partition(b"\n")
                if heading + b"\n" != _HEADING and heading.startswith(_HEADING[:-2]):
                    raise ValueError(f"{path} was written by a later release of gpu_ra")
                if hashlib.sha256(rest[32:]).digest() == rest[:32]:
                    found[k] = pickle.loads(rest[32:])
                else:
                    warn_caller(f"{path} is damaged, so its job is run again", UserWarning)
        return found

    def keep(self, k: int, result: Any) -> None:
        try:
            data = pickle.dumps(result)
            self._paths[k].parent.mkdir(exist_ok=True)
            with replacing(self._paths[k]) as file:
                file.writelines([_HEADING, hashlib.sha256(data).digest(), data])
        except (OSError, TypeError, AttributeError, pickle.PicklingError) as error:
            warn_caller(f"the result of job {k} could not be saved: {error}", UserWarning)


def _digest(x: Any, within: tuple[int, ...]) -> bytes:
    """Of what an object holds. Unlike a pickle's bytes, it is the same in every process."""
    hashed = hashlib.sha256(type(x).__name__.encode())
    if id(x) in within or x is None or isinstance(x, str | bytes | int | float | np.generic):
        hashed.update(b"" if id(x) in within else repr(x).encode())
    elif isinstance(x, np.ndarray) and x.dtype != object:
        hashed.update(repr((x.dtype, x.shape)).encode())
        hashed.update(np.ascontiguousarray(x).reshape(-1).view(np.uint8).data)
    else:
        parts = [_digest(part, (*within, id(x))) for part in _parts(x)]
        hashed.update(b"".join(sorted(parts) if isinstance(x, set | frozenset) else parts))
    return hashed.digest()


def _parts(x: Any) -> Iterable[Any]:
    if isinstance(x, Job):
        options = {name: x.keywords[name] for name in x.keywords.keys() - set(_IDLE_KEYS)}
        return x.function, x.arguments, sorted(options.items())
    if isinstance(x, Mapping):
        return [*(item for item in x.items() if item[0] != _IDLE_KEYS[-1]), *_attributes(x)]
    if isinstance(x, list | tuple | set | frozenset):
        return [*x, *_attributes(x)]
    if isinstance(x, types.FunctionType):
        if (x.__module__ or "").startswith("gpu_ra.") and not x.__closure__:
            return [x.__qualname__]
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        return x.__qualname__, x.__code__, x.__defaults__, x.__kwdefaults__, cells
    if isinstance(x, types.CodeType):
        return x.co_code, x.co_consts, x.co_names
    if isinstance(x, _NAMED):
        return [x.__name__]
    reduced = x.__reduce_ex__(4)
    return (
        [reduced]
        if isinstance(reduced, str)
        else [*reduced[:3], *(list(y or ()) for y in reduced[3:5])]
    )


def _attributes(x: Any) -> Iterable[Any]:
    return getattr(x, "__dict__", {}).items()
