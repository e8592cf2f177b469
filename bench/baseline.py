"""The textbook rearrangement algorithm, which the targets are measured against.

Both grids, a random start, a stable argsort of "row sum minus column" for each step, and a stop
when the least row sum has not moved for one sweep. ``xp`` is NumPy or CuPy.
"""

import numpy as np

MAX_SWEEPS = 10


def shuffled(columns, xp=np):
    rng = np.random.default_rng(0)
    return xp.asarray(np.array([rng.permutation(column) for column in columns]))


def sweep(columns, descending, sums, xp=np):
    for column, values in zip(columns, descending, strict=True):
        rest = sums - column
        column[xp.argsort(rest, kind="stable")] = values
        sums = rest + column
    return sums


def descend(ascending, score, max_sweeps=MAX_SWEEPS, xp=np):
    """Sweep until ``score`` of the row sums stands still, and return it."""
    columns, descending = shuffled(ascending, xp), xp.asarray(ascending)[:, ::-1]
    sums = columns.sum(axis=0)
    value = float(score(sums))
    for _ in range(max_sweeps):
        sums = sweep(columns, descending, sums, xp)
        before, value = value, float(score(sums))
        if value == before:
            break
    return value


def worst_var_range(marginals, level, n_rows, xp=np):
    lower = level + (1 - level) * np.arange(n_rows) / n_rows
    upper = np.append(lower[1:], 1 - (1 - level) / (2 * n_rows))
    grids = (np.array([marginal.ppf(p) for marginal in marginals]) for p in (lower, upper))
    return tuple(descend(grid, xp.min, xp=xp) for grid in grids)


def greedy_match(x, y):
    """The directional rule as it is stated: from the greatest x down, the least free y ≥ x."""
    free, partners = np.ones(y.size, dtype=bool), np.empty(x.size, dtype=int)
    for k in np.argsort(x)[::-1]:
        partners[k] = np.where(free & (y >= x[k]), y, np.inf).argmin()
        free[partners[k]] = False
    return partners
