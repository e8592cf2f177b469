"""What a caller may give as one marginal, and the law that it stands for."""

from typing import Any

import numpy as np

from gpu_ra._checks import check_values, naming
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law, built_from
from gpu_ra._laws.numerical.functions import QuantileFunction
from gpu_ra._laws.parametric.from_scipy import from_frozen, from_variable
from gpu_ra._model.labels import side_by_side
from gpu_ra._types import Floats, OneMarginal

_KINDS = "a frozen SciPy distribution, a SciPy random variable, a quantile function or a 1-D sample"


class Marginal:
    """A marginal that the library made. It can stand wherever a marginal can.

    >>> from scipy import stats
    >>> float(negate(stats.uniform(0, 10)).quantile(0.25))
    -7.5
    """

    def __init__(self, law: Law) -> None:
        self._law = law

    def quantile(self, p: Any) -> Any:
        """The lower quantile at each probability."""
        p = check_values(p)
        if ((p < 0) | (p > 1)).any():
            raise ValueError("p must lie between 0 and 1")
        return self._law.uncut().quantile(p)[()]

    def cdf(self, x: Any) -> Any:
        """P(X ≤ x) at each x."""
        return np.asarray(self._law.beyond(check_values(x)))[()]

    def __repr__(self) -> str:
        return f"Marginal({self._law.description})"


def negate(marginal: OneMarginal) -> Marginal:
    """The marginal of -X, so that a sum can hold liabilities against assets.

    >>> float(negate([1, 2, 3]).quantile(1.0))
    -1.0
    """
    with naming("marginal"):
        return Marginal(built_from(lambda law: law.negated(), [as_law(marginal)]))


def discrete(values: Any, weights: Any) -> Marginal:
    """A marginal with weighted atoms. The weights are scaled to sum to 1.

    >>> float(discrete([0, 10], [9, 1]).cdf(5))
    0.9
    """
    values, weights = side_by_side(values=values, weights=weights)
    with naming("values"):
        values = check_values(values)
    return Marginal(Atoms(values, check_weights(weights, values.shape, "value")))


def check_weights(given: Any, shape: tuple[int, ...], of: str) -> Floats:
    with naming("weights"):
        weights = check_values(given)
        if weights.shape != shape or weights.ndim != 1:
            raise ValueError(f"there must be one for each {of}, in one dimension")
        if (weights < 0).any() or not weights.any():
            raise ValueError("none may be negative, and one must be positive")
    return weights


def as_law(marginal: Any) -> Law:
    """The law of one marginal. A sample is listed as atoms, the form that laws are built from."""
    if isinstance(marginal, Law):
        return marginal
    if is_sample(marginal):
        return Atoms(as_sample(marginal))
    if hasattr(marginal, "dist") and hasattr(marginal, "kwds"):
        return from_frozen(marginal)
    if isinstance(law := getattr(marginal, "_law", None), Law):
        return law
    if hasattr(marginal, "freeze"):
        if marginal.numargs:
            raise TypeError(f"{marginal.name} needs its parameters: call it with {marginal.shapes}")
        return from_frozen(marginal.freeze())
    if hasattr(marginal, "icdf") and not isinstance(marginal, type):
        return from_variable(marginal)
    if callable(function := getattr(marginal, "ppf", marginal)):
        owner = getattr(function, "__self__", None)
        if hasattr(owner, "support") and function.__name__ in ("ppf", "icdf"):
            return as_law(owner)
        return QuantileFunction(function)
    raise TypeError(f"a marginal must be {_KINDS}, not {type(marginal).__name__}")


def is_sample(marginal: Any) -> bool:
    arrays = hasattr(marginal, "__array__") or hasattr(marginal, "__dlpack__")
    return arrays or isinstance(marginal, list | tuple | range)


def as_sample(data: Any) -> Floats:
    with naming("sample"):
        values = check_values(data)
    if values.ndim != 1:
        raise ValueError(f"a sample must have one dimension, not shape {values.shape}")
    return values
