"""A correlation matrix in a file: a column for each risk, and perhaps their names down the side."""

from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import naming, warn_caller
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._tables.roles import not_numbers


def read_correlation(path: str) -> dict[str, Any]:
    """The columns by name, each with its rows in the order of the columns."""
    with naming(path):
        table = read_table(Path(path), Layout())
        sides = [k for k in range(len(table.names)) if not_numbers(table, k)]
        columns = {name: table.numbers(k) for k, name in enumerate(table.names) if k not in sides}
        if len(sides) > 1 or len(columns) != len(table.rows):
            raise ValueError(
                f"a correlation matrix is square, but this has {len(table.rows)} rows and "
                f"{len(columns)} columns of numbers"
            )
        rows = [cell.strip() for cell in table.cells(sides[0])] if sides else list(columns)
        if sorted(rows) != sorted(columns):
            raise ValueError("the names down the side are not those across the top")
    for doubt in table.doubts:
        warn_caller(f"{path}: {doubt}")
    order = [rows.index(name) for name in columns]
    return {name: np.asarray(column, dtype=np.float64)[order] for name, column in columns.items()}
