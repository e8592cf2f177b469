"""pandas, Polars and Arrow tables, read by the same rules as files."""

import json
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._tables.columns import Cells, Column, Numbers, from_arrow, from_numpy
from gpu_ra._tables.samples import Selection
from gpu_ra._tables.table import Table, find, listed
from gpu_ra._warnings import warn_caller


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns")


def column_names(frame: Any) -> list[str]:
    return [str(name) for name in getattr(frame, "column_names", frame.columns)]


def from_frame(frame: Any) -> Table:
    if hasattr(frame, "iloc"):
        names = [str(name) for name in frame.columns]
        columns = [_from_pandas(series) for _, series in frame.items()]
        if frame.index.dtype.kind not in "OU":
            return Table(names, columns, range(1, len(frame) + 1))
        columns.append(Cells(frame.index.tolist()))  # which may say that a row is a total
        return Table([*names, ""], columns, range(1, len(frame) + 1), indices={len(names)})
    import pyarrow

    arrow = frame.to_arrow() if hasattr(frame, "to_arrow") else pyarrow.table(frame)
    columns = [x.cast("int8") if x.type == pyarrow.bool_() else x for x in arrow.columns]
    return arrow_table(arrow.schema, map(from_arrow, columns), arrow.num_rows)


def arrow_table(schema: Any, columns: Iterable[Column], n_rows: int) -> Table:
    """pandas says in the schema which columns were its index."""
    index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    unnamed = {k for k, name in enumerate(schema.names) if name.startswith("__index_level_")}
    names = ["" if k in unnamed else name for k, name in enumerate(schema.names)]
    indices = unnamed | {k for k, name in enumerate(schema.names) if name in index}
    return Table(names, list(columns), range(1, n_rows + 1), indices=indices)


class Frame(NamedTuple):
    """A table in memory, as risks."""

    samples: dict[str, Any]
    labels: dict[str, Any]  #: the columns that were asked for as labels of the rows
    has_gaps: bool  #: whether some cell is blank, so that the samples do not share their rows
    index: Any  #: pandas' labels of the rows that are in use


def read_frame(
    frame: Any, labels: Sequence[str] = (), whole_rows: bool = False, knows_sign: bool = True
) -> Frame:
    """A caller gets no notes here, so whatever is left out is warned of."""
    table = from_frame(frame)
    places = {name: find(name, table.names) for name in labels}
    samples = _risks(table, whole_rows or bool(labels), places.values(), knows_sign)
    return Frame(
        samples,
        {name: table.row_labels(place) for name, place in places.items()},
        any(sample.size < len(table.rows) for sample in samples.values()),
        table.take(frame.index) if hasattr(frame, "iloc") else None,
    )


def _risks(
    table: Table, whole_rows: bool, labels: Collection[int], knows_sign: bool
) -> dict[str, Any]:
    try:
        selection = Selection(table, None, labels=labels)
        selection.refuse_other_kinds()
        selection.refuse_periods(groups := selection.wide())
        n_notes, is_doubtful = len(table.notes), selection.judge(groups, knows_sign)
        samples = {name: group.values for name, group in groups.items()}
    except ValueError as error:
        raise ValueError(_advised(str(error))) from None
    empty = [
        table.label(k) for k in selection.left_out("empty") if isinstance(table.columns[k], Numbers)
    ]
    for name in empty + [x for x in samples if whole_rows and samples[x].size < len(table.rows)]:
        raise ValueError(f"column {name!r} has gaps or NaN where values are needed")
    left_out = [f"left out: {listed(selection.unused)}"] * bool(
        selection.unused and not is_doubtful
    )
    for doubt in (*left_out, *table.notes[:n_notes], *map(_advised, table.doubts)):
        warn_caller(f"the table: {doubt}")
    return samples


def _advised(text: str) -> str:
    return text + " (read_losses takes a table, and these flags as keywords)" * ("--" in text)


def _from_pandas(series: Any) -> Column:
    if series.dtype.kind in "biuf" and not isinstance(series.dtype, np.dtype):
        return Numbers(series.to_numpy(np.float64, na_value=np.nan))
    if series.dtype.kind in "biuf":
        return from_numpy(series.to_numpy(np.uint8 if series.dtype.kind == "b" else None))
    return Cells(series.astype(object).where(series.notna(), np.nan).tolist())
