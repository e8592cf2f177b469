"""``read_losses``: a file or a table of losses, of any shape, as named marginals."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import check_choice, check_count, naming
from gpu_ra._files import shapes
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._tables import roles
from gpu_ra._tables.frames import from_frame, is_frame
from gpu_ra._tables.samples import Selection
from gpu_ra._tables.table import Table, find, listed
from gpu_ra._warnings import warn_caller

FILE_OPTIONS = (
    *(
        "value",
        "by",
        "weights",
        "rest",
        "period",
        "periods",
        "return_period",
        "exceedance",
        "where",
    ),
    *("sheet", "delimiter", "decimal", "encoding", "header_row", "lines", "skip_missing"),
)
_COPIED_CELLS = 2**23  # more are left in the type and the place that they have


class Risks(dict[str, Any]):
    """Marginals by name. ``notes`` says what was read, and what was left out and why.

    ``aligned`` is whether the samples' k-th values stood in one row, or one period. ``labels`` has
    the columns that were read as labels of those rows.
    """

    def __init__(self, marginals: dict[str, Any] | None = None, notes: Sequence[str] = ()) -> None:
        super().__init__(marginals or {})
        self.notes = list(notes)
        self.doubts: list[str] = []  #: what reading it warned of
        self.aligned = False
        self.labels: dict[str, Any] = {}


def read_losses(
    path: Any,
    *,
    columns: Sequence[str] | None = None,
    value: str | None = None,
    by: str | None = None,
    weights: str | None = None,
    rest: str | None = None,
    period: str | None = None,
    periods: int | None = None,
    return_period: str | None = None,
    exceedance: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    lines: str | tuple[int | None, int | None] | None = None,
    skip_missing: bool = False,
    labels: Sequence[str] = (),
) -> Risks:
    """Marginals from a CSV, TSV, Excel, Parquet or .npy file, or from a table in memory.

    Each numeric column is a risk or, given ``value`` and ``by``, each group is. ``columns``
    chooses among them. Names match whatever their case and spacing. docs/files.md gives the rules.
    The columns in ``labels`` are no risks, and are kept for ``factor`` and ``trusted`` to name.

    >>> _ = Path("losses.csv").write_text("Fire;Flood\\n1,5;10\\n2,5;\\n")
    >>> {name: sample.tolist() for name, sample in read_losses("losses.csv").items()}
    {'Fire': [1.5, 2.5], 'Flood': [10.0]}
    """
    given = {
        "value": value,
        "by": by,
        "weights": weights,
        "period": period,
        "return_period": return_period,
        "exceedance": exceedance,
        "periods": None if periods is None else check_count(periods, "periods"),
        "rest": rest and check_choice(rest, "rest", shapes.RESTS),
    }
    decimal = decimal and check_choice(decimal, "decimal", (".", ","))
    header_row = header_row and check_count(header_row, "header_row")
    labels = [labels] if isinstance(labels, str) else list(labels)
    layout = Layout(
        sheet, delimiter, decimal, encoding, header_row, (by, *labels) if by else tuple(labels)
    )
    source = "the table" if is_frame(path) else os.fspath(path)
    with naming(source):
        table = from_frame(path) if is_frame(path) else read_table(Path(path), layout)
        table.doubts += layout.unused(("decimal",), "a table in memory") if is_frame(path) else []
        table.decimal, table.skip_missing = decimal or table.decimal, skip_missing
        risks = _read(
            table, [columns] if isinstance(columns, str) else columns, given, where, lines, labels
        )
    risks.doubts = [f"{source}: {doubt}" for doubt in table.doubts]
    for doubt in risks.doubts:
        warn_caller(doubt)
    return risks


def _read(
    table: Table,
    wanted: Sequence[str] | None,
    given: dict[str, Any],
    where: Any,
    lines: Any,
    labels: list[str],
) -> Risks:
    if lines is not None:
        _keep_lines(table, lines)
    places = {name: find(name, table.names) for name in labels}
    chosen_by = shapes.choose_rows(table, where)
    shape = shapes.Shape.of(table, given, [*(wanted or ()), *labels])
    alone = shape.helpers() or not given["value"]
    if (shape.value is None) != (shape.by is None) and (shape.value is None or not alone):
        raise ValueError("--value and --by must be given together")
    described = (
        chosen_by | shape.describers(table) if wanted is None and shape.value is None else set()
    )
    points = shape.return_period is not None or shape.exceedance is not None
    selection = Selection(
        table,
        wanted,
        shape.value,
        shape.by,
        shape.helpers(),
        described,
        labelled=lines is None,
        unlabelled=lines is None and not points,
        labels=places.values(),
    )
    shapes.refuse_pooling(table, shape)
    if not shape.helpers():
        selection.refuse_other_kinds([role for role, name in given.items() if name])
    if shape.helpers() or roles.named(table, "event"):
        selection.refuse_other_columns()
    groups = selection.wide(shape.period is not None) if shape.value is None else selection.long()
    if not (shape.helpers() or given["period"]):
        selection.refuse_periods(groups)
    marginals = shape.marginals(table, groups)
    if not shape.helpers() and sum(x.size for x in marginals.values()) <= _COPIED_CELLS:
        marginals = {name: np.array(x, dtype=np.float64) for name, x in marginals.items()}
    used = listed([f"{name} ({group.values.size:,} values)" for name, group in groups.items()])
    left_out = [f"left out: {listed(selection.unused)}"] * bool(selection.unused)
    risks = Risks(marginals, [*table.notes, f"used: {used}", *left_out])
    plain = shape.value is None and not shape.helpers()
    whole = plain and all(group.values.size == len(table.rows) for group in groups.values())
    risks.aligned = whole or shape.period is not None
    if labels and not whole:
        raise ValueError(f"labels such as {labels[0]!r} need a column for each risk, and no gaps")
    risks.labels = {name: table.row_labels(place) for name, place in places.items()}
    return risks


def _keep_lines(table: Table, lines: Any) -> None:
    text = lines if isinstance(lines, str) else ":".join(str(end or "") for end in lines)
    if not (ends := re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", text)):
        raise ValueError(
            f"--lines must be FIRST:LAST, either of which may be left out, not {lines!r}"
        )
    numbers = table.take(np.asarray(table.lines))
    table.keep((numbers >= int(ends[1] or 0)) & (numbers <= int(ends[2] or numbers[-1])))
