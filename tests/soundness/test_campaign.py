"""The campaign: a slice of it with the quick tests, and all of it with ``make test-soundness``."""

import pkgutil
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from inspect import isabstract
from multiprocessing import get_context

import numpy as np
import pytest

import gpu_ra as ra
from gpu_ra._bounds.end import ContradictionError, Source
from gpu_ra._laws.law import Law
from gpu_ra._solve.bracket import Bracket
from gpu_ra._solve.convex import zooming
from tests.soundness.audit import Audit
from tests.soundness.trials import TRIALS, sample

#: What ``verify`` says that it does not cover.
UNCHECKED = {Source.ORDERED}
#: Sizes from which other code is chosen. Odd seeds run with these, and so as if they were large.
LOWERED = {
    "_laws.empirical.ranking": {
        "_SELECTED_CELLS": 0,
        "_LEAST_SIZE": 2,
        "_TILE_CELLS": 64,
        "_LEAST_TILE_ROWS": 16,
    },
    "_laws.empirical.atoms": {"_STACKED_ATOMS": 100},
    "_laws.numerical.integrals": {"_LEAST_LAWS": 2},
    "_matrix.grids": {"_FITTED_CELLS": 1, "_MANY_LAWS": 1},
    "_proofs.allocation": {"_MANY_LAWS": 1},
    "_proofs.convolution": {"_SPLIT_LAWS": 2},
    "_solve.convex.zooming": {"FIRST_ROWS": 2**6, "_MANY_RISKS": 2},
    "_solve.tail.grid": {"_MANY_RISKS": 2},
}
_EXPECTED = (
    "rtol was not met|level .* is beyond|this grid of|these .* rows miss|.* the last point of"
    "|with independent blocks"
)


@cache
def classes_of_law():
    for module in pkgutil.walk_packages(ra.__path__, "gpu_ra."):
        if module.name.startswith(("gpu_ra._laws", "gpu_ra._sums")):
            import_module(module.name)
    found = [Law]
    for kind in found:
        found += [x for x in kind.__subclasses__() if x.__module__.startswith("gpu_ra")]
    return [kind for kind in found if not isabstract(kind)]


def watching(reached, function, names):
    def watched(*given, **named):
        reached.update(names(given[0]))
        return function(*given, **named)

    return watched


def name_of(kind):
    return f"{kind.__module__}.{kind.__name__}"


@cache
def names_of(kind):
    return [name_of(own) for own in kind.__mro__]


def run_trial(number, seed, spoil=None):
    """The checks made, the sources that set an end, those that were verified, and the code met."""
    audit, sources, move, reached = Audit(), Counter(), Bracket._move, set()

    def watched(bracket, side, end):
        moved = move(bracket, side, spoil(side, end) if spoil else end)
        sources[end.source] += moved
        sources[Source.SUPPORT] += moved and end.route().endswith("support")  # only ever inside
        return moved

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _EXPECTED)
        patch.setattr(Bracket, "_move", watched)
        patch.setattr(zooming, "zoom", watching(reached, zooming.zoom, lambda _: ["zoom"]))
        for kind in classes_of_law():
            own = watching(reached, kind.quantile, lambda law: names_of(type(law)))
            patch.setattr(kind, "quantile", own)
        for module, sizes in LOWERED.items() if seed % 2 else ():
            for name, size in sizes.items():
                patch.setattr(f"gpu_ra.{module}.{name}", size)
        list(TRIALS)[number](np.random.default_rng([number, seed]), audit)
    return audit.n_checks, +sources, audit.verified, reached


def runs(full):
    return [(k, seed) for k, counts in enumerate(TRIALS.values()) for seed in range(counts[full])]


@cache
def quick():
    return {run: run_trial(*run) for run in runs(full=False)}


def test_a_slice_reaches_every_route_and_every_class_of_law():
    _, sources, _, reached = zip(*quick().values(), strict=True)
    assert set(Source).difference(*sources) == set()
    assert {"zoom", *map(name_of, classes_of_law())}.difference(*reached) == set()


@pytest.mark.soundness
def test_the_whole_campaign():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        counts, sources, verified, _ = zip(
            *pool.map(run_trial, *zip(*runs(True), strict=True)), strict=True
        )
    print(f"{sum(counts):,} checks; ends set:", dict(sum(sources, Counter())))
    assert sum(counts) >= 20_000
    assert set(Source) - set(sum(sources, Counter())) == set()
    assert set(Source) - UNCHECKED - set(sum(verified, Counter())) == set()


@pytest.mark.soundness
@pytest.mark.parametrize("source", sorted(set(Source) - {Source.INFINITE, Source.SUPPORT}))
def test_the_campaign_notices_a_proof_that_is_three_thousandths_wrong(source):
    def spoil(side, end):
        wrong = 0.003 * (abs(end.value) or 1) * (1 - 2 * side) if np.isfinite(end.value) else 0
        return end._replace(value=end.value + wrong) if end.source is source else end

    def spoilt():
        for run, (_, sources, *_) in quick().items():
            if source in sources:
                run_trial(*run, spoil)

    with pytest.raises(
        (ContradictionError, AssertionError, ValueError), match="above the|not supported|proven in"
    ):
        spoilt()


def test_a_pool_gives_what_this_process_gives(rng):
    tables = [np.column_stack([sample(rng, 200) for _ in range(n)]) for n in (1, 2, 3)]
    jobs = [ra.Job(ra.worst_var, table, 0.95, rtol=0.05, backend="numpy") for table in tables]
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        sent = ra.run_batch(jobs, executor=pool)
    for table, job, bound in zip(tables, jobs, sent, strict=True):
        assert Audit()(bound, table, None, list(table.T)) == job()
