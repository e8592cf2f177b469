"""Independent blocks. The campaign sets them against linear programmes."""

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:with independent blocks")
RISKS = dict.fromkeys("abcdef", stats.expon())
BLOCKS = [["a", "b"], ["c", "d"], [4, 5]]


def shortfall(law, level):
    return law.expect(lb=law.ppf(level), conditional=True)


def test_shortfalls_against_gamma_and_normal_laws():
    worst = ra.worst_es(RISKS, 0.99, independent=BLOCKS)
    assert worst.converged
    assert worst.lower <= shortfall(stats.gamma(3, scale=2), 0.99) <= worst.upper
    normal = stats.norm(0, [1, 4, 1, 5])
    best = ra.best_es(normal, 0.9, independent=[[0, 1], [2, 3]], rtol=0.01)
    assert best.lower <= shortfall(stats.norm(0, 5), 0.9) <= best.upper
    assert ra.verify(best, normal)


def test_the_width_of_a_var_is_said_once():
    with pytest.warns(ra.ConvergenceWarning, match="No narrower one is known") as caught:
        bounds = ra.worst_var(RISKS, [0.95, 0.99], independent=BLOCKS)
    assert len(caught) == 1
    assert (
        0.998 * stats.gamma(3, scale=2).ppf(0.99)
        < bounds[1].lower
        < bounds[1].upper
        < 1.2 * bounds[1].lower
    )
    assert "independent=[a, b], [c, d], [e, f]" in repr(bounds[1])
    assert "independent of each other" in str(ra.verify(bounds[1], RISKS))


def test_tails_with_no_mean_keep_a_finite_end():
    risks = [stats.pareto(0.8)] * 4
    bound = ra.worst_var(risks, 0.9, independent=[[0, 1], [2, 3]])
    assert bound.lower < ra.verify(bound, risks).upper < 1.002 * ra.worst_var(risks, 0.9).upper


@pytest.mark.filterwarnings("ignore:these .* rows miss")
@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es, ra.best_es])
def test_scenarios_are_independent_and_attain_the_end(function):
    table = np.sort(np.random.default_rng(0).lognormal(size=(50, 4)), axis=0)
    bound = function(table, 0.9, independent=[[0, 3], [1, 2]], rtol=0.01)
    rows = bound.scenarios(whole=True)
    assert (np.sort(rows, axis=0) == table.repeat(len(rows) // 50, axis=0)).all()
    assert abs(stats.spearmanr(rows)[0][np.ix_([0, 3], [1, 2])]).max() < 0.02
    assert function(rows, 0.9, doubted=0).value == pytest.approx(bound.value, rel=0.02)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (BLOCKS[:2], "no block has 'e', 'f'"),
        ([*BLOCKS, ["a"]], "'a' stands in more than one"),
        ([["a", "z"]], "no risk 'z'"),
    ],
)
def test_bad_blocks_are_named(blocks, words):
    with pytest.raises(ValueError, match=words):
        ra.worst_var(RISKS, 0.9, independent=blocks)


def test_the_command_line(tmp_path):
    np.save(path := tmp_path / "a.npy", np.random.default_rng(0).lognormal(size=(40, 3)))
    blocks = "--independent X1,X3 --independent X2"
    assert main(f"es {path} --level 0.9 --rtol 0.01 {blocks} --save {tmp_path}/a.ra".split()) == 0
    assert main(["verify", f"{tmp_path}/a.ra", str(path)]) == 0
