"""Reordering columns until they have a correlation matrix. docs/methods.md describes the steps."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._model.correlation import Correlation, nearest_correlation, square_root
from gpu_ra._targets.columns import Columns, Fit
from gpu_ra._types import DeviceArray, Floats

TOLERANCE = 1e-3
_AIM = 0.8 * TOLERANCE
_HERMITE_TERMS = 12
_SINGULAR = 0.02  # scores with a smaller eigenvalue get noise, or no mixture could part them
#: Each stage ends after so many rounds, or after so many that leave this share of the squared miss.
_ROUNDS, _STALLS, _GAIN = 60, 2, 0.85
_STEPS = (1.0, 0.4, 0.1)  # of a column's own Newton step, to be tried in turn
_PAIRS, _SWAPS = 2**11, 12  # that a column may swap in a round: those looked at, and those taken


class Correlator:
    """Pearson's correlation of the values, or of their mean ranks."""

    def __init__(self, columns: Columns, fixed: Sequence[int], by_rank: bool, seed: int) -> None:
        self._columns, self._xp, self._fixed = columns, columns.xp, list(fixed)
        self._free = [k for k in range(columns.n_columns) if k not in self._fixed]
        self._rng, self._upload = np.random.default_rng(seed), columns.engine.upload
        self._sorted = self._xp.stack([self._standard(own, by_rank) for own in columns.values])
        self._normal = special.ndtri((np.arange(columns.n_rows) + 0.5) / columns.n_rows)
        self._scores = self._upload(self._normal)

    def fit(self, target: Correlation, most_rounds: int | None) -> Fit:
        columns = self._columns
        self._measure()
        self._aim, shortfall = self._attainable(target)
        misses = [_greatest(target.matrix - self._found)]
        least, kept = self._loss(), self._xp.array(columns.order)
        for stage in (self._recolouring, lambda: self._regress, lambda: self._swap):
            step, stalls = None, 0
            for _ in range(_ROUNDS):
                is_over = _clock.halt_reason() or len(misses) > (most_rounds or math.inf)
                if is_over or stalls >= _STALLS or _greatest(self._miss()) <= _AIM:
                    break
                (step := step or stage())()
                misses.append(_greatest(target.matrix - self._found))
                stalls = stalls + 1 if self._loss() > _GAIN * least else 0
                if self._loss() < least or _greatest(self._miss()) <= _AIM:
                    least, kept = self._loss(), self._xp.array(columns.order)
            if self._loss() > least:
                self._xp.copyto(columns.order, kept)
                self._measure()
                misses[-1] = _greatest(target.matrix - self._found)
        if misses[-1] <= TOLERANCE:
            return Fit(misses, "")
        i, j = _worst(target.matrix - self._found)
        why = _clock.halt_reason() or self._range(target, i, j)
        found = f"{self._found[i, j]:.4g} for {target.names[i]!r} and {target.names[j]!r}"
        return Fit(misses, shortfall or f"the nearest table that was found has {found} ({why})")

    def _attainable(self, target: Correlation) -> tuple[Floats, str]:
        """No pair can be more correlated than when it is in step, or less than when opposed."""
        columns, aim, why = self._columns, target.matrix, ""
        backwards = self._xp.ascontiguousarray(self._sorted[:, ::-1])
        self._ends = np.array([columns.product(self._sorted, x) for x in (backwards, self._sorted)])
        both = np.ix_(self._fixed, self._fixed)
        self._ends[0][both] = self._ends[1][both] = self._found[both]
        if _greatest(aim - (clipped := np.clip(aim, *self._ends))) > TOLERANCE:
            i, j = _worst(aim - clipped)
            pair = f"{target.names[i]!r} and {target.names[j]!r}"
            why = f"{pair} cannot have {aim[i, j]:g} ({self._range(target, i, j)})"
        np.fill_diagonal(clipped, 1.0)
        if np.linalg.eigvalsh(np.where(np.isnan(clipped), self._found, clipped))[0] < -1e-9:
            moves = (nearest := nearest_correlation(clipped)) - clipped
            if _greatest(moves) > TOLERANCE and not why:
                i, j = _worst(moves)
                why = (
                    f"no table has these correlations together, as their matrix is not positive "
                    f"semidefinite. The nearest that is has {nearest[i, j]:.4g} for "
                    f"{target.names[i]!r} and {target.names[j]!r} ({self._range(target, i, j)})"
                )
            clipped = np.clip(clipped + moves, *self._ends)
        np.fill_diagonal(clipped, np.nan)
        return clipped, why

    def _range(self, target: Correlation, i: int, j: int) -> str:
        least, most = self._ends[:, i, j]
        return f"by themselves they can attain from {least:.4g} to {most:.4g}"

    def _recolouring(self) -> Callable[[], None]:
        """Order each column by a mixture of the table's own normal scores, as near as can be."""
        columns, size = self._columns, self._columns.n_columns
        scores = columns.lines([self._scores] * size)
        if np.linalg.eigvalsh(columns.product(scores, scores))[0] < _SINGULAR:
            for k in self._free:
                noise = math.sqrt(_SINGULAR) * self._rng.standard_normal(columns.n_rows)
                self._xp.add(scores[k], self._upload(noise), out=scores[k])
        start = columns.product(scores, scores)
        deviations = np.sqrt(np.diag(start))
        wanted = (start := start / np.outer(deviations, deviations)).copy()
        terms = columns.product(self._sorted, self._upload(_hermite(self._normal))).T
        products, powers = (
            terms[:, :, None] * terms[:, None],
            np.arange(_HERMITE_TERMS)[:, None, None],
        )

        def step() -> None:
            # Under a Gaussian copula a pair's correlation is a power series in that of its scores.
            aim, before = np.nan_to_num(self._miss()), wanted.copy()
            for _ in range(4):
                moved = (products * (wanted ** (powers + 1) - before ** (powers + 1))).sum(axis=0)
                slopes = ((powers + 1) * products * wanted**powers).sum(axis=0).clip(min=0.02)
                wanted[:] = np.clip(wanted + np.clip((aim - moved) / slopes, -0.6, 0.6), -1, 1)
            if np.linalg.eigvalsh(wanted)[0] < 0:
                wanted[:] = nearest_correlation(
                    np.where(np.isnan(self._aim) & ~np.eye(size, dtype=bool), np.nan, wanted)
                )
                wanted[np.ix_(self._fixed, self._fixed)] = start[np.ix_(self._fixed, self._fixed)]
            mixture = _nearest_mixture(start, wanted, self._free, self._fixed) / deviations
            columns.sort(self._free, columns.mix(mixture, scores))
            self._measure()

        return step

    def _regress(self) -> None:
        """Move each column's ranks along the regression of its miss on the other columns."""
        columns, xp = self._columns, self._xp
        for k in self._missing():
            miss, before = self._miss()[k], xp.array(columns.order[k])
            others = np.flatnonzero(~np.isnan(miss))
            # A row's value moves with its score by the slope of the column's quantiles there.
            weighted = xp.multiply(self._lines, columns.column(k, self._slopes(k)))
            covariance = columns.product(weighted, self._lines)[np.ix_(others, others)]
            weights = np.zeros(columns.n_columns)
            weights[others] = np.linalg.lstsq(covariance, miss[others], rcond=1e-6)[0]
            scores, shift = columns.column(k, self._scores), columns.mix(weights, self._lines)
            for size in _STEPS:
                columns.sort([k], [xp.add(scores, xp.multiply(shift, size))])
                if self._take_if_nearer(k):
                    break
                xp.copyto(columns.order[k], before)

    def _swap(self) -> None:
        """Among pairs of rows, at every distance in rank, swap those that cut a column's miss."""
        columns, xp, rng, n_rows = self._columns, self._xp, self._rng, self._columns.n_rows
        for k in self._missing():
            miss = self._miss()[k]
            counted, miss = ~np.isnan(miss), np.nan_to_num(miss) * n_rows
            # Half of the pairs start near an end, where a swap moves the most.
            near = (n_rows ** rng.random(_PAIRS)).astype(int) * rng.choice([-1, 1], _PAIRS)
            first = np.append(near - (near > 0), rng.integers(n_rows, size=_PAIRS)) % n_rows
            steps = (n_rows ** rng.random(first.size)).astype(int) * rng.choice([-1, 1], first.size)
            ranks = np.array([first, (first + steps).clip(0, n_rows - 1)])
            one, other = (xp.take(columns.order[k], self._upload(own)) for own in ranks)
            gaps = xp.subtract(*(xp.take(self._lines, own, axis=1) for own in (one, other)))
            moves = (
                np.array(columns.engine.download(xp.multiply(gaps, gaps[k])))
                * -1.0
                * counted[:, None]
            )
            costs, taken = (moves**2).sum(axis=0), []
            for _ in range(_SWAPS):
                if (gains := 2 * miss @ moves - costs).max() <= 0:
                    break
                taken.append(pair := ranks[:, gains.argmax()])
                miss = miss - moves[:, gains.argmax()]
                costs[((ranks == pair[0]) | (ranks == pair[1])).any(axis=0)] = math.inf
            if taken:
                places, rows = (self._upload(np.array(taken)[:, ::x].ravel()) for x in (1, -1))
                xp.put(columns.order[k], places, xp.take(columns.order[k], rows))
                self._take_if_nearer(k, always=True)

    def _missing(self) -> Any:
        """The free columns that still miss, each judged when its turn comes."""
        for k in self._free:
            if np.nanmax(abs(self._miss()[k]), initial=0) > _AIM / 2 and not _clock.halt_reason():
                yield k

    def _take_if_nearer(self, k: int, always: bool = False) -> bool:
        line = self._columns.column(k, self._sorted[k])
        found = self._columns.product(line[None], self._lines)[0]
        misses = [np.nansum((self._aim[k] - x) ** 2) for x in (found, self._found[k])]
        if is_nearer := always or misses[0] < misses[1]:
            self._xp.copyto(self._lines[k], line)
            found[k] = self._found[k, k]
            self._found[k] = self._found[:, k] = found
        return bool(is_nearer)

    def _slopes(self, k: int) -> DeviceArray:
        """Of a column's values against their normal scores, over a few ranks to each side."""
        ranks, size = np.arange(self._columns.n_rows), self._columns.n_rows
        reach = np.sqrt(np.minimum(ranks, size - 1 - ranks)).astype(int) + 1
        low, high = (ranks - reach).clip(min=0), (ranks + reach).clip(max=size - 1)
        rises = self._xp.subtract(
            *(self._xp.take(self._sorted[k], self._upload(x)) for x in (high, low))
        )
        return self._xp.multiply(rises, self._upload(1 / (self._normal[high] - self._normal[low])))

    def _standard(self, values: DeviceArray, by_rank: bool) -> DeviceArray:
        """With mean 0 and variance 1; or all 0, for a constant."""
        xp, moments = self._xp, self._columns.engine.moments
        if by_rank:
            ends = (xp.searchsorted(values, values, side=side) for side in ("left", "right"))
            values = xp.multiply(xp.add(*ends), 0.5)
        least, most, mean, _ = moments(values)
        values = xp.multiply(xp.subtract(values, mean), 1 / (most - least) if most > least else 0.0)
        _, _, mean, variance = moments(values)
        return xp.multiply(xp.subtract(values, mean), 1 / math.sqrt(variance or 1.0))

    def _measure(self) -> None:
        self._lines = self._columns.lines(self._sorted)
        self._found = self._columns.product(self._lines, self._lines)

    def _miss(self) -> Floats:
        return np.asarray(self._aim - self._found)

    def _loss(self) -> float:
        return float(np.nansum(self._miss() ** 2))


def _nearest_mixture(start: Floats, wanted: Floats, free: list[int], fixed: list[int]) -> Floats:
    """The free scores as mixtures of all, which have the covariance wanted and move the least.

    What the fixed scores leave unexplained is mapped by the optimal transport of normal laws.
    """
    inverse = np.linalg.pinv(start[np.ix_(fixed, fixed)], rcond=1e-9)
    slopes = [x[np.ix_(free, fixed)] @ inverse for x in (start, wanted)]
    before, after = (
        x[np.ix_(free, free)] - own @ x[np.ix_(fixed, free)]
        for x, own in zip((start, wanted), slopes, strict=True)
    )
    whitening = np.linalg.pinv(root := square_root(before), rcond=1e-6)
    found = np.empty((len(free), len(start)))
    found[:, free] = transport = whitening @ square_root(root @ after @ root) @ whitening
    found[:, fixed] = slopes[1] - transport @ slopes[0]
    return found


def _hermite(x: Floats) -> Floats:
    """The orthonormal Hermite polynomials of degree 1 and up."""
    lines = [np.ones(x.size), x]
    for k in range(1, _HERMITE_TERMS):
        lines.append((x * lines[k] - math.sqrt(k) * lines[k - 1]) / math.sqrt(k + 1))
    return np.array(lines[1:])


def _worst(misses: Floats) -> tuple[int, int]:
    return divmod(int(np.triu(abs(np.nan_to_num(misses)), 1).argmax()), len(misses))


def _greatest(misses: Floats) -> float:
    return float(np.triu(abs(np.nan_to_num(misses)), 1).max())
