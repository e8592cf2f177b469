"""A correlation matrix in a file: a column for each risk, and perhaps their names down the side."""

from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import naming, warn_caller
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._tables.cells import decimal_mark, folded
from gpu_ra._tables.roles import not_numbers


def read_correlation(path: str) -> dict[str, Any]:
    """The columns by name, each with its rows in the order of the columns."""
    with naming(path):
        table = read_table(Path(path), Layout())
        sides = [k for k in range(len(table.names)) if not_numbers(table, k)]
        places = [k for k in range(len(table.names)) if k not in sides]
        texts = [table.columns[k].texts() for k in places]
        table.decimal = table.decimal or decimal_mark(texts, table.delimiter, table.notes)
        columns = {table.names[k]: table.numbers(k, padded=False) for k in places}
        if not len(columns) == len(places) == len(table.rows):
            raise ValueError(
                f"a correlation matrix is square, but this has {len(table.rows)} rows and "
                f"{len(columns)} named columns of numbers"
            )
        across = [folded(name) for name in columns]
        down = [[*map(folded, table.cells(k, stop=len(across)))] for k in sides]
        down = [names for names in down if any(names)] or [across]
        if not (rows := next((names for names in down if sorted(names) == sorted(across)), None)):
            raise ValueError("the names down the side are not those across the top")
    for doubt in table.doubts:
        warn_caller(f"{path}: {doubt}")
    order = [rows.index(name) for name in across]
    return {name: np.asarray(column, dtype=np.float64)[order] for name, column in columns.items()}
