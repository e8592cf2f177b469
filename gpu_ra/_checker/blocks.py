"""Ends when blocks of risks are independent: a law for each block's total, added on a lattice."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_ra._checker import evidence as ev
from gpu_ra._checker import sums, tails
from gpu_ra._checker.question import Question
from gpu_ra._checker.risks import EDGE, Array, Risk, Unsupported, need, slices

_NOISE = 1e-12  # the most that the transforms can move an event's probability, for each block
Laws = Sequence[tuple[Array, Array]]


def end(q: Question, upper: bool, evidence: ev.IndependentBlocks) -> float:
    need(q.blocks, "no blocks are independent")
    need(evidence.starts.size == len(q.blocks), "the starts are not one for each block")
    need(evidence.step > 0 and evidence.size <= 2**25, "the lattice is malformed")
    need(abs(evidence.starts).sum() < 1e13 * evidence.step, "the step is lost in rounding")
    blocks = [[q.states[0][1][k] for k in places] for places in q.blocks]
    points = math.fsum(evidence.starts) + evidence.step * np.arange(evidence.size)
    effort, whole = (
        replace(q.effort, focus=q.effort.focus if q.depths else 1e-4),
        np.array([0.0, 1.0]),
    )
    if not q.is_convex:
        need(
            q.worst and (q.is_var or q.threshold is not None),
            "it is for a worst VaR or probability",
        )
    if upper:
        together = [ev.ClosedForm(opposed=False)] * len(blocks)
        owns = zip(blocks, together if q.worst else evidence.couplings or together, strict=True)
        premiums = _premiums(
            [sums.attained(*own, effort)[1].spread() for own in owns], evidence, True
        )
        if q.threshold is None:  # VaR is at most ES
            return float((points + premiums / float(q.depths[1])).min())
        gaps = q.threshold - EDGE * abs(q.threshold) - points
        return float((premiums[gaps > 0] / gaps[gaps > 0]).min(initial=1.0))
    if not q.is_convex:
        return _reached(q, blocks, evidence, points)
    if q.worst:
        laws = [(x.mean_low, x.weight) for x in (slices(own, whole, effort)[1] for own in blocks)]
    else:
        floors = zip(blocks, evidence.floors or (), strict=True)
        laws = [sums.floor(*own, effort)[:2] for own in floors]
    mass = float(q.depths[1])
    values = points + _premiums(laws, evidence, False) / mass
    need(0 < values.argmin() < values.size - 1, "the lattice does not hold the VaR")
    return float(values.min() - evidence.step * math.sqrt(len(laws) * math.log(1 / mass) / 2))


def _reached(
    q: Question, blocks: Sequence[Sequence[Risk]], evidence: ev.IndependentBlocks, points: Array
) -> float:
    """Each block's top reaches what its own evidence proves. The rest of it is comonotonic."""
    if evidence.tops is None:
        raise Unsupported("it does not say how the blocks' tops are mixed")
    each, whole = [], 1.0
    effort = replace(q.effort, accuracy=q.effort.accuracy / 10, focus=min(q.effort.focus, 1e-3))
    for risks, top, start in zip(blocks, evidence.tops, evidence.starts, strict=True):
        tail = tails.Tail(risks, top.mass, 0.0, q.effort)
        least = tails.end(tail, False, top.of or ev.Support()) if top.mass else -math.inf
        rest = slices(risks, np.array([top.mass, 1.0]), effort)[1]
        places = np.floor((np.append(rest.low, least) - start) / evidence.step)
        weights = np.append(rest.weight, top.mass)[places >= 0]
        each.append(_listed(places[places >= 0], weights, evidence.size))
        whole *= weights.sum()
    masses = _added(each)
    exceedances = whole - _NOISE * len(each) - (np.cumsum(masses) - masses)
    if q.threshold is None:
        return float(points[exceedances >= float(q.depths[1])].max(initial=-math.inf))
    return float(exceedances[points >= q.threshold].max(initial=0.0))


def _premiums(laws: Laws, evidence: ev.IndependentBlocks, upper: bool) -> Array:
    """E (S - t)₊ = E S - t + E (t - S)₊ at each point, with each value split between two points.

    What is under a start is raised to it for an upper end, and left out for a lower one.
    """
    each, whole, centre = [], 1.0, 0.0
    for (values, weights), start in zip(laws, evidence.starts, strict=True):
        kept = (weights > 0) & (upper | (values >= start))
        places, weights = np.maximum((values[kept] - start) / evidence.step, 0), weights[kept]
        whole, centre = whole * weights.sum(), centre + weights @ places / weights.sum()
        lefts, shares = np.divmod(np.minimum(places, evidence.size), 1)
        split = np.append(lefts, lefts + 1), np.append(1 - shares, shares) * np.tile(weights, 2)
        each.append(_listed(*split, evidence.size))
    below, steps = np.cumsum(_added(each), dtype=np.longdouble), np.arange(evidence.size)
    noise = (2 * upper - 1) * _NOISE * len(each) * (steps + centre / 100)
    puts = (np.cumsum(below) - below).astype(float)
    return evidence.step * (whole * (centre - steps) + puts + noise)


def _listed(places: Array, weights: Array, size: int) -> Array:
    return np.bincount(np.minimum(places, size).astype(int), weights, size + 1)[:size]


def _added(each: Sequence[Array]) -> Array:
    total, length = each[0], 1 << (2 * each[0].size - 1).bit_length()
    for masses in each[1:]:
        total = np.fft.irfft(np.fft.rfft(total, length) * np.fft.rfft(masses, length))[: total.size]
    return total
