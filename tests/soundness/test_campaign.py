"""The campaign: a slice of it with the quick tests, and all of it with ``make test-soundness``."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest

import gpu_ra as ra
from gpu_ra._bounds.end import ContradictionError, Source
from gpu_ra._solve.bracket import Bracket
from tests.soundness.audit import Audit
from tests.soundness.trials import TRIALS, sample

#: What ``verify`` says that it does not cover.
UNCHECKED = {Source.ORDERED, Source.INFINITE}


def run_trial(number, seed, spoil=None):
    """The checks made, the sources that set an end, and those whose evidence was verified."""
    audit, sources, move = Audit(), Counter(), Bracket._move

    def watched(bracket, side, end):
        moved = move(bracket, side, spoil(side, end) if spoil else end)
        sources[end.source] += moved
        sources[Source.SUPPORT] += moved and end.route().endswith("support")  # only ever inside
        return moved

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rtol was not met|level .* is beyond|this grid of")
        patch.setattr(Bracket, "_move", watched)
        list(TRIALS)[number](np.random.default_rng([number, seed]), audit)
    return audit.n_checks, +sources, audit.verified


def runs(full):
    return [(k, seed) for k, counts in enumerate(TRIALS.values()) for seed in range(counts[full])]


@cache
def quick():
    return {run: run_trial(*run) for run in runs(full=False)}


def test_a_slice_reaches_every_route():
    assert (
        set(Source) - {source for _, sources, _ in quick().values() for source in sources} == set()
    )


@pytest.mark.soundness
def test_the_whole_campaign():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        counts, sources, verified = zip(
            *pool.map(run_trial, *zip(*runs(True), strict=True)), strict=True
        )
    print(f"{sum(counts):,} checks; ends set:", dict(sum(sources, Counter())))
    assert sum(counts) >= 20_000
    assert set(Source) - set(sum(sources, Counter())) == set()
    assert set(Source) - UNCHECKED - set(sum(verified, Counter())) == set()


@pytest.mark.soundness
@pytest.mark.parametrize("source", sorted(set(Source) - {Source.INFINITE, Source.SUPPORT}))
def test_the_campaign_notices_a_proof_that_is_three_percent_wrong(source):
    def spoil(side, end):
        wrong = 0.03 * (abs(end.value) or 1) * (1 - 2 * side) if np.isfinite(end.value) else 0
        return end._replace(value=end.value + wrong) if end.source is source else end

    def spoilt():
        for run, (_, sources, _) in quick().items():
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
