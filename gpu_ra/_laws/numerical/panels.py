"""Fitted panels in the form that an engine reads, with the areas before them."""

from typing import Any

import numpy as np

from gpu_ra._engine.laws import ERROR, N_TERMS, RECIPROCALS, Panels
from gpu_ra._laws.numerical.polynomials import Fitted
from gpu_ra._numerics.allowances import of_row
from gpu_ra._types import Floats, Integers

#: The mean of a polynomial over its panel, from its coefficients.
_TO_MEAN = np.array(RECIPROCALS) * (np.arange(N_TERMS) % 2 == 0)


def panels_of(
    n_laws: int,
    halves: Integers,
    edges: Floats,
    least: Floats,
    most: Floats,
    terms: Floats,
    *more: Floats,
) -> tuple[Panels, list[Floats]]:
    """From panels in any order, with ``more`` about each. An empty half gets zeros."""
    order, counts = np.lexsort((edges, halves)), np.bincount(halves, minlength=2 * n_laws)
    places = np.searchsorted(halves[order], np.flatnonzero(counts == 0))

    def placed(field: Any, blank: int = 0) -> Any:
        return np.insert(field[order], places, blank, axis=0)

    fits = placed(np.where(least != most, np.cumsum(least != most) - 1, -1).astype(np.int32), -1)
    firsts, lows = np.append(0, np.cumsum(np.maximum(counts, 1))), placed(least)
    highs = lows if most is least else placed(most)
    return Panels(firsts, placed(edges), lows, highs, fits, terms), list(map(placed, more))


def running_areas(fit: Fitted, lines: Integers, first: Floats, first_error: Floats) -> Floats:
    """Before each panel, and the error up to its end. Each law is summed on a line of its own."""
    widths, means, errors = fit.stops - fit.starts, fit.least.copy(), fit.errors.copy()
    means[curved := fit.least != fit.most] = (fit.polynomials[:, :N_TERMS] * _TO_MEAN).sum(axis=1)
    errors[curved] = np.maximum(errors[curved], fit.polynomials[:, ERROR])  # as of a sliver
    order = np.lexsort((fit.starts, lines))
    places = np.empty_like(order)
    places[order] = np.arange(order.size) - np.searchsorted(lines[order], lines[order])
    table = np.zeros((2, first.size, places.max(initial=0) + 2))
    rounding = of_row(table.shape[-1])
    table[:, :, 0] = first, first_error + rounding * abs(first)
    sizes = np.maximum(abs(fit.least), abs(fit.most))
    table[:, lines, places + 1] = widths * means, widths * (errors + rounding * sizes)
    areas, doubts = table.cumsum(axis=-1)
    return np.stack([areas[lines, places], doubts[lines, places + 1]], axis=1)
