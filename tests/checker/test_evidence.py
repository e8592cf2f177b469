"""The checker trusts nothing: not a field of the evidence, and not what stands beside it."""

import re
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._api import claim
from gpu_ra._bounds.end import Source
from gpu_ra._checker import ends
from gpu_ra._checker import evidence as ev
from tests import forgery
from tests.certified import CASES, UNRELEASED, sample, table
from tests.soundness.trials import few_atoms, pick
from tests.truth import Couplings, DoubtedCouplings, StateCouplings, questions, seeds

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

EVERY = CASES | UNRELEASED
ROOT = Path(__file__).parents[2]
INVALID = {x.stem: tomllib.loads(x.read_text()) for x in sorted(ROOT.glob("tests/invalid/*.toml"))}


@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(entry, id=f"{part}.{field}")
        for part, fields in INVALID.items()
        for field, entries in fields.items()
        for entry in entries
    ],
)
def test_an_invalid_certificate_is_refused(entry):
    case = entry["certificate"]
    bound = forgery.forged(forgery.pinned(case), entry["path"], entry["change"], entry.get("by"))
    with pytest.raises(ValueError, match=f"{entry['path'][0]} end.*{re.escape(entry['refusal'])}"):
        ra.verify(bound, EVERY[case].marginals())


@pytest.mark.parametrize("part", forgery.all_parts(), ids=lambda part: part.__name__)
def test_each_field_has_an_invalid_certificate_and_a_specification(part):
    name, fields = re.sub("(?<!^)([A-Z])", r"-\1", part.__name__).lower(), forgery.fields_of(part)
    assert INVALID[name].keys() == (fields.keys() or {"kind"})
    title = getattr(part, "kind", name.replace("-", " "))
    manual = (ROOT / "docs/evidence.md").read_text()
    (section,) = re.findall(f"^### {title}\n(.*?)(?=^#|\\Z)", manual, re.M | re.S | re.I)
    assert [field for field in fields if f"`{field}`" not in section] == []


def test_every_argument_has_a_kind_of_evidence():
    assert {source.value for source in Source} - ev.KINDS.keys() == {"ordered cells"}


def altered(rng, bound):
    """With some fields changed at random, a little or a lot, or taken from elsewhere in it."""
    places = list(forgery.places(bound))
    for _ in range(pick(rng, (1, 1, 2, 3)) if places else 0):
        _, field, path = pick(rng, places)
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            old = forgery.at(bound._evidence, path)
            if isinstance(old, list) and not isinstance(old[0], dict):
                path = [*path, rng.integers(len(old))]
                old = old[path[-1]]
            step = pick(rng, (-1, 1)) * 10.0 ** rng.uniform(-9, 1)
            some = rng.random(np.shape(old)) < pick(rng, (0.1, 0.5, 1))
            other = pick(rng, [own for _, name, own in places if name == field])
            change = pick(
                rng,
                (
                    ("times", 1 + step * some),
                    ("times", pick(rng, (0, -1, 1e-12, 1e17, 1e300))),
                    ("plus", step * some),
                    ("plus", pick(rng, (-1, 1, 1e17)) * some),
                    ("set to", forgery.at(bound._evidence, other)),
                    (pick(rng, ("reversed", "sorted", "one shorter", "first only")), None),
                    (pick(rng, ("first throughout", "emptied")), None),
                ),
            )
            bound = forgery.forged(bound, path, *change)
    return bound._evidence


def never_proves_a_falsehood(rng, bound, marginals, least, most, n_trials):
    """The true value is between ``least`` and ``most``. Evidence is tried for both ends."""
    n_passed = 0
    with np.errstate(all="ignore"):
        given = claim.Given(marginals, None, None, None)
        question = claim.question_of(bound, given, bound._evidence, set())
        question = question._replace(effort=replace(question.effort, accuracy=3e-3, smooth=True))
        slack = (1e-7 if question.exact else 1e-3) * (1 + abs(most))
        for stored in (bound._evidence, *(altered(rng, bound) for _ in range(n_trials))):
            for name, upper in (
                ("lower", False),
                ("upper", True),
                (pick(rng, ("lower", "upper")), rng.random() < 0.5),
            ):
                try:
                    value = ends.end(question, upper, ev.read(stored[name]))
                except ValueError:
                    continue
                n_passed += 1
                is_false = value < least - slack if upper else value > most + slack
                assert not is_false, (bound, upper, value, stored[name])
    assert n_passed


@pytest.mark.parametrize("seed", seeds(6, 200))
def test_altered_evidence_that_still_passes_is_true_by_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    marginals, known = few_atoms(rng, pick(rng, (2, 3, 3))), {}
    truth = Couplings(marginals)
    if seed % 4 == 1:
        cap = truth.min_variance() + 0.3 * sum(map(np.var, marginals)) + 1e-6
        truth, known = Couplings(marginals, max_variance=cap), {"max_variance": cap, "n_rows": 240}
    elif seed % 4 == 2:
        each = [marginals, few_atoms(rng, len(marginals), 3)]
        marginals, truth = ra.states(each, [1, 2]), StateCouplings(each, [1, 2])
    elif seed % 4 == 3:
        marginals, known = rng.integers(0, 30, (5, 3)) / 10, {"doubted": pick(rng, (0.1, 0.4))}
        truth = DoubtedCouplings(marginals, known["doubted"])
    asked = questions(truth, pick(rng, (0.5, 0.75, 0.8)), pick(rng, truth.totals))
    for function, argument, value in asked:
        bound = forgery.unpacked(function(marginals, argument, **known))
        never_proves_a_falsehood(rng, bound, marginals, value, value, 40)


@pytest.mark.parametrize("seed", seeds(3, 100))
def test_altered_evidence_for_a_layer_is_true_by_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    truth = Couplings(marginals := few_atoms(rng, 3))
    cover = np.median(truth.totals), np.ptp(truth.totals) / 4 + 0.1
    paid = (truth.totals - cover[0]).clip(0, cover[1])
    for function, value in ((ra.worst_layer, truth.most(paid)), (ra.best_layer, truth.least(paid))):
        bound = forgery.unpacked(function(marginals, *cover, **pick(rng, ({}, {"n_rows": 12}))))
        never_proves_a_falsehood(rng, bound, marginals, value, value, 60)


@pytest.mark.parametrize("n_trials", [10, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", EVERY)
def test_altered_evidence_never_contradicts_the_valid_certificate(case, n_trials, rng):
    bound = forgery.pinned(case)
    marginals = EVERY[case].marginals()
    never_proves_a_falsehood(rng, bound, marginals, bound.lower, bound.upper, n_trials)


@pytest.mark.parametrize(
    ("known", "changed"),
    [
        ({"doubted": 0}, {"doubted": None}),
        ({"doubted": 0.05}, {"doubted": None}),
        ({"doubted": 0.05}, {"doubted": 0.5}),
        ({"trusted": np.arange(60) % 4 > 0}, {"trusted": None}),
        ({"trusted": np.arange(60) % 4 > 0}, {"trusted": 0.1}),
        ({"factor": table().sum(axis=1) > 200}, {"states": None}),
        ({"factor": table().sum(axis=1) > 200}, {"states": 1}),
        ({"max_variance": 24_500, "n_rows": 120}, {"max_variance": None}),
        ({"aggregate": "max"}, {"aggregate": None}),
        ({}, {"independent": [["X1"], ["X2", "X3"]]}),
        ({"independent": [[0], [1, 2]]}, {"independent": None}),
        ({"independent": [[0], [1, 2]]}, {"independent": [["X1"], ["X2"], ["X3"]]}),
        ({}, {"level": 0.9}),
        ({}, {"unheard_of": 1}),
    ],
)
def test_the_question_is_the_one_that_the_result_states(known, changed):
    bound = ra.worst_var(table(), 0.8, rtol=0.05, **known)
    assert ra.verify(bound, table()).question in repr(bound)
    stated = {name: x for name, x in (bound.parameters | changed).items() if x is not None}
    with pytest.raises(ValueError, match="not supported|no question|other states"):
        ra.verify(replace(bound, parameters=stated), table())


def test_groups_labels_and_g_are_part_of_the_question():
    bound = ra.worst_var(table(), 0.8, groups={"pair": [0, 2]})
    record = {name: x for name, x in bound.record.items() if name != "groups"}
    with pytest.raises(ValueError, match="is for 2 risks"):
        ra.verify(replace(bound, record=record), table())
    labels = np.arange(60) % 2
    bound = ra.worst_var(table(), 0.8, factor=labels, rtol=0.05)
    assert "labels" not in str(ra.verify(bound, table(), factor=labels).assumptions)
    with pytest.raises(ValueError, match="other labels"):
        ra.verify(bound, table(), factor=np.sort(labels))
    mild, harsh = (ra.worst_distortion(table(), g) for g in (np.sqrt, np.cbrt))
    assert ra.verify(mild, table(), g=np.sqrt).upper == pytest.approx(mild.value, rel=1e-3)
    with pytest.raises(ValueError, match="upper end"):
        ra.verify(mild, table(), g=np.cbrt)
    with pytest.raises(ValueError, match="another question"):
        ra.verify(replace(mild, parameters=harsh.parameters), table())


def test_the_value_and_the_claim_to_have_converged_are_checked():
    bound = ra.worst_var(table(), 0.8, n_rows=5)
    with pytest.raises(ValueError, match="value, 10000, is outside"):
        ra.verify(replace(bound, value=10_000.0), table())
    with pytest.raises(ValueError, match="said to be attained"):
        ra.verify(replace(bound, value=bound.upper), table())
    with pytest.raises(ValueError, match="said to have converged"):
        ra.verify(replace(bound, converged=True), table())


@pytest.mark.parametrize("shift", [0, 1000, -1e6])
@pytest.mark.parametrize(
    ("function", "arguments"),
    [(ra.min_variance, []), (ra.worst_var, [0.9]), (ra.best_es, [0.9]), (ra.worst_es, [0.9])],
)
def test_a_constant_changes_no_tolerance(function, arguments, shift):
    def normals(*spreads):
        return [stats.norm(shift, spread) for spread in spreads]

    bound = function(normals(1, 2, 5), *arguments)
    assert ra.verify(bound, normals(1, 2, 5))
    slack = 0.05 + bound.upper - bound.lower  # rtol is of the value, which the shift does change
    with pytest.raises(ValueError, match="upper end"):
        ra.verify(bound, normals(1, 2, 5 + slack))


@pytest.mark.parametrize("shift", [1e3, 1e4, 1e5])
def test_a_stand_in_far_from_zero_verifies(shift):
    risks = [stats.lomax(np.linspace(2, 3, 150), loc=shift), sample(200, 7) / 500 + shift]
    assert ra.verify(ra.worst_var(risks, 0.9, rtol=0.01 / shift), risks).sources[0] == "stand-in"


@pytest.mark.parametrize(
    ("law", "ours"),
    [(stats.exponnorm(1.5), True), (stats.invgauss(0.5), True), (stats.invgauss(4), False)],
)
def test_it_says_when_the_quantiles_are_ours(law, ours):
    found = ra.verify(ra.worst_es([law] * 2, 0.9), [law] * 2)
    said = f"gpu_ra's own quantiles of SciPy's {law.dist.name} are right" in found.assumptions
    assert said == ours
    assert found.upper == pytest.approx(2 * law.expect(lb=law.isf(0.1), conditional=True), rel=2e-3)
