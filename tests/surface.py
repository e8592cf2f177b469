"""The public surface as plain data: names, parameters, attributes and flags.

``python -m tests.surface`` prints it, which is how a release is pinned in tests/released.
"""

import argparse
import inspect
import json
import typing

from scipy import stats

import gpu_ra as ra
from gpu_ra import plot
from gpu_ra._cli.main import _parser


def results():
    """One object of each public class, and of each class that only a function gives out."""
    pair, three = [[1, 2], [2, 4]], [stats.expon()] * 3
    bound, opposed = ra.worst_var(three, 0.9, n_rows=8), ra.countermonotonic_sum(pair)
    parts = opposed.decompose_tvar(0.5)
    return {
        "Bound": bound,
        "Stage": bound.stages[0],
        "QuantileMatrix": bound.coupling,
        "RiskTable": ra.risk_table(pair, 0.5),
        "Rearrangement": ra.rearrange(pair),
        "Mixability": ra.check_mixability(pair, n_rows=8),
        "Marginal": ra.negate([1]),
        "Risks": ra.Risks(),
        "Job": ra.Job(print),
        "JobFailure": ra.run_batch([lambda: 1 / 0])[0],
        "Limit": ra.convolution_bound(pair, 0.5),
        "Limits": ra.tvar_bounds(pair, 0.5),
        "identical_var_bounds": ra.identical_var_bounds(three[0], 3, 0.9),
        "OrderCheck": ra.check_stochastic_order(*pair),
        "OrderTest": ra.barrett_donald_test(*pair),
        "SpreadReduction": ra.spread_reduction(pair, 0.5),
        "Decomposition": parts,
        "Term": parts.terms[0],
        "Crossing": ra.countermonotonic_sum([[0, 4], [0, 1]]).crossings(2)[0],
        "comonotonic_sum": ra.comonotonic_sum(pair),
        "countermonotonic_sum": opposed,
        "independent_sum": ra.independent_sum(pair),
        "directional_sum": ra.directional_sum(pair),
        "directional_coupling": ra.directional_coupling(*pair),
        "convex_lower_bound": ra.convex_lower_bound(three),
    }


def parameters(function):
    """Each parameter's name, its place if it has one, and its default."""
    found = []
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        if given.kind == given.VAR_KEYWORD and typing.get_args(given.annotation):
            keys = sorted(typing.get_args(given.annotation)[0].__optional_keys__)
            found += [[key, None, "option"] for key in keys]
        else:
            default = "required" if given.default is given.empty else repr(given.default)
            named = given.kind in (given.KEYWORD_ONLY, given.VAR_KEYWORD)
            found.append([given.name, None if named else place, default])
    return found


def surface():
    calls = {name: getattr(ra, name) for name in ra.__all__}
    calls |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
    for kind, result in results().items():
        members = (name for name in dir(result) if not name.startswith("_"))
        calls |= {f"{kind}.{name}": getattr(result, name) for name in members}
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "names": {
            name: parameters(call) if inspect.isfunction(call) or inspect.ismethod(call) else []
            for name, call in calls.items()
        },
        "flags": {
            name: {
                flag: [action.nargs, sorted(action.choices or ()), action.required]
                for action in command._actions
                for flag in action.option_strings
            }
            for name, command in commands.choices.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(surface()))
