"""The file format of matrices, results and checkpoints. docs/formats.md specifies it.

A zip of one JSON header and NumPy arrays, closed by a SHA-256 of all that precedes it. There is
no pickle. Arrays pass through a few lines at a time, so they may exceed memory.
"""

import copy
import hashlib
import json
import math
import os
import re
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpu_ra._io.atomic import replacing
from gpu_ra._types import PathLike
from gpu_ra._version import __version__

FORMAT_VERSION = 1
_DIGEST_LENGTH = 64
_READ_BYTES = 2**22


class Lines(NamedTuple):
    """A 2-D array, as consecutive groups of its lines."""

    shape: tuple[int, int]
    dtype: str
    chunks: Iterable[Any]

    @classmethod
    def of(cls, vector: Any, dtype: str) -> "Lines":
        return cls((1, len(vector)), dtype, [vector])


def write_archive(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, Lines]) -> None:
    stamp = {"format": "gpu_ra", "version": FORMAT_VERSION, "written_by": __version__}
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = b"0" * _DIGEST_LENGTH
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(stamp | dict(header)))
        for name, (shape, dtype, chunks) in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                layout = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, layout)
                for chunk in chunks:
                    member.write(np.ascontiguousarray(chunk, dtype).data.cast("B"))
    file.write(_digest(file))


def save_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Lines], writer: bool = True
) -> None:
    """Save atomically. A rank that is not the ``writer`` only supplies its share."""
    try:
        if writer:
            with replacing(path) as file:
                write_archive(file, header, arrays)
    finally:
        for lines in arrays.values():
            for _ in lines.chunks:  # the ranks must all reach the end of each exchange
                pass


class Archive:
    """A file that has passed its checksum. It is only ever read."""

    _prefix = ""

    def __init__(self, source: PathLike | IO[bytes], *kinds: str) -> None:
        if isinstance(source, str | os.PathLike):
            self.name, file = os.fspath(source), Path(source).open("rb")  # noqa: SIM115
        else:
            self.name, file = "the saved data", source  # type: ignore[assignment]
        weakref.finalize(self, file.close)
        if re.match(rb'[\[{\s]+"', file.read(64)):
            raise ValueError(
                f"{self.name} is JSON, as to_json and --json write: it has the figures, for "
                "json.load, and no coupling or evidence. This reads what save and --save write"
            )
        with self.reading():
            if _digest(file) != file.read():
                raise ValueError("its checksum does not match")
            self._zip = zipfile.ZipFile(file)
            self.header: dict[str, Any] = json.loads(self._zip.read("header.json"))
            version, kind = int(self.header["version"]), self.header["kind"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.name} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade gpu_ra"
            )
        if kind not in kinds:
            raise ValueError(f"{self.name} holds a {kind}, not a {kinds[0]}")

    def part(self, prefix: str, header: dict[str, Any]) -> "Archive":
        """The arrays under a prefix, as an archive with a header of their own."""
        part = copy.copy(self)
        part._prefix, part.header = prefix, header
        return part

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever is amiss inside the file under the file's name."""
        try:
            yield
        except MemoryError:
            raise
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.name} is damaged or is not a gpu_ra file: {error}") from error

    def lines(self, name: str, dtype: str) -> Lines:
        member = self._zip.open(name := f"{self._prefix}{name}.npy")
        np.lib.format.read_magic(member)
        shape, fortran, found = np.lib.format.read_array_header_1_0(member)
        size = self._zip.getinfo(name).file_size - member.tell()
        if (
            found != dtype
            or fortran
            or len(shape) != 2
            or not 0 < size == math.prod(shape) * found.itemsize
        ):
            raise ValueError(f"its array {name} is malformed")
        line_bytes = size // shape[0]

        def chunks() -> Iterator[Any]:
            with member:
                while data := member.read(max(1, _READ_BYTES // line_bytes) * line_bytes):
                    yield np.frombuffer(bytearray(data), dtype).reshape(-1, shape[1])

        return Lines((shape[0], shape[1]), dtype, chunks())

    def vector(self, name: str, dtype: str) -> Any:
        (chunk,) = self.lines(name, dtype).chunks
        return chunk[0]

    def orders(self, name: str, shape: tuple[int, int]) -> Iterator[Any]:
        """Permutations, checked because the engines follow them without looking."""
        found, _, chunks = self.lines(name, "<i4")
        for chunk in chunks:
            if found != shape or (np.sort(chunk) != np.arange(shape[1])).any():
                raise ValueError("its columns are not permutations of its rows")
            yield chunk


def _digest(file: IO[bytes]) -> bytes:
    """The checksum of all but the file's last bytes, at which the file is left."""
    remaining = max(file.seek(0, os.SEEK_END) - _DIGEST_LENGTH, 0)
    file.seek(0)
    digest = hashlib.sha256()
    while remaining and (data := file.read(min(remaining, _READ_BYTES))):
        digest.update(data)
        remaining -= len(data)
    file.seek(file.tell())
    return digest.hexdigest().encode()
