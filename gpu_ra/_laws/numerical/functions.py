"""A caller's own quantile functions, as laws."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._laws.law import Law
from gpu_ra._laws.numerical.numeric import COARSE_DEPTH, Numeric, check_ascending
from gpu_ra._numerics.allowances import EDGE
from gpu_ra._numerics.decimals import snapped
from gpu_ra._numerics.roots import count_in_rows, half_nodes
from gpu_ra._types import EPSILON, Floats, Integers
from gpu_ra._warnings import quietly

_PROBES = np.concatenate(
    [2.0 ** np.arange(-20, -7), np.arange(1, 128) / 128, 1 - 2.0 ** np.arange(-8, -21, -1)]
)
#: The table that is inverted: even in logit, and on probabilities that 1 - p does not round.
_TABLE = np.unique(1 - (1 - special.expit(np.arange(-30.5, 12, 1 / 32))))
_STENCIL = 6


class _Inverted(Numeric):
    """Probabilities are guessed by interpolating a table of quantiles backwards."""

    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[bool, Floats] = {}

    def least_depth(self, top: bool) -> Any:
        # A function written as f(1 - u) loses small u just as 1 - p loses small p.
        return COARSE_DEPTH

    def probability_error(self, top: bool) -> float:
        return EPSILON

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        if top not in self._tables:
            self._tables[top] = self.quantile(_TABLE[None], top, top) * (-1 if top else 1)
        table, signed = self._tables[top], -x if top else x
        passed = count_in_rows(table, lambda values: values < signed)[..., None]
        table, x = table[:, None], signed[..., None]
        near = np.clip(passed - _STENCIL // 2, 0, _TABLE.size - _STENCIL) + np.arange(_STENCIL)
        values, own = np.take_along_axis(table, near, axis=-1), np.eye(_STENCIL, dtype=bool)
        with np.errstate(all="ignore"):
            factors = (x - values)[..., None, :] / (values[..., None] - values[..., None, :])
            logits = (np.where(own, 1, factors).prod(axis=-1) * special.logit(_TABLE[near])).sum(-1)
        edges = np.concatenate([[0], _TABLE, [1]])
        least, most = edges[passed[..., 0]], edges[passed[..., 0] + 1]
        return np.where(least > 0, np.fmin(np.fmax(special.expit(logits), least), most), 0.0)


class QuantileFunction(_Inverted):
    """A caller's vectorised quantile function."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        super().__init__()
        self._function = function
        self._ends = (-np.inf, np.inf)
        self._jumps: Floats = np.empty(0)  # the last probability before each
        values = self._evaluate(_PROBES)
        if not np.isfinite(values).all():
            raise ValueError(f"its quantile is infinite at {_PROBES[np.isinf(values)][0]:g}")
        check_ascending(values, _PROBES)
        self._ends = self._end(0.0, values[0]), self._end(1.0, values[-1])
        self.description = {
            "quantile_function": getattr(function, "__qualname__", type(function).__name__),
            "sha256": hashlib.sha256(values.astype(">f8").tobytes()).hexdigest(),
        }

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        u = np.asarray(p, dtype=np.float64)
        if top:
            u, p = 1 - u, u
            strayed = 1 - u < p if upper else 1 - u > p
            u = np.where(strayed, np.nextafter(u, 0.0 if upper else 1.0), u)
        if self._jumps.size:
            u = snapped(u, self._jumps, EDGE)
            u = np.where(upper & np.isin(u, self._jumps), np.nextafter(u, 2), u)
        values = np.where(u <= 0, *self._ends)
        inside = (u > 0) & (u < 1)
        if inside.any():
            values[inside] = self._evaluate(u[inside])
        return values

    def breaks(self, top: bool = False) -> Floats:
        return 1 - self._jumps[::-1] if top else self._jumps

    def with_breaks(self) -> Law:
        # Follow the steeper half of each cell. A smooth rise dwindles; a jump stays.
        half = half_nodes(1e-9, 1024)
        nodes = np.union1d(half, 1 - half)
        values = self._evaluate(nodes)
        cells = np.stack([nodes[:-1], nodes[1:], values[:-1], values[1:], np.diff(values) / 1000])
        for _ in range(60):
            cells = cells[:, cells[3] - cells[2] > np.maximum(cells[4], 1e-9 * abs(cells[2]))]
            if not cells.size:
                return self
            middle = (cells[0] + cells[1]) / 2
            value = self._evaluate(middle)
            end, each = (value - cells[2] > cells[3] - value).astype(int), np.arange(middle.size)
            cells[end, each], cells[end + 2, each] = middle, value
        found = copy.copy(self)
        found._jumps, found._antiderivatives, found._tables = cells[0], {}, {}
        return found

    def kind(self) -> Hashable:
        return self if self._jumps.size else QuantileFunction

    def stack(self, laws: Sequence["QuantileFunction"]) -> Law:
        return _Stack(laws, np.arange(len(laws)))

    def _evaluate(self, u: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._function(u.copy()), dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"its quantile function failed on an array of levels: {error}"
            ) from error
        if values.shape != u.shape:
            raise TypeError("its quantile function must return one value for each probability")
        if np.isnan(values).any():
            raise ValueError(f"its quantile function gives NaN at {u[np.isnan(values)][0]:.15g}")
        return values

    def _end(self, u: float, neighbour: float) -> float:
        """The end of the support, or infinity where the function does not give it."""
        sign = 1.0 if u else -1.0
        with suppress(Exception), quietly():
            end = float(self._evaluate(np.array([u]))[0])
            if sign * end >= sign * neighbour:
                return end
        return sign * np.inf


class _Stack(_Inverted):
    """Row k is the function ``laws[rows[k]]``. Each is called once, for all of its rows."""

    def __init__(self, laws: Sequence[QuantileFunction], rows: Integers) -> None:
        super().__init__()
        self._laws, self._rows, self.description = laws, rows, {}
        order = np.argsort(rows, kind="stable")
        self._groups = np.split(order, np.flatnonzero(np.diff(rows[order])) + 1)

    def some(self, rows: Integers) -> Law:
        return _Stack(self._laws, self._rows[rows])

    def least_depth(self, top: bool) -> Any:
        return np.full((self._rows.size, 1), COARSE_DEPTH)

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.broadcast_arrays(p, self._rows[:, None])[0]
        values = np.empty(p.shape)
        for group in self._groups:
            law = self._laws[self._rows[group[0]]]
            values[..., group, :] = law.quantile(p[..., group, :], top, upper)
        return values
