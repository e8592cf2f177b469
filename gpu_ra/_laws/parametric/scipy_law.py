"""SciPy's distributions that have no closed form of ours, evaluated by SciPy itself."""

import copy
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._engine.host import get_num_threads, in_threads
from gpu_ra._laws.law import DEEPEST, Law, Traits
from gpu_ra._laws.numerical.numeric import COARSE_DEPTH, Numeric
from gpu_ra._laws.parametric import copies, newton, shapes
from gpu_ra._numerics.quadrature import BRISK
from gpu_ra._types import EPSILON, Floats, Integers
from gpu_ra._warnings import quietly

_DEPTHS = (2.0**-20, 2.0**-32, 2.0**-40, COARSE_DEPTH, 2.0**-64, 2.0**-128, DEEPEST)
#: For a stack, where going further takes five times the evaluations, and for a bounded side, where
#: it gains nothing and SciPy is apt to give NaN. Further out, Newton's method is noisy too.
_SHALLOW_DEPTHS = (2.0**-20, 2.0**-32, COARSE_DEPTH, 2.0**-64)
#: Families whose inverse is a search in compiled code, which is worth sharing among threads.
_SEARCHED = {
    "beta",
    "betaprime",
    "chi",
    "f",
    "gengamma",
    "invgamma",
    "nct",
    "ncx2",
    "t",
}
_POINTS_PER_THREAD = 2**10


class Frozen:
    """A family with its parameters, as SciPy freezes it, but a thousand times cheaper to make."""

    args = ()

    def __init__(self, family: Any, parameters: dict[str, Any]) -> None:
        self.dist, self.kwds = family, parameters

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_") or method == "dist":
            raise AttributeError(method)
        plain = method not in vars(type(self.dist))
        if plain and method in ("ppf", "isf") and "scale" in self.kwds:
            return partial(self._inverse, method)
        return partial(getattr(self.dist, method), **self.kwds)

    def _inverse(self, method: str, p: Any) -> Any:
        """SciPy checks the parameters at every call, which costs more than a hundred quantiles."""
        p = np.asarray(p, dtype=np.float64)
        if not (p.size and p.min() > 0 and p.max() < 1):
            return getattr(self.dist, method)(p, **self.kwds)
        *shapes, loc, scale = self.kwds.values()
        standard = np.zeros(np.broadcast(p, *shapes, loc, scale).shape)
        arguments, flat = [(x + standard).ravel() for x in (p, *shapes)], standard.reshape(-1)

        inverse = getattr(self.dist, f"_{method}")
        if self.dist.name in newton.FAMILIES:
            inverse = partial(newton.invert, self.dist, method)
        elif self.dist.name in newton.COARSE:
            inverse = partial(newton.refine, self.dist, method)

        def invert(part: slice) -> None:
            flat[part] = inverse(*(x[part].copy() for x in arguments))

        n = (
            min(get_num_threads(), flat.size // _POINTS_PER_THREAD)
            if self.dist.name in _SEARCHED
            else 1
        )
        in_threads([partial(invert, slice(k, None, max(n, 1))) for k in range(max(n, 1))])
        return standard * scale + loc


class SciPyLaw(Numeric):
    """A continuous distribution of either style. Only SciPy's own frozen ones have a ``name``."""

    def __init__(self, variable: Any, ends: Any, name: str | None = None) -> None:
        super().__init__()
        self._variable, self._ends, self._name = variable, ends, name
        old_style = hasattr(variable, "dist")
        self._inverses = ("ppf", "isf") if old_style else ("icdf", "iccdf")
        self._masses = ("cdf", "sf") if old_style else ("cdf", "ccdf")
        self._reaches: dict[bool, Any] = {}
        self._depths: Sequence[float] = _DEPTHS if self.by_scipy else _SHALLOW_DEPTHS
        self.description, self.smooth = {}, bool(name)

    @property
    def by_scipy(self) -> bool:
        """Whether its quantiles are SciPy's own."""
        return self._name not in newton.FAMILIES or not np.any(
            newton.applies(self._name, next(iter(self._variable.kwds.values())))
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not hasattr(self._variable, "dist"):
            self._variable = copies.restored(self._variable)

    def kind(self) -> Hashable:
        form = self._name and getattr(self._variable.dist, "parameterization", None)
        return (SciPyLaw, self._name, form) if self._name else self

    def stack(self, laws: Sequence["SciPyLaw"]) -> Law:
        parameters = {
            key: np.array([[law._variable.kwds[key]] for law in laws])
            for key in self._variable.kwds
        }
        ends = list(np.array([law._ends for law in laws]).T[..., None])
        stack = SciPyLaw(Frozen(self._variable.dist, parameters), ends, name=self._name)
        stack._depths, stack.effort = _SHALLOW_DEPTHS, BRISK
        return stack

    def some(self, rows: Integers) -> Law:
        if not np.ndim(self._ends[0]):
            return self
        part = copy.copy(self)
        parameters = {key: values[rows] for key, values in self._variable.kwds.items()}
        part._variable = Frozen(self._variable.dist, parameters)
        part._ends = [end[rows] for end in self._ends]
        part._reaches = {top: reach[rows] for top, reach in self._reaches.items()}
        part._antiderivatives = {}
        return part

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64) + np.zeros(np.shape(self._ends[0]))
        far, values = p > 0.5, np.empty(p.shape)
        for side, part, depth in ((top, ~far, p), (not top, far, 1 - p)):
            if part.any():
                values[part] = self._from_end(depth, part, side, upper)
        return values

    def ends(self) -> tuple[float, float]:
        return float(self._ends[0]), float(self._ends[1])

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return self._call(self._masses[top], np.asarray(x, dtype=np.float64))

    def traits(self) -> Traits:
        if self._name is None:
            return Traits()
        return shapes.traits(self._name, self._variable.kwds, self._variable.cdf)

    def modes(self) -> tuple[Any, Any]:
        if self._name is None or not np.ndim(self._ends[0]):
            return super().modes()
        given = self._variable.kwds
        each = (dict(zip(given, row, strict=True)) for row in np.hstack([*given.values()]).tolist())
        peaks = self.beyond(np.array([[shapes.mode(self._name, one)] for one in each]))
        return peaks, peaks

    def least_depth(self, top: bool) -> Any:
        if top not in self._reaches:
            reach = np.full(np.shape(self._ends[0]), self._depths[0])
            trusted = np.ones(reach.shape, dtype=bool)
            bounded = np.isfinite(self._ends[top]).all()
            for depth in (_SHALLOW_DEPTHS if bounded else self._depths)[1:]:
                if not (trusted := trusted & self._inverts(depth, top)).any():
                    break
                reach = np.where(trusted, depth, reach)
            self._reaches[top] = reach if reach.ndim else float(reach)
        return self._reaches[top]

    def probability_error(self, top: bool) -> Any:
        return EPSILON * (self.least_depth(top) >= COARSE_DEPTH)

    def _from_end(self, p: Floats, part: Any, top: bool, upper: bool) -> Floats:
        """Beyond the reach, give the nearest value that errs on the permitted side."""
        reach = self.least_depth(top)
        law: Any = self.some(np.nonzero(part)[-2]) if np.ndim(reach) else self
        values = law._call(self._inverses[top], np.maximum(p, reach)[part][:, None])[:, 0]
        if np.isnan(values).any():
            where = p[part][np.isnan(values)][0]
            raise ValueError(f"SciPy gives NaN for its quantile at {where:g}")
        at_end = p <= 0 if upper == top else p < reach * (1 - 1e-9)
        ends = np.broadcast_to(self._ends[top], p.shape)
        return np.asarray(np.where(at_end[part], ends[part], values))

    def _inverts(self, depth: float, top: bool) -> Any:
        p = depth / 1.2345  # just beyond the depth, and not a number that 1 - p keeps exactly
        with suppress(ArithmeticError, ValueError, RuntimeError), np.errstate(all="ignore"):
            x = self._call(self._inverses[top], p)
            back = self._call(self._masses[top], x) / p
            if (inverts := abs(back - 1) < 1e-6 + min(EPSILON / p, 0.01)).all():
                return inverts
            settled = abs(x - self._ends[top]) <= 1e-9 * abs(x - self._call(self._inverses[0], 0.5))
            return inverts | (settled & np.isfinite(x))
        return False

    def _call(self, method: str, argument: Any) -> Floats:
        with quietly():
            return np.asarray(getattr(self._variable, method)(argument), dtype=np.float64)
