"""The names under which released pickles know our classes, where those have since changed."""

import importlib
import sys
import types

_LAWS = {
    "empirical": "atoms curve samples",
    "parametric": "families inverted scipy_law",
    "numerical": "functions",
    "composite": "derived enclosed logarithm pieces",
}
_MODULES = {
    "_measures.api": "_api.measures",
    "_measures.closed_forms": "_api.closed_forms",
    "_measures.risk_table": "_api.risk_table",
    "_measures.spread": "_api.spread",
    "_laws.actuarial": "_model.actuarial",
    "_laws.composite.actuarial": "_model.actuarial",
    "_laws.marginal": "_model.marginal",
    "_laws.states": "_model.states",
    "_laws.quadrature": "_numerics.quadrature",
    "_api.report": "_report.report",
    "_shelf": "_io.spill",
} | {f"_laws.{x}": f"_laws.{group}.{x}" for group, names in _LAWS.items() for x in names.split()}
_NAMES = {
    "_checks.ConvergenceWarning": "_warnings.ConvergenceWarning",
    "_checks.DataWarning": "_warnings.DataWarning",
    "_laws.composite.mixtures._Table": "_laws.composite.mixtures._Knots",
    "_laws.empirical.curve._Curve": "_laws.empirical.curve.Curve",
    "_laws.empirical.curve.exceedance_curve": "_model.actuarial.exceedance_curve",
}


def register() -> None:
    sys.modules["gpu_ra._measures"] = types.ModuleType("gpu_ra._measures")
    for old, new in _MODULES.items():
        sys.modules[f"gpu_ra.{old}"] = _module(new)
    for old, new in _NAMES.items():
        (was_in, old_name), (is_in, name) = old.rsplit(".", 1), new.rsplit(".", 1)
        setattr(_module(was_in), old_name, getattr(_module(is_in), name))


def _module(name: str) -> types.ModuleType:
    return importlib.import_module(f"gpu_ra.{name}")
