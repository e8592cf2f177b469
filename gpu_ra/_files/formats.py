"""Any supported file as a table. The format is told by its first bytes, not its name."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpu_ra._files.binary import read_npy, read_parquet
from gpu_ra._files.delimited import MAX_TEXT_BYTES, read_delimited
from gpu_ra._files.grid import Layout
from gpu_ra._files.text import check_size
from gpu_ra._files.workbook import read_workbook
from gpu_ra._io.spill import naming_scratch
from gpu_ra._tables.table import Table

#: Each reader, with the options that it uses, and what its files are called.
_TEXT = read_delimited, ("delimiter", "decimal", "encoding", "header_row"), "a text file"
_WORKBOOK = read_workbook, ("sheet", "decimal", "header_row"), "a workbook"
_READERS = {
    b"PK\3\4": _WORKBOOK,
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"PAR1": (read_parquet, ("decimal",), "a Parquet file"),
    b"\x93NUM": (read_npy, (), "a .npy file"),
}


def read_table(path: Path, layout: Layout) -> Table:
    head = _head(path)
    try:
        if (unpack := _unpacker(path, head)) is None:
            return _read(path, layout)
        with tempfile.TemporaryDirectory() as folder, unpack(path) as packed:
            with (plain := Path(folder, "unpacked")).open("wb", buffering=0) as file:
                while block := packed.read(2**20):
                    check_size(file.tell() + len(block), MAX_TEXT_BYTES, "bytes once unpacked")
                    with naming_scratch():
                        while block := block[file.write(block) :]:
                            pass
            return _read(plain, layout)
    except Exception as error:  # each reader has its own family of errors
        of_the_system = isinstance(error, OSError) and error.errno
        if of_the_system or isinstance(error, ValueError | ImportError | MemoryError):
            raise
        raise ValueError(
            f"it is damaged or protected: {str(error) or type(error).__name__}"
        ) from error


def _read(path: Path, layout: Layout) -> Table:
    reader, used, kind = _READERS.get(_head(path)[:4], _TEXT)
    table = reader(path, layout)
    table.doubts += layout.unused(used, kind)
    return table


def _head(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(10)


def _unpacker(path: Path, head: bytes) -> Callable[[Path], Any] | None:
    if head.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            names = [x for x in archive.namelist() if not re.search("^__MACOSX/|/$", x)]
        return (lambda _: zipfile.Path(path, names[0]).open("rb")) if len(names) == 1 else None
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        from pyarrow import input_stream

        return lambda _: input_stream(path, compression="zstd")
    marks: dict[bytes, Any] = {b"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, b"\xfd7zXZ": lzma}
    return next((module.open for mark, module in marks.items() if re.match(mark, head)), None)
