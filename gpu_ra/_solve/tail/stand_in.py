"""A few awkward risks among many whose densities fall.

The engine arranges the awkward risks, with some companions, so that their sum stays above that of
a few laws whose densities do fall. Those stand-ins then mix with all the others, by the theorem.
"""

import math

import numpy as np

from gpu_ra import _clock
from gpu_ra._checks import naming
from gpu_ra._laws.numerical.numeric import check_ascending
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import StoredTables
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.tasks import Task
from gpu_ra._proofs.peeling import Centre
from gpu_ra._types import EPSILON, Floats, Mask

_COMPANIONS = (12, 40, 120)  # beyond one for each awkward risk; more can absorb a larger one
_LEAST_SAVING = 4  # the portfolio must have this many times the columns, to be worth the detour
_MAX_CELLS = 2**25
_CELLS_PER_SECOND = 2**21  # of any time limit: about what the slowest engine arranges
_LEAST_ROWS = 2**10
_ROW_MARGIN = 1.25  # a grid loses half a cell, so this spends 40% of the width that is allowed
_RAMP = 2.0  # times what convexity loses is spread evenly over a stand-in
_STAND_IN_MEAN = 0.3  # of the gap; a falling density's mean cannot pass 0.5
_PATIENCE = 0.05


def companions(portfolio: Portfolio, falls: Mask) -> list[int]:
    """The numbers of companions that are worth trying, if any are."""
    n_awkward = int(portfolio.counts[~falls].sum())
    counts = (n_awkward + extra for extra in _COMPANIONS)
    return [n for n in counts if _LEAST_SAVING * (n_awkward + n) <= portfolio.n_risks]


def shortfall(
    run: Run, name: str, portfolio: Portfolio, falls: Mask, centre: Centre, allowed: float
) -> Task[tuple[float, int]]:
    """How far under its mean the centre's sum may have to fall, and the sweeps spent on it."""
    awkward, others = (portfolio.source[falls[portfolio.source] == side] for side in (False, True))
    excess, gap = (centre.means - centre.lows)[:, 0], centre.mean - centre.rounding - centre.floor
    others = others[np.argsort(-excess[others], kind="stable")]
    ranges = np.minimum(portfolio.quantile(centre.starts, top=True) - centre.lows, gap)[:, 0]
    least, sweeps = math.inf, 0
    cells = min(_MAX_CELLS, _CELLS_PER_SECOND * _clock.seconds_left())
    for count in companions(portfolio, falls) if gap > 0 else ():
        chosen = np.append(awkward, others[:count])
        mean = float(excess[chosen].sum())
        copies = max(math.ceil(mean / (_STAND_IN_MEAN * gap)), 1)
        wanted = _ROW_MARGIN * (ranges[chosen].sum() + min(copies * gap, 2 * ranges[chosen].sum()))
        n_rows = min(wanted / max(allowed, 1e-300), cells / chosen.size)
        n_rows = run.ring.agree(max(math.ceil(n_rows), _LEAST_ROWS))
        windows = np.array([_window(portfolio, centre, law, n_rows) for law in chosen])
        stand_in = _stand_in(windows.sum(axis=0) / copies, mean / copies, gap)
        values = np.vstack([windows, -stand_in[:0:-1]])
        source = np.minimum(np.arange(chosen.size + copies), chosen.size).astype(np.int32)
        store = run.store(StoredTables(values, values[:, [0, -1]]), source)
        goal = Goal("min", floor=0.0, enough=allowed, patience=_PATIENCE)
        outcome = yield from best_descent(run, f"{name}, {count} companions", store, goal, 1)
        least = min(least, outcome.score + store.rounding(store.magnitude))
        sweeps += outcome.descent.sweeps
        if run.ring.agree(least <= allowed) or run.halted():
            break
    return least, sweeps


def _window(portfolio: Portfolio, centre: Centre, law: int, n_rows: int) -> Floats:
    """The least value in each cell of a law's window, above its low."""
    depths = np.linspace(centre.stops[law, 0], centre.starts[law, 0], n_rows, endpoint=False)
    with naming(portfolio.subject(law)):
        check_ascending(values := portfolio.laws[law].quantile(depths, top=True, upper=True))
    return np.asarray(np.maximum.accumulate(values) - centre.lows[law, 0])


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
