"""``verify``: hand a bound's evidence, and the marginals' quantile functions, to the checker."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from gpu_ra._bounds import certificate
from gpu_ra._bounds.bound import Bound
from gpu_ra._checks import check_values
from gpu_ra._io import export
from gpu_ra._laws import joint
from gpu_ra._laws.composite.enclosed import Enclosed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.groups import grouped
from gpu_ra._laws.law import Law
from gpu_ra._laws.listing import Listing
from gpu_ra._laws.numerical.functions import QuantileFunction
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.parametric.scipy_law import SciPyLaw
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._laws.states import States, unpacked
from gpu_ra._matrix.matrix import internals
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._problem.measures.var import depths_read
from gpu_ra._problem.tail import Tail
from gpu_ra._types import Floats, Marginals, PathLike

TOLERANCE, EXACT_TOLERANCE = 1e-3, 1e-9
#: Each attempt's accuracy, and whether it may go beyond monotonicity.
_EFFORTS = ((3e-4, False), (3e-3, True), (1e-4, True), (1e-5, True))
_MANY_LAWS = 500  # for more, monotonicity alone would take longer than the search did
_LARGEST = 1e150


@dataclass(frozen=True, repr=False)
class Verification(export.Tabular):
    """The result of ``verify``."""

    lower: float  #: the ends that the evidence proves, for the marginals that were given
    upper: float
    sources: tuple[str, str]  #: the argument behind each, as docs/methods.md names it
    assumptions: tuple[str, ...]  #: what the checker took on trust

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"sources": list(self.sources), "assumptions": list(self.assumptions)}

    def __repr__(self) -> str:
        table = export.text_table(*export.as_table(self._rows()))
        return "\n".join([table, *(f"assumed: {text}" for text in self.assumptions)])

    def _rows(self) -> list[dict[str, Any]]:
        ends = zip(("lower", "upper"), (self.lower, self.upper), self.sources, strict=True)
        return [{"end": end, "verified": value, "by": source} for end, value, source in ends]


def verify(bound: Bound | PathLike, marginals: Marginals) -> Verification:
    """Recompute both ends of a bound from its evidence, with code that shares nothing with ours.

    Parameters
    ----------
    bound : Bound or path
        A result, or the file that its ``save`` wrote.
    marginals : sequence, mapping, table, 2-D array or states
        The laws to check it against. Named risks are matched by name.

    Returns
    -------
    Verification
        ``lower`` and ``upper``, within 0.1% of the claimed ends, or 1e-9 for samples and atoms;
        and the ``assumptions`` that were made.

    Raises
    ------
    ValueError
        If an end is not supported, naming it and the step; or if the checker does not cover it.

    Examples
    --------
    >>> from gpu_ra import worst_var
    >>> risks = [[1, 2, 3, 4], [0, 0, 10, 20], [0, 1, 1, 5]]
    >>> verify(worst_var(risks, 0.5), risks).upper
    19.0
    """
    from gpu_ra._checker import ends, risks

    if isinstance(bound, str | os.PathLike):
        bound = Bound.load(bound)
    if not isinstance(bound, Bound):
        raise TypeError(f"bound must be a Bound or the path of one, not {type(bound).__name__}")
    if bound._evidence is None:
        raise ValueError(
            f"this result of gpu_ra {bound.record['version']} has no evidence; run it again"
        )
    if bound.measure.endswith("expectation") or bound.parameters.get("ordered"):
        what = "ordered=True" if bound.parameters.get("ordered") else bound.measure
        raise ValueError(f"verify does not cover {what}, so this result is not checked")
    evidence = certificate.plain(bound._evidence, lambda: internals(bound._matrix())[0])
    assumed, found, failures = set[str](), [], []
    with np.errstate(all="ignore"):
        question = _question(bound, marginals, evidence, assumed)
        many = (
            len({risk for _, own in question.states for risk in own if not risk.edges}) > _MANY_LAWS
        )
        efforts = _EFFORTS[:1] if question.exact else _EFFORTS[many:]
        for upper, name in ((False, "lower"), (True, "upper")):
            claim, sign = getattr(bound, name), 1 if upper else -1
            for accuracy, smooth in efforts:
                effort = replace(question.effort, accuracy=accuracy, smooth=smooth, assumed=set())
                try:
                    value = ends.end(question._replace(effort=effort), upper, evidence[name])
                    slack = _slack(question, claim)
                    step = f"{bound.record['sources'][upper]}: the evidence gives {value:.9g}"
                    risks.need(value == claim or sign * (value - claim) <= slack, step)
                except risks.Unsupported as error:
                    failure = f"the {name} end, {claim:.9g}, is not supported. {error}"
                else:
                    found.append(value if abs(value - claim) <= slack else claim)
                    assumed |= effort.assumed
                    break
            else:
                failures.append(failure)
    if failures:
        raise ValueError("; and ".join(failures))
    lower_source, upper_source = bound.record["sources"]
    return Verification(
        found[0] + 0.0, found[1] + 0.0, (lower_source, upper_source), tuple(sorted(assumed))
    )


def _slack(question: Any, claim: float) -> float:
    """A value near 0 is judged against the size of the risks."""
    size = (
        question.size
        if question.depths
        else 1e-6
        if question.threshold is not None
        else question.size**2
    )
    if question.exact:
        return float(EXACT_TOLERANCE * (abs(claim) + size) + 1e-14) if math.isfinite(claim) else 0.0
    return float(TOLERANCE * max(abs(claim), 1e-3 * size)) if math.isfinite(claim) else 0.0


def _question(bound: Bound, marginals: Marginals, evidence: Any, assumed: set[str]) -> Any:
    from gpu_ra._checker import risks
    from gpu_ra._checker.question import Question, size_of

    given, items = bound.parameters, list[Any]()
    if isinstance(marginals, States):
        portfolios = [(state.weight, state.portfolio) for state in unpacked(marginals)[0]]
    else:
        if groups := bound.record.get("groups"):
            columns = tuple(name for names in groups.values() for name in names)
            aggregate = given.get("aggregate", "sum")
            totals: Any = grouped(marginals, None, aggregate)
            totals = totals or grouped(_listing(marginals, columns), groups, aggregate)
            marginals = totals
        listing = _listing(marginals, bound.names)
        portfolios, items = [(1.0, Portfolio.of(listing, top=1.0))], listing.items
    if (n_risks := portfolios[0][1].n_risks) != len(bound.names):
        raise ValueError(f"the bound is for {len(bound.names):,} risks, and {n_risks:,} were given")
    table = cache(lambda: np.array([check_values(column) for column in items]))
    if "states" in evidence:
        rows = np.concatenate([state["rows"] for state in evidence["states"]])
        if not items or not np.array_equal(np.sort(rows), np.arange(table().shape[1])):
            raise ValueError(f"the bound is for a table of {rows.size:,} rows")
        assumed.add("the rows have the labels, and the trust, that the result records")
        portfolios = []
        for state in evidence["states"]:
            own = table()[:, state["rows"]]
            portfolios.append(
                (
                    own.shape[1] / rows.size,
                    Portfolio.of([own.sum(axis=0)] if state["trusted"] else own.T),
                )
            )
    states, worst = [], bound.measure.startswith(("worst", "max"))
    p, q = (given.get(end, given.get("level")) for end in "pq")
    q = 1.0 if bound.measure.endswith("_es") else q
    p, q = (0.0, 1.0) if "distortion" in evidence else (p, q)
    for weight, portfolio in portfolios:
        if (
            given.keys() <= {"level", "p", "q"} and p and q and q < 1
        ):  # as the laws were built for it
            rtol = bound.record["options"].get("rtol", DEFAULT_RTOL)
            portfolio = portfolio.focused(
                *depths_read(Tail.above(p, q), worst, n_risks), min(rtol, DEFAULT_RTOL)
            )
        distinct = [_risk(law, assumed) for law in portfolio.laws]
        states.append((weight, [distinct[law] for law in portfolio.source]))
    depths = None if p is None else (1 - Fraction(repr(q)), 1 - Fraction(repr(p)))
    focus = float(min(depths[1], 1 - depths[0])) if depths else 1.0
    focus = 1e-6 if "distortion" in evidence else focus or 1.0
    return Question(
        states,
        worst=worst,
        depths=depths,
        threshold=given.get("threshold"),
        cap=given.get("max_variance"),
        aggregate=given.get("aggregate", "sum"),
        table=table,
        doubted=given.get("doubted") or None,
        distortion=evidence.get("distortion"),
        size=size_of(states),
        exact=all(portfolio.all_atoms for _, portfolio in portfolios),
        effort=risks.Effort(1.0, False, focus, 2 if bound.measure.endswith("variance") else 1),
    )


def _listing(marginals: Any, names: tuple[str, ...]) -> Listing:
    """The risks in the bound's order, without any column that labelled the rows."""
    columns = (
        list(marginals) if isinstance(marginals, Mapping) else getattr(marginals, "columns", [])
    )
    columns = getattr(marginals, "column_names", columns)
    if set(names) < set(map(str, columns)):
        marginals = joint.without(marginals, [str(x) for x in columns if str(x) not in names])[0]
    listing = Listing.of(marginals)
    if listing.names and sorted(listing.names) == sorted(names):
        places = dict(zip(listing.names, listing.items, strict=True))
        return Listing(list(names), [places[name] for name in names])
    return listing


def _risk(law: Law, assumed: set[str]) -> Any:
    from scipy import stats

    from gpu_ra._checker.risks import Risk

    if isinstance(law, Atoms):
        values, weights = law.listed()
        return Risk.of_atoms(
            values, _even_edges(values.size) if weights is None else _edges(weights)
        )
    if isinstance(law, Enclosed):
        low, high = _risk(law.low, assumed), _risk(law.high, assumed)
        assumed.add("a discretised law lies between the two that gpu_ra builds for it")
        return Risk(
            lambda p, top, upper: (low if upper else high).quantile(p, top, upper),
            None,
            low.known,
            (low, high),
        )
    if isinstance(law, Family) and "scipy" in law.description:
        family, parameters = getattr(stats, law.description["scipy"]), law.description["args"]
        return Risk(
            lambda p, top, _: _finite(p, (family.isf if top else family.ppf)(p, **parameters))
        )
    if not isinstance(law, SciPyLaw | QuantileFunction):
        assumed.add("the quantiles of a law that gpu_ra builds, or inverts, are right")
    known = float(law.least_depth(False)), float(law.least_depth(True))
    return Risk(partial(_continued, law.quantile, known), None, known)


def _continued(
    quantile: Callable[..., Floats], known: tuple[float, float], p: Floats, top: bool, upper: bool
) -> Floats:
    """Beyond where an unbounded law can be asked, the power that its last quantiles follow."""
    values, far = (
        np.array(quantile(np.where(p > 0, np.maximum(p, known[top]), 0), top, upper)),
        (p > 0) & (p < known[top]),
    )
    if far.any():
        end, last, near, nearer = quantile(known[top] * np.array([0, 1, 16, 256]), top, not top)
        ratio = max(np.nan_to_num((last - near) / (near - nearer), posinf=1), 1 + 1e-9)
        beyond = last + (last - near) * (
            ratio ** (np.log(known[top] / p[far]) / np.log(16)) - 1
        ) / (1 - 1 / ratio)
        values[far] = np.minimum(beyond, end) if top else np.maximum(beyond, end)
    return _finite(p, values)


def _finite(p: Floats, values: Floats) -> Floats:
    return np.where(p > 0, np.clip(values, -_LARGEST, _LARGEST), values)


def _edges(weights: Floats) -> tuple[Floats, Floats]:
    below, above = (np.cumsum(x, dtype=np.longdouble) for x in (weights, weights[::-1]))
    return (below[:-1] / below[-1]).astype(float), (above[:-1] / above[-1]).astype(float)


@lru_cache(maxsize=2)
def _even_edges(size: int) -> tuple[Floats, Floats]:
    return (edges := np.arange(1, size) / size), edges
