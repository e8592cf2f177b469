"""Quantile functions of a few straight segments, which stand for fine staircases of steps."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._engine.laws import CENTRE, POLYNOMIAL_SIZE, SCALE
from gpu_ra._laws.law import Law
from gpu_ra._laws.stored import Panelled
from gpu_ra._numerics.allowances import of_row
from gpu_ra._types import Floats, Integers

#: Of the gap between two staircases: what a chord may miss its own by, and what it may once halving
#: has stopped helping, as the steps are uneven.
_SHARE, _UNEVEN_SHARE = 0.03, 0.3
_HELPING = 0.5  # a half's miss, over the whole's
_FIRST_STEPS = 256  # in a segment, before any is halved
_NARROW = 1e-6  # beside its probability: a segment that rounding would read too coarsely
_MARGIN = 1e-9  # of its rise, for that rounding in any wider one
_OUTWEIGHING = 1e6


class Steps(NamedTuple):
    """Values that are not negative, from the top down, between depths that rise from 0 to 1."""

    depths: Floats
    values: Floats


class Lines(NamedTuple):
    """The same, with a value at each segment's outer end and one at its inner end."""

    depths: Floats
    outer: Floats
    inner: Floats


def straightened(low: Steps, high: Steps) -> tuple["Segments", "Segments"]:
    """A law under the lower staircase, and one over the higher, that are little further apart."""
    with np.errstate(all="ignore"):
        return Segments([_chords(low, high, False)]), Segments([_chords(high, low, True)])


def _chords(steps: Steps, other: Steps, over: bool) -> Lines:
    """Chords join the steps' corners on the safe side, and are moved until none is crossed."""
    depths, values = steps
    corners = np.append(values[0], values) if over else np.append(values, values[-1])
    overlapping = np.searchsorted(other.depths[1:-1], (depths[:-1] + depths[1:]) / 2)
    gaps = abs(_relative(other.values[overlapping], values))
    # A step that is twice as high as the gap is a jump of the law itself, and is left as it is.
    gaps = np.where(_relative(corners[:-1], corners[1:]) > 2 * gaps, -1.0, gaps)
    firsts = np.arange(0, values.size, _FIRST_STEPS)
    stops, done = np.append(firsts[1:], values.size), []
    before = np.full(firsts.size, np.inf)
    while firsts.size:
        counts = stops - firsts
        starts = np.cumsum(counts) - counts
        k = np.arange(counts.sum()) + np.repeat(firsts - starts, counts)
        slopes = (corners[firsts] - corners[stops]) / (depths[stops] - depths[firsts])
        further = np.repeat(depths[stops], counts) - depths[k]
        chords = np.repeat(corners[stops], counts) + np.repeat(slopes, counts) * further
        errors = np.nan_to_num(_relative(chords, corners[k]), nan=1.0)
        missed, gap = np.maximum.reduceat(abs(errors), starts), np.minimum.reduceat(gaps[k], starts)
        good = missed <= gap * np.where(missed > _HELPING * before, _UNEVEN_SHARE, _SHARE)
        good |= counts == 1
        crossed = np.maximum.reduceat(-errors if over else errors, starts).clip(min=0)
        done.append((firsts[good], crossed[good]))
        middles, before = (firsts + stops)[~good] // 2, np.tile(missed[~good], 2)
        firsts, stops = np.append(firsts[~good], middles), np.append(middles, stops[~good])
    firsts, crossed = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(firsts)
    return _moved(steps, corners, np.append(firsts[order], values.size), crossed[order], over)


def _moved(steps: Steps, corners: Floats, knots: Integers, crossed: Floats, over: bool) -> Lines:
    depths, ends = steps.depths[knots], np.stack([corners[knots[:-1]], corners[knots[1:]]], axis=1)
    margins = _MARGIN * (ends[:, :1] - ends[:, 1:]) + of_row(0) * ends[:, :1]
    kept = 1 - crossed[:, None]
    ends = ends / kept + margins if over else (ends * kept - margins).clip(min=0)
    level = np.diff(depths) < _NARROW * np.minimum(depths[1:], 1 - depths[:-1])
    level |= (np.diff(knots) == 1) | (steps.values[knots[:-1]] == steps.values[knots[1:] - 1])
    ends[level] = steps.values[knots[:-1] if over else knots[1:] - 1][level, None]
    line = ends.ravel()
    line = np.maximum.accumulate(line[::-1])[::-1] if over else np.minimum.accumulate(line)
    return Lines(depths, line[::2].copy(), line[1::2].copy())


def _relative(one: Floats, other: Floats) -> Floats:
    return np.asarray((one - other) / np.maximum(np.maximum(one, other), 1e-300))


class Segments(Panelled):
    """One such law, or a stack of them. It is known to jump only where its segments meet."""

    split, from_zero = 0.5, False

    def kind(self) -> Hashable:
        return Segments

    def stack(self, laws: Sequence["Segments"]) -> Law:
        return Segments([lines for law in laws for lines in law._laws])

    def ends(self) -> tuple[float, float]:
        return float(self._laws[0].inner[-1]), float(self._laws[0].outer[0])

    def breaks(self, top: bool = False) -> Floats:
        return np.empty(0) if np.ndim(self.rows) else np.unique(self.kinks(top)[0, 1:-1])

    def kinks(self, top: bool) -> Floats:
        found = np.ones((len(self._laws), max(lines.depths.size for lines in self._laws)))
        for row, lines in zip(found, self._laws, strict=True):
            row[: lines.depths.size] = lines.depths
        return found if top else 1 - found

    def panels(self, top: bool) -> tuple[Integers, list[Any]]:
        halves = [_half(lines, side) for lines in self._laws for side in (False, True)]
        starts, stops, outer, inner = np.hstack(halves)
        sloped = outer != inner
        terms = np.zeros((np.count_nonzero(sloped) + 1, POLYNOMIAL_SIZE))
        terms[:-1, 0], terms[:-1, 1] = (outer + inner)[sloped] / 2, (inner - outer)[sloped] / 2
        terms[:-1, CENTRE] = (starts + stops)[sloped] / 2
        terms[:-1, SCALE] = 2 / (stops - starts)[sloped]
        fits = np.where(sloped, np.cumsum(sloped) - 1, -1).astype(np.int32)
        fields = [starts.copy(), np.minimum(outer, inner), np.maximum(outer, inner), fits, terms]
        return np.array([half.shape[1] for half in halves]), fields

    def running_areas(self, top: bool) -> Floats:
        return np.vstack([_areas(_half(x, side)) for x in self._laws for side in (False, True)])


def _half(lines: Lines, top: bool) -> Floats:
    """From one end to the median: each segment's start and stop, and its values there."""
    near, far, first, last = lines.depths[:-1], lines.depths[1:], lines.outer, lines.inner
    if not top:
        near, far, first, last = 1 - far[::-1], 1 - near[::-1], last[::-1], first[::-1]
    return np.array([near, far, first, last])[:, near <= 0.5]


def _areas(half: Floats) -> Floats:
    """A tail that would drown the rest, as one with no mean does, is summed from the median out."""
    starts, stops, outer, inner = half
    each = (stops - starts) * (outer + inner) / 2
    areas = np.append(0.0, np.cumsum(each[:-1]))
    if each.sum() > _OUTWEIGHING * each[stops >= 0.01].sum() > 0:
        areas = -np.cumsum(each[::-1])[::-1]
    sizes = abs(areas) + np.where(outer == inner, starts, stops) * np.maximum(outer, inner)
    return np.stack([areas, of_row(each.size) * sizes], axis=1)
