"""Each trial draws inputs shaped like real ones, and sets the library against an oracle."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import integrate, special, stats

import gpu_ra as ra
from bench import zoo
from gpu_ra._model.model import portfolio_of
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.lumps import Lumps
from tests.soundness import oracles
from tests.soundness.oracles import law_of, typed
from tests.truth import BlockCouplings, Couplings, DoubtedCouplings, StateCouplings, questions

LEVELS = (0.5, 0.75, 0.8, 0.9, 0.95, 0.975, 0.99, 0.83)
LP = 1e-7  # the solver's tolerance, not the bracket's


def sample(rng, size):
    """Plain, mostly zero, tied, layered or with a gap; of any size up to ten-thousandfold."""
    x = rng.lognormal(size=size).round(3)
    shapes = (
        x,
        x * (rng.random(size) < 0.15),
        x.round(),
        np.clip(x - 1, 0, 1.1),
        x + 10 * (x > 3),
        x - 2,
    )
    return (shapes[rng.integers(len(shapes))] * 10.0 ** rng.integers(5)).round(3)


def few_atoms(rng, n_risks, most=4):
    unit = rng.choice([1, 10])
    return [
        rng.integers(-4, 13, rng.integers(1, most + 1)) ** rng.integers(1, 3) / unit
        for _ in range(n_risks)
    ]


def pick(rng, options):
    return options[rng.integers(len(options))]


def one_or_two_samples(rng, audit):
    risks = [
        sample(rng, pick(rng, (20, 40, 200, 1000, 37))) for _ in range(pick(rng, (1, 2, 2, 2)))
    ]
    laws, level = [law_of(x) for x in risks], pick(rng, LEVELS)
    p, q = typed(level), typed(upto := pick(rng, (0.995, 0.999)))
    s = float(sum(typed(pick(rng, x)) for x in risks))
    for function, arguments, truth in (
        (ra.worst_var, [level], worst := oracles.worst_range(laws, p, p)),
        (ra.best_var, [level], best := oracles.best_range(laws, p, p)),
        (ra.worst_rvar, [level, upto], oracles.worst_range(laws, p, q)),
        (ra.best_rvar, [level, upto], oracles.best_range(laws, p, q)),
        (ra.worst_es, [level], sum(oracles.shortfall(law, p) for law in laws)),
        (ra.best_es, [level], oracles.shortfall(oracles.least_sum(laws), p)),
        (ra.min_variance, [], oracles.variance(oracles.least_sum(laws))),
        (ra.worst_tail_probability, [s], oracles.worst_probability(laws, typed(s))),
        (ra.best_tail_probability, [s], oracles.best_probability(laws, typed(s))),
    ):
        audit(function(risks, *arguments), risks, truth, risks)
    if len(risks) == 2:
        limits = ra.two_risk_var_bounds(risks, level)
        audit.check(
            np.allclose([limits.lower.value, limits.upper.value], [float(best), float(worst)])
        )
    copies = ra.identical_var_bounds(risks[0], 2, level)
    audit.check(copies.upper.value >= oracles.worst_range(laws[:1] * 2, p, p) - 1e-7, copies)
    audit.check(copies.lower.value <= oracles.best_range(laws[:1] * 2, p, p) + 1e-7, copies)


def every_measure(rng, audit, marginals, truth, samples=None, **options):
    level, s = pick(rng, LEVELS[:5]), pick(rng, truth.totals)
    options |= pick(rng, ({}, {}, {}, {"n_rows": 7}))
    cases = [
        (ra.worst_var, level, truth.worst_var(level)),
        (ra.best_var, level, truth.best_var(level)),
        (ra.worst_tail_probability, s, truth.most(truth.totals >= s)),
        (ra.best_tail_probability, s, truth.least(truth.totals > s)),
    ]
    if "aggregate" not in options:
        cases += [
            (ra.worst_es, level, truth.worst_es(level)),
            (ra.best_es, level, truth.best_es(level)),
        ]
    for function, argument, value in cases:
        samples = None if "n_rows" in options else samples
        audit(function(marginals, argument, **options), marginals, value, samples, LP)


def a_few_atoms(rng, audit):
    truth = Couplings(risks := few_atoms(rng, pick(rng, (3, 3, 4)), 5))
    every_measure(rng, audit, risks, truth, risks)
    p, q = pick(rng, ((0.5, 0.75), (0.2, 0.9), (0.0, 0.4), (0.6, 0.65)))
    audit(ra.worst_rvar(risks, p, q), risks, truth.worst_rvar(p, q), risks, LP)
    audit(ra.best_rvar(risks, p, q), risks, truth.best_rvar(p, q), risks, LP)
    audit(ra.min_variance(risks), risks, truth.min_variance(), risks, LP)
    for function, value in (
        (ra.worst_distortion, truth.worst_es),
        (ra.best_distortion, truth.best_es),
    ):
        audit(function(risks, lambda x: np.minimum(x / (1 - q), 1)), risks, value(q), risks, LP)


def atoms_that_pack_badly(rng, audit):
    truth = Couplings(
        risks := [rng.integers(0, 8, 6) ** 2 + rng.random(6).round(1) for _ in range(3)]
    )
    audit(ra.worst_var(risks, 0.1, rtol=1e-6), risks, truth.worst_var(0.1), risks, LP)


def a_cap(rng, audit):
    free = Couplings(risks := few_atoms(rng, pick(rng, (2, 3, 3))))
    least, most = free.min_variance(), free.most((free.totals - free.least(free.totals)) ** 2)
    cap = max(least + pick(rng, (0.05, 0.3, 0.7, 1.1)) * (most - least), 0) + 1e-6
    every_measure(rng, audit, risks, Couplings(risks, max_variance=cap), max_variance=cap)


def some_states(rng, audit):
    n_risks, weights = rng.integers(1, 4), rng.integers(1, 5, rng.integers(2, 4)).tolist()
    each = [few_atoms(rng, n_risks, 3) for _ in weights]
    every_measure(rng, audit, ra.states(each, weights), StateCouplings(each, weights))


def a_doubted_share(rng, audit):
    n_rows, n_risks = rng.integers(2, 7), pick(rng, (2, 3, 3))
    table = rng.integers(-4, 13, (n_rows, n_risks)) ** rng.integers(1, 3) / pick(rng, (1, 10))
    share = pick(rng, (0, 0.01, 0.1, 0.25, 0.4, 0.77))
    truth = DoubtedCouplings(table, share)
    level, s = pick(rng, LEVELS[:5]), pick(rng, truth.totals)
    for function, argument, value in questions(truth, level, s):
        audit(function(table, argument, doubted=share), table, value, None, LP)


def known_groups(rng, audit):
    table = np.column_stack([sample(rng, 4) for _ in range(4)])
    truth = Couplings([table[:, [0, 2]].sum(axis=1).round(3), table[:, 1], table[:, 3]])
    every_measure(rng, audit, table, truth, groups={"pair": [0, 2]})


def other_totals(rng, audit):
    risks = [(abs(x) + 0.1).round(1) for x in few_atoms(rng, pick(rng, (2, 3)))]
    name, total = pick(rng, (("product", np.prod), ("max", np.max), ("min", np.min)))
    every_measure(rng, audit, risks, Couplings(risks, aggregate=total), aggregate=name)


def an_ordered_pair(rng, audit):
    x = few_atoms(rng, 1, 5)[0]
    risks = [x, (x + rng.choice([0, 0, 1, 2, 5], x.size)).round(9)]
    every_measure(rng, audit, risks, Couplings(risks, ordered=True), risks, ordered=True)


def own_rows(rng, audit):
    """A table's rows are one coupling, which meets each constraint that is read from them."""
    n_rows, level = pick(rng, (40, 100, 200)), pick(rng, LEVELS[:5])
    table = np.column_stack([sample(rng, n_rows) for _ in range(pick(rng, (2, 3, 5)))])
    totals = law_of(table.sum(axis=1).round(3))
    known = pick(
        rng,
        (
            {"max_variance": table.sum(axis=1).var()},
            {"factor": rng.integers(3, size=n_rows)},
            {"trusted": rng.random(n_rows) < 0.6},
            {"max_variance": table.sum(axis=1).var(), "time_limit": 1e-3},
        ),
    )
    slack, p = 1e-9 * abs(table).max(), typed(level)
    for function, own in (
        (ra.worst_var, oracles.worst_range([totals], p, p)),
        (ra.best_var, oracles.best_range([totals], p, p)),
        (ra.worst_es, oracles.shortfall(totals, p)),
        (ra.best_es, oracles.shortfall(totals, p)),
    ):
        samples = None if "max_variance" in known else list(table.T)
        bound = audit(function(table, level, rtol=0.02, **known), table, None, samples)
        worst = bound.measure.startswith("worst")
        audit.check(
            bound.lower >= own - slack if worst else bound.upper <= own + slack, bound, float(own)
        )


def lumps_among_small_risks(rng, audit):
    level, n_small = pick(rng, (0.9, 0.95, 0.99)), pick(rng, (70, 200, 300))
    sizes = rng.choice([40, 100, 100, 250], pick(rng, (1, 2, 3, 4)))
    chances = ((1 - level) * rng.choice([0.2, 0.4, 0.5, 0.75], sizes.size)).round(6)
    loans = [([0, x], [round(1 - p, 6), p]) for x, p in zip(sizes, chances, strict=True)]
    scales = np.repeat(rng.uniform(0.5, 2, 5), n_small // 5) * pick(rng, (0.001, 0.01, 0.1))
    risks = [ra.discrete(*loan) for loan in loans] + [stats.expon(scale=scales)]
    ceiling = oracles.lumpy_ceiling(
        [law_of(*loan) for loan in loans], lambda mass: scales.sum() * (1 - np.log(mass)), 1 - level
    )
    bound = audit(ra.worst_var(risks, level), risks)
    audit.check(bound.lower <= ceiling * (1 + 1e-9), bound, ceiling)
    audit.check(bound.upper - bound.lower <= 0.01 * bound.value, bound)
    audit.overlap(bound, ra.worst_var(risks, level, n_rows=2000))


def the_lumps_bound_by_itself(rng, audit):
    """On laws that fill the stretches between knots, which is where a wrong price would show."""
    risks, level = (
        [sample(rng, 400) + rng.normal() for _ in range(pick(rng, (2, 2, 3)))],
        pick(rng, LEVELS),
    )
    upto = pick(rng, (level, level, 0.995))
    bound = (
        ra.worst_rvar(risks, level, upto, n_rows=2000)
        if upto > level
        else ra.worst_var(risks, level, n_rows=2000)
    )
    truth = (
        bound.lower
        if len(risks) > 2
        else oracles.worst_range([*map(law_of, risks)], typed(level), typed(upto))
    )
    tail, size = Tail.above(level, upto), abs(float(truth))
    end = Lumps(portfolio_of(risks), tail.mass, tail.width).search(
        truth - 0.01 * size, truth + 0.2 * size + 1e-3, 0.0
    )
    audit.check(end.value >= truth - 1e-12 * size, end.value, float(truth))
    evidence = bound._evidence | {"upper": end.evidence}
    audit.check(
        ra.verify(replace(bound, upper=end.value, converged=False, _evidence=evidence), risks).upper
        >= truth - 1e-9 * size
    )


def copies_of_a_pareto_law(rng, audit):
    shape, n_risks, level = rng.uniform(1.2, 4), pick(rng, (3, 8, 100, 400)), pick(rng, LEVELS)
    risks, truth = [stats.lomax(shape)] * n_risks, oracles.lomax_worst_var(shape, n_risks, level)
    audit(ra.worst_var(risks, level), risks, truth, slack=1e-9)
    audit(ra.worst_var(risks, level, method="column", rtol=0.01), risks, truth, slack=1e-9)
    audit(ra.worst_tail_probability(risks, truth), risks, 1 - level, slack=1e-9)


def theorem_against_rearrangement(rng, audit):
    """And one awkward risk among many, which a stand-in takes the place of."""
    level, shapes = pick(rng, LEVELS[3:7]), rng.uniform(0.8, 3, pick(rng, (3, 10, 150)))
    scales = 10 ** rng.uniform(0, pick(rng, (1, 4)), shapes.size)
    extra = [sample(rng, 200)] * (shapes.size > 100)
    risks = [stats.lomax(shapes, scale=scales), *extra]
    listed = [stats.lomax(c, scale=s) for c, s in zip(shapes, scales, strict=True)] + extra
    for function, arguments in (
        (ra.worst_var, [level]),
        (ra.best_var, [level]),
        (ra.worst_rvar, [level, 0.995]),
    ):
        bound = audit(function(risks, *arguments, rtol=0.01), listed)
        audit.overlap(bound, audit(function(listed, *arguments, n_rows=1000), risks))


def a_sample_against_its_weights(rng, audit):
    risks, level = (
        [sample(rng, pick(rng, (100, 200))) for _ in range(pick(rng, (3, 6)))],
        pick(rng, LEVELS),
    )
    weighted = [ra.discrete(*np.unique(x, return_counts=True)) for x in risks]
    for function in (ra.worst_var, ra.best_var, ra.best_es):
        bound = audit(function(risks, level, rtol=0.01), weighted, None, risks)
        audit.overlap(bound, audit(function(weighted, level, n_rows=500), risks))


def built_laws(rng, audit):
    """Layers, splices, gaps and compound laws, against another grid and the two-risk formula."""
    level = pick(rng, LEVELS[3:7])
    kinds = (
        lambda s: ra.layer(
            stats.lomax(1.5, scale=s), s * rng.uniform(0, 5), s * rng.uniform(1, 30)
        ),
        lambda s: ra.mixture([[0], stats.uniform(s, s)], [level, round(1 - level, 6)]),
        lambda s: ra.spliced(stats.lognorm(0.5, scale=s), stats.genpareto(0.2, 2 * s, s), 2 * s),
        lambda s: lambda u: s * (-np.log1p(-u) + 3 * (u > level)),
        lambda s: zoo.uncommon(rng, 6)[rng.integers(6)],
        lambda s: zoo.fitted(rng, 5)[rng.integers(5)],
        lambda s: stats.poisson(s),
        lambda s: ra.mixture(
            [[0, 3 * s], stats.uniform(0, s)], [round(2 - 2 * level, 6), round(2 * level - 1, 6)]
        ),
        lambda s: ra.mixture([stats.t(5, scale=s), stats.poisson(3), stats.expon(s, s)], [8, 1, 1]),
    )
    risks = [pick(rng, kinds)(s) for s in zoo.scales(rng, pick(rng, (1, 2, 3, 5)))]
    s = 1.1 * ra.comonotonic_sum(risks).value_at_risk(level)
    questions = [
        (ra.worst_var, level),
        (ra.best_var, level),
        (ra.worst_es, level),
        (ra.best_es, level),
    ]
    for function, *arguments in [*questions, (ra.min_variance,), (ra.worst_tail_probability, s)]:
        bound = audit(function(risks, *arguments, rtol=0.02, time_limit=5), risks)
        audit.overlap(bound, function(risks, *arguments, n_rows=300, time_limit=5))
    if len(risks) == 2:
        limits = ra.two_risk_var_bounds(risks, level)
        audit(ra.worst_var(risks, level), risks, limits.upper.value, slack=1e-8)
        audit(ra.best_var(risks, level), risks, limits.lower.value, slack=1e-8)


def rare_routes(rng, audit):
    """A compound law of unit claims is its count; and a Pareto law of shape 1 has no mean."""
    mean, level = pick(rng, (2, 5, 20)), pick(rng, LEVELS)
    count = np.arange(200)
    truth = 2 * oracles.shortfall(law_of(count, stats.poisson(mean).pmf(count)), typed(level))
    risks = [ra.compound(stats.poisson(mean), [1])] * 2
    audit(ra.worst_es(risks, level), risks, truth)
    audit(ra.best_es([stats.pareto(1)] * 3, level), [stats.pareto(1)] * 3, np.inf)
    normal = [stats.norm(0, s) for s in rng.uniform(1, 2, 3)]
    bounded = [stats.uniform(0, s) for s in rng.uniform(1, 2, 3)]
    audit(ra.worst_var(bounded, level, max_correlation=0.5, n_rows=1), bounded)
    audit(ra.worst_var(normal, level, max_correlation=0, rtol=0.02), normal)


def whole_scenarios(rng, audit):
    """They are the table's columns permuted, obey what was assumed, and stay inside the bracket."""
    table = np.column_stack([sample(rng, 40) for _ in range(3)])
    labels, kept, share = rng.integers(2, size=40), rng.random(40) < 0.5, pick(rng, (0.05, 0.33))
    ordered = np.column_stack([table[:, 0], rng.permutation(table[:, 0] + abs(table[:, 1]))])
    own, known, obeys = pick(
        rng,
        (
            (table, {}, lambda rows, moved: True),
            (table, {"doubted": share}, lambda rows, moved: moved.mean() <= share + 1e-12),
            (
                table,
                {"trusted": kept},
                lambda rows, moved: not moved[np.resize(kept, len(rows))].any(),
            ),
            (
                table,
                {"factor": labels},
                lambda rows, _: keeps(rows, np.resize(labels, len(rows)) > 0),
            ),
            (
                table,
                {"max_variance": (cap := table.sum(axis=1).var())},
                lambda rows, _: rows.sum(axis=1).var() <= cap * (1 + 1e-9),
            ),
            (ordered, {"ordered": True}, lambda rows, _: (rows[:, 0] <= rows[:, 1]).all()),
        ),
    )

    def keeps(rows, part):
        repeated = np.resize(own, rows.shape)
        return (np.sort(rows[part], axis=0) == np.sort(repeated[part], axis=0)).all()

    p, slack = typed(level := pick(rng, LEVELS[:5])), 1e-9 * abs(own).max()
    for function, measure in (
        (ra.worst_var, lambda law: oracles.worst_range([law], p, p)),
        (ra.best_var, lambda law: oracles.best_range([law], p, p)),
        (ra.worst_es, lambda law: oracles.shortfall(law, p)),
        (ra.best_es, lambda law: oracles.shortfall(law, p)),
    ):
        bound = function(own, level, rtol=0.05, **known)
        rows = bound.scenarios(whole=True, max_rows=2000)
        audit.check(len(rows) <= 2000 and keeps(rows, slice(None)), bound)
        audit.check(obeys(rows, (rows != np.resize(own, rows.shape)).any(axis=1)), bound)
        value, worst = measure(law_of(rows.sum(axis=1))), bound.measure.startswith("worst")
        audit.check(value <= bound.upper + slack if worst else value >= bound.lower - slack, bound)


def expectations(rng, audit):
    truth = Couplings(risks := few_atoms(rng, pick(rng, (2, 3, 4))))
    t, size = pick(rng, truth.totals), np.ptp(truth.totals) + 1
    for f in (
        lambda s: np.maximum(s - t, 0),
        lambda s: np.minimum(s, t),
        lambda s: abs(s - t),
        lambda s: -np.exp((t - s) / size),
    ):
        audit(ra.worst_expectation(risks, f), risks, truth.most(f(truth.totals)), slack=LP)
        audit(ra.best_expectation(risks, f), risks, truth.least(f(truth.totals)), slack=LP)
    mean, n_risks, rate = pick(rng, (2, 30, 100)), pick(rng, (1, 3, 10)), rng.uniform(0.1, 1)
    bound = ra.worst_expectation(
        [stats.poisson(mean)] * n_risks, lambda s: np.exp(rate * s / n_risks)
    )
    audit(bound, None, np.exp(mean * np.expm1(rate)))


def distortions(rng, audit):
    risks, a = [sample(rng, pick(rng, (20, 37))) for _ in range(2)], rng.uniform(0.05, 0.95)
    laws = [law_of(x) for x in risks]
    for g in (
        lambda p: p**a,
        lambda p: 1 - (1 - p) ** (1 / a),
        lambda p: stats.norm.cdf(stats.norm.ppf(p) + a),
        lambda p: a * (p > 0) + (1 - a) * p,
    ):
        audit(ra.worst_distortion(risks, g), risks, sum(oracles.distorted(x, g) for x in laws))
        audit(ra.best_distortion(risks, g), risks, oracles.distorted(oracles.least_sum(laws), g))
    shape, power = rng.uniform(1.05, 4), rng.integers(2, 30)
    for risk, g, truth in (
        (stats.geom(0.5), lambda p: p**a, 1 / (1 - 0.5**a)),
        (stats.lomax(shape), lambda p: p**a, 1 / (a * shape - 1) if a * shape > 1 else np.inf),
        (
            stats.pareto(shape),
            lambda p: 1 - (1 - p) ** power,
            power * special.beta(1 - 1 / shape, power),
        ),
    ):
        barely_finite = risk.dist.name == "lomax" and 1 < a * shape < 1.5
        audit(ra.worst_distortion([risk] * 2, g), None if barely_finite else [risk] * 2, 2 * truth)


def levels_zero_and_one(rng, audit):
    truth = Couplings(risks := few_atoms(rng, 3))
    totals, mean = sorted(set(truth.totals)), truth.least(truth.totals)
    for function, level, value in (
        (ra.worst_var, 0, truth.worst_var(0)),
        (ra.best_var, 1, truth.best_var(1)),
        (ra.worst_var, 1, totals[-1]),
        (ra.best_var, 0, totals[0]),
        (ra.worst_es, 0, mean),
        (ra.best_es, 0, mean),
        (ra.worst_es, 1, totals[-1]),
        (ra.best_es, 1, truth.best_var(1)),
    ):
        audit(function(risks, level), risks, value, slack=LP)
    laws = (
        stats.binom(900, 0.3),
        stats.poisson(200),
        stats.uniform(-1, 3),
        stats.gamma(3),
        stats.t(3),
    )
    risks = [pick(rng, laws) for _ in range(pick(rng, (1, 3)))]
    least, most = np.sum([risk.support() for risk in risks], axis=0)
    audit(ra.worst_var(risks, 1), risks, most)
    audit(ra.best_var(risks, 0), risks, least)


def defined_laws(s):
    """Each way to build a law, beside its P(X > x) from SciPy's functions alone."""
    lomax, gamma, counts = stats.lomax(2.5, scale=s), stats.gamma(3, scale=s), stats.poisson(s)
    parts = [stats.expon(k * s, s * (1 + k)) for k in range(12)]
    body, tail, periods = stats.lognorm(0.5, scale=s), stats.genpareto(0.2, s, s), [2, 10, 1000]

    def plain(law):
        return law, law.sf

    return [
        plain(lomax),
        plain(stats.exponnorm(1.5, scale=s)),
        plain(stats.invgauss(0.5, scale=s)),
        (stats.fisk(4, scale=s), lambda x: 1 / (1 + (x.clip(min=0) / s) ** 4)),
        plain(stats.nbinom(3, 1 / (1 + s))),
        (lambda u: s * (-np.log1p(-u)) ** 2, stats.weibull_min(0.5, scale=s).sf),
        (ra.negate(stats.fisk(4, scale=s)), lambda x: stats.fisk(4, scale=s).cdf(-x)),
        (ra.layer(lomax, s, 9 * s), lambda x: np.where(x < 0, 1, lomax.sf(x + s) * (x < 9 * s))),
        (ra.mixture([gamma, counts], [3, 1]), lambda x: (3 * gamma.sf(x) + counts.sf(x)) / 4),
        (ra.mixture(parts, [1] * 12), lambda x: sum(part.sf(x) for part in parts) / 12),
        (ra.spliced(body, tail, s), lambda x: np.where(x < s, body.sf(x), tail.sf(x) / 2)),
        (ra.compound(stats.geom(0.5), stats.expon(scale=s)), stats.expon(scale=2 * s).sf),
        (ra.exceedance_curve(periods, [s, 2 * s, 7 * s]), None),
    ]


def laws_against_their_definitions(rng, audit):
    level, n_kinds = pick(rng, LEVELS[3:7]), len(defined_laws(1))
    for kind, other in enumerate(rng.permutation(n_kinds)):
        scales = rng.uniform(1, 5, 3)
        risks, survivals = zip(
            *(defined_laws(s)[k] for s, k in zip(scales, (kind, kind, other), strict=True)),
            strict=True,
        )
        shortfall, pair = ra.worst_es(risks, level), ra.worst_var(risks[1:], level)
        for bound, own in (
            (shortfall, risks),
            (pair, risks[1:]),
            (ra.worst_var(risks, level, n_rows=200), risks),
        ):
            audit(bound, own)
        if None not in survivals:
            audit.meets(
                shortfall,
                *np.sum([oracles.shortfall_by_survival(x, level) for x in survivals], axis=0),
            )
            audit.meets(pair, *oracles.worst_var_by_survival(*survivals[1:], level))


def sums_and_products_of_laws(rng, audit):
    """Two normal laws sum to a normal one under each of three dependences, which is a risk too."""
    (a, b), level = rng.uniform(1, 3, 2), pick(rng, LEVELS[1:])
    pair, z = [stats.norm(0, a), stats.norm(0, a + b)], stats.norm.ppf(level)
    for total, spread in (
        (ra.comonotonic_sum, 2 * a + b),
        (ra.countermonotonic_sum, b),
        (ra.independent_sum, np.hypot(a, a + b)),
    ):
        audit.check(np.isclose(total(pair).value_at_risk(level), spread * z, rtol=1e-3), total)
    risks = [stats.pareto(1 / a), stats.pareto(1 / b)]  # whose logarithms are exponential
    least = sum(s * np.log((a + b) / s / (1 - level)) for s in (a, b))
    audit(ra.worst_var(risks, level, aggregate="product"), risks, np.exp(least))
    risks = [stats.fisk(3 + a), stats.gamma(2 + b)]
    audit(ra.worst_var(risks, level, aggregate="product", rtol=0.01), risks)


def heavy_tails_that_need_a_zoom(rng, audit):
    """Copies with a falling density have a known least variance (Wang and Wang, 2011)."""
    shape, n_risks = rng.uniform(2.05, 2.4), pick(rng, (4, 7, 30))
    risks = [stats.lomax(shape)] * n_risks
    audit(
        ra.min_variance(risks),
        risks,
        oracles.lomax_min_variance(shape, n_risks),
        slack=1e-7,
    )


def a_layer(rng, audit):
    """On a fixed grid no programme is solved, so the single covers stand alone."""
    truth = Couplings(risks := few_atoms(rng, pick(rng, (1, 2, 3, 4)), 5))
    attachment = pick(rng, truth.totals) + pick(rng, (0, -0.05, -3))
    limit = pick(rng, (0.01, 0.3, 3)) * (np.ptp(truth.totals) + 1)
    paid = (truth.totals - attachment).clip(0, limit)
    for function, value in ((ra.worst_layer, truth.most(paid)), (ra.best_layer, truth.least(paid))):
        for options in ({}, {"n_rows": 60}):
            audit(function(risks, attachment, limit, **options), risks, value, slack=LP)
    law = pick(rng, (stats.lomax(0.8), stats.t(2), stats.lognorm(2)))
    paid = integrate.quad(law.sf, 1, 4)[0]
    for function in (ra.worst_layer, ra.best_layer):
        audit(function([law], 1, 3, rtol=0.002), [law], paid)


def a_layer_with_no_limit(rng, audit):
    truth = Couplings(risks := few_atoms(rng, pick(rng, (1, 2, 3, 4)), 5))
    attachment = pick(rng, truth.totals) + pick(rng, (0, -0.05, 3))
    paid = (truth.totals - attachment).clip(0)
    for function, value in ((ra.worst_layer, truth.most(paid)), (ra.best_layer, truth.least(paid))):
        for options in ({}, {"n_rows": pick(rng, (1, 7, 60))}):
            audit(function(risks, attachment, math.inf, **options), risks, value, slack=LP)
    # The widest of these offsets all the others, so both extreme sums are multiples of one law.
    family = pick(
        rng,
        (
            lambda s: stats.t(2.5, 0, s),
            lambda s: stats.logistic(0, s),
            lambda s: stats.laplace(0, s),
            lambda s: stats.uniform(-s, 2 * s),
        ),
    )
    others, left, z = rng.uniform(0.1, 1, pick(rng, (1, 2, 5))), rng.uniform(0.5, 2), rng.normal()
    scales, shift = [*others, others.sum() + left], pick(rng, (0, 1e4))
    risks = [family(scale) for scale in scales] + [[shift]]
    for function, scale in ((ra.worst_layer, sum(scales)), (ra.best_layer, left)):
        pieces = np.union1d(np.clip([-1, 0, 1], z, None), [z, np.inf])
        paid = scale * sum(integrate.quad(family(1).sf, *x)[0] for x in pairwise(pieces))
        bound = function(risks, shift + scale * z, math.inf, rtol=0.01, atol=1e-6)
        audit(bound, risks, paid, slack=1e-8)


def independent_blocks(rng, audit):
    first = list(rng.integers(-2, 7, (pick(rng, (1, 2, 2)), 3)) ** 2 / pick(rng, (1, 10)))
    truth = BlockCouplings(first, second := few_atoms(rng, pick(rng, (1, 2, 3)), 2))
    risks, level, s = first + second, pick(rng, LEVELS[:5]), pick(rng, truth.totals)
    known = {"independent": np.split(np.arange(len(risks)), [len(first)])}
    for function, argument, value in (
        (ra.worst_var, level, truth.worst_var(level)),
        (ra.best_var, level, truth.best_var(level)),
        (ra.worst_es, level, truth.shortfall(level, True)),
        (ra.best_es, level, truth.shortfall(level, False)),
        (ra.worst_tail_probability, s, truth.most(lambda totals: totals >= s)),
        (ra.best_tail_probability, s, truth.least(lambda totals: totals > s)),
    ):
        audit(function(risks, argument, **known), risks, value, slack=LP)
    spreads = rng.uniform(1, 2, (3, 2))
    normal, size = stats.norm(0, spreads.ravel()), np.linalg.norm(spreads.sum(axis=1))
    bound = ra.worst_es(normal, level, independent=np.arange(6).reshape(3, 2))
    audit(bound, normal, size * stats.norm.pdf(stats.norm.ppf(level)) / (1 - level))


#: Each trial, with its runs in ``make test`` and in ``make test-soundness``.
TRIALS = {
    one_or_two_samples: (10, 250),
    a_few_atoms: (4, 100),
    a_cap: (3, 50),
    some_states: (3, 60),
    other_totals: (4, 60),
    an_ordered_pair: (2, 50),
    own_rows: (3, 40),
    lumps_among_small_risks: (2, 30),
    copies_of_a_pareto_law: (2, 30),
    theorem_against_rearrangement: (3, 30),
    a_sample_against_its_weights: (1, 20),
    built_laws: (3, 50),
    rare_routes: (1, 5),
    the_lumps_bound_by_itself: (4, 100),
    atoms_that_pack_badly: (2, 40),
    a_doubted_share: (4, 100),
    known_groups: (1, 20),
    whole_scenarios: (4, 100),
    expectations: (2, 60),
    distortions: (2, 60),
    levels_zero_and_one: (2, 60),
    laws_against_their_definitions: (2, 12),
    sums_and_products_of_laws: (2, 20),
    heavy_tails_that_need_a_zoom: (2, 20),
    a_layer: (2, 100),
    independent_blocks: (1, 60),
    a_layer_with_no_limit: (2, 100),
}
