"""What is asked of every bound in the campaign."""

import math
from collections import Counter

import numpy as np

import gpu_ra as ra

_TOTALS = {"sum": np.sum, "product": np.prod, "max": np.max, "min": np.min}
_CELLS = 2**21  # a larger coupling is left unbuilt


class Audit:
    """Counts its checks, and the arguments that the checker accepted."""

    def __init__(self):
        self.n_checks, self.verified = 0, Counter()

    def check(self, holds, *context):
        self.n_checks += 1
        assert holds, context

    def __call__(self, bound, marginals, truth=None, samples=None, slack=1e-11):
        """``samples`` are the marginals again, if the coupling can be set against them.

        Without ``marginals`` the bound is not verified.
        """
        self.check(bound.lower <= bound.value <= bound.upper, bound)
        if truth is not None:
            margin = slack * (1 + abs(truth)) if math.isfinite(truth) else 0
            self.check(bound.lower - margin <= truth <= bound.upper + margin, bound, float(truth))
        if bound.converged and not bound.lower <= 0 <= bound.upper and bound.lower != bound.upper:
            rtol = bound.record["options"].get("rtol", 1e-3)
            self.check(bound.upper - bound.lower <= rtol * abs(bound.value), bound)
        if marginals is not None and is_covered(bound):
            found = ra.verify(bound, marginals)
            self.check(
                found.lower <= found.upper or math.isclose(found.lower, found.upper, abs_tol=1e-9),
                bound,
                found,
            )
            self.verified.update(part for route in found.sources for part in route.split(" of "))
        is_sampled = "independent" in bound.parameters  # its rows are only nearly independent
        if (
            bound.coupling is not None
            and not is_sampled
            and math.prod(bound.coupling.shape) <= _CELLS
        ):
            self.coupling(bound, samples)
        return bound

    def overlap(self, *bounds):
        slack = 1e-12 * max(abs(bound.value) for bound in bounds)
        self.check(max(b.lower for b in bounds) <= min(b.upper for b in bounds) + slack, bounds)

    def meets(self, bound, least, most):
        """For a true value that is itself known only between two figures."""
        slack = 1e-7 * (1 + abs(most))
        self.check(bound.lower <= most + slack and least - slack <= bound.upper, bound, least, most)

    def coupling(self, bound, samples):
        """It has the marginals, as nearly as its rows can, and it attains the inner end."""
        given, rows, worst = bound.parameters, bound.scenarios(), bound.measure.startswith("worst")
        ranged = 0 < given.get("p", 0) < given.get("q", 1) < 1
        if not (ranged or bound.measure.endswith(("_var", "probability"))):
            return self.means(bound, rows, samples)
        whole = (
            given.keys() & {"max_variance", "states", "trusted", "doubted"}
            or "observed" in bound.record["sources"][not worst]
        )
        whole = whole or given.get("aggregate") in ("max", "min")
        sign = 1 if worst else -1
        totals = np.sort(sign * _TOTALS[given.get("aggregate", "sum")](rows, axis=1))
        inner, slack = bound.lower if worst else bound.upper, 1e-9 * abs(rows).max()
        if "threshold" in given:
            mass = inner if worst else 1 - inner
            least = sign * given["threshold"]
        else:
            mass = (
                1 - given.get("level", given.get("p"))
                if worst
                else given.get("level", given.get("q"))
            )
            least = sign * inner
        if whole or not mass:  # one row may be lost to a mass that is no whole number of rows
            totals = totals[totals.size - max(math.floor(mass * totals.size + 1e-6), 0) :]
        if "q" in given and totals.size:
            count = (given["q"] - given["p"]) / mass * totals.size
            totals = np.array([totals @ np.clip(count - np.arange(totals.size), 0, 1) / count])
        if "Cantelli" not in bound.record["sources"][not worst]:
            self.check((totals >= least - slack).all(), bound, totals[:1])
        if "max_variance" in given and "aggregate" not in given:
            self.check(rows.sum(axis=1).var() <= given["max_variance"] * (1 + 1e-6) + slack, bound)
        for column, sample in zip(sign * rows.T, samples or (), strict=False):
            cells = (1.0 if whole else mass) * np.arange(len(column) + 1) / len(column)
            values, column = np.sort(sign * np.asarray(sample))[::-1], np.sort(column)[::-1]
            first = values[np.floor(cells[:-1] * values.size - 1e-6).astype(int).clip(0)]
            last = values[
                np.floor(cells[1:] * values.size + 1e-6).astype(int).clip(max=values.size - 1)
            ]
            self.check(((last - slack <= column) & (column <= first + slack)).all(), bound)
        return None

    def means(self, bound, rows, samples):
        """Cell means keep each risk's mean, and their sum lies under the coupling's."""
        if (
            samples
            and bound.record["sources"][1] == "cells"
            and len(rows) % math.lcm(*map(len, samples)) == 0
        ):
            self.check(np.allclose(rows.mean(axis=0), [np.mean(x) for x in samples]), bound)
            totals = np.sort(rows.sum(axis=1))[::-1]
            if bound.measure == "min_variance":
                self.check(totals.var() <= bound.upper + 1e-9 * (totals**2).max(), bound)
            elif bound.measure == "best_es":
                count = (1 - bound.parameters["level"]) * totals.size
                shortfall = totals @ np.clip(count - np.arange(totals.size), 0, 1) / count
                self.check(shortfall <= bound.upper + 1e-9 * abs(totals).max(), bound)


def is_covered(bound):
    sources = " ".join(bound.record["sources"])
    if bound.measure.endswith("expectation") or "ordered" in bound.parameters:
        return False
    return not ("enclosure" in sources and "variance" in bound.measure)
