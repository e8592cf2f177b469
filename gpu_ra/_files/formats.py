"""Any supported file as a table. The format is told by its first bytes, not its name."""

from pathlib import Path

from gpu_ra._files.binary import read_npy, read_parquet
from gpu_ra._files.delimited import read_delimited
from gpu_ra._files.grid import Layout
from gpu_ra._files.workbook import read_workbook
from gpu_ra._tables.table import Table

_READERS = {
    b"PK\3\4": read_workbook,
    b"\xd0\xcf\x11\xe0": read_workbook,
    b"PAR1": read_parquet,
    b"\x93NUM": read_npy,
}


def read_table(path: Path, layout: Layout) -> Table:
    magic = b""
    if path.is_file():
        with path.open("rb") as file:
            magic = file.read(4)
    if magic not in _READERS:
        return read_delimited(path, layout)
    try:
        return _READERS[magic](path, layout)
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # each reader has its own family of errors
        raise ValueError(
            f"it is damaged or protected: {str(error) or type(error).__name__}"
        ) from error
