"""Numbers and names as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "#nv"})
ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#wert!", "#zahl!"})
DASH = "^[^0-9a-z]*[-–—−][^0-9a-z]*$"  # how accounting formats show 0
_DASHES = frozenset({"-", "--", "–", "—", "−"})

_BARE = {point: re.compile(rf"-?\d+[{point}]?\d*", re.ASCII) for point in ".,"}
_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|DKK|SEK|NOK|JPY|kr\.?)(?![a-z])")
_PATTERNS = {
    point: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{group}{_SPACES}])(?:\d{{2,3}}\1)*\d{{3}})"
        rf"(?:{re.escape(point)}\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for point, group in ((".", ","), (",", "."))
}


def parse(cell: Any, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark; ``None`` if it is not one."""
    if not isinstance(cell, str):
        return (
            float(cell) if isinstance(cell, Real | Decimal) and not isinstance(cell, bool) else None
        )
    if _BARE[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    if is_dash(cell):
        return 0.0
    text = _CURRENCY.sub("", cell).strip().replace("−", "-")
    if text.strip("()") == "000" != cell.strip():  # a unit, such as EUR 000
        return None
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-") and text[0] != "-":
        text = f"-{text[:-1]}"
    sign, text = (text[0], text[1:].lstrip()) if text.startswith(("-", "+")) else ("", text)
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    try:
        return float(sign + text.replace(match[1] or "_", "").replace(",", "."))
    except ValueError:
        return None


def parse_percentage(cell: Any, decimal: str) -> float | None:
    """The same, but 5% is 0.05."""
    if not (isinstance(cell, str) and "%" in cell):
        return parse(cell, decimal)
    number = parse(cell.replace("%", "", 1), decimal)
    return None if number is None else float(Decimal(repr(number)) / 100)


def is_percentage(cell: Any) -> bool:
    return isinstance(cell, str) and "%" in cell and is_number(cell.replace("%", "", 1))


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and _CURRENCY.sub("", cell).strip() in _DASHES


def is_error(cell: Any) -> bool:
    """Whether a cell holds a spreadsheet's error, such as #DIV/0!."""
    return isinstance(cell, str) and cell.strip().lower() in ERRORS


def is_number(cell: Any) -> bool:
    if isinstance(cell, str) and _BARE[","].fullmatch(cell):
        return True
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: Any) -> bool:
    """Whether a cell says that it has no value, as opposed to being blank."""
    return (
        cell.strip().lower() in MISSING
        if isinstance(cell, str)
        else isinstance(cell, float) and cell != cell
    )


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def says_something(cell: Any) -> bool:
    return not (is_blank(cell) or is_missing(cell) or is_error(cell))


def settled_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark that some number settles. One such as 1,234 settles nothing."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            with_point, with_comma = parse_percentage(cell, "."), parse_percentage(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
    return None


def decimal_mark(columns: Sequence[Sequence[Any]], delimiter: str, notes: list[str]) -> str:
    """The mark that the numbers settle, or else the one that commas between the cells imply."""
    if mark := settled_mark(cell for column in columns for cell in column):
        return mark
    for mark, other in (",.", ".,"):
        for column in columns:
            texts = [cell.strip() for cell in column if isinstance(cell, str) and is_number(cell)]
            if not (doubtful := next((text for text in texts if mark in text), None)):
                continue
            # Decimals are printed to one length, or without their last zeros. Groups are not.
            ragged = mark == "." and any(mark not in text and parse(text, other) for text in texts)
            if delimiter != "," or ragged:
                raise ValueError(
                    f"{doubtful!r} may have a decimal mark or a thousands separator, and no other "
                    "number settles it; give --decimal . or --decimal ,"
                )
            meaning = "a thousands separator" if mark == "," else "a decimal point"
            word = "comma" if mark == "," else "dot"
            notes.append(
                f"the {word} in {doubtful!r} is read as {meaning}; if not, give --decimal ,"
            )
            return "."
    return "."


def tidy(name: Any) -> str:
    """A name without stray spaces, in one Unicode spelling. A spreadsheet's 2019.0 is 2019."""
    whole = isinstance(name, float) and name.is_integer()
    text = "" if name is None else str(int(name) if whole else name)
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def folded(name: Any) -> str:
    """What two names share if they differ only in case, spacing or the width of their letters."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def letters(name: Any) -> str:
    """A name in lower case with no spaces or signs, so that Period_Weight is PeriodWeight."""
    return re.sub(r"[\W_]", "", folded(name))
