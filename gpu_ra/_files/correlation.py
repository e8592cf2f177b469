"""Finding a correlation matrix in a file. ``_model.correlation`` matches it to the risks."""

from collections.abc import Sequence
from pathlib import Path

from gpu_ra._checks import naming
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._model.correlation import Correlation, read_correlation


def read_correlation_file(
    path: str, names: Sequence[str], sheet: str | None = None, free: bool = False
) -> Correlation:
    with naming(path):
        table = read_table(Path(path), Layout(sheet))
    return read_correlation(table, names, path, free)
