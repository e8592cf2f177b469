"""Quantiles, integrals and exceedances on every engine, against exact fractions and SciPy."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from gpu_ra._engine import selection
from gpu_ra._laws import stored
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import stacked


@pytest.fixture
def engine(backend, monkeypatch):
    """However few the points, this engine reads them."""
    engine = selection.select_engine(backend)
    monkeypatch.setattr(stored, "reading_engine", lambda n_points: engine)
    return engine


def check_against_fractions(stack, samples, top):
    p = np.unique([0, 1e-20, 0.3, 0.5, 0.77, 1, *(1 - 1 / x.size for x in samples)])
    x = np.unique(np.concatenate([x[:3] for x in samples] + [[-np.inf, 0.05, np.inf]]))
    area, error = stack.half_integral(np.zeros(()), p, top)
    for line, sample in enumerate(samples):
        values, size = np.sort(sample)[:: -1 if top else 1].tolist(), sample.size
        sums = list(accumulate(map(Fraction, values), initial=0))
        for k, own in enumerate(p.tolist()):
            count = Fraction(own) * size
            count = round(count) if own > 0.01 and abs(count - round(count)) < 1e-12 else count
            whole = min(int(count), size - 1)
            truth = (sums[whole] + (count - whole) * Fraction(values[whole])) / size
            assert abs(Fraction(area[line, k]) - truth) <= error[line, k]
        assert error[line].max() <= 1e-13 * abs(sample).max()
        counts = np.round(p * size, 9)
        for onward, places in ((True, np.floor(counts)), (False, np.ceil(counts) - 1)):
            truth = np.take(values, places.astype(int), mode="clip")
            assert np.array_equal(stack.quantile(p, top, onward != top)[line], truth)
        for inclusive in (False, True):
            past = (sample[:, None] > x) if top else (sample[:, None] < x)
            truth = (past | (inclusive & (sample[:, None] == x))).mean(axis=0)
            assert stack.beyond(x, top, inclusive)[line] == pytest.approx(truth, abs=1e-15)


def draws(seed, sizes):
    """With ties, both signs, and values that cancel or drown the rest."""
    rng = np.random.default_rng(seed)
    return [np.round(rng.standard_t(1, n), 1) * 10.0 ** rng.choice([0, 9], n) for n in sizes]


@pytest.mark.parametrize("top", [False, True])
@given(seed=st.integers(0, 99), sizes=st.lists(st.integers(1, 40), min_size=2, max_size=4))
def test_atoms(engine, top, seed, sizes):
    samples = draws(seed, sizes)
    check_against_fractions(stacked([Atoms(x) for x in samples]), samples, top)


@pytest.mark.parametrize("top", [False, True])
@pytest.mark.parametrize("kept", [1.0, 0.2])
def test_samples(backend, top, kept):
    samples, engine = draws(0, [256, 263, 2057, 4100]), selection.select_engine(backend)
    token = selection.chosen_backend.set(backend)
    try:
        laws = ranking.rank([engine.upload(x) for x in samples], kept, str)
        held = [np.maximum(x, law.ends()[0]) for x, law in zip(samples, laws, strict=True)]
        check_against_fractions(stacked(laws), held, top)
        for law, x in zip(laws, held, strict=True):
            mean = sum(map(Fraction, x)) / x.size
            value, error = law.variance()
            assert (
                abs(sum((Fraction(y) - mean) ** 2 for y in x) / x.size - Fraction(value)) <= error
            )
            assert error < 1e-12 * value
    finally:
        selection.chosen_backend.reset(token)


def test_whole_numbers_and_a_constant_sample(backend):
    engine, whole = selection.select_engine(backend), np.arange(300.0)
    columns = whole, np.where(whole == 150, 150.5, whole), np.full(300, 0.1)
    laws = ranking.rank([engine.upload(x) for x in columns], 1.0, str)
    assert [law.is_whole() for law in laws] == [True, False, False]
    assert laws[2].variance() == (0, 0)


@pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
def test_a_floor_stays_under_laws_that_cancel():
    """Each law has its mirror image, so the sum can be 0. Any error in a tail would show."""
    laws = [stats.t(nu, scale=size) for nu, size in ((2.2, 1), (3, 50), (9, 0.01))] * 2
    for bound in (ra.min_variance(laws, n_rows=64), ra.best_es(laws, 0.9999, n_rows=64)):
        assert -1e-6 < bound.lower <= 0 <= bound.upper
        assert ra.verify(bound, laws)
