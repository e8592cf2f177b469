"""``read_losses``: a file or a table of losses, of any shape, as named marginals."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import check_choice, check_count, check_flag, naming
from gpu_ra._files import shapes
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._files.loans import LOAN_OPTIONS, read_loans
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
    *("gains", "transpose"),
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
        self.aligned = self.gains = False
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
    gains: bool | None = None,
    transpose: bool = False,
    exposure: str | None = None,
    default_probability: str | None = None,
    loss_given_default: str | float | None = None,
    asset_correlation: str | float | None = None,
) -> Any:
    """Marginals from a CSV, TSV, Excel, Parquet or .npy file, or from a table in memory.

    Each numeric column is a risk or, given ``value`` and ``by``, each group is. ``columns``
    chooses among them. Names match whatever their case and spacing. docs/files.md gives the rules.
    The columns in ``labels`` are no risks, and are kept for ``factor`` and ``trusted`` to name.
    With ``gains`` a negative value is a loss, and with ``transpose`` each row is a risk. The last
    four arguments read a loan tape; an asset correlation gives states in place of ``Risks``.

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
    tape = exposure, default_probability, loss_given_default, asset_correlation
    loans, gains = dict(zip(LOAN_OPTIONS, tape, strict=True)), gains and check_flag(gains, "gains")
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
        if lines is not None:
            _keep_lines(table, lines)
        if check_flag(transpose, "transpose"):
            table, lines = table.transposed(_n_labels(table)), None
        chosen_by, wanted = (
            shapes.choose_rows(table, where),
            [columns] if isinstance(columns, str) else columns,
        )
        if all(x is None for x in loans.values()):
            risks: Any = _read(table, wanted, given, chosen_by, lines, labels, gains)
        elif others := [
            key for key, x in (given | {"columns": wanted, "gains": gains}).items() if x
        ]:
            raise ValueError(f"--{others[0].replace('_', '-')} does not apply to a loan tape")
        else:
            risks = read_loans(table, loans, lines is not None)
            (risks := Risks(risks) if isinstance(risks, dict) else risks).notes = table.notes
    risks.doubts = [f"{source}: {doubt}" for doubt in table.doubts]
    for doubt in risks.doubts:
        warn_caller(doubt)
    return risks


def _read(
    table: Table,
    wanted: Sequence[str] | None,
    given: dict[str, Any],
    chosen_by: set[int],
    lines: Any,
    labels: list[str],
    gains: bool | None,
) -> Risks:
    places = {name: find(name, table.names) for name in labels}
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
    selection.judge(groups, gains is not None or points, are_curves=points)
    if gains and points:
        raise ValueError("--gains does not apply to exceedance curves, which are of losses")
    if gains:
        table.notes.append("the values are gains, so their signs are turned: a loss is positive")
        groups = {name: x._replace(values=0.0 - x.values) for name, x in groups.items()}
    marginals = shape.marginals(table, groups)
    if not shape.helpers() and sum(x.size for x in marginals.values()) <= _COPIED_CELLS:
        marginals = {name: np.array(x, dtype=np.float64) for name, x in marginals.items()}
    used = listed([f"{name} ({group.values.size:,} values)" for name, group in groups.items()])
    left_out = [f"left out: {listed(selection.unused)}"] * bool(selection.unused)
    risks = Risks(marginals, [*table.notes, f"used: {used}", *left_out])
    plain = shape.value is None and not shape.helpers()
    whole = plain and all(group.values.size == len(table.rows) for group in groups.values())
    risks.aligned, risks.gains = whole or shape.period is not None, bool(gains)
    if labels and not whole:
        raise ValueError(f"labels such as {labels[0]!r} need a column for each risk, and no gaps")
    risks.labels = {name: table.row_labels(place) for name, place in places.items()}
    return risks


def _n_labels(table: Table) -> int:
    """How many of the first columns name the rows. A data frame's index is moved there."""
    for place in table.indices - {0}:
        table.names.insert(0, table.names.pop(place))
        table.columns.insert(0, table.columns.pop(place))
    places = range(len(table.names))
    return next((k for k in places if not roles.not_numbers(table, k).startswith("not num")), 0)


def _keep_lines(table: Table, lines: Any) -> None:
    text = lines if isinstance(lines, str) else ":".join(str(end or "") for end in lines)
    if not (ends := re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", text)):
        raise ValueError(
            f"--lines must be FIRST:LAST, either of which may be left out, not {lines!r}"
        )
    numbers = table.take(np.asarray(table.lines))
    table.keep((numbers >= int(ends[1] or 0)) & (numbers <= int(ends[2] or numbers[-1])))
