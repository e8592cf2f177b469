"""Finding a correlation matrix in a file. ``_model.correlation`` matches it to the risks."""

from pathlib import Path

from gpu_ra._checks import naming
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._tables.table import Table


def correlation_table(path: str, sheet: str | None = None) -> Table:
    try:
        with naming(path):
            return read_table(Path(path), Layout(sheet))
    except ValueError as error:
        raise ValueError(str(error).replace("--sheet", "--correlation-sheet")) from None
