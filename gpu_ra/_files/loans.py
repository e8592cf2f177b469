"""Loan tapes: a row for each loan, with its exposure and its probability of default."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._files.shapes import helper_column
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.marginal import discrete
from gpu_ra._model.state import State, States, unpacked
from gpu_ra._model.states import one_factor_credit
from gpu_ra._tables import roles
from gpu_ra._tables.samples import Selection
from gpu_ra._tables.table import Table, find

LOAN_OPTIONS = ("exposure", "default_probability", "loss_given_default", "asset_correlation")


def read_loans(table: Table, given: dict[str, Any], has_lines: bool) -> dict[str, Any] | States:
    """Each loan loses its exposure times its loss given default, or else nothing."""
    if not (isinstance(given["exposure"], str) and isinstance(given["default_probability"], str)):
        raise ValueError("a loan tape needs the columns of --exposure and --default-probability")
    places = {key: find(x, table.names) for key, x in given.items() if isinstance(x, str)}
    helpers = [k for key, k in places.items() if key != "exposure"]
    Selection(
        table,
        [given["exposure"]],
        helpers=helpers,
        labelled=not has_lines,
        unlabelled=not has_lines,
    )
    found: dict[str, Any] = {"loss_given_default": 1.0} | {
        key: x for key, x in given.items() if x is not None
    }
    found |= {key: helper_column(table, place) for key, place in places.items()}
    for key in found.keys() - {"exposure"}:
        values = np.ravel(found[key])
        for row in np.flatnonzero(~((values >= 0) & (values <= 1)))[:1]:
            where = f"line {table.line(row)}, column {given[key]!r}" if key in places else key
            raise ValueError(
                f"{where}: {values[row]:g} is not between 0 and 1; for percentages, put % in the "
                "cells or in the heading"
            )
    sizes, chances = found["exposure"] * found["loss_given_default"], found["default_probability"]
    names = _names(table, [k for k in range(len(table.names)) if k not in places.values()])
    table.notes.append(
        f"each of the {len(names):,} rows is a loan, which loses all at once or nothing"
    )
    if given["asset_correlation"] is None:
        each = zip(names, sizes.tolist(), chances.tolist(), strict=True)
        return {name: discrete([0, size], [1 - p, p]) for name, size, p in each}

    def named(laws: Portfolio) -> Portfolio:
        return Portfolio(laws.laws, laws.source, names)

    states, pooled = unpacked(one_factor_credit(sizes, chances, found["asset_correlation"]))
    table.notes.append(f"the loans share one normal factor, which is cut into {len(states)} states")
    return States([State(x.weight, named(x.portfolio)) for x in states], named(pooled))


def _names(table: Table, places: Sequence[int]) -> list[str]:
    """From the first column of labels in which each row has its own; or else the rows' lines."""
    for place in places:
        if roles.not_numbers(table, place) or roles.named_label(table, place):
            labels = table.row_labels(place).tolist()
            if len({*labels} - {""}) == len(labels):
                return list(labels)
    return [f"line {table.line(row)}" for row in range(len(table.rows))]
