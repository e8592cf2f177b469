"""What a caller may give as ``marginals``: a list of risks, with or without names."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpu_ra._checks import naming, to_host
from gpu_ra._laws.empirical import ranking
from gpu_ra._laws.law import Law
from gpu_ra._laws.marginal import as_law
from gpu_ra._laws.parametric.arrays import members
from gpu_ra._tables.frames import is_frame, risks_of


class Listing(NamedTuple):
    """The marginals as they were given. Nothing has been copied or checked yet."""

    names: list[str] | None
    items: list[Any]

    @classmethod
    def of(cls, marginals: Any) -> "Listing":
        listing = marginals if isinstance(marginals, Listing) else cls(*_unpack(marginals))
        if not listing.items:
            raise ValueError("marginals is empty: give at least one risk")
        return listing

    def laws(self, top: float | None) -> tuple[list[str] | None, list[Law]]:
        """A name and a law for each risk. A law with array parameters gives many."""
        found = {} if top is None else self._ranked(top)
        for k, item in enumerate(self.items):
            if id(item) not in found:
                with naming(subject(self.names, k)):
                    found[id(item)] = members(item) or [as_law(item)]
        groups = [found[id(item)] for item in self.items]
        names = self.names and [
            member
            for name, group in zip(self.names, groups, strict=True)
            for member in numbered(name, len(group))
        ]
        if names and len(set(names)) < len(names):
            raise ValueError(f"two risks are named {Counter(names).most_common(1)[0][0]!r}")
        return names, [law for group in groups for law in group]

    def _ranked(self, top: float) -> dict[int, list[Law]]:
        firsts: dict[int, int] = {}
        for k, item in enumerate(self.items):
            if ranking.is_sample(item):
                firsts.setdefault(id(item), k)
        places = list(firsts.values())
        if sum(self.items[k].size for k in places) < ranking.LARGE_CELLS:
            return {}
        columns = [self.items[k] for k in places]
        laws = ranking.rank(columns, top, lambda k: subject(self.names, places[k]))
        return {key: [law] for key, law in zip(firsts, laws, strict=True)}


def numbered(name: str, count: int) -> list[str]:
    """The names of the risks that one entry stands for."""
    return [name] if count == 1 else [f"{name} {k + 1}" for k in range(count)]


def subject(names: Sequence[str] | None, risk: int) -> str:
    """How an error names a risk."""
    return f"risk {risk}" if names is None else f"risk {names[risk]!r}"


def _unpack(marginals: Any) -> tuple[list[str] | None, list[Any]]:
    if isinstance(marginals, Mapping):
        return [str(name) for name in marginals], [_vector(x) for x in marginals.values()]
    if is_frame(marginals):
        with naming("marginals"):
            samples = risks_of(marginals)
        return list(samples), list(samples.values())
    if hasattr(marginals, "__array__") or hasattr(marginals, "__dlpack__"):
        with naming("marginals"):
            table = marginals if ranking.stays_on_gpu(marginals) else to_host(marginals)
        if table.ndim == 2 or (table.ndim == 1 and table.dtype.kind == "O"):
            return None, list(table.T)
        raise ValueError(f"an array of marginals must be rows × risks, not of shape {table.shape}")
    if isinstance(marginals, Iterable) and not isinstance(marginals, str | bytes | set):
        return None, [_vector(x) for x in marginals]
    if type(marginals).__name__ == "States":
        raise TypeError("states are for VaR, expected shortfall and tail probabilities")
    with naming("marginals"):
        if laws := members(marginals):
            return None, list(laws)
    raise TypeError(
        "marginals must be a sequence, a mapping, a DataFrame, a 2-D array or a law with array "
        f"parameters, not {type(marginals).__name__}"
    )


def _vector(marginal: Any) -> Any:
    """A pandas or Polars series as the array that it holds; anything else as it is."""
    is_series = type(marginal).__name__ == "Series" and not hasattr(marginal, "to_cupy")
    return marginal.to_numpy() if is_series else marginal
