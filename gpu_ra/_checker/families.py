"""Many risks of one family, asked all at once. Thousands then cost no more calls than one."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpu_ra._checker.risks import DEEPEST, Array, Effort, Risk, each, mean

_FEWEST, _AT_ONCE = 64, 64  # fewer are asked one by one; more would not stay in the cache
#: A function of depths, with a row for each risk.
Quantiles = Callable[[Array], Array]


def values(risks: Sequence[Risk], depths: Array, high: bool = False) -> Array:
    """As ``Risk.at``, with the first axis of the depths for the risks."""
    found, alone = np.empty(np.shape(depths)), np.ones(len(risks), bool)
    for places, at in _families(risks, alone.copy()):
        own, alone[places] = depths[places], False
        found[places] = at(own.reshape(len(own), -1)).reshape(own.shape)
    if alone.any():
        found[alone] = each(lambda x, own: x.at(own, high), _some(risks, alone), depths[alone])
    return found


def outlines(risks: Sequence[Risk]) -> Array:
    """Each risk's ``outline``."""
    found, alone = np.empty((len(risks), 3)), np.ones(len(risks), bool)
    for places, at in _families(risks, alone.copy()):
        found[places], alone[places] = at(np.array([[0.75, 0.5, 0.25]])), False
    if alone.any():
        found[alone] = each(lambda x: x.outline, _some(risks, alone))
    return found


def means(risks: Sequence[Risk], starts: Array, stops: Array, effort: Effort) -> Array:
    """Each risk's mean between its two depths: a column from below, and one from above."""
    found, alone = np.empty((len(risks), 2)), np.ones(len(risks), bool)
    suits = effort.smooth & (stops > 1.01 * np.maximum(starts, 1e-280)) & (stops < 1 - 1e-9)
    for places, at in _families(risks, suits):
        found[places], alone[places] = _sliced(at, starts[places], stops[places], effort), False
    if alone.any():
        own = _some(risks, alone), starts[alone], stops[alone]
        found[alone] = each(lambda x, a, b: mean(x, a, b, effort), *own)
    return found


def _sliced(at: Quantiles, starts: Array, stops: Array, effort: Effort) -> Array:
    """The slices are even in asinh(logit(depth)), and so thin out towards both ends."""
    effort.assumed.add("a quantile function bends one way only within a thin slice")
    if starts.min() < 1e-200:
        effort.assumed.add("a tail goes on as a power beyond where its quantiles are known")
    ends = np.array([starts.clip(min=DEEPEST), stops])
    first, last = np.arcsinh(np.log(ends / (1 - ends)))
    count = int(min(14 * (last - first).max() / np.sqrt(effort.accuracy), 2**13)) + 16
    cuts = 1 / (1 + np.exp(-np.sinh(np.linspace(first, last, count, axis=1))))
    cuts[:, 0], cuts[:, -1] = ends
    weights, edges = np.diff(cuts) / (stops - ends[0])[:, None], at(cuts)
    both = at((cuts[:, 1:] + cuts[:, :-1]) / 2), (edges[:, 1:] + edges[:, :-1]) / 2
    return np.array([(weights * side(*both)).sum(axis=1) for side in (np.minimum, np.maximum)]).T


def _families(risks: Sequence[Risk], wanted: Array) -> Iterator[tuple[list[int], Quantiles]]:
    members: dict[Any, list[int]] = defaultdict(list)
    for k in np.flatnonzero(wanted).tolist():
        if member := risks[k].member:
            members[member.family, member.sign].append(k)
    for (family, sign), every in members.items():
        if len({id(risks[k]) for k in every}) >= _FEWEST:
            for places in (every[k : k + _AT_ONCE] for k in range(0, len(every), _AT_ONCE)):
                parameters = np.array([risks[k].member.parameters for k in places])  # type: ignore[union-attr]
                yield places, _quantiles(family, sign, parameters.T[..., None])


def _quantiles(family: Callable[..., Array], sign: int, parameters: Array) -> Quantiles:
    def at(depths: Array) -> Array:
        depths, found = depths.clip(0, 1), 0.0
        for top, part in ((True, depths <= 0.5), (False, depths > 0.5)):
            if part.any():
                p = np.where(part, depths if top else 1 - depths, 0.5)
                found = np.where(part, family(p, top == (sign > 0), *parameters), found)  # type: ignore[assignment]
        return sign * found

    return at


def _some(risks: Sequence[Risk], chosen: Array) -> list[Risk]:
    return [risks[k] for k in np.flatnonzero(chosen).tolist()]
