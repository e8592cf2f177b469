"""From the name and arguments of a public call to its measure, and to the task that answers it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpu_ra._api.question import Question
from gpu_ra._checks import check_interval, check_level, check_number
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.decimals import complement
from gpu_ra._options import INFORMED
from gpu_ra._problem.measures.base import Measure
from gpu_ra._problem.measures.distortion import Distortion
from gpu_ra._problem.measures.expectation import Expectation
from gpu_ra._problem.measures.layer import layer
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._problem.measures.shortfall import LowerTailMean, Shortfall
from gpu_ra._problem.measures.var import RangeVar, ValueAtRisk
from gpu_ra._problem.measures.variance import Variance
from gpu_ra._problem.problem import Sense


def _shortfall(level: float) -> Measure:
    if level < 1:
        return Shortfall(complement(level), level=level)
    (supremum := ValueAtRisk.between(level, level)).name = "es"
    return supremum


def _range(p: float, q: float) -> Measure:
    p, q = check_interval((p, q), "(p, q)")
    if q == 1:
        return Shortfall(complement(p), "rvar", p=p, q=q)
    return RangeVar.between(p, q) if p > 0 else LowerTailMean(q)


MEASURES: dict[str, Callable[..., Measure]] = {
    "var": lambda level: ValueAtRisk.between(level, level),
    "es": _shortfall,
    "rvar": _range,
    "tail_probability": lambda threshold: TailProbability(check_number(threshold, "threshold")),
    "variance": Variance,
    "distortion": Distortion,
    "layer": layer,
}


def levels(level: Any) -> list[float]:
    if not (checked := [check_level(x, ends=True) for x in (level if np.ndim(level) else [level])]):
        raise ValueError("level is an empty sequence")
    return checked


def ask(
    name: str,
    sense: Sense,
    marginals: Any,
    arguments: Sequence[Any],
    options: Any,
    *flags: bool,
) -> Any:
    return solve(
        lambda run: task(run, name, sense, marginals, arguments, options, *flags), options, INFORMED
    )


def task(
    run: Run,
    name: str,
    sense: Sense,
    marginals: Any,
    arguments: Sequence[Any],
    options: Mapping[str, Any],
    ordered: bool = False,
    two_grid: bool = False,
) -> Task[Any]:
    """A bound, or for a sequence of levels a list of them, found as one batch."""
    question, many = Question(marginals, options, ordered, two_grid), False
    if name == "expectation":
        measure = Expectation(arguments[0], question.book.portfolio())
        measures, header = list[Measure]([measure]), list[Any]([measure.values.tolist()])
    elif name in ("var", "es"):
        many, header = bool(np.ndim(arguments[0])), [levels(arguments[0])]
        measures = [MEASURES[name](level) for level in header[0]]
    else:
        measures = [MEASURES[name](*arguments)]
        header = (
            [measures[0].values.tolist()]
            if isinstance(measures[0], Distortion)
            else list(measures[0].parameters.values())
        )
    header = [name, *header, sense is Sense.WORST, bool(ordered)]
    bounds = yield from question.bounds(run, header, [(measure, sense) for measure in measures])
    return bounds if many else bounds[0]
