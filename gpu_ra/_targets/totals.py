"""Reordering columns until some of their totals have given laws.

Each total gets a column of its own, minus its law's quantiles, and should then add up to 0. A risk
is ordered against the residuals of all the totals that it is in (Bernard, Bondarenko and
Vanduffel, 2018).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds import statement
from gpu_ra._checks import naming
from gpu_ra._engine.contract import Key
from gpu_ra._matrix.grids import Grid, GridValues
from gpu_ra._model.groups import places_of
from gpu_ra._model.model import portfolio_of
from gpu_ra._targets.columns import Columns, Fit
from gpu_ra._types import DeviceArray, Floats

_MOST_SWEEPS = 200
_FIRST_STEP, _LONGER = 0.1, 1.1
_GAIN = 0.99  # a sweep that leaves more of the squared residuals than this is the last


class Total(NamedTuple):
    places: list[int]
    quantiles: Floats  #: one for each row, ascending


def read_totals(given: Any, names: Sequence[str], n_rows: int) -> list[Total]:
    pairs = list(given.items() if hasattr(given, "items") else given)
    if not pairs or not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
        raise TypeError(
            "totals must be a list of pairs, each of some columns and their total's law"
        )
    lists = places_of([(k, own) for k, (own, _) in enumerate(pairs, 1)], names, "total")
    found = []
    for k, (places, (_, law)) in enumerate(zip(lists, pairs, strict=True), 1):
        with naming(f"total {k}"):
            if len({*places}) < len(places) or (laws := portfolio_of([law])).n_risks > 1:
                raise ValueError("it needs distinct columns, and one law")
            kind = (
                "mean" if np.isfinite(laws.mean().value).all() and not laws.enclosed else "midpoint"
            )
            found.append(
                Total(places, GridValues(laws, Grid(0.0, 1.0, 0.0, kind), n_rows).whole()[0])
            )
    return found


def fit_totals(
    columns: Columns,
    totals: Sequence[Total],
    fixed: Sequence[int],
    names: Sequence[str],
    seed: int,
    most_sweeps: int | None,
) -> Fit:
    """A miss is the root mean square distance of a total's quantiles, in standard deviations."""
    engine, xp = columns.engine, columns.xp
    free = sorted({k for total in totals for k in total.places} - {*fixed})
    columns.shuffle(free, seed + 1)
    laws = Columns(engine, engine.upload(-np.array([x.quantiles for x in totals])), seed + 2)
    laws.shuffle(range(len(totals)), seed + 3)
    moments = [engine.moments(own) for own in (*columns.values, *laws.values)]
    key = Key.up_to(sum(max(-x.least, x.greatest) for x in moments), fine=True)
    spreads = [
        float(x.quantiles.std())
        or math.hypot(*(moments[k].variance ** 0.5 for k in x.places))
        or 1.0
        for x in totals
    ]
    sums = [_added(xp, [*map(columns.column, total.places)]) for total in totals]

    def missed() -> Floats:
        gaps = (xp.add(xp.sort(x), law[::-1]) for x, law in zip(sums, laws.values, strict=True))
        sizes = [math.hypot(x.mean, x.variance**0.5) for x in map(engine.moments, gaps)]
        return np.asarray(np.divide(sizes, spreads))

    # A full step would give the first columns all of the dependence, so the steps start short.
    history, step = [missed()], _FIRST_STEP / max(len(total.places) for total in totals)
    while len(history) <= (most_sweeps or _MOST_SWEEPS) and not _clock.halt_reason():
        residuals = [xp.add(own, laws.column(t)) for t, own in enumerate(sums)]
        engine.sweep([laws.slab(t, own, key) for t, own in enumerate(residuals)], 1)
        for k in free:
            own = [x for x, total in zip(residuals, totals, strict=True) if k in total.places]
            before = xp.multiply(_added(xp, own), step / len(own))
            engine.sweep([columns.slab(k, after := xp.array(before), key)], 1)
            for residual in own:
                xp.add(residual, xp.subtract(after, before), out=residual)
        sums = [_added(xp, [*map(columns.column, total.places)]) for total in totals]
        history.append(missed())
        before, now = (np.square(x * spreads).sum() for x in history[-2:])
        if (step == 1 and now >= _GAIN * before) or history[-1].max() < 1e-4:
            break
        step = min(step * _LONGER, 1.0)
    # A sample's own quantiles are about 3 / √n from its law's, so no closer fit can be asked for.
    misses, tolerance = history[-1], min(max(3 / math.sqrt(columns.n_rows), 0.01), 0.05)
    parts = statement.listed([repr(names[k]) for k in totals[int(misses.argmax())].places])
    why = f"the total of {parts} misses its law by {misses.max():.2g} standard deviations"
    return Fit([float(x.max()) for x in history], why * bool(misses.max() > tolerance))


def _added(xp: Any, lines: Sequence[DeviceArray]) -> DeviceArray:
    total = xp.array(lines[0])
    for line in lines[1:]:
        xp.add(total, line, out=total)
    return total
