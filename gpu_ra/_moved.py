"""The names under which released pickles know our classes, for modules that have since moved."""

import importlib
import sys
import types

_LAWS = {
    "empirical": "atoms curve samples",
    "parametric": "families inverted scipy_law",
    "numerical": "functions",
    "composite": "derived enclosed logarithm pieces",
}
_MOVED = {
    "_measures.api": "_api.measures",
    "_measures.closed_forms": "_api.closed_forms",
    "_measures.risk_table": "_api.risk_table",
    "_measures.spread": "_api.spread",
    "_laws.actuarial": "_laws.composite.actuarial",
    "_laws.quadrature": "_numerics.quadrature",
    "_shelf": "_io.spill",
} | {f"_laws.{x}": f"_laws.{group}.{x}" for group, names in _LAWS.items() for x in names.split()}


def register() -> None:
    sys.modules["gpu_ra._measures"] = types.ModuleType("gpu_ra._measures")
    for old, new in _MOVED.items():
        sys.modules[f"gpu_ra.{old}"] = importlib.import_module(f"gpu_ra.{new}")
