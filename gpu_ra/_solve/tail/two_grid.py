"""The classical range of the rearrangement algorithm. Its outer end is not a bound."""

from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.tasks import Task
from gpu_ra._problem.measures.var import Quantiles
from gpu_ra._problem.problem import Problem


def two_grid_range(run: Run, problem: Problem[Quantiles], n_rows: int) -> Task[tuple[float, float]]:
    worst, ends = problem.worst, []
    tail = (problem.measure if worst else problem.measure.mirrored()).tail
    for inner in (True, False):
        sorted_columns = GridColumns(
            problem.portfolio, tail.grid(inner, mirrored=not worst), n_rows
        )
        name, store = (
            f"{tail.key(not worst)}, {inner=}",
            run.store(sorted_columns, sorted_columns.source),
        )
        store = (
            yield from best_descent(run, name, store, Goal("min" if worst else "max"), 1)
        ).store
        moments = store.engine.moments(store.sums)
        ends.append(moments.least if worst else moments.greatest)
    return min(ends), max(ends)
