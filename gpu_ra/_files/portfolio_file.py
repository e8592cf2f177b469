"""Portfolio files: TOML that names each risk's distribution or sample. Nothing is evaluated."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpu_ra._checks import check_count, naming
from gpu_ra._files.entries import folded_keys, marginals, refuse_unknown
from gpu_ra._files.losses import Risks
from gpu_ra._files.text import check_size, read_text
from gpu_ra._laws.listing import numbered
from gpu_ra._laws.portfolio import default_names
from gpu_ra._tables.cells import tidy
from gpu_ra._tables.table import find
from gpu_ra._types import PathLike

FORMAT_VERSION = 1
MAX_BYTES = 2**25
MAX_RISKS = 10**6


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
                own = {key: value for key, value in entry.items() if key not in ("name", "count")}
                for label, marginal in marginals(name, own, Path(path).parent, risks.notes):
                    if not risks.keys().isdisjoint(copies := numbered(label, count)):
                        raise ValueError(f"another risk has the name {label!r}")
                    risks.update(dict.fromkeys(copies, marginal))
                    check_size(len(risks), MAX_RISKS, "risks")
    return risks


def _entries(path: Path, notes: list[str]) -> list[tuple[str, dict[str, Any]]]:
    try:
        text = read_text(path, MAX_BYTES, None, notes).replace("\r\n", "\n").replace("\r", "\n")
        document = folded_keys(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid TOML: {error}") from None
    refuse_unknown(document, ("version", "risks"), "key")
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
    entries = [(name, folded_keys(entry)) for name, entry in named]
    return [(tidy(entry.get("name", name)), entry) for name, entry in entries]
