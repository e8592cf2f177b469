"""``check_mixability``: a verdict from theorems and from the least variance on finer grids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from gpu_ra._checks import check_interval, naming
from gpu_ra._io import export
from gpu_ra._laws.composite.derived import sliced
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, Outcome, best_descent
from gpu_ra._matrix.grids import Grid, aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._mixing import atoms, theorems
from gpu_ra._model.model import portfolio_of
from gpu_ra._numerics.allowances import SUM_ERROR
from gpu_ra._options import RunOptions
from gpu_ra._types import EPSILON, DeviceArray, Floats, Integers, Marginals
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_RUNGS = 8
_FITTED_RUNGS = 5
_DEFAULT_CELLS = 2**20
_PATIENCE = 0.005
_SHORT_ROWS = 2**16  # such rungs are shuffled, and swept together; a taller starts from the last
_RUN = 16  # with 8, three risks end at a variance that is a tenth greater; with 32, ten take longer
_PATTERNS = 256  # of shuffled runs, which then repeat
_FALLING = -0.75  # a rate at least this steep, on the whole and at the end, suggests a limit of 0


@dataclass(frozen=True, repr=False, eq=False)
class Mixability(export.Tabular):
    """The result of ``check_mixability``."""

    #: "mixable" and "not mixable" are proven. The ladder's rate gives "likely mixable" at most.
    verdict: str
    reason: str
    n_rows: Integers  #: the ladder's sizes m; none if a mean is infinite
    variances: Floats  #: the least variance of the row sums that was found at each
    rate: float  #: the slope of log variance on log m over the top rungs; -inf if it reached 0
    backend: str
    coupling: QuantileMatrix | None = None  #: of laws of atoms, rows whose sums are constant

    def to_dict(self) -> dict[str, Any]:
        ladder = {"n_rows": self.n_rows.tolist(), "variances": self.variances.tolist()}
        return {
            "verdict": self.verdict,
            "reason": self.reason,
            **ladder,
            "rate": self.rate,
            "backend": self.backend,
        }

    def __repr__(self) -> str:
        table = export.text_table(*export.as_table(self._rows()))
        ladder = f"\n{table}\nfitted rate {self.rate:.2f}, on {self.backend}" * bool(
            self.n_rows.size
        )
        return f"{self.verdict}: {self.reason}{ladder}"

    def _rows(self) -> list[dict[str, Any]]:
        rungs = list(zip(self.n_rows.tolist(), self.variances.tolist(), strict=True)) or [
            (0, np.nan)
        ]
        return [{"n_rows": m, "variance": v, "variance × n_rows²": v * m * m} for m, v in rungs]


def check_mixability(
    marginals: Marginals,
    interval: tuple[float, float] = (0, 1),
    *,
    total: Any = None,
    n_rows: int | None = None,
    method: str | None = None,
    **options: Unpack[RunOptions],
) -> Mixability:
    """Whether the risks, each confined to ``interval`` in probability, can sum to a constant.

    With ``total``, a law or a sample, it is whether their sum can have that law. The coupling then
    has minus that total as its last column. ``n_rows`` is the top of the ladder, which halves.

    >>> from scipy import stats
    >>> check_mixability([stats.uniform()] * 3, n_rows=256).verdict
    'mixable'
    >>> check_mixability([stats.expon()] * 3, n_rows=256).reason[:24]
    'the mean condition fails'
    """
    settings = options | {"n_rows": n_rows, "method": method}
    return solve(
        lambda run: mixability_task(run, marginals, interval, total), settings, LADDER_OPTIONS
    )


LADDER_OPTIONS = RunOptions.__optional_keys__ | {"n_rows", "method"}


def mixability_task(
    run: Run, marginals: Marginals, interval: Any = (0, 1), total: Any = None
) -> Task[Mixability]:
    low, high = check_interval(interval)
    portfolio = portfolio_of(marginals).mapped(lambda law: sliced(law, low, high - low, 1 - high))
    portfolio, unequal = (portfolio, "") if total is None else _less(portfolio, total)
    run.declare(lambda: ["mixability", portfolio.describe()], n_matrices=_RUNGS)
    default = min(max(_DEFAULT_CELLS // portfolio.n_risks, 2**10), 2**16)
    top = run.settings.n_rows or 1 << default.bit_length() - 1
    unit = aligned_rows(portfolio.breaks()) if portfolio.all_atoms else 1
    if 1 < unit <= top and not run.settings.n_rows:  # so that no cell holds two atoms
        top = unit << (top // unit).bit_length() - 1
    sizes = sorted({max(top >> k, min(top, 8)) for k in range(_RUNGS)})
    sizes = [size for size in sizes if size % unit == 0] if top % unit == 0 else sizes
    finite = np.isfinite(portfolio.mean().value).all()
    rungs, backend = (
        (yield from _climb(run, portfolio, sizes)) if finite else ([], run.engine(0).name)
    )
    n_rows, variances = (
        np.array(sizes[: len(rungs)], dtype=np.int64),
        np.array([v for v, _ in rungs]),
    )
    rate = _rate(n_rows[-_FITTED_RUNGS:], variances[-_FITTED_RUNGS:])
    reason, coupling = unequal or theorems.obstacle(portfolio), None
    decided = None
    if portfolio.all_atoms and not reason:
        found = (store for _, store in rungs if store and atoms.is_constant(store, portfolio))
        store = next(found, None)
        decided = atoms.arranged(store, portfolio) if store else atoms.by_programme(run, portfolio)
    if reason:
        verdict = "not mixable"
    elif reason := theorems.guarantee(portfolio):
        verdict, coupling = "mixable", decided and decided[2]
    elif decided:
        verdict, reason, coupling = decided
    elif rate < _FALLING and _rate(n_rows[-3:], variances[-3:]) < _FALLING:
        verdict, reason = (
            "likely mixable",
            f"no theorem applies, and the variance falls at rate {rate:.2f}",
        )
    else:
        fate = "does not fall towards 0, which proves nothing" if finite else "is infinite"
        verdict, reason = "inconclusive", f"no theorem applies, and the variance found {fate}"
    if verdict in ("likely mixable", "inconclusive") and (why := run.halted()):
        warn_caller(
            f"the ladder was cut short ({why}), so its rate may mislead", ConvergenceWarning
        )
    return Mixability(verdict, reason, n_rows, variances, rate, backend, coupling)


def _less(portfolio: Portfolio, total: Any) -> tuple[Portfolio, str]:
    """The risks and minus the total, which must sum to 0; and why their means forbid it, if so."""
    with naming("total"):
        if (own := portfolio_of([total])).n_risks > 1:
            raise ValueError("it must be one law")
    (parts, *sides), (whole, *ends) = (
        [float(x.total(y)[0]) for y in x.mean()] for x in (portfolio, own)
    )
    slack = SUM_ERROR * (portfolio.size + own.size)
    differ = sides[0] > ends[1] + slack or ends[0] > sides[1] + slack
    why = f"the total's mean is {whole:.9g}, but the risks' means add up to {parts:.9g}"
    laws = [*(portfolio.laws[k] for k in portfolio.source), own.laws[0].negated()]
    return Portfolio.of(laws, [*portfolio.names, "minus the total"]), why * differ


def _climb(
    run: Run, portfolio: Portfolio, sizes: list[int]
) -> Task[tuple[list[tuple[float, Store | None]], str]]:
    """Each rung's variance, with its matrix if that is a constant sum of atoms; and the backend."""
    n_short = max(sum(size <= _SHORT_ROWS for size in sizes), 1)
    outcomes = yield from together([_rung(run, portfolio, size) for size in sizes[:n_short]])
    rungs, below = [_judged(portfolio, outcome) for outcome in outcomes], outcomes[-1]
    for size in sizes[n_short:]:
        below = yield from _rung(run, portfolio, size, partial(_refine, below.store))
        rungs.append(_judged(portfolio, below))
    return rungs, below.store.engine.name


def _rung(
    run: Run, portfolio: Portfolio, n_rows: int, start: Callable[[Store], bool] | None = None
) -> Task[Outcome]:
    method, restarts = run.settings.method or "column", run.settings.restarts or 1
    goal = Goal("variance", floor=0.0, patience=_PATIENCE, method=method, first_start=start)
    run.report(f"ladder: {n_rows:,} rows")
    store = run.store(GridColumns(portfolio, Grid(0.0, 1.0, 0.0, "mean"), n_rows), portfolio.source)
    return (yield from best_descent(run, f"ladder, {n_rows} rows", store, goal, restarts))


def _refine(coarse: Store, fine: Store) -> bool:
    """Split each coarse row in two, and shuffle every column within short runs of its ranks.

    Halves that stayed side by side in every column could trade with no other row. As they still
    lie near each other, a step finds their sums in one cache line.
    """
    xp, rng = fine.engine.xp, np.random.default_rng(0)
    runs = np.tile(np.arange(_RUN, dtype=np.int32), (_PATTERNS, 1))
    moves, places = rng.permuted(runs, axis=1) - runs, np.arange(fine.n_rows, dtype=np.int32)
    places[: fine.n_rows // _RUN * _RUN] += np.resize(moves, fine.n_rows // _RUN * _RUN)
    ranks, halves = map(fine.engine.upload, (places >> 1, places & 1))

    def split(order: DeviceArray) -> DeviceArray:
        odd = xp.full((len(order), 1), coarse.n_rows, np.int32)  # if there is one row more
        rows = xp.take(xp.concatenate([order, odd], axis=1), ranks, axis=1)
        return xp.add(xp.add(rows, rows), halves)

    fine.follow(coarse, split)
    return True


def _judged(portfolio: Portfolio, outcome: Outcome) -> tuple[float, Store | None]:
    # Cell means are differences of integrals, whose rounding grows with the number of cells.
    noise = outcome.store.n_rows * EPSILON * float(abs(portfolio.mean().value).max())
    even = outcome.score <= noise**2
    return outcome.score * (not even), outcome.store if even and portfolio.all_atoms else None


def _rate(n_rows: Integers, variances: Floats) -> float:
    if variances.size and variances[-1] == 0:
        return -np.inf
    if (kept := variances > 0).sum() < 2:
        return np.nan
    return float(np.polyfit(np.log(n_rows[kept]), np.log(variances[kept]), 1)[0])
