"""The convex-order lower bound T of Bernard, Jiang and Wang (2014), with their numbering.

One risk is large and the others small, with sum H, or all are middling and their sum is the
constant D. For different marginals the bound is that of their average law (Theorem 3.5).
"""

import math
from typing import Any, Unpack

import numpy as np
from scipy import special

from gpu_ra._checks import check_count, check_number, check_seed, check_values, naming
from gpu_ra._laws.composite.derived import average, sliced
from gpu_ra._laws.parametric.families import FROM_SCIPY, Family
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.matrix import QuantileMatrix, internals
from gpu_ra._matrix.rearrange import rearrange
from gpu_ra._mixing.ladder import Mixability, check_mixability
from gpu_ra._mixing.split import Split
from gpu_ra._model.marginal import Marginal
from gpu_ra._model.model import portfolio_of
from gpu_ra._options import RunOptions
from gpu_ra._sums.distribution import Distribution
from gpu_ra._sums.strands import Strand, StrandLaw
from gpu_ra._types import Floats, Marginals, Seed


class ConvexLowerBound(Distribution):
    """The result of ``convex_lower_bound``: the law of T at ``a``."""

    def __init__(self, portfolio: Portfolio, a: float | None) -> None:
        for law in np.flatnonzero(~np.isfinite(portfolio.mean().value[:, 0])):
            raise ValueError(f"{portfolio.subject(law)}: the convex order needs a finite mean")
        self._identical, self._n = len(portfolio.laws) == 1, portfolio.n_risks
        self._split = split = Split(average(portfolio), self._n)
        #: The least c with H(c) ≤ D(c), (3.14).
        self.c_n = split.first_root
        falling = split.falls_up_to(self.c_n)
        #: Whether H does not increase on [0, c_n].
        self.condition_a_prime = falling == self.c_n
        #: Where T is cut: c_n under (A′), and otherwise as far as (A) holds.
        self.a = falling if a is None else check_number(a, "a")
        if not self.condition_a(self.a):
            raise ValueError(f"condition (A) fails at a = {self.a:g}, so T would not be a bound")
        tails = Strand(
            self._n * self.a,
            self._tail_terms,
            self._tail_area,
            self._n * split.breaks(),
            self._n * split.least_depth(),
            self._n * split.law.probability_error(True),
        )
        self._centre = float(split.d(self.a))
        body = Strand(1 - self._n * self.a, self._body_terms)
        description = {"convex_lower_bound": portfolio.describe(), "a": self.a}
        super().__init__(StrandLaw([tails, body], description, portfolio.laws), portfolio.names)

    @property
    def interval(self) -> tuple[float, float]:
        """The body, in probability: [(n - 1)·c_n, 1 - c_n].

        The top is rounded inward. The body is only just mixable, and any more of the tail spoils
        it.
        """
        top, unbounded = 1 - self.c_n, math.isinf(self._split.law.ends()[1])
        inward = 1 - top < self.c_n or (top == 1 and unbounded)
        return (self._n - 1) * self.c_n, math.nextafter(top, 0) if inward else top

    def H(self, x: Any) -> Any:
        """(n - 1)·q((n - 1)x) + q(1 - x) on [0, 1/n], (3.1)."""
        return self._split.h(self._within(x))[()]

    def D(self, a: Any) -> Any:
        """n times the mean of q over [(n - 1)a, 1 - a], (3.2)."""
        return self._split.d(self._within(a))[()]

    def condition_a(self, a: float) -> bool:
        """Whether H does not increase on [0, a], and is still at least D(a) on reaching a."""
        a = float(self._within(a))
        if a == 0:
            return True
        body = float(self._split.d(a))
        above = a <= self.c_n or self._split.h(a, after=False) >= body - 1e-10 * abs(body)
        return bool(above and self._split.falls_up_to(a) == a)

    def condition_b(
        self, *, n_rows: int | None = None, method: str | None = None, **options: Unpack[RunOptions]
    ) -> Mixability:
        """Whether the body is mixable. With (A′) and one common law, that makes T attainable."""
        return check_mixability(
            [self._body(self.c_n)] * self._n, n_rows=n_rows, method=method, **options
        )

    def sample(self, size: int, *, n_rows: int = 2**14, rng: Seed = 0) -> Floats:
        """Scenarios, ``size`` × risks, with the dependence (3.15).

        The marginals are exact. The body comes from rearranging ``n_rows`` cells, so its sum is
        as near to constant as that grid, and condition (B), allow.
        """
        if not self._identical:
            raise ValueError("the optimal dependence is known only for identical marginals")
        n, size, seed = self._n, check_count(size, "size"), check_seed(rng)
        generator, body = np.random.default_rng(seed), self._body(self.a)
        grid = QuantileMatrix.from_marginals([body] * n, n_rows, grid="mean")
        orders = np.vstack(list(internals(rearrange(grid, rng=seed).matrix)[0].orders()))
        ranks = np.argsort(orders, axis=1).T[generator.integers(n_rows, size=size)]
        scenarios: Floats = body.quantile((ranks + generator.random((size, n))) / n_rows)
        tail = np.flatnonzero(generator.random(size) < n * self.a)
        depth = self.a * (1 - generator.random(tail.size))
        scenarios[tail] = self._split.law.quantile((n - 1) * depth)[:, None]
        scenarios[tail, generator.integers(n, size=tail.size)] = self._split.law.quantile(
            depth, True
        )
        return scenarios

    def _body(self, a: float) -> Marginal:
        a = min(a, (1 - 1e-9) / self._n)
        return Marginal(sliced(self._split.law, (self._n - 1) * a, 1 - self._n * a, a))

    def _within(self, x: Any) -> Floats:
        with naming("the argument of H, D or (A)"):
            if not ((0 <= (x := check_values(x))) & (x <= 1 / self._n)).all():  # noqa: SIM300
                raise ValueError(f"it must lie between 0 and 1/{self._n}")
            return np.asarray(x)

    def _tail_terms(self, p: Floats, after: bool) -> Floats:
        return self._split.h(p / self._n, after)[None]

    def _tail_area(self, start: Floats, stop: Floats) -> Floats:
        return self._n * self._split.h_integral(start / self._n, stop / self._n)

    def _body_terms(self, p: Floats, after: bool) -> Floats:
        return np.full((1, *p.shape), self._centre)


def convex_lower_bound(marginals: Marginals, *, a: float | None = None) -> ConvexLowerBound:
    """A law that lies below every possible sum in convex order.

    Its ES, stop-loss premiums, variance and convex expectations bound those of any sum from
    below. For identical marginals they are attained under conditions (A′) and (B).

    >>> from scipy import stats
    >>> least = convex_lower_bound([stats.pareto(3)] * 4)
    >>> round(least.c_n, 6), round(least.expected_shortfall(0.95), 4), least.condition_a_prime
    (0.065741, 9.4824, True)
    """
    return ConvexLowerBound(portfolio_of(marginals), a)


def min_expected_product(n_risks: int) -> float:
    """The least E[U₁ ⋯ U_n] over all copulas: E exp(-T) for n standard exponentials.

    >>> round(min_expected_product(3), 8)
    0.05480324
    """
    n = check_count(n_risks, "n_risks")
    split = Split(Family(*FROM_SCIPY["expon"](0.0, 1.0), {}), n)
    c = split.first_root
    # exp(-H(x)) = x·(1 - (n - 1)x)^(n - 1), whose integral is an incomplete beta function.
    tails = special.betainc(2, n, (n - 1) * c) / ((n - 1) ** 2 * (n + 1)) if n > 1 else c * c / 2
    return float(tails + (1 - n * c) * np.exp(-split.d(c)))
