"""A cover on the total, against the linear programme and closed forms."""

import json
import math
from dataclasses import replace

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


def normal_premium(scale, attachment):
    z = attachment / scale
    return scale * (stats.norm.pdf(z) - z * stats.norm.sf(z))


@pytest.mark.filterwarnings("ignore:rtol was not met")
@pytest.mark.parametrize("attachment", [-500, -66, -16.3, 0, 3, 12, 45, 200])
@pytest.mark.parametrize(("scales", "least"), [((1, 2, 5), 2), ((3, 5), 2), ((8,), 8)])
def test_no_limit_at_any_distance_from_normal_risks(scales, least, attachment):
    """The widest risk offsets all the others, so both extreme sums are normal."""
    risks = [stats.norm(0, scale) for scale in scales]
    for function, scale in ((ra.worst_layer, 8), (ra.best_layer, least)):
        bound = function(risks, attachment, math.inf, rtol=0.01, atol=1e-9)
        assert 0 <= bound.lower <= normal_premium(scale, attachment) <= bound.upper
        assert bound.converged
        ra.verify(bound, risks)


@pytest.mark.filterwarnings("ignore:rtol was not met")
@pytest.mark.parametrize("attachment", [10, 1e12, 1e120])
@pytest.mark.parametrize("law", [stats.pareto(1.1), lambda p: (1 - p) ** (-1 / 1.1)])
def test_no_limit_beyond_the_last_quantile_that_can_be_read(law, attachment):
    """The other risks are constants, so every coupling pays the same."""
    for function in (ra.worst_layer, ra.best_layer):
        bound = function([law, [1.0], [-1.0]], attachment, math.inf)
        assert bound.lower <= 10 * attachment**-0.1 <= bound.upper


@pytest.mark.filterwarnings("ignore:rtol was not met")
def test_no_limit_sees_a_discrete_law_beyond_its_cut():
    risks = [stats.poisson(1), stats.uniform(-1, 1), stats.uniform(-1, 1)]
    for function in (ra.worst_layer, ra.best_layer):
        assert function(risks, 60, math.inf).upper >= stats.poisson(1).sf(62) > 0


def test_no_limit_above_a_constant_total():
    bound = ra.worst_layer([[1], [2], [3]], 6, math.inf)
    assert bound.lower == bound.upper == 0


def test_no_limit_and_no_mean():
    risks = [stats.pareto(0.9), stats.expon(), stats.expon()]
    for function in (ra.worst_layer, ra.best_layer):
        assert ra.verify(function(risks, 50, math.inf), risks).lower == math.inf


@pytest.mark.parametrize("function", [ra.worst_layer, ra.best_layer])
@pytest.mark.parametrize("risks", [SAMPLES, stats.lognorm([0.5, 0.8, 1], scale=10)])
def test_no_limit_is_verified_only_for_its_own_attachment(function, risks):
    bound = function(risks, 50, math.inf)
    assert ra.verify(bound, risks).upper == pytest.approx(bound.upper, rel=1e-3)
    for other, end in ((49, "upper"), (51, "lower")):
        moved = replace(bound, parameters={"attachment": other, "limit": math.inf})
        with pytest.raises(ValueError, match=f"the {end} end"):
            ra.verify(moved, risks)


def test_no_limit_is_saved_and_verified_by_the_command_line(tmp_path):
    np.save(path := tmp_path / "a.npy", np.random.default_rng(0).permuted(SAMPLES, axis=1).T)
    saved = tmp_path / "a.ra"
    assert main(f"layer {path} --attachment 55 --limit inf --json --save {saved}".split()) == 0
    assert main(["verify", str(saved), str(path)]) == 0


def test_a_limit_must_be_positive():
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
