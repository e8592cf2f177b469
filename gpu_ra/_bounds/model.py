"""A bound's coupling as a complete joint model, in equally likely rows of every column.

A coupling may cover a tail alone, on a grid of its own. Its ranks are carried over to the whole
laws, and rearranged further if the rows then miss the end.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.groups import Group
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.matrix import QuantileMatrix, built
from gpu_ra._matrix.rearrange import rearrange
from gpu_ra._matrix.tables import GridTables
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._types import Floats, Integers

_CELLS, _MAX_CELLS = 2**23, 2**26
_ROWS = (2**12, 2**20)  # for laws
_TAIL_ROWS = 2**11
_REPEATS = (1, 2, 8, 32, 128, 512)  # of a table


class Plan(NamedTuple):
    """What a search leaves, from which the model can be built."""

    portfolio: Callable[[], Portfolio]  #: the whole laws
    samples: Sequence[Any]  #: each risk's values in the caller's order, or ``None`` for a law
    groups: Sequence[Group]
    coupling: QuantileMatrix | None
    covered: float  #: the share of each law that it covers: from the top, or if negative the bottom
    objective: str | None  #: by which it may be rearranged further; "together" if it is comonotonic
    states: Sequence[
        Integers
    ]  #: rows of the table that stay in place, and mix only among themselves
    level: float  #: a probability that should be a whole number of rows
    miss: Callable[
        [Floats], float
    ]  #: how far rows × risks fall short of the end, over what is allowed


class Model:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        sizes = [len(x) for x in plan.samples if x is not None]
        self._unit = math.lcm(*sizes) if math.lcm(*sizes) * len(plan.samples) <= _MAX_CELLS else 0
        self._is_table = bool(self._unit) and len(sizes) == len(plan.samples)

    @cached_property
    def totals(self) -> tuple[Floats, float]:
        """Rows × risks, with a group as one risk; and how far they miss the end."""
        tried: list[tuple[float, Floats]] = []
        for n_rows in self._sizes():
            for rows in self._candidates(n_rows):
                tried = [min([*tried, (self._plan.miss(rows), rows)], key=lambda x: x[0])]
                if tried[0][0] <= 0:
                    return rows, 0.0
        return tried[0][1], tried[0][0]

    @cached_property
    def sources(self) -> Integers:
        """For each risk or group, the input row behind each value; -1 for a law."""
        rows, plan = self.totals[0], self._plan
        found = np.full(rows.shape, -1)
        for k, sample in enumerate(plan.samples):
            if sample is None:
                continue
            own = np.arange(len(rows)) % len(sample := np.asarray(sample, np.float64))
            if not self._unit:
                ranks = np.argsort(np.argsort(rows[:, k], kind="stable"))
                found[:, k] = np.argsort(sample, kind="stable")[
                    (2 * ranks + 1) * len(sample) // (2 * len(rows))
                ]
                continue
            labels = np.zeros(len(sample), int)
            for label, places in enumerate(plan.states):
                labels[places] = label
            # A value that is in its own row stays there. The others are matched by rank.
            moved, found[:, k] = np.flatnonzero(rows[:, k] != sample[own]), own
            pool = own[moved][np.lexsort((sample[own[moved]], labels[own[moved]]))]
            found[moved[np.lexsort((rows[moved, k], labels[own[moved]]))], k] = pool
        return found

    def by_column(self, rows: Floats, sources: Integers) -> tuple[Floats, Integers]:
        """The values and input rows of every column, from those of the groups."""
        if not (groups := self._plan.groups):
            return rows, sources
        shape = len(rows), sum(len(group.places) for group in groups)
        values, origins = np.empty(shape), np.empty(shape, int)
        for k, (_, places, columns) in enumerate(groups):
            values[:, places] = rows[:, [k]] if columns is None else columns[:, sources[:, k]].T
            origins[:, places] = sources[:, [k]]
        return values, origins

    def nearest_sources(self, rows: Floats) -> Integers:
        """For rows of a grid, input rows with the nearest totals. Ties take turns."""
        found = np.full(rows.shape, -1)
        for k, sample in enumerate(self._plan.samples):
            if sample is not None:
                order = np.argsort(sample := np.asarray(sample, np.float64), kind="stable")
                places = np.searchsorted((sample[order][1:] + sample[order][:-1]) / 2, rows[:, k])
                first, stop = (
                    np.searchsorted(sample[order], sample[order][places], x)
                    for x in ("left", "right")
                )
                turns = np.argsort(np.argsort(places, kind="stable"))
                found[:, k] = order[first + turns % (stop - first)]
        return found

    def _sizes(self) -> list[int]:
        """The fewest rows first, and last those that repeat the coupling exactly."""
        plan, n_risks = self._plan, len(self._plan.samples)
        unit, exact = self._unit or 1, 1
        whole = math.lcm(unit, Fraction(plan.level).limit_denominator(10**5).denominator)
        if (
            (coupling := plan.coupling) is not None
            and plan.covered
            and plan.objective != "together"
        ):
            if plan.objective is None and not self._is_table and abs(plan.covered) == 1:
                return [
                    math.lcm(unit, coupling.n_rows)
                    * max(_CELLS // n_risks // math.lcm(unit, coupling.n_rows) // 8, 1)
                ]
            row = Fraction(abs(plan.covered) / coupling.n_rows).limit_denominator(_MAX_CELLS)
            exact = row.denominator
        if self._is_table:
            step = whole if whole * n_risks <= _CELLS else unit
            sizes = {unit, math.lcm(unit, exact), *(k * step for k in _REPEATS)}
        else:
            rows = min(
                max(_CELLS // n_risks, _ROWS[0], _TAIL_ROWS / (abs(plan.covered) or 1) / 8),
                _ROWS[1],
            )
            step = whole if whole <= 4 * rows else unit
            sizes = {step * math.ceil(rows / step)}
        return [
            size for k, size in enumerate(sorted(sizes)) if not k or size * n_risks <= _MAX_CELLS
        ]

    def _candidates(self, n_rows: int) -> Iterator[Floats]:
        plan, values = self._plan, self._ascending(n_rows)
        size = min(math.ceil(abs(plan.covered) * n_rows - 1e-6), n_rows)
        if plan.coupling is None or plan.objective == "together" or not size:
            yield values
            return
        found, part = plan.coupling, slice(n_rows - size, None) if plan.covered > 0 else slice(size)
        if plan.states or (plan.objective is None and n_rows == found.n_rows and self._is_table):
            yield self._in_place(found.take(np.arange(n_rows) % found.n_rows))
            return
        rng = np.random.default_rng(0)
        if built(found) is not None or plan.objective is None:
            rows = found.take(rng.permutation(found.n_rows)[np.arange(size) % found.n_rows])
            for column, own in zip(values.T, rows.T, strict=True):
                column[part][np.lexsort((rng.random(size), own))] = column[part].copy()
            yield values.copy()
        if plan.objective is not None:
            for method in ("column", "block")[: 1 + (size * values.shape[1] <= _CELLS // 64)]:
                values[part] = rearrange(values[part], plan.objective, method, max_sweeps=30).matrix
                yield values.copy()
            if not self._is_table and plan.objective != "variance":
                yield from self._nudged(values, part)

    def _in_place(self, rows: Floats) -> Floats:
        """Within each state, the table's own values in the order of these."""
        table = np.tile(np.array(self._plan.samples, np.float64).T, (len(rows) // self._unit, 1))
        for places in self._plan.states or [np.arange(self._unit)]:
            own = (places + self._unit * np.arange(len(rows) // self._unit)[:, None]).ravel()
            for column, like in zip(table.T, rows.T, strict=True):
                column[own[np.lexsort((column[own], like[own]))]] = np.sort(column[own])
        return table

    def _ascending(self, n_rows: int, kind: str = "mean") -> Floats:
        """Samples repeated; and each law's cell means, which keep its mean and its far tail."""
        values, cells = (
            np.empty((len(self._plan.samples), n_rows)),
            np.arange(n_rows, dtype=np.float64),
        )
        portfolio, tables = None if self._is_table else self._plan.portfolio(), dict[int, Floats]()
        for k, sample in enumerate(self._plan.samples):
            if sample is not None:
                values[k] = np.sort(sample)[((cells + 0.5) * (len(sample) / n_rows)).astype(int)]
                continue
            assert portfolio is not None
            if (number := portfolio.source[k]) not in tables:
                law = portfolio.laws[number]
                finite = kind != "mean" or np.isfinite(law.mean().value)
                grid = Grid(0.0, 1.0, 0.0, kind if finite else "midpoint")
                alone = GridTables(Portfolio([law], np.zeros(1, np.int32), None), grid, n_rows)
                tables[number] = alone.load(select_engine("numpy"), np.zeros(1, int))[0]
            values[k] = tables[number]
        return values.T

    def _nudged(self, rows: Floats, part: slice) -> Iterator[Floats]:
        """Move the values of the lowest rows within their cells, further and further."""
        sign = 1 if self._plan.objective == "min" else -1
        ends = self._ascending(len(rows), "upper" if sign > 0 else "lower")[part]
        ranks = np.argsort(np.argsort(rows[part], axis=0, kind="stable"), axis=0)
        room = (sign * (np.take_along_axis(ends, ranks, axis=0) - rows[part])).clip(min=0)
        totals, rooms = sign * rows[part].sum(axis=1), room.sum(axis=1) + 1e-300
        for share in (0.05, 0.25, 1.0):
            aim = (
                totals.min()
                + share * ((totals + rooms).min() - totals.min())
                + SUM_ERROR * abs(totals.min())
            )
            nudged = rows.copy()
            nudged[part] += sign * room * ((aim - totals) / rooms).clip(0, 1)[:, None]
            yield nudged
