"""Laws that an engine reads from a batch, so that one call answers for all of them."""

from abc import abstractmethod
from typing import Any

import numpy as np

from gpu_ra._engine.contract import Engine
from gpu_ra._engine.laws import Panels, Samples
from gpu_ra._engine.queries import EXCEEDANCE, INTEGRAL, QUANTILE, WHOLE, Query
from gpu_ra._engine.selection import reading_engine
from gpu_ra._laws.law import Law
from gpu_ra._types import DeviceArray, Floats, Integers

NO_AREAS = np.zeros((1, 2))


class Stored(Law):
    """One law of a batch, or with a column of ``rows`` a stack of them."""

    rows: Any
    split = WHOLE
    from_zero = True  #: whether the areas are counted from the end of the law

    def engine(self, n_points: int) -> Engine:
        return reading_engine(n_points)

    @abstractmethod
    def batch(self, engine: Engine, top: bool) -> Panels | Samples:
        """In the engine's memory, with what is read from one end."""

    @abstractmethod
    def areas(self, engine: Engine, top: bool) -> DeviceArray:
        """What integrals need besides."""

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        values: Floats = self._read(QUANTILE, np.fmin(p, 1.0), top, upper != top)[0]
        return values

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        last = self._read(INTEGRAL, stop, top)
        counted = (start > 0) | (not self.from_zero)
        first = self._read(INTEGRAL, start, top) * counted if counted.any() else np.zeros(2)
        return (last[0] - first[0]) * (stop > start), (last[1] + first[1]) * (stop > start)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        mass: Floats = self._read(EXCEEDANCE, x, top, inclusive)[0]
        return mass

    def _read(self, kind: int, points: Any, top: bool, onward: bool = False) -> Floats:
        points = np.asarray(points, np.float64)
        if np.ndim(self.rows) and points.ndim > 2:
            return np.stack([self._read(kind, own, top, onward) for own in points], axis=1)
        if np.ndim(self.rows) and (points.ndim < 2 or len(points) == 1):
            points = points.reshape(1, -1).repeat(len(self.rows), axis=0)
        engine, n_results = self.engine(points.size), 1 + (kind == INTEGRAL)
        if not points.size:
            return np.empty((n_results, *points.shape))
        source = engine.upload(np.ravel(self.rows).astype(np.int32))
        lines = engine.upload(points.reshape(len(source), -1).copy())
        areas = self.areas(engine, top) if kind == INTEGRAL else engine.upload(NO_AREAS)
        choices = kind, bool(top), bool(onward), self.split
        out = engine.xp.empty((n_results, *lines.shape), np.float64)
        engine.read(out, Query(self.batch(engine, top), areas, source, lines, *choices))
        return np.asarray(engine.download(out)).reshape(n_results, *points.shape)


class Panelled(Stored):
    """Laws that list their own panels: from one end to the other, or from both to a ``split``."""

    def __init__(self, laws: Any) -> None:
        self._laws, self.description = laws, {}
        self.rows = np.arange(len(laws))[:, None] if len(laws) > 1 else 0
        self._made: dict[tuple[bool, bool, Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_laws": self._laws}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Panelled.__init__(self, state["_laws"])

    @abstractmethod
    def panels(self, top: bool) -> tuple[Integers, list[Any]]:
        """How many each half has, and every field of ``Panels`` but its halves."""

    @abstractmethod
    def running_areas(self, top: bool) -> Floats:
        """(panels, 2): the area before each, and its error."""

    def batch(self, engine: Engine, top: bool) -> Panels:
        if (key := (top or self.split < WHOLE, False, engine.xp)) not in self._made:
            counts, fields = self.panels(top)
            halves = np.append(0, np.cumsum(counts))
            self._made[key] = Panels(*map(engine.upload, (halves, *fields)))
        panels: Panels = self._made[key]
        return panels

    def areas(self, engine: Engine, top: bool) -> DeviceArray:
        if (key := (top or self.split < WHOLE, True, engine.xp)) not in self._made:
            self._made[key] = engine.upload(self.running_areas(top))
        return self._made[key]
