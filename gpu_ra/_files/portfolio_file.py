"""Portfolio files: TOML that names each risk's distribution or sample. Nothing is evaluated."""

import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from gpu_ra._checks import check_count, check_number, check_values, naming
from gpu_ra._files.losses import FILE_OPTIONS, Risks, find, read_losses
from gpu_ra._files.table import tidy
from gpu_ra._files.text import check_size, read_text
from gpu_ra._laws.marginal import as_law, discrete, negate
from gpu_ra._laws.portfolio import default_names
from gpu_ra._options import nearest
from gpu_ra._types import PathLike

FORMAT_VERSION = 1
MAX_BYTES = 2**25
MAX_RISKS = 10**6
_COMMON_KEYS = ("name", "count", "negate")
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


def read_portfolio(path: PathLike, *, columns: Sequence[str] | None = None) -> Risks:
    """The risks of a portfolio file, or those that ``columns`` names. See docs/files.md.

    >>> _ = Path("book.toml").write_text('[risks.fire]\\ndistribution = "expon"\\ncount = 2')
    >>> list(read_portfolio("book.toml"))
    ['fire 1', 'fire 2']
    """
    risks = Risks()
    with naming(str(path)):
        entries = _entries(Path(path), risks.notes)
        names = [name for name, _ in entries]
        chosen = (
            range(len(names))
            if columns is None
            else [find(name, names, "risk") for name in columns]
        )
        for name, entry in (entries[k] for k in chosen):
            with naming(f"risk {name!r}"):
                count = check_count(entry.get("count", 1), "count")
                check_size(len(risks) + count, MAX_RISKS, "risks")
                marginal = _marginal(entry, Path(path).parent, risks.notes)
                if not isinstance(entry.get("negate", False), bool):
                    raise TypeError("negate must be true or false")
                marginal = negate(marginal) if entry.get("negate") else marginal
                copies = [name] if count == 1 else [f"{name} {k + 1}" for k in range(count)]
                if not risks.keys().isdisjoint(copies):
                    raise ValueError("another risk has that name")
                risks.update(dict.fromkeys(copies, marginal))
    return risks


def _entries(path: Path, notes: list[str]) -> list[tuple[str, dict[str, Any]]]:
    try:
        text = read_text(path, MAX_BYTES, None, notes).replace("\r\n", "\n").replace("\r", "\n")
        document = _folded(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid TOML: {error}") from None
    _refuse_unknown(document, ("version", "risks"), "key")
    if check_count(document.get("version", 1), "version") > FORMAT_VERSION:
        raise ValueError(
            f"this release reads portfolio files up to version {FORMAT_VERSION}; upgrade gpu_ra"
        )
    risks = document.get("risks")
    if not risks or not isinstance(risks, dict | list):
        raise ValueError("it has no risks; start each with a line such as [risks.fire]")
    named = (
        risks.items()
        if isinstance(risks, dict)
        else zip(default_names(len(risks)), risks, strict=True)
    )
    entries = [(name, _folded(entry)) for name, entry in named]
    return [(tidy(entry.get("name", name)), entry) for name, entry in entries]


def _folded(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of keys and values, and found {table!r:.40}")
    folded = {key.strip().lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise ValueError(f"two of the keys {list(table)} differ only in case")
    return folded


def _refuse_unknown(given: Collection[str], valid: Collection[str], kind: str) -> None:
    for key in given:
        if key not in valid:
            raise ValueError(
                f"unknown {kind} {key!r} (valid: {', '.join(valid)}){nearest(key, valid)}"
            )


def _marginal(entry: dict[str, Any], folder: Path, notes: list[str]) -> Any:
    own = {key: value for key, value in entry.items() if key not in _COMMON_KEYS}
    if "distribution" in own:
        return _distribution(str(own.pop("distribution")), _folded(own.pop("args", {})), own)
    if "sample" in own:
        _refuse_unknown(own, ("sample", "weights", *_COMMON_KEYS), "key")
        if "weights" in own:
            return discrete(own["sample"], own["weights"])
        as_law(sample := check_values(own["sample"]))
        return sample
    if "file" in own:
        _refuse_unknown(own, ("file", "column", *FILE_OPTIONS, *_COMMON_KEYS), "key")
        path, column = folder / str(own.pop("file")), own.pop("column", None)
        if not path.is_file():
            raise ValueError(f"there is no file {path}")
        found = read_losses(path, columns=None if column is None else [str(column)], **own)
        if len(found) > 1:
            raise ValueError(f"{path.name} holds {', '.join(found)}; choose one with column")
        notes += [f"{path.name}: {note}" for note in found.notes]
        return next(iter(found.values()))
    hint = next(
        filter(
            None, (nearest(key, ("distribution", "sample", "file")) for key in own if len(key) > 3)
        ),
        "",
    )
    raise ValueError(f"it needs a distribution, a sample or a file, and has only {list(own)}{hint}")


def _distribution(name: str, arguments: dict[str, Any], inline: dict[str, Any]) -> Any:
    from scipy import stats

    families = {
        k: f
        for k, f in vars(stats).items()
        if isinstance(f, stats.rv_continuous | stats.rv_discrete)
    }
    if (family := families.get(key := name.strip().lower())) is None:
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
    _refuse_unknown(given, [*spelled, "count"], f"{key} parameter")
    if missing := [shape for shape in shapes if shape.lower() not in given]:
        raise ValueError(f"{key} needs the parameter {missing[0]!r}")
    frozen = family(**{spelled[k]: check_number(value, k) for k, value in given.items()})
    as_law(frozen)
    return frozen
