"""The quantile functions of many laws, fitted by polynomials on octaves of the probability.

Octave k runs from 2^-(k+1) to 2^-k, but octave 0 stops at 3/4. It is cut at any kink that a law
knows of, and a panel is then halved until its polynomial is resolved.
"""

import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_ra._engine.host import get_num_threads, share_out
from gpu_ra._engine.laws import CENTRE, ERROR, N_TERMS, POLYNOMIAL_SIZE, SCALE
from gpu_ra._laws.law import Law, side_by_side, stacked
from gpu_ra._laws.parametric.families import threads_for
from gpu_ra._numerics.decimals import snap_distance
from gpu_ra._types import EPSILON, Floats, Integers, Mask

_NODES = chebyshev.chebpts1(N_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, N_TERMS - 1)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, N_TERMS - 1 - k)) for k in range(N_TERMS)]
)
_TO_ENDS = chebyshev.chebvander(np.array([-1.0, 1.0]), N_TERMS - 1).T
#: Errors, beside the greatest value in the octave: one that is aimed for, and one that is
#: accepted once halving has stopped helping, as it does for a noisy function.
_RESOLVED, _TOLERATED = 4e-13, 1e-8
_HELPING = 0.1  # a half's error, over the whole's
_DOUBTED = 8  # an error within so many times the law's own is not lessened by halving
_MAX_ROUNDS, _MAX_HALVES = 32, 16  # the latter for one law and octave, in one round
_PANELS_AT_ONCE, _ROWS_IN_PRODUCT = 2**13, 64


class Fitted(NamedTuple):
    """Panels in no order. An infinite error marks one that could not be fitted."""

    owners: Integers
    starts: Floats
    stops: Floats
    least: Floats
    most: Floats
    errors: Floats
    polynomials: Floats  #: of the panels whose least and most differ

    def where(self, kept: Mask) -> "Fitted":
        terms = self.polynomials[kept[self.least != self.most]]
        return Fitted._make([*(field[kept] for field in self[:-1]), terms])

    def within(self, octaves: range) -> "Fitted":
        return self.where((self.starts >= 2.0**-octaves.stop) & (self.starts < 2.0**-octaves.start))


_kept: weakref.WeakKeyDictionary[Law, dict[bool, tuple[range, list[Fitted]]]] = (
    weakref.WeakKeyDictionary()
)


def octave_of(p: float) -> int:
    return int(-np.frexp(p)[1])


def fitted(laws: Sequence[Law], top: bool, octaves: range) -> list[Fitted]:
    """For laws of one kind. One that stands alone is costly to read, and keeps its panels."""
    if len(laws) > 1:
        return _fitted_afresh(laws, top, octaves)
    kept = _kept.setdefault(laws[0], {})
    known, parts = kept.get(top, (range(0), []))
    for missing in lacking(known, octaves):
        parts = parts + _fitted_afresh(laws, top, missing)
    kept[top] = spanning(known, octaves), parts
    return [part.within(octaves) for part in parts]


def spanning(known: range, wanted: range) -> range:
    return range(min(known.start, wanted.start), max(known.stop, wanted.stop)) if known else wanted


def lacking(known: range, wanted: range) -> list[range]:
    """The octaves to fit, so that those known still make one range."""
    ends = [range(wanted.start, known.start), range(known.stop, wanted.stop)] if known else [wanted]
    return [*filter(None, ends)]


def _fitted_afresh(laws: Sequence[Law], top: bool, octaves: range) -> list[Fitted]:
    edges = np.minimum(2.0 ** -np.arange(octaves.start, octaves.stop + 1.0), 0.75)
    step = max(_PANELS_AT_ONCE // (edges.size + np.size(laws[0].kinks(top)) // 4), 1)

    def some_from(first: int) -> list[Fitted]:
        stack = stacked(some := laws[first : first + step])
        cuts = np.sort(side_by_side([edges, stack.kinks(top)], len(some))).clip(*edges[[-1, 0]])
        owners, places = np.nonzero(np.diff(cuts))
        found = _refined(some, stack, top, owners, cuts[owners, places], cuts[owners, places + 1])
        return [part._replace(owners=first + part.owners) for part in found]

    step = min(step, -(-len(laws) // max(min(threads_for(laws), get_num_threads()), 1)))
    each = share_out(some_from, range(0, len(laws), step), threads_for(laws))
    return [part for parts in each for part in parts]


def _refined(
    laws: Sequence[Law], stack: Law, top: bool, owners: Integers, starts: Floats, stops: Floats
) -> Iterator[Fitted]:
    sizes, before = np.zeros(starts.size), np.full(starts.size, np.inf)
    for turn in range(_MAX_ROUNDS):
        with np.errstate(all="ignore"):
            found, doubts = _fit(laws, stack, top, owners, starts, stops)
        groups = np.unique(owners * 2**11 + np.frexp(starts)[1], return_inverse=True)[1]
        greatest = np.zeros(groups.max() + 1)
        np.fmax.at(greatest, groups, np.fmax(sizes, np.fmax(abs(found.least), abs(found.most))))
        sizes = greatest[groups]
        errors = found.errors
        tolerated = (errors <= _TOLERATED * sizes) & np.isfinite(errors)
        again = (errors > _RESOLVED * sizes) & np.isfinite(errors)
        again &= errors > _DOUBTED * doubts
        again &= ~tolerated | (errors < _HELPING * before)
        again &= (np.bincount(groups, again)[groups] <= _MAX_HALVES) & (turn < _MAX_ROUNDS - 1)
        errors[~tolerated & ~again] = np.inf
        suspect = (errors > _RESOLVED * sizes) | (not laws[0].smooth)
        yield _allowing_for_jumps(found, suspect).where(~again)
        if not again.any():
            return
        middles = np.sqrt(starts[again]) * np.sqrt(stops[again])
        halved = np.repeat(np.flatnonzero(again), 2)
        owners, sizes, before = owners[halved], sizes[halved], errors[halved]
        starts, stops = (
            np.ravel([starts[again], middles], "F"),
            np.ravel([middles, stops[again]], "F"),
        )


def _allowing_for_jumps(found: Fitted, suspect: Mask) -> Fitted:
    """A jump between two nodes may show in the last two terms as only a fourteenth of itself."""
    factors, terms = np.where(suspect & (found.errors > 0), N_TERMS, 1), found.polynomials.copy()
    terms[:, ERROR] *= factors[found.least != found.most]
    return found._replace(errors=found.errors * factors, polynomials=terms)


def _fit(
    laws: Sequence[Law], stack: Law, top: bool, owners: Integers, starts: Floats, stops: Floats
) -> tuple[Fitted, Floats]:
    """With the panels, how far the laws themselves are in doubt on each."""
    near = quantiles_of(laws, stack, owners, starts[:, None], top, not top)[:, 0]
    far = quantiles_of(laws, stack, owners, stops[:, None], top, top)[:, 0]
    least, most = np.minimum(near, far), np.maximum(near, far)
    curved = np.flatnonzero(least != most)
    centres, halves = (starts + stops)[curved] / 2, (stops - starts)[curved] / 2
    p = centres[:, None] + halves[:, None] * _NODES
    values = quantiles_of(laws, stack, owners[curved], p, top, top)
    # A law that is itself approximate rounds one way or the other, as it is asked.
    other = quantiles_of(laws, stack, owners[curved], p[:, [N_TERMS // 2]], top, not top)[:, 0]
    middle = values[:, N_TERMS // 2]
    series = _times(values - middle[:, None], _TO_SERIES)
    # A jump or a kink outside the outermost nodes shows only at the panel's ends.
    ends = np.stack([near[curved], far[curved]], axis=1) - middle[:, None]
    missed = abs(_times(series, _TO_ENDS) - ends).max(axis=1)
    error = 2 * (np.maximum(abs(series[:, -2:]).sum(axis=1), missed) + abs(other - middle))
    size = np.maximum(abs(least), abs(most))[curved]
    falls = (np.diff(values) * (1 if top else -1)).max(axis=1) > error + 1e-11 * size
    polynomials = np.zeros((curved.size, POLYNOMIAL_SIZE))
    polynomials[:, :N_TERMS] = _times(series, _TO_POWERS)
    polynomials[:, 0] += middle
    polynomials[:, CENTRE], polynomials[:, SCALE] = centres, 1 / halves
    polynomials[:, ERROR] = error = error + 4 * EPSILON * size
    # Both ends of a sliver are on both of its edges. Its least and most say all that is known.
    sliver = halves <= 2 * snap_distance(centres)
    polynomials[sliver, 1:N_TERMS], polynomials[sliver, ERROR] = 0, (most - least)[curved][sliver]
    errors, doubts = np.zeros((2, starts.size))
    doubts[curved] = abs(other - middle)
    errors[curved] = np.where(sliver, 0.0, np.where(falls | np.isnan(error), np.inf, error))
    errors[~np.isfinite(most - least)] = np.inf
    return Fitted(owners, starts, stops, least, most, errors, polynomials), doubts


def quantiles_of(
    laws: Sequence[Law], stack: Law, owners: Integers, p: Floats, top: bool, upper: bool
) -> Floats:
    """At a row of probabilities for each of the ascending ``owners``, in one call."""
    if not owners.size:
        return p
    used, firsts, rows, counts = np.unique(owners, True, True, True)
    if used.size < len(laws):
        stack = stacked([laws[k] for k in used.tolist()])
    padded = firsts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    values = stack.quantile(p[padded].reshape(used.size, -1), top, upper)
    return np.asarray(
        values.reshape(*padded.shape, -1)[rows, np.arange(owners.size) - firsts[rows]]
    )


def _times(rows: Floats, matrix: Any) -> Floats:
    """In products too small to wake BLAS's threads, which would spin on the engine's cores."""
    padded = np.zeros((-(-len(rows) // _ROWS_IN_PRODUCT), _ROWS_IN_PRODUCT, N_TERMS))
    padded.reshape(-1, N_TERMS)[: len(rows)] = rows
    return np.asarray(padded @ matrix).reshape(-1, matrix.shape[1])[: len(rows)]
