"""CSV and its kin. A large file's layout comes from its ends, and Arrow parses it in blocks."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpu_ra._files import text
from gpu_ra._files.blocks import Body
from gpu_ra._files.grid import Layout, find_header, from_rows, is_comment
from gpu_ra._tables import cells, roles
from gpu_ra._tables.summaries import is_label
from gpu_ra._tables.table import Table

MAX_TEXT_BYTES = 2**30
_SMALL_BYTES = 2**19  # Python reads this in the time that Arrow takes to load
_BLOCK_BYTES = 2**21  # with less, Python's part in a block begins to tell
_END_BYTES = 2**14  # the blocks at the ends, where titles and totals stand, are this small
_HEAD_LINES = 250
_SPARE_ROWS = 1.1  # times those that the first lines suggest


def read_delimited(path: Path, layout: Layout) -> Table:
    notes: list[str] = []
    if (size := path.stat().st_size) <= _SMALL_BYTES:
        content = text.read_text(path, MAX_TEXT_BYTES, layout.encoding, notes)
        rows, delimiter = text.split_rows(content, layout.delimiter, layout.decimal)
        return from_rows(rows, layout.header_row, delimiter, notes)
    text.check_size(size, MAX_TEXT_BYTES, "bytes")
    with text.decoding():
        with path.open("rb") as file:
            encoding = layout.encoding or text.marked_encoding(file.read(_END_BYTES))
        try:
            return _read_large(path, encoding or "utf-8", layout, notes)
        except UnicodeDecodeError:
            if encoding:
                raise
        return _read_large(path, text.WESTERN, layout, [text.WESTERN_NOTE])


def _read_large(path: Path, encoding: str, layout: Layout, notes: list[str]) -> Table:
    blocks, head, rows = _blocks(path, encoding), "", list[list[str]]()
    for block in blocks:
        head += text.clean(block.decode())
        rows, delimiter = text.split_rows(head, layout.delimiter, layout.decimal)
        if sum(
            bool(row) and not (is_comment(row) or is_label(row[0])) for row in rows
        ) > _HEAD_LINES + (layout.header_row or 0):
            break
    header = find_header(rows, layout.header_row, notes)
    start = from_rows(rows, header.line, delimiter, [])
    labels = {cells.folded(name) for name in layout.labels}
    numeric = [
        k
        for k, name in enumerate(start.names)
        if cells.folded(name) not in labels and roles.not_numbers(start, k) in ("", "empty")
    ]
    known = [start.cells(k) for k in numeric]
    decimal = layout.decimal or cells.settled_mark(itertools.chain(*known))
    for sample in () if decimal else _marked_rows(path, encoding, delimiter, len(header.names)):
        for column, k in zip(known, numeric, strict=True):
            column += [row[k] for row in sample]
        if cells.settled_mark(row[k] for row in sample for k in numeric):
            break
    decimal = decimal or cells.decimal_mark(known, delimiter, notes)
    expected_rows = len(rows) * path.stat().st_size / len(head)
    body = Body(header, numeric, delimiter, decimal, int(_SPARE_ROWS * expected_rows))
    body.add_rows(rows[header.line :])
    body.add_blocks(blocks)
    return body.table(notes)


def _blocks(path: Path, encoding: str) -> Iterator[bytes]:
    """Whole lines in UTF-8, cut outside quotes. The blocks at either end are small."""
    decoder = codecs.getincrementaldecoder(encoding)()
    recode = codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig", "ascii")
    left, size, rest = path.stat().st_size, _END_BYTES, b""
    with path.open("rb") as file:
        while block := _lines(file, max(min(size, left - _END_BYTES), min(left, _END_BYTES), 1)):
            left, size = left - len(block), min(2 * size, _BLOCK_BYTES)
            block = rest + (decoder.decode(block, final=left <= 0).encode() if recode else block)
            cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            unclosed = b'"' in block and block.count(b'"', 0, cut) % 2
            if unclosed and len(block) < 2 * _BLOCK_BYTES:  # a longer wait means a stray quote
                cut = 0
            if left > 0 and cut:
                yield block[:cut]
            rest = block[cut:] if left > 0 else block
    if rest := rest.rstrip(b"\x1a"):
        yield rest


def _lines(file: BinaryIO, size: int) -> bytes:
    """So many bytes, and the rest of their line if that is near, so that none need be copied."""
    start = file.seek(size, io.SEEK_CUR) - size
    size += len(file.readline(_END_BYTES))
    file.seek(start)
    return file.read(size)


def _marked_rows(
    path: Path, encoding: str, delimiter: str, width: int
) -> Iterator[list[list[str]]]:
    """From each block, some rows that have a dot or a comma within a cell."""
    for block in _blocks(path, encoding):
        places = [block.find(mark) for mark in (b".", b'"' if delimiter == "," else b",")]
        if max(places) >= 0:
            start = block.rfind(b"\n", 0, min(place for place in places if place >= 0)) + 1
            lines = block[start : start + 16 * _END_BYTES].decode(errors="ignore").splitlines()
            rows = csv.reader(
                lines[:-1][:_HEAD_LINES] or lines, delimiter=delimiter, skipinitialspace=True
            )
            yield [row for row in rows if len(row) == width]
