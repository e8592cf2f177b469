"""From a file's bytes to its text, and from delimited text to rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpu_ra._tables.cells import is_number

WESTERN = "cp1252"
WESTERN_NOTE = "not UTF-8, so read as Windows-1252; if names look wrong, give --encoding"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"  # the comma comes last, as it may be part of a number
_SNIFFED_LINES = 200
_COMMENT = re.compile(r"(?<![^\r\n])#[ #!][^\r\n]*")


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(f"it has {size:,} {what} or more, and the limit is {limit:,}")


def read_text(path: Path, limit: int, encoding: str | None, notes: list[str]) -> str:
    check_size(path.stat().st_size, limit, "bytes")
    with path.open("rb") as file:
        data = file.read(path.stat().st_size or limit + 1)  # a pipe has no size
    check_size(len(data), limit, "bytes")
    with decoding():
        encoding = encoding or marked_encoding(data[:4096])
        try:
            return clean(data.decode(encoding or "utf-8"))
        except UnicodeDecodeError:
            if encoding:
                raise
        notes.append(WESTERN_NOTE)
        return clean(data.decode(WESTERN))


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's start shows. Without one it is UTF-8, or else ``WESTERN``."""
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except (UnicodeError, LookupError) as error:
        if isinstance(error, KeyError | IndexError):
            raise
        raise ValueError(f"it cannot be read as text ({error}); give its --encoding") from None


def clean(text: str) -> str:
    if "\0" in text:
        raise ValueError("it is not text, nor xlsx, Parquet or .npy")
    return text.lstrip("\ufeff").rstrip("\x1a")


def split_rows(
    text: str, delimiter: str | None, decimal: str | None, lines_before: int = 0
) -> tuple[list[list[str]], str]:
    """A row for every line, blank ones too, and the delimiter that was used."""
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _sniff(text, decimal)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, or 'tab', not {delimiter!r}")
    text = (
        _COMMENT.sub(lambda line: line[0].replace('"', ""), text)
        if '"' in text and "#" in text
        else text
    )
    text = re.sub(r'"[ ]+(?=[,;|\t\r\n]|$)', '"', text) if '" ' in text else text
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        return list(reader), delimiter
    except csv.Error as error:
        raise ValueError(
            f"line {lines_before + reader.line_num} has broken quoting or a huge field ({error})"
        ) from None


def _sniff(text: str, decimal: str | None) -> str:
    unquoted = re.sub(r'"[^"]*"', "", _COMMENT.sub("", text[: 2**22]))
    lines = list(itertools.islice(filter(str.strip, unquoted.splitlines()), _SNIFFED_LINES))
    counts = {mark: Counter(line.count(mark) for line in lines) for mark in _DELIMITERS}
    for mark in _DELIMITERS:
        if counts[mark][0] < len(lines) / 2:
            break
    else:  # short columns leave most lines with one value
        mark = next(
            (mark for mark in _DELIMITERS if len(counts[mark]) > 1 or not counts[mark][0]), ","
        )
    if counts[mark][0] == len(lines) and re.match(r'\s*"[^"]*" "', text):
        return " "  # R's default quotes its names, and parts them by spaces
    if counts[mark][0] == len(lines):
        rows = [line for line in lines if sum(map(is_number, line.split())) > 1]
        # A space may also group a number's thousands.
        if 2 * len(rows) >= len(lines) and not all(map(is_number, rows)):
            return " "
    quoted_commas = re.search(r'"[-\d. ]+,\d', text[: 2**16])
    return (
        ";"
        if mark == decimal == "," and not quoted_commas and "," not in "".join(lines[:1])
        else mark
    )
