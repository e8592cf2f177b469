"""The body of a large delimited file, gathered a block at a time.

Arrow parses a block of bare numbers at once. A block with other cells comes as text, of which only
the distinct odd cells reach Python; and one with ragged lines is split as a small file would be.
"""

import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from gpu_ra._engine.host import get_num_threads
from gpu_ra._files import text
from gpu_ra._files.grid import Header, check_width, is_comment, is_remark, is_rule
from gpu_ra._tables import cells
from gpu_ra._tables.columns import Column, Numbers, Words
from gpu_ra._tables.table import Table
from gpu_ra._types import Floats, Mask

_MAX_THREADS = 4  # more would wait for the one that gathers


class Body:
    """The ``numeric`` columns are held as numbers. There is room for ``n_rows`` at first."""

    def __init__(
        self, header: Header, numeric: list[int], delimiter: str, decimal: str, n_rows: int
    ) -> None:
        import pyarrow.compute
        import pyarrow.csv

        self._arrow = pyarrow
        self._pool = pyarrow.system_memory_pool()  # it reserves no more than it uses
        self._header, self._delimiter, self._decimal = header, delimiter, decimal
        self._values = {k: np.empty(n_rows) for k in numeric}
        self._others: dict[int, dict[int, Any]] = {k: {} for k in numeric}
        self._words: dict[int, list[Any]] = {
            k: [] for k in range(len(header.names)) if k not in self._values
        }
        self._filled: list[Mask] = []
        self._starts_with_rule = False
        self._size, self._dashes = 0, Counter[int]()

    def add_blocks(self, blocks: Iterable[bytes]) -> None:
        """Threads parse a few blocks ahead, as Arrow needs no lock."""
        n_threads = min(get_num_threads(), _MAX_THREADS)
        with ThreadPoolExecutor(n_threads, thread_name_prefix="gpu_ra") as pool:
            ahead = ((block, pool.submit(self._by_arrow, block)) for block in blocks)
            waiting = deque(itertools.islice(ahead, n_threads + 1))
            while waiting:
                block, parsed = waiting.popleft()
                if (columns := parsed.result()) is not None:
                    self._add(columns)
                else:
                    content, before = text.clean(block.decode()), self._header.line + self._size
                    self.add_rows(text.split_rows(content, self._delimiter, None, before)[0])
                waiting.extend(itertools.islice(ahead, 1))

    def add_rows(self, rows: list[list[str]]) -> None:
        width = len(self._header.names)
        rows = [[] if is_comment(row) else row for row in rows]
        if not self._size:
            self._starts_with_rule = is_rule(next(filter(any, rows), []))
        for line, row in enumerate(rows, self._header.line + self._size + 1):
            check_width(row, line, self._header)
        columns = zip(*((row + [""] * width)[:width] for row in rows), strict=True)
        self._add([self._arrow.chunked_array([column], "string") for column in columns])

    def table(self, notes: list[str]) -> Table:
        columns: list[Column] = [
            Numbers(self._values[k][: self._size], self._others[k], nan=None)
            if k in self._values
            else Words(self._arrow.chunked_array(self._words[k], "string"))
            for k in range(len(self._header.names))
        ]
        first, names, filled = (
            self._header.line + 1,
            self._header.names,
            np.concatenate(self._filled),
        )
        notes += [f"a dash in {names[k]!r} is read as 0" for k in sorted(+self._dashes)]
        while is_remark(
            [x.cells([last := self._size - 1 - int(filled[::-1].argmax())])[0] for x in columns]
        ):
            filled[last] = False
            notes.append(f"skipped the remark on line {first + last}")
        table = Table(names, columns, range(first, first + self._size), self._delimiter, notes)
        table.indices, table.decimal = self._header.indices, self._decimal
        table.keep(filled)
        table.rule = max(self._dashes.values(), default=0) == 1 and self._starts_with_rule
        return table

    def _by_arrow(self, block: bytes) -> Any:
        """The block's columns, unless it has something that Arrow would read differently."""
        spaced = b'"' in block and (b'" ' in block or f'{self._delimiter} "'.encode() in block)
        spaced |= self._delimiter == " " and bool(re.search(rb"(?m)^ |  ", block))
        if not (spaced or b"\0" in block or (b"#" in block and re.search(rb"(?m)^\s*#", block))):
            for bare in (True, False):
                with suppress(self._arrow.ArrowInvalid):
                    return self._parse(block, bare).columns
        return None

    def _parse(self, block: bytes, bare: bool) -> Any:
        csv, names = self._arrow.csv, [str(k) for k in range(len(self._header.names))]
        types = {
            name: "float64" if bare and int(name) in self._values else "string" for name in names
        }
        return csv.read_csv(
            self._arrow.py_buffer(block),
            csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=self._delimiter,
                newlines_in_values=b'"' in block,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=self._decimal),
            self._pool,
        )

    def _add(self, columns: list[Any]) -> None:
        size, compute = len(columns[0]), self._arrow.compute
        filled, rows = np.zeros(size, dtype=bool), slice(self._size, self._size + size)
        for k, column in enumerate(columns):
            if k in self._words:
                self._words[k] += column.chunks
                filled |= compute.utf8_length(compute.utf8_trim_whitespace(column)).to_numpy() > 0
                continue
            if rows.stop > self._values[k].size:
                self._values[k] = np.append(
                    self._values[k][: rows.start], np.empty(size + rows.stop // 4)
                )
            values, others = (
                self._from_text(k, column) if column.type == "string" else _from_floats(column)
            )
            self._values[k][rows] = values
            self._others[k] |= {self._size + row: cell for row, cell in others.items()}
            if not filled.all():
                filled |= ~np.isnan(values)
                filled[list(others)] = True
        self._filled.append(filled)
        self._size += size

    def _from_text(self, place: int, column: Any) -> tuple[Floats, dict[int, Any]]:
        compute, point, group = self._arrow.compute, self._decimal, ".,".replace(self._decimal, "")
        column = compute.utf8_trim_whitespace(column)
        pattern = rf"^-?(\d+|[1-9]\d?\d?([{group}]\d\d\d)+)([{point}]\d*)?([eE][-+]?\d\d?)?$"
        plain = compute.match_substring_regex(column, pattern)
        digits = compute.replace_substring(compute.replace_substring(column, group, ""), ",", ".")
        values = np.array(compute.if_else(plain, digits, None).cast("float64").to_numpy())
        if not (rows := np.flatnonzero(np.isnan(values))).size:
            return values, {}
        codes, distinct = Words(column.take(rows)).labels()
        values[rows] = np.array([cells.parse(cell, point) for cell in distinct], dtype=np.float64)[
            codes
        ]
        self._dashes[place] += np.array([*map(cells.is_dash, distinct)])[codes].sum()
        odd = np.isnan(values[rows]) & np.array(distinct, dtype=object).astype(bool)[codes]
        return values, {
            row: distinct[code]
            for row, code in zip(rows[odd].tolist(), codes[odd].tolist(), strict=True)
        }


def _from_floats(column: Any) -> tuple[Floats, dict[int, Any]]:
    """Arrow reads the word NaN as a number, and an empty cell as null."""
    values = column.to_numpy()
    if np.count_nonzero(np.isnan(values)) == column.null_count:
        return values, {}
    rows = np.flatnonzero(np.isnan(values) & column.is_valid().to_numpy())
    return values, dict.fromkeys(rows.tolist(), "NaN")
