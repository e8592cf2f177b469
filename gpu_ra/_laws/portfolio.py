"""Named risks, with each distinct law held once."""

import copy
import json
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from hashlib import sha256
from itertools import compress
from typing import Any

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._engine.host import share_out
from gpu_ra._laws.composite.enclosed import Enclosed, sides
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.empirical.samples import Sample
from gpu_ra._laws.law import Estimate, Horizon, Law
from gpu_ra._laws.numerical.curvature import curvature
from gpu_ra._laws.numerical.integrals import variances
from gpu_ra._laws.parametric.families import Family
from gpu_ra._laws.stacks import Stack, by_kind, stacks_of
from gpu_ra._numerics import allowances
from gpu_ra._types import Floats, Integers, Mask

_BUILDERS = 8  # each takes up to 200 MB
_PROBES = 2**10
_FAR = 1e-6  # the depth that stands for an unbounded end


class Portfolio:
    """Risk ``k`` has the law ``laws[source[k]]``. Results have one row for each law."""

    mirror: "Portfolio | None" = None  #: the portfolio that this is the negative of, if any

    def __init__(self, laws: Sequence[Law], source: Integers, names: Sequence[str] | None) -> None:
        self.laws, self.source = list(laws), source
        self.given_names = None if names is None else tuple(names)
        self.counts: Floats = np.bincount(source, minlength=len(laws)).astype(np.float64)
        self.n_risks = len(source)
        self._monotone: dict[float, tuple[Mask, Mask]] = {}

    @classmethod
    def of(cls, risks: Sequence[Law], names: Sequence[str] | None = None) -> "Portfolio":
        """From a law for each risk. Laws that are certainly the same are held once."""
        laws: list[Law] = []
        by_object: dict[int, int] = {}
        by_value: dict[Hashable, int] = {}
        for law in risks:
            if id(law) not in by_object:
                by_object[id(law)] = by_value.setdefault(_identity(law), len(laws))
                if by_object[id(law)] == len(laws):
                    laws.append(law)
        return cls(laws, np.array([by_object[id(law)] for law in risks], dtype=np.int32), names)

    @property
    def names(self) -> tuple[str, ...]:
        return self.given_names or default_names(self.n_risks)

    @cached_property
    def all_atoms(self) -> bool:
        return all(isinstance(law, Atoms) for law in self.laws)

    @cached_property
    def on_gpu(self) -> Any:
        """The values of any samples that are held on a GPU, or else ``None``."""
        held = (law for law in self.laws if isinstance(law, Sample) and law.on_gpu)
        return next((law.layout()[0].values for law in held), None)

    @cached_property
    def whole_numbers(self) -> bool:
        """Whether every total is a whole number, and is added without rounding."""
        return self.all_atoms and all(
            law.is_whole() and max(map(abs, law.ends())) * self.n_risks < 2**53
            for law in self.atoms()
        )

    @cached_property
    def smooth(self) -> bool:
        return all(law.smooth for law in self.laws)

    @cached_property
    def scanned(self) -> bool:
        """Whether the shape of some density is not known from its parameters."""
        return any(np.isnan(stack.modes()[0]).any() for _, stack in self._stacks)

    @cached_property
    def enclosed(self) -> bool:
        """Whether some law is only known to lie between two others."""
        return any(isinstance(law, Enclosed) for law in self.laws)

    @cached_property
    def is_cut(self) -> bool:
        """Whether some law leaves out a far tail."""
        return any(law.is_cut for law in self.laws)

    def uncut(self) -> "Portfolio":
        return self.mapped(lambda law: law.uncut()).as_listed() if self.is_cut else self

    def as_listed(self) -> "Portfolio":
        """The same laws, for a search that need not think of what they leave out."""
        listed = copy.copy(self)
        listed.is_cut = False
        return listed

    @cached_property
    def support(self) -> Floats:
        """Each law's least and greatest value."""
        if self.all_atoms:
            return np.array([law.ends() for law in self.laws])
        return np.hstack([self.quantile(0.0, top, not top) for top in (False, True)])

    @cached_property
    def least_depth(self) -> float:
        """The least probability, from either end, at which every law can be trusted."""
        return float(max(self.least_depths(top).max() for top in (False, True)))

    @cached_property
    def variances(self) -> Floats:
        """Each law's, from above."""
        return np.asarray(self.variances_and_errors.sum(axis=1) * (1 + allowances.SUM_ERROR))

    @cached_property
    def variances_and_errors(self) -> Floats:
        found, means = np.empty((len(self.laws), 2)), self.mean().value[:, 0]
        for rows in by_kind(self.laws):
            found[rows] = variances([self.laws[k] for k in rows.tolist()], means[rows])
        return found

    @cached_property
    def by_count(self) -> list[tuple["Portfolio | None", Integers]]:
        """Laws that equally many risks have, or ``None`` for all; and each one's risks."""
        risks, found = np.argsort(self.source, kind="stable"), list[tuple[Any, Integers]]()
        for count in (counts := np.unique(self.counts)):
            laws = np.flatnonzero(self.counts == count)
            some = self.some(laws) if counts.size > 1 else None
            own = risks[self.counts[self.source[risks]] == count]
            found.append((some, own.reshape(len(laws), -1)))
        return found

    def horizon(self, top: bool = True) -> Horizon:
        return Horizon.widest(law.horizon(top) for law in self.laws)

    def slack(self, threshold: float) -> float:
        """How far under a threshold a total of atoms still counts as on it, as 0.1 + 0.7 is on 0.8.

        It scales with the terms of a row that has that total, which may far exceed the total.
        """
        if self.smooth:
            return 0.0
        ends, far = self.quantile([0.0, 1.0]), self.quantile([_FAR, 1 - _FAR])
        least, most = np.where(np.isfinite(ends), ends, far).T
        losses, gains = self.counts @ most.clip(min=0), -self.counts @ least.clip(max=0)
        terms = float(allowances.terms_of(threshold, losses, gains))
        return allowances.of_additions(self.n_risks) * terms

    def focused(self, deepest: float, shallowest: float, rtol: float) -> "Portfolio":
        """With any law that is built on demand made fine between two depths alone.

        The errors are shared out so as to make the least work of their total.
        """
        if not self.enclosed:
            return self
        error = min(max(0.085 * rtol, 2e-5), 3e-3)
        sizes, costs = np.array([law.size_and_cost(deepest, shallowest) for law in self.laws]).T
        with np.errstate(all="ignore"):
            sizes = sizes * self.counts
            errors = error * np.sqrt(costs / sizes) * sizes.sum() / np.sqrt(costs * sizes).sum()
        # The sizes are guesses, and among few laws a wrong one matters.
        most = min(error * max(len(self.laws) / 2, 1), 3e-3)
        errors = np.nan_to_num(errors, nan=error).clip(error / 2, most).tolist()
        laws = [
            law.focused(deepest, shallowest, own)
            for law, own in zip(self.laws, errors, strict=True)
        ]
        return Portfolio(laws, self.source, self.given_names)

    def build(self) -> None:
        """Build now, on several threads, any laws that would be built one by one on first use."""
        share_out(sides, [law for law in self.laws if isinstance(law, Enclosed)], _BUILDERS)

    def atoms(self) -> list[Atoms]:
        """The laws that are atoms: all of them, given ``all_atoms``."""
        return [law for law in self.laws if isinstance(law, Atoms)]

    def atoms_seen(self, mass: float) -> int:
        """The risks have at least this many values in their top ``mass``. None is listed for it."""
        values = self.quantile(mass * (np.arange(_PROBES) + 0.5) / _PROBES, top=True)
        return int(self.counts @ (1 + np.count_nonzero(np.diff(values), axis=1)))

    def mapped(self, change: Callable[[Law], Law]) -> "Portfolio":
        return Portfolio([change(law) for law in self.laws], self.source, self.given_names)

    def some(self, laws: Integers) -> "Portfolio":
        """One risk of each of these laws, under the name that errors give it."""
        firsts = np.unique(self.source, return_index=True)[1][laws].tolist()
        names = self.given_names and [self.given_names[k] for k in firsts]
        return Portfolio([self.laws[k] for k in laws.tolist()], np.arange(len(laws)), names)

    def of_risks(self, places: Integers) -> "Portfolio":
        """Some of the risks, with only the laws that they have."""
        used, source = np.unique(self.source[places], return_inverse=True)
        names = [self.names[k] for k in places.tolist()]
        return Portfolio([self.laws[k] for k in used.tolist()], source.astype(np.int32), names)

    def ordered(self, places: Integers | None) -> "Portfolio":
        """Its risks in another order, if one is given."""
        if places is None:
            return self
        names = self.given_names and [self.given_names[k] for k in places.tolist()]
        return Portfolio(self.laws, self.source[places], names)

    def subject(self, law: int | np.integer[Any]) -> str:
        """How an error names the first risk that has a law."""
        return subject(self.given_names, int(np.argmax(self.source == law)))

    def pair(self, purpose: str = "this bound") -> tuple[Law, Law]:
        if self.n_risks != 2:
            raise ValueError(f"{purpose} needs exactly two marginals, not {self.n_risks}")
        return self.laws[self.source[0]], self.laws[self.source[1]]

    def negated(self) -> "Portfolio":
        if self.mirror is not None:
            return self.mirror
        mirror = self.mapped(lambda law: law.negated())
        mirror.mirror = self
        mirror._stacks = [
            (rows, mirror.laws[rows[0]] if stack is self.laws[rows[0]] else stack.negated())
            for rows, stack in self._stacks
        ]
        return mirror

    @cached_property
    def unnamed(self) -> Mask:
        """Which laws come from a caller's functions, and so are described by a few quantiles."""
        return np.array(
            [
                not isinstance(law, Family | Atoms) and '"quantiles"' in json.dumps(law.description)
                for law in self.laws
            ]
        )

    def digest(self) -> str:
        """Of the laws that have no name, whose descriptions hold only a few quantiles."""
        depths, digest = (
            np.append(np.geomspace(1e-9, 1e-4, 256), np.arange(1, 8192) / 16383),
            sha256(),
        )
        for law in compress(self.laws, self.unnamed):
            for top in (False, True):
                digest.update(np.arcsinh(law.quantile(depths, top)).astype(np.float32).tobytes())
        return digest.hexdigest()[:16]

    def describe(self) -> list[dict[str, Any]]:
        """Plain data on the risks in order, with a count for each run of one law."""
        starts = np.flatnonzero(np.diff(self.source, prepend=-1))
        counts = np.diff(starts, append=self.n_risks)
        runs = zip(self.source[starts].tolist(), counts.tolist(), strict=True)
        return [self.laws[law].description | {"count": count} for law, count in runs]

    def quantile(self, p: Any, top: bool = False, upper: bool = False) -> Floats:
        """Quantiles at the same probabilities for every law, or at a row for each."""
        values: Floats = self._gather(lambda law, p: (law.quantile(p, top, upper),), p)[0]
        return values

    def mean(self, start: Any = None, stop: Any = 1.0, top: bool = False) -> Estimate:
        """Between two probabilities; or with none given, of the whole laws."""
        if start is None:
            return Estimate._make(self._whole_mean.copy())
        return Estimate(*self._gather(lambda law, a, b: law.mean(a, b, top), start, stop))

    @cached_property
    def _whole_mean(self) -> Floats:
        return np.array(self.mean(0.0, 1.0))

    @cached_property
    def size(self) -> float:
        """The sum over the risks of the absolute means of their two halves."""
        return float(self.total(abs(self.mean([0.0, 0.5], [0.5, 1.0]).value)).sum())

    def integral(self, start: Any, stop: Any, top: bool = False) -> tuple[Floats, Floats]:
        value, error = self._gather(lambda law, a, b: law.integral(a, b, top), start, stop)
        return value, error

    def beyond(self, x: Any, top: bool = False, inclusive: bool = True) -> Floats:
        mass: Floats = self._gather(lambda law, x: (law.beyond(x, top, inclusive),), x)[0]
        return mass

    def guess_beyond(self, x: Floats, top: bool) -> Floats:
        mass: Floats = self._gather(lambda law, x: (law.guess_beyond(x, top),), x)[0]
        return mass

    def exceedance(self, x: Floats) -> tuple[Floats, Floats]:
        low, high = self._gather(lambda law, x: law.exceedance(x), x)
        return low, high

    def monotone(self, mass: float) -> tuple[Mask, Mask]:
        """Which laws' densities are established to fall over their top mass, and to rise."""
        if mass not in self._monotone:
            falls, rises = np.empty((2, len(self.laws)), dtype=bool)
            for rows, stack in self._stacks:
                falls[rows], rises[rows] = curvature(stack, mass)
            self._monotone[mass] = falls, rises
        return self._monotone[mass]

    def total(self, values: Floats) -> Floats:
        """Sum a row for each law over the risks."""
        with np.errstate(all="ignore"):
            sums: Floats = (self.counts[:, None] * values).sum(axis=0)
        return sums

    def breaks(self, top: bool = False) -> Floats:
        return np.unique(np.concatenate([stack.breaks(top) for _, stack in self._stacks]))

    def least_depths(self, top: bool) -> Floats:
        depths: Floats = self._gather(lambda law, x: (law.least_depth(top) + x,), 0.0)[0][:, 0]
        return depths

    def probability_errors(self, top: bool) -> Floats:
        probability_errors: Floats = self._gather(
            lambda law, x: (law.probability_error(top) + x,), 0.0
        )[0][:, 0]
        return probability_errors

    @cached_property
    def _stacks(self) -> list[tuple[Integers, Stack]]:
        return stacks_of(self.laws)

    def _gather(self, method: Callable[..., Sequence[Floats]], *arguments: Any) -> Any:
        arrays = [np.atleast_2d(np.asarray(x, dtype=np.float64)) for x in arguments]
        results = None
        for rows, stack in self._stacks:
            try:
                parts = method(stack, *(x if len(x) == 1 else x[rows] for x in arrays))
            except (ValueError, TypeError):
                for row in rows:  # find the law at fault
                    with naming(self.subject(row)):
                        method(self.laws[row], *(x[[row % len(x)]] for x in arrays))
                raise
            if len(parts[0]) == len(self.laws):
                return parts
            if results is None:
                results = np.empty((len(parts), len(self.laws), parts[0].shape[-1]))
            results[:, rows] = parts
        return results


def subject(names: Sequence[str] | None, risk: int) -> str:
    """How an error names a risk."""
    return f"risk {risk}" if names is None else f"risk {names[risk]!r}"


def default_names(n_risks: int) -> tuple[str, ...]:
    return tuple(f"X{k + 1}" for k in range(n_risks))


def _identity(law: Law) -> Hashable:
    """Equal only for laws that are certainly the same."""
    if isinstance(law, Family):
        return law.name, law.parameters
    if isinstance(law, Sample) and law.on_gpu:  # equal ones were found there
        return law
    exact = law.description.get("args") or (isinstance(law, Atoms) and "sha256" in law.description)
    return repr(law.description) if exact else law
