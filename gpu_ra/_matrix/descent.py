"""The rearrangement algorithm: sweep the columns until it stops paying."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_ra._engine.contract import Key, Moments
from gpu_ra._engine.rows import mean_of_greatest
from gpu_ra._matrix import blocks, tiles
from gpu_ra._matrix.checkpoint import Descent
from gpu_ra._matrix.cuts import Aim
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import SortedColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Sweeps, Task, together
from gpu_ra._types import EPSILON, Integers

Score = Callable[[Store], float]
#: Each objective as a score, of which less is better.
OBJECTIVES: dict[str, Callable[[Moments], float]] = {
    "variance": lambda moments: moments.variance,
    "min": lambda moments: -moments.least,
    "max": lambda moments: moments.greatest,
}
HALTED = "halted"
_MAX_SWEEPS = 1000
_FIRST_CELLS, _CELLS_AT_ONCE = 2**21, 2**26  # of restarts that run together: at first, and at most


@dataclass(frozen=True)
class Goal:
    """What a descent lowers, and when it may stop."""

    objective: str
    #: A score of the row sums, in place of the objective's own.
    score: Score | None = None
    #: No arrangement can score under this.
    floor: float = -math.inf
    #: A score at which to stop at once.
    enough: float = -math.inf
    #: Stop when a round gains no more than this share of the way to the floor...
    patience: float = 0.0
    #: ...or no more than this amount...
    least_gain: float = 0.0
    #: ...and, if set, the variance has stopped falling too, for with ties a score moves in jumps.
    thorough: bool = False
    least_evening: float = 1e-9  #: the share of the variance by which it counts as falling
    method: str = "column"
    sweeps_per_round: int = 1
    #: Arranges the first start in place of a shuffle, and says whether it could.
    first_start: Callable[[Store], bool] | None = None
    #: Told of the score after each round.
    watch: Callable[[float], None] | None = None

    @property
    def aim(self) -> Aim:
        if self.objective == "variance":
            return Aim()
        return Aim(self.floor, True) if self.objective == "max" else Aim(-self.floor)

    def judge(self, store: Store) -> tuple[float, float]:
        """The score, and the variance."""
        moments = store.engine.moments(store.sums)
        if self.score is None:
            return OBJECTIVES[self.objective](moments), moments.variance
        return store.ring.agree(self.score(store)), moments.variance


def tail_score(share: float, top: bool) -> Score:
    """The mean of the greatest ``share`` of the sums, or else minus that of the least."""

    def score(store: Store) -> float:
        oriented = store.sums if top else store.engine.xp.negative(store.sums)
        return mean_of_greatest(store.engine, oriented, share)

    return score


class Outcome(NamedTuple):
    store: Store
    descent: Descent

    @property
    def score(self) -> float:
        return self.descent.scores[-1]


def descend(
    run: Run, name: str, store: Store, goal: Goal, start: Callable[[Store], None] | int
) -> Task[Outcome]:
    """Improve the arrangement that ``start`` sets. The final score is from fresh row sums.

    Given a seed in its place, a large matrix starts in tiles, and a small one is shuffled.
    """
    store.key = Key.up_to(store.magnitude, fine=goal.objective == "variance")
    descent = run.follow(name, store)
    max_sweeps = run.settings.max_sweeps or _MAX_SWEEPS
    if descent.stop_reason == HALTED:
        descent.stop_reason = ""
    if descent.scores and descent.stop_reason:
        store.recheck()  # a proof never rests on sums that were read from a file
    elif not descent.scores:
        yield from _start(run, store, goal, start, descent)
        if descent.sweeps:
            descent.stop_reason = _stop_reason(descent, goal, max_sweeps, first=True) or (
                run.halted(descending=True) and HALTED
            )
    variances = store.table_variances()[store.source] if goal.method == "block" else None
    while not descent.stop_reason:
        n_sweeps = min(goal.sweeps_per_round, max_sweeps - descent.sweeps)
        yield [Sweeps(store, n_sweeps)]
        descent.sweeps += n_sweeps
        if fresh := variances is not None or _may_have_drifted(store, goal, descent):
            store.resum()
        if variances is not None:
            rng = np.random.default_rng([run.settings.seed, descent.sweeps])
            score = goal.judge(store)[0]
            for group in blocks.groups(variances, rng):
                score = blocks.block_step(store, group, lambda: goal.judge(store)[0], score)
            store.resum()
        _record(descent, goal, store)
        if goal.watch:
            goal.watch(descent.scores[-1])
        descent.stop_reason = _stop_reason(descent, goal, max_sweeps) or (
            run.halted(descending=True) and HALTED
        )
        if descent.stop_reason and not fresh:
            store.resum()
            descent.scores[-1], descent.variances[-1] = goal.judge(store)
    store.rest()
    return Outcome(store, descent)


def _start(
    run: Run, store: Store, goal: Goal, start: Callable[[Store], None] | int, descent: Descent
) -> Task[None]:
    """Tiles are never whole before their sweep, so its score stands for their start's too."""
    if not isinstance(start, int):
        start(store)
    elif not (start == run.settings.seed and goal.first_start and goal.first_start(store)):
        if tiles.suit(store.n_rows, store.n_columns):
            most = 1 if goal.thorough else run.settings.max_sweeps or _MAX_SWEEPS
            descent.sweeps = store.tile(goal.aim, start, most)
            yield [Sweeps(store, descent.sweeps, tiled=True)]
            _record(descent, goal, store)
        else:
            store.shuffle(start)
    _record(descent, goal, store)


def best_descent(run: Run, name: str, first: Store, goal: Goal, restarts: int) -> Task[Outcome]:
    """The best of several descents from random starts, on matrices like ``first``."""
    sorted_columns: SortedColumns = first.held_columns()
    source: Integers = first.source
    engine, cells = first.engine, first.n_rows * first.n_columns
    at_once = 1 if run.settings.memory_limit else max(1, _CELLS_AT_ONCE // cells)
    unused = [first]
    del first

    def restart(k: int) -> Task[Outcome]:
        store = unused.pop() if unused else run.store(sorted_columns, source, engine)
        seed = run.settings.seed + k * 0x632BE59BD9B4E019
        return descend(run, f"{name}, start {k}", store, goal, seed)

    best, stop = list[Outcome](), 0
    while (start := stop) < restarts:
        # The batches grow by a quarter, so that the last overruns a time limit by no more.
        stop = min(
            start + min(at_once, max(_FIRST_CELLS // (cells + 2**12), start // 4, 1)), restarts
        )
        best += yield from together(map(restart, range(start, stop)))
        best = [min(best, key=lambda outcome: outcome.score)]
        if run.halted(descending=True):
            break
    return best[0]


def _record(descent: Descent, goal: Goal, store: Store) -> None:
    score, variance = goal.judge(store)
    descent.scores.append(score)
    descent.variances.append(variance)


def _stop_reason(descent: Descent, goal: Goal, max_sweeps: int, first: bool = False) -> str:
    *earlier, score = descent.scores
    if score <= max(goal.enough, goal.floor):
        return "target reached"
    least_gain = goal.patience * (score - goal.floor) if math.isfinite(goal.floor) else 0.0
    gaining = min(earlier) - score > max(least_gain, goal.least_gain)
    evening = descent.variances[-1] < (1 - goal.least_evening) * min(descent.variances[:-1])
    if not (gaining or first or (goal.thorough and evening)):
        return "no further gain"
    return "max_sweeps" if descent.sweeps >= max_sweeps else ""


def _may_have_drifted(store: Store, goal: Goal, descent: Descent) -> bool:
    """A row that once held a huge value keeps that value's rounding error until it is re-added."""
    if goal.objective == "variance":
        resolution = math.sqrt(descent.variances[-1])
    elif math.isfinite(goal.floor):
        resolution = descent.scores[-1] - goal.floor
    else:
        last_gain = np.append(math.inf, -np.diff(descent.scores))[-1]
        resolution = max(1e-6 * abs(descent.scores[-1]), last_gain)
    return 4 * EPSILON * store.magnitude > 1e-3 * resolution
