"""Exceedance curves: a law that is known at a few return periods."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.law import Horizon, Law
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._numerics.roots import count_in_rows
from gpu_ra._types import EPSILON, Floats

_SHORT = 64  # points; longer curves are stacked with those of about their own length


class Curve(Law):
    """``losses`` descend as the probabilities of exceeding them, ``depths``, ascend to 1.

    A stack has a row of losses for each curve, and a row of depths unless they all have the same.
    """

    def __init__(self, depths: Floats, losses: Floats) -> None:
        self._depths, self._logs, self._losses = depths, np.log(depths), losses
        slopes = -np.diff(losses) / np.diff(self._logs).clip(min=1e-300)  # down to each point
        self._slopes = np.concatenate([0 * losses[..., :1], slopes], axis=-1)
        areas = np.diff(depths * losses, prepend=0) + self._slopes * np.diff(depths, prepend=0)
        self._areas = np.cumsum(areas, axis=-1)
        self.description = {
            "exceedance_curve": {"probabilities": depths.tolist(), "losses": losses.tolist()}
        }

    def kind(self) -> Hashable:
        return Curve, (self._depths.size // _SHORT).bit_length()

    def stack(self, laws: Sequence["Curve"]) -> Law:
        """A shorter curve repeats its last point."""
        size = max(law._depths.size for law in laws)
        depths, losses = np.stack(
            [
                np.take(
                    [x._depths, x._losses],
                    range(x._depths.size - size, x._depths.size),
                    1,
                    mode="clip",
                )
                for x in laws
            ],
            axis=1,
        )
        return Curve(depths[0] if (depths == depths[0]).all() else depths, losses)

    def horizon(self, top: bool = True) -> Horizon:
        last = float(self._depths[0])
        why = f"its curve ends at a return period of {1 / last:,.6g}, and is level from there"
        return Horizon(last, why, is_curve=True) if top else Horizon()

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        depth = np.asarray(p, dtype=np.float64) if top else 1 - np.asarray(p, dtype=np.float64)
        edge = self._at(self._depths, self._place(depth - snap_distance(depth)))
        depth = np.maximum(np.where(abs(depth - edge) <= snap_distance(depth), edge, depth), 1e-300)
        if self._losses.ndim == 1:
            return np.asarray(np.interp(np.log(depth), self._logs, self._losses))
        k = self._place(depth)
        further = self._at(self._logs, k) - np.log(depth)
        return np.asarray(self._at(self._losses, k) + self._at(self._slopes, k) * further)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        near, far = (start, stop) if top else (1 - stop, 1 - start)
        sizes = abs(self._losses) + self._slopes * (1 - self._logs)
        error = 64 * EPSILON * self._at(np.cumsum(sizes * self._depths, axis=-1), self._place(far))
        return self._up_to(far) - self._up_to(near), np.where(stop > start, error, 0.0)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        if self._losses.ndim == 1:
            count = np.searchsorted(-self._losses, -x, side="right" if inclusive == top else "left")
        else:
            count = count_in_rows(self._losses, lambda y: y >= x if inclusive == top else y > x)
        k = np.minimum(count, self._depths.shape[-1] - 1)
        with np.errstate(all="ignore"):
            depth = self._at(self._depths, k) * np.exp(
                (self._at(self._losses, k) - x) / self._at(self._slopes, k)
            )
        depth = np.where(count == 0, 0.0, np.where(count > k, 1.0, depth))
        return depth if top else 1 - depth

    def breaks(self, top: bool = False) -> Floats:
        return np.unique(self.kinks(top))

    def kinks(self, top: bool) -> Floats:
        return self._depths[..., :-1] if top else 1 - self._depths[..., :-1]

    def _place(self, depth: Floats) -> Any:
        if self._depths.ndim == 1:
            return np.searchsorted(self._depths[:-1], depth)
        return np.minimum(
            count_in_rows(self._depths, lambda x: x < depth), self._depths.shape[1] - 1
        )

    def _up_to(self, depth: Floats) -> Floats:
        """On each stretch, the loss integrates to depth × (loss + slope)."""
        k = self._place(depth)
        slopes = self._at(self._slopes, k)
        point = self._at(self._depths, k) * (self._at(self._losses, k) + slopes)
        return np.asarray(
            self._at(self._areas, k) - point + depth * (self.quantile(depth, True) + slopes)
        )

    @staticmethod
    def _at(values: Floats, places: Any) -> Floats:
        return np.asarray(
            values[places]
            if values.ndim == 1
            else values.take(np.arange(0, values.size, values.shape[1])[:, None] + places)
        )
