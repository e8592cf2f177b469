"""A table's losses by risk, wide or long. Nothing is left out without a word."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._tables import cells as rules
from gpu_ra._tables import draws, kinds, roles, summaries
from gpu_ra._tables.table import PROBED_CELLS, Table, find, listed
from gpu_ra._types import Floats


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
        self._suspected: list[str] = []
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
        if self.helpers:
            summaries.skip_padding(table, [*self.numeric(), *self.helpers])
        if labelled:
            summaries.skip_headings(table, [*self.numeric(), *self.helpers])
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

    def refuse_other_kinds(self, declined: Collection[str] = ()) -> None:
        """The rows are to be plain samples. Refuse whatever gives them another meaning."""
        table, remedy = self.table, "or else choose the risks with --columns"
        for place, message in kinds.named_kinds(table, declined):
            if not self.explicit:
                raise ValueError(f"{message}, {remedy}")
            table.doubts += [message] * bool(self._reasons.get(place, "other"))
        if self.explicit:
            return
        ignored = roles.named(table, "weights") if "weights" in declined else []
        spare = [k for k, reason in self._reasons.items() if reason and k not in ignored]
        self._reasons |= dict.fromkeys(ignored, "weights, ignored as asked")
        for message in kinds.shown_kinds(table, self.numeric(), spare):
            raise ValueError(f"{message}, {remedy}")

    def refuse_periods(self, groups: dict[str, Group]) -> None:
        """A key that repeats or skips is a period, and a row with an event's id is an event."""
        table, events = self.table, roles.named(self.table, "event")
        rows = [x.rows for x in groups.values()] if self._by is not None else [slice(None)]
        keys = {*roles.named(table, "period"), *roles.named(table, "year")} - {
            self._by,
            *self._labels,
        }
        for place in sorted(keys - {*self.numeric()}):
            if not (fault := kinds.period_fault(table, place, rows)):
                continue
            message = (
                f"column {table.label(place)!r} {fault}, so it seems to give the period of each "
                f"event; give --period {shlex.quote(table.names[place])} and --periods N, or "
                "--period none if each row is a whole outcome"
            )
            calendar = 1900 < table.raw(place).min() <= table.raw(place).max() < 2200
            if calendar and self.explicit and not events:  # claims, each with its year
                continue
            # Trials may have been filtered, and history may have years that were not recorded.
            timed = re.search("period|y(ea)?r|jahr", rules.letters(table.names[place]))
            if self._wanted is None and (events or fault == "repeats" or (timed and not calendar)):
                raise ValueError(message)
            if timed or fault == "repeats" or (np.diff(table.raw(place)) >= 0).all():
                table.doubts.append(message)
        counted = events and self._value is None and (np.diff(table.raw(events[0])) == 1).all()
        if events and not (counted or keys or table.doubts or self._labels):
            table.doubts.append(
                f"{table.label(events[0])!r} says that a row is an event, not a year; give "
                "--period or --weights, use compound, or give --period none if each row is a "
                "whole outcome"
            )

    def refuse_other_columns(self) -> None:
        """Beside events, periods or curves, a column is a risk only if it looks like money."""
        table, found = (
            self.table,
            {} if self.explicit else kinds.not_money(self.table, self.numeric()),
        )
        self._reasons |= found
        for place, reason in found.items():
            if reason != "a time":
                chosen = shlex.quote(",".join(map(table.label, self.numeric())) or "NAMES")
                raise ValueError(
                    f"column {table.label(place)!r} may be no loss, as {reason}; "
                    f"choose the risks, as in --columns {chosen}"
                )

    def wide(self, blank_is_zero: bool = False) -> dict[str, Group]:
        table = self.table
        if not self.explicit:
            self._reasons |= dict.fromkeys(roles.counters(table, self.numeric()), "a counter")
            times = [k for k in self.numeric() if draws.is_time(table.raw(k))]
            times = times if len(times) < len(self.numeric()) else []
            self._reasons |= dict.fromkeys(times, "dates or years")
            self._suspected += [
                f"{table.label(k)!r} holds dates or years, so it is left out; give --period "
                f"{shlex.quote(table.label(k))} to add up its rows, or choose with --columns"
                for k in times
            ]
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
        self._doubt_sums(labels, values, "columns")
        return {
            label: self._present(place, column, blank_is_zero)
            for label, place, column in zip(labels, chosen, values, strict=True)
        }

    def judge(self, groups: dict[str, Group], knows_sign: bool, are_curves: bool = False) -> bool:
        """Say in one message all that makes these losses doubtful. Give whether there was any."""
        table, risks, found = self.table, self.numeric(), self._suspected
        names, samples = list(groups), [group.values for group in groups.values()]
        if not self.explicit:
            others = [k for k, reason in self._reasons.items() if reason not in ("", "empty")]
            is_plain = not self.helpers
            if is_plain and (cause := draws.suspicion(table, risks, others)):
                found = [cause]
            elif labels := [repr(name) for name in names if roles.names_a_label(name)]:
                found.append(
                    f"{listed(labels, 3)} looks like a label, not a loss; "
                    "choose risks with --columns, or --value and --by"
                )
        if are_curves and self._wanted is None and not found:
            found += draws.wholes(names, samples)
        if not knows_sign:
            headings = names if self._value is None else [table.label(self._value)] * len(names)
            found += draws.sign(table, headings, samples)
        table.doubts += [". Also, ".join(found)] * bool(found)
        return bool(found)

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
        keys = [
            k for role in ("event", "period", "year") for k in roles.named(table, role) if k != by
        ]
        if len(chosen) > 2 and (keys or len({groups[name].size for name in chosen}) == 1):
            key = table.labels(keys[0])[0].clip(max=PROBED_CELLS) if keys else None
            parts = [groups[name] for name in chosen]
            totals: list[Any] = [
                numbers[x] if key is None else np.bincount(key[x], numbers[x], key.max() + 1)
                for x in parts
            ]
            self._doubt_sums(chosen, totals, "groups")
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

    def _doubt_sums(self, names: Sequence[str], values: Sequence[Floats], kind: str) -> None:
        self._suspected += [
            f"{name!r} is the sum of the other {kind}, or of some, so each loss is counted twice; "
            "leave it out with --columns"
            for name in kinds.sums(names, values)
        ]
