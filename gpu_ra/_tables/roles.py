"""What a column is for, told from its name and its content."""

import re

import numpy as np

from gpu_ra._tables import cells as rules
from gpu_ra._tables.table import PROBED_CELLS, Table
from gpu_ra._types import Floats

#: Names, as ``letters`` gives them. Those of Open Results Data come first.
NAMES = {
    "value": r"loss|meanloss",
    "by": r"summaryid",
    "event": r"event(id|no|number)?",
    "period": r"period(id|no|number)?",
    "year": r"(sim|simulation|simulated)?(year|trial)(id|no|number)?|sim|simulation(id)?",
    "period_weight": r"periodweight|yearweight",
    "weights": r"(scenario|event)?(probability|probabilities|prob|weights?|likelihood)"
    r"(pct|percent)?|wahrscheinlichkeit|probabilité",
    "rate": r"(event|annual)?(rate|frequency)",
    "return_period": r"returnperiod(s|years|yrs)?|rp|returntime",
    "exceedance": r"(annual)?(exceedance|exceedence)(probability|prob)?"
    r"|(probability|prob)ofexceed[ae]nce|[ao]?ep",
    "stack": r"sampleid|sampletype|epcalc|eptype|quantile|sidx|perspective|curvetype",
}
_COUNTED = (
    "trial|sim|simulation|iteration|iter|run|draw|path|sample|scenario|szenario|period|event|year"
    "|yr|jahr|quarter|month|week|day|hour|minute|row|rows|obs|observation|replicate|replication|rep"
    "|realisation|realization|seed|step|rank|level|unnamed|simulated"
)
_NUMBERING = "id|ids|no|nr|num|number|index|idx|key|code|seq|uid"
_LABEL = re.compile(rf"(.* )?({_NUMBERING})|(({_COUNTED}) ?)+({_NUMBERING}|names?|\d+)?|\d*")
_DATE = re.compile(r"(.* )?(date|datum|dato|timestamp)")
_LOSS = re.compile(r"loss|claim|amount|cost|risk|paid|damage|fire|flood|wind|quake|storm|motor")
#: A count this long is no accident. A shorter one may be a small example, and only warns.
_LONG_COUNT, _SHORT_COUNT = 12, 5
_LONG_ASCENT = 20  # rising whole numbers need more, as a short list of losses is often sorted


def named(table: Table, role: str) -> list[int]:
    """The columns whose names give them a role."""
    return [
        k for k, name in enumerate(table.names) if re.fullmatch(NAMES[role], rules.letters(name))
    ]


def not_numbers(table: Table, place: int) -> str:
    """Why a column does not hold amounts, if it does not."""
    head = list(filter(_telling, table.cells(place, stop=40)))
    if len(head) < 40 or not all(map(rules.is_number, head)):
        head = list(filter(_telling, table.cells(place)))
    if not head and len(table.rows) > PROBED_CELLS:
        head = list(filter(_telling, table.columns[place].labels()[1]))[:PROBED_CELLS]
    if not head:
        return "empty"
    if 2 * sum(map(rules.is_percentage, head)) > len(head):
        return "percentages"
    if 2 * sum(map(rules.is_number, head)) < len(head):
        return f"not numbers, such as {str(next(c for c in head if not rules.is_number(c)))[:20]!r}"
    return ""


def named_label(table: Table, place: int) -> str:
    """Why a numeric column is known to label its rows, if it is."""
    words = _words(table.names[place])
    if place in table.indices:
        return "row names"
    if _DATE.fullmatch(words):
        return "dates"
    if not (_LABEL.fullmatch(words) and (words == "" or not words.isdecimal())):
        return ""
    if not words and place > 0 and not table.names[place]:
        return "row numbers" if _counts(table.raw(place)) > 1 else ""
    if _whole(table.raw(place)):
        return "an identifier" if words else "row numbers"
    return ""


def doubt_name(table: Table, place: int) -> None:
    """Warn of a column that is taken as a risk in spite of its name."""
    if (words := _words(table.names[place])).strip("0123456789") and _LABEL.fullmatch(words):
        table.doubts.append(
            f"{table.label(place)!r} looks like a label, not a loss; "
            "choose risks with --columns, or --value and --by"
        )


def counters(table: Table, places: list[int]) -> list[int]:
    """The columns that count the rows, whatever their names. One that only may is refused."""
    lengths = {place: _counts(table.raw(place)) for place in places}
    if all(lengths.values()):  # then these are the data
        return []
    found = []
    for place, length in lengths.items():
        name, values = table.label(place), table.raw(place)
        remedy = "choose the risks with --columns"
        if length >= (2 if name == "X" and "Y" not in table.names else _LONG_COUNT):
            if _LOSS.search(rules.folded(name)):
                raise ValueError(
                    f"column {name!r} counts up by one, so it may not be a loss; {remedy}"
                )
            found.append(place)
            table.doubts.append(
                f"{name!r} only counts, so it is left out; if it is a loss, {remedy}"
            )
        elif length >= _SHORT_COUNT:
            table.doubts.append(f"{name!r} counts up by one; if it is no loss, {remedy}")
        elif place == 0 and _ascends(values) and not _LOSS.search(rules.folded(name)):
            sorted_too = any(_ascends(table.raw(other), strictly=False) for other in places[1:])
            if not sorted_too:
                raise ValueError(f"column {name!r} always rises, so it may number rows; {remedy}")
    return found


def _telling(cell: object) -> bool:
    return rules.says_something(cell) and not rules.is_dash(cell)


def _words(name: str) -> str:
    """A name as words in lower case, so that EventId is "event id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", rules.tidy(name))
    return (
        ""
        if re.fullmatch(r"\.\.\.\d+", spaced)
        else " ".join(re.findall(r"[^\W_]+", spaced.lower()))
    )


def _whole(values: Floats) -> bool:
    return not any((np.floor(part) < part).any() for part in (values[:PROBED_CELLS], values))


def _counts(values: Floats) -> int:
    """How many consecutive whole numbers a column runs through, in any order, or in even rounds."""
    if not _whole(values[:8]) or not _whole(values) or np.isnan(values).any():
        return 0
    span = float(values.max()) - float(values.min()) + 1
    if not 1 < span <= values.size:
        return 0
    times = np.bincount((values - values.min()).astype(np.int64))
    steps = np.diff(values.astype(np.float64))
    in_turn = (
        np.isin(steps, (0, 1)).all() or np.isin(steps, (1, 1 - span)).all() or (steps == -1).all()
    )
    shuffled = values.size >= _LONG_ASCENT and span == values.size
    return int(span) if times.all() and (in_turn or shuffled) else 0


def _ascends(values: Floats, strictly: bool = True) -> bool:
    if values.size < _LONG_ASCENT or (strictly and not _whole(values[:8])):
        return False
    rises = values[1:] > values[:-1] if strictly else values[1:] >= values[:-1]
    return bool(rises.all()) and (not strictly or _whole(values))
