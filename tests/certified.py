"""Small calls whose results, between them, hold every kind of evidence.

tests/released keeps each result as a82ae5b saved it, so a case must not change once it is there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import gpu_ra as ra


class Case(NamedTuple):
    marginals: Callable
    ask: Callable


def sample(size, stride):
    """A scrambled Pareto grid, in arithmetic that is exact on every machine."""
    return np.floor(100 * size / (1 + np.arange(size) * stride % size))


def table(size=60):
    return np.column_stack([sample(size, stride) / 8 for stride in (7, 11, 13)])


def atoms():
    return [[0.5, 1, 4.25, 9], [0, 2.5, 3, 7.75], [1, 1.5, 6, 8.125]]


def awkward_atoms():
    return [
        [0.3, 4.1, 9.7, 16.2, 36.5, 49.9],
        [1.2, 1.8, 9.1, 25.4, 25.9, 49.3],
        [0.6, 4.4, 4.9, 16.8, 36.1, 36.7],
    ]


def fitted():
    return [stats.lomax(4), stats.lognorm(0.7), stats.gamma(2)]


def lumpy():
    return [ra.discrete([0, 100], [0.975, 0.025])] * 3 + [stats.expon(scale=0.01)] * 70


def one_awkward():
    return [stats.lomax(np.linspace(2, 3, 150)), sample(200, 7) / 500]


def loans():
    return [
        ra.discrete([0, 1 + k * 0.37], [1 - p, p])
        for k, p in enumerate(np.linspace(0.011, 0.047, 20))
    ]


def two_states():
    return ra.states([[[0, 1, 5], [0, 2.5]], [[1, 7.5], [2, 3, 9]]], [3, 1])


def counts():
    return [ra.compound(stats.poisson(2), [1])] * 2


def given(function, *arguments, **keywords):
    return lambda marginals: function(marginals, *arguments, **keywords)


CASES = {
    "theorem": Case(fitted, given(ra.worst_var, 0.95)),
    "rising": Case(lambda: [stats.lomax(c) for c in (2, 3, 4)], given(ra.best_var, 0.95)),
    "range-by-theorem": Case(fitted, given(ra.worst_rvar, 0.9, 0.99)),
    "folded": Case(
        lambda: [stats.lomax(2)] * 6, given(ra.worst_var, 0.9, rtol=0.02, method="column")
    ),
    "samples": Case(table, given(ra.worst_var, 0.8)),
    "stand-in": Case(one_awkward, given(ra.worst_var, 0.9, rtol=0.01)),
    "pair": Case(lambda: atoms()[:2], given(ra.worst_var, 0.5)),
    "support": Case(atoms, given(ra.worst_var, 1)),
    "packing": Case(awkward_atoms, given(ra.worst_var, 0.1, rtol=1e-6)),
    "tail-floor": Case(atoms, given(ra.worst_rvar, 0.2, 0.9)),
    "lumps": Case(lumpy, given(ra.worst_var, 0.95, rtol=0.01)),
    "probability": Case(fitted, given(ra.worst_tail_probability, 14, rtol=0.01)),
    "atoms-probability": Case(atoms, given(ra.worst_tail_probability, 17)),
    "comonotonic": Case(fitted, given(ra.worst_es, 0.95)),
    "opposed": Case(lambda: atoms()[:2], given(ra.best_es, 0.5)),
    "cells": Case(fitted, given(ra.best_es, 0.9, rtol=0.02)),
    "zoomed": Case(lambda: [stats.lomax(2.1)] * 4, given(ra.min_variance, rtol=0.005)),
    "loans": Case(loans, given(ra.best_es, 0.9, n_rows=200)),
    "transport": Case(awkward_atoms, given(ra.best_es, 0.5)),
    "distortion": Case(atoms, given(ra.worst_distortion, np.sqrt)),
    "cap": Case(fitted, given(ra.worst_var, 0.9, max_variance=2, n_rows=200)),
    "priced-cap": Case(atoms, given(ra.worst_var, 0.6, max_variance=9, n_rows=40)),
    "cantelli": Case(
        lambda: [stats.uniform(0, s) for s in (1, 1.5, 2)],
        given(ra.worst_var, 0.9, max_correlation=0.5, n_rows=1),
    ),
    "state-shares": Case(two_states, given(ra.worst_var, 0.8)),
    "state-mean": Case(two_states, given(ra.worst_tail_probability, 9)),
    "state-shortfall": Case(two_states, given(ra.best_es, 0.8)),
    "factor": Case(table, given(ra.worst_var, 0.8, factor=np.arange(60) % 2, rtol=0.02)),
    "trusted": Case(table, given(ra.worst_es, 0.8, trusted=np.arange(60) % 3 > 0)),
    "undoubted": Case(table, given(ra.worst_var, 0.9, doubted=0)),
    "doubted-var": Case(table, given(ra.worst_var, 0.8, doubted=0.1, rtol=0.05)),
    "doubted-worst-es": Case(table, given(ra.worst_es, 0.8, doubted=0.1, rtol=0.05)),
    "doubted-best-es": Case(table, given(ra.best_es, 0.8, doubted=0.1, rtol=0.05)),
    "doubted-probability": Case(table, given(ra.worst_tail_probability, 200, doubted=0.1)),
    "groups": Case(table, given(ra.worst_var, 0.8, groups={"pair": [0, 2]})),
    "product": Case(table, given(ra.worst_var, 0.8, aggregate="product", rtol=0.01)),
    "greatest": Case(atoms, given(ra.worst_var, 0.4, aggregate="max")),
    "compound": Case(counts, given(ra.worst_es, 0.9)),
    "observed": Case(lambda: table(400), given(ra.worst_var, 0.8, doubted=0.01, time_limit=1e-9)),
    "range": Case(atoms, given(ra.worst_tail_probability, -1)),
}
_BLOCKS = {"independent": [[0, 1, 2], [3, 4, 5]]}
#: The kinds of evidence that no release has saved yet. Their results are made afresh.
UNRELEASED = {
    "layer": Case(fitted, given(ra.worst_layer, 8, 6, rtol=0.02)),
    "best-layer": Case(lambda: [stats.lomax(2)] * 3, given(ra.best_layer, 8, 20, n_rows=400)),
    "priced-layer": Case(awkward_atoms, given(ra.worst_layer, 60, 25, rtol=1e-6)),
    "blocks-var": Case(lambda: atoms() * 2, given(ra.worst_var, 0.6, rtol=0.01, **_BLOCKS)),
    "blocks-best-es": Case(lambda: atoms() * 2, given(ra.best_es, 0.8, n_rows=64, **_BLOCKS)),
}
