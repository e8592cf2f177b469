"""Laws that are known in each state of a factor, and rows that are trusted as they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds import statement
from gpu_ra._bounds.end import Evidence
from gpu_ra._bounds.scenarios import Plan, Pool, has_laws
from gpu_ra._model import factor
from gpu_ra._model.book import Book
from gpu_ra._model.state import State
from gpu_ra._problem.knowledge.base import Found, Given, Knowledge
from gpu_ra._types import Floats, Integers


@dataclass(frozen=True)
class InStates(Knowledge):
    title = "states, factor or trusted"
    keywords = ("factor", "trusted")
    states: tuple[State, ...]

    @classmethod
    def stated(cls, book: Book, given: Given) -> list[str]:
        return super().stated(book, given) + ["states"] * bool(book.states)

    @classmethod
    def label_columns(cls, given: Given) -> list[str]:
        return [name for keyword in cls.keywords if isinstance(name := given.get(keyword), str)]

    @classmethod
    def parse(cls, book: Book, given: Given) -> Self:
        if book.states and len(stated := cls.stated(book, given)) > 1:
            raise ValueError(f"{stated[0]} and states cannot be given together")
        states = book.states or tuple(factor.split(book, *map(given.get, cls.keywords)))
        parameters: dict[str, float] = {}
        if "trusted" in given:
            parameters["trusted"] = sum(x.weight for x in states if x.rows is not None)
        if "factor" in given or book.states:
            parameters["states"] = sum(state.rows is None for state in states)
        return cls(states, parameters=parameters)

    @property
    def slack(self) -> bool:
        return len(self.states) == 1 and self.states[0].rows is None

    def negated(self) -> Self:
        return replace(self, states=tuple(x.negated() for x in _clock.paced(self.states)))

    def admits(self, rows: Floats) -> bool:
        def fits(state: State, own: Floats) -> bool:
            if state.rows is None:
                return not own.size or has_laws(own, state.portfolio)
            return np.array_equal(own, np.tile(state.rows, (len(own) // len(state.rows), 1)))

        return all(map(fits, self.states, (rows[places] for places in self.rows_of(len(rows)))))

    def rows_of(self, n_rows: int) -> list[Integers]:
        """Each state's rows: its places in a table that is repeated, or else its share in turn."""
        if size := sum(state.places.size for state in self.states):
            starts = np.arange(0, n_rows, size)[:, None]
            return [(starts + state.places).ravel() for state in self.states]
        edges = np.cumsum([state.weight for state in self.states])[:-1]
        return np.split(np.arange(n_rows), np.round(edges * n_rows).astype(int))

    def identity(self) -> list[Any]:
        return super().identity() + [[x.weight, x.portfolio.describe()] for x in self.states]

    def facts(self) -> tuple[Evidence, dict[str, str]]:
        if not self.states[0].places.size:
            return {}, {}
        states = [(state.places, state.rows is not None) for state in self.states]
        facts = {"states": [{"rows": rows, "trusted": trusted} for rows, trusted in states]}
        return facts, {"labels_sha256": statement.digest(statement.labels(states))}

    def planned(self, plan: Plan, found: Found) -> Plan:
        places = [state.places for state in self.states if state.places.size]
        pools = partial(_pools, self, cache(found.rows), found.state_rows)
        return plan._replace(pools=pools, states=places)


def _pools(
    knowledge: InStates, coupling: Callable[[], Floats], counts: Sequence[int], n_rows: int
) -> list[Pool]:
    """Trusted rows are in no pool.

    The coupling has a table's rows in place, and other states in turn.
    """
    rows, in_table = coupling(), knowledge.states[0].places.size > 0
    likes = (
        [rows[own] for own in knowledge.rows_of(len(rows))]
        if in_table
        else np.split(rows, np.cumsum(counts)[:-1])
    )
    return [
        Pool(places, like, None if in_table else state.portfolio)
        for state, places, like in zip(
            knowledge.states, knowledge.rows_of(n_rows), likes, strict=True
        )
        if state.rows is None
    ]
