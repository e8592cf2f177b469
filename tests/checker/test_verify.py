"""The checker: what it accepts, what it rejects, and what it says that it does not cover."""

import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main
from gpu_ra._proofs import convolution, mixing
from gpu_ra._solve.tail import stand_in
from gpu_ra._solve.tail.grid import TailSearch

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

TABLE = np.random.default_rng(0).lognormal(size=(400, 4))


def fitted(scale=1.0):
    return [
        stats.lomax(4, scale=scale),
        stats.lognorm(0.7, scale=scale),
        stats.gamma(2, scale=scale),
    ]


def table(scale=1.0):
    return scale * TABLE


QUESTIONS = {
    "worst VaR": lambda x: ra.worst_var(x, 0.95),
    "best VaR": lambda x: ra.best_var(x, 0.95, rtol=0.01),
    "on a grid": lambda x: ra.worst_var(x, 0.95, n_rows=100),
    "worst range": lambda x: ra.worst_rvar(x, 0.9, 0.99),
    "best range": lambda x: ra.best_rvar(x, 0.9, 0.99, rtol=0.01),
    "worst ES": lambda x: ra.worst_es(x, 0.95),
    "best ES": lambda x: ra.best_es(x, 0.95, rtol=0.01),
    "variance": lambda x: ra.min_variance(x, rtol=0.01),
    "product": lambda x: ra.worst_var(x, 0.9, aggregate="product", rtol=0.01),
}


@pytest.mark.parametrize("marginals", [fitted, table])
@pytest.mark.parametrize("question", QUESTIONS)
def test_it_recomputes_both_ends_and_notices_other_marginals(question, marginals, tmp_path):
    bound = QUESTIONS[question](marginals())
    bound.save(tmp_path / "bound.ra")
    for given in (bound, tmp_path / "bound.ra", pickle.loads(pickle.dumps(bound))):
        found = ra.verify(given, marginals())
        assert (found.lower, found.upper) == pytest.approx((bound.lower, bound.upper), rel=1e-3)
    for scale, end in ((0.98, "lower"), (1.02, "upper")):
        with pytest.raises(ValueError, match=f"the {end} end, .* is not supported"):
            ra.verify(bound, marginals(scale))


@pytest.mark.parametrize("marginals", [fitted, table])
@pytest.mark.parametrize(
    ("function", "threshold"), [(ra.worst_tail_probability, 14), (ra.best_tail_probability, 4)]
)
def test_tail_probabilities(function, threshold, marginals):
    bound = function(marginals(), threshold, rtol=0.01)
    found = ra.verify(bound, marginals())
    assert (found.lower, found.upper) == pytest.approx((bound.lower, bound.upper), rel=1e-3)
    for scale in (0.98, 1.02):
        with pytest.raises(ValueError, match="inversion: the VaR over"):
            ra.verify(bound, marginals(scale))


def test_it_is_exact_for_samples_and_looks_at_the_tail_alone():
    bound = ra.worst_var(TABLE, 0.95)
    other = np.where(np.quantile(TABLE, 0.9, axis=0) > TABLE, 0.5 * TABLE, TABLE)[::-1]
    found = ra.verify(bound, other)
    assert (found.lower, found.assumptions) == (pytest.approx(bound.lower, rel=1e-12), ())
    with pytest.raises(ValueError, match="lower end"):
        ra.verify(replace(bound, lower=bound.lower * (1 + 1e-7)), TABLE)


def test_it_lists_what_it_assumes_and_matches_risks_by_name():
    risks = dict(zip("abc", fitted(), strict=True))
    found = ra.verify(ra.worst_var(risks, 0.99), dict(reversed(risks.items())))
    assert found.sources == ("peel and mix", "convolution bound")
    assert "Wang and Wang" in repr(found)


def test_a_table_with_its_factor():
    frame = pd.DataFrame(TABLE[:60], columns=list("abcd")).assign(regime=list("xy") * 30)
    bound = ra.worst_var(frame, 0.9, factor="regime")
    assert ra.verify(bound, frame).lower == pytest.approx(bound.lower)


def test_a_column_that_is_no_permutation_is_rejected():
    bound = pickle.loads(pickle.dumps(ra.worst_var(TABLE, 0.95, n_rows=20)))
    forged = bound._evidence["lower"] | {"orders": np.zeros((4, 20), int)}
    with pytest.raises(ValueError, match="lower end.*rearrangement: a column is not a permutation"):
        ra.verify(replace(bound, _evidence=bound._evidence | {"lower": forged}), TABLE)


def test_what_is_not_covered_never_passes():
    pair = [[1, 2], [2, 4]]
    for bound, marginals in (
        (ra.worst_var(pair, 0.5, ordered=True), pair),
        (ra.best_expectation(pair, abs), pair),
    ):
        with pytest.raises(ValueError, match="does not cover"):
            ra.verify(bound, marginals)
    with pytest.raises(ValueError, match="0.1.0 has no evidence"):
        ra.verify(Path(__file__).parents[1] / "released" / "bound-114ec4a.ra", pair)


@pytest.mark.parametrize("ask", [partial(ra.worst_es, level=0.5), partial(ra.best_es, level=0.5)])
def test_an_infinite_shortfall(ask):
    heavy, light = [stats.pareto(1), stats.norm(), stats.expon()], [stats.norm(), stats.expon()]
    bound = ask(heavy)
    assert ra.verify(bound, heavy).lower == np.inf
    for finite in (stats.pareto(1.01), stats.lognorm(12)):
        with pytest.raises(ValueError, match="lower end.*no tail is seen"):
            ra.verify(bound, [finite, *light])


def test_an_infinite_variance_that_another_risk_can_offset_is_not_supported():
    heavy = [stats.pareto(1.9), stats.norm(), stats.expon()]
    bound = ra.min_variance(heavy)
    assert ra.verify(bound, heavy).lower == np.inf
    with pytest.raises(ValueError, match="lower end.*no tail is seen"):
        ra.verify(bound, [heavy[0], ra.negate(heavy[0]), heavy[2]])


def test_the_argument_with_several_stand_ins_is_rejected(monkeypatch):
    """0.1.0 arranged the loans against several copies of a law, and gave 157.9 for 109.4."""
    risks = [ra.discrete([0, 100], [0.975, 0.025])] * 3 + [stats.expon(scale=0.01)] * 200
    copies, one = 4, stand_in._stand_in

    def several(search, falls, upper, widest):
        peel = stand_in.Peel(search.portfolio, 0.05, recorded=True)
        _, centre = mixing.mixable_centre(search.outer, peel, widest / 8, widest / 4)
        chosen, source = np.arange(18), search.portfolio.source
        tables, laws, _ = stand_in._windows(search.portfolio, centre, source[chosen], 4096)
        windows = tables.values.whole()[laws] - centre.lows[source[chosen]]
        mean, gap = (centre.means - centre.lows)[source[chosen]].sum(), centre.mean - centre.floor
        knots = one(windows.sum(axis=0) / copies, mean / copies, gap)
        rows = ra.rearrange(np.vstack([windows, *[-knots[1:]] * copies]).T, "min")
        evidence = {
            "mass": 0.05,
            "target": peel.target,
            "stages": peel.record,
        }
        evidence |= {"risks": chosen, "stand_in": knots, "orders": np.argsort(rows.matrix.T)}
        yield from ()
        return (
            stand_in.End.by(stand_in.Source.STAND_IN, centre.mean + rows.value, **evidence),
            None,
        ), 0

    monkeypatch.setattr(stand_in, "lower_end", several)
    bound = ra.worst_var(risks, 0.95, rtol=0.05)
    assert bound.lower > 150
    with pytest.raises(ValueError, match="lower end.*stand-in: .*against one stand-in"):
        ra.verify(bound, risks)
    # Nor can they pass as one law, their comonotonic sum.
    lower = bound._evidence["lower"]
    lower |= {"stand_in": copies * lower["stand_in"], "orders": lower["orders"][:19]}
    with pytest.raises(ValueError, match="lower end.*stand-in"):
        ra.verify(bound, risks)


def test_ends_that_cross_name_both_their_sources(monkeypatch):
    end = convolution.ConvolutionBound.end
    monkeypatch.setattr(
        convolution.ConvolutionBound, "end", lambda x: end(x)._replace(value=0.97 * x.value)
    )
    with pytest.raises(
        ra.ContradictionError, match="from rearrangement, .* from convolution bound.*report"
    ):
        ra.worst_var(TABLE, 0.95)
    with pytest.raises(AttributeError):
        TailSearch.lower.__set__(object(), 0.0)


def test_on_the_command_line(tmp_path, capsys):
    losses, saved = str(tmp_path / "losses.csv"), str(tmp_path / "bound.ra")
    pd.DataFrame(TABLE, columns=list("abcd")).to_csv(losses, index=False)
    for command in (
        "var --level 0.9 0.95",
        "tail --threshold 12",
        "variance",
        "var --level 0.9 --columns b,a",
    ):
        name, *flags = command.split()
        assert main([name, losses, *flags, "--rtol", "0.05", "--save", saved]) == 0
        capsys.readouterr()
        assert main(["verify", saved, losses]) == 0
        assert "best" in (out := capsys.readouterr().out) or "min" in out
    pd.DataFrame(1.02 * TABLE, columns=list("abcd")).to_csv(losses, index=False)
    assert main(["verify", saved, losses]) == 1
    assert "is not supported" in capsys.readouterr().err


def test_a_cap_that_lies_just_beyond_the_least_depth():
    """The small risks' caps lie at depths from 1e-100 to past 1e-300."""
    risks = [ra.discrete([0, 100], [0.98, 0.02]), stats.expon(scale=np.linspace(0.004, 0.012, 400))]
    assert ra.verify(ra.worst_var(risks, 0.9), risks)
    risks = [stats.expon(scale=np.append(np.geomspace(0.001, 0.1, 600), [1, 1]))]
    assert ra.verify(ra.worst_var(risks, 0.9), risks)


@pytest.mark.parametrize("function", [ra.worst_var, ra.best_var, ra.worst_es])
def test_many_laws_of_a_family_are_checked_together(function):
    shapes = np.linspace(2, 4, 520)
    bound = function(stats.lomax(shapes), 0.9, rtol=0.01)
    found = ra.verify(bound, stats.lomax(shapes))
    assert (found.lower, found.upper) == pytest.approx((bound.lower, bound.upper), rel=1e-3)
    for scale in (0.98, 1.02):
        with pytest.raises(ValueError, match="not supported"):
            ra.verify(bound, stats.lomax(shapes, scale=scale))
