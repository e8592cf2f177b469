"""``sensitivity``: how far each unit's pairing with the rest can move a model's figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpu_ra._api import cases
from gpu_ra._api.question import Question
from gpu_ra._api.risk_table import MEASURES, in_order
from gpu_ra._bounds import shares, statement
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._checks import check_choice, check_level, to_host
from gpu_ra._io import export
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._model.book import Book
from gpu_ra._model.listing import Listing
from gpu_ra._model.model import book_of
from gpu_ra._options import Options
from gpu_ra._problem.problem import Sense
from gpu_ra._types import Marginals

REST = "all the rest"


@dataclass(frozen=True, repr=False)
class Sensitivity(export.Tabular):
    """The result of ``sensitivity``. Each list has an entry for each unit, the worst first."""

    measure: str
    level: float
    value: float  #: the model's own figure
    units: list[str]
    shares: list[float]  #: each unit's allocated part of it; they add up to 1
    best: list[Bound]  #: of two risks: the unit, and the total of all the rest
    worst: list[Bound]
    _assumptions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        asked = {"measure": self.measure, "level": self.level, "value": self.value}
        return asked | {"units": self._rows()}

    def __repr__(self) -> str:
        figure = (
            f"the model's {MEASURES[self.measure]} at {self.level:g} is {export.number(self.value)}"
        )
        rows = [
            [x["unit"], round(100 * x["share"], 1), x["best"], x["worst"]] for x in self._rows()
        ]
        table = export.text_table(["unit", "share, %", "best", "worst"], rows)
        return f"{figure}\n{table}{statement.footnotes([self._assumptions])}"

    def _rows(self) -> list[dict[str, Any]]:
        each = zip(self.units, self.shares, self.best, self.worst, strict=True)
        return [
            {"unit": unit, "share": share, "best": best.value, "worst": worst.value}
            | {"best_lower": best.lower, "worst_upper": worst.upper}
            | export.assumed(self._assumptions)
            for unit, share, best, worst in each
        ]


def sensitivity(
    marginals: Marginals, level: float, *, measure: str = "var", **options: Unpack[Options]
) -> Sensitivity:
    """For each unit, the best and worst figure if only its pairing with all the others is freed.

    Parameters
    ----------
    marginals : table or 2-D array
        The model, as rows of joint outcomes.
    level : float
    measure : {"var", "es"}
    **options
        As for ``worst_var``. The units are the ``groups``, or else the columns.

    Returns
    -------
    Sensitivity
        The units, ranked by their worst case, each with its share of the model's figure.

    Examples
    --------
    >>> sensitivity({"a": [0, 0, 0, 9], "b": [4, 0, 0, 0], "c": [0, 1, 0, 2]}, 0.75, measure="es")
    the model's ES at 0.75 is 11
    unit  share, %  best  worst
    b            0    11     15
    a         81.8     9     13
    c         18.2     9     11
    assumed: the rows are joint outcomes of all the units but the one that is freed
    """
    measure, level = check_choice(measure, "measure", MEASURES), check_level(level)

    def task(run: Run) -> Task[Sensitivity]:
        units = book_of(marginals).grouped(options.get("groups"))
        units.require_rows("sensitivity needs")
        if units.n_risks < 2:
            raise ValueError("sensitivity needs two units or more")
        run.declare(lambda: ["sensitivity", measure, level, units.digest()], 2 * units.n_risks)
        return freed(run, units, measure, level, range(units.n_risks))

    found = solve(task, options)
    warn_if_wide(found.best + found.worst)
    return found


def freed(
    run: Run, units: Book, measure: str, level: float, chosen: Sequence[int]
) -> Task[Sensitivity]:
    asked = [(cases.MEASURES[measure](level), sense) for sense in (Sense.BEST, Sense.WORST)]
    totals, own = units.totals(), own_shares(units, units, measure, level)

    def one(k: int) -> Task[tuple[Bound, ...]]:
        inner = run.scoped(f"unit {k + 1}")
        bounds = yield from Question(unit_and_rest(units, k), {}).bounds(inner, [], asked)
        return in_order(*bounds)

    found = dict(zip(chosen, (yield from together(map(one, chosen))), strict=True))
    ranked = sorted(chosen, key=lambda k: -found[k][1].value)
    groups: dict[str, Any] = {"groups": {name: group.names for name, group in units.groups.items()}}
    groups |= {"gains": units.source.gains}
    assumed = "the rows are joint outcomes of all the units but the one that is freed"
    return Sensitivity(
        measure,
        level,
        asked[0][0].of_rows(totals, False, 0.0),
        [units.names[k] for k in ranked],
        [own[k] for k in ranked],
        [found[k][0] for k in ranked],
        [found[k][1] for k in ranked],
        (assumed, *statement.assumptions({}, groups)),
    )


def unit_and_rest(units: Book, k: int) -> Book:
    unit = to_host(units.samples[k])
    return Book(
        Listing(
            [units.names[k], REST + "'" * (units.names[k] == REST)],
            [unit, units.totals() - unit],
            True,
        )
    )


def own_shares(columns: Book, units: Book, measure: str, level: float) -> list[float]:
    """Each column's part of the model's own figure; NaN if that is 0."""
    weights = shares.of_model(units.totals(), measure, level)
    rows = np.flatnonzero(weights)
    means = [float(to_host(x)[rows] @ weights[rows]) for x in columns.samples]
    total = math.fsum(means) or math.nan
    return [mean / total for mean in means]
