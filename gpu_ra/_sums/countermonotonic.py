"""The sum g(U) = q₁(U) + q₂(1 - U) of two opposed risks, and its decompositions.

The results are those of Hanbali, Linders and Dhaene (2022), with their numbering.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._checks import (
    check_choice,
    check_count,
    check_flag,
    check_level,
    check_number,
    check_values,
    naming,
)
from gpu_ra._laws.composite.derived import Slice
from gpu_ra._laws.law import Law
from gpu_ra._model.model import portfolio_of
from gpu_ra._numerics.decimals import complement
from gpu_ra._sums.decomposition import Decomposition, Term
from gpu_ra._sums.distribution import Distribution, alpha_inverse
from gpu_ra._sums.strands import Strand, StrandLaw
from gpu_ra._types import Floats, Marginals

_UNSEEN = 1e-35  # further out, a discrete law has been cut short, and g is not itself


class Crossing(NamedTuple):
    """A point of the set E_x, at which g passes from one side of x to the other."""

    u: float
    rising: bool
    alpha: float  #: where x lies in g's jump, as in (4.3); 0 if there is none
    jump: float  #: g(u+) - g(u-)


class _Point(NamedTuple):
    """A value of u: ``p`` itself, or 1 - ``p`` if ``top``, which keeps both ends precise."""

    p: float
    top: bool
    rising: bool = False

    @property
    def u(self) -> float:
        return 1 - self.p if self.top else self.p

    @property
    def rest(self) -> float:
        return self.p if self.top else 1 - self.p


def countermonotonic_law(first: Law, second: Law) -> StrandLaw:
    """Two strands: u from 0 up to 1/2, and from 1 down."""
    strands = [
        Strand(
            0.5,
            partial(_terms, first, second, top),
            partial(_area, first, second, top),
            np.append(first.breaks(top), second.breaks(not top)),
            max(first.least_depth(top), second.least_depth(not top)),
            max(first.probability_error(top), second.probability_error(not top)),
        )
        for top in (False, True)
    ]
    return StrandLaw(
        strands, {"countermonotonic": [first.description, second.description]}, (first, second)
    )


def opposed_slices(laws: Sequence[Law], below: float, mass: float, above: float) -> StrandLaw:
    """The same for the part of two laws that lies between two masses."""
    return countermonotonic_law(*(Slice(law.with_breaks(), below, mass, above) for law in laws))


def _terms(first: Law, second: Law, top: bool, p: Floats, after: bool) -> Floats:
    return np.stack(
        [first.quantile(p, top, after != top), second.quantile(p, not top, after == top)]
    )


def _area(first: Law, second: Law, top: bool, start: Floats, stop: Floats) -> Floats:
    return np.add(first.integral(start, stop, top), second.integral(start, stop, not top))


class CountermonotonicSum(Distribution):
    """The result of ``countermonotonic_sum``."""

    def __init__(self, first: Law, second: Law, names: tuple[str, ...]) -> None:
        self._pair, self._strands = (first, second), countermonotonic_law(first, second)
        if first.is_cut or second.is_cut:
            self._strands.cut_from(countermonotonic_law(first.uncut(), second.uncut()))
        super().__init__(self._strands, names)

    def g(self, u: Any) -> Any:
        """q₁(u) + q₂(1 - u), with lower quantiles."""
        with naming("u"):
            if not ((0 < (u := check_values(u))) & (u < 1)).all():  # noqa: SIM300
                raise ValueError("it must lie strictly between 0 and 1")
        return (self._pair[0].quantile(u) + self._pair[1].quantile(u, top=True))[()]

    def crossings(self, x: float) -> list[Crossing]:
        """The set E_x, ascending. After a flat part at x, the crossing is at its end."""
        x = check_number(x, "x")
        return [Crossing(at.u, at.rising, *self._jump(at, x)) for at in self._crossings(x)[1]]

    def decompose_var(self, level: float, *, crossing: int = 0) -> Decomposition:
        """VaR as two marginal α-inverses, at any one of its crossings: Lemma 4.1."""
        x = self.value_at_risk(check_level(level))
        points = self._crossings(x)[1] or [self._touching(x)]
        if check_count(crossing, "crossing", least=0) >= len(points):
            raise ValueError(f"crossing must be under {len(points)}, the number that there are")
        at = points[crossing]
        values = self._retentions(at, self._jump(at, x)[0])
        terms = zip(self.names, (at.u, at.rest), values, strict=True)
        return Decomposition(
            "Lemma 4.1", tuple(Term("first", n, "VaR", u, 1.0, v) for n, u, v in terms)
        )

    def decompose_tvar(
        self, level: float, *, alpha: float = 0.0, lower: bool = False
    ) -> Decomposition:
        """TVaR, or LTVaR if ``lower``, as marginal tail means: Theorem 5.1.

        With one crossing and no atom at the VaR, this is the two terms of Corollary 1.
        """
        x = self.value_at_risk(check_level(level), alpha=alpha)
        mass, covered, terms = level if lower else complement(level), 0.0, []
        for part, sign, at, onward in self._spans(x, lower):
            span = at.rest if onward else at.u
            covered += sign * span
            for risk, top in enumerate((onward, not onward)):
                mean = float(self._pair[risk].mean(0.0, span, top).value)
                measure = "mean" if span == 1 else "TVaR" if top else "LTVaR"
                terms.append(
                    Term(
                        part,
                        self.names[risk],
                        measure,
                        (at.u, at.rest)[risk],
                        sign * span / mass,
                        mean,
                    )
                )
        if abs(covered - mass) > 1e-11 * mass:
            terms.append(Term("flat", None, "constant", level, 1 - covered / mass, x))
        single = len(terms) == 2 and terms[0].measure != "mean"
        return self._finished("Corollary 1" if single else "Theorem 5.1", terms)

    def decompose_stop_loss(
        self, x: float, *, inverse: str = "left", lower: bool = False
    ) -> Decomposition:
        """E (S - x)₊, or E (x - S)₊ if ``lower``, as marginal transforms.

        With "left" or "right" inverses as retentions this is Theorem 6.1, which has terms for
        the jumps. With "alpha" inverses it is Theorem 6.2, or Corollary 2 for one crossing.
        """
        x, terms = check_number(x, "x"), []
        check_choice(inverse, "inverse", ("left", "right", "alpha"))
        for part, sign, at, onward in self._spans(x, lower):
            weight, span = -sign if lower else sign, at.rest if onward else at.u
            if at.p == 0:
                means = [float(law.mean().value) for law in self._pair]
                terms += [
                    Term(part, n, "mean", x, weight, m)
                    for n, m in zip(self.names, means, strict=True)
                ]
                terms.append(Term("flat", None, "constant", x, -weight, x))
                continue
            alphas = {"left": (0.0, 0.0), "right": (1.0, 1.0)}.get(inverse)
            retentions = self._retentions(at, *(alphas or self._jump(at, x)[:1]))
            for risk, top in enumerate((onward, not onward)):
                value = float(self._pair[risk].excess(retentions[risk], top))
                measure, factor = (
                    ("stop_loss", weight) if top else ("lower_tail_transform", -weight)
                )
                terms.append(Term(part, self.names[risk], measure, retentions[risk], factor, value))
            if abs(gap := sum(retentions) - x) > 1e-13 * sum(map(abs, retentions)):
                terms.append(Term("jump", None, "constant", at.u, weight * span, gap))
        single = len(terms) == 2
        formula = (
            "Theorem 6.1" if inverse != "alpha" else "Corollary 2" if single else "Theorem 6.2"
        )
        return self._finished(formula, terms or [Term("flat", None, "constant", x, 1.0, 0.0)])

    def tvar_spread(self, level: float) -> float:
        """The comonotonic TVaR less this one: all that dependence can change."""
        greatest = sum(
            float(law.mean(0.0, complement(check_level(level)), True).value) for law in self._pair
        )
        return float(greatest - self.expected_shortfall(level))

    def _crossings(self, x: float) -> tuple[float, list[_Point]]:
        """The sign of g - x at first, which is 0 if g is x throughout, and the crossings."""
        starts = []
        for top, cells in zip((False, True), self._strands.cells, strict=True):
            side = [
                _Point(ends[top], top, above)
                for above in (False, True)
                for ends in cells.stretches(x, above).T.tolist()
                if ends[1] > max(_UNSEEN, 2 * cells.strand.reach)
            ]
            starts += sorted(side, reverse=top)
        changes = [b for a, b in itertools.pairwise(starts) if a.rising != b.rising]
        return (1.0 if starts[0].rising else -1.0) if starts else 0.0, changes

    def _spans(self, x: float, lower: bool) -> list[tuple[str, float, _Point, bool]]:
        """The set where g is beyond x, as signed spans from a point onward to 1, or back to 0."""
        (sign, points), lower = self._crossings(x), check_flag(lower, "lower")
        inside = sign == (-1 if lower else 1)
        if not points:
            return [("first", 1.0, _Point(0.0, False), True)] if inside else []
        later = [("sum", 1.0 if at.rising != lower else -1.0, at, True) for at in points[1:]]
        return [("first", 1.0, points[0], not inside), *later]

    def _touching(self, x: float) -> _Point:
        """A point where g, or one of its limits, is x though it does not cross."""
        candidates = []
        for top, cells in zip((False, True), self._strands.cells, strict=True):
            misses = abs(cells.values - x).sum(axis=0) / 2
            cell = int(np.argmin(misses))
            candidates.append(
                (misses[cell], _Point(float(cells.nodes[cell : cell + 2].mean()), top))
            )
        return min(candidates)[1]

    def _jump(self, at: _Point, x: float) -> tuple[float, float]:
        before, after = (sum(self._retentions(at, alpha)) for alpha in (0.0, 1.0))
        if after == before:
            return 0.0, 0.0
        return min(max((x - before) / (after - before), 0.0), 1.0), after - before

    def _retentions(self, at: _Point, alpha: float, other: float | None = None) -> list[float]:
        """The first risk's α-inverse at u, and by default the second's (1 - α)-inverse."""
        alphas = alpha, 1 - alpha if other is None else other
        sides = zip(self._pair, alphas, (at.top, not at.top), strict=True)
        return [float(alpha_inverse(law, at.p, share, top)) for law, share, top in sides]

    @staticmethod
    def _finished(formula: str, terms: list[Term]) -> Decomposition:
        if not all(np.isfinite(term.amount) for term in terms):
            raise ValueError("the decomposition needs finite means, and a marginal has none")
        return Decomposition(formula, tuple(terms))


def countermonotonic_sum(marginals: Marginals) -> CountermonotonicSum:
    """The law of the sum of two risks with opposite ranks, which is the least in convex order.

    >>> total = countermonotonic_sum([[0, 2, 2, 4], [0, 1]])
    >>> total.stop_loss(2), total.decompose_stop_loss(2).total
    (0.75, 0.75)
    """
    portfolio = portfolio_of(marginals)
    first, second = portfolio.pair("a counter-monotonic sum")
    return CountermonotonicSum(first.with_breaks(), second.with_breaks(), portfolio.names)
