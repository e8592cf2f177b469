"""The options that every search shares, each with one name and one meaning."""

import difflib
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from gpu_ra._checks import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_repeats,
    check_seed,
)
from gpu_ra._engine.selection import BACKENDS
from gpu_ra._types import Seed

DEFAULT_RTOL = 1e-3
METHODS = ("column", "block")
AGGREGATES = ("sum", "product", "max", "min")
_SYNONYMS = {
    word: option
    for option, words in {
        "rng": "seed random_state random_seed",
        "rtol": "tol tolerance reltol rel_tol",
        "atol": "abstol abs_tol",
        "n_rows": "n rows n_points",
        "max_sweeps": "max_iter maxiter max_ra sweeps",
        "time_limit": "timeout max_time",
        "backend": "device engine",
        "progress": "verbose",
        "": "min_variance min_correlation",
    }.items()
    for word in words.split()
}
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class RunOptions(TypedDict, total=False):
    """How a rearrangement is run. docs/api.md describes each option."""

    max_sweeps: int | None
    time_limit: float | None
    restarts: int | None
    backend: str
    rng: Seed
    progress: bool
    memory_limit: int | str | None
    checkpoint: str | os.PathLike[str] | None
    comm: Any


class Options(RunOptions, total=False):
    """Those, and how narrow a bracket is wanted."""

    rtol: float | None
    atol: float | None
    n_rows: int | None
    method: str | None
    groups: Mapping[Any, Iterable[str | int]] | None


class InformedOptions(Options, total=False):
    """Those, what is known of the dependence, and the total. See docs/dependence.md."""

    max_variance: float | None
    max_correlation: float | None
    factor: ArrayLike | str | None
    trusted: ArrayLike | str | float | None
    doubted: float | None
    independent: Iterable[Iterable[str | int]] | Mapping[Any, Iterable[str | int]] | None
    aggregate: str


INFORMED = InformedOptions.__optional_keys__


@dataclass(frozen=True)
class Settings:
    """Options that have been checked. ``None`` leaves the choice to the search."""

    rtol: float | None = None
    atol: float = 0.0
    time_limit: float | None = None
    n_rows: int | None = None
    method: str | None = None
    max_sweeps: int | None = None
    restarts: int | None = None
    backend: str = "auto"
    seed: int = 0
    progress: bool = False
    memory_limit: int | None = None
    checkpoint: Path | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], allowed: Collection[str]) -> "Settings":
        for name in options:
            if name not in allowed:
                raise TypeError(f"unknown option {name!r}{_hint(name, allowed)}")
        checked = {
            name: check(options[name], name)
            for name, check in _CHECKS.items()
            if options.get(name) is not None
        }
        return cls(seed=check_seed(options.get("rng", 0)), **checked)

    @property
    def tolerance(self) -> float:
        return self.rtol or DEFAULT_RTOL

    @property
    def steers_rearrangement(self) -> bool:
        """Whether an option was given that means nothing unless a matrix is rearranged."""
        return bool(self.n_rows or self.method or self.max_sweeps or self.restarts)

    def decisive(self) -> dict[str, Any]:
        """The options that a result depends on, as they would be passed again."""
        names = ("rtol", "atol", "n_rows", "method", "max_sweeps", "restarts")
        return {n: getattr(self, n) for n in names if getattr(self, n)} | {"rng": self.seed}


def nearest(word: str, valid: Collection[str]) -> str:
    """A clause that suggests the closest valid word, if any is close."""
    close = difflib.get_close_matches(word.lower(), list(valid), n=1, cutoff=0.5)
    return f"; did you mean {close[0]!r}?" if close else ""


def _hint(name: str, allowed: Collection[str]) -> str:
    """What other libraries call an option, or a slip of the pen; never a mere likeness."""
    close = difflib.get_close_matches(name.lower(), list(allowed), n=1, cutoff=0.8)
    meant = _SYNONYMS.get(name.lower(), close[0] if close else "")
    return f"; did you mean {meant!r}?" if meant in allowed else ""


def check_bytes(value: Any, name: str) -> int:
    """A number of bytes, or text such as "8GB" or "512 MiB"."""
    if not isinstance(value, str):
        return check_count(int(check_number(value, name)), name)
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(i?)b?", value.strip().lower())
    if not match:
        raise ValueError(f"{name} must be a number of bytes or a size such as '8GB', not {value!r}")
    return check_bytes(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]], name)


def _check_positive(value: Any, name: str) -> float:
    if check_number(value, name) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


_CHECKS: dict[str, Any] = {
    "rtol": _check_positive,
    "atol": lambda value, name: 0.0 if value == 0 else _check_positive(value, name),
    "time_limit": _check_positive,
    "n_rows": check_count,
    "method": lambda value, name: check_choice(value, name, METHODS),
    "max_sweeps": check_count,
    "restarts": check_repeats,
    "backend": lambda value, name: check_choice(value, name, BACKENDS),
    "progress": check_flag,
    "memory_limit": check_bytes,
    "checkpoint": lambda value, name: Path(value),
}
