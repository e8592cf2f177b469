"""One entry of a portfolio file, as the marginals that it describes."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra._checks import check_number, check_values, naming
from gpu_ra._files.formats import read_table
from gpu_ra._files.grid import Layout
from gpu_ra._files.losses import FILE_OPTIONS, read_losses
from gpu_ra._io import guard
from gpu_ra._laws.parametric.arrays import members
from gpu_ra._model.actuarial import compound, exceedance_curve, layer, mixture, spliced
from gpu_ra._model.listing import numbered
from gpu_ra._model.marginal import Marginal, as_law, discrete, negate
from gpu_ra._options import nearest
from gpu_ra._tables.samples import Selection
from gpu_ra._tables.table import find, listed
from gpu_ra._warnings import warn_caller

_MAX_DEPTH = 32
_CHANGES = ("attachment", "limit", "negate")  # which any entry may have, and apply in this order
_LAYOUT_KEYS = ("sheet", "delimiter", "decimal", "encoding", "header_row")
#: The key that tells each kind of entry, with the other keys that it needs, and those it may have.
_KINDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "sample": ((), ("weights",)),
    "file": ((), ("column", *FILE_OPTIONS)),
    "frequency": (("severity",), ()),
    "body": (("tail", "threshold"), ("tail_mass",)),
    "mixture": (("weights",), ()),
    "losses": ((), ("return_periods", "probabilities")),
}
_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "exponential": "expon",
    "weibull": "weibull_min",
    "gpd": "genpareto",
    "student": "t",
    "binomial": "binom",
}


def marginals(
    name: str, entry: dict[str, Any], folder: Path, notes: list[str]
) -> Iterator[tuple[str, Any]]:
    """One risk, or one for each row of a file of parameters."""
    if "distribution" not in entry or "parameters" not in entry:
        yield name, _marginal(entry, folder, notes)
        return
    own = {key: value for key, value in entry.items() if key not in _CHANGES}
    path, names = _path(folder, own.pop("parameters")), own.pop("names", None)
    options = {key: own.pop(key) for key in _LAYOUT_KEYS if key in own}
    family, given = _distribution(own)
    if not (columns := {key: x for key, x in given.items() if isinstance(x, str)}):
        raise ValueError('no parameter names a column of its file, as scale = "Size" would')
    with naming(path.name):
        table = read_table(path, Layout(**options, labels=(str(names),)))
        table.decimal = options.get("decimal", table.decimal)
        Selection(table, list(set(columns.values())), unlabelled=False)
        for key, column in columns.items():
            given[key] = table.numbers(find(column, table.names), padded=False)
            for row in np.flatnonzero(np.isnan(given[key]))[:1]:
                raise ValueError(f"line {table.line(row)} has no {column}")
        labels = numbered(name, len(table.rows))
        if names is not None:
            codes, spellings = table.labels(find(str(names), table.names))
            labels = [
                spellings[code] or label for code, label in zip(codes.tolist(), labels, strict=True)
            ]
        laws = members(
            family(**{k: x if k in columns else check_number(x, k) for k, x in given.items()})
        )
    for doubt in table.doubts:
        warn_caller(f"{path.name}: {doubt}")
    notes += [f"{path.name}: {note}" for note in (*table.notes, f"{len(labels):,} risks")]
    for label, law in zip(labels, laws or (), strict=True):
        yield label, _changed(Marginal(law), entry)


def folded_keys(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of keys and values, and found {table!r:.40}")
    folded = {key.strip().lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise ValueError(f"two of the keys {list(table)} differ only in case")
    return folded


def refuse_unknown(given: Collection[str], valid: Collection[str], kind: str) -> None:
    for key in given:
        if key not in valid:
            raise ValueError(
                f"unknown {kind} {key!r} (valid: {', '.join(valid)}){nearest(key, valid)}"
            )


def _marginal(entry: dict[str, Any], folder: Path, notes: list[str], depth: int = 0) -> Any:
    own = {key: value for key, value in entry.items() if key not in _CHANGES}
    if "distribution" in own:
        family, given = _distribution(own)
        frozen = family(**{key: check_number(value, key) for key, value in given.items()})
        as_law(frozen)
        return _changed(frozen, entry)
    if (kind := next((key for key in _KINDS if key in own), None)) is None:
        hints = (nearest(key, ("distribution", *_KINDS)) for key in own if len(key) > 3)
        raise ValueError(
            f"it needs one of the keys distribution, {', '.join(_KINDS)}, and has only {list(own)}"
            + next(filter(None, hints), "")
        )
    needed, optional = _KINDS[kind]
    refuse_unknown(own, (kind, *needed, *optional, *_CHANGES, "name", "count"), "key")
    if missing := [key for key in needed if key not in own]:
        raise ValueError(f"{kind} needs the key {missing[0]!r} beside it")

    def part(key: str, table: Any) -> Any:
        with naming(key):
            if "count" in (inner := folded_keys(table)):
                warn_caller(f"count does not apply inside {key}, and is ignored")
            if depth >= _MAX_DEPTH:
                raise ValueError(f"laws may be nested at most {_MAX_DEPTH} deep")
            own = {name: x for name, x in inner.items() if name not in ("name", "count")}
            return _marginal(own, folder, notes, depth + 1)

    if kind == "sample":
        made: Any = (
            discrete(own["sample"], own["weights"])
            if "weights" in own
            else check_values(own["sample"])
        )
        as_law(made)
    elif kind == "file":
        made = _from_file(_path(folder, own.pop("file")), own, notes)
    elif kind == "frequency":
        made = compound(*(part(key, own[key]) for key in ("frequency", "severity")))
    elif kind == "body":
        made = spliced(*[part(key, own.pop(key)) for key in ("body", "tail")], **own)
    elif kind == "mixture":
        made = mixture([part("mixture", table) for table in own["mixture"]], own["weights"])
    else:
        made = exceedance_curve(**own)
    return _changed(made, entry)


def _changed(marginal: Any, entry: dict[str, Any]) -> Any:
    if "attachment" in entry or "limit" in entry:
        marginal = layer(marginal, entry.get("attachment", 0), entry.get("limit"))
    if not isinstance(entry.get("negate", False), bool):
        raise TypeError("negate must be true or false")
    return negate(marginal) if entry.get("negate") else marginal


def _path(folder: Path, name: Any) -> Path:
    if not (path := folder / str(name)).is_file():
        raise ValueError(f"there is no file {path}")
    guard.reads(path)
    return path


def _from_file(path: Path, options: dict[str, Any], notes: list[str]) -> Any:
    column = options.pop("column", None)
    found = read_losses(path, columns=None if column is None else [str(column)], **options)
    if len(found) > 1:
        raise ValueError(f"{path.name} holds {listed(list(found))}; choose one with column")
    notes += [f"{path.name}: {note}" for note in found.notes]
    return next(iter(found.values()))


def _distribution(entry: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """SciPy's family, and its parameters as they were written, under SciPy's names."""
    from scipy import stats

    inline = dict(entry)
    name, arguments = str(inline.pop("distribution")), folded_keys(inline.pop("args", {}))
    kinds = stats.rv_continuous | stats.rv_discrete
    if not isinstance(family := vars(stats).get(key := name.strip().lower()), kinds):
        families = [other for other, found in vars(stats).items() if isinstance(found, kinds)]
        raise ValueError(
            f"unknown distribution {name!r}{nearest(_USUAL_NAMES.get(key, key), families)}"
        )
    if twice := arguments.keys() & inline.keys():
        raise ValueError(f"parameter {twice.pop()!r} is given twice")
    shapes = (family.shapes or "").replace(",", " ").split()
    valid = [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]
    # hypergeom has both n and N, so a key's case cannot always be ignored.
    if len({shape.lower() for shape in shapes}) < len(shapes):
        raise ValueError(
            f"{key} has parameters that differ only in case; give it as a sample with weights"
        )
    spelled, given = {parameter.lower(): parameter for parameter in valid}, arguments | inline
    refuse_unknown(given, [*spelled, "count"], f"{key} parameter")
    if missing := [shape for shape in shapes if shape.lower() not in given]:
        raise ValueError(f"{key} needs the parameter {missing[0]!r}")
    return family, {spelled[k]: value for k, value in given.items()}
