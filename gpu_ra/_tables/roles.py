"""What a column is for, told from its name and its content."""

import re
from functools import lru_cache

import numpy as np

from gpu_ra._tables import cells as rules
from gpu_ra._tables.layouts import LAYOUTS, Known
from gpu_ra._tables.table import PROBED_CELLS, Table
from gpu_ra._types import Floats

#: Names in any layout, with their words run together and without their units.
NAMES = {
    "value": r"loss|meanloss",
    "by": r"summaryid",
    "event": r"(event|evt|ev|storm|rupture)(id|no|number|num)|event",
    "period": r"period(id|no|number)?",
    "year": r"(sim|simulation|simulated|model|loss|event|occ)?(year|yr|jahr|trial|iteration|iter)"
    r"(id|no|number|num|index)?|sim(ulation)?(id|no|number)?",
    "period_weight": r"periodweight|yearweight",
    "weights": r"(scenario|event)?(probability|probabilities|prob|weights?|likelihood)"
    r"|wahrscheinlichkeit|probabilité",
    "rate": r"(event|annual|ann|mean|m|occ|occurrence|poisson)*(rate|freq|frequency|lambda)",
    "return_period": r"(return|ret|rtn|recurrence)(period|per|time|interval)s?|rp|ari|1in[xn]?",
    "exceedance": r"(annual|ann)?(exceed[ae]nce|exceed|exc)(probability|prob)?"
    r"|(probability|prob)(of)?exceed[ae]nce|[ao]?ep|poe",
    "level": r"percentiles?|pctl|quantile|confidence(level)?|cdf|cum(ulative)?prob(ability)?",
    "stack": r"sampleid|sampletype|epcalc|eptype|quantile|sidx|perspective|curvetype",
}
_UNITS = re.compile(r"[(\[].*[)\]]")
_UNIT_WORDS = re.compile(r"(?<=\w)( in| per)? (years?|yrs?|y|a|pa|annum|pct|percent)$")
_POINT = re.compile(r"(?:1\W*in\W*|1 ?[:/] ?|rp\W*|p)?([\d.,' ]+%?)\W*(?:y[a-z]*|a|th)?\W*", re.I)
_COUNTED = (
    "trial|sim|simulation|iteration|iter|run|draw|path|sample|scenario|szenario|period|event|year"
    "|yr|jahr|quarter|month|week|day|hour|minute|row|rows|obs|observation|replicate|replication|rep"
    "|realisation|realization|seed|step|rank|level|unnamed|simulated"
)
_NUMBERING = "id|ids|no|nr|num|number|index|idx|key|code|seq|uid"
_LABEL = re.compile(rf"(.* )?({_NUMBERING})|(({_COUNTED}) ?)+({_NUMBERING}|names?|\d+)?|\d*")
_DATE = re.compile(r"(.* )?(date|datum|dato|timestamp)")
LOSS = re.compile(r"loss|claim|amount|cost|risk|paid|damage|fire|flood|wind|quake|storm|motor")
#: A count this long is no accident. A shorter one may be a small example, and only warns.
_LONG_COUNT, _SHORT_COUNT = 12, 5
_LONG_ASCENT = 20  # rising whole numbers need more, as a short list of losses is often sorted


def layout(table: Table) -> Known | None:
    names = [key for key, _ in _keys(tuple(table.names))]
    for known in LAYOUTS:
        if all(any(re.fullmatch(mark, name) for name in names) for mark in known.marks):
            return known
    return None


def named(table: Table, role: str) -> list[int]:
    """The columns whose names give them a role: in a known layout, and else in any table."""
    keys, own = _keys(tuple(table.names)), known.roles if (known := layout(table)) else {}
    if role == "value" and own:
        return [k for name in own[role].split("|") for k, key in enumerate(keys) if key[0] == name]
    given = {k: x for x in own for k, key in enumerate(keys) if re.fullmatch(own[x], key[0])}
    pattern = re.compile(NAMES.get(role, "(?!)"))
    return [
        k
        for k, key in enumerate(keys)
        if (
            given[k] == role
            if k in given
            else any(map(pattern.fullmatch, key[: 1 + (role != "value")]))
        )
    ]


def points(table: Table, place: int, stop: int | None = None) -> Floats:
    """A column's numbers, also where they are written as "10 yr", "1 in 10" or "90%"."""
    values = np.array(table.raw(place, percentages=True)[:stop], dtype=np.float64)
    for row in np.flatnonzero(np.isnan(values))[:PROBED_CELLS]:
        if not (found := _POINT.fullmatch(rules.tidy(table.cells(place, row, row + 1)[0]))):
            break
        values[row] = rules.parse_percentage(found[1].strip(), table.decimal or ".") or np.nan
    return values


@lru_cache(maxsize=4)
def _keys(names: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each name's letters, and those that are left without its units."""
    bare = (_UNIT_WORDS.sub("", words(_UNITS.sub(" ", name))) for name in names)
    return [(rules.letters(x), rules.letters(y)) for x, y in zip(names, bare, strict=True)]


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
    name = words(table.names[place])
    if place in table.indices:
        return "row names"
    if _DATE.fullmatch(name):
        return "dates"
    if not _LABEL.fullmatch(name) or name.isdecimal():
        return ""
    if not name and place > 0 and not table.names[place]:
        return "row numbers" if _counts(table.raw(place)) > 1 else ""
    if _whole(table.raw(place)):
        return "an identifier" if name else "row numbers"
    return ""


def names_a_label(name: str) -> bool:
    return bool((text := words(name)).strip("0123456789") and _LABEL.fullmatch(text))


def in_equal_rounds(values: Floats) -> bool:
    """Whether a column counts through a few codes, each of which stands equally often."""
    return _counts(values) > 1 and not np.ptp(np.unique(values, return_counts=True)[1])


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
            if LOSS.search(rules.folded(name)):
                raise ValueError(
                    f"column {name!r} counts up by one, so it may not be a loss; {remedy}"
                )
            found.append(place)
            table.doubts.append(
                f"{name!r} only counts, so it is left out; if it is a loss, {remedy}"
            )
        elif length >= _SHORT_COUNT:
            table.doubts.append(f"{name!r} counts up by one; if it is no loss, {remedy}")
        elif place == 0 and _is_key(values) and not LOSS.search(rules.folded(name)):
            sorted_too = any(_ascends(table.raw(other)) for other in places[1:])
            if not sorted_too:
                raise ValueError(
                    f"column {name!r} always rises, so it may number rows or periods; "
                    f"give --period, or {remedy}"
                )
    return found


def _telling(cell: object) -> bool:
    return rules.says_something(cell) and not rules.is_dash(cell)


def words(name: str) -> str:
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
    return int(span) if times.all() and (in_turn or shuffled) and _is_even(values) else 0


def _is_regular(values: Floats) -> bool:
    """The gaps between sorted draws of a loss are ragged, and widen towards its tail."""
    gaps = np.diff(values[:PROBED_CELLS].astype(np.float64))
    return _is_even(values) or bool(abs(np.diff(gaps)).mean() < 0.3 * gaps.mean())


def _is_even(values: Floats) -> bool:
    """Keys fill their range evenly. Sorted losses and counts crowd into a part of it."""
    ranked = np.sort(values[:: values.size // PROBED_CELLS + 1]).astype(np.float64)
    shares = (ranked - ranked[0] + 0.5) / (ranked[-1] - ranked[0] + 1)
    middles = (np.searchsorted(ranked, ranked) + np.searchsorted(ranked, ranked, "right")) / 2
    distance = abs(shares - middles / ranked.size).max()
    # A key that starts at 1, or with a year, is given more room.
    is_likely = ranked[0] == 1 or 1900 < ranked[0] < 2100
    return bool(distance < max((1.3 if is_likely else 0.6) / np.sqrt(ranked.size), 0.05))


def _ascends(values: Floats) -> bool:
    return values.size >= _LONG_ASCENT and bool((values[1:] >= values[:-1]).all())


def _is_key(values: Floats) -> bool:
    """Whole numbers that never fall, and either always rise or start like a count."""
    if not (_whole(values[:8]) and _ascends(values) and _whole(values)):
        return False
    rises = np.count_nonzero(values[1:] > values[:-1])
    return bool(
        (rises == values.size - 1 and _is_regular(values))
        or (rises > 4 and 0 < values[0] <= values[-1] <= 20 * rises and _is_even(values))
    )
