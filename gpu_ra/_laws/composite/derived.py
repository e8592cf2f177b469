"""Laws made from others: a slice of one, a mixture of several, and their comonotonic sum."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._laws.composite.mixtures import FEW, FewMixture, ManyMixture, weighted_horizon
from gpu_ra._laws.composite.pieces import Piecewise
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.empirical.samples import Sample
from gpu_ra._laws.law import Horizon, Law, Traits, stacked
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import EDGE
from gpu_ra._types import EPSILON, Floats

_FEW_ATOMS = 2**12


def sliced(law: Law, below: float, mass: float, above: float, listed: bool = True) -> Law:
    """The law given that its rank falls in ``mass``, between ``below`` and ``above``.

    Atoms stay atoms, unless they are many and need not be ``listed``. Listing rounds their edges on
    the slice's own scale, so whatever asks for a quantile *on* an edge needs a ``Slice``.
    """
    if below == above == 0:
        return law
    few = isinstance(law, Atoms) and not isinstance(law, Sample) and law.is_few(_FEW_ATOMS)
    if not (isinstance(law, Atoms) and (listed or few)):
        return Slice(law, below, mass, above)
    top = above < below
    near = min(above, below)
    values, shares = law.tail(near + mass, top)
    weights = np.diff(np.maximum(np.cumsum(shares) * (near + mass), near), prepend=near)
    part = Atoms(values, np.where(weights > 2 * EDGE, weights, 0) if near else shares)
    part.inherited = Slice(law, below, mass, above).horizon()
    return part


def average(portfolio: Portfolio) -> Law:
    """The law whose distribution function is the mean of the risks'."""
    return (
        portfolio.laws[0] if len(portfolio.laws) == 1 else mixed(portfolio.laws, portfolio.counts)
    )


def mixed(laws: Sequence[Law], weights: Floats) -> Law:
    """The law whose distribution function is a weighted mean of others'."""
    portfolio = Portfolio(laws, np.arange(len(laws)), None)
    if not portfolio.all_atoms:
        least, most = np.array([law.ends() for law in laws]).T
        order = np.lexsort((most, least))
        if (most[order[:-1]] <= least[order[1:]]).all():  # as for a loss that is often 0
            shares = weights / np.sum(weights)
            pieces = Piecewise([laws[k] for k in order], shares[order].tolist())
            pieces.inherited = weighted_horizon(laws, shares, True)
            return pieces
        return FewMixture(laws, weights) if len(laws) <= FEW else ManyMixture(portfolio, weights)
    pairs = list(zip(portfolio.atoms(), weights, strict=True))
    each = np.concatenate([law.weights * weight for law, weight in pairs])
    atoms = Atoms(np.concatenate([law.values for law, _ in pairs]), each)
    atoms.inherited = weighted_horizon(laws, weights / np.sum(weights), True)
    return atoms


class Slice(Law):
    """The same, read from the whole law, which alone says what is on an edge."""

    def __init__(self, law: Law, below: Any, mass: Any, above: Any) -> None:
        self._law, self._outside, self._mass = law, (below, above), mass
        self.smooth = law.smooth

    @cached_property
    def description(self) -> dict[str, Any]:  # type: ignore[override]
        below, above = self._outside
        return {"slice": self._law.description, "below": below, "above": above}

    def kind(self) -> Hashable:
        # They may be cut in different places, so long as each is read from the same end.
        return Slice, self.smooth, *(x > 0.5 for x in self._outside), self._law.kind()

    def stack(self, laws: Sequence["Slice"]) -> Law:
        cuts = np.array([[law._outside[0], law._mass, law._outside[1]] for law in laws])
        shared = not self.smooth and (cuts == cuts[0]).all()  # and then so are their breaks
        return Slice(stacked([x._law for x in laws]), *(cuts[0] if shared else cuts.T[..., None]))

    def modes(self) -> tuple[Any, Any]:
        falling, rising = ((x - self._outside[0]) / self._mass for x in self._law.modes())
        return np.clip(falling, 0, 1) + (falling > 1), np.clip(rising, 0, 1)

    def _placed(self, p: Any, top: bool) -> tuple[Floats, bool]:
        """A probability of the slice as one of the whole law, from the nearer end."""
        p = np.asarray(p, dtype=np.float64)
        if np.all(self._outside[top] > 0.5):
            p, top = 1 - p, not top
        return self._outside[top] + self._mass * p, top

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        values = self._law.quantile(*self._placed(p, top), upper)
        return values if self.smooth else np.asarray(np.clip(values, *self._support))

    @cached_property
    def _support(self) -> tuple[Any, Any]:
        """Where a cut lies on a gap, the values across the gap are no part of the slice."""
        least, most = (
            self._law.quantile(*self._placed(0.0, top), not top) for top in (False, True)
        )
        return np.minimum(least, most), np.maximum(least, most)

    def horizon(self, top: bool = True) -> Horizon:
        whole = self._law.horizon(top)
        return whole.at((whole.depth - self._outside[top]) / self._mass)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        (first, side), (last, _) = self._placed(start, top), self._placed(stop, top)
        mean = self._law.mean(np.minimum(first, last), np.maximum(first, last), side)
        value, error = (stop - start) * mean.value, (stop - start) * (mean.high - mean.low)
        return np.where(stop > start, value, 0.0), np.where(stop > start, error, 0.0)

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        if np.all(self._outside[top] > 0.5):
            return 1 - self.beyond(x, not top, not inclusive)
        return np.asarray(
            np.clip((self._law.beyond(x, top, inclusive) - self._outside[top]) / self._mass, 0, 1)
        )

    def traits(self) -> Traits:
        whole, (below, above) = self._law.traits(), self._outside
        peak = None if whole.peak is None else min(max((whole.peak - below) / self._mass, 0), 1)
        symmetric = whole.flat or (whole.symmetric and abs(below - above) <= 2 * EPSILON)
        return Traits(peak, whole.flat, symmetric, whole.concave)

    def breaks(self, top: bool = False) -> Floats:
        if self.smooth:
            return np.empty(0)
        edges = self._law.kinks(top) if np.ndim(self._mass) else self._law.breaks(top)
        inside = (edges - self._outside[top]) / self._mass
        return np.unique(inside[(inside > 0) & (inside < 1)])

    def kinks(self, top: bool) -> Floats:
        return np.asarray((self._law.kinks(top) - self._outside[top]) / self._mass)

    def least_depth(self, top: bool) -> Any:
        whole = np.minimum(self._law.least_depth(top) / self._mass, 1e-4)
        return np.where(self._outside[top] > 0, EPSILON, whole)[()]

    def probability_error(self, top: bool) -> Any:
        return self._law.probability_error(top) / self._mass + EPSILON * (self._outside[top] > 0)


class Comonotonic(Law):
    """The sum of risks that all have one rank."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._portfolio = portfolio

    @cached_property
    def description(self) -> dict[str, Any]:  # type: ignore[override]
        return {"comonotonic": self._portfolio.describe()}

    @property
    def is_cut(self) -> bool:  # type: ignore[override]
        return self._portfolio.is_cut

    def uncut(self) -> Law:
        return Comonotonic(self._portfolio.uncut()) if self.is_cut else self

    def least_depth(self, top: bool) -> Any:
        return self._portfolio.least_depths(top).max()

    def probability_error(self, top: bool) -> Any:
        return self._portfolio.probability_errors(top).max()

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        return self._total(self._portfolio.quantile(np.ravel(p), top, upper), p)

    def half_integral(self, start: Floats, stop: Floats, top: bool) -> tuple[Floats, Floats]:
        start, stop = np.broadcast_arrays(start, stop)
        value, error = self._portfolio.integral(start.ravel(), stop.ravel(), top)
        error = error + len(value) * EPSILON * abs(value)
        return self._total(value, start), self._total(error, start)

    def breaks(self, top: bool = False) -> Floats:
        return self._portfolio.breaks(top)

    def horizon(self, top: bool = True) -> Horizon:
        return self._portfolio.horizon(top)

    def _total(self, values: Floats, like: Any) -> Floats:
        return self._portfolio.total(values).reshape(np.shape(like))


_Slice, _Mixture = Slice, ManyMixture  # as released pickles name them
