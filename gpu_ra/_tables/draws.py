"""Whether columns look like draws of a loss, judged by their values. Names are only hints."""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpu_ra._tables import roles
from gpu_ra._tables.table import PROBED_CELLS, Table, listed
from gpu_ra._types import Floats

_GAINS = re.compile(
    r"\b(pnl|pn l|p (and |n )?l|profits?|returns?|rets?|gains?|income|earnings|surplus|results?"
    r"|performance|gewinn|ergebnis|rendite|rendement|résultat)\b(?! period)"
)
_CHANCES = re.compile(r"\b(pd|lgd|edf|default|prob\w*|recovery)\b")
_WHOLE = re.compile(r"\b(total|all|sum|aggregate|combined|overall|portfolio|gesamt)\b")
_LEAST_ROWS = 12  # fewer show no pattern
_MOST_FACTORS = 30  # columns among which a product is looked for
_YEARS = (1900, 2100)


def is_time(values: Floats) -> bool:
    """Whether whole numbers are years, dates, or the ticks of a clock."""
    head = values[:PROBED_CELLS]
    if not (head.size >= 5 and head[0] >= _YEARS[0] and (head % 1 == 0).all()):
        return False
    values = values[~np.isnan(values)]
    if values.min() < _YEARS[0] or values.max() > 1e19 or (values % 1).any() or not np.ptp(values):
        return False
    x, first, last = values.astype(np.uint64), *_YEARS

    def are(part: Any, low: int, high: int) -> bool:
        return bool(low <= part.min() and part.max() <= high)

    if are(x, first, last):  # a few years that repeat. Counts near 2,000 would spread much further
        n_years = np.unique(x).size
        return bool(np.ptp(x) < min(1.5 * n_years, 75) and 1.5 * n_years <= x.size >= _LEAST_ROWS)
    years, pairs = x % 10**4, (x // 10**6, x // 10**4 % 100)
    is_day = are(x // 10**4, first, last) and are(x // 100 % 100, 1, 12) and are(x % 100, 1, 31)
    is_day |= (
        are(years, first, last)
        and are(np.minimum(*pairs), 1, 12)
        and are(np.maximum(*pairs), 1, 31)
    )
    is_month = are(x // 100, first, last) and are(x % 100, 1, 12)
    is_quarter = are(x // 10, first, last) and are(x % 10, 1, 4) and x.size >= _LEAST_ROWS
    steps = np.diff(values.astype(np.float64)) * np.sign(values[-1] - values[0])
    # Spreadsheets count days from 1900, and Unix counts seconds, or parts of them, from 1970.
    ticks = are(x, 25_000, 60_000) or any(are(x, 10**k * 3, 10**k * 25) for k in (8, 11, 14, 17))
    is_clock = ticks and x.size >= _LEAST_ROWS and steps.min() > 0
    is_clock = is_clock and (abs(steps / np.median(steps) - 1) < 0.11).mean() > 0.7
    return bool(is_day or is_month or is_quarter or is_clock)


def suspicion(table: Table, risks: Sequence[int], others: Sequence[int]) -> str:
    """The likeliest reason that plain columns are no draws of losses, with its remedy.

    If the names bear it out too, the table is refused.
    """
    texts = [k for k in others if roles.not_numbers(table, k).startswith("not numbers")]
    head = np.array([table.raw(k)[:PROBED_CELLS] for k in risks], dtype=np.float64)
    found = (
        _across(table, risks, texts)
        or _loans(table, risks, others, texts, head)
        or _stacked(table, risks, texts, head)
    )
    head = head[:, np.isfinite(head).all(axis=0)]
    if found or head.shape[1] < _LEAST_ROWS:
        return found
    return _drivers(table, risks, head) or _levels(table, risks, head)


def sign(table: Table, names: Sequence[str], samples: Sequence[Floats]) -> Iterator[str]:
    """The sign cannot be seen in the values, so it is said wherever many are negative."""
    steps = (x[:: x.size // PROBED_CELLS + 1] for x in samples)
    signed = [name for name, x in zip(names, steps, strict=True) if (x < 0).mean() > 0.05]
    if signed:
        table.notes.append("many values are negative, and a positive value is read as a loss")
    if gains := [name for name in signed if _GAINS.search(roles.words(name))]:
        yield (
            f"{gains[0]!r} sounds like a gain, but a positive value is read as a loss; give "
            "--gains if a negative one is, or else --no-gains"
        )


def wholes(names: Sequence[str], curves: Sequence[Floats]) -> Iterator[str]:
    """A total's quantile is about between the root of its parts' squares and their sum."""
    if len(names) < 3 or len({x.size for x in curves}) > 1:
        return
    values = np.array([x[-PROBED_CELLS:] for x in curves], dtype=np.float64)
    k = int(values.sum(axis=1).argmax())
    own, parts = values[k], np.delete(values, k, axis=0)
    fits = (own >= 0.97 * np.hypot.reduce(parts)).all() and (own <= 1.02 * parts.sum(axis=0)).all()
    named = _WHOLE.search(roles.words(names[k])) and (own >= 0.97 * parts.max(axis=0)).all()
    if named or (fits and k in (0, len(names) - 1) and len(names) > 3):
        yield (
            f"{names[k]!r} seems to be the curve of the others' total, so each loss is counted "
            "twice; choose the risks with --columns"
        )


def _across(table: Table, risks: Sequence[int], texts: Sequence[int]) -> str:
    """A few labelled rows, under many numbered headings."""
    if len(risks) < max(_LEAST_ROWS, 2 * len(table.rows)):
        return ""
    stems = {re.sub(r"\d+", "", table.names[k]) for k in risks}
    is_named = roles.names_a_label(table.names[risks[-1]])
    labels = [str(x) for k in texts for x in table.cells(k)]
    is_labelled = len({re.sub(r"\d+", "", x) for x in labels}) > 1
    if len(stems) > 1 or not (is_labelled or is_named or (labels and stems == {""})):
        return ""
    message = (
        f"it has {len(table.rows):,} rows under {len(risks):,} numbered headings, so its scenarios "
        "seem to run across the top; give --transpose, or else choose the risks with --columns"
    )
    return _refused(message) if is_named else message


def _loans(
    table: Table, risks: Sequence[int], others: Sequence[int], texts: Sequence[int], head: Floats
) -> str:
    """Fractions beside amounts, with a label of its own on each row."""
    most = np.nan_to_num(head).max(axis=1)
    small = [k for k, x in zip(risks, most, strict=True) if 0 < x <= 1 and most.max() > 100]
    fractions = [
        k for k in small if (x := table.raw(k)).min() >= 0 and x.max() <= 1 and (x % 1).any()
    ]
    fractions += [k for k in others if roles.not_numbers(table, k) == "percentages"]
    named = [k for k in (*fractions, *risks) if _CHANCES.search(roles.words(table.names[k]))]
    named = [k for k in named if k in fractions or "%" in table.names[k]]
    keys = [k for k in others if k not in fractions and not _are_dates(table.cells(k, stop=3))]
    keys = [k for k in keys if k in texts or not (np.diff(table.raw(k)[:9]) == 1).all()]
    if not (named or (fractions and any(len({*table.cells(k)}) == len(head[0]) > 4 for k in keys))):
        return ""
    message = (
        f"{table.label((named or fractions)[0])!r} holds fractions beside amounts, so a row seems "
        "to be a loan or an event, not an outcome; for loans give --exposure, "
        "--default-probability and perhaps --loss-given-default, or else choose with --columns"
    )
    return _refused(message) if set(named) & set(risks) else message


def _stacked(table: Table, risks: Sequence[int], texts: Sequence[int], head: Floats) -> str:
    """A few labels that repeat, beside one column of numbers."""
    keys, value = [k for k in texts if not _are_dates(table.cells(k, stop=3))], risks[-1]
    if len(risks) == 2 and roles.in_equal_rounds(table.raw(risks[0])) and (head[1] % 1).any():
        keys = [risks[0]]
    elif len(risks) > 1:
        return ""
    sizes = {k: len(table.labels(k)[1]) for k in keys}
    if not (few := [k for k in keys if 1 < sizes[k] <= len(table.rows) / 4]):
        return ""
    by, name = (shlex.quote(table.label(k)) for k in (min(few, key=sizes.__getitem__), value))
    return (
        f"{table.label(value)!r} seems to stack several risks, which are read as one; give --value "
        f"{name} --by {by}, or --columns {name} if they are one"
    )


def _drivers(table: Table, risks: Sequence[int], head: Floats) -> str:
    """One column is the product of others, if their logarithms have a linear relation."""
    usable = np.flatnonzero(
        ((head > 0).mean(axis=1) > 0.2) & (head.min(axis=1) >= 0) & (np.ptp(head, axis=1) > 0)
    )
    if not 3 <= usable.size <= _MOST_FACTORS:
        return ""
    logs = np.log(head[usable][:, (head[usable] > 0).all(axis=0)])
    if logs.shape[1] < usable.size + 8:
        return ""
    vectors, sizes, _ = np.linalg.svd(logs - logs.mean(axis=1, keepdims=True), full_matrices=False)
    powers = vectors[:, -1] / abs(vectors[:, -1]).max()
    powers *= np.sign(powers.sum())
    whole, parts = (usable[powers.round() == x] for x in (-1, 1))
    is_exact = sizes[-1] < 0.03 * sizes[-2] and abs(powers - powers.round()).max() < 0.05
    if not (is_exact and whole.size == 1 and parts.size > 1):
        return ""
    factors = " and ".join(repr(table.label(risks[k])) for k in parts)
    chosen = shlex.quote(",".join(table.label(x) for k, x in enumerate(risks) if k not in parts))
    return (
        f"{table.label(risks[whole[0]])!r} is the product of {factors}, so those seem to be its "
        f"drivers and no risks; choose the risks, as in --columns {chosen}"
    )


def _levels(table: Table, risks: Sequence[int], head: Floats) -> str:
    """Each row is close to the one before, and further from those before that.

    In a table that is roughly sorted, a column is a trend with noise. Once the trend is taken off,
    that is no further.
    """
    steps, longer = np.diff(head), head[:, 4:] - head[:, :-4]
    near, far = (np.median(abs(x.T - np.median(x, axis=1)), axis=0) for x in (steps, longer))
    spread = np.median(abs(head - np.roll(head, head.shape[1] // 2, axis=1)), axis=1)
    turns = np.minimum((steps > 0).mean(axis=1), (steps < 0).mean(axis=1))
    is_sorted = (turns == 0) & (np.ptp(head, axis=1) > 0)
    total = np.diff(head.sum(axis=0))
    wanders = (
        (near < 0.4 * spread)
        & (far > 1.35 * near)
        & (turns > 0.42 - 1.3 / np.sqrt(head.shape[1]))
        & ((steps != 0).mean(axis=1) > 0.85)
    )
    # Among many columns, a few pass by chance.
    if (
        wanders.mean() < 0.3
        or head.shape[1] < 20
        or min((total > 0).sum(), (total < 0).sum()) == 0
        or is_sorted.any()
    ):
        wanders[:] = False
    for k in np.flatnonzero(is_sorted)[:_MOST_FACTORS] if not is_sorted.all() else ():
        rises = np.vstack([np.delete(head, k, axis=0), head[~is_sorted].sum(axis=0)])[:, 1:]
        wanders[k] = (abs(rises - steps[k]).mean(axis=1) < 0.01 * abs(steps[k]).mean()).any()
    names = [repr(table.label(risks[k])) for k in np.flatnonzero(wanders).tolist()]
    return bool(names) * (
        f"in {listed(names, 3)} each row is close to the one before, as with prices or a running "
        "total; give their changes, or choose the risks with --columns"
    )


def _are_dates(cells: Sequence[object]) -> bool:
    pattern = r"\d{1,4}[-/. ]\w{1,9}[-/. ]|\d{4}[-/ ]?[QM\d]\d?$|[A-Za-z]{3}[- ]\d{2,4}$"
    return all(re.match(pattern, str(cell)) for cell in cells)


def _refused(message: str) -> str:
    raise ValueError(message)
