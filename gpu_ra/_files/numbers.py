"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from typing import Any

MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "#nv"})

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
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    text = _CURRENCY.sub("", cell).strip().replace("−", "-")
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


def is_number(cell: Any) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: Any) -> bool:
    """Whether a cell says that it has no value, as opposed to being blank."""
    return cell.strip().lower() in MISSING if isinstance(cell, str) else cell != cell


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def decimal_mark(columns: Iterable[Iterable[Any]], delimiter: str, notes: list[str]) -> str:
    """The mark that some number settles. One such as 1,234 settles nothing."""
    doubtful = None
    for cell in (cell for column in columns for cell in column if isinstance(cell, str)):
        if "." in cell or "," in cell:
            with_point, with_comma = parse(cell, "."), parse(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            if with_point != with_comma and "," not in (doubtful or ""):
                doubtful = cell.strip()
    if doubtful is None or ("," not in doubtful and delimiter != ";"):
        return "."
    if delimiter != ",":
        raise ValueError(
            f"{doubtful!r} may have a decimal mark or a thousands separator, and no other number "
            "settles it; give --decimal . or --decimal ,"
        )
    notes.append(
        f"the comma in {doubtful!r} is read as a thousands separator; if not, give --decimal ,"
    )
    return "."
