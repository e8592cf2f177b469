"""Ends that a search seldom needs on small portfolios, each by itself against an LP."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from bench import zoo
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._programmes.prices import least_shortfall
from gpu_ra._proofs.convex_floor import tail_cap
from gpu_ra._searches.convex import ConvexSearch
from tests.truth import Couplings, holds, levels, portfolios, seeds

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


@given(portfolios(2, 3), st.sampled_from([0.0, 0.1, 0.5, 0.9]))
def test_the_cap_from_the_convex_floor(risks, share):
    truth = Couplings(risks)
    most = truth.worst_rvar(0.0, share) if share else truth.worst_var(1e-6)
    assert tail_cap(Portfolio.of(risks), share) >= most - 1e-7


@pytest.mark.parametrize("seed", seeds(2, 6))
def test_prices_come_near_the_least_shortfall_from_below(seed):
    """With an odd seed, one atom lies so far out that the lattice stops short of it."""
    rng = np.random.default_rng(seed)
    table, level = rng.normal(2, 3, (6, 3)), rng.choice([0.3, 0.6, 0.8])
    table[0, 0] += 40 * (seed % 2)
    least = Couplings(list(table.T)).best_es(level)
    upper = ra.worst_es(table, level).upper
    found = least_shortfall(Portfolio.of(table).laws, 1 - level, table, upper, np.inf)
    assert least - 0.05 * upper < found <= least + 1e-9


def test_prices_on_heavy_tails_stay_under_the_counter_monotonic_sum():
    risks = [stats.t(3, scale=2), stats.fisk(2.5, scale=3)]
    least = ra.countermonotonic_sum(risks).expected_shortfall(0.95)
    rows = ra.best_es(risks, 0.95).scenarios()
    found = least_shortfall(Portfolio.of(risks).laws, 0.05, rows, 1.1 * least, np.inf)
    assert 0.97 * least < found <= least


@given(st.integers(0, 10**6), levels)
def test_zooming_on_atoms_that_no_grid_follows(seed, level):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(131_101, rng.dirichlet([1, 1, 1], 3))
    risks = [np.repeat(rng.normal(0, 3, 3).round(3), own) for own in counts]
    truth = Couplings(risks)
    with pytest.MonkeyPatch.context() as patch:  # or the programme would close the bracket
        patch.setattr(ConvexSearch, "tighten", lambda self: iter(()))
        patch.setattr(ConvexSearch, "last_resort", lambda self: None)
        patch.setattr(ConvexSearch, "most_rows", lambda self: 2000)
        assert holds(ra.best_es(risks, level, rtol=1e-9), truth.best_es(level))
        assert holds(ra.min_variance(risks, rtol=1e-9), truth.min_variance())


def test_a_zoom_that_leaves_end_cells_behind_counts_each_once(monkeypatch):
    """Far below the sums, a premium is the mean less the retention."""
    searches, attempt = [], ConvexSearch.attempt
    monkeypatch.setattr("gpu_ra._searches.convex._ZOOMED_ROWS", 1024)
    monkeypatch.setattr(ConvexSearch, "most_rows", lambda self: 1024)
    monkeypatch.setattr(ConvexSearch, "keeps_levels", True)
    monkeypatch.setattr(ConvexSearch, "attempt", lambda *a: searches.append(a[0]) or attempt(*a))
    risks = stats.norm(1, np.linspace(1, 2, 100))
    bound = ra.best_es(risks, 0.9)
    assert bound.lower <= 100 < bound.upper < ra.best_es(risks, 0.9, n_rows=1024).upper
    assert 1100 <= searches[0].premium(-1000) < 1100.001


@pytest.mark.parametrize("name", ["fitted 10", "simulated 8", "credit 100", "counts 20"])
def test_large_portfolios_keep_the_measures_in_order(name):
    """Each inequality sets one search's analytic end against another's coupling."""
    risks, options = zoo.portfolio(name, 7), {"rtol": 0.02}
    chain = [
        ra.best_var(risks, 0.95, **options),
        ra.best_rvar(risks, 0.95, 0.99, **options),
        ra.best_es(risks, 0.95, **options),
        ra.worst_rvar(risks, 0.95, 0.99, **options),
        ra.worst_es(risks, 0.95),
    ]
    assert all(bound.lower <= bound.upper for bound in chain)
    assert chain[0].lower <= chain[1].upper
    assert chain[1].lower <= min(chain[2].upper, chain[3].upper)
    assert max(chain[2].lower, chain[3].lower) <= chain[4].upper
    for function, bound in ((ra.best_var, chain[0]), (ra.best_es, chain[2])):
        fixed = function(risks, 0.95, n_rows=3000)
        assert max(bound.lower, fixed.lower) <= min(bound.upper, fixed.upper)
