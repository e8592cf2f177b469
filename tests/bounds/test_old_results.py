"""Archives and pickles that releases wrote still open. Those files are never regenerated."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpu_ra as ra
from tests.certified import CASES

RELEASED = Path(__file__).parents[1] / "released"


def test_a_pickled_bound_still_opens():
    bound = pickle.loads((RELEASED / "bound-61e61fa.pickle").read_bytes())
    assert (bound.value, bound.scenarios().sum(axis=1).min()) == (14, 14)
    assert bound.shares() == pytest.approx({"X1": 2 / 7, "X2": 5 / 7})


def test_an_archive_of_114ec4a_opens_whole():
    bound = ra.Bound.load(RELEASED / "bound-114ec4a.ra")
    assert json.loads(bound.to_json()) == json.loads((RELEASED / "bound-114ec4a.json").read_text())
    assert np.sort(bound.scenarios().sum(axis=1))[-960] == bound.lower == 3500


def test_what_114ec4a_pickled_still_works():
    kept = pickle.loads((RELEASED / "objects-114ec4a.pickle").read_bytes())
    assert kept["bound"].scenarios().sum(axis=1).min() >= kept["bound"].lower
    assert (kept["table"].worst[0].value, kept["spread"].worst.value, kept["job"]().value) == (
        6,
        6,
        6,
    )
    assert kept["limits"].upper.sharp
    assert kept["mixability"].verdict == "not mixable"
    assert kept["layer"].quantile([0.1, 0.999]).tolist() == [0, 6]
    assert ra.worst_var([kept["spliced"]] * 2, 0.75).value == pytest.approx(30)
    assert ra.worst_var(kept["states"], 0.5).value == 6
    assert kept["sum"].expected_shortfall(0.5) == pytest.approx(5)


@pytest.mark.parametrize("name", CASES)
def test_evidence_that_a82ae5b_saved_still_verifies(name):
    bound = ra.Bound.load(path := RELEASED / "evidence-a82ae5b" / f"{name}.ra")
    found = ra.verify(path, CASES[name].marginals())
    assert (found.lower, found.upper) == pytest.approx((bound.lower, bound.upper), rel=1e-3)


def test_an_archive_of_a82ae5b_opens_whole():
    bound = ra.Bound.load(RELEASED / "evidence-a82ae5b" / "groups.ra")
    released = json.loads((RELEASED / "bound-a82ae5b.json").read_text())
    assert released.items() <= json.loads(bound.to_json()).items()
    assert bound.scenarios().sum(axis=1).min() == pytest.approx(307.5)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((RELEASED / "objects-a82ae5b.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:.*past the last point")
def test_marginals_that_a82ae5b_pickled_keep_their_quantiles(pickled):
    for name, (marginal, quantiles, shortfall) in pickled["marginals"].items():
        assert marginal.quantile([0.1, 0.5, 0.99]) == pytest.approx(quantiles, rel=1e-3), name
        assert ra.worst_es([marginal] * 2, 0.9).value == pytest.approx(shortfall, rel=1e-3), name


def test_sums_that_a82ae5b_pickled_keep_their_figures(pickled):
    for name, (total, shortfall) in pickled["sums"].items():
        assert total.expected_shortfall(0.9) == pytest.approx(shortfall, rel=1e-6), name


def test_results_that_a82ae5b_pickled_still_work(pickled):
    for name, bound in pickled["bounds"].items():
        assert ra.verify(bound, CASES[name].marginals()).lower == pytest.approx(bound.lower, 1e-3)
        assert bound.scenarios(5).shape == (5, len(bound.names))
    for name, (result, plain) in pickled["results"].items():
        assert plain.keys() <= result.to_dict().keys(), name
        assert repr(result)
    assert ra.worst_var(pickled["states"], 0.8).value == pytest.approx(9.5)
    assert ra.worst_var(pickled["credit"], 0.99).value == 6
    assert ra.worst_var(pickled["risks"], 0.5).value == pickled["job"]().value == 6
