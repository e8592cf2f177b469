"""The NumPy-style description of each parameter, written once for all the calls that take it."""

import inspect
import textwrap
import typing
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_PARAMETERS = """
marginals : sequence, mapping, table or 2-D array
    One law or sample for each risk: SciPy distributions, quantile functions, 1-D samples, or
    what ``discrete``, ``compound`` and the like return. A table has one sample a column.
level : float or sequence of float
    Read as the decimal that was typed. Levels 0 and 1 give the essential infimum and supremum,
    or for ES at 0 the mean. A sequence is solved as one batch, and gives a list.
levels : float or sequence of float
    Each strictly between 0 and 1.
measure : {"var", "es"}
    Value at risk, or expected shortfall.
p : float
    The level at which the range starts, from 0.
q : float
    The level at which it ends, up to 1.
threshold : float
    A total. A sum of atoms that differs from it by rounding alone is on it.
attachment : float
    The total above which the cover pays.
limit : float
    The most that it pays. With ``math.inf`` the result cannot be verified.
f : callable
    A convex or concave function of the sum.
g : callable
    A concave function of the exceedance probability, from g(0) = 0 to g(1) = 1.
ordered : bool, default False
    For two marginals: consider only couplings with X ≤ Y.
two_grid : bool, default False
    Add the classical range of the rearrangement algorithm, which is no bound, as
    ``two_grid_range``.
rtol : float, default 1e-3
    The bracket's width, relative to the value. Missing it gives a ``ConvergenceWarning``.
atol : float, default 0
    A width that is narrow enough whatever the value, for values near 0.
time_limit : float, optional
    Seconds, after which the bracket proven so far is returned.
max_variance : float, optional
    Consider only couplings whose sum has at most this variance.
max_correlation : float, optional
    The same, with the variance that this correlation between every pair would give. It caps
    the total's variance, and not each pair.
factor : array_like or str, optional
    A label for each row of a table of samples, or the name of that column. The dependence
    within a label is unknown.
trusted : array_like, str or float, optional
    The rows of a table that are believed as joint outcomes: a mask, the name of a column, or a
    share nearest the centre.
doubted : float, optional
    The share of a table's probability that may be paired differently, with the marginals kept.
    At 0 the result is the table's own figure, and at 1 the bound from the marginals alone.
independent : sequence of sequences, optional
    Blocks of risks, by name or position, that are independent of each other. Nothing is known of
    the dependence within a block. Every risk must be in one.
groups : mapping, optional
    For each group's name, the names or positions of its columns. Their joint rows are believed,
    and the dependence between groups is unknown. ``marginals`` may also be a dict of tables.
aggregate : {"sum", "product", "max", "min"}, default "sum"
    The total, for VaR and tail probabilities.
n_rows : int, optional
    A fixed grid, in place of one that grows until ``rtol`` is met.
max_sweeps : int, default 1000
    For each start on each grid.
restarts : int, default 1
    Random starts on each grid, of which the best is kept.
method : {"column", "block"}, optional
    "block" also moves groups of columns. This and the last three ask for a rearrangement, and
    so turn off the lower end by theorem.
backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
    One that is asked for by name runs, or raises ``BackendError``.
rng : int, numpy.random.Generator or None, default 0
    The seed of the random starts. ``None`` takes a fresh one.
progress : bool, default False
    Show a progress bar on standard error.
memory_limit : int or str, optional
    Bytes, or a size such as "8GB". A larger matrix is streamed.
checkpoint : path, optional
    Save progress here, and resume from it.
comm : mpi4py communicator, optional
    Share one matrix among its ranks, which must all make the same call.
"""
_RETURNS = {
    "Bound": """Bound
    ``lower`` and ``upper`` hold the true value, and ``verify`` checks that they do. ``coupling``
    is the dependence behind the end that is attained.""",
    "RiskTable": """RiskTable
    For each level, the best and worst case as a ``Bound``, and the comonotonic value.""",
}


def documented(function: F) -> F:
    """Put Parameters and Returns before a docstring's example."""
    if function.__doc__ is None:  # Python was told to drop them
        return function
    parameters = inspect.signature(function).parameters
    (options,) = typing.get_args(parameters["options"].annotation)
    names, lines, wanted = {*parameters, *options.__optional_keys__}, [], False
    for line in _PARAMETERS.strip().splitlines():
        wanted = wanted if line.startswith(" ") else line.split()[0] in names
        lines += [line] * wanted
    returns = _RETURNS["RiskTable" if "levels" in names else "Bound"]
    summary, example = inspect.cleandoc(function.__doc__).split(">>>", 1)
    sections = "Parameters\n----------\n" + "\n".join(lines), f"Returns\n-------\n{returns}"
    text = summary + "\n\n".join([*sections, f"Examples\n--------\n>>>{example}"])
    function.__doc__ = textwrap.indent(text, "    ").lstrip() + "\n"
    return function
