"""The masses of a sum of independent risks: exactly, or on a lattice."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_ra._engine.host import share_out
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._types import Floats

#: An exact sum is given up for a lattice if it would list more totals than this at once, list more
#: than this in all, or shift more masses than this. Each is about a second's work.
_MOST_LISTED, _MOST_IN_ALL, _MOST_SHIFTED = 2**22, 2**25, 2**30
_FINEST_UNIT = 2.0**-10
_NEGLIGIBLE = 1e-20  # an atom's probability, far below the rounding of a transform
_BRANCHES = 8  # of the tree, for as many threads; it is fixed, so that they change no result
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)


class Term(NamedTuple):
    """Some independent risks of one law, each counted from a floor."""

    law: Law
    floor: float
    copies: int


def exact(portfolio: Portfolio) -> tuple[Floats, Floats] | None:
    """The values and weights of a sum of atoms, if they are few enough to list."""
    distinct = portfolio.atoms()
    laws = [distinct[k] for k in portfolio.source]
    if found := _by_shifting(laws):
        return found
    total, left = Atoms(np.zeros(1)), sum(law.values.size for law in laws)
    for law in laws:
        size = total.values.size
        if size * law.values.size > _MOST_LISTED or size * left > _MOST_IN_ALL:
            return None
        total, left = Atoms(*_paired(total.values, total.weights, law)), left - law.values.size
    return total.values, total.weights


def _by_shifting(laws: Sequence[Atoms]) -> tuple[Floats, Floats] | None:
    """For multiples of one unit, which need no sorting."""
    values = np.concatenate([law.values for law in laws]) / _FINEST_UNIT
    if (values % 1).any() or abs(values).max() * len(laws) >= 2**53:
        return None
    unit = max(int(np.gcd.reduce(values.astype(np.int64))), 1) * _FINEST_UNIT
    laws = sorted(laws, key=lambda law: np.ptp(law.values))
    spans = np.cumsum([0, *(np.ptp(law.values) / unit for law in laws)]) + 1
    work = (spans[:-1] + 2**10) @ [law.values.size for law in laws]
    if spans[-1] > _MOST_LISTED or work > _MOST_SHIFTED:
        return None
    total = np.ones(1)
    for law in laws:
        steps = ((law.values - law.values[0]) / unit).astype(int)
        total, before = np.zeros(total.size + steps[-1]), total
        for step, weight in zip(steps.tolist(), law.weights.tolist(), strict=True):
            total[step : step + before.size] += weight * before
    reached = np.flatnonzero(total)
    return sum(law.values[0] for law in laws) + unit * reached, total[reached]


def on_lattice(terms: Sequence[Term], step: float, size: int) -> Floats:
    """The first ``size`` masses at multiples of ``step``, by transforms in a balanced tree."""
    leaves = list(_leaves(terms, step, size))
    parts = [leaves[k::_BRANCHES] for k in range(min(_BRANCHES, len(leaves)))]
    # A caller's own functions are not called from other threads.
    n_threads = _BRANCHES if all(isinstance(term.law, Atoms) for term in terms) else 1
    branches = share_out(partial(_tree, size=size), parts, n_threads)
    total = _tree([branch.view for branch in branches], size)
    return np.pad(total, (0, size - total.size))


def _leaves(terms: Sequence[Term], step: float, size: int) -> Iterator[Callable[[], Floats]]:
    """Risks of few atoms are first added exactly, while that is cheaper than a transform."""
    few, count = list[Term](), 1
    for term in terms:
        n_atoms = term.law.values.size if isinstance(term.law, Atoms) else size
        if term.copies * math.log(n_atoms) > math.log(size / 4):
            yield partial(_of_copies, term, step, size)
            continue
        if (count := count * n_atoms**term.copies) > size / 4:
            yield partial(_of_few, few, step, size)
            few, count = [], n_atoms**term.copies
        few.append(term)
    if few:
        yield partial(_of_few, few, step, size)


def _tree(leaves: Sequence[Callable[[], Floats]], size: int) -> Floats:
    if len(leaves) == 1:
        return leaves[0]()
    half = len(leaves) // 2
    return convolve(_tree(leaves[:half], size), _tree(leaves[half:], size), size)


def _of_few(terms: Sequence[Term], step: float, size: int) -> Floats:
    values, weights = np.zeros(1), np.ones(1)
    for law, floor, copies in terms:
        assert isinstance(law, Atoms)
        for _ in range(copies):
            values, weights = _paired(values - floor, weights, law)
            values, weights = values[kept := weights > _NEGLIGIBLE], weights[kept]
    return split(values / step, weights, size)


def _of_copies(term: Term, step: float, size: int) -> Floats:
    law, floor, copies = term
    if isinstance(law, Atoms):
        return _power(split((law.values - floor) / step, law.weights, size), copies, size)
    means = law.beyond(floor + step * (np.arange(size) + _GAUSS)).mean(axis=0)
    if np.isfinite(law.ends()[0]):  # the density may be unbounded there
        means[:16] = np.diff(law.excess(floor + step * np.arange(17), top=False)) / step
    return _power(np.diff(means, prepend=0.0), copies, size)


def _paired(values: Floats, weights: Floats, law: Atoms) -> tuple[Floats, Floats]:
    return np.add.outer(law.values, values).ravel(), np.outer(law.weights, weights).ravel()


def split(places: Floats, weights: Floats, size: int) -> Floats:
    """Each atom is shared between the two points beside it, so that its mean is kept."""
    places = places.clip(0, size)
    right = (places - (left := places.astype(np.int64))) * weights
    masses = np.bincount(np.append(left, left + 1), np.append(weights - right, right))
    return np.asarray(masses[:size], dtype=np.float64)


def convolve(first: Floats, second: Floats, size: int) -> Floats:
    from scipy import fft

    length = fft.next_fast_len(whole := first.size + second.size - 1, real=True)
    spectrum = fft.rfft(first, length)
    spectrum *= spectrum if second is first else fft.rfft(second, length)
    return np.array(fft.irfft(spectrum, length)[: min(whole, size)])


def _power(masses: Floats, count: int, size: int) -> Floats:
    if count == 1:
        return masses
    half = _power(masses, count // 2, size)
    square = convolve(half, half, size)
    return convolve(masses, square, size) if count % 2 else square
