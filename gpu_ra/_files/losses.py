"""Loss files, wide or long, as named samples. Nothing is left out without a word."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import DataWarning, check_choice, check_count, naming
from gpu_ra._files.numbers import decimal_mark, is_blank, is_missing, is_number, parse
from gpu_ra._files.table import Layout, Table, folded, read_table, tidy
from gpu_ra._options import nearest
from gpu_ra._types import Floats, PathLike

FILE_OPTIONS = (
    "value",
    "by",
    "sheet",
    "delimiter",
    "decimal",
    "encoding",
    "header_row",
    "skip_missing",
)
_PLAIN = re.compile(r"[-+.eE0-9 ]*")
_LABEL = re.compile(r"(?i)(^|[ _])(id|no|nr|number|index|row|year|date|scenario)$")
_TOTAL = re.compile(r"(?i)\s*(grand\s+)?(totals?|sum|summe|gesamt|totaal|i alt)\b")
_PROBED_CELLS = 1000


class Risks(dict[str, Any]):
    """Marginals by name. ``notes`` says what was read, and what was left out and why."""

    def __init__(self, marginals: dict[str, Any] | None = None, notes: Sequence[str] = ()) -> None:
        super().__init__(marginals or {})
        self.notes = list(notes)


def read_losses(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    value: str | None = None,
    by: str | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    skip_missing: bool = False,
) -> Risks:
    """Samples from a CSV, TSV, Excel, Parquet or .npy file. docs/files.md gives the rules.

    Each numeric column is a risk or, given ``value`` and ``by``, each group is. ``columns``
    chooses among them. Names match whatever their case and spacing.

    >>> _ = Path("losses.csv").write_text("Fire;Flood\\n1,5;10\\n2,5;\\n")
    >>> {name: sample.tolist() for name, sample in read_losses("losses.csv").items()}
    {'Fire': [1.5, 2.5], 'Flood': [10.0]}
    """
    if (value is None) != (by is None):
        raise ValueError("--value and --by must be given together")
    decimal = decimal and check_choice(decimal, "decimal", (".", ","))
    header_row = header_row and check_count(header_row, "header_row")
    wanted = [columns] if isinstance(columns, str) else columns
    with naming(str(path)):
        table = read_table(Path(path), Layout(sheet, delimiter, decimal, encoding, header_row))
        reader = _Reader(table, decimal, skip_missing)
        samples = (
            reader.wide(wanted) if value is None or by is None else reader.long(value, by, wanted)
        )
    for doubt in reader.doubts:
        warnings.warn(f"{path}: {doubt}", DataWarning, stacklevel=2)
    used = _listed([f"{name} ({sample.size:,} values)" for name, sample in samples.items()])
    return Risks(
        samples,
        [*table.notes, f"used: {used}"]
        + [f"left out: {_listed(reader.unused)}"] * bool(reader.unused),
    )


def find(name: str, names: Sequence[str], kind: str) -> int:
    """The place of a name: exactly as written if possible, else whatever its case."""
    for fold in (tidy, folded):
        places = [k for k, other in enumerate(names) if fold(other) == fold(name)]
        if len(places) > 1:
            raise ValueError(f"more than one {kind} is named {name!r}; rename one")
        if places:
            return places[0]
    raise ValueError(f"it has no {kind} {name!r}, only {_listed(names)}{nearest(name, names)}")


class _Reader:
    def __init__(self, table: Table, decimal: str | None, skip_missing: bool) -> None:
        self._table, self._decimal, self._skip_missing = table, decimal, skip_missing
        self.unused: list[str] = []
        self.doubts = table.doubts

    def wide(self, wanted: Sequence[str] | None) -> dict[str, Floats]:
        names = self._table.names
        if wanted is None:
            reasons = [
                _unfit(name, cells) for name, cells in zip(names, self._table.columns, strict=True)
            ]
            chosen = [k for k, reason in enumerate(reasons) if not reason]
        else:
            reasons, chosen = (
                ["not chosen"] * len(names),
                [find(name, names, "column") for name in wanted],
            )
        labels = [name or f"column {k + 1}" for k, name in enumerate(names)]
        self.unused = [
            f"{labels[k]} ({reasons[k]})"
            for k in sorted(set(range(len(names))) - set(chosen))
            if names[k] or reasons[k] != "empty"
        ]
        if not chosen:
            raise ValueError(
                f"no column holds numbers: {_listed(self.unused)}; "
                "check --delimiter and --header-row"
            )
        if len({labels[k] for k in chosen}) < len(chosen):
            twice = next(
                labels[k] for k in chosen if [labels[j] for j in chosen].count(labels[k]) > 1
            )
            raise ValueError(
                f"more than one column is named {twice!r}; rename one, or choose each once"
            )
        values = self._numbers(chosen)
        self._doubt_totals([labels[k] for k in chosen], values)
        self.doubts += [
            f"{labels[k]!r} looks like a label, not a loss; "
            "choose risks with --columns, or --value and --by"
            for k in chosen
            if wanted is None and _LABEL.search(labels[k])
        ]
        return {
            labels[k]: self._sample(labels[k], column)
            for k, column in zip(chosen, values, strict=True)
        }

    def long(self, value: str, by: str, wanted: Sequence[str] | None) -> dict[str, Floats]:
        table = self._table
        places = [find(name, table.names, "column") for name in (value, by)]
        (numbers,) = self._numbers(places[:1], padded=False)
        groups: dict[str, list[float]] = defaultdict(list)
        spellings: dict[str, str] = {}
        for line, number, cell in zip(
            table.lines, numbers.tolist(), _as_list(table.columns[places[1]]), strict=False
        ):
            if number == number:
                if not (label := tidy(cell)):
                    raise ValueError(f"line {line} has a {value} but no {by}")
                groups[spellings.setdefault(folded(label), label)].append(number)
        if blank := int(np.isnan(numbers).sum()):
            self.doubts.append(f"{blank:,} row(s) with no {value} were skipped")
        names = sorted(groups, key=str.casefold)
        letters: dict[str, str] = {}
        for name in names:
            if (twin := letters.setdefault(re.sub(r"\W", "", folded(name)) or name, name)) != name:
                self.doubts.append(f"{twin!r} and {name!r} look alike, but are read as two risks")
        chosen = (
            names
            if wanted is None
            else [names[find(name, names, f"{by} group")] for name in wanted]
        )
        if not chosen:
            raise ValueError(f"column {value!r} is empty")
        self.unused = [f"{name} (not chosen)" for name in names if name not in chosen]
        self.unused += [
            f"{name} (other column)"
            for k, name in enumerate(table.names)
            if name and k not in places
        ]
        return {name: np.array(groups[name]) for name in chosen}

    def _numbers(self, chosen: Sequence[int], padded: bool = True) -> list[Floats]:
        """The chosen columns, with NaN where they are blank, and without any row of totals."""
        table = self._table
        texts = [table.columns[k] for k in chosen if isinstance(table.columns[k], list)]
        decimal = self._decimal or decimal_mark(texts, table.delimiter, table.notes)
        last = [cells[-1] for cells in table.columns if isinstance(cells, list)]
        labelled = len(table.lines) > 1 and any(
            isinstance(c, str) and _TOTAL.match(c) for c in last
        )
        values = [self._column(k, decimal, padded, len(table.lines) - labelled) for k in chosen]
        if labelled:
            totals = [parse(_as_list(table.columns[k][-1:])[0], decimal) for k in chosen]
            if not all(
                t is None or np.isclose(t, np.nansum(v), rtol=1e-3)
                for t, v in zip(totals, values, strict=True)
            ):
                return [self._column(k, decimal, padded, len(table.lines)) for k in chosen]
            table.notes.append(f"skipped the totals on line {table.lines[-1]}")
        elif len(table.lines) > 4 and all(
            v[-1] != 0 and np.isclose(v[-1], np.nansum(v[:-1]), rtol=1e-6) for v in values
        ):
            self.doubts.append(
                f"line {table.lines[-1]} is the sum of those above; if it is a total, remove it"
            )
        return values

    def _column(self, place: int, decimal: str, padded: bool, length: int) -> Floats:
        cells, name = self._table.columns[place][:length], self._table.names[place]
        if not isinstance(cells, list):
            values = np.array(cells.astype(np.float64).filled(np.nan))
        elif decimal == "." and (plain := _plain(cells)) is not None:
            values = plain
        else:
            values = np.array([parse(cell, decimal) for cell in cells], dtype=np.float64)
        end = np.flatnonzero(~np.isnan(values)).max(initial=-1) if padded else length
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = _as_list(cells[k : k + 1])[0]
            if is_blank(cell) or (is_missing(cell) and (k > end or self._skip_missing)):
                continue
            remedy = (
                "give --skip-missing to leave such cells out"
                if is_missing(cell)
                else (
                    f"the decimal mark is taken as {decimal!r} (--decimal)"
                    if isinstance(cell, str) and is_number(cell)
                    else "correct it, or see --columns and --header-row"
                )
            )
            raise ValueError(
                f"line {self._table.lines[k]}, column {name!r}: "
                f"{cell!r} is not a finite number; {remedy}"
            )
        return values

    def _sample(self, name: str, values: Floats) -> Floats:
        present = np.flatnonzero(~np.isnan(values))
        if present.size == 0:
            raise ValueError(f"column {name!r} is empty")
        if gaps := present[-1] + 1 - present.size:
            line = self._table.lines[int(np.isnan(values).argmax())]
            self.doubts.append(
                f"{name!r} has {gaps:,} empty cell(s) from line {line} on, "
                "which are skipped, not read as 0"
            )
        return values[present]

    def _doubt_totals(self, names: Sequence[str], values: Sequence[Floats]) -> None:
        if len(names) <= 2:
            return
        head = np.nan_to_num([column[:_PROBED_CELLS] for column in values])
        totals, sizes = head.sum(axis=0), abs(head).sum(axis=0)
        for name, column in zip(names, head, strict=True):
            close = abs(totals - 2 * column) <= 1e-3 * sizes + 1e-3 * abs(column).mean()
            if column.any() and close.mean() >= 0.95:
                self.doubts.append(
                    f"{name!r} is the sum of the other columns, so each loss is counted twice; "
                    "leave it out with --columns"
                )


def _unfit(name: str, cells: Any) -> str:
    """Why a column is not a risk, if it is not."""
    head = [c for c in _as_list(cells[:_PROBED_CELLS]) if not (is_blank(c) or is_missing(c))]
    head = head or [c for c in _as_list(cells) if not (is_blank(c) or is_missing(c))]
    if not head:
        return "empty"
    if 2 * sum(map(is_number, head)) < len(head):
        return f"not numbers, such as {str(next(c for c in head if not is_number(c)))[:20]!r}"
    if folded(name) in ("date", "datum", "dato", "timestamp"):
        return "dates"
    counting = len(head) > 1 and (np.diff([parse(cell, ".") or 0 for cell in head]) == 1).all()
    return "row numbers" if counting and re.fullmatch(r"|Unnamed: \d+", name) else ""


def _plain(cells: list[Any]) -> Floats | None:
    """The quick way, for a column of bare numbers."""
    try:
        return np.array(cells, dtype=np.float64) if _PLAIN.fullmatch("".join(cells)) else None
    except (TypeError, ValueError):
        return None


def _as_list(cells: Any) -> list[Any]:
    return cells if isinstance(cells, list) else list(cells.tolist())


def _listed(items: Sequence[str], most: int = 20) -> str:
    return ", ".join(items[:most]) + (
        f" and {len(items) - most:,} more" if len(items) > most else ""
    )
