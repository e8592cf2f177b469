"""The values that are shown for brackets, alone and side by side."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from tests.soundness import oracles

lenient = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")
X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))


@lenient
def test_the_value_of_a_wide_bracket_is_not_its_middle():
    bound = ra.worst_es([ra.compound(stats.poisson(3), stats.genpareto(0.95))] * 2, 0.999)
    assert bound.value == pytest.approx(84_800, rel=0.01)


@lenient
@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_table_that_is_cut_short_keeps_its_cases_in_order(measure):
    risks = stats.lognorm(np.linspace(0.3, 1, 30))
    table = ra.risk_table(risks, [0.6, 0.99], measure=measure, max_correlation=0.1, time_limit=1e-3)
    assert all(
        best.value <= worst.value for best, worst in zip(table.best, table.worst, strict=True)
    )


def test_the_danish_fires_agree_with_the_oracle(danish):
    pair = [danish["Building"], danish["Contents"]]
    laws, level = [oracles.law_of(x) for x in pair], oracles.typed(0.99)
    table = ra.risk_table(pair, 0.99)
    assert table.worst[0].value == pytest.approx(float(oracles.worst_range(laws, level, level)))
    assert table.best[0].value == pytest.approx(float(oracles.best_range(laws, level, level)))
    assert oracles.reaches_tail(danish.values(), 0.99, (worst := ra.worst_var(danish, 0.99)).lower)
    assert not oracles.reaches_tail(danish.values(), 0.99, worst.upper + 1e-6)
