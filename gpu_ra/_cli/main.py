"""``gpu-ra``: the arguments of each command, and how errors reach the terminal."""

import argparse
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gpu_ra._cli import commands, doctor
from gpu_ra._engine.host import set_num_threads
from gpu_ra._engine.selection import BACKENDS, BackendError
from gpu_ra._files.shapes import RESTS
from gpu_ra._options import AGGREGATES, METHODS
from gpu_ra._version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """The status is 0, 1 if ``doctor`` or ``verify`` finds fault, or 2 for bad input."""
    given = _parser().parse_args(arguments)
    given.call = shlex.join(["gpu-ra", *(sys.argv[1:] if arguments is None else arguments)])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            if getattr(given, "threads", None) is not None:
                set_num_threads(given.threads)
            return int(given.run(given) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError, BackendError) as error:
        print(f"gpu-ra: error: {_cause(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("gpu-ra: interrupted", file=sys.stderr)
        return 130


def _cause(error: Exception) -> str:
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gpu-ra: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpu-ra", description="Proven bounds on the risk of a sum."
    )
    parser.add_argument("--version", action="version", version=f"gpu-ra {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        # Without abbreviations, a flag that is added later cannot break a script.
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        reads_first = name not in ("doctor", "verify")
        sub.set_defaults(run=commands.on_risks(run) if reads_first else run, measure=name)
        return sub

    for name, measure in (("var", "value at risk"), ("es", "expected shortfall")):
        sub = command(name, commands.table, f"best, comonotonic and worst {measure}")
        _add_common(sub, levels=True)
        sub.add_argument(
            "--scenarios", metavar="FILE", help="write the last level's worst-case scenarios as CSV"
        )
        sub.add_argument("--whole", action="store_true", help="make those a complete joint model")
        sub.add_argument("--max-rows", type=int, metavar="N", help="the most that it may have")
        sub.add_argument(
            "--source-rows",
            metavar="FILE",
            help="write the input row of each of its values, from 0",
        )
        sub.add_argument(
            "--shares", action="store_true", help="show each risk's share of the worst case"
        )
        _add_knowledge(sub, aggregates=name == "var")
        if name == "var":
            sub.add_argument(
                "--two-grid", action="store_true", help="also give the classical, unproven range"
            )
    sub = command("rvar", commands.cases, "best and worst range VaR")
    _add_common(sub, levels=True)
    sub.add_argument("--up-to", type=float, metavar="Q", required=True, help="the range's top")
    sub = command("tail", commands.cases, "least and greatest probability of a large total")
    _add_common(sub, levels=False)
    sub.add_argument(
        "--threshold", nargs="+", action="extend", type=float, required=True, help="totals"
    )
    _add_knowledge(sub, aggregates=True)
    _add_common(command("variance", commands.cases, "least and greatest variance"), levels=False)
    sub = command("layer", commands.cases, "least and greatest expected payout of a cover")
    _add_common(sub, levels=False)
    sub.add_argument(
        "--attachment", type=float, required=True, help="the total above which it pays"
    )
    sub.add_argument("--limit", type=float, required=True, help="the most that it pays, or inf")

    sub = command("sensitivity", commands.sensitivity, "which unit's dependence matters most")
    _add_common(sub, levels=False, saves=False)
    sub.add_argument("--level", type=float, required=True, help="such as 0.995")
    sub.add_argument("--measure", dest="reported", choices=("var", "es"), default="var")

    sub = command("reorder", commands.reorder, "reorder each column to a correlation or to totals")
    _add_input(sub)
    sub.add_argument("--out", metavar="FILE", required=True, help="the reordered table, as CSV")
    sub.add_argument("--source-rows", metavar="FILE", help="write each value's input row, from 0")
    target = sub.add_mutually_exclusive_group().add_argument
    for flag, whose in (("--correlation", "Pearson's"), ("--rank-correlation", "Spearman's")):
        target(flag, type=_number_or_file, metavar="FILE|NUMBER", help=f"{whose}; blanks are free")
    target(
        "--total",
        action="append",
        metavar="COLUMN=A,B",
        help="give the total of A and B the law of that column; may repeat",
    )
    sub.add_argument("--correlation-sheet", metavar="SHEET", help="if that file is a workbook")
    sub.add_argument("--fixed", metavar="A,B", help="columns that stay as they are")
    sub.add_argument("--time-limit", type=float, metavar="SECONDS", help="then give the nearest")
    sub.add_argument("--rng", type=int, default=0, metavar="SEED", help="default 0")
    sub.add_argument("--backend", choices=BACKENDS, default="auto")
    sub.add_argument("--json", action="store_true", help="print JSON in place of a line")

    sub = command("mix", commands.mix, "whether the risks can sum to a constant")
    _add_common(sub, levels=False, bracket=False)
    part = sub.add_mutually_exclusive_group()
    part.add_argument(
        "--interval",
        nargs=2,
        type=float,
        default=(0, 1),
        metavar=("P", "Q"),
        help="confine each risk to these probabilities",
    )
    part.add_argument(
        "--body", action="store_true", help="check condition (B), on the interval that c_n gives"
    )
    sub = command("ordered", commands.ordered, "VaR bounds for two risks with X <= Y")
    _add_common(sub, levels=True)
    sub.add_argument("--up-to", type=float, metavar="Q", help="range VaR, from each level up to Q")
    sub.add_argument(
        "--isotonic",
        action="store_true",
        help="replace two samples that cross by the nearest ordered pair",
    )
    sub = command(
        "report", commands.report, "one page on how far the figure depends on the dependence"
    )
    _add_common(sub, levels=False, outputs=False)
    sub.add_argument("--level", type=float, required=True, help="such as 0.995")
    sub.add_argument("--out", metavar="FILE", required=True, help="the page, as HTML")
    sub.add_argument("--measure", dest="reported", choices=("var", "es"), default="var")
    sub.add_argument(
        "--correlation",
        type=_number_or_file,
        metavar="FILE|NUMBER",
        help="for the figures that use one",
    )
    sub.add_argument("--correlation-sheet", metavar="SHEET", help="if that file is a workbook")
    sub.add_argument("--capital", type=float, help="say whether this much survives")
    sub.add_argument("--title", help="of the page")
    sub.add_argument("--currency", metavar="UNIT", help="of the amounts, such as 'EUR m'")
    sub.add_argument("--json", action="store_true", help="print the figures as JSON")
    sub.add_argument("--df", type=float, default=4, help="of the t copula (default 4)")

    sub = command("verify", commands.verify, "check saved results against the marginals")
    sub.add_argument("saved", metavar="FILE", help="what --save wrote")
    _add_input(sub, "INPUT")
    sub.add_argument("--json", action="store_true", help="print JSON in place of a table")

    sub = command("doctor", doctor.doctor, "check each backend, and say how to fix one")
    sub.add_argument(
        "--report",
        metavar="FILE",
        help=f"write the findings as JSON (on a GPU, {doctor.REPORT} by default)",
    )
    sub.add_argument(
        "--backend", choices=doctor.BACKENDS, help="check this one alone, and time nothing"
    )
    return parser


def _add_knowledge(parser: argparse.ArgumentParser, aggregates: bool) -> None:
    add = parser.add_argument_group("what is known of the dependence").add_argument
    add("--max-variance", type=float, metavar="V", help="of the sum")
    add("--max-correlation", type=float, metavar="R", help="the same, as an average over the pairs")
    add("--factor", metavar="COLUMN", help="labels, such as regimes, within which it is unknown")
    add(
        "--trusted",
        type=_share_or_name,
        metavar="COLUMN|SHARE",
        help="the rows believed as joint outcomes, or a share nearest the centre",
    )
    add(
        "--doubted", type=float, metavar="SHARE", help="of the rows, that may be paired differently"
    )
    add("--independent", action="append", metavar="A,B", help="a block of risks; give each block")
    if aggregates:
        parser.add_argument("--aggregate", choices=AGGREGATES, help="the total (default sum)")


def _share_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _number_or_file(text: str) -> float | str:
    return text if os.path.exists(text) else _share_or_name(text)


def _add_input(parser: argparse.ArgumentParser, metavar: str = "file") -> None:
    kinds = "a TOML portfolio, or losses as CSV, TSV, Excel, Parquet or .npy"
    parser.add_argument("file", metavar=metavar, help=kinds)
    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", metavar="A,B", help="the risks to use, in this order")
    add("--value", metavar="COLUMN", help="long form: the column of losses")
    add("--by", metavar="COLUMN", help="long form: the column that names each loss's risk")
    add("--weights", metavar="COLUMN", help="the probability of each row, or 'none'")
    add("--rest", choices=RESTS, help="if those do not sum to 1: the rest is no loss, or rescale")
    add("--period", metavar="COLUMN", help="add up the events within each period, or 'none'")
    add("--periods", type=int, metavar="N", help="how many there are, with those not listed")
    add("--return-period", metavar="COLUMN", help="the rows are points of exceedance curves")
    add("--exceedance", metavar="COLUMN", help="the same, by probability")
    add("--where", metavar="COLUMN=VALUE", action="append", help="use only these rows; may repeat")
    add("--sheet", help="the sheet of a workbook")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1250")
    add("--header-row", type=int, metavar="N", help="the line of the names; 0 if there is none")
    add("--lines", metavar="FIRST:LAST", help="the lines of the values, none of which is a total")
    add("--skip-missing", action="store_true", help="leave out cells such as NA")
    add("--gains", action=argparse.BooleanOptionalAction, help="whether a negative value is a loss")
    add("--transpose", action="store_true", help="each row is a risk, and each column a scenario")
    add = parser.add_argument_group("a loan tape, with a row for each loan").add_argument
    add("--exposure", metavar="COLUMN", help="the amount at default")
    add("--default-probability", metavar="COLUMN", help="a fraction, or a percentage with its sign")
    either: dict[str, Any] = {"type": _share_or_name, "metavar": "COLUMN|NUMBER"}
    add("--loss-given-default", help="the share of the exposure that is lost (default 1)", **either)
    add("--asset-correlation", help="gives the one-factor model", **either)


def _add_common(
    parser: argparse.ArgumentParser,
    levels: bool,
    bracket: bool = True,
    outputs: bool = True,
    saves: bool = True,
) -> None:
    _add_input(parser)
    if levels:
        many: dict[str, Any] = {"nargs": "+", "action": "extend", "type": float}
        parser.add_argument("--level", required=True, help="such as 0.99 0.995", **many)
    add = parser.add_argument_group("the search").add_argument
    if bracket:
        add("--rtol", type=float, help="the bracket's width relative to the value (default 0.001)")
        add(
            "--group",
            action="append",
            metavar="NAME=A,B",
            help="believe these joint rows; may repeat",
        )
        add("--atol", type=float, help="a width that is narrow enough, whatever the value")
    add("--time-limit", type=float, metavar="SECONDS", help="then give what is proven so far")
    add(
        "--n-rows",
        type=int,
        metavar="N",
        help="a fixed grid" if bracket else "the top of the ladder",
    )
    add("--max-sweeps", type=int, metavar="N", help="for each grid")
    add("--restarts", type=int, metavar="N", help="random starts for each grid")
    add("--method", choices=METHODS, help="'block' also moves groups of columns")
    add("--rng", type=int, default=0, metavar="SEED", help="default 0")
    add("--backend", choices=BACKENDS, default="auto")
    add("--threads", type=int, metavar="N", help="for the cpu backend")
    add("--memory-limit", metavar="SIZE", help="such as 8GB; a larger matrix is streamed")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    if not outputs:
        return
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--csv", metavar="FILE", help="also write the table as CSV")
    add("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")
    if bracket and saves:
        add("--save", metavar="FILE", help="also save the results with their evidence, for verify")
