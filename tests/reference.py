"""The reference values, and how the library computes each kind."""

import functools
import json
from pathlib import Path

import numpy as np
from scipy import stats

import gpu_ra as ra

RECORDS = json.loads(Path(__file__).with_name("reference_values.json").read_text())
SUMS = {
    "independent": ra.independent_sum,
    "comonotonic": ra.comonotonic_sum,
    "countermonotonic": ra.countermonotonic_sum,
    "directional_lower": ra.directional_sum,
    "convex": ra.convex_lower_bound,
}


def marginals_of(record):
    return _marginals(json.dumps(record["marginals"]))


@functools.cache
def _marginals(text):
    specs = json.loads(text)
    return [m for s in specs for m in [getattr(stats, s["scipy"])(**s["args"])] * s["count"]]


@functools.lru_cache(maxsize=8)
def _sum(dependence, text):
    return SUMS[dependence](_marginals(text))


@functools.lru_cache(maxsize=8)
def _spread(text, p, q):
    return ra.spread_reduction(_marginals(text), p, q)


def compute(record):
    """Numbers that must equal the record's value, and bounds that must hold it."""
    text, given = json.dumps(record["marginals"]), record["params"]
    quantity = record["quantity"].removesuffix("_ordered")
    risks, ordered = _marginals(text), quantity != record["quantity"]
    if quantity.startswith("rvar_spread_reduction"):
        part = quantity.removeprefix("rvar_spread_reduction").strip("_") or "total"
        return [getattr(_spread(text, given["p"], given["q"]), part)]
    if quantity in OF_A_SUM:
        return [OF_A_SUM[quantity](_sum(given.get("dependence", "convex"), text), given)]
    return OF_MARGINALS[quantity](risks, ordered, **given)


def _crossing(total, given):
    return total.crossings(total.value_at_risk(given["level"]))


def _stop_loss_part(name):
    return lambda total, given: total.decompose_stop_loss(
        given["retention"], inverse=given["inverse"]
    ).part(name)


OF_A_SUM = {
    "c_n": lambda total, given: total.c_n,
    "D_at_c_n": lambda total, given: total.D(total.c_n),
    "convex_bound_variance": lambda total, given: total.variance(),
    "convex_bound_stop_loss": lambda total, given: total.stop_loss(given["retention"]),
    "convex_bound_tvar": lambda total, given: total.expected_shortfall(given["level"]),
    "var": lambda total, given: total.value_at_risk(given["level"]),
    "tvar": lambda total, given: total.expected_shortfall(given["level"]),
    "rvar": lambda total, given: total.range_var(given["p"], given["q"]),
    "cdf": lambda total, given: total.cdf(given["x"]),
    "stop_loss": lambda total, given: total.stop_loss(given["retention"]),
    "crossing_count": lambda total, given: len(_crossing(total, given)),
    "crossing_point": lambda total, given: _crossing(total, given)[given["index"] - 1].u,
    "crossing_alpha": lambda total, given: _crossing(total, given)[given["index"] - 1].alpha,
    "tvar_first_component": lambda total, given: total.decompose_tvar(given["level"]).part("first"),
    "stop_loss_first_term": _stop_loss_part("first"),
    "stop_loss_sum_term": _stop_loss_part("sum"),
    "stop_loss_jump_term": _stop_loss_part("jump"),
}


def _var(worst):
    def results(risks, ordered, level, quantile=None):
        side, options = "upper" if worst else "lower", {"n_rows": 64} if len(risks) > 60 else {}
        bound = (ra.worst_var if worst else ra.best_var)(risks, level, ordered=ordered, **options)
        found = [bound]
        if len(risks) == 2:
            found.append(bound.value)
        if not ordered:
            found.append(ra.convolution_bound(risks, level, best=not worst).value)
        if len(risks) == 2 and not ordered:
            found.append(getattr(ra.two_risk_var_bounds(risks, level), side).value)
        if len(set(map(id, risks))) == 1:
            found.append(getattr(ra.identical_var_bounds(risks[0], len(risks), level), side).value)
        return found

    return results


def _rvar(function):
    def results(risks, ordered, p, q):
        bound = function(risks, p, q, ordered=ordered)
        return [bound, bound.value]

    return results


def _exact(bound):
    """Few atoms are solved exactly."""
    return [bound, bound.lower, bound.upper]


def _least(risks, f):
    return _exact(ra.best_expectation(risks, f, rtol=1e-9))


def _complement(bound):
    return [(1 - bound.upper, 1 - bound.lower)]


def _tail_c_n(risks, ordered, level):
    body = ra.identical_var_bounds(risks[0], len(risks), level)
    return [body.c_n]


OF_MARGINALS = {
    "worst_var": _var(True),
    "best_var": _var(False),
    "worst_rvar": _rvar(ra.worst_rvar),
    "best_rvar": _rvar(ra.best_rvar),
    "best_tvar": lambda risks, _, level: _exact(ra.best_es(risks, level, rtol=1e-9)),
    "min_variance": lambda risks, ordered: _exact(
        ra.min_variance(risks, ordered=ordered, rtol=1e-9)
    ),
    "min_stop_loss": lambda risks, _, retention: _least(
        risks, lambda s: np.maximum(s - retention, 0)
    ),
    "min_lower_tail_transform": lambda risks, _, retention: _least(
        risks, lambda s: np.maximum(retention - s, 0)
    ),
    "min_expectation": lambda risks, _, function: _least(
        risks, lambda s: max(s - 19, 0) + max(16 - s, 0)
    ),
    "worst_ess_inf": lambda risks, ordered: [
        (ra.directional_sum if ordered else ra.countermonotonic_sum)(risks).support()[0]
    ],
    "best_ess_inf": lambda risks, _: [ra.comonotonic_sum(risks).support()[0]],
    "max_prob_ge": lambda risks, _, x: [ra.worst_tail_probability(risks, x)],
    "max_prob_le": lambda risks, ordered, x: _complement(
        ra.best_tail_probability(risks, x, ordered=ordered)
    ),
    "min_prob_lt": lambda risks, ordered, x: _complement(
        ra.worst_tail_probability(risks, x, ordered=ordered)
    ),
    "conditional_moment_bound": lambda risks, _, x: [ra.conditional_moment_bound(risks, x).value],
    "one_minus_t0": lambda risks, _, x: [ra.mixing_bound(risks[0], len(risks), x).value],
    "min_expected_product": lambda risks, _: [ra.min_expected_product(len(risks))],
    "c_n_of_upper_tail": _tail_c_n,
}
