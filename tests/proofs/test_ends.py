"""Ends that a search seldom needs on small portfolios, each by itself against an LP."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from bench import zoo
from gpu_ra._model.model import portfolio_of
from gpu_ra._proofs.convex_floor import convex_floor, tail_cap
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.convex.search import ConvexSearch
from tests.truth import Couplings, holds, levels, portfolios

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")


@given(portfolios(2, 3), st.sampled_from([0.0, 0.1, 0.5, 0.9]))
def test_the_cap_from_the_convex_floor(risks, share):
    truth = Couplings(risks)
    most = truth.worst_rvar(0.0, share) if share else truth.worst_var(1e-6)
    assert tail_cap(portfolio_of(risks), share, span=0.5)[0] >= most - 1e-7


@given(portfolios(3, 4), levels, st.sampled_from([2, 10]))
def test_a_floor_whose_widest_risks_share_their_depths_afresh(risks, level, few):
    truth = Couplings(risks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpu_ra._proofs.convex_floor.FEW_RISKS", few)
        floor, *_ = convex_floor(portfolio_of(risks), 64, 1 - level, span=0.5)
    assert floor.mean(0.0, 1 - level, top=True).value <= truth.best_es(level) + 1e-7
    assert floor.variance()[0] <= truth.min_variance() + 1e-7


def test_the_floor_of_heavy_tails_that_offset_each_other():
    """With equal gaps alone it is 14% short."""
    risks = [stats.t(3.5, scale=59), stats.fisk(2.9, scale=68)]
    least = ra.countermonotonic_sum(risks).variance()
    floor, *_ = convex_floor(portfolio_of(risks), 256, 0.5, span=np.inf)
    assert 0.99 * least < floor.variance()[0] <= least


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
    monkeypatch.setattr("gpu_ra._solve.convex.search._ZOOMED_ROWS", 1024)
    monkeypatch.setattr(ConvexSearch, "most_rows", lambda self: 1024)
    monkeypatch.setattr(Request, "is_part", True)
    monkeypatch.setattr(ConvexSearch, "attempt", lambda *a: searches.append(a[0]) or attempt(*a))
    risks = stats.norm(1, np.linspace(1, 2, 100))
    bound = ra.best_es(risks, 0.9)
    assert bound.lower <= 100 < bound.upper < ra.best_es(risks, 0.9, n_rows=1024).upper
    assert 1100 <= searches[0].premium(-1000) < 1100.001


def test_a_second_zoom_on_the_whole_grid_counts_each_row_once(monkeypatch):
    searches, attempt = [], ConvexSearch.attempt
    monkeypatch.setattr("gpu_ra._solve.convex.zooming._NEAR", np.inf)
    monkeypatch.setattr(ConvexSearch, "most_rows", lambda self: 1024)
    monkeypatch.setattr(Request, "is_part", True)
    monkeypatch.setattr(ConvexSearch, "attempt", lambda *a: searches.append(a[0]) or attempt(*a))
    risks = stats.lognorm(np.linspace(0.5, 1, 40))
    bound, mean = ra.best_es(risks, 0.9), risks.mean().sum()
    levels = searches[0]._attained
    assert [level.n_cells for level in levels].count(8 * 1024) == 2
    assert sum(level.kept.sum() / level.n_cells for level in levels) == 1
    assert mean + 1000 <= searches[0].premium(-1000) < mean + 1000.001
    assert bound.upper >= mean


@pytest.mark.parametrize("seed", range(3))
def test_trading_levels_a_loan_book_beyond_its_smallest_loan(seed):
    """Column steps alone leave these rows several units apart."""
    rng = np.random.default_rng(seed)
    exposures, chances = rng.uniform(10, 30, 150), rng.integers(1, 20, 150) / 200
    loans = [ra.discrete([0, e], [1 - p, p]) for e, p in zip(exposures, chances, strict=True)]
    bound, mean = ra.best_es(loans, 0.9, rtol=3e-3), exposures @ chances
    rows = bound.scenarios()
    assert mean - 1e-6 <= bound.lower <= bound.upper <= mean + 0.5
    assert rows.mean(axis=0) == pytest.approx(exposures * chances)
    assert rows.sum(axis=1).max() < mean + 1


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
