"""``Bound``: what every search for a worst or best case returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, TypeVar, overload

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds import certificate, shares, statement
from gpu_ra._bounds.end import Evidence
from gpu_ra._bounds.scenarios import MAX_CELLS, Scenarios
from gpu_ra._bounds.status import Status
from gpu_ra._checks import check_choice, check_count, check_flag, check_repeats, check_seed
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
from gpu_ra._options import DEFAULT_RTOL, Settings
from gpu_ra._types import Floats, Integers, Mask, PathLike, Seed
from gpu_ra._warnings import ConvergenceWarning, warn_caller

T = TypeVar("T")
_KNOWN_LIMIT = (
    "with independent blocks, the bracket of a VaR or a tail probability is proven but stays wide. "
    "No narrower one is known, and more time would not help"
)
_MISSED = 0.1  # of rtol: rows that come nearer to their end than this attain it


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
    _warnings: tuple[str, ...] = field(default=(), compare=False)  #: of the data

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._record["names"])

    @property
    def _record(self) -> dict[str, Any]:
        record: dict[str, Any] = vars(self)["record"]
        return record

    @property
    def assumptions(self) -> tuple[str, ...]:
        """In words, all that the bracket rests on beyond the marginals."""
        return statement.assumptions(self.parameters, self._record)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the call warned of: in reading the marginals, in using them, and of its width."""
        return (*self._warnings, *self._too_wide())

    @overload
    def shares(self, *, by: str = ..., errors: Literal[False] = ...) -> dict[str, float]: ...

    @overload
    def shares(self, *, by: str = ..., errors: Literal[True]) -> dict[str, tuple[float, float]]: ...

    def shares(self, *, by: str = "group", errors: bool = False) -> Any:
        """Each risk's part of a worst or best VaR, in the scenarios whose total is that VaR.

        The parts sum to 1. Other couplings may attain the same VaR with other parts. Of a worst
        ES, each risk's part is its own ES. With ``groups``, ``by="column"`` divides each group's.

        A model's own VaR, as ``doubted=0`` gives it, is shared over the ranks around it. With
        ``errors``, each of its shares comes in a pair with its standard error.
        """
        if self.measure not in ("worst_var", "best_var", "worst_es"):
            raise ValueError(
                f"shares are defined for worst and best VaR and worst ES, not for {self.measure}"
            )
        if "aggregate" in self.parameters:
            raise ValueError("shares are defined for sums")
        if check_flag(errors, "errors") and not self._is_own_var():
            raise ValueError("standard errors are for a model's own VaR, which doubted=0 gives")
        means = self._binding_means() if self._parts is None else np.array(self._parts)
        names: Sequence[str] = self.names
        if self._by_column(by):
            names, means = self._column_parts(means)
        if means.sum() == 0 or not np.isfinite(means).all():
            raise ValueError(f"a value of {self.value:g} has no shares")
        parts = (means / means.sum()).tolist()
        found = zip(parts, self._share_errors(by), strict=True) if errors else parts
        return dict(zip(names, found, strict=True))

    def scenarios(
        self,
        size: int | None = None,
        *,
        rng: Seed = 0,
        whole: bool = False,
        by: str | None = None,
        max_rows: int | None = None,
    ) -> Floats:
        """The coupling's rows, which are equally likely, or a sample of them.

        For a VaR or a probability they cover the tail alone. With ``whole`` they are a complete
        joint model that obeys what was assumed: a table's columns permuted, or laws as fine cells'
        means. It has at most ``max_rows`` rows, which for a table is by default 32,768 or 16 times
        its own. With ``groups``, ``by`` is "group" or "column"; the default is every column for a
        whole model alone.
        """
        by_column = self._by_column(by or ("column" if check_flag(whole, "whole") else "group"))
        if whole:
            rows = (model := self._model(max_rows)).totals[0]
            rows = model.by_column(rows, model.sources)[0] if by_column else rows.copy()
            generator = np.random.default_rng(check_seed(rng))
            return (
                rows
                if size is None
                else rows[generator.integers(len(rows), size=check_count(size, "size"))]
            )
        if max_rows is not None:
            raise ValueError("max_rows goes with whole=True; give size for a sample of the rows")
        rows = self._matrix().to_numpy() if size is None else self._matrix().sample(size, rng=rng)
        if size is None:
            self._warn_if_short(rows)
        return self._of_columns(rows) if by_column else rows

    def source_rows(self, *, max_rows: int | None = None) -> Integers:
        """For each value of ``scenarios(whole=True)``, the row of the input that it came from.

        ``np.take_along_axis(table, bound.source_rows(), 0)`` is that model. A law's column is -1.
        """
        if all(sample is None for sample in self._live().plan.samples):
            raise ValueError("no marginal is a sample, so no value has a row of its own")
        model = self._model(max_rows)
        return np.array(model.by_column(model.totals[0], model.sources)[1])

    def sampling_error(
        self,
        n_resamples: int = 50,
        *,
        rng: Seed = 0,
        time_limit: float | None = None,
        memory_limit: int | str | None = None,
    ) -> float:
        """An estimate of the standard error that comes from the samples' being finite.

        The bracket leaves this out, and it is not proven. For VaR, range VaR and worst ES it takes
        one pass over the data. Otherwise it is the standard deviation over resamples, to which the
        arguments apply. docs/model.md states its accuracy.
        """
        options = {"rng": rng, "time_limit": time_limit, "memory_limit": memory_limit}
        count = check_repeats(n_resamples, "n_resamples", least=2)
        return float(self._live().sampling_error(self, count, Settings.of(options, options)))

    def _too_wide(self) -> list[str]:
        """A warning, if it missed an ``rtol`` that it was working to."""
        options = self._record["options"]
        halted = self.stop_reason in (_clock.TIME_LIMIT, _clock.INTERRUPTED)
        wanted = halted or {"rtol", "atol"} & options.keys() or "n_rows" not in options
        if self.converged or not wanted:
            return []
        if self.stop_reason == Status.KNOWN_LIMIT:
            return [_KNOWN_LIMIT]
        with np.errstate(all="ignore"):
            width = np.float64(self.upper - self.lower) / abs(self.value)
        return [f"rtol was not met, as the relative width is {width:.2g}: {self!r}"]

    def _warn_if_short(self, rows: Floats) -> None:
        """A closed form's grid only shows its dependence, and may be far from its value."""
        if self._origin is not None and "closed form" in self._record["sources"][0]:
            miss = self._live().plan.miss(rows)
            if miss > self._record["options"].get("rtol", DEFAULT_RTOL):
                warn_caller(
                    f"this grid of {len(rows):,} rows does not attain the bound, but misses it by "
                    f"{miss:.1%}; scenarios(whole=True), or --whole, gives a model that does",
                    ConvergenceWarning,
                )

    def to_dict(self) -> dict[str, Any]:
        """Plain data: everything but the coupling."""
        extra: dict[str, Any] = {
            "two_grid_range": self.two_grid_range and list(self.two_grid_range)
        }
        extra |= {"warnings": list(self.warnings)} if self.warnings else {}
        return self._fields() | extra | {"stages": [list(s) for s in self.stages]} | self.record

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
        value, lower, upper = map(export.number, (self.value, self.lower, self.upper))
        sampled = "".join(f"; assumed: {text}" for text in self._record.get("sampled", ()))
        return (
            f"{self._call()} = {value}, proven in [{lower}, {upper}] "
            f"({self.stop_reason}; {self.n_rows:,} rows on {self.backend}{sampled})"
        )

    def _call(self) -> str:
        return statement.call(self.measure, self.parameters, self._record)

    def _rows(self) -> list[dict[str, Any]]:
        return [self._fields() | export.assumed(self.assumptions)]

    def _fields(self) -> dict[str, Any]:
        names = "value lower upper converged stop_reason n_rows sweeps backend"
        row = {"measure": self.measure} | statement.arguments(self.parameters, self._record)
        return row | {name: getattr(self, name) for name in names.split()}

    def _is_own_var(self) -> bool:
        own = self.parameters.get("doubted") == 0 or self.parameters.get("trusted") == 1
        return own and self.measure.endswith("_var")

    def _binding_means(self) -> Floats:
        return weighted_means(
            self._matrix(), self._binding(self._matrix().row_sums()).astype(float)
        )

    def _binding(self, sums: Floats) -> Mask:
        """The rows that make up the value."""
        if self.measure == "worst_es":
            return np.asarray(sums >= np.quantile(sums, self.parameters["level"]))
        given, width = self.parameters, self.upper - self.lower
        observed = "observed" in str(self._record.get("sources"))
        # A coupling of the tail alone binds at its end, and one of the whole law near the VaR.
        if not (
            observed
            or given.keys() & {"max_variance", "states", "trusted", "doubted", "independent"}
        ):
            return shares.near(
                sums, sums.min() if self.measure == "worst_var" else sums.max(), width
            )
        edge = sums[abs(sums - self.value).argmin()]
        binding = shares.near(sums, edge, width)
        if "independent" in given:
            binding |= shares.ranks_around(sums, edge)
        elif given.get("doubted", 1) < 1 or given.get("trusted"):  # a model has few rows that near
            size = self.record["marginals"][0].get("sample", sums.size)
            binding |= shares.ranks_around(sums, edge, max(sums.size // size, 1))
        return binding

    def _share_errors(self, by: str) -> list[float]:
        rows = (matrix := self._matrix()).take(np.flatnonzero(self._binding(matrix.row_sums())))
        if self._by_column(by):
            places = [k for group in self._live().plan.groups for k in group.places]
            rows = self._of_columns(rows)[:, places]
        return list(shares.standard_errors(rows).tolist())

    def _of_columns(self, rows: Floats) -> Floats:
        model = self._live().model()
        return np.asarray(model.by_column(rows, model.nearest_sources(rows))[0])

    def _column_parts(self, parts: Floats) -> tuple[list[str], Floats]:
        """Each group's part, divided as its columns' means are in the rows of the value."""
        names, divided, whole = list[str](), list[float](), self.measure == "worst_es"
        rows = self._live().model().totals[0] if whole else self._matrix().to_numpy()
        means = self._of_columns(rows[self._binding(rows.sum(axis=1))]).mean(axis=0)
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
        self._origin.book.source.borrowed.require_unchanged()
        return self._origin

    def _model(self, max_rows: int | None) -> Scenarios:
        model: Scenarios = self._live().model(
            None if max_rows is None else check_count(max_rows, "max_rows")
        )
        rows, miss = model.totals
        if miss > _MISSED * self._record["options"].get("rtol", DEFAULT_RTOL):
            remedy = "; a greater max_rows may help" * (model.max_rows < MAX_CELLS // rows.shape[1])
            warn_caller(
                f"these {len(rows):,} equally likely rows miss the bound by {miss:.2%}{remedy}",
                ConvergenceWarning,
            )
        return model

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
    header["parts"], header["warnings"] = result.pop("_parts"), result.pop("_warnings")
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
        return Bound(
            coupling=coupling, _warnings=tuple(archive.header.get("warnings", ())), **saved
        )


def warn_if_wide(result: T) -> T:
    """Warn of each bracket that missed an ``rtol`` it was working to."""
    bounds = [x for x in (result if isinstance(result, list) else [result]) if isinstance(x, Bound)]
    for message in dict.fromkeys(text for bound in bounds for text in bound._too_wide()):
        warn_caller(message, ConvergenceWarning)
    return result
