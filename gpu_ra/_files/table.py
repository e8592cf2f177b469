"""Any supported file as named columns of cells."""

import itertools
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._extras import require
from gpu_ra._files.numbers import is_blank, is_missing, is_number, parse
from gpu_ra._files.text import check_size, read_text, split_rows
from gpu_ra._options import nearest

MAX_TEXT_BYTES = 2**30
MAX_SHEET_CELLS = 2**27
MAX_BINARY_CELLS = 2**31
_SCANNED_ROWS = 200


@dataclass(frozen=True)
class Layout:
    """The options that say how a file is laid out. ``None`` means to find out."""

    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None


@dataclass
class Table:
    """A column is a list of cells, or a numeric array that is masked where it is blank."""

    names: list[str]
    columns: list[Any]
    lines: Sequence[int]  #: where each row is in the file, counted from 1
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)


def tidy(name: Any) -> str:
    """A name without stray spaces. A spreadsheet's 2019.0 is 2019."""
    whole = isinstance(name, float) and name.is_integer()
    return (
        ""
        if name is None
        else " ".join(str(int(name) if whole else name).replace("\u200b", "").split())
    )


def read_table(path: Path, layout: Layout) -> Table:
    """The format is told by the file's first bytes, not its name."""
    magic = b""
    if path.is_file():
        with path.open("rb") as file:
            magic = file.read(4)
    reader = {
        b"PK\3\4": _workbook,
        b"\xd0\xcf\x11\xe0": _workbook,
        b"PAR1": _parquet,
        b"\x93NUM": _npy,
    }.get(magic)
    if reader is None:
        notes: list[str] = []
        text = read_text(path, MAX_TEXT_BYTES, layout.encoding, notes)
        rows, delimiter = split_rows(text, layout.delimiter, layout.decimal)
        return _from_rows(rows, layout.header_row, delimiter, notes)
    try:
        return reader(path, layout)
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # each reader has its own family of errors
        raise ValueError(f"it is damaged or protected: {error}") from error


def _npy(path: Path, layout: Layout) -> Table:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(array.size, MAX_BINARY_CELLS, "values")
    if array.dtype.names and array.ndim == 1:
        names, columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
    elif array.ndim in (1, 2) and array.size:
        columns = list(array.reshape(len(array), -1).T)
        names = [f"X{k + 1}" for k in range(len(columns))]
    else:
        raise ValueError(f"its array must be rows × risks, not of shape {array.shape}")
    cells = [np.ma.array(x) if x.dtype.kind in "iuf" else x.tolist() for x in columns]
    return Table(names, cells, range(1, len(array) + 1))


def _parquet(path: Path, layout: Layout) -> Table:
    types = require("pyarrow", "files").types
    with require("pyarrow.parquet", "files").ParquetFile(path) as file:
        check_size(file.metadata.num_rows * file.metadata.num_columns, MAX_BINARY_CELLS, "values")
        table = file.read()

    def cells(column: Any) -> Any:
        if not any(
            kind(column.type) for kind in (types.is_integer, types.is_floating, types.is_decimal)
        ):
            return column.to_pylist()
        return np.ma.array(
            column.cast("float64", safe=False).to_numpy(), mask=column.is_null().to_numpy()
        )

    names = ["" if name.startswith("__index_level") else tidy(name) for name in table.column_names]
    return Table(names, [cells(column) for column in table.columns], range(1, table.num_rows + 1))


def _workbook(path: Path, layout: Layout) -> Table:
    calamine = require("python_calamine", "files")
    if zipfile.is_zipfile(path):
        _check_workbook_size(path)
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    if layout.sheet is not None:
        wanted = [name for name in names if tidy(name).casefold() == tidy(layout.sheet).casefold()]
        if not wanted:
            raise ValueError(
                f"it has no sheet {layout.sheet!r} with data, only {names}"
                + nearest(layout.sheet, names)
            )
        names = wanted
    if len(names) != 1:
        raise ValueError(
            f"it has the sheets {names}; choose one with --sheet" if names else "it is empty"
        )
    rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    return _from_rows(rows, layout.header_row, "", [])


def _check_workbook_size(path: Path) -> None:
    """A sheet is read as a full rectangle, however few of its cells are used."""
    with zipfile.ZipFile(path) as archive:
        check_size(
            sum(entry.file_size for entry in archive.infolist()),
            2 * MAX_TEXT_BYTES,
            "bytes unpacked",
        )
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                width = sum((letter - 64) * 26**k for k, letter in enumerate(corner[1][::-1]))
                check_size(width * int(corner[2]), MAX_SHEET_CELLS, "cells in a sheet")


def _from_rows(
    rows: list[list[Any]], header_row: int | None, delimiter: str, notes: list[str]
) -> Table:
    lines = [k + 1 for k, row in enumerate(rows) if not all(map(is_blank, row))]
    if not lines:
        raise ValueError("it is empty")
    if header_row is None:
        header_row = _find_header([(line, rows[line - 1]) for line in lines[:_SCANNED_ROWS]])
    elif header_row and header_row not in lines:
        raise ValueError(f"--header-row is {header_row}, and that line is empty")
    if titles := [line for line in lines[:_SCANNED_ROWS] if line < header_row]:
        notes.append(f"skipped {len(titles)} title line(s) above the names on line {header_row}")
    lines = [line for line in lines if line > header_row]
    while len(lines) > 1 and _is_remark(rows[lines[-1] - 1]):
        notes.append(f"skipped the remark on line {lines.pop()}")
    body = [rows[line - 1] for line in lines]
    if not body:
        raise ValueError("it has names but no values")
    columns = [list(column) for column in itertools.zip_longest(*body)]
    names = (
        [tidy(cell) for cell in rows[header_row - 1]]
        if header_row
        else [f"X{k + 1}" for k in range(len(columns))]
    )
    named = max(k for k, name in enumerate(names) if name) + 1
    for line, row in zip(lines, body, strict=True) if len(columns) > named else ():
        if len(row) > len(names) and not all(map(is_blank, row[named:])):
            raise ValueError(_too_wide(line, header_row))
    columns += [[None] * len(body)] * (len(names) - len(columns))
    return Table(names, columns[: len(names)], lines, delimiter, notes)


def _find_header(rows: list[tuple[int, list[Any]]]) -> int:
    """The line of the names: the first that is as wide as the values. 0 if there is none."""
    filled = [{k for k, cell in enumerate(row) if not is_blank(cell)} for _, row in rows]
    numeric = [{k for k, cell in enumerate(row) if is_number(cell)} for _, row in rows]
    data = [k for k in range(len(rows)) if numeric[k]]
    if not data:
        return rows[0][0]
    used = set.union(*(numeric[k] for k in data[len(data) // 2 :]))
    for k, (line, row) in enumerate(rows):
        words = {j for j in filled[k] - numeric[k] if not is_missing(row[j])}
        wide = used - {min(used)} <= filled[k] and bool(words & used or not numeric[k])
        if wide and (len(filled[k]) > 1 or len(used) == 1):
            titled = (
                k + 1 < len(rows) and not numeric[k + 1] and len(filled[k + 1]) > len(filled[k])
            )
            if not titled:
                return line
        elif (
            numeric[k] & used
            and numeric[k] >= filled[k] & used
            and len(numeric[k]) > (k < len(rows) // 2 and len(used) > 1 and k > 0)
        ):
            break
    labels = [parse(rows[k][1][j], ".") or 0.0 for j in sorted(numeric[k])]
    if (
        len(labels) > 1
        and (np.diff(labels) == 1).all()
        and (labels[0] in (0, 1) or 1900 < labels[0] < 2200)
    ):
        raise ValueError(
            f"line {line} may be names or values; give --header-row {line}, "
            "or --header-row 0 if there are no names"
        )
    if k > 0:
        raise ValueError(_too_wide(line, rows[k - 1][0]))
    return 0


def _too_wide(line: int, header_row: int) -> str:
    return (
        f"there are more values, from line {line} on, than names on line {header_row}; if numbers "
        "hold commas, quote them or give --decimal , and otherwise give --delimiter or --header-row"
    )


def _is_remark(row: list[Any]) -> bool:
    """A footnote: one cell, of words."""
    cells = [cell for cell in row if not is_blank(cell)]
    words = isinstance(row[0], str) and re.match(r"\s*(#|[^\W\d]{2,}\S*\s+\S)", row[0])
    return len(cells) == 1 and bool(words) and not is_number(row[0]) and not is_missing(row[0])
