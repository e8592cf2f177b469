"""``reverse_stress``: how much of a model must be wrong for its figure to pass a capital."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpu_ra._api import cases
from gpu_ra._api.risk_table import MEASURES
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound
from gpu_ra._checks import check_choice, check_level, check_number
from gpu_ra._io import export
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task
from gpu_ra._model.model import book_of
from gpu_ra._options import Options
from gpu_ra._problem.problem import Sense
from gpu_ra._types import Marginals
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_PRECISION, _MAX_STEPS = 0.01, 24  # of the share
_INTERPOLATED = 12  # after this many steps the figure must have jumps, and bisection is surer
_NARROW = 0.05  # a bracket around the share that is any wider than this gets a warning


@dataclass(frozen=True, repr=False)
class ReverseStress(export.Tabular):
    """The result of ``reverse_stress``. If no share is enough, both ends are infinite."""

    capital: float
    lower: float  #: the least share that takes the figure past the capital is at least this...
    upper: float  #: ...and at most this
    short: Bound | None  #: the worst case at ``lower``, which stays within the capital
    past: Bound | None  #: that at ``upper``, whose coupling passes it
    _figure: str = "the figure"
    _assumptions: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        return self.upper

    def to_dict(self) -> dict[str, Any]:
        bounds = {"short": self.short, "past": self.past}
        return self._rows()[0] | {name: x and x.to_dict() for name, x in bounds.items()}

    def __float__(self) -> float:
        return self.upper

    def __repr__(self) -> str:
        capital, assumed = export.number(self.capital), statement.footnotes([self._assumptions])
        if self.lower == math.inf:
            return f"no dependence takes {self._figure} past {capital}{assumed}"
        bracket = f"[{self.lower:.4g}, {self.upper:.4g}]"
        share = f"the least doubted share that takes {self._figure} past {capital}"
        return f"{share} lies in {bracket}{assumed}"

    def _rows(self) -> list[dict[str, Any]]:
        row = {name: getattr(self, name) for name in ("capital", "value", "lower", "upper")}
        return [row | {"figure": self._figure} | export.assumed(self._assumptions)]


def reverse_stress(
    marginals: Marginals,
    level: float,
    capital: float,
    *,
    measure: str = "var",
    **options: Unpack[Options],
) -> ReverseStress:
    """The least share of a table's probability whose pairing must change to pass ``capital``.

    Parameters
    ----------
    marginals : table or 2-D array
        The model, as rows of joint outcomes.
    level : float
    capital : float
        What the worst case must exceed.
    measure : {"var", "es"}
    **options
        As for ``worst_var``, with ``groups``.

    Returns
    -------
    ReverseStress
        A proven bracket around the share, with the bound behind each of its ends.

    Examples
    --------
    >>> reverse_stress({"a": [0, 0, 0, 9], "b": [9, 0, 0, 0]}, 0.75, 13.5, measure="es")
    the least doubted share that takes ES at 0.75 past 13.5 lies in [0.249, 0.251]
    """
    name, level = check_choice(measure, "measure", ("var", "es")), check_level(level)
    capital = check_number(capital, "capital")

    def task(run: Run) -> Task[ReverseStress]:
        book, found, share = book_of(marginals), dict[float, Bound](), 0.0
        for _ in range(_MAX_STEPS):
            known = {"doubted": share, "groups": options.get("groups")}
            inner = run.scoped(f"share {share}")
            bound = yield from cases.task(inner, name, Sense.WORST, book, [level], known)
            found[share] = bound
            short = {
                x: own for x, own in found.items() if own.upper <= capital + 1e-12 * abs(capital)
            }
            past = {x: own for x, own in found.items() if own.lower > capital}
            low, high = max(short, default=0.0), min(past, default=math.inf)
            if low == 1 or high == 0 or (share == 1 and not past) or run.halted():
                break
            if not (share := _next_share(found, low, high, capital, 1 - level)):
                break
        low, high = max(short, default=0.0), min(past, default=math.inf)
        if not (low == 1 or high == 0 or high - low <= _NARROW * high < math.inf):
            why = run.halted() or "the brackets of the shares in between hold the capital"
            warn_caller(
                f"the share is only known to lie in [{low:.4g}, {high:.4g}] ({why})",
                ConvergenceWarning,
            )
        ends = math.inf if low == 1 else low, high, short.get(low), past.get(high)
        figure = f"{MEASURES[name]} at {level:g}"
        return ReverseStress(capital, *ends, figure, statement.assumptions({}, bound._record))

    return solve(task, options)


def _next_share(
    found: dict[float, Bound], low: float, high: float, capital: float, mass: float
) -> float:
    """The share to try next, or 0 once the least is known closely enough.

    One end of the bounds is followed by the secant method, in the logarithm of the share. Each step
    aims a little past the capital, so that its bracket will not hold it.
    """
    if high == math.inf:
        return min(max(4 * max(found), mass / 4), 1.0)
    inside = sorted(x for x in found if low < x < high)
    start, stop = max([(low, (inside or [high])[0]), ((inside or [low])[-1], high)], key=np.ptp)
    is_narrow = bool(inside) and high - low <= _NARROW * high
    if stop - start <= (2 if is_narrow else 1) * _PRECISION * stop:
        return 0.0
    if not start:
        return stop / 4
    under, over = capital - found[low].upper, found[high].lower - capital
    from_below = start == low and (bool(inside) or under > over)
    misses = {x: (b.upper if from_below else b.lower) - capital for x, b in found.items() if x}
    near, far = sorted(misses, key=lambda x: abs(misses[x]))[:2]
    with np.errstate(all="ignore"):
        step = np.log(far / near) * misses[near] / np.float64(misses[near] - misses[far])
        guess = float(near * np.exp(step + _PRECISION / 2.5 * (-1 if from_below else 1)))
    is_useful = len(found) < _INTERPOLATED and start * 1.002 < guess < stop / 1.002
    return guess if is_useful else math.sqrt(start * stop)
