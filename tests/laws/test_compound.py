"""From a lattice to the two laws that enclose a compound one, on input built to break each step."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from gpu_ra._laws.composite import lattice_sum
from gpu_ra._laws.composite.enclosed import sides
from gpu_ra._laws.composite.segments import Steps, straightened
from gpu_ra._model.marginal import as_law
from gpu_ra._model.model import portfolio_of


def holds(points, at_least, survival):
    """``survival`` is P(S ≥ x) for points that bound it from below, and otherwise P(S > x)."""
    x, bounds = map(np.concatenate, zip(*points, strict=True))
    return ((survival(x) - bounds) * (1 if at_least else -1) >= -1e-15).all()


@pytest.mark.parametrize("n_claims", [1, 3, 40, 900])
@pytest.mark.parametrize("share", [0.5, 0.02, 0.98])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_errors_are_undone_beside_jumps(n_claims, share, seed):
    """Every claim lies a ``share`` of the way to the next point, and the sum is a few atoms."""
    rng, chance = np.random.default_rng(seed), 1e-4
    limits = tuple(
        min(math.sqrt(n_claims * math.log(1 / p) / 2), n_claims)
        for p in (lattice_sum._LIKELY, chance)
    )
    floors = np.cumsum(rng.integers(1, 2 + int(2 * limits[1]), 6))
    weights = rng.dirichlet(np.full(6, 0.3)) * 0.01 ** (np.arange(6) * (seed == 2))
    weights, sums = weights / weights.sum(), floors + n_claims * share
    k = np.arange(floors[-1] + 2 * n_claims)
    beyond = stats.binom(n_claims, share).sf(k[:, None] - floors) @ weights
    under, over = lattice_sum._unrounded(k, beyond, beyond, limits, chance, 0.0)
    assert holds(under, True, lambda x: (sums >= x[:, None]) @ weights)
    assert holds(over, False, lambda x: (sums > x[:, None]) @ weights)


@pytest.mark.parametrize("error", [0.02, 1e-3])
@pytest.mark.parametrize(
    "count",
    [
        stats.poisson(700),
        stats.nbinom(2, 0.01),
        ra.discrete([1, 400], [1 - 1e-6, 1e-6]),  # all of its tail wraps around
    ],
)
def test_a_range_holds_the_exact_law(count, error):
    count = as_law(count)
    n, weights = count.values[count.values > 0], count.weights[count.values > 0]

    def survival(x):
        return np.where(x > 0, stats.gamma(0.7 * n).sf(x[:, None]) @ weights, weights.sum())

    for start, stop, rarest in ((0, 90, 0.5), (30, 90, 1e-7), (200, 600, 1e-9), (900, 2000, 1e-9)):
        found = lattice_sum.over_range(count, as_law(stats.gamma(0.7)), start, stop, rarest, error)
        thin = [[(x[::37], p[::37]) for x, p in points] for points in found[:2]]
        assert holds(thin[0], True, lambda x: np.where(x > 0, survival(x), 1))
        assert holds(thin[1], False, survival)


@given(st.integers(0, 2**32), st.sampled_from([5, 300, 5000]), st.sampled_from([0, 1e-4, 0.3]))
def test_segments_never_cross_their_staircases(seed, size, gap):
    rng = np.random.default_rng(seed)
    depths = np.cumsum(rng.random(size) ** rng.choice([0, 1, 20]) * np.geomspace(1e-30, 1, size))
    depths = np.unique(np.append(0, depths / depths[-1]))
    rises = rng.random(depths.size - 1) ** rng.choice([0, 30]) * depths[:0:-1] ** -0.1
    values = np.cumsum(rises)[::-1] - rises[0] * rng.integers(2)
    staircases = Steps(depths, values), Steps(depths, values * (1 + gap))
    shares = np.array([[1e-6], [0.5], [1 - 1e-6]])
    wide = np.diff(depths) > 1e-8 * depths[1:] * 1e2
    p = (depths[:-1] + shares * np.diff(depths))[:, wide]
    areas = np.cumsum(np.diff(depths) * values)
    for law, (_, own), side in zip(straightened(*staircases), staircases, (-1, 1), strict=True):
        found = law.quantile(p, top=True, upper=side > 0)
        assert (side * (found - own[wide]) >= 0).all()
        assert found[1] == pytest.approx(own[wide], rel=3 * gap + 1e-8)
        area, error = law.integral(0.0, depths[1:], top=True)
        assert (side * (area - areas * own[0] / values[0]) >= -error - 1e-13 * areas).all()


def test_claims_of_one_size_keep_their_jumps():
    claims, count = np.arange(12), stats.poisson(3)
    p = np.append(count.sf(claims) * (1 + 1e-6), count.sf(claims) * (1 - 1e-6))
    for side in sides(as_law(ra.compound(count, [2]))):
        assert side.quantile(p, top=True) == pytest.approx(2 * count.isf(p), rel=1e-4)


def test_a_book_of_cells_is_one_small_batch():
    counts = [stats.poisson(2), stats.nbinom(8, 0.1), stats.poisson(300)]
    cells = [ra.compound(count, stats.pareto(1.5 + k)) for k, count in enumerate(counts)]
    book, p = portfolio_of(cells).focused(1e-5, 1e-3, 1e-2), np.geomspace(1e-95, 0.9, 50)
    assert len(book._stacks) == 1
    assert len(pickle.dumps(book)) < 400_000
    for upper in (False, True):
        alone = [law.quantile(p, True, upper) for law in book.laws]
        assert book.quantile(p, True, upper) == pytest.approx(np.array(alone), rel=1e-14)
    means = book.mean()
    truth = np.array([[x.mean() * (1.5 + k) / (0.5 + k)] for k, x in enumerate(counts)])
    assert ((means.low <= truth) & (truth <= means.high)).all()


@pytest.mark.parametrize("mean", [pytest.param(0.5, marks=pytest.mark.slow), 3000])
def test_the_tail_beyond_the_lattice(mean):
    """Inverse Gaussian claims have a long tail, and their sums are inverse Gaussian."""
    count, shape = stats.poisson(mean), 0.02
    n, depths = np.arange(1.0, 5000), np.geomspace(1e-7, 1e-30, 12)
    n = n[count.pmf(n) > 1e-45]
    low, high = sides(as_law(ra.compound(count, stats.invgauss(1 / shape, scale=shape))))
    sums = stats.invgauss(1 / (shape * n[:, None]), scale=shape * n[:, None] ** 2)
    under, over = low.quantile(depths, True, True), high.quantile(depths, True)
    assert (count.pmf(n) @ sums.sf(under) >= depths).all()
    assert (count.pmf(n) @ sums.sf(over) <= depths).all()
    assert (over < 60 * under).all()


@pytest.mark.parametrize(
    ("mean", "claims"), [(1e5, stats.lognorm(2)), (1e5, stats.lomax(2)), (3, stats.genpareto(0.95))]
)
def test_expected_shortfall_closes_to_one_percent(mean, claims):
    bound = ra.worst_es([ra.compound(stats.poisson(mean), claims)], 0.999, rtol=0.01)
    assert bound.converged
    assert bound.upper > max(mean * claims.mean(), claims.isf(0.001 / mean))
