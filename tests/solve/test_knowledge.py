"""A cap on the variance, states of a factor and trusted rows, against linear programmes."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpu_ra as ra
from gpu_ra._cli.main import main
from tests.truth import (
    Couplings,
    StateCouplings,
    holds,
    levels,
    portfolios,
    questions,
    samples,
    seeds,
)

pytestmark = pytest.mark.filterwarnings("ignore::gpu_ra.ConvergenceWarning")

FITTED = [stats.norm(3, 2), stats.gamma(2), stats.lognorm(0.5), stats.uniform(0, 5)]
grids = st.sampled_from([{}, {}, {"n_rows": 1}, {"n_rows": 7}])


def check_every_measure(truth, level, place, marginals, **options):
    """Each bracket holds the truth and, with the grid left free, closes."""
    s, found = truth.totals[place % truth.totals.size], {}
    for function, argument, value in questions(truth, level, s):
        bound = found[function] = function(marginals, argument, **options)
        assert holds(bound, value), (bound, value)
        assert "n_rows" in options or bound.upper - bound.lower <= 2e-3 * max(abs(value), 1), bound
    return found


@given(portfolios(2, 3), levels, st.integers(0, 100), st.sampled_from([0.02, 0.3, 0.7]), grids)
def test_a_cap_on_the_variance(risks, level, place, share, options):
    free = Couplings(risks)
    least, most = free.min_variance(), free.most((free.totals - free.least(free.totals)) ** 2)
    cap = max(least + share * (most - least), 0) + 1e-6
    truth = Couplings(risks, max_variance=cap)
    found = check_every_measure(truth, level, place, risks, max_variance=cap, **options)
    if cap < most and not options:
        for bound in found.values():
            rows = bound.scenarios()
            assert rows.sum(axis=1).var() <= cap + 1e-8
            assert rows.mean(axis=0) == pytest.approx([np.mean(x) for x in risks])


@st.composite
def few_states(draw):
    size = draw(st.integers(1, 3))
    each = draw(
        st.lists(st.lists(samples(3), min_size=size, max_size=size), min_size=2, max_size=3)
    )
    return each, [draw(st.integers(1, 4)) for _ in each]


@given(few_states(), levels, st.integers(0, 100), grids)
def test_states(given, level, place, options):
    check_every_measure(StateCouplings(*given), level, place, ra.states(*given), **options)


@given(
    st.integers(0, 10**6),
    levels,
    st.integers(0, 100),
    st.sampled_from(["factor", "trusted", "both"]),
)
def test_a_factor_and_trusted_rows(seed, level, place, known):
    rng = np.random.default_rng(seed)
    table = rng.integers(-2, 6, (8, 3)) / rng.choice([1, 10])
    labels = rng.integers(0, 2, 8) * (known != "trusted")
    mask = (rng.random(8) < 0.5) & (known != "factor")
    groups = [table[~mask & (labels == k)] for k in set(labels[~mask])]
    each = [list(rows.T) for rows in groups] + [[table[mask].sum(axis=1)]] * int(mask.any())
    truth = StateCouplings(each, [len(own[0]) for own in each])
    found = check_every_measure(truth, level, place, table, factor=labels, trusted=mask)
    for function, method in (
        (ra.worst_var, "higher"),
        (ra.best_var, "inverted_cdf"),
        (ra.best_es, ""),
    ):
        if len(each) == 1 and not mask.any():
            continue
        rows = found[function].scenarios().reshape(-1, *table.shape)
        assert (rows[:, mask] == table[mask]).all()
        for k in set(labels):
            own = np.tile(table[labels == k], (len(rows), 1))
            assert np.array_equal(np.sort(rows[:, labels == k].reshape(-1, 3), 0), np.sort(own, 0))
        if method:
            total = ra.comonotonic_sum([rows.sum(axis=2).ravel()])
            attained = total.value_at_risk(level, alpha=float(function is ra.worst_var))
            assert attained == pytest.approx(found[function].value, abs=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        ra.worst_var,
        ra.best_var,
        ra.worst_es,
        ra.best_es,
        pytest.param(ra.worst_tail_probability, marks=pytest.mark.slow),
    ],
)
def test_knowing_nothing_gives_the_unconstrained_answer(function, rng):
    table = rng.lognormal(size=(200, 3))
    argument = 9.0 if "tail" in function.__name__ else 0.9
    free = function(table, argument)
    for options in (
        {"max_correlation": 1},
        {"max_variance": 1e9},
        {"trusted": 0},
        {"trusted": np.zeros(200, bool)},
        {"factor": ["a"] * 200},
    ):
        bound = function(table, argument, **options)
        assert (bound.lower, bound.upper) == (free.lower, free.upper)
    assert function(ra.states([table]), argument).value == free.value


def test_trusting_every_row_gives_the_observed_value(rng):
    table = rng.lognormal(size=(1001, 5))
    result, sums = ra.risk_table(table, [0.9, 0.99], trusted=1), table.sum(axis=1)
    truth = np.quantile(sums, [0.9, 0.99], method="inverted_cdf")
    for values in (result.observed, result.best, result.worst):
        assert list(map(float, values)) == pytest.approx(truth, rel=1e-12)
    assert ra.best_tail_probability(table, 10, trusted=1).value == pytest.approx((sums > 10).mean())
    shortfalls = ra.risk_table(table, 0.9, measure="es", trusted=1)
    assert float(shortfalls.best[0]) == pytest.approx(shortfalls.observed[0], rel=1e-9)


def test_a_share_trusts_the_rows_nearest_the_centre(rng):
    table = rng.normal(size=(500, 2)) @ [[1, 0.9], [0, 0.1]]
    centred = table - table.mean(axis=0)
    distances = (centred @ np.linalg.inv(np.cov(table.T)) * centred).sum(axis=1)
    mask = distances <= np.sort(distances)[399]
    assert ra.worst_var(table, 0.95, trusted=0.8) == ra.worst_var(table, 0.95, trusted=mask)


@pytest.mark.parametrize("n_loans", [1000, pytest.param(10_000, marks=pytest.mark.slow)])
def test_identical_loans_reach_the_variance_bound(n_loans):
    p, rho = 0.049, 0.0157
    variance = n_loans * p * (1 - p) * (1 + (n_loans - 1) * rho)
    limit = n_loans * p + np.sqrt(variance * 19)
    bound = ra.worst_var([ra.discrete([0, 1], [1 - p, p])] * n_loans, 0.95, max_correlation=rho)
    assert bound.parameters["max_variance"] == pytest.approx(variance)
    assert 0.995 * limit - 1 <= bound.lower <= bound.upper <= limit


def test_continuous_laws_under_a_cap_reach_cantellis_bound():
    risks, spread = [stats.uniform()] * 12, 0.5
    for function, truth in (
        (ra.worst_var, 6 + 3 * spread),
        (ra.best_var, 6 - spread / 3),
        (ra.worst_es, 6 + 3 * spread),
    ):
        bound = function(risks, 0.9, max_variance=spread**2)
        assert bound.converged
        assert bound.lower <= truth <= bound.upper
        assert bound.scenarios().sum(axis=1).var() <= spread**2
    bound = ra.worst_tail_probability(risks, 7.5, max_variance=spread**2, rtol=0.02)
    assert 0.097 <= bound.lower <= 0.1 <= bound.upper <= 0.1001


def test_states_of_continuous_laws():
    """For uniform risks on [0, c], P(S ≥ s) is at most 2·(1 - s / 3c), and that is attained."""
    given = ra.states([[stats.uniform(0, c)] * 3 for c in (1, 1.2)], [3, 1])

    def most(s):
        return 0.75 * 2 * (1 - s / 3) + 0.25 * 2 * (1 - s / 3.6)

    for bound, truth in (
        (ra.worst_tail_probability(given, 2.5), most(2.5)),
        (ra.worst_var(given, 1 - most(2.5)), 2.5),
        (ra.worst_es(given, 0.99), 3.6 * 0.98),
        (ra.best_es(given, 0.5), (1.5 + 1.8) / 2),
    ):
        assert bound.converged
        assert bound.lower <= truth <= bound.upper
        assert sum(bound.record["state_rows"]) == bound.n_rows


@pytest.mark.slow
def test_the_credit_model_keeps_each_loans_law_and_bounds_vasiceks():
    exposures, chances = np.array([3.0, 5, 8, 13] * 5), np.array([0.01, 0.05] * 10)
    loans = ra.one_factor_credit(exposures, chances, 0.3, n_states=6)
    mean = ra.worst_es(loans, 1e-9)
    assert mean.value == pytest.approx(exposures @ chances, rel=1e-6)
    rng = np.random.default_rng(0)
    assets = np.sqrt(0.3) * rng.normal(size=(10**5, 1)) + np.sqrt(0.7) * rng.normal(
        size=(10**5, 20)
    )
    simulated = np.quantile((assets < stats.norm.ppf(chances)) @ exposures, 0.99)
    table = ra.risk_table(loans, 0.99, rtol=0.05)
    assert table.best[0].upper < simulated < table.worst[0].lower


@pytest.mark.parametrize(
    "known", [{"max_correlation": 0.1}, {"trusted": 0.5}, {"factor": np.arange(60) % 3}], ids=str
)
def test_engines_checkpoints_batches_and_archives_agree(backend, known, rng, tmp_path):
    table, options = rng.lognormal(size=(60, 3)), known | {"n_rows": 60, "rtol": 0.1}
    truth = ra.worst_var(table, 0.8, backend="numpy", **options)
    (batched,) = ra.run_batch([ra.Job(ra.worst_var, table, 0.8, backend="numpy", **options)])
    first, resumed = (
        ra.worst_var(table, 0.8, backend=backend, checkpoint=tmp_path / "run", **options)
        for _ in "ab"
    )
    assert {(b.lower, b.upper) for b in (batched, first, resumed)} == {(truth.lower, truth.upper)}
    with pytest.raises(ValueError, match="another problem"):
        ra.worst_var(table, 0.8, n_rows=60, checkpoint=tmp_path / "run")
    truth.save(tmp_path / "bound")
    assert ra.Bound.load(tmp_path / "bound").shares() == pytest.approx(truth.shares())


def test_the_states_share_their_launches(emulated, rng):
    table, labels = rng.lognormal(size=(90, 3)), np.arange(90) % 3
    ra.worst_var(table, 0.5, factor=labels, n_rows=16, backend="cuda")
    assert emulated.log[: emulated.log.index("sweep_in_block")].count("shuffle") == 3


@pytest.mark.parametrize(
    ("marginals", "options", "message"),
    [
        ([[0, 1]] * 3, {"max_variance": 0.1}, r"no coupling can meet.*\[0.25, 0.25\]"),
        (FITTED[:2], {"max_correlation": -1}, "no coupling can meet"),
        ([stats.lomax(2), [1, 2]], {"max_variance": 5}, "risk 0 has infinite variance"),
        (FITTED, {"max_variance": -1}, "must not be negative"),
        (FITTED, {"max_correlation": 2}, "between -1 and 1"),
        (FITTED, {"max_variance": 9, "max_correlation": 0.1}, "cannot be given together"),
        (np.eye(3), {"max_variance": 9, "trusted": 0.5}, "cannot be given together"),
        (np.eye(2), {"trusted": 0.5, "ordered": True}, "cannot be given together"),
        (np.eye(3), {"trusted": 0.5, "two_grid": True}, "two-grid"),
        (np.eye(3), {"trusted": [True, False]}, "each of the 3 rows"),
        (np.eye(3), {"trusted": [0, 1, 2]}, "row 3 has '2'"),
        (np.eye(3), {"trusted": 90}, "between 0 and 1"),
        (np.eye(3), {"factor": [1, np.nan, 2]}, "row 2 has no label"),
        ([[1, 2], [1, 2, 3]], {"factor": [1, 2]}, "no gaps, but risk 1 has 3 values"),
        (FITTED, {"trusted": 0.5}, "risk 0 is no sample"),
        (pd.DataFrame({"a": [1, None, 3], "b": [5, 9, None]}), {"trusted": 0.5}, "not a finite"),
        ({"a": [1, 2]}, {"factor": "season"}, "no column 'season'"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_ra.DataWarning")
def test_refusals(marginals, options, message):
    with pytest.raises(ValueError, match=message):
        ra.worst_var(marginals, 0.5, **options)


def test_states_are_checked():
    with pytest.raises(ValueError, match="state 2.*it has no 'b'"):
        ra.states([{"a": [1], "b": [2]}, {"a": [1], "c": [2]}])
    with pytest.raises(TypeError, match="states.* for VaR"):
        ra.min_variance(ra.states([[[1, 2]]]))
    swapped = ra.states([{"a": [1], "b": [2]}, {"b": [20], "a": [10]}])
    assert np.unique(ra.worst_var(swapped, 0.5).scenarios(), axis=0).tolist() == [[1, 2], [10, 20]]


@pytest.mark.parametrize(
    "flags",
    [
        "--factor Regime --columns a,b",
        "--factor regime --trusted Seen",
        "--trusted 0.5 --columns a,b",
        "--max-correlation 0 --columns a,b",
    ],
)
def test_the_command_line(flags, tmp_path, capsys, rng):
    table = pd.DataFrame(rng.integers(0, 50, (20, 2)), columns=["a", "b"])
    table["Regime"], table["Seen"] = rng.integers(1, 3, 20), rng.choice(["yes", "No"], 20)
    table.to_csv(tmp_path / "x.csv", index=False)
    assert (
        main(
            ["var", str(tmp_path / "x.csv"), "--level", "0.8", "--json", "--shares", *flags.split()]
        )
        == 0
    )
    (entry,) = json.loads(capsys.readouterr().out)
    known = {
        "--factor Regime": {"factor": table["Regime"]},
        "--factor regime": {"factor": table["Regime"], "trusted": table["Seen"] == "yes"},
        "--trusted 0.5": {"trusted": 0.5},
        "--max-correlation 0": {"max_correlation": 0},
    }[flags.split(" --")[0]]
    assert entry["worst"]["value"] == ra.worst_var(table[["a", "b"]], 0.8, **known).value
    assert entry["observed"] == np.sort(table["a"] + table["b"])[15]
    assert list(entry["shares"]) == ["a", "b"]
    if len(known) == 2:
        assert (
            ra.worst_var(table, 0.8, factor="Regime", trusted="Seen").value
            == entry["worst"]["value"]
        )


def test_values_that_share_no_row_have_no_observed_total(tmp_path):
    (tmp_path / "x.csv").write_text("line,loss\na,1\na,2\nb,30\nb,10\n")
    risks = ra.read_losses(tmp_path / "x.csv", value="loss", by="line")
    assert ra.risk_table(risks, 0.5).observed is None
    with pytest.raises(ValueError, match="common rows"):
        ra.worst_var(risks, 0.5, trusted=0.5)


def test_states_in_a_portfolio_file(tmp_path):
    lines = [
        f"[states.{name}]\nweight = {weight}\nrisks.loan = {{ sample = [0, {loss}], count = 2 }}"
        for name, weight, loss in (("calm", 0.9, 1), ("storm", 0.1, 10))
    ]
    (tmp_path / "x.toml").write_text("\n".join(lines))
    assert ra.worst_var(ra.read_portfolio(tmp_path / "x.toml"), 0.9).value == 10
    assert main(["tail", str(tmp_path / "x.toml"), "--threshold", "5"]) == 0
    assert main(["variance", str(tmp_path / "x.toml")]) == 2


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_states_with_a_few_rows_each_in_the_tail_close(seed):
    """Their VaRs fall in steps. Each state's own tail probability says which total is right."""
    rng = np.random.default_rng(seed)
    table, labels = rng.pareto(1.5, (600, 3)), rng.integers(0, 4, 600)
    bound = ra.worst_var(table, 0.987, factor=labels)
    assert bound.converged

    def rows_that_can_reach(total):
        each = [table[labels == k] for k in range(4)]
        return sum(len(own) * ra.worst_tail_probability(own, total).value for own in each)

    assert rows_that_can_reach(bound.lower) > 7.79 > rows_that_can_reach(bound.upper * 1.0001)
