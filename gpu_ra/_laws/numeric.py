"""Laws known only through functions, whose means come from quadrature."""

import copy
import hashlib
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpu_ra._laws.law import DEEPEST, Law, Traits
from gpu_ra._laws.quadrature import Antiderivative
from gpu_ra._solvers import half_nodes
from gpu_ra._types import EPSILON, Floats

_FILTERS = threading.RLock()
_COARSE_REACH = 2.0**-44  # 1 - p still has 9 bits of p here
_DEPTHS = (2.0**-20, 2.0**-32, _COARSE_REACH, 2.0**-64, 2.0**-128, DEEPEST)
_PROBES = np.concatenate(
    [2.0 ** np.arange(-20, -7), np.arange(1, 128) / 128, 1 - 2.0 ** np.arange(-8, -21, -1)]
)


class Numeric(Law):
    """A law that is integrated numerically. Subclasses say how to evaluate it."""

    def __init__(self) -> None:
        self._antiderivatives: dict[bool, Antiderivative] = {}

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        if top not in self._antiderivatives:
            self._antiderivatives[top] = self._half_antiderivative(lambda x: x, top)
        return self._antiderivatives[top].between(start, stop)


class QuantileFunction(Numeric):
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
            jump = self._jumps[np.searchsorted(self._jumps[:-1], u - 4 * EPSILON)]
            u = np.where(abs(u - jump) <= 4 * EPSILON, np.nextafter(jump, 2) if upper else jump, u)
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
        found._jumps, found._antiderivatives = cells[0], {}
        return found

    def reach(self, top: bool) -> float:
        # A function written as f(1 - u) loses small u just as 1 - p loses small p.
        return _COARSE_REACH

    def blur(self, top: bool) -> float:
        return EPSILON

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
        with suppress(Exception), _quietly():
            end = float(self._evaluate(np.array([u]))[0])
            if sign * end >= sign * neighbour:
                return end
        return sign * np.inf


class SciPyLaw(Numeric):
    """A SciPy distribution of either style, with no closed form of ours."""

    def __init__(self, variable: Any, description: dict[str, Any], discrete: bool) -> None:
        super().__init__()
        self._variable, self.description, self._discrete = variable, description, discrete
        old_style = hasattr(variable, "ppf")
        self._inverses = ("ppf", "isf") if old_style else ("icdf", "iccdf")
        self._masses = ("cdf", "sf") if old_style else ("cdf", "ccdf")
        self._ends = tuple(float(end) for end in variable.support())
        self._reaches: dict[bool, float] = {}
        self.known = Traits()

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        far = p > 0.5
        values = np.empty(p.shape)
        values[~far] = self._from_end(p[~far], top, upper)
        values[far] = self._from_end(1 - p[far], not top, upper)
        return values

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        mass = self._call(self._masses[top], x)
        if self._discrete and inclusive == top:
            mass = mass + (1 if top else -1) * self._call("pmf", x)
        return mass

    def traits(self) -> Traits:
        return self.known

    def reach(self, top: bool) -> float:
        if top not in self._reaches:
            trusted = _DEPTHS[0]
            for depth in () if self._discrete else _DEPTHS[1:]:
                if not self._inverts(depth, top):
                    break
                trusted = depth
            self._reaches[top] = trusted
        return self._reaches[top]

    def blur(self, top: bool) -> float:
        return 0.0 if self.reach(top) < _COARSE_REACH else EPSILON

    def _from_end(self, p: Floats, top: bool, upper: bool) -> Floats:
        """Beyond the reach, give the nearest value that errs on the permitted side."""
        if p.size == 0:
            return p
        values = self._call(self._inverses[top], np.maximum(p, self.reach(top)))
        if np.isnan(values).any():
            raise ValueError(f"SciPy gives NaN for its quantile at {p[np.isnan(values)][0]:g}")
        at_end = p <= 0 if upper == top else p < self.reach(top) * (1 - 1e-9)
        return np.where(at_end, self._ends[top], values)

    def _inverts(self, p: float, top: bool) -> bool:
        with suppress(ArithmeticError, ValueError, RuntimeError):
            x = self._call(self._inverses[top], np.array([p * 1.2345]))
            back = self._call(self._masses[top], x) / (p * 1.2345)
            settled = abs(x - self._ends[top]) <= 1e-9 * abs(x - self._call(self._inverses[0], 0.5))
            return bool(
                (abs(back - 1) < 1e-6 + min(EPSILON / p, 0.01)) | (settled & np.isfinite(x))
            )
        return False

    def _call(self, method: str, argument: Any) -> Floats:
        with _quietly():
            return np.asarray(getattr(self._variable, method)(argument), dtype=np.float64)


@contextmanager
def _quietly() -> Iterator[None]:
    """Far tails make SciPy warn. Warning filters are global, so threads take turns at this."""
    with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("ignore", module="scipy")
        yield


def check_ascending(values: Floats, probabilities: Floats | None = None) -> None:
    """Refuse quantiles that fall by more than rounding explains."""
    falls = np.flatnonzero(values[1:] < values[:-1])
    scale = abs(values[falls]) + abs(values[3 * values.size // 4] - values[values.size // 4])
    falls = falls[values[falls] - values[falls + 1] > 1e-11 * scale]
    if falls.size:
        k = falls[0]
        where = "" if probabilities is None else f" after probability {probabilities[k]:g}"
        raise ValueError(
            f"its quantile function is decreasing: it falls from {values[k]:.9g} to "
            f"{values[k + 1]:.9g}{where}, and must be non-decreasing"
        )
