"""Estimates of how far a figure would move, had its samples been drawn again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.end import Source
from gpu_ra._checks import to_host
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._model.book import Book
from gpu_ra._options import Settings
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._problem.measures.shortfall import Shortfall
from gpu_ra._problem.measures.var import Quantiles
from gpu_ra._problem.problem import Problem
from gpu_ra._proofs.convolution import ConvolutionBound
from gpu_ra._types import Floats
from gpu_ra._warnings import ConvergenceWarning, collecting, warn_caller

_RESAMPLED_RTOL = 0.01
_CELLS_AT_ONCE = 2**22  # of resamples that are solved together; each takes about 100 bytes
_NEAR = 0.1  # a convolution bound that is further from the bracket does not stand for it
#: The same problem, on samples that are drawn again with replacement.
Resampled = Callable[[Run, np.random.Generator], Task[Bound]]


def in_one_pass(book: Book, problem: Problem[Any], bound: Bound) -> float | None:
    """For a figure that is a sum of means over windows of depth, if this one is."""
    measure, is_own = problem.measure, bound.parameters.get("doubted") == 0
    if isinstance(measure, Shortfall) and (problem.worst or is_own):
        start, width = 0.0, measure.top_mass
    elif isinstance(measure, Quantiles) and 0 < measure.tail.mass < 1:
        start, width = measure.tail.mass - measure.tail.width, measure.tail.width
    else:
        return None
    if is_own:
        return of_windows([book.totals()], [start], width)
    if not isinstance(problem.knowledge, Unknown):
        return None
    starts = np.full(book.n_risks, start)
    if isinstance(measure, Quantiles):
        if not (found := _convolution_windows(problem, bound)):
            return None
        starts, width = found
    return of_windows(book.samples, starts.tolist(), width, joint=book.listing.is_table)


def of_windows(
    samples: Sequence[Any], starts: Sequence[float], width: float, joint: bool = True
) -> float:
    """The standard error of the sum of each sample's mean between two depths.

    One observation moves that mean by its value, clipped to the window, over the window's width.
    """
    each = zip(samples, starts, strict=True)
    influences = (_influence(to_host(x), start, width) for x, start in each if x is not None)
    parts = [sum(influences)] if joint else influences
    return math.hypot(*(_deviation(x) / math.sqrt(np.size(x)) for x in parts))


def _influence(sample: Floats, start: float, width: float) -> Floats:
    """A window is widened to span as many ranks as its own place varies by."""
    size, middle = sample.size, min(max(start + width / 2, 0), 1)
    half = max(width * size / 2, math.sqrt(size * middle * (1 - middle)), 1)
    first = min(max(round((1 - middle) * size - half) - 1, 0), size - 1)
    last = min(max(round((1 - middle) * size + half) - 1, first + 1), size - 1)
    low, high = np.partition(sample, [first, last])[[first, last]].astype(np.float64)
    return np.asarray((np.clip(sample, low, high) - low) * (size / max(last - first, 1)))


def _deviation(values: Any) -> float:
    size = abs(values).max() or 1.0  # or their squares could overflow, or vanish
    return float(size * (values / size).std(ddof=min(values.size - 1, 1)))


def _convolution_windows(problem: Problem[Any], bound: Bound) -> tuple[Floats, float] | None:
    """Those of the outer end, or else of a convolution bound that comes near it."""
    outer = (bound._evidence or {}).get("upper" if problem.worst else "lower", {})
    if (outer := outer.get("of", outer)).get("kind") != Source.CONVOLUTION:
        laws, tail = problem.portfolio, problem.measure.tail
        if not problem.worst:
            laws, tail = laws.negated(), problem.measure.mirrored().tail
        value = (search := ConvolutionBound(laws, tail.mass, tail.width)).search()
        end, outer = bound.upper if problem.worst else -bound.lower, search.end().evidence
        if not value - end <= _NEAR * abs(end):
            return None
    depths, width = outer["depths"], outer["width"]
    depths = depths() if callable(depths) else depths
    return depths if problem.worst else 1 - depths - width, width


def by_resampling(again: Resampled, n_cells: int, given: Settings, count: int, seed: int) -> float:
    """The standard deviation over resamples, leaving out any that the time limit cut short."""
    settings = replace(given, rtol=max(given.tolerance, _RESAMPLED_RTOL), checkpoint=None)
    room = min(_CELLS_AT_ONCE, (given.memory_limit or math.inf) / 100)
    generator, values = np.random.default_rng(seed), list[float]()
    with collecting(silent=True), _clock.limited(given.time_limit):
        while len(values) < count and not _clock.halt_reason():
            most = len(values) // 2 + 1 if given.time_limit else count
            step = min(max(int(room // n_cells), 1), most, count - len(values))
            run = Run(settings)
            found = run.perform(together(again(run, own) for own in generator.spawn(step)))
            if not _clock.halt_reason():
                values += [(x.lower + x.upper) / 2 if x.converged else x.value for x in found]
    if len(values) < count:
        warn_caller(
            f"there was time for only {len(values)} of {count} resamples", ConvergenceWarning
        )
    return _deviation(np.array(values)) if len(values) > 1 else math.nan
