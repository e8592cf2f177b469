"""Each trial draws inputs shaped like real ones, and sets the library against an oracle."""

from dataclasses import replace

import numpy as np
from scipy import stats

import gpu_ra as ra
from bench import zoo
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._problem.tail import Tail
from gpu_ra._proofs.lumps import Lumps
from tests.soundness import oracles
from tests.soundness.oracles import law_of, typed
from tests.truth import Couplings, DoubtedCouplings, StateCouplings, questions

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
    end = Lumps(Portfolio.of(risks), tail.mass, tail.width).search(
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
    audit(ra.best_es([stats.pareto(1)] * 3, level), None, np.inf)
    normal = [stats.norm(0, s) for s in rng.uniform(1, 2, 3)]
    bounded = [stats.uniform(0, s) for s in rng.uniform(1, 2, 3)]
    audit(ra.worst_var(bounded, level, max_correlation=0.5, n_rows=1), bounded)
    audit(ra.worst_var(normal, level, max_correlation=0, rtol=0.02), normal)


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
}
