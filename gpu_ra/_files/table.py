"""Any supported file as named columns of cells."""

import itertools
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._extras import require
from gpu_ra._files.numbers import is_blank, is_missing, is_number, parse
from gpu_ra._files.text import check_size, read_text, split_rows
from gpu_ra._laws.portfolio import default_names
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
    doubts: list[str] = field(default_factory=list)  #: to be warned of


def tidy(name: Any) -> str:
    """A name without stray spaces, in one Unicode spelling. A spreadsheet's 2019.0 is 2019."""
    whole = isinstance(name, float) and name.is_integer()
    text = "" if name is None else str(int(name) if whole else name)
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def folded(name: Any) -> str:
    """What two names share if they differ only in case, spacing or the width of their letters."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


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
        names = list(default_names(len(columns)))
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
    doubts = _inspect_workbook(path) if zipfile.is_zipfile(path) else []
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if layout.sheet is not None:
        names = [name for name in names if folded(name) == folded(layout.sheet)]
        if not names:
            hint = nearest(layout.sheet, book.sheet_names)
            raise ValueError(f"it has no sheet {layout.sheet!r}, only {book.sheet_names}{hint}")
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    numeric = [name for name in names if any(is_number(c) for row in sheets[name] for c in row)]
    if len(numeric) > 1:
        raise ValueError(f"the sheets {numeric} all hold numbers; choose one with --sheet")
    name = (numeric or names)[0]
    notes = [f"read the sheet {name!r}"] * (len(book.sheet_names) > 1)
    return replace(_from_rows(sheets[name], layout.header_row, "", notes), doubts=doubts)


def _inspect_workbook(path: Path) -> list[str]:
    """A sheet is read as a full rectangle, and its errors as blanks, so look for both first."""
    doubts = []
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        check_size(unpacked, 2 * MAX_TEXT_BYTES, "bytes unpacked")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            content = archive.read(name)
            if corner := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', content[:4096]):
                width = sum((letter - 64) * 26**k for k, letter in enumerate(corner[1][::-1]))
                check_size(width * int(corner[2]), MAX_SHEET_CELLS, "cells in a sheet")
            if b't="e"' in content and (cell := re.search(rb'<c r="(\w+)"[^>]* t="e"', content)):
                where = f"{cell[1].decode()} of {Path(name).stem}"
                doubts.append(
                    f"cells with errors such as #DIV/0!, from {where}, are taken as empty"
                )
    return doubts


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
        else list(default_names(len(columns)))
    )
    named = max(k for k, name in enumerate(names) if name) + 1
    for line, row in zip(lines, body, strict=True) if len(columns) > named else ():
        if len(row) > len(names) and not all(map(is_blank, row[named:])):
            raise ValueError(_too_wide(line, header_row))
    columns += [[None] * len(body)] * (len(names) - len(columns))
    return Table(names, columns[: len(names)], lines, delimiter, notes)


class _Line(NamedTuple):
    """Which cells of a line hold numbers, and which hold words."""

    number: int
    numbers: set[int]
    words: set[int]

    @classmethod
    def of(cls, number: int, row: list[Any]) -> "_Line":
        numbers = {k for k, cell in enumerate(row) if is_number(cell)}
        said = {k for k, cell in enumerate(row) if not (is_blank(cell) or is_missing(cell))}
        return cls(number, numbers, said - numbers)


def _find_header(rows: list[tuple[int, list[Any]]]) -> int:
    """The line of the names: the first with words that spans the values. 0 if there is none."""
    lines = [_Line.of(*row) for row in rows]
    if not (data := [line for line in lines if line.numbers]):
        return lines[0].number
    used = set.union(*(line.numbers for line in data[len(data) // 2 :]))
    for k, line in enumerate(lines):
        if line.numbers & used and not line.words & used:
            break
        filled = line.numbers | line.words
        spans = used - {min(used)} <= filled and len(filled) >= min(len(used), 2)
        following = lines[min(k + 1, len(lines) - 1)]
        if spans and (following.numbers or len(following.words) <= len(filled)):
            return line.number
    if k > 0:
        widest = max(lines, key=lambda line: len(line.numbers))
        raise ValueError(_too_wide(widest.number, lines[k - 1].number))
    labels = [parse(rows[0][1][place], ".") or 0.0 for place in sorted(line.numbers)]
    counting = len(labels) > 1 and (np.diff(labels) == 1).all()
    if counting and (labels[0] in (0, 1) or 1900 < labels[0] < 2200):
        raise ValueError(
            f"line {line.number} may be names or values; give --header-row {line.number}, "
            "or --header-row 0 if there are no names"
        )
    return 0


def _too_wide(line: int, header_row: int) -> str:
    return (
        f"line {line} has more values than there are names on line {header_row}; if numbers "
        "hold commas, quote them or give --decimal , and otherwise give --delimiter or --header-row"
    )


def _is_remark(row: list[Any]) -> bool:
    """A footnote: one cell, of words."""
    cells = [cell for cell in row if not is_blank(cell)]
    words = isinstance(row[0], str) and re.match(r"\s*(#|[^\W\d]{2,}\S*\s+\S)", row[0])
    return len(cells) == 1 and bool(words) and not is_number(row[0]) and not is_missing(row[0])
