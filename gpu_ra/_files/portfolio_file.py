"""Portfolio files: TOML that names each risk's distribution or sample. Nothing is evaluated."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpu_ra._checks import check_count, check_number, naming
from gpu_ra._files.entries import folded_keys, marginals, refuse_unknown
from gpu_ra._files.losses import Risks
from gpu_ra._files.text import check_size, read_text
from gpu_ra._laws.portfolio import default_names
from gpu_ra._model.listing import numbered
from gpu_ra._model.states import states
from gpu_ra._tables.cells import tidy
from gpu_ra._tables.table import find
from gpu_ra._types import PathLike

FORMAT_VERSION = 1
MAX_BYTES = 2**25
MAX_RISKS = 10**6


def read_portfolio(path: PathLike, *, columns: Sequence[str] | None = None) -> Any:
    """The ``Risks`` of a portfolio file, or those that ``columns`` names. See docs/files.md.

    A file of states gives what ``states`` does.

    >>> _ = Path("book.toml").write_text('[risks.fire]\\ndistribution = "expon"\\ncount = 2')
    >>> list(read_portfolio("book.toml"))
    ['fire 1', 'fire 2']
    """
    notes: list[str] = []
    with naming(str(path)):
        document = _document(Path(path), notes)
        if "states" not in document:
            return _risks(document, Path(path).parent, columns, notes)
        if "risks" in document or not isinstance(document["states"], dict | list):
            raise ValueError("with states, each has its own risks, as in [states.calm.risks.fire]")
        tables = document["states"]
        each, weights, n_risks = [], [], 0
        for name, table in tables.items() if isinstance(tables, dict) else enumerate(tables, 1):
            with naming(f"state {name!r}"):
                refuse_unknown(table := folded_keys(table), ("weight", "risks"), "key")
                if "weight" not in table:
                    raise ValueError("it needs a weight")
                weights.append(check_number(table["weight"], "weight"))
                each.append(_risks(table, Path(path).parent, columns, notes))
                check_size(n_risks := n_risks + len(each[-1]), MAX_RISKS, "risks in all its states")
        found = states(each, weights)
    found.notes = notes + [f"the states' weights sum to {sum(weights):g}, and are rescaled"] * (
        abs(sum(weights) - 1) > 1e-9
    )
    return found


def _risks(
    document: dict[str, Any], folder: Path, columns: Sequence[str] | None, notes: list[str]
) -> Risks:
    risks, entries = Risks(), _entries(document)
    names = [name for name, _ in entries]
    chosen = (
        range(len(names)) if columns is None else [find(name, names, "risk") for name in columns]
    )
    for name, entry in (entries[k] for k in chosen):
        with naming(f"risk {name!r}"):
            count = check_count(entry.get("count", 1), "count")
            check_size(len(risks) + count, MAX_RISKS, "risks")
            own = {key: value for key, value in entry.items() if key not in ("name", "count")}
            for label, marginal in marginals(name, own, folder, notes):
                if not risks.keys().isdisjoint(copies := numbered(label, count)):
                    raise ValueError(f"another risk has the name {label!r}")
                risks.update(dict.fromkeys(copies, marginal))
                check_size(len(risks), MAX_RISKS, "risks")
    risks.notes = notes
    return risks


def _document(path: Path, notes: list[str]) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_BYTES, None, notes).replace("\r\n", "\n").replace("\r", "\n")
        document = folded_keys(tomllib.loads(text))
    except RecursionError:
        raise ValueError("its tables are nested too deep") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {error}") from None
    refuse_unknown(document, ("version", "risks", "states"), "key")
    if check_count(document.get("version", 1), "version") > FORMAT_VERSION:
        raise ValueError(
            f"this release reads portfolio files up to version {FORMAT_VERSION}; upgrade gpu_ra"
        )
    return document


def _entries(document: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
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
