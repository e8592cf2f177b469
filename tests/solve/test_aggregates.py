"""Products, maxima and minima, against linear programmes and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from tests.truth import Couplings, holds, levels, portfolios

FUNCTIONS = {"product": np.prod, "max": np.max, "min": np.min}


@given(portfolios(1, 3), levels, st.integers(0, 100), st.sampled_from(list(FUNCTIONS)))
def test_against_programmes(risks, level, place, aggregate):
    risks = [abs(x) + 0.5 for x in risks] if aggregate == "product" else risks
    truth = Couplings(risks, aggregate=FUNCTIONS[aggregate])
    s = truth.totals[place % truth.totals.size]
    for function, argument, value in (
        (ra.worst_var, level, truth.worst_var(level)),
        (ra.best_var, level, truth.best_var(level)),
        (ra.worst_tail_probability, s, truth.most(truth.totals >= s)),
        (ra.best_tail_probability, s, truth.least(truth.totals > s)),
    ):
        bound = function(risks, argument, aggregate=aggregate)
        assert holds(bound, value)
        assert bound.converged
        if function is ra.worst_var:
            totals = FUNCTIONS[aggregate](bound.scenarios(), axis=1)
            assert (totals >= bound.lower - 1e-9).mean() >= (
                1 if aggregate == "product" else 1 - level - 1e-9
            )


def test_closed_forms():
    risks = [stats.lomax(2)] * 4
    for function, aggregate, truth in (
        (ra.worst_var, "max", 19),
        (ra.best_var, "max", 9),
        (ra.worst_var, "min", 9),
        (ra.best_var, "min", (1 - 0.99 / 4) ** -0.5 - 1),
    ):
        bound = function(risks, 0.99, aggregate=aggregate)
        assert bound.lower <= truth <= bound.upper <= bound.lower * (1 + 1e-7)
    assert ra.worst_tail_probability(risks, 19, aggregate="max").value == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("law", "logarithm"),
    [(stats.pareto(2), stats.expon(0, 0.5)), (stats.lognorm(0.5), stats.norm(0, 0.5))],
)
def test_a_product_is_a_sum_of_logarithms(law, logarithm):
    table, sums = (
        ra.risk_table([law] * 5, 0.95, aggregate="product"),
        ra.risk_table([logarithm] * 5, 0.95, rtol=1e-4),
    )
    for ours, truth in zip(table.best + table.worst, sums.best + sums.worst, strict=True):
        assert ours.converged
        assert max(ours.lower, np.exp(truth.lower)) <= min(ours.upper, np.exp(truth.upper))
    assert table.comonotonic == pytest.approx(np.exp(sums.comonotonic))


def test_refusals():
    with pytest.raises(ValueError, match="positive risks, and risk 1"):
        ra.worst_var([[1, 2], [0, 3]], 0.5, aggregate="product")
    with pytest.raises(ValueError, match="not expected shortfall"):
        ra.worst_es([[1, 2]], 0.5, aggregate="max")
    with pytest.raises(ValueError, match="aggregate must be one of"):
        ra.worst_var([[1, 2]], 0.5, aggregate="mean")
    with pytest.raises(ValueError, match="numpy backend"):
        ra.rearrange(np.eye(2), aggregate=np.prod, backend="cpu")
    with pytest.raises(ValueError, match="one finite number for each"):
        ra.rearrange(np.eye(2), aggregate=lambda rows: rows.sum())


@pytest.mark.parametrize("aggregate", ["product", np.prod, lambda rows: rows.prod(axis=1)])
def test_rearrange_with_the_callers_function(aggregate):
    given = pd.DataFrame({name: 2.0 ** np.arange(5) for name in "abc"})
    result = ra.rearrange(given, "min", aggregate=aggregate, restarts=20)
    assert (result.value, result.row_sums.tolist(), result.converged) == (64, [64] * 5, True)
    assert np.array_equal(np.sort(result.matrix, axis=0), given)
    assert list(result.matrix) == list("abc")
