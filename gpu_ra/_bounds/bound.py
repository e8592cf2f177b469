"""``Bound``: what every search for a worst or best case returns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpu_ra._bounds import certificate
from gpu_ra._bounds.end import Evidence
from gpu_ra._checks import check_choice, check_count, check_flag, check_seed, warn_caller
from gpu_ra._io import export
from gpu_ra._matrix.archive import Archive, Lines, save_archive
from gpu_ra._matrix.matrix import (
    QuantileMatrix,
    built,
    internals,
    matrix_contents,
    read_matrix,
    weighted_means,
)
from gpu_ra._options import DEFAULT_RTOL
from gpu_ra._types import Floats, Integers, PathLike, Seed

T = TypeVar("T")
_MISSED = 0.1  # of rtol: rows that come nearer to their end than this attain it
_BINDING_BAND = (1e-3, 1e-2)  # rows bind within the bracket's width, kept to these shares of VaR


class ConvergenceWarning(UserWarning):
    """A bracket is wider than ``rtol``. It still holds the true value."""


class Stage(NamedTuple):
    """The bracket after one grid."""

    n_rows: int
    lower: float
    upper: float


class _Record:
    """Its marginals may wait to be described until it is read, as that takes samples off a GPU."""

    def __get__(self, bound: "Bound | None", owner: type) -> dict[str, Any]:
        if bound is None:
            raise AttributeError("it has no default")
        if callable(describe := bound._record.get("marginals")):
            bound._record["marginals"] = describe()
        return bound._record

    def __set__(self, bound: "Bound", record: dict[str, Any]) -> None:
        vars(bound)["record"] = record


@dataclass(frozen=True, repr=False)
class Bound(export.Tabular):
    """A worst or best case, inside a proven bracket.

    >>> from gpu_ra import worst_var
    >>> bound = worst_var({"fire": [1, 2, 3, 4], "flood": [0, 0, 10, 20]}, 0.5)
    >>> bound.lower <= 14 <= bound.upper, bound.shares()
    (True, {'fire': 0.2857142857142857, 'flood': 0.7142857142857143})
    """

    measure: str  #: the name of the function that gave it
    parameters: dict[str, Any]  #: its level, threshold or range, and whether it is ordered
    value: float  #: the best estimate
    lower: float  #: the true value is no less than this...
    upper: float  #: ...and no more than this
    converged: bool  #: whether the bracket is within ``rtol``
    stop_reason: str
    n_rows: int  #: the rows of ``coupling``
    sweeps: int  #: over all grids
    backend: str
    #: The dependence behind the constructive end. For VaR it covers the tail alone.
    coupling: QuantileMatrix | None = field(compare=False)
    stages: tuple[Stage, ...]
    #: The rows and the width after each round of sweeps, from running sums: for plots, not proof.
    trace: tuple[tuple[int, float], ...]
    #: The marginals, names, options and version, to repeat the run.
    record: _Record = _Record()
    two_grid_range: tuple[float, float] | None = None  #: classical, unproven, and only on request
    _parts: list[float] | None = None  #: each risk's, where a theorem gives them exactly
    _evidence: Evidence | None = field(default=None, compare=False)  #: for ``verify``
    _origin: Any = field(default=None, compare=False)  #: the call, while its marginals are at hand

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._record["names"])

    @property
    def _record(self) -> dict[str, Any]:
        record: dict[str, Any] = vars(self)["record"]
        return record

    def shares(self, *, by: str = "group") -> dict[str, float]:
        """Each risk's part of a worst or best VaR, in the scenarios whose total is that VaR.

        The parts sum to 1. Other couplings may attain the same VaR with other parts. Of a worst
        ES, each risk's part is its own ES. With ``groups``, ``by="column"`` divides each group's.
        """
        if self.measure not in ("worst_var", "best_var", "worst_es"):
            raise ValueError(
                f"shares are defined for worst and best VaR and worst ES, not for {self.measure}"
            )
        if "aggregate" in self.parameters:
            raise ValueError("shares are defined for sums")
        means = self._binding_means() if self._parts is None else np.array(self._parts)
        names: Sequence[str] = self.names
        if self._by_column(by):
            names, means = self._column_parts(means)
        if means.sum() == 0 or not np.isfinite(means).all():
            raise ValueError(f"a value of {self.value:g} has no shares")
        return dict(zip(names, (means / means.sum()).tolist(), strict=True))

    def scenarios(
        self, size: int | None = None, *, rng: Seed = 0, whole: bool = False, by: str | None = None
    ) -> Floats:
        """The coupling's rows, which are equally likely, or a sample of them.

        For a VaR or a probability they cover the tail alone. With ``whole`` they are a complete
        joint model: a table's columns permuted, or laws as fine cells' means. With ``groups``,
        ``by`` is "group" or "column"; the default is every column for a whole model alone.
        """
        by_column = self._by_column(by or ("column" if check_flag(whole, "whole") else "group"))
        if whole:
            rows, sources = self._model()
            rows = self._live().model.by_column(rows, sources)[0] if by_column else rows.copy()
            generator = np.random.default_rng(check_seed(rng))
            return (
                rows
                if size is None
                else rows[generator.integers(len(rows), size=check_count(size, "size"))]
            )
        rows = self._matrix().to_numpy() if size is None else self._matrix().sample(size, rng=rng)
        if size is None:
            self._warn_if_short(rows)
        if by_column:
            rows = (model := self._live().model).by_column(rows, model.nearest_sources(rows))[0]
        return rows

    def source_rows(self) -> Integers:
        """For each value of ``scenarios(whole=True)``, the row of the input that it came from.

        ``np.take_along_axis(table, bound.source_rows(), 0)`` is that model. A law's column is -1.
        """
        if all(sample is None for sample in self._live().plan.samples):
            raise ValueError("no marginal is a sample, so no value has a row of its own")
        return np.array(self._live().model.by_column(*self._model())[1])

    def sampling_error(self, n_resamples: int = 50, *, rng: Seed = 0) -> float:
        """An estimate of the standard error that comes from the samples' being finite.

        It is the standard deviation of the value over resamples, solved as one batch. The bracket
        leaves this out, and it is not proven. docs/model.md states its accuracy.
        """
        given, count = self.parameters, check_count(n_resamples, "n_resamples", least=2)
        mass = self.upper if "threshold" in given else 1 - given.get("level", given.get("p", 0.0))
        return float(self._live().resampled(mass, count, check_seed(rng)).std(ddof=1))

    def _warn_if_short(self, rows: Floats) -> None:
        """A closed form's grid only shows its dependence, and may be far from its value."""
        if self._origin is not None and "closed form" in self._record["sources"][0]:
            miss = self._origin.plan.miss(rows)
            if miss > self._record["options"].get("rtol", DEFAULT_RTOL):
                warn_caller(
                    f"this grid of {len(rows):,} rows does not attain the bound, but misses it by "
                    f"{miss:.1%}; scenarios(whole=True), or --whole, gives a model that does",
                    ConvergenceWarning,
                )

    def to_dict(self) -> dict[str, Any]:
        """Plain data: everything but the coupling."""
        extra = {"two_grid_range": self.two_grid_range and list(self.two_grid_range)}
        return self._rows()[0] | extra | {"stages": [list(s) for s in self.stages]} | self.record

    def save(self, path: PathLike) -> None:
        """Write the result with its coupling and its evidence, atomically."""
        save_bounds(path, [self])

    @classmethod
    def load(
        cls, path: PathLike, *, backend: str = "auto", memory_limit: int | str | None = None
    ) -> "Bound":
        """Read what ``save`` wrote. Of the results that a command saved together, the last."""
        return _read(Archive(path, "bound"), backend, memory_limit)

    def __getstate__(self) -> dict[str, Any]:
        evidence = self._evidence and certificate.portable(self._evidence, self._store())
        return vars(self) | {"record": self.record, "_evidence": evidence, "_origin": None}

    def _store(self) -> Any:
        """The coupling's, if it has been built."""
        stored = self.coupling is not None and built(self.coupling) is self.coupling
        return internals(self._matrix())[0] if stored else None

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        value, lower, upper = map(export.number, (self.value, self.lower, self.upper))
        return (
            f"{self.measure}({given}) = {value}, proven in [{lower}, {upper}] "
            f"({self.stop_reason}; {self.n_rows:,} rows on {self.backend})"
        )

    def _rows(self) -> list[dict[str, Any]]:
        names = (
            "value",
            "lower",
            "upper",
            "converged",
            "stop_reason",
            "n_rows",
            "sweeps",
            "backend",
        )
        return [{"measure": self.measure} | self.parameters | {n: getattr(self, n) for n in names}]

    def _binding_means(self) -> Floats:
        return weighted_means(self._matrix(), self._binding(self._matrix().row_sums()))

    def _binding(self, sums: Floats) -> Floats:
        """1 for each row that makes up the value."""
        if self.measure == "worst_es":
            bar = np.quantile(sums, self.parameters["level"])
            return np.asarray(1.0 * (sums >= bar))
        # A coupling of the tail alone binds at its end, and one of the whole law near the VaR.
        edge = sums.min() if self.measure == "worst_var" else sums.max()
        if self.parameters.keys() & {
            "max_variance",
            "states",
            "trusted",
            "doubted",
        } or "observed" in str(self._record.get("sources")):
            edge = sums[abs(sums - self.value).argmin()]
        band = np.clip(self.upper - self.lower, *np.multiply(_BINDING_BAND, abs(edge)))
        return np.asarray(1.0 * (abs(sums - edge) <= band))

    def _column_parts(self, parts: Floats) -> tuple[list[str], Floats]:
        """Each group's part, divided as its columns' means are in the rows of the value."""
        model, names, divided = self._live().model, list[str](), list[float]()
        rows = model.totals[0] if self.measure == "worst_es" else self._matrix().to_numpy()
        rows = rows[self._binding(rows.sum(axis=1)) > 0]
        means = model.by_column(rows, model.nearest_sources(rows))[0].mean(axis=0)
        for part, (own, places, _) in zip(parts, self._live().plan.groups, strict=True):
            names += own
            divided += list(
                means[places] + (part - means[places].sum()) * _shares_of(abs(means[places]))
            )
        return names, np.array(divided)

    def _by_column(self, by: str) -> bool:
        return check_choice(by, "by", ("group", "column")) == "column" and "groups" in self._record

    def _live(self) -> Any:
        if self._origin is None:
            raise ValueError(
                "this needs the marginals, which a result does not keep once it is saved or sent "
                "to another process; ask the original result"
            )
        return self._origin

    def _model(self) -> tuple[Floats, Integers]:
        rows, miss = (model := self._live().model).totals
        if miss > _MISSED * self._record["options"].get("rtol", DEFAULT_RTOL):
            warn_caller(
                f"these {len(rows):,} equally likely rows miss the bound by {miss:.2%}",
                ConvergenceWarning,
            )
        return rows, model.sources

    def _matrix(self) -> QuantileMatrix:
        if self.coupling is None:
            raise ValueError(f"this result has no coupling ({self.stop_reason})")
        return self.coupling


def _shares_of(sizes: Floats) -> Floats:
    return sizes / sizes.sum() if sizes.any() else np.full(sizes.size, 1 / sizes.size)


def save_bounds(path: PathLike, bounds: Sequence[Bound]) -> None:
    """One archive. The last result is its own, and any others stand under ``earlier``."""
    *earlier, (header, arrays) = map(_contents, bounds)
    for k, (own, more) in enumerate(earlier):
        header.setdefault("earlier", []).append(own)
        arrays |= {f"earlier{k}/{name}": lines for name, lines in more.items()}
    stores = [internals(bound.coupling)[0] for bound in bounds if bound.coupling is not None]
    save_archive(path, {"kind": "bound", **header}, arrays, all(x.ring.rank == 0 for x in stores))


def load_bounds(path: PathLike) -> list[Bound]:
    archive = Archive(path, "bound")
    parts = (
        archive.part(f"earlier{k}/", x) for k, x in enumerate(archive.header.get("earlier", []))
    )
    return [_read(part, "auto", None) for part in (*parts, archive)]


def _contents(bound: Bound) -> tuple[dict[str, Any], dict[str, Lines]]:
    header, arrays = ({}, {}) if bound.coupling is None else matrix_contents(bound.coupling)
    result = {
        f.name: getattr(bound, f.name)
        for f in fields(bound)
        if f.name not in ("coupling", "_origin")
    }
    header["parts"] = result.pop("_parts")
    if evidence := result.pop("_evidence"):
        header["evidence"], more = certificate.contents(evidence, bound._store())
        arrays |= more
    return {"bound": result, **header}, arrays


def _read(archive: Archive, backend: str, memory_limit: int | str | None) -> Bound:
    coupling = read_matrix(archive, backend, memory_limit) if "fold" in archive.header else None
    with archive.reading():
        saved = dict(archive.header["bound"])
        saved["stages"] = tuple(Stage(*stage) for stage in saved["stages"])
        saved["trace"] = tuple(map(tuple, saved["trace"]))
        saved["two_grid_range"] = saved["two_grid_range"] and tuple(saved["two_grid_range"])
        saved |= {"_parts": archive.header.get("parts"), "_evidence": certificate.read(archive)}
        return Bound(coupling=coupling, **saved)


def warn_if_wide(result: T) -> T:
    """Warn the caller's caller of each bracket that missed an ``rtol`` it was working to."""
    for bound in result if isinstance(result, list) else [result]:
        if isinstance(bound, Bound) and not bound.converged:
            options = bound._record["options"]
            if {"rtol", "atol"} & options.keys() or "n_rows" not in options:
                with np.errstate(all="ignore"):
                    width = np.float64(bound.upper - bound.lower) / abs(bound.value)
                message = f"rtol was not met, as the relative width is {width:.2g}: {bound!r}"
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
