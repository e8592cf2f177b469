"""How much the knowledge that X ≤ Y narrows the range from the best case to the worst."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from gpu_ra._api import cases
from gpu_ra._api.question import Question
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._io import export
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task
from gpu_ra._options import Options
from gpu_ra._problem.problem import Sense
from gpu_ra._types import Marginals

# As (sense, ordered). The ordered come first, so that risks out of order are refused at once.
_CASES = {
    "best_ordered": (Sense.BEST, True),
    "worst_ordered": (Sense.WORST, True),
    "best": (Sense.BEST, False),
    "worst": (Sense.WORST, False),
}


@dataclass(frozen=True, repr=False)
class SpreadReduction(export.Tabular):
    """The result of ``spread_reduction``: Chen, Lin and Wang (9). A spread of 0 gives NaN."""

    best: Bound
    best_ordered: Bound
    worst_ordered: Bound
    worst: Bound

    @property
    def lower(self) -> float:
        """The share of the spread that is removed from below."""
        return self._share(self.best_ordered.value - self.best.value)

    @property
    def upper(self) -> float:
        """The share that is removed from above."""
        return self._share(self.worst.value - self.worst_ordered.value)

    @property
    def total(self) -> float:
        return self.lower + self.upper

    def to_dict(self) -> dict[str, Any]:
        shares = {"lower": self.lower, "upper": self.upper, "total": self.total}
        return {name: bound.to_dict() for name, bound in vars(self).items()} | {"reduction": shares}

    def __repr__(self) -> str:
        table, assumed = (
            export.plain_table(self._rows()),
            statement.footnotes([self.worst.assumptions]),
        )
        sides = f"{self.lower:.1%} from below, {self.upper:.1%} from above"
        return f"{table}\nreduction {self.total:.1%}: {sides}{assumed}"

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"case": name, "value": b.value, "lower": b.lower, "upper": b.upper}
            | export.assumed(self.worst.assumptions)
            for name, b in vars(self).items()
        ]

    def _share(self, removed: float) -> float:
        spread = self.worst.value - self.best.value
        return max(removed, 0.0) / spread if 0 < spread < math.inf else math.nan


def spread_reduction(
    marginals: Marginals, p: float, q: float | None = None, **options: Unpack[Options]
) -> SpreadReduction:
    """The bounds on VaR at ``p``, or on range VaR from ``p`` to ``q``, with and without X ≤ Y.

    >>> from scipy import stats
    >>> round(spread_reduction([stats.uniform(0, 100), stats.uniform(10, 100)], 0.75, 0.9).total, 4)
    0.8088
    """
    return spread_reductions(marginals, [p], q, options)[0]


def spread_reductions(
    marginals: Marginals, levels: Sequence[float], q: float | None, options: Options
) -> list[SpreadReduction]:
    """The same at several levels, as one run."""
    book = Question(marginals, options).book

    def task(run: Run) -> Task[list[Bound]]:
        run.declare(
            lambda: ["spread", list(levels), q, book.portfolio().describe()], 4 * len(levels)
        )
        bounds = []
        for p, (sense, ordered) in itertools.product(levels, _CASES.values()):
            name, arguments = ("var", [p]) if q is None else ("rvar", [p, q])
            bounds.append((yield from cases.task(run, name, sense, book, arguments, {}, ordered)))
        return bounds

    bounds = warn_if_wide(solve(task, options))
    groups = (bounds[k : k + len(_CASES)] for k in range(0, len(bounds), len(_CASES)))
    return [SpreadReduction(**dict(zip(_CASES, group, strict=True))) for group in groups]
