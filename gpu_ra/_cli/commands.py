"""The commands that read risks from a file. Results go to standard output, and notes to error."""

import csv
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gpu_ra as ra
from gpu_ra import _clock, plot
from gpu_ra._api.risk_table import MEASURES, best_and_worst
from gpu_ra._api.spread import spread_reductions
from gpu_ra._bounds import statement
from gpu_ra._bounds.bound import load_bounds, save_bounds
from gpu_ra._files.correlation import correlation_table
from gpu_ra._files.loans import LOAN_OPTIONS
from gpu_ra._files.losses import FILE_OPTIONS
from gpu_ra._io import export, guard
from gpu_ra._io.figures import new_panels
from gpu_ra._model.correlation import read_correlation
from gpu_ra._model.groups import places_of
from gpu_ra._model.model import book_of
from gpu_ra._report.report import write as write_report
from gpu_ra._routes import KEYWORDS

_RUN_OPTIONS = (
    "rtol",
    "atol",
    "time_limit",
    "n_rows",
    "max_sweeps",
    "restarts",
    "method",
    "rng",
    "backend",
    "memory_limit",
    "checkpoint",
    *KEYWORDS,
)
_INPUTS = ("file", "correlation", "rank_correlation")
_OUTPUTS = ("csv", "plot", "scenarios", "source_rows", "save", "out", "checkpoint")
_COUPLINGS: dict[str, Callable[..., ra.Distribution]] = {
    "independent": ra.independent_sum,
    "comonotonic": ra.comonotonic_sum,
    "countermonotonic": ra.countermonotonic_sum,
    "directional": ra.directional_sum,
}


def on_risks(command: Callable[[Namespace, ra.Risks], None]) -> Callable[[Namespace], int]:
    """Read the file, and run a command on it. Ctrl-C or SIGTERM then gives the results so far."""

    def run(given: Namespace) -> int:
        risks, terminated = _read(given), threading.Event()
        with (
            _clock.halting_on_interrupt(lambda: _note("stopping; Ctrl-C again quits at once")),
            _clock.halting_on_sigterm(terminated.set),
        ):
            command(given, risks)
        return 128 + signal.SIGTERM if terminated.is_set() else 0

    return run


def table(given: Namespace, risks: ra.Risks) -> None:
    """``gpu-ra var`` and ``gpu-ra es``."""
    two_grid = getattr(given, "two_grid", False)
    result = ra.risk_table(
        risks, given.level, measure=given.measure, two_grid=two_grid, **_options(given)
    )
    entries, text, names = result.to_dict()["levels"], repr(result), result.worst[0].names
    if getattr(given, "shares", False):
        for entry, worst in zip(entries, result.worst, strict=True):
            entry["shares"] = worst.shares() | worst.shares(by="column")
            if worst._is_own_var():
                pairs = worst.shares(errors=True) | worst.shares(by="column", errors=True)
                entry["share_errors"] = {name: error for name, (_, error) in pairs.items()}
        rows = [
            [name, *(_percent(entry, name) for entry in entries)] for name in entries[0]["shares"]
        ]
        header = [
            f"share of worst {MEASURES[given.measure]}",
            *(f"% at {level:g}" for level in result.levels),
        ]
        text += "\n\n" + export.text_table(header, rows)
    if two_grid:
        ranges = [
            [e["level"], case, *e[case]["two_grid_range"]]
            for e in entries
            for case in ("best", "worst")
        ]
        text += "\n\n" + export.text_table(
            ["level", "two-grid range, unproven", "from", "to"], ranges
        )
    _print(given, entries, text)
    last = result.worst[-1]
    _save(given, [bound for pair in zip(result.best, result.worst, strict=True) for bound in pair])
    if given.csv:
        result.to_csv(given.csv)
    groups, columns = last.record.get("groups"), list(names)
    if groups:  # in the input's order
        columns = [name for name in risks if any(name in own for own in groups.values())]
    if given.scenarios and (given.whole or last.coupling is not None):
        scenarios = last.scenarios(
            whole=given.whole, by="column", max_rows=given.max_rows if given.whole else None
        )
        export.write_csv(given.scenarios, columns, (row.tolist() for row in scenarios))
    if given.source_rows:
        export.write_csv(
            given.source_rows,
            columns,
            (row.tolist() for row in last.source_rows(max_rows=given.max_rows)),
        )
    if given.plot:
        panels = new_panels(2 + (len(names) > 1))
        plot.bounds(result, ax=panels[0])
        if len(names) > 1:
            plot.copula(last, ax=panels[2])
        plot.convergence(last, given.plot, ax=panels[1])


def _percent(entry: dict[str, Any], name: str) -> float | str:
    share, errors = round(100 * float(entry["shares"][name]), 1), entry.get("share_errors")
    return f"{share} ± {100 * errors[name]:.1f}" if errors else share


def cases(given: Namespace, risks: ra.Risks) -> None:
    """``gpu-ra rvar``, ``gpu-ra tail``, ``gpu-ra layer`` and ``gpu-ra variance``."""
    questions: list[list[float]] = [[]]
    if given.measure == "rvar":
        questions = [[level, given.up_to] for level in given.level]
    elif given.measure == "tail":
        questions = [[threshold] for threshold in given.threshold]
    elif given.measure == "layer":
        questions = [[given.attachment, given.limit]]
    measure = "tail_probability" if given.measure == "tail" else given.measure
    bounds = best_and_worst(risks, measure, questions, _options(given))
    lines = [bound._rows()[0] for bound in bounds]
    text = export.plain_table(lines) + statement.footnotes([x.assumptions for x in bounds])
    _print(given, [bound.to_dict() for bound in bounds], text)
    _save(given, bounds)
    if given.csv:
        export.write_csv(given.csv, *export.as_table(lines))
    if given.plot:
        panels = new_panels(2)
        plot.convergence(bounds[-2], ax=panels[0])
        plot.convergence(bounds[-1], given.plot, ax=panels[1])


def sensitivity(given: Namespace, risks: ra.Risks) -> None:
    result = ra.sensitivity(risks, given.level, measure=given.reported, **_options(given))
    _print(given, result.to_dict(), repr(result))
    if given.csv:
        result.to_csv(given.csv)
    if given.plot:
        plot.sensitivity(result, given.plot)


def reorder(given: Namespace, risks: ra.Risks) -> None:
    """With no target, the rows' totals are made as even as they can be."""
    (book := book_of(risks)).require_rows("reorder needs")
    names, fixed = book.names, _names(given.fixed) if given.fixed else []
    target: dict[str, Any] = {}
    for kind in ("correlation", "rank_correlation"):
        if (source := _correlation(getattr(given, kind), given.correlation_sheet)) is not None:
            target[kind] = read_correlation(source, names, str(getattr(given, kind)), free=True)
            for note in target[kind].notes if isinstance(getattr(given, kind), str) else ():
                _note(note)

    def places(what: str, listed: list[str]) -> list[int]:
        return places_of([(what, listed)], names, "flag")[0] if listed else []

    for name, _, parts in (text.partition("=") for text in given.total or ()):
        law = book.samples[places("--total", [name])[0]]
        target.setdefault("totals", []).append((places("--total", _names(parts)), law))
    options = _options(given) | target | {"fixed": places("--fixed", fixed) or None}
    result = ra.rearrange(book.table(), **options)
    rows = 0.0 - result.matrix if given.gains else result.matrix  # with the signs that they had
    export.write_csv(given.out, names, (row.tolist() for row in rows))
    if given.source_rows:
        export.write_csv(given.source_rows, names, (row.tolist() for row in result.indices))
    what = "greatest miss" if target else "variance of the totals"
    _print(given, result.to_dict(), f"wrote {given.out}; the {what} is {result.value:.3g}")


def mix(given: Namespace, risks: ra.Risks) -> None:
    options = _options(given)
    if given.body:
        result = ra.convex_lower_bound(risks).condition_b(**options)
    else:
        result = ra.check_mixability(risks, given.interval, **options)
    _print(given, result.to_dict(), repr(result))
    if given.csv:
        result.to_csv(given.csv)
    if given.plot:
        plot.ladder(result, given.plot)


def ordered(given: Namespace, risks: dict[str, Any]) -> None:
    if not isinstance(risks, dict):
        raise ValueError("states are for the commands var, es and tail")
    if len(risks) != 2:
        raise ValueError(
            f"this needs two risks, not {len(risks)}; name X and then Y with --columns"
        )
    if given.isotonic:
        test, breach = (
            ra.barrett_donald_test(*risks.values()),
            ra.check_stochastic_order(*risks.values()),
        )
        _note(
            f"using the isotonic estimate: the samples cross by {breach.violation:.3g}, "
            f"with Barrett-Donald p = {test.pvalue:.3g}"
        )
        risks = dict(zip(risks, ra.isotonic_estimate(*risks.values()), strict=True))
    try:
        sums = {name: couple(risks) for name, couple in reversed(_COUPLINGS.items())}
    except ValueError as error:
        raise ValueError(
            str(error).replace("use isotonic_estimate", "use isotonic_estimate (--isotonic)")
        ) from None
    entries, rows = [], []
    spreads = spread_reductions(risks, given.level, given.up_to, _options(given))
    _save(given, [bound for spread in spreads for bound in vars(spread).values()])
    for level, spread in zip(given.level, spreads, strict=True):
        values = {
            name: sums[name].value_at_risk(level)
            if given.up_to is None
            else sums[name].range_var(level, given.up_to)
            for name in _COUPLINGS
        }
        entries.append({"level": level, **spread.to_dict(), "couplings": values})
        rows += [
            [level, name.replace("_", ", "), b.value, b.lower, b.upper]
            for name, b in vars(spread).items()
        ]
        rows += [[level, name, value, None, None] for name, value in values.items()]
        shares = {"": spread.total, " from below": spread.lower, " from above": spread.upper}
        rows += [
            [level, f"spread reduction{side}, %", round(100 * share, 1), None, None]
            for side, share in shares.items()
        ]
    header = ["level", "case", "VaR" if given.up_to is None else "range VaR", "lower", "upper"]
    _print(
        given,
        entries,
        f"{export.text_table(header, rows)}\nbackend: {spread.worst_ordered.backend}"
        + statement.footnotes([spread.worst.assumptions]),
    )
    if given.csv:
        assumed = export.assumed(spread.worst.assumptions)
        export.write_csv(given.csv, [*header, *assumed], [[*x, *assumed.values()] for x in rows])
    if given.plot:
        panels, opposed = new_panels(2), ra.countermonotonic_sum(risks)
        plot.directional(ra.directional_sum(risks), ax=panels[0])
        plot.crossings(opposed, opposed.value_at_risk(given.level[-1]), given.plot, ax=panels[1])


def report(given: Namespace, risks: ra.Risks) -> None:
    asked = {"measure": given.reported, "df": given.df, "capital": given.capital}
    heading = {"title": given.title, "currency": given.currency, "call": given.call}
    page = write_report(
        risks,
        given.level,
        given.out,
        asked | {"correlation": _correlation(given.correlation, given.correlation_sheet)},
        heading | {"data_name": Path(given.file).name},
        _options(given),
    )
    for note in page.to_dict()["notes"][len(risks.notes) :]:
        _note(note)
    _note(f"wrote {given.out}")
    _print(given, page.to_dict(), " ".join(page.to_dict()["conclusion"]))


def _correlation(given: float | str | None, sheet: str | None) -> Any:
    return correlation_table(given, sheet) if isinstance(given, str) else given


def verify(given: Namespace) -> int:
    """Status 1 means that some end is not supported, or not covered."""
    bounds, risks, entries, lines = load_bounds(given.saved), _read(given), [], []
    for bound in bounds:
        entry: dict[str, Any] = {"measure": bound.measure}
        entry |= statement.arguments(bound.parameters, bound.record)
        try:
            found = ra.verify(bound, risks)
        except ValueError as error:
            entries.append(entry | {"verified": False, "why": str(error)})
            _note(f"not verified: {bound!r}: {error}")
        else:
            entries.append(entry | {"verified": True} | found.to_dict())
            lines.append(f"{bound!r}{repr(found).removeprefix(found.question)}")
    _print(given, entries, "\n\n".join(lines))
    return int(len(lines) < len(bounds))


def _save(given: Namespace, bounds: list[ra.Bound]) -> None:
    if given.save:
        save_bounds(given.save, bounds)


def _read(given: Namespace) -> ra.Risks:
    """The risks, once it is known that the results will have somewhere to go."""
    paths = {
        f"--{x.replace('_', '-')}": path for x in _OUTPUTS if (path := getattr(given, x, None))
    }
    for flag, path in paths.items():
        if Path(path).is_dir() or not Path(path).resolve().parent.is_dir():
            raise ValueError(f"{flag} {path}: there is no such folder, or it is a folder itself")
    if getattr(given, "plot", None):
        formats = new_panels(1)[0].figure.canvas.get_supported_filetypes()
        if Path(given.plot).suffix[1:].lower() not in formats:
            raise ValueError(f"--plot {given.plot}: end the name with .png, .svg or .pdf")
    with guard.writing(paths):
        for path in (getattr(given, name, None) for name in _INPUTS):
            if isinstance(path, str):
                guard.reads(path)
        return _risks(given)


def _risks(given: Namespace) -> ra.Risks:
    columns = given.columns and _names(given.columns)
    options = {name: getattr(given, name) for name in (*FILE_OPTIONS, *LOAN_OPTIONS)}
    if Path(given.file).suffix.lower() != ".toml":
        labels = [
            x for flag in ("factor", "trusted") if isinstance(x := getattr(given, flag, None), str)
        ]
        risks: ra.Risks = ra.read_losses(given.file, columns=columns, labels=labels, **options)
    elif stray := [
        name for name, value in options.items() if value is not None and value is not False
    ]:
        raise ValueError(
            f"--{stray[0].replace('_', '-')} is for loss files; in a portfolio, give it beside file"
        )
    else:
        risks = ra.read_portfolio(given.file, columns=columns)
    for note in risks.notes:
        _note(note)
    return risks


def _options(given: Namespace) -> Any:
    options = {
        name: value for name in _RUN_OPTIONS if (value := getattr(given, name, None)) is not None
    }
    for group in getattr(given, "group", None) or ():
        name, _, members = group.partition("=")
        if not (name and members) or name in options.setdefault("groups", {}):
            raise ValueError(f"--group {group}: give each group once, as NAME=A,B")
        options["groups"][name] = _names(members)
    if "independent" in options:
        options["independent"] = [*map(_names, options["independent"])]
    return options | {"progress": sys.stderr.isatty()}


def _names(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _print(given: Namespace, data: Any, text: str) -> None:
    print(export.write_json(None, data) if given.json else text)


def _note(text: str) -> None:
    print(f"gpu-ra: {text}", file=sys.stderr)
