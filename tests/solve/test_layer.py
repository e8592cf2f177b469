"""A cover on the total, against the linear programme and closed forms."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main

SAMPLES = [
    np.round(stats.lognorm(s, scale=10).ppf((np.arange(20) + 0.5) / 20)) for s in (0.5, 0.8, 1)
]


@pytest.mark.parametrize(("cover", "truths"), [((55, 25), (1.1, 6.4)), ((40, 6), (0.6, 471 / 110))])
def test_small_atoms_close_on_the_programme(cover, truths):
    for function, truth in zip((ra.best_layer, ra.worst_layer), truths, strict=True):
        bound = function(SAMPLES, *cover, rtol=1e-8)
        assert bound.lower <= truth <= bound.upper
        assert ra.verify(bound, SAMPLES).lower == pytest.approx(truth)
        paid = (bound.scenarios(whole=True).sum(axis=1) - cover[0]).clip(0, cover[1])
        assert paid.mean() == pytest.approx(truth)


def test_uniform_risks_mix_at_the_layers_top():
    """Their top m mixes to 3 - 1.5 m, and the rest need not pay."""
    bound = ra.worst_layer([stats.uniform()] * 3, 2, 0.4)
    assert bound.lower <= 0.4 * 0.4 <= bound.upper
    assert bound.converged


def test_many_laws_close_and_verify():
    risks = stats.lognorm(np.linspace(0.3, 1.2, 80))
    for function in (ra.worst_layer, ra.best_layer):
        bound = function(risks, 90, 50, rtol=0.01)
        assert ra.verify(bound, risks).upper <= 1.011 * bound.lower


def test_no_limit_and_bad_limits():
    bound = ra.worst_layer([stats.expon()] * 2, 4, math.inf)
    assert bound.value == pytest.approx(2 * math.exp(-2))
    with pytest.raises(ValueError, match="does not cover"):
        ra.verify(bound, [stats.expon()] * 2)
    with pytest.raises(ValueError, match="limit must be positive"):
        ra.worst_layer(SAMPLES, 1, 0)


def test_the_command_line(tmp_path, capsys):
    np.save(path := tmp_path / "a.npy", np.random.default_rng(0).permuted(SAMPLES, axis=1).T)
    saved = tmp_path / "a.ra"
    assert main(f"layer {path} --attachment 55 --limit 25 --json --save {saved}".split()) == 0
    assert [x["value"] for x in json.loads(capsys.readouterr().out)] == pytest.approx(
        [1.1, 6.4], 1e-3
    )
    assert main(["verify", str(saved), str(path)]) == 0
