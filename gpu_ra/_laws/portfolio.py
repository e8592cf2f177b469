"""Named risks, with each distinct law held once."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._checks import naming, to_host
from gpu_ra._laws.atoms import Atoms
from gpu_ra._laws.families import Family
from gpu_ra._laws.law import Estimate, Law
from gpu_ra._laws.marginal import as_law
from gpu_ra._types import Floats, Integers, Marginals


class Portfolio:
    """Risk ``k`` has the law ``laws[source[k]]``. Results have one row for each law."""

    def __init__(self, laws: Sequence[Law], source: Integers, names: Sequence[str] | None) -> None:
        self.laws, self.source = list(laws), source
        self.given_names = None if names is None else tuple(names)
        self.counts: Floats = np.bincount(source, minlength=len(laws)).astype(np.float64)
        self.n_risks = len(source)

    @classmethod
    def of(cls, marginals: Marginals) -> "Portfolio":
        """Read whatever a caller may pass as ``marginals``."""
        if isinstance(marginals, Portfolio):
            return marginals
        names, items = _unpack(marginals)
        if not items:
            raise ValueError("marginals is empty: give at least one risk")
        laws: list[Law] = []
        seen: dict[Hashable, int] = {}
        for k, item in enumerate(items):
            if id(item) not in seen:
                with naming(_subject(names, k)):
                    law = as_law(item)
                seen[id(item)] = seen.setdefault(_identity(law), len(laws))
                if seen[id(item)] == len(laws):
                    laws.append(law)
        return cls(laws, np.array([seen[id(item)] for item in items], dtype=np.int32), names)

    @property
    def names(self) -> tuple[str, ...]:
        return self.given_names or default_names(self.n_risks)

    @cached_property
    def all_atoms(self) -> bool:
        return all(isinstance(law, Atoms) for law in self.laws)

    @cached_property
    def whole_numbers(self) -> bool:
        """Whether every total is a whole number, and is added without rounding."""
        return self.all_atoms and all(
            (law.values % 1 == 0).all() and abs(law.values).max() * self.n_risks < 2**53
            for law in self.atoms()
        )

    @cached_property
    def smooth(self) -> bool:
        return all(law.smooth for law in self.laws)

    def atoms(self) -> list[Atoms]:
        """The laws that are atoms: all of them, given ``all_atoms``."""
        return [law for law in self.laws if isinstance(law, Atoms)]

    def mapped(self, change: Callable[[Law], Law]) -> "Portfolio":
        return Portfolio([change(law) for law in self.laws], self.source, self.given_names)

    def subject(self, law: int | np.integer[Any]) -> str:
        """How an error names the first risk that has a law."""
        return _subject(self.given_names, int(np.argmax(self.source == law)))

    def pair(self, purpose: str = "this bound") -> tuple[Law, Law]:
        if self.n_risks != 2:
            raise ValueError(f"{purpose} needs exactly two marginals, not {self.n_risks}")
        return self.laws[self.source[0]], self.laws[self.source[1]]

    def negated(self) -> "Portfolio":
        mirror = self.mapped(lambda law: law.negated())
        mirror._stacks = [
            (rows, stack.negated() if len(rows) > 1 else mirror.laws[rows[0]])
            for rows, stack in self._stacks
        ]
        return mirror

    def describe(self) -> list[dict[str, Any]]:
        """Plain data on the risks in order, with a count for each run of one law."""
        starts = np.flatnonzero(np.diff(self.source, prepend=-1))
        counts = np.diff(starts, append=self.n_risks)
        return [
            self.laws[self.source[start]].description | {"count": int(count)}
            for start, count in zip(starts, counts, strict=True)
        ]

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        """Quantiles at the same probabilities for every law, or at a row for each."""
        values: Floats = self._gather(lambda law, p: (law.quantile(p, top, upper),), p)[0]
        return values

    def mean(self, start: Any = 0.0, stop: Any = 1.0, top: bool = False) -> Estimate:
        return Estimate(*self._gather(lambda law, a, b: law.mean(a, b, top), start, stop))

    def integral(self, start: Any, stop: Any, top: bool = False) -> tuple[Floats, Floats]:
        value, error = self._gather(lambda law, a, b: law.integral(a, b, top), start, stop)
        return value, error

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        mass: Floats = self._gather(lambda law, x: (law.beyond(x, top, inclusive),), x)[0]
        return mass

    def total(self, values: Floats) -> Floats:
        """Sum a row for each law over the risks."""
        with np.errstate(all="ignore"):
            sums: Floats = (self.counts[:, None] * values).sum(axis=0)
        return sums

    def breaks(self, top: bool = False) -> Floats:
        return np.unique(np.concatenate([stack.breaks(top) for _, stack in self._stacks]))

    @cached_property
    def _stacks(self) -> list[tuple[Any, Law]]:
        groups = defaultdict(list)
        for k, law in enumerate(self.laws):
            groups[law.name if isinstance(law, Family) else k].append((k, law))
        return [
            (np.array(rows), Family.stack(laws) if len(laws) > 1 else laws[0])
            for rows, laws in (zip(*group, strict=True) for group in groups.values())
        ]

    def _gather(self, method: Callable[..., Sequence[Floats]], *arguments: Any) -> Any:
        arrays = [np.atleast_2d(np.asarray(x, dtype=np.float64)) for x in arguments]
        results = None
        for rows, stack in self._stacks:
            try:
                parts = method(stack, *(x if len(x) == 1 else x[rows] for x in arrays))
            except (ValueError, TypeError):
                with naming(self.subject(rows[0])):
                    raise
            if len(self._stacks) == 1:
                return parts
            if results is None:
                results = np.empty((len(parts), len(self.laws), parts[0].shape[-1]))
            results[:, rows] = parts
        return results


def default_names(n_risks: int) -> tuple[str, ...]:
    return tuple(f"X{k + 1}" for k in range(n_risks))


def _subject(names: Sequence[str] | None, risk: int) -> str:
    return f"risk {risk}" if names is None else f"risk {names[risk]!r}"


def _identity(law: Law) -> Hashable:
    """Equal only for laws that are certainly the same."""
    if isinstance(law, Family):
        return law.name, law.parameters
    exact = isinstance(law, Atoms) or "args" in law.description
    return repr(law.description) if exact else law


def _unpack(marginals: Marginals) -> tuple[list[str] | None, list[Any]]:
    if isinstance(marginals, Mapping):
        names, items = [str(name) for name in marginals], list(marginals.values())
    elif hasattr(marginals, "column_names"):  # Arrow
        names, items = list(marginals.column_names), [x.to_numpy() for x in marginals.columns]
    elif hasattr(marginals, "columns"):  # pandas, Polars
        names = [str(name) for name in marginals.columns]
        items = [marginals[name].to_numpy() for name in marginals.columns]
    elif hasattr(marginals, "__array__") or hasattr(marginals, "__dlpack__"):
        with naming("marginals"):
            table = to_host(marginals)
        if table.ndim == 2 or (table.ndim == 1 and table.dtype.kind == "O"):
            return None, list(table.T)
        raise ValueError(f"an array of marginals must be rows × risks, not of shape {table.shape}")
    elif isinstance(marginals, Iterable) and not isinstance(marginals, str | bytes | set):
        return None, list(marginals)
    else:
        raise TypeError(
            "marginals must be a sequence, a mapping, a DataFrame or a 2-D array, "
            f"not {type(marginals).__name__}"
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two risks are named {twice!r}")
    return names, items
