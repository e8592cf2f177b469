"""The question that a result says it answers, in the checker's terms.

It comes from the result's measure, parameters and record, and from the marginals that are given.
Two things are too large for a record, a table's labels and the values of g. Those are kept with the
evidence, and count only if they have the hash that the record states.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._api.checked_laws import as_risk
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import Bound
from gpu_ra._checker.distortion import Distortion
from gpu_ra._checker.question import Question, Scale, no_table
from gpu_ra._checker.risks import Effort
from gpu_ra._checks import check_choice, check_level, check_number
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.book import Book
from gpu_ra._model.factor import split
from gpu_ra._model.labels import match
from gpu_ra._model.model import book_of, portfolio_of
from gpu_ra._options import AGGREGATES, DEFAULT_RTOL
from gpu_ra._problem.knowledge.cap import variance_limit
from gpu_ra._problem.measures.concave import DEPTHS, Concave
from gpu_ra._problem.measures.var import depths_read
from gpu_ra._problem.tail import Tail
from gpu_ra._tables.frames import column_names, is_frame
from gpu_ra._types import Floats, Integers

#: Each measure's own parameters.
_MEASURES: dict[str, set[str]] = {
    f"{sense}_{name}": own
    for name, own in {
        "var": {"level"},
        "es": {"level"},
        "rvar": {"p", "q"},
        "tail_probability": {"threshold"},
        "distortion": {"g"},
        "layer": {"attachment", "limit"},
    }.items()
    for sense in ("worst", "best")
} | {"min_variance": set(), "max_variance": set()}
#: The parameters that may stand together beside those.
_KNOWLEDGE = (
    {"max_variance", "max_correlation"},
    {"states", "trusted"},
    {"doubted"},
    {"aggregate"},
    {"independent"},
)
FIRST_WITH_EVIDENCE = "0.2.0"  #: its records have no hashes


class Given(NamedTuple):
    """What the caller of ``verify`` supplies."""

    marginals: Any
    factor: Any
    trusted: Any
    g: Any


def question_of(
    bound: Bound, given: Given, stored: Mapping[str, Any], assumed: set[str]
) -> Question:
    stated, worst = bound.parameters, bound.measure.startswith(("worst", "max"))
    _require_known(bound)
    portfolios, table = _portfolios(bound, given, stored, assumed)
    distortion = _distortion(bound, given.g, stored, assumed) if "g" in stated else None
    levels = _levels(bound)
    depths = levels and (1 - Fraction(repr(levels[1])), 1 - Fraction(repr(levels[0])))
    states, exact = [], True
    for weight, portfolio in portfolios:
        if levels and stated.keys() <= {"level", "p", "q"} and 0 < levels[0] <= levels[1] < 1:
            rtol = min(bound.record["options"].get("rtol", DEFAULT_RTOL), DEFAULT_RTOL)
            read = depths_read(Tail.above(*levels), worst, portfolio.n_risks)
            portfolio = portfolio.focused(*read, rtol)  # as the laws were built for it
        at_end = depths and depths[0] == depths[1] and min(depths[0], 1 - depths[0]) < 1e-24
        laws = portfolio.uncut().laws if distortion or at_end else portfolio.laws
        distinct = [as_risk(law, assumed) for law in laws]
        states.append((weight, [distinct[law] for law in portfolio.source]))
        exact &= all(risk.edges for risk in distinct)
    focus = float(min(depths[1], 1 - depths[0])) if depths else 1.0
    focus = 1e-6 if distortion or stated.get("limit") == math.inf else focus
    return Question(
        states,
        worst=worst,
        depths=depths,
        threshold=check_number(stated["threshold"], "threshold") if "threshold" in stated else None,
        cap=_cap(stated, portfolios[0][1], assumed),
        aggregate=check_choice(stated.get("aggregate", "sum"), "aggregate", AGGREGATES),
        table=table,
        doubted=check_level(stated.get("doubted", 0), "doubted", ends=True) or None,
        distortion=distortion,
        layer=_layer(stated) if "limit" in stated else None,
        blocks=_blocks(bound) if "independent" in stated else None,
        scale=Scale.of(states),
        exact=exact,
        effort=Effort(1.0, False, focus or 1.0, 2 if bound.measure.endswith("variance") else 1),
    )


def _require_known(bound: Bound) -> None:
    if bound.measure not in _MEASURES or bound.parameters.get("ordered"):
        what = "ordered=True" if bound.parameters.get("ordered") else bound.measure
        raise ValueError(f"verify does not cover {what}, so this result is not checked")
    own, names = _MEASURES[bound.measure], set(bound.parameters)
    takes_knowledge = not bound.measure.endswith(("variance", "distortion", "layer"))
    fits = names == own or (takes_knowledge and any(names - own <= x for x in _KNOWLEDGE))
    if not (own <= names and fits):
        raise ValueError(f"{bound._call()} is no question that gpu_ra answers")


def _layer(stated: Mapping[str, Any]) -> tuple[float, float]:
    if not stated["limit"] > 0:
        raise ValueError(f"a limit of {stated['limit']} is no question that gpu_ra answers")
    return check_number(stated["attachment"], "attachment"), float(stated["limit"])


def _blocks(bound: Bound) -> list[list[int]]:
    places = {name: k for k, name in enumerate(bound.names)}
    blocks = [[places.get(name, -1) for name in own] for own in bound.parameters["independent"]]
    if not all(blocks) or sorted(k for own in blocks for k in own) != [*range(len(places))]:
        raise ValueError(f"the blocks of {bound._call()} do not hold each risk once")
    return blocks


def _levels(bound: Bound) -> tuple[float, float] | None:
    """Between which the measure takes the mean quantile."""
    stated = bound.parameters
    if not stated.keys() & {"level", "p"}:
        return (0.0, 1.0) if "g" in stated or stated.get("limit") == math.inf else None
    p, q = (check_level(stated.get(end, stated.get("level")), ends=True) for end in "pq")
    if q < p:
        raise ValueError(f"{bound._call()} is no question that gpu_ra answers")
    return p, 1.0 if bound.measure.endswith("_es") else q


def _cap(stated: Mapping[str, Any], portfolio: Portfolio, assumed: set[str]) -> float | None:
    cap = check_number(stated["max_variance"], "max_variance") if "max_variance" in stated else None
    if "max_correlation" not in stated:
        return cap
    assumed.add(
        "gpu_ra's own variances of the risks, which turn a correlation into a cap, are right"
    )
    implied = variance_limit(portfolio, None, check_number(stated["max_correlation"], "it"))
    if cap is not None and not np.isclose(cap, implied, rtol=1e-6, atol=0):
        raise ValueError(f"that correlation caps the variance at {implied:.9g}, and not {cap:.9g}")
    return implied


def _portfolios(
    bound: Bound, given: Given, stored: Mapping[str, Any], assumed: set[str]
) -> tuple[list[tuple[float, Portfolio]], Callable[[], Floats]]:
    """Each state's probability and laws; and the table, as risks × rows."""
    stated, book = bound.parameters, _book(bound, given)
    if book.states:
        if stated.get("states") != len(book.states) or "trusted" in stated:
            raise ValueError(
                f"{bound._call()} is not for {len(book.states):,} states that are given"
            )
        places = match(book.names, bound.names if {*book.names} == {*bound.names} else None)
        return [(state.weight, state.portfolio.ordered(places)) for state in book.states], no_table
    if not (stated.keys() & {"states", "trusted"} or stated.get("doubted") == 0):
        return [(1.0, book.portfolio())], lambda: _table(book)
    if book.obstacle:
        raise ValueError(f"{bound._call()} is for states or for a table, but {book.obstacle}")
    table = _table(book)
    if "doubted" in stated:
        return [(1.0, portfolio_of([table.sum(axis=0)]))], lambda: table
    labels = _labels(bound, stored, table.shape[1])
    if given.factor is None and given.trusted is None:
        assumed.add("the rows have the labels, and the trust, that the result records")
    else:
        own = [(x.places, x.rows is not None) for x in split(book, given.factor, given.trusted)]
        if not np.array_equal(statement.labels(own), labels):
            raise ValueError("the result is for other labels, or other trusted rows, than these")
    each = [(label, table[:, labels == label]) for label in np.unique(labels)]
    return [
        (rows.shape[1] / labels.size, portfolio_of([rows.sum(axis=0)] if label < 0 else rows.T))
        for label, rows in each
    ], lambda: table


def _table(book: Book) -> Floats:
    book.require_rows("this evidence needs")
    return book.table().T


def _book(bound: Bound, given: Given) -> Book:
    """The risks in the bound's order and groups. Any other column may label the rows."""
    groups, marginals = bound.record.get("groups"), given.marginals
    names = [name for own in groups.values() for name in own] if groups else bound.names
    labels = [x for x in (given.factor, given.trusted) if isinstance(x, str)]
    if is_frame(marginals) and {*names} < {*(columns := column_names(marginals))}:
        labels = [name for name in columns if name not in names]
    book, aggregate = book_of(marginals, labels), bound.parameters.get("aggregate", "sum")
    if book.listing.tables:
        book = book.grouped(None, aggregate)
        if {name: group.names for name, group in book.groups.items()} != groups:
            raise ValueError(f"these tables are not the groups of {bound._call()}")
    elif groups:
        book = book.grouped(groups, aggregate)
    if book.listing.names and not book.states:
        try:
            places = match(book.names, bound.names)
        except ValueError:  # other names for the same risks go by position, but some of them cannot
            places = None
            if {*book.names} & {*bound.names} and book.n_risks == len(bound.names):
                raise ValueError(
                    f"these are not the risks of the bound, {statement.listed(bound.names)}"
                ) from None
        book = book if places is None else book.some(places.tolist())
    if book.n_risks != len(bound.names):
        raise ValueError(
            f"the bound is for {len(bound.names):,} risks, and {book.n_risks:,} were given"
        )
    return book


def _labels(bound: Bound, stored: Mapping[str, Any], n_rows: int) -> Integers:
    """Each row's state, or -1 if it is trusted."""
    try:
        states = [(np.asarray(state["rows"]), state["trusted"]) for state in stored["states"]]
        rows = np.sort(np.concatenate([own for own, _ in states]))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{bound._call()} is for states, and none were given") from None
    if not np.array_equal(rows, np.arange(n_rows)):
        raise ValueError(f"the bound is for a table of {rows.size:,} rows")
    labels, stated = statement.labels(states), bound.parameters
    _require_hash(bound, "labels_sha256", labels)
    counted = np.unique(labels[labels >= 0]).size
    if abs((labels < 0).mean() - stated.get("trusted", 0)) > 1e-12 or counted != stated.get(
        "states", min(counted, 1)
    ):
        raise ValueError(
            f"the evidence has other states, or other trusted rows, than {bound._call()}"
        )
    return labels


def _distortion(bound: Bound, g: Any, stored: Mapping[str, Any], assumed: set[str]) -> Distortion:
    if g is not None:
        depths, values = DEPTHS, Concave(g).values
    elif np.ndim(stored.get("distortion", 0)) == 2:
        depths, values = stored["distortion"]
        _require_hash(bound, "g_sha256", stored["distortion"], bound.parameters["g"])
        shown = ", ".join(f"g({p}) = {np.interp(p, depths, values):.4g}" for p in (0.01, 0.1, 0.5))
        assumed.add(f"g has the values that the result records, such as {shown}")
    else:
        raise ValueError("the evidence has no values of g; give g itself")
    assumed.add("g is concave between the depths at which it was read, and a power beyond them")
    return Distortion(depths[~np.isnan(values)], values[~np.isnan(values)])


def _require_hash(bound: Bound, key: str, *contents: Any) -> None:
    has_hash = key in bound.record or bound.record["version"] != FIRST_WITH_EVIDENCE
    if has_hash and bound.record.get(key) != statement.digest(*contents):
        raise ValueError(f"the evidence is for another question: it lacks the record's {key}")
