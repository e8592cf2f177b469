"""Excel workbooks. calamine reads a sheet as a full rectangle, so its extent is looked at first."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np

from gpu_ra._extras import require
from gpu_ra._files.grid import Layout, from_rows
from gpu_ra._files.text import check_size
from gpu_ra._options import nearest
from gpu_ra._tables.cells import folded, is_number
from gpu_ra._tables.table import Table, listed

MAX_UNPACKED_BYTES = 2**31
MAX_SHEET_CELLS = 2**27
_FAR_ROWS, _FAR_COLUMNS = 1000, 50  # empty ones, beyond which a cell is no part of the table
_MOST_STRAYS = 100
_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_DIMENSION = re.compile(rb"<(?:\w+:)?dimension [^>]*/>")


def read_workbook(path: Path, layout: Layout) -> Table:
    calamine, doubts = require("python_calamine", "files"), list[str]()
    content = _inspected(path, doubts) if zipfile.is_zipfile(path) else path.read_bytes()
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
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
    table = from_rows(sheets[name], layout.header_row, "", notes)
    table.doubts += doubts
    return table


def _inspected(path: Path, doubts: list[str]) -> bytes:
    """The workbook without its stray cells. calamine reads errors as blanks, so note those too."""
    with zipfile.ZipFile(path) as archive:
        check_size(
            sum(x.file_size for x in archive.infolist()), MAX_UNPACKED_BYTES, "bytes unpacked"
        )
        trimmed = {}
        for name in filter(re.compile(r".*worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            content, sheet = archive.read(name), Path(name).stem
            if b't="e"' in content and (cell := re.search(rb'c r="(\w+)"[^>]* t="e"', content)):
                where = f"{cell[1].decode()} of {sheet}"
                doubts.append(
                    f"cells with errors such as #DIV/0!, from {where}, are taken as empty"
                )
            if strays := _strays(content):
                doubts.append(f"left out {listed(strays)} of {sheet}, far from all other cells")
                pattern = rf'<((?:\w+:)?c)\b[^>]*?\br="(?:{"|".join(strays)})".*?</\1>'
                trimmed[name] = re.sub(
                    pattern.encode(), b"", _DIMENSION.sub(b"", content), flags=re.S
                )
        if not trimmed:
            return path.read_bytes()
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
            for name in archive.namelist():
                rewritten.writestr(name, trimmed.get(name) or archive.read(name))
    return copy.getvalue()


def _strays(content: bytes) -> list[str]:
    """The few cells that lie far beyond all others. What remains must be within the limit."""
    if not (cells := _CELL.findall(content)):
        return []
    number = {
        x: sum((c - 64) * 26**k for k, c in enumerate(x[::-1])) for x in {x for x, _ in cells}
    }
    columns, rows = np.array([(number[column], int(row)) for column, row in cells]).T
    far = np.zeros(len(cells), dtype=bool)
    for places, distance in ((rows, _FAR_ROWS), (columns, _FAR_COLUMNS)):
        used = np.unique(places)
        for edge in used[:-1][np.diff(used) > distance]:
            if (places > edge).sum() <= min(_MOST_STRAYS, (len(cells) - 1) // 2):
                far |= places > edge
    size = int(rows[~far].max(initial=0)) * int(columns[~far].max(initial=0))
    check_size(size, MAX_SHEET_CELLS, "cells in a sheet's rectangle")
    return [b"".join(cells[k]).decode() for k in np.flatnonzero(far)]
