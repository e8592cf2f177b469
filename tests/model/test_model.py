"""A ``Model`` gives what its marginals give, however it is used."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._laws.empirical import ranking

GROUPS = {"first": ["a", "b"]}
QUESTIONS = [
    lambda x: ra.worst_var(x, 0.95, rtol=0.01),
    lambda x: ra.best_var(x, 0.95, rtol=0.01),
    lambda x: ra.worst_es(x, 0.99),
    lambda x: ra.worst_es(x, 0.95, groups=GROUPS),
    lambda x: ra.worst_es(x, 0.95, doubted=0.02, rtol=0.01),
    lambda x: ra.best_es(x, 0.9, doubted=0),
    lambda x: ra.comonotonic_sum(x).value_at_risk(0.9),
    lambda x: ra.tvar_bounds(x, 0.9).upper.value,
]


def table_of(n_rows):
    return dict(zip("abcd", np.random.default_rng(0).lognormal(size=(4, n_rows)), strict=True))


@pytest.mark.parametrize("n_rows", [400, 20_000])
def test_it_gives_what_its_marginals_give_in_any_order_of_calls(n_rows):
    table = table_of(n_rows)
    model, fresh = ra.Model(table), [ask(table) for ask in QUESTIONS]
    assert [ask(model) for ask in QUESTIONS] == fresh
    assert [ask(model) for ask in QUESTIONS[::-1]] == fresh[::-1]
    assert ra.verify(fresh[0], model).lower == ra.verify(fresh[0], table).lower


def test_threads_share_one_and_sort_it_once(monkeypatch):
    table, calls, rank = table_of(400), [], ranking.rank
    fresh, model = [ask(table) for ask in QUESTIONS[:3]], ra.Model(table)
    monkeypatch.setattr(ranking, "rank", lambda *given: calls.append(1) or rank(*given))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda ask: ask(model), QUESTIONS[:3] * 3)) == fresh * 3
    assert len(calls) == 1


@pytest.mark.parametrize(
    "marginals",
    [
        table_of(20_000),
        {"a": stats.lomax([2, 3]), "b": [1, 2, 5]},
        ra.states([[stats.expon()] * 2, [stats.expon(scale=3)] * 2], [0.9, 0.1]),
    ],
)
def test_a_pickle_gives_the_same(marginals):
    model = ra.Model(marginals)
    bound, copy = ra.worst_es(model, 0.9), pickle.loads(pickle.dumps(model))
    assert (copy.names, copy.sha256, repr(copy)) == (model.names, model.sha256, repr(model))
    assert ra.worst_es(copy, 0.9) == bound


def test_a_large_array_that_is_changed_is_refused():
    table = np.column_stack(list(table_of(20_000).values()))
    bound = ra.worst_var(model := ra.Model(table), 0.99)
    table[[7, 8], 2] = table[[8, 7], 2]
    for call in (lambda: ra.worst_es(model, 0.9), lambda: bound.scenarios(whole=True)):
        with pytest.raises(ValueError, match="changed"):
            call()


def test_a_small_array_is_copied():
    table = np.column_stack(list(table_of(40).values()))
    bound, given = ra.worst_var(table, 0.9), np.sort(table, axis=0)
    table *= 2
    assert np.isin(bound.scenarios(whole=True), given).all()


def test_it_keeps_no_more_than_its_memory_limit():
    table = table_of(20_000)
    model = ra.Model(table, memory_limit="100kB")
    for ask in QUESTIONS:
        assert ask(model) == ask(table)
        assert sum(size for _, size in model._book.source._kept.values()) <= 100_000


def test_warnings_stay_with_their_own_results_on_threads():
    def warned(size):
        return ra.worst_var(table_of(size), 0.999).warnings

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(4) as pool:
        found = list(pool.map(warned, sizes := [20, 30, 40, 50] * 2))
    for size, texts in zip(sizes, found, strict=True):
        assert texts
        assert all(f"has {size} values" in text for text in texts)
