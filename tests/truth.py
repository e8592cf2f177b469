"""Independent truth: for a few atoms, linear programmes over every coupling; and quantiles."""

import bisect
import itertools

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special
from scipy.linalg import block_diag
from scipy.optimize import linprog

import gpu_ra as ra


class Couplings:
    """All couplings of some samples; if ``ordered``, those with X ≤ Y."""

    def __init__(self, samples, ordered=False, max_variance=None, aggregate=np.sum):
        laws = [np.unique(np.asarray(s, float), return_counts=True) for s in samples]
        rows = np.array(list(itertools.product(*(values for values, _ in laws))))
        rows = rows[rows[:, 0] <= rows[:, 1]] if ordered else rows
        self.totals = aggregate(rows, axis=1).round(9)
        self._cap = {}
        if max_variance is not None:
            mean = sum(np.mean(s) for s in samples)
            self._cap = {"A_ub": [(self.totals - mean) ** 2], "b_ub": [max_variance + 1e-10]}
        self._usage = np.vstack(
            [rows[:, k] == values[:, None] for k, (values, _) in enumerate(laws)]
        )
        self._weights = np.concatenate([counts / counts.sum() for _, counts in laws])

    def least(self, costs):
        return linprog(
            np.asarray(costs, float), A_eq=self._usage, b_eq=self._weights, **self._cap
        ).fun

    def most(self, costs):
        return -self.least(-np.asarray(costs, float))

    def worst_var(self, level):
        return max(s for s in set(self.totals) if self.most(self.totals >= s) >= 1 - level - 1e-9)

    def best_var(self, level):
        return min(s for s in set(self.totals) if self.most(self.totals <= s) >= level - 1e-9)

    def best_es(self, level):
        return min(
            t + self.least(np.maximum(self.totals - t, 0)) / (1 - level) for t in set(self.totals)
        )

    def worst_es(self, level):
        """Choose an event of probability 1 - level, and raise its mean."""
        n, usage = self.totals.size, self._usage
        a_eq = np.block([[usage, usage], [np.ones(n), np.zeros(n)]])
        cap = self._cap and self._cap | {"A_ub": np.tile(self._cap["A_ub"], 2)}
        costs, b_eq = np.append(-self.totals, np.zeros(n)), np.append(self._weights, 1 - level)
        return -linprog(costs, A_eq=a_eq, b_eq=b_eq, **cap).fun / (1 - level)

    def min_variance(self):
        return self.least((self.totals - self.least(self.totals)) ** 2)

    def worst_rvar(self, p, q):
        """Choose an event of probability 1 - p, and raise the mean of its lowest q - p."""
        n, usage = self.totals.size, self._usage
        a_eq = np.block([[usage, usage], [np.ones(n), np.zeros(n)]])
        b_eq = np.append(self._weights, 1 - p)
        costs = (
            np.append(np.maximum(t - self.totals, 0), np.zeros(n)) for t in sorted(set(self.totals))
        )
        shortfalls = [linprog(cost, A_eq=a_eq, b_eq=b_eq).fun for cost in costs]
        return max(
            t - s / (q - p) for t, s in zip(sorted(set(self.totals)), shortfalls, strict=True)
        )

    def best_rvar(self, p, q):
        self.totals = -self.totals
        try:
            return -self.worst_rvar(1 - q, 1 - p)
        finally:
            self.totals = -self.totals


class StateCouplings(Couplings):
    """One programme over the joint probabilities of the state and the risks."""

    def __init__(self, states, weights):
        each, self._cap = [Couplings(samples) for samples in states], {}
        self.totals = np.concatenate([own.totals for own in each])
        self._usage = block_diag(*(own._usage for own in each))
        shares = np.divide(weights, sum(weights))
        self._weights = np.concatenate([w * x._weights for w, x in zip(shares, each, strict=True)])


class DoubtedCouplings(Couplings):
    """Part of each row of a table is kept, and at most ``share`` in all lies anywhere."""

    def __init__(self, table, share):
        super().__init__(table.T)
        own = np.vstack([column == np.unique(column)[:, None] for column in table.T])
        limits = block_diag(np.ones(self.totals.size), np.eye(len(table)))
        self._cap = {"A_ub": limits, "b_ub": np.append(share, np.full(len(table), 1 / len(table)))}
        self.totals = np.append(self.totals, table.sum(axis=1).round(9))
        self._usage = np.hstack([self._usage, own])


def samples(max_size=5):
    """Whole numbers, or tenths, whose sums round."""
    whole = st.lists(st.integers(-6, 12), min_size=1, max_size=max_size)
    return st.builds(lambda values, unit: np.array(values) / unit, whole, st.sampled_from([1, 10]))


def portfolios(min_risks=1, max_risks=4):
    return st.lists(samples(4), min_size=min_risks, max_size=max_risks)


@st.composite
def ordered_pairs(draw):
    """Samples in stochastic order, with ties and common atoms, and often of unequal size."""
    x = draw(samples())
    lifts = st.lists(st.sampled_from([0, 0, 1, 2, 5]), min_size=x.size, max_size=x.size)
    return x, np.concatenate([(x + draw(lifts)).round(9) for _ in range(draw(st.integers(1, 2)))])


levels = st.sampled_from([0.1, 0.25, 0.5, 0.6, 2 / 3, 0.75, 0.9, 0.6180339887])


def holds(bound, truth):
    """The slack is the solver's, not the bracket's."""
    return (
        bound.lower - 1e-8 <= truth <= bound.upper + 1e-8
        and bound.lower <= bound.value <= bound.upper
    )


def seeds(quick, in_all):
    """Those after the ``quick`` ones are left to ``make test-all``."""
    return [pytest.param(k, marks=[pytest.mark.slow] * (k >= quick)) for k in range(in_all)]


def questions(truth, level, threshold):
    """Each measure that goes with any knowledge: its function, its argument and its true value."""
    return [
        (ra.worst_var, level, truth.worst_var(level)),
        (ra.best_var, level, truth.best_var(level)),
        (ra.worst_es, level, truth.worst_es(level)),
        (ra.best_es, level, truth.best_es(level)),
        (ra.worst_tail_probability, threshold, truth.most(truth.totals >= threshold)),
        (ra.best_tail_probability, threshold, truth.least(truth.totals > threshold)),
    ]


class BlockCouplings:
    """Two independent blocks. The first has two samples of equal size, or only one.

    Given the first block's coupling, a probability or a premium is linear in the second's. So it is
    extreme at a vertex of the first's, which is a permutation, and a programme does the rest.
    """

    def __init__(self, first, second):
        self._second = Couplings(second)
        orders = itertools.permutations(first[-1])
        self._firsts = np.unique(
            [np.sort(np.sum([*first[:-1], x], axis=0)) for x in orders], axis=0
        )
        self.totals = np.unique(np.add.outer(self._firsts, self._second.totals).round(9))

    def most(self, function):
        sums = (np.add.outer(own, self._second.totals).round(9) for own in self._firsts)
        return max(self._second.most(np.mean(function(x), axis=0)) for x in sums)

    def least(self, function):
        return -self.most(lambda totals: -1.0 * function(totals))

    def worst_var(self, level):
        def is_short(s):
            return self.most(lambda totals: totals >= s) < 1 - level - 1e-9

        return self.totals[bisect.bisect_left(self.totals, True, key=is_short) - 1]

    def best_var(self, level):
        def is_enough(s):
            return self.most(lambda totals: totals <= s) >= level - 1e-9

        return self.totals[bisect.bisect_left(self.totals, True, key=is_enough)]

    def shortfall(self, level, worst):
        extreme = self.most if worst else self.least
        premiums = [extreme(lambda s, t=t: np.maximum(s - t, 0)) for t in self.totals]
        return min(self.totals + np.array(premiums) / (1 - level))


def quantile(risk, p, top=False):
    """SciPy's, but Student's t from the beta law: before SciPy 1.17, its own has ten digits."""
    if risk.dist.name != "t":
        return risk.isf(p) if top else risk.ppf(p)
    (v,), tails = risk.args, 2 * np.minimum(p, 1 - p)
    with np.errstate(divide="ignore"):
        ratio = special.betainccinv(0.5, v / 2, tails) / special.betaincinv(v / 2, 0.5, tails)
    return np.sign(0.5 - p if top else p - 0.5) * np.sqrt(v * ratio)
