"""``verify``: hand a bound's evidence, and the marginals' quantile functions, to the checker."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_ra._bounds import certificate, statement
from gpu_ra._bounds.bound import Bound
from gpu_ra._io import export
from gpu_ra._matrix.matrix import internals
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._types import Marginals, PathLike

if TYPE_CHECKING:
    from gpu_ra._checker.question import Question

TOLERANCE, EXACT_TOLERANCE = 1e-3, 1e-9
#: Each attempt's accuracy, and whether it may go beyond monotonicity.
_EFFORTS = ((3e-4, False), (3e-3, True), (1e-4, True), (1e-5, True))
_MANY_LAWS = 500  # for more, monotonicity alone would take longer than the search did
_OLD_SHORTFALL = 2e-5  # of its value: how far under an end by theorem 0.2.0 aimed its evidence


@dataclass(frozen=True, repr=False)
class Verification(export.Tabular):
    """The result of ``verify``."""

    lower: float  #: the ends that the evidence proves, for the marginals that were given
    upper: float
    sources: tuple[str, str]  #: the argument behind each, as docs/methods.md names it
    assumptions: tuple[str, ...]  #: what the checker took on trust, and what the result assumes
    question: str = ""  #: what the result says that it answers

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"sources": list(self.sources), "assumptions": list(self.assumptions)}

    def __repr__(self) -> str:
        ends = [{key: row[key] for key in ("end", "verified", "by")} for row in self._rows()]
        table = export.plain_table(ends) + statement.footnotes([self.assumptions])
        return f"{self.question}\n{table}".lstrip()

    def _rows(self) -> list[dict[str, Any]]:
        ends = zip(("lower", "upper"), (self.lower, self.upper), self.sources, strict=True)
        stated = {"question": self.question} | export.assumed(self.assumptions)
        return [{"end": end, "verified": value, "by": by} | stated for end, value, by in ends]


def verify(
    bound: Bound | PathLike,
    marginals: Marginals,
    *,
    factor: Any = None,
    trusted: Any = None,
    g: Callable[[Any], Any] | None = None,
) -> Verification:
    """Recompute both ends of a bound from its evidence, with code that shares nothing with ours.

    Parameters
    ----------
    bound : Bound or path
        A result, or the file that its ``save`` wrote.
    marginals : sequence, mapping, table, 2-D array or states
        The laws to check it against. Named risks are matched by name.
    factor, trusted, g : optional
        As in the call. If they are given they are checked, and otherwise the result's are assumed.

    Returns
    -------
    Verification
        ``lower`` and ``upper``, which agree with the claimed ends as docs/verify.md says; the
        ``question`` that they answer; and the ``assumptions`` that were made.

    Raises
    ------
    ValueError
        If an end or the value is not supported, naming it and the step; or if it is not covered.

    Examples
    --------
    >>> from gpu_ra import worst_var
    >>> risks = [[1, 2, 3, 4], [0, 0, 10, 20], [0, 1, 1, 5]]
    >>> verify(worst_var(risks, 0.5), risks).upper
    19.0
    """
    from gpu_ra._api import claim  # the checker loads SciPy's optimisers, which takes a while

    if isinstance(bound, str | os.PathLike):
        bound = Bound.load(bound)
    if not isinstance(bound, Bound):
        raise TypeError(f"bound must be a Bound or the path of one, not {type(bound).__name__}")
    if bound._evidence is None:
        raise ValueError(
            f"this result of gpu_ra {bound.record['version']} has no evidence; run it again"
        )
    stored = certificate.plain(bound._evidence, lambda: internals(bound._matrix())[0])
    assumed, found, failures = set[str](), [], []
    with np.errstate(all="ignore"):
        question = claim.question_of(
            bound, claim.Given(marginals, factor, trusted, g), stored, assumed
        )
        is_old = bound.record["version"] == claim.FIRST_WITH_EVIDENCE
        for upper, name in ((False, "lower"), (True, "upper")):
            try:
                found.append(
                    _end(question, upper, getattr(bound, name), stored.get(name), is_old, assumed)
                )
            except ValueError as error:
                failures.append(
                    f"the {name} end, {getattr(bound, name):.9g}, is not supported. {error}"
                )
    if failures := failures or _other_claims(bound, question):
        raise ValueError("; and ".join(failures))
    (lower, below), (upper_end, above) = found
    narrowing = statement.assumptions(bound.parameters, bound.record)
    return Verification(
        lower, upper_end, (below, above), (*narrowing, *sorted(assumed)), bound._call()
    )


def _end(
    question: "Question", upper: bool, claim: float, stored: Any, is_old: bool, assumed: set[str]
) -> tuple[float, str]:
    """The end that is verified, and its argument. Cheap integrals are tried first."""
    from gpu_ra._checker import ends, evidence, risks

    read, route = evidence.read(stored), []
    part: Any = read
    while part is not None:
        route.append(part.kind)
        part = getattr(part, "of", None)
    laws = {risk for _, own in question.states for risk in own if not risk.edges}
    efforts = _EFFORTS[:1] if question.exact else _EFFORTS[len(laws) > _MANY_LAWS :]
    slack, eased = _slack(question, claim), is_old and route[-1] in ("peel and mix", "stand-in")
    for accuracy, smooth in efforts:
        effort = replace(question.effort, accuracy=accuracy, smooth=smooth, assumed=set())
        try:
            value = ends.end(question._replace(effort=effort), upper, read)
            short = 0.0 if value == claim else (value - claim) * (1 if upper else -1)
            if eased and slack < short <= slack + _OLD_SHORTFALL * abs(claim):
                effort.assumed.add(
                    f"0.2.0's evidence reaches {value:.9g}, and stands for {claim:.9g}"
                )
            else:
                risks.need(short <= slack, f"{' of '.join(route)}: the evidence gives {value:.9g}")
        except risks.Unsupported as error:
            failure = error
        else:
            assumed |= effort.assumed
            return (value if abs(short) <= slack else claim) + 0.0, " of ".join(route)
    raise failure


def _slack(question: "Question", claim: float) -> float:
    """How far a claim may pass what is recomputed.

    Only its rounding depends on the risks' location.
    """
    scale, exact = question.scale, question.exact and not (question.distortion or question.blocks)
    if not math.isfinite(claim):
        return 0.0
    if question.layer:
        whole = question.layer[1] if question.layer[1] < math.inf else scale.spread
        size, rounding = max(claim, 1e-6 * whole), 64 * scale.rounding
    elif question.threshold is not None:
        size, whole, rounding = max(claim, 1e-9), claim + 1e-6, 1e-14
    elif not question.depths:
        size, whole = max(claim, 1e-3 * scale.spread**2), claim + scale.spread**2
        rounding = 2 * scale.rounding * scale.spread
    elif question.aggregate == "sum":
        size, whole, rounding = scale.around(claim), scale.spread, 64 * scale.rounding
    elif question.aggregate == "product":
        size, whole, rounding = abs(claim), abs(claim), 0.0
    else:
        size, whole, rounding = 0.01 * scale.spread, scale.spread, scale.rounding
    return float((EXACT_TOLERANCE * whole if exact else TOLERANCE * size) + rounding)


def _other_claims(bound: Bound, question: "Question") -> list[str]:
    """Of what a result says beside its ends, all that is not so."""
    record, lower, upper = bound.record, bound.lower, bound.upper
    if not lower <= bound.value <= upper:
        return [f"the value, {bound.value:.9g}, is outside the bracket [{lower:.9g}, {upper:.9g}]"]
    found, attained = [], lower if question.worst else upper
    near = _slack(question, attained) + 1e-10 * abs(attained)  # the search allows that for rounding
    if record.get("value_is") == "attained" and abs(bound.value - attained) > near:
        found.append(f"the value, {bound.value:.9g}, is said to be attained, but {attained:.9g} is")
    rtol, atol = record["options"].get("rtol", DEFAULT_RTOL), record["options"].get("atol", 0.0)
    allowed = max(rtol * max(abs(lower), abs(upper)), atol, 4 * near * (lower <= 0 <= upper))
    if bound.converged and upper - lower > allowed:
        found.append("it is said to have converged, but its bracket is wider than its rtol")
    return found
