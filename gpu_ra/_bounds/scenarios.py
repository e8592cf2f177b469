"""A bound's coupling as a complete joint model, in equally likely rows of every column.

A coupling may cover a tail alone, on a grid of its own. Its ranks are carried over to the whole
laws, and rearranged further if the rows then miss the end. No rows are returned until they are seen
to have the marginals, and to obey what was assumed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._bounds.end import ContradictionError
from gpu_ra._checks import to_host
from gpu_ra._engine.selection import select_engine
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.matrix import QuantileMatrix, built
from gpu_ra._matrix.rearrange import rearrange
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._model.groups import Group
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._types import Floats, Integers, Mask

_CELLS, MAX_CELLS = 2**23, 2**26
_ROWS = (2**12, 2**20)  # for laws
_TAIL_ROWS = 2**11
_REPEATS = (1, 2, 8, 32, 128, 512)  # of a table
#: Unless more is asked for, a table comes back in this many rows or this many times over, if
#: greater.
_USUAL_ROWS, _USUAL_REPEATS = 2**15, 16
_CHECKED_RANKS = 257  # of a law's column


class Pool(NamedTuple):
    """Rows that may trade values among themselves, and with no others."""

    rows: Integers
    like: Floats  #: the coupling's rows for this pool, which may be more or fewer
    laws: Portfolio | None = None  #: of its values, unless those are the table's own


class Plan(NamedTuple):
    """What a search leaves, from which the model can be built."""

    portfolio: Callable[[], Portfolio]  #: the whole laws
    samples: Sequence[Any]  #: each risk's values in the caller's order, or ``None`` for a law
    groups: Sequence[Group]
    coupling: QuantileMatrix | None
    covered: float  #: the share of each law that it covers: from the top, or if negative the bottom
    objective: str | None  #: that brings rows nearer to the end; "together" for a comonotonic one
    level: float  #: a probability that should be a whole number of rows
    miss: Callable[[Floats], float]  #: how far rows × risks fall short of the end, as a share of it
    reach: Callable[[Floats], Mask]  #: which of some totals make up a VaR or a probability
    admits: Callable[[Floats], bool]  #: whether rows × risks obey what was assumed
    #: Under knowledge that ties values to rows: the pools of so many rows.
    pools: Callable[[int], Sequence[Pool]] | None = None
    #: Under other knowledge: arrangements of some ascending columns that may obey it.
    arrangements: Callable[[Floats], Iterator[Floats]] | None = None
    states: Sequence[Integers] = ()  #: rows of the table whose values stay among themselves
    n_rows: int | None = None  #: if no fewer will do


class Scenarios:
    def __init__(self, plan: Plan, max_rows: int | None = None) -> None:
        self._plan = plan
        sizes = [len(x) for x in plan.samples if x is not None]
        self._unit = math.lcm(*sizes) if math.lcm(*sizes) * len(plan.samples) <= MAX_CELLS else 0
        self._is_table = bool(self._unit) and len(sizes) == len(plan.samples)
        usual = max(_USUAL_ROWS, _USUAL_REPEATS * self._unit) if self._is_table else MAX_CELLS
        self.max_rows = max_rows or usual
        if self.max_rows < self._unit:
            raise ValueError(f"max_rows must be at least {self._unit:,}, to hold each sample whole")

    @cached_property
    def totals(self) -> tuple[Floats, float]:
        """Rows × risks, with a group as one risk; and how far they miss the end."""
        best: tuple[Floats, float] | None = None
        for rows in (rows for n_rows in self._sizes() for rows in self._candidates(n_rows)):
            miss = max(self._plan.miss(rows), 0.0)
            if (best is None or miss < best[1]) and self._plan.admits(rows):
                best = rows, miss
                if not miss:
                    break
        if best is None:
            raise ValueError(
                f"no table of up to {self.max_rows:,} equally likely rows was found that obeys "
                "what was assumed; scenarios() gives the coupling's own rows"
            )
        if not self._has_marginals(best[0]):
            raise ContradictionError(
                "the rows do not have the marginals. Unless those have changed since the call, "
                "this is a fault in gpu_ra: please report it"
            )
        return best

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
            taken = [to_host(column)[sources[:, k]] for column in columns or ()]
            values[:, places] = np.transpose(taken or [rows[:, k]])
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
            and (plan.pools or plan.objective != "together")
        ):
            row = Fraction(abs(plan.covered) / coupling.n_rows).limit_denominator(MAX_CELLS)
            exact = row.denominator
        if plan.n_rows:
            sizes, whole = {unit * max(plan.n_rows // unit, 1)}, unit
        elif self._is_table:
            step = whole if whole * n_risks <= _CELLS else unit
            sizes = {unit, math.lcm(unit, exact), *(k * step for k in _REPEATS)}
            sizes = {size for size in sizes if size <= exact} if plan.pools else sizes
        elif coupling is not None and abs(plan.covered) == 1 and (plan.pools or plan.arrangements):
            step = math.lcm(unit, coupling.n_rows)
            sizes = {step * max(_CELLS // n_risks // step // 8, 1)}
        else:
            tail_rows = _TAIL_ROWS / (abs(plan.covered) or 1) / 8
            rows = min(max(_CELLS // n_risks, _ROWS[0], tail_rows), _ROWS[1])
            step = whole if whole <= 4 * rows else unit
            sizes = {step * math.ceil(rows / step)}
        most = min(self.max_rows, max(MAX_CELLS // n_risks, min(sizes, default=unit)))
        step = whole if whole <= most else unit
        return sorted({min(size, most // step * step) for size in sizes} or {unit})

    def _candidates(self, n_rows: int) -> Iterator[Floats]:
        plan = self._plan
        if plan.pools and plan.coupling is not None:
            yield from self._pooled(n_rows, plan.pools(n_rows))
            return
        values = self._ascending(n_rows)
        size = min(math.ceil(abs(plan.covered) * n_rows - 1e-6), n_rows)
        if plan.coupling is None or plan.objective == "together" or not size:
            yield values
            return
        found, part = plan.coupling, slice(n_rows - size, None) if plan.covered > 0 else slice(size)

        def with_part(arranged: Floats) -> Floats:
            rows = values.copy()
            rows[part] = arranged
            return rows

        free = plan.objective is not None and plan.arrangements is None
        if (
            self._is_table or plan.n_rows
        ) and n_rows == size == found.n_rows:  # it may be the caller's own table
            yield _ranked_like(values, found.to_numpy())
        elif built(found) is not None or not free:
            rng = np.random.default_rng(0)
            like = found.take(rng.permutation(found.n_rows)[np.arange(size) % found.n_rows])
            yield with_part(_ranked_like(values[part], like, rng))
        if plan.arrangements:
            yield from map(with_part, plan.arrangements(values[part]))
        elif plan.objective is not None:
            rows = values
            for method in ("column", "block")[: 1 + (size * values.shape[1] <= _CELLS // 64)]:
                yield (rows := with_part(evened(rows[part], plan.objective, method)))
            if not self._is_table and plan.objective != "variance":
                yield from self._nudged(rows, part)

    def _pooled(self, n_rows: int, pools: Sequence[Pool]) -> Iterator[Floats]:
        """Each pool ranked as the coupling is; and then with the rows that count evened out."""
        plan, rows = self._plan, np.empty((n_rows, len(self._plan.samples)))
        if self._is_table:
            rows = np.tile(np.array(plan.samples, np.float64).T, (n_rows // self._unit, 1))
        pools = [pool for pool in pools if pool.rows.size]
        for places, like, laws in pools:
            values = np.sort(rows[places], axis=0) if laws is None else _cells(laws, places.size).T
            rows[places] = _ranked_like(values, _spread_over(like, places.size))
        yield rows.copy()
        if plan.objective in (None, "together"):
            return
        for places, like, _ in pools:
            count = math.ceil(plan.reach(like.sum(axis=1)).mean() * places.size - 1e-9)
            values = np.sort(rows[places], axis=0)
            part = slice(count) if plan.objective == "max" else slice(places.size - count, None)
            if count:
                values[part] = evened(values[part], str(plan.objective))
                rows[places] = values
        yield rows

    def _has_marginals(self, rows: Floats) -> bool:
        plan = self._plan
        if plan.pools and not self._is_table:
            return True  # each state's own laws are part of what was assumed
        for column, sample in zip(rows.T, plan.samples, strict=True):
            if sample is not None and self._unit:
                wanted = np.sort(sample).repeat(len(rows) // len(sample))
                if not np.array_equal(np.sort(column), wanted):
                    return False
        return self._is_table or has_laws(rows, plan.portfolio())

    def _ascending(self, n_rows: int, kind: str = "mean") -> Floats:
        """Samples repeated; and each law's cell means, which keep its mean and its far tail."""
        samples, places = self._plan.samples, np.arange(n_rows) + 0.5
        values = np.empty((len(samples), n_rows))
        if laws := [k for k, sample in enumerate(samples) if sample is None]:
            portfolio = self._plan.portfolio()
            used, source = np.unique(portfolio.source[laws], return_inverse=True)
            values[laws] = _cells(portfolio.some(used), n_rows, kind)[source]
        for k, sample in enumerate(samples):
            if sample is not None:
                values[k] = np.sort(sample)[(places * (len(sample) / n_rows)).astype(int)]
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


def has_laws(rows: Floats, portfolio: Portfolio) -> bool:
    """Whether each column's values lie in their own cells of its law, give or take half a cell."""
    ranks = np.unique(np.linspace(0, len(rows) - 1, _CHECKED_RANKS).astype(int))
    values = np.sort(rows, axis=0)[ranks].T
    least, most = (
        portfolio.quantile(((ranks + shift) / len(rows)).clip(0, 1), upper=upper)[portfolio.source]
        for shift, upper in ((-0.5, True), (1.5, False))
    )
    slack = 1e-8 * abs(values).max(axis=1, keepdims=True)
    return bool(((least - slack <= values) & (values <= most + slack)).all())


def evened(values: Floats, objective: str, method: str = "column") -> Floats:
    return np.asarray(rearrange(values, objective, method, max_sweeps=30).matrix)


def _cells(portfolio: Portfolio, n_rows: int, kind: str = "mean") -> Floats:
    """A line of ascending values for each risk. A law with no mean gives its cells' midpoints."""
    sorted_columns = []
    for law in portfolio.laws:
        finite = kind != "mean" or np.isfinite(law.mean().value)
        grid = Grid(0.0, 1.0, 0.0, kind if finite else "midpoint")
        alone = GridColumns(Portfolio([law], np.zeros(1, np.int32), None), grid, n_rows)
        sorted_columns.append(alone.load(select_engine("numpy"), np.zeros(1, int))[0])
    return np.array(sorted_columns)[portfolio.source]


def _ranked_like(values: Floats, like: Floats, rng: np.random.Generator | None = None) -> Floats:
    """Ascending columns in the order of others. Ties there are broken at random, or else by row."""
    arranged = np.empty(values.shape)
    for k, own in enumerate(like.T):
        ties = rng.random(own.size) if rng else np.arange(own.size)
        arranged[np.lexsort((ties, own)), k] = values[:, k]
    return arranged


def _spread_over(rows: Floats, count: int) -> Floats:
    """So many rows whose totals are spread as these are. Whole repeats keep their places."""
    if count % len(rows) == 0:
        return np.tile(rows, (count // len(rows), 1))
    places = ((np.arange(count) + 0.5) * (len(rows) / count)).astype(int)
    return np.asarray(rows[np.argsort(rows.sum(axis=1), kind="stable")[places]])
