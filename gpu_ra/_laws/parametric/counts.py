"""Discrete laws whose support goes on beyond the values that are listed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Horizon, Law
from gpu_ra._types import Floats

#: A law is listed until no more than this probability remains; and if asked again, this.
CUT, DEEP_CUT = 1e-40, 1e-300
_MARGIN = 1e10  # this much further in, what is left out moves a probability by next to nothing


class Counts(Atoms):
    """The values up to the cut. ``list_further`` gives the whole law, when that is wanted."""

    is_cut = True

    def __init__(self, values: Floats, weights: Any, list_further: Callable[[], Law]) -> None:
        super().__init__(values, weights)
        self._list_further = list_further

    def uncut(self) -> Law:
        return self._whole

    @cached_property
    def _whole(self) -> Law:  # type: ignore[override]
        whole = self._list_further()
        whole.description = self.description
        return whole

    def __getstate__(self) -> dict[str, Any]:
        """The caller's own class of distributions may not pickle."""
        return vars(self) | {"_whole": self._whole, "_list_further": None}


class Extended(Law):
    """A law that is ``listed`` until the probability ``cut`` remains, with its true ``ends``."""

    knows_variance = True

    def __init__(self, listed: Law, ends: tuple[float, float], cut: float) -> None:
        self.listed, self._ends, self._reach = listed, ends, _MARGIN * cut
        self.description, self.stepped = listed.description, listed.stepped

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        p = np.asarray(p, dtype=np.float64)
        values = np.where(p >= 1, self._ends[not top], self.listed.quantile(p, top, upper))
        return np.where(p <= 0 if upper == top else p < self._reach / 2, self._ends[top], values)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        return self.listed.half_integral(start, stop, top)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        return self.listed.beyond(x, top, inclusive)

    def breaks(self, top: bool = False) -> Floats:
        return self.listed.breaks(top)

    def kinks(self, top: bool) -> Floats:
        return self.listed.kinks(top)

    def horizon(self, top: bool = True) -> Horizon:
        return self.listed.horizon(top)

    def least_depth(self, top: bool) -> Any:
        return self._reach if self.stepped else max(self._reach, self.listed.least_depth(top))

    def variance(self) -> tuple[float, float]:
        return self.listed.variance()
