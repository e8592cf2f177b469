import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import gpu_ra as ra

MEASURES = {"variance": np.var, "min": np.min, "max": np.max}
matrices = arrays(
    np.float64,
    st.tuples(st.integers(1, 12), st.integers(1, 5)),
    elements=st.floats(-1e6, 1e6, width=32),
)


@given(matrices, st.sampled_from(list(MEASURES)), st.sampled_from(["column", "block"]))
def test_columns_keep_their_values_and_the_objective_never_worsens(matrix, objective, method):
    matrix.flags.writeable = False
    result, sign = ra.rearrange(matrix, objective, method), -1 if objective == "min" else 1
    assert np.array_equal(np.sort(result.matrix, axis=0), np.sort(matrix, axis=0))
    assert result.row_sums == pytest.approx(result.matrix.sum(axis=1), abs=1e-8)
    assert result.value == pytest.approx(MEASURES[objective](result.row_sums), rel=1e-12, abs=1e-8)
    given_value = MEASURES[objective](matrix.sum(axis=1))
    assert sign * (result.value - given_value) <= 1e-9 * (1 + abs(given_value))
    assert (len(result.history), result.history[-1], result.converged) == (
        result.sweeps,
        result.value,
        True,
    )


@pytest.mark.parametrize(
    ("shape", "method"), [((33, 5), "block"), ((300, 8), "block"), ((2100, 3), "column")]
)
def test_engines_give_identical_results(cuda, rng, shape, method):
    matrix = rng.lognormal(size=shape).round(1) * rng.choice([-1, 0, 1], size=shape)
    first, *others = (
        ra.rearrange(matrix, method=method, max_sweeps=2, restarts=2, backend=b)
        for b in ("numpy", "cpu", "cuda")
    )
    for other in others:
        assert other.matrix.tobytes() == first.matrix.tobytes()
        assert other.history.tolist() == first.history.tolist()


def test_sorted_columns_do_not_stall(backend):
    assert ra.rearrange(np.tile(np.arange(1, 102), (3, 1)).T, "min", backend=backend).value >= 151


@pytest.mark.parametrize("objective", MEASURES)
def test_ties_and_rounding_do_not_cycle(backend, objective):
    tenths = [
        [5, 7, 3, 8, 4, 6, 10, 1, 9, 2],
        [3, 10, 4, 7, 1, 5, 9, 8, 6, 2],
        [6, 5, 10, 1, 9, 3, 2, 7, 8, 4],
    ]
    for matrix in (np.tile([1, 2, 3], (3, 1)).T, np.array(tenths).T / 10):
        result = ra.rearrange(matrix, objective, backend=backend)
        assert result.converged
        assert result.sweeps < 10


def test_zero_variance(backend):
    assert ra.rearrange([[1, 3], [2, 2], [3, 1]], backend=backend).value == 0


def test_layout_and_type_of_the_input_do_not_matter(backend, rng):
    base = rng.integers(0, 99, (40, 8))
    for view in (
        base.T,
        base[::2, 1::3],
        base[::-1, ::-1],
        base.astype(np.float32),
        base > 50,
        base.astype(">i2"),
    ):
        clean = np.array(view, dtype=np.float64, order="C")
        assert np.array_equal(
            ra.rearrange(view, backend=backend).matrix, ra.rearrange(clean, backend="numpy").matrix
        )


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_frame_comes_back_as_a_frame(kind):
    result = ra.rearrange(kind({"a": [1, 2, 3], "b": [1, 2, 3]})).matrix
    assert (type(result), list(result.columns), (result["a"] + result["b"]).to_list()) == (
        kind,
        ["a", "b"],
        [4, 4, 4],
    )


def test_a_quantile_matrix_is_left_as_it_was(backend):
    matrix = ra.QuantileMatrix.from_marginals(
        {"a": stats.expon(), "b": [1, 5]}, 50, backend=backend
    )
    before, result = matrix.to_numpy(), ra.rearrange(matrix)
    assert np.array_equal(matrix.to_numpy(), before)
    assert result.matrix.names == ("a", "b")
    assert result.value == pytest.approx((before[:, 0] + before[::-1, 1]).var())
    assert (
        pickle.loads(pickle.dumps(result)).matrix.to_numpy().tolist()
        == result.matrix.to_numpy().tolist()
    )


def test_restarts_with_block_steps_find_the_optimum_by_brute_force(rng):
    matrix = rng.lognormal(size=(4, 4))
    orders = itertools.product(itertools.permutations(range(4)), repeat=3)
    least = min(
        (matrix[:, 0] + np.take_along_axis(matrix[:, 1:], np.array(o).T, 0).sum(axis=1)).var()
        for o in orders
    )
    assert ra.rearrange(matrix, method="block", restarts=20).value == pytest.approx(least)


def test_block_steps_go_further_than_column_steps():
    matrix = ra.QuantileMatrix.from_marginals([stats.norm()] * 8, 64, grid="mean")
    assert ra.rearrange(matrix, method="block").value < 0.5 * ra.rearrange(matrix).value


def test_the_seed_decides_the_result(rng):
    matrix = rng.normal(size=(50, 4))
    default, same, other = (
        ra.rearrange(matrix, **seed).matrix
        for seed in ({}, {"rng": 0}, {"rng": np.random.default_rng(1)})
    )
    assert np.array_equal(default, same)
    assert not np.array_equal(default, other)


def test_max_sweeps_is_reported(rng):
    result = ra.rearrange(rng.normal(size=(500, 4)), max_sweeps=1)
    assert (result.sweeps, result.converged) == (1, False)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, np.nan], [2, 3]], {}, "matrix column 1: it holds NaN at index 0"),
        ([[1, 2], [-np.inf, 3]], {}, "matrix column 0: it holds an infinite value at index 1"),
        (pd.DataFrame({"a": [1.0], "b": [np.nan]}), {}, "matrix: column 'b' has gaps or NaN"),
        ([[1e308, 1e308]], {}, "overflow"),
        ([1, 2, 3], {}, "rows × risks"),
        (np.empty((0, 3)), {}, "not empty"),
        ([["a"]], {}, "real numbers"),
        ([[1j]], {}, "real numbers"),
        (np.ma.array([[1, 2]], mask=[[0, 1]]), {}, "masked"),
        ([[1]], {"objective": "mean"}, "objective must be one of"),
        ([[1]], {"max_sweep": 3}, "unknown option 'max_sweep'; did you mean 'max_sweeps'"),
        ([[1]], {"memory_limit": "lots"}, "memory_limit must be a number of bytes"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ra.rearrange(matrix, **options)
