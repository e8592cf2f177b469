"""A table's losses by risk, wide or long. Nothing is left out without a word."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._tables import cells as rules
from gpu_ra._tables import roles, summaries
from gpu_ra._tables.table import PROBED_CELLS, Table, find, listed
from gpu_ra._types import Floats

_SHAPES = {
    "weights": "probabilities, so the rows are not equally likely; give --weights",
    "period_weight": "the weights of periods; give --period",
    "return_period": "return periods, so the rows are quantiles; give --return-period",
    "exceedance": "exceedance probabilities, so the rows are quantiles; give --exceedance",
    "rate": "the rates of events, so a row is not a year's loss; build each risk with compound",
}


class Group(NamedTuple):
    """One risk's losses, and which of the table's rows in use they stand in."""

    rows: Any
    values: Floats


class Selection:
    """Makes a table ready: it settles the decimal mark, and drops the rows that are not losses.

    ``wanted`` are the risks asked for by name. In long form, ``value`` and ``by`` are columns.
    The numbers of ``helpers`` will be needed too; the ``described`` columns are not risks. The next
    two arguments say which kinds of summary row to look for. ``labels`` are read by the caller.
    """

    def __init__(
        self,
        table: Table,
        wanted: Sequence[str] | None,
        value: int | None = None,
        by: int | None = None,
        helpers: Collection[int] = (),
        described: Collection[int] = (),
        labelled: bool = True,
        unlabelled: bool = True,
        labels: Collection[int] = (),
    ) -> None:
        self.table, self._wanted, self._value, self._by = table, wanted, value, by
        self.helpers = set(helpers)  #: the columns that say something about the losses
        self._labels = set(labels)
        self.unused: list[str] = []
        self.explicit = wanted is not None or value is not None
        if value is not None:
            self._reasons = {value: ""}
        elif wanted is not None:
            self._reasons = {find(name, table.names): "" for name in wanted}
        else:
            others = (k for k in range(len(table.names)) if k not in {*self.helpers, *labels})
            self._reasons = {k: roles.not_numbers(table, k) for k in others}
            self._reasons |= dict.fromkeys(described, "it describes the rows")
        texts = [table.columns[k].texts() for k in (*self.numeric(), *self.helpers)]
        table.decimal = table.decimal or rules.decimal_mark(texts, table.delimiter, table.notes)
        if not self.explicit:
            self._reasons |= {k: roles.named_label(table, k) for k in self.numeric()}
        if labelled:
            summaries.refuse_a_rule(table)
            summaries.skip_labelled(table, self.numeric(), by)
        if unlabelled:
            summaries.skip_unlabelled(table, self.numeric())
        if not self.explicit:  # a summary may have hidden that a column is whole numbers
            self._reasons |= {k: roles.named_label(table, k) for k in self.numeric()}

    def numeric(self) -> list[int]:
        """The columns that are so far taken for losses."""
        return [k for k, reason in self._reasons.items() if not reason and k not in self.helpers]

    def left_out(self, reason: str) -> list[int]:
        return [k for k, own in self._reasons.items() if own == reason]

    def refuse_other_shapes(self, declined: Collection[str] = ()) -> None:
        """Refuse a column that would give the rows another meaning, and has not been given one."""
        table = self.table
        for role, meaning in _SHAPES.items():
            for place in (
                ()
                if role.replace("period_weight", "period") in declined
                else roles.named(table, role)
            ):
                if self.explicit and not self._reasons.get(place, "other"):
                    continue
                if np.isnan(values := table.raw(place, percentages=True)).all():
                    continue
                if (
                    role in ("exceedance", "rate")
                    and np.nanmax(values) > 1
                    and "%" not in table.names[place]
                ):
                    continue
                message = f"column {table.label(place)!r} seems to hold {meaning}"
                if not self.explicit:
                    raise ValueError(f"{message}, or else choose the risks with --columns")
                table.doubts.append(message)
        for place in (
            roles.named(table, "weights") if "weights" in declined and not self.explicit else ()
        ):
            self._reasons[place] = "weights, ignored as asked"
        for place in self.numeric() if not self.explicit and len(self.numeric()) > 1 else ():
            head = table.raw(place)[:PROBED_CELLS]
            if 0 <= head.min() <= head.max() < 1 and abs(table.raw(place).sum() - 1) < 1e-6:
                raise ValueError(
                    f"column {table.label(place)!r} sums to 1, as probabilities do; "
                    "give --weights, or else choose the risks with --columns"
                )
        for place in roles.named(table, "period") + roles.named(table, "year"):
            events = roles.named(table, "event")
            if (
                "period" not in declined
                and place not in self._labels
                and self._has_gaps_or_repeats(place, bool(events))
            ):
                message = f"column {table.label(place)!r} seems to give the period of each event"
                remedy = f"give --period {table.names[place]} and --periods N"
                if self._wanted is None and (events or not self.explicit):
                    raise ValueError(
                        f"{message}; {remedy}, or --period none if each row is a whole outcome"
                    )
                table.doubts += [f"{message}; to add them up, {remedy}"] * bool(events)

    def wide(self, blank_is_zero: bool = False) -> dict[str, Group]:
        table = self.table
        if not self.explicit:
            self._reasons |= dict.fromkeys(roles.counters(table, self.numeric()), "a counter")
        chosen = self.numeric()
        self._account(chosen, "not chosen")
        if not chosen:
            percentages = self.left_out("percentages")
            remedy = (
                "to take them as fractions, give --columns"
                if percentages
                else "check --delimiter, --header-row and --columns"
            )
            raise ValueError(f"no column holds losses: {listed(self.unused)}; {remedy}")
        labels = [table.label(k) for k in chosen]
        if len(set(labels)) < len(self._wanted or labels):
            twice = Counter(self._wanted or labels).most_common(1)[0][0]
            raise ValueError(
                f"more than one column is named {twice!r}; rename one, or choose each once"
            )
        values = [self._losses(k, padded=True) for k in chosen]
        _doubt_totals(table, labels, values)
        for place in () if self.explicit else chosen:
            roles.doubt_name(table, place)
        return {
            label: self._present(place, column, blank_is_zero)
            for label, place, column in zip(labels, chosen, values, strict=True)
        }

    def long(self) -> dict[str, Group]:
        table, value, by = self.table, self._value, self._by
        assert value is not None
        numbers, name = self._losses(value, padded=False), table.label(value)
        rows = np.flatnonzero(~np.isnan(numbers))
        if not rows.size:
            raise ValueError(f"column {name!r} is empty")
        if blank := numbers.size - rows.size:
            table.doubts.append(f"{blank:,} row(s) with no {name} were skipped")
        codes, labels = (np.zeros(numbers.size, int), [name]) if by is None else table.labels(by)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        parts = np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
        groups = {labels[codes[part[0]]]: part for part in parts}
        if by is not None and "" in groups:
            line = table.line(groups[""][0])
            raise ValueError(f"line {line} has a {name.lower()} but no {table.label(by).lower()}")
        chosen = self._choose_groups(sorted(groups, key=str.casefold))
        self._account([value] if by is None else [value, by], "other column")
        return {
            name: Group(groups[name], numbers[groups[name]].astype(np.float64)) for name in chosen
        }

    def _choose_groups(self, names: list[str]) -> list[str]:
        spellings: dict[str, str] = {}
        for name in names:
            if (
                twin := spellings.setdefault(re.sub(r"\W", "", rules.folded(name)) or name, name)
            ) != name:
                self.table.doubts.append(
                    f"{twin!r} and {name!r} look alike, but are read as two risks"
                )
        if self._wanted is not None:
            chosen = [names[find(name, names, "group")] for name in self._wanted]
        elif len(names) > 1 and (
            totals := [n for n in names if rules.letters(n) in ("total", "grandtotal")]
        ):
            raise ValueError(
                f"the group {totals[0]!r} may sum up the others; choose the risks with --columns"
            )
        else:
            chosen = names
        self.unused += [f"{name} (not chosen)" for name in sorted(set(names) - set(chosen))]
        return chosen

    def _account(self, used: Collection[int], otherwise: str) -> None:
        for place in sorted(
            set(range(len(self.table.names))) - {*used, *self.helpers, *self._labels}
        ):
            reason = self._reasons.get(place) or otherwise
            silent = reason == "empty" or (
                place in self.table.indices and reason.startswith("not numbers")
            )
            if self.table.names[place] or not silent:
                self.unused.append(f"{self.table.label(place)} ({reason})")

    def _losses(self, place: int, padded: bool) -> Floats:
        table = self.table
        percentages = self.explicit and roles.not_numbers(table, place) == "percentages"
        if percentages:
            table.notes.append(f"the percentages in {table.label(place)!r} are read as fractions")
        if table.columns[place].matching(rules.DASH):
            table.notes.append(f"a dash in {table.label(place)!r} is read as 0")
        return table.numbers(place, padded, percentages)

    def _present(self, place: int, values: Floats, blank_is_zero: bool) -> Group:
        table = self.table
        if table.columns[place].finite or not (blank := np.isnan(values)).any():
            return Group(slice(None), values)
        if not (rows := np.flatnonzero(~blank)).size:
            raise ValueError(f"column {table.label(place)!r} is empty")
        if (gaps := rows[-1] + 1 - rows.size) and not blank_is_zero:
            table.doubts.append(
                f"{table.label(place)!r} has {gaps:,} empty cell(s) from line "
                f"{table.line(blank.argmax())} on, which are skipped, not read as 0"
            )
        return Group(rows, values[rows])

    def _has_gaps_or_repeats(self, place: int, by_event: bool) -> bool:
        """Whether a column of periods fails to list each once. Trials may have been filtered."""
        values = self.table.raw(place)
        if not (by_event or self._reasons.get(place) == "an identifier") or np.isnan(values).any():
            return False
        distinct, periods = (
            np.unique(values),
            by_event or place in roles.named(self.table, "period"),
        )
        skips = periods and np.ptp(distinct) >= distinct.size and (by_event or distinct[0] < 1900)
        return bool(1 < distinct.size < values.size or skips)


def _doubt_totals(table: Table, names: Sequence[str], values: Sequence[Floats]) -> None:
    if len(names) <= 2:
        return
    head = np.nan_to_num(np.array([column[:PROBED_CELLS] for column in values], dtype=np.float64))
    totals, sizes = head.sum(axis=0), abs(head).sum(axis=0)
    for name, column in zip(names, head, strict=True):
        close = abs(totals - 2 * column) <= 1e-3 * sizes + 1e-3 * abs(column).mean()
        if column.any() and close.mean() >= 0.95:
            table.doubts.append(
                f"{name!r} is the sum of the other columns, so each loss is counted twice; "
                "leave it out with --columns"
            )
