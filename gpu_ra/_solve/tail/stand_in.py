"""A few awkward risks among many whose densities fall.

The engine arranges the awkward risks, with some companions, so that their sum stays above *one*
stand-in whose density does fall. The stand-in then mixes with all the others, by the theorem. It
must be one: the engine would couple several in one way, and the theorem in another.
"""

import math

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.composite.derived import Slice
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.cuts import in_step
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid
from gpu_ra._matrix.sorted_columns import ExtendedColumns, GridColumns
from gpu_ra._matrix.tasks import Task
from gpu_ra._proofs import mixing
from gpu_ra._proofs.peeling import Centre, Peel
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._types import EPSILON, Floats, Integers, Mask

_COMPANIONS = (12, 40, 120)  # beyond one for each awkward risk; more can absorb a larger one
_LEAST_SAVING = 4  # the portfolio must have this many times the columns, to be worth the detour
_MAX_CELLS = 2**25
_CELLS_PER_SECOND = 2**21  # of any time limit: about what the slowest engine arranges
_LEAST_ROWS = 2**10
_ROW_MARGIN = 1.25  # a grid loses half a cell, so this spends 40% of the width that is allowed
_RAMP = 2.0  # times what convexity loses is spread evenly over a stand-in
_STAND_IN_MEAN = 0.48  # of the gap; a falling density's mean cannot pass 0.5
_TOP = 1 - 1e-4  # of the gap, which leaves room for a checker's coarser integrals
_PATIENCE = 0.05


def lower_end(
    search: TailSearch, falls: Mask, upper: float, widest: float
) -> Task[tuple[tuple[End, Floats] | None, int]]:
    """The end with each law's part of it, if this argument applies; and the sweeps spent on it."""
    portfolio, mass, source = search.portfolio, search.tail.mass, search.portfolio.source
    awkward, others = (np.flatnonzero(falls[source] == side) for side in (False, True))
    counts = [awkward.size + extra for extra in _COMPANIONS]
    counts = [n for n in counts if _LEAST_SAVING * (awkward.size + n) <= portfolio.n_risks]
    if not counts:
        return None, 0
    peel = Peel(portfolio, mass, recorded=True)
    peeled, centre = search.agreed(
        mixing.mixable_centre(search.outer, peel, widest / 8, widest / 4)
    )
    if centre is None:
        return None, 0
    excess, gap = (
        (centre.means - centre.lows)[source, 0],
        centre.mean - centre.rounding - centre.floor,
    )
    others, allowed = (
        others[np.argsort(-excess[others], kind="stable")],
        widest - (upper - centre.mean),
    )
    room = np.searchsorted(np.cumsum(excess[others]), _STAND_IN_MEAN * gap - excess[awkward].sum())
    ranges = np.minimum(portfolio.quantile(centre.starts, top=True) - centre.lows, gap)[source, 0]
    cells = min(_MAX_CELLS, _CELLS_PER_SECOND * _clock.seconds_left())
    stages, ends, sweeps = peel.record, list[End](), 0
    for count in sorted({min(count, int(room)) for count in counts} - {0}):
        chosen = np.append(awkward, others[:count])
        wanted = _ROW_MARGIN * (ranges[chosen].sum() + min(gap, 2 * ranges[chosen].sum()))
        n_rows = min(wanted / max(allowed, 1e-300), cells / chosen.size)
        n_rows = search.agreed(max(math.ceil(n_rows), _LEAST_ROWS))
        windows, laws, low = _windows(portfolio, centre, source[chosen], n_rows)
        engine = search.run.engine(n_rows * chosen.size)
        together = engine.download(in_step(engine, windows, laws, 0, n_rows)) - low
        stand_in = _stand_in(together.clip(min=0), float(excess[chosen].sum()), gap * _TOP)
        sorted_columns = ExtendedColumns(windows, -stand_in[:0:-1] - low)
        store = search.run.store(sorted_columns, np.append(laws, len(windows.extremes)), engine)
        goal = Goal("min", floor=0.0, enough=allowed, patience=_PATIENCE)
        name = f"{search.name}, {count} companions"
        outcome = yield from best_descent(search.run, name, store, goal, 1)
        shortfall, sweeps = (
            outcome.score + store.rounding(store.magnitude),
            sweeps + outcome.descent.sweeps,
        )
        evidence = {"mass": mass, "target": peel.target, "stages": stages, "risks": chosen}
        evidence |= {"stand_in": stand_in, "orders": outcome.store}
        value = min(peeled, centre.mean - shortfall - centre.rounding)
        ends.append(End.by(Source.STAND_IN, value, **evidence))
        if search.agreed(shortfall <= allowed) or search.halted():
            break
    return ((max(ends, key=lambda end: end.value), centre.means) if ends else None), sweeps


def _windows(
    portfolio: Portfolio, centre: Centre, laws: Integers, n_rows: int
) -> tuple[GridColumns, Integers, float]:
    """The least value in each cell of some risks' windows; their tables; and their lows' sum."""
    used, source = np.unique(laws, return_inverse=True)
    whole, edges = portfolio.some(used), np.hstack([centre.starts, centre.stops])[used].tolist()
    slices = [
        Slice(sides(x)[0], 1 - b, b - a, a) for x, (a, b) in zip(whole.laws, edges, strict=True)
    ]
    windows = Portfolio(slices, whole.source, whole.given_names)
    sorted_columns = GridColumns(windows, Grid(0.0, 1.0, 0.0, "lower"), n_rows)
    return sorted_columns, source, math.fsum(centre.lows[laws, 0])


def _stand_in(together: Floats, mean: float, gap: float) -> Floats:
    """A convex quantile function from 0 to at most ``gap``, with this mean or just over it.

    It is given at the cells' edges. It follows the risks' comonotonic sum, which leaves them the
    most freedom, but for a ramp that hides their steps, and a line where that sum passes the gap.
    """
    from scipy.optimize import isotonic_regression

    def minorant(values: Floats) -> Floats:
        return np.append(0, np.cumsum(isotonic_regression(np.diff(values)).x.clip(min=0)))

    def mean_of(values: Floats) -> float:
        return float(np.trapezoid(values)) / together.size

    edges, ranks = np.append(together, together[-1]), np.linspace(0, 1, together.size + 1)
    mean *= 1 + 8 * together.size * EPSILON  # for the rounding of the running sums
    rise = min(2 * _RAMP * mean_of(edges - minorant(edges)), 2 * mean)
    top, wanted = gap - rise, mean - rise / 2
    curve = minorant(np.minimum(edges, top))
    if mean_of(curve) >= wanted:
        return rise * ranks + curve * (wanted / (mean_of(curve) or 1))
    shallow, steep = 1.0, 2.0 * together.size
    for _ in range(60):  # the line that ends at the top, by bisection on its slope
        slope = math.sqrt(shallow * steep)
        too_high = mean_of(np.maximum(curve, top * (1 - slope * (1 - ranks)))) > wanted
        shallow, steep = (slope, steep) if too_high else (shallow, slope)
    return np.asarray(rise * ranks + np.maximum(curve, top * (1 - shallow * (1 - ranks))))
