"""``Model``: marginals that are read once, for any number of questions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpu_ra._checks import check_flag, to_host
from gpu_ra._laws.law import Law
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.book import Book, Source
from gpu_ra._model.listing import Listing, listing_of
from gpu_ra._model.state import States, unpacked
from gpu_ra._options import check_bytes
from gpu_ra._types import Marginals
from gpu_ra._warnings import collecting


class Model:
    """Marginals that are read once. A model can be given wherever marginals can.

    It keeps what calls work out from it, such as each column's sorted values and the totals of its
    rows and groups, so that later calls are quick. It can be pickled, and shared between threads.

    Parameters
    ----------
    marginals : sequence, mapping, table, 2-D array or states
        As for ``worst_var``. Large arrays are not copied. If one is changed afterwards, the next
        call raises ``ValueError``.
    labels : sequence of str, optional
        Columns that are no risks, and are kept for ``factor`` and ``trusted`` to name.
    gains : bool, optional
        True if the values are profits or returns, so that a negative one is a loss. Their signs are
        turned, and results say so. False says that they are losses, whatever their headings.
    memory_limit : int or str, optional
        The most that it keeps, in bytes or as a size such as "8GB". What does not fit is worked out
        again when it is needed.

    Examples
    --------
    >>> from gpu_ra import worst_es, worst_var
    >>> model = Model({"fire": [1, 2, 3, 4], "flood": [0, 0, 10, 20]})
    >>> model
    Model(2 risks, 4 joint rows)
    >>> worst_var(model, 0.5).value, worst_es(model, 0.5).value
    (14.0, 18.5)
    """

    def __init__(
        self,
        marginals: Marginals,
        *,
        labels: Sequence[str] = (),
        gains: bool | None = None,
        memory_limit: int | str | None = None,
    ) -> None:
        limit = None if memory_limit is None else check_bytes(memory_limit, "memory_limit")
        labels = [labels] if isinstance(labels, str) else list(labels)
        with collecting() as warned:
            listing, states = _listed(marginals, labels, gains is not None)
        was_turned = _is_ours(marginals) and getattr(marginals, "gains", False)
        if gains is not None and check_flag(gains, "gains") and not was_turned:
            listing, states = listing.negated(), [state.negated() for state in states]
        source = Source(listing, limit)
        source.gains = bool(gains or was_turned)
        source.notes = tuple(getattr(marginals, "notes", ())) if _is_ours(marginals) else ()
        before = getattr(marginals, "doubts", ()) if _is_ours(marginals) else ()
        source.warnings = (
            *(marginals.warnings if isinstance(marginals, Model) else before),
            *warned,
        )
        self._book = Book(listing, source, states=states)
        self._book.require_finite()
        if labels and (missing := [name for name in labels if name not in listing.labels]):
            self._book = without(self._book, missing)

    @property
    def names(self) -> tuple[str, ...]:
        """The risks' names; X1, X2, ... if they were given none."""
        return self._book.names

    @property
    def n_risks(self) -> int:
        return self._book.n_risks

    @property
    def n_rows(self) -> int | None:
        """The number of rows, if they are joint outcomes; and otherwise ``None``."""
        return self._book.n_rows

    @property
    def notes(self) -> list[str]:
        """How the input was read, if it came from a file."""
        return list(self._book.source.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What reading it warned of. Every result of the model keeps these too."""
        return self._book.source.warnings

    @property
    def gains(self) -> bool:
        """Whether the values were given as gains, and have had their signs turned."""
        return self._book.source.gains

    @property
    def sha256(self) -> str:
        """A hash of the names and the data, which does not depend on the form that they came in."""
        return book_of(self).digest()

    def __repr__(self) -> str:
        rows = "" if self.n_rows is None else f", {self.n_rows:,} joint rows"
        states = f", {len(self._book.states):,} states" * bool(self._book.states)
        return f"Model({self.n_risks:,} risk{'s' * (self.n_risks > 1)}{rows}{states})"

    def __getstate__(self) -> dict[str, Any]:
        """The data alone. What was worked out from them is made again when it is needed."""
        book = book_of(self)
        items = [x if isinstance(x, Law) else to_host(x) for x in book.listing.items]
        return {
            "version": 1,
            "listing": vars(replace(book.listing, items=items, array=None)),
            "states": book.states,
            "gains": book.source.gains,
            "source": (book.source.memory_limit, book.source.notes, book.source.warnings),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = Source(listing := Listing(**state["listing"]))
        source.memory_limit, source.notes, source.warnings = state["source"]
        source.gains = state["gains"]
        self._book = Book(listing, source, states=state["states"])


def book_of(marginals: Any, labels: Sequence[str] = ()) -> Book:
    """The one path from a caller's marginals. The columns that ``labels`` names are no risks."""
    if isinstance(marginals, Model):
        marginals._book.source.borrowed.require_unchanged()
        marginals = marginals._book
    if isinstance(marginals, Book):
        return without(marginals, labels)
    return Model(marginals, labels=labels)._book


def portfolio_of(marginals: Any, top: float = 1.0) -> Portfolio:
    """The laws alone, for a call that assumes nothing about the rows."""
    if isinstance(marginals, Portfolio):
        return marginals
    if (book := book_of(marginals)).states:
        raise TypeError("states are for VaR, expected shortfall and tail probabilities")
    return book.grouped().portfolio(top)


def without(book: Book, labels: Sequence[str]) -> Book:
    """The book, with any risks of these names taken as labels of its rows."""
    for name in (x for x in labels if x not in book.listing.labels and x not in book.names):
        raise ValueError(
            f"the marginals have no column {name!r}; read_losses and Model keep one with labels="
        )
    risks = [k for k, name in enumerate(book.names) if name not in labels]
    return book if len(risks) == book.n_risks else book.some(risks)


def _is_ours(marginals: Any) -> bool:
    """A data frame would answer ``notes`` with a column of that name."""
    return isinstance(marginals, Model | States | dict)


def _listed(
    marginals: Any, labels: Sequence[str], knows_sign: bool
) -> tuple[Listing, Sequence[Any]]:
    if isinstance(marginals, Model):
        return (book := book_of(marginals)).listing, book.states
    if isinstance(marginals, States):
        states, pooled = unpacked(marginals)
        return Listing(pooled.given_names, [pooled.laws[k] for k in pooled.source.tolist()]), states
    return listing_of(marginals, labels, knows_sign), ()
