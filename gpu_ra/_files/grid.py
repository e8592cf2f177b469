"""From rows of cells to a table: which line has the names, and which lines are only remarks."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._laws.portfolio import default_names
from gpu_ra._tables.cells import (
    is_blank,
    is_dash,
    is_missing,
    is_number,
    is_percentage,
    parse,
    says_something,
    tidy,
)
from gpu_ra._tables.columns import Cells
from gpu_ra._tables.summaries import is_label
from gpu_ra._tables.table import Table

_SCANNED_ROWS = 200


@dataclass(frozen=True)
class Layout:
    """The options that say how a file is laid out. ``None`` means to find out."""

    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    labels: tuple[str, ...] = ()  #: the columns that are to stay text, even if they look numeric

    def unused(self, used: Collection[str], kind: str) -> list[str]:
        """A warning for each option that was given, and is not among those ``used``."""
        given = [key for key, x in vars(self).items() if x is not None and key != "labels"]
        return [f"--{x.replace('_', '-')} does not apply to {kind}" for x in given if x not in used]


class Header(NamedTuple):
    line: int  #: 0 if there are no names
    names: list[str]
    indices: set[int]


def from_rows(
    rows: list[list[Any]], header_row: int | None, delimiter: str, notes: list[str]
) -> Table:
    header = find_header(rows, header_row, notes)
    lines = [k + 1 for k in range(header.line, len(rows)) if not all(map(is_blank, rows[k]))]
    if comments := sum(is_comment(rows[line - 1]) for line in lines):
        notes.append(f"skipped {comments:,} comment line(s)")
        lines = [line for line in lines if not is_comment(rows[line - 1])]
    while len(lines) > 1 and is_remark(rows[lines[-1] - 1]):
        notes.append(f"skipped the remark on line {lines.pop()}")
    if not lines:
        raise ValueError("it has names but no values")
    body = [rows[line - 1] for line in lines]
    names = header.names if header.line else list(default_names(max(map(len, body))))
    if delimiter == " " and any(names[max(map(len, body)) :]):
        raise ValueError(f"line {header.line} has more names than values; quote any with spaces")
    for line, row in zip(lines, body, strict=True):
        check_width(row, line, header._replace(names=names))
    columns = list(itertools.zip_longest(*body))
    columns += [(None,) * len(body)] * (len(names) - len(columns))
    return Table(
        names,
        [Cells(x) for x in columns[: len(names)]],
        lines,
        delimiter,
        notes,
        indices=header.indices,
        rule=is_rule(body[0]) and not any(is_dash(cell) for row in body[1:] for cell in row),
    )


def find_header(rows: list[list[Any]], header_row: int | None, notes: list[str]) -> Header:
    """The names, from the first rows of a file."""
    filled = ((k + 1, row) for k, row in enumerate(rows) if not all(map(is_blank, row)))
    if not (first := next(filled, None)):
        raise ValueError("it is empty")
    scanned = [first]
    while is_comment(scanned[-1][1]) and (following := next(filled, None)):
        scanned.append(following)
    n_comments = len(scanned) - 1
    scanned += itertools.islice(filled, _SCANNED_ROWS)
    if n_comments and (last := scanned[n_comments - 1][1])[0] == "#":
        del last[: len(last) == len(scanned[n_comments][1]) + 1]  # spaces parted it from the names
    if header_row is None:
        header_row = _names_line(scanned[n_comments:], scanned[n_comments - 1 : n_comments])
    elif header_row and (header_row > len(rows) or all(map(is_blank, rows[header_row - 1]))):
        raise ValueError(f"--header-row is {header_row}, and that line is empty")
    if titles := sum(line < header_row for line, _ in scanned):
        notes.append(f"skipped {titles} title line(s) above the names on line {header_row}")
    if not header_row:
        return Header(
            0, list(default_names(max(len(row) for _, row in scanned[n_comments:]))), set()
        )
    names = [tidy(cell) for cell in rows[header_row - 1]]
    if _has_row_names(len(names), [row for line, row in scanned if line > header_row]):
        return Header(header_row, ["", *names], {0})
    return Header(header_row, names, set())


def check_width(row: list[Any], line: int, header: Header) -> None:
    if len(row) > len(header.names):
        named = max(k for k, name in enumerate(header.names) if name) + 1
        if not all(map(is_blank, row[named:])):
            raise ValueError(_too_wide(line, header.line))


def is_comment(row: list[Any]) -> bool:
    return (
        bool(row)
        and isinstance(row[0], str)
        and bool(re.match(r"\s*#(?!\d|[A-Z/0]+[!?]|N/?[AV]\b)", row[0]))
    )


class _Line(NamedTuple):
    """Which cells of a line hold numbers, and which hold words."""

    number: int
    numbers: set[int]
    words: set[int]
    summary: bool

    @classmethod
    def of(cls, number: int, row: list[Any]) -> "_Line":
        numbers = {k for k, cell in enumerate(row) if is_number(cell) or is_percentage(cell)}
        words = {k for k, cell in enumerate(row) if k not in numbers and says_something(cell)}
        return cls(number, numbers, words, bool(numbers) and any(map(is_label, row[:2])))

    def spans(self, used: set[int], shift: int = 0) -> bool:
        filled = {k + shift for k in self.numbers | self.words}
        return used - {min(used)} <= filled and len(filled) + shift >= min(len(used), 2)


def _names_line(rows: list[tuple[int, list[Any]]], comment: list[tuple[int, list[Any]]]) -> int:
    """The first line of words that spans the values, or the ``comment`` before them; else 0."""
    lines = [_Line.of(*row) for row in rows]
    if not (data := [line for line in lines if line.numbers]):
        return lines[0].number
    used = set.union(*(line.numbers for line in data[len(data) // 2 :]))
    for k, line in enumerate(lines):
        following = lines[min(k + 1, len(lines) - 1)]
        if line.numbers & used and not line.words & used:
            # A setting such as "Trials,1000", or a total, may stand above the names.
            later = any(other.spans(used) and not other.numbers for other in lines[k + 1 : k + 20])
            if later and (line.summary or (line.words and not used <= line.numbers)):
                continue
            break
        row_names = _has_row_names(len(rows[k][1]), [row for _, row in rows[k + 1 :]])
        setting = len(line.words) == len(line.numbers) == 1 and not (following.numbers >= used)
        if line.summary or setting:
            continue
        if line.spans(used, row_names) and (
            following.numbers or len(following.words) <= len(line.numbers | line.words)
        ):
            return line.number
    if k > 0 and not all(line.summary for line in lines[:k]):
        widest = max(lines, key=lambda line: len(line.numbers))
        raise ValueError(_too_wide(widest.number, lines[k - 1].number))
    if (
        comment
        and len(comment[0][1]) == len(rows[0][1])
        and not (names := _Line.of(*comment[0])).numbers
    ):
        return names.number
    labels = [parse(rows[k][1][place], ".") or 0.0 for place in sorted(line.numbers)]
    counting = len(labels) > 1 and (np.diff(labels) == 1).all()
    if counting and len(labels) > max(2 * len(lines), 12) and line.words:  # numbered scenarios
        return line.number
    if counting and (labels[0] in (0, 1) or 1900 < labels[0] < 2200):
        raise ValueError(
            f"line {line.number} may be names or values; give --header-row {line.number}, "
            "or --header-row 0 if there are no names"
        )
    return 0


def _has_row_names(n_names: int, body: list[list[Any]]) -> bool:
    """R gives its row names no heading, so every line has one cell more than there are names."""
    firsts = [row[0] for row in body]
    if (
        len(body) < 3
        or any(len(row) != n_names + 1 for row in body)
        or len(set(firsts)) < len(body)
    ):
        return False
    if all(is_blank(row[-1]) for row in body):
        return False
    numbers = [parse(cell, ".") for cell in firsts]
    if None in numbers:
        return not any(map(is_number, firsts))
    # A decimal comma in the one column would look the same, but for the order.
    steps = np.diff(np.array(numbers, dtype=np.float64))
    return bool((steps == 1).all() and numbers[0] == 1) or bool(
        len(body) >= 10 and n_names > 1 and all(str(x).isdecimal() for x in firsts)
    )


def _too_wide(line: int, header_row: int) -> str:
    return (
        f"line {line} has more values than there are names on line {header_row}; if numbers "
        "hold commas, quote them or give --decimal , and otherwise give --delimiter or --header-row"
    )


def is_rule(row: list[Any]) -> bool:
    """Dashes alone. They may underline the names, or be a line of zeros."""
    return any(map(is_dash, row)) and all(is_dash(cell) or is_blank(cell) for cell in row)


def is_remark(row: list[Any]) -> bool:
    """A footnote: one cell, of words."""
    cells = [cell for cell in row if not is_blank(cell)]
    words = isinstance(row[0], str) and re.match(r"\s*(#|[^\W\d]{2,}\S*\s+\S)", row[0])
    return len(cells) == 1 and bool(words) and not is_number(row[0]) and not is_missing(row[0])
