"""``report``: one page on how far a model's figure depends on its dependence."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from gpu_ra._api import cases
from gpu_ra._api.copula import copula_table
from gpu_ra._api.question import Question
from gpu_ra._api.risk_table import MEASURES, risk_table
from gpu_ra._api.verify import verify
from gpu_ra._bounds.bound import Bound, warn_if_wide
from gpu_ra._checks import check_choice, check_level
from gpu_ra._io import export
from gpu_ra._io.atomic import replacing
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._model.correlation import read_correlation
from gpu_ra._model.model import book_of
from gpu_ra._options import Options
from gpu_ra._problem.problem import Sense
from gpu_ra._sums.distribution import Distribution
from gpu_ra._sums.independent import independent_sum
from gpu_ra._types import Marginals, PathLike
from gpu_ra._version import __version__
from gpu_ra._warnings import collecting, warn_caller

_SHARES = (0.02, 0.1, 0.3, 1, 3, 10)  # of the tail's own probability
_LARGEST_RISKS = 12
_STYLE = """
body { font: 14px/1.4 system-ui, sans-serif; color: #222; max-width: 980px; margin: 24px auto;
padding: 0 16px }
h1 { font-size: 22px; margin: 0 } h2 { font-size: 15px; margin: 18px 0 6px } p, ul { margin: 6px 0 }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(400px, 1fr)); gap: 0 36px }
table { border-collapse: collapse; width: 100% } small, th { color: #555 } svg { width: 100% }
td, th { padding: 2px 6px; border-bottom: 1px solid #e4e4e4; text-align: right; font-weight: 400 }
td { white-space: nowrap }
td:first-child, th:first-child { text-align: left; overflow-wrap: anywhere; white-space: normal }
""".replace("\n", " ")


def report(
    marginals: Marginals,
    level: float,
    path: PathLike | None = None,
    *,
    measure: str = "var",
    correlation: ArrayLike | None = None,
    df: float = 4,
    **options: Unpack[Options],
) -> str:
    """One self-contained page: the model's figure, others beside it, and the proven bounds.

    Parameters
    ----------
    marginals : table, 2-D array, sequence or mapping
        A table's rows are the model. For laws, the Gaussian copula is, if there is a correlation.
    level : float
    path : path, optional
        Where to write the page.
    measure : {"var", "es"}
    correlation : array_like or float, optional
        Adds the variance-covariance, Gaussian copula and t copula figures.
    df : float, default 4
        Of the t copula.
    **options
        As for ``worst_var``, with ``groups``.

    Returns
    -------
    str
        The page, as HTML.

    Examples
    --------
    >>> from scipy import stats
    >>> "Worst case" in report({"fire": stats.lomax(3), "flood": stats.expon()}, 0.99)
    True
    """
    level, name = check_level(level), MEASURES[check_choice(measure, "measure", MEASURES)]
    with collecting(silent=True) as caught:
        book = book_of(marginals)
        sections = _sections(book, level, measure, correlation, df, options)
    texts = [*book.source.warnings, *caught]
    for message, category in caught.items():
        warn_caller(message, category)
    sections["Warnings"] = _list(dict.fromkeys(texts) or ["None."])
    if notes := book.source.notes:
        sections["How the input was read"] = _list(notes)
    title = f"{name} at {level:g}: how much depends on the dependence"
    body = "".join(
        f"<section><h2>{heading}</h2>{text}</section>" for heading, text in sections.items()
    )
    page = (
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<h1>{title}</h1><small>gpu_ra {__version__}</small><main>{body}</main></html>\n"
    )
    if path is not None:
        with replacing(path) as file:
            file.write(page.encode())
    return page


def _sections(
    marginals: Any, level: float, measure: str, correlation: Any, df: float, options: Any
) -> dict[str, str]:
    def of(total: Distribution) -> float:
        return float((total.value_at_risk if measure == "var" else total.expected_shortfall)(level))

    def of_table(table: Any) -> float:
        return of(Distribution(Atoms(book_of(table).totals()), ()))

    table = risk_table(marginals, level, measure=measure, **options)
    question, (best,), (worst,) = Question(marginals, options), table.best, table.worst
    portfolio, model = question.book.portfolio(), marginals if table.observed else None
    figures = (
        {"The model, with its rows as joint outcomes": table.observed[0]} if table.observed else {}
    )
    figures["Independence"] = of(independent_sum(cast(Any, portfolio)))
    if correlation is not None:
        # The matrix is of the columns, whatever groups they are in.
        columns = marginals.portfolio()
        means = columns.mean().value[columns.source, 0]
        own = np.array([of(Distribution(law, ())) for law in columns.laws])[columns.source]
        spread = math.sqrt(
            max(
                (own - means) @ read_correlation(correlation, columns.names).matrix @ (own - means),
                0,
            )
        )
        figures["Variance-covariance"] = float(means.sum() + spread)
        lengths = {len(x) for x in question.book.samples if x is not None}
        size = (length := lengths.pop()) * -(-200_000 // length) if len(lengths) == 1 else None
        for label, degrees in (
            ("Gaussian copula", None),
            (f"t copula, {df:g} degrees of freedom", df),
        ):
            figures[f"{label} (simulated)"] = of_table(
                drawn := copula_table(marginals, correlation, degrees, size)
            )
            model = drawn if model is None else model
    figures["Comonotonic"] = table.comonotonic[0]
    rows: list[list[Any]] = [[label, _money(value), ""] for label, value in figures.items()]
    rows += [
        [label, _money(x.value), _bracket(x)]
        for label, x in (("Best case", best), ("Worst case", worst))
    ]
    sections = {
        "The figures": export.html_table(
            ["Dependence", MEASURES[measure], "Proven to lie in"], rows
        )
    }
    if worst.assumptions:
        sections["What the best and worst case assume"] = _list(
            f"{text[0].upper()}{text[1:]}." for text in worst.assumptions
        )
    checked = [("Best case", best, marginals), ("Worst case", worst, marginals)]
    if model is not None:
        shares = [0.0, *(float(f"{x * (1 - level):.2g}") for x in _SHARES if x * (1 - level) < 1)]
        quick = {name: x for name, x in options.items() if name != "checkpoint"} | {
            "rtol": options.get("rtol") or 0.01
        }
        curves = [
            warn_if_wide(
                [cases.ask(measure, sense, model, [level], quick | {"doubted": x}) for x in shares]
            )
            for sense in (Sense.BEST, Sense.WORST)
        ]
        checked += [
            (f"{x.parameters['doubted']:.2%} doubted", x, model) for curve in curves for x in curve
        ]
        whose = "the model" if table.observed else "the Gaussian copula"
        curves = [[*curve, end] for curve, end in zip(curves, (best, worst), strict=True)]
        sections[f"If a share of {whose} is paired wrongly"] = _curve([*shares, 1.0], *curves)
    sections["Each risk's share of the worst case"] = _shares(worst)
    sections["Sampling error"] = _sampling(question, best, worst)
    sections["Independent check"] = _checks(checked)
    return sections


def _shares(worst: Bound) -> str:
    try:
        shares = sorted(worst.shares(by="column").items(), key=lambda item: -item[1])
    except ValueError as error:
        return _list([str(error)])
    if others := shares[_LARGEST_RISKS:]:
        shares[_LARGEST_RISKS:] = [(f"{len(others):,} others", sum(x for _, x in others))]
    groups = list(worst.shares().items()) if "groups" in worst.record else []
    rows = [(f"Group {name}", x) for name, x in groups if name not in dict(shares)] + shares
    return export.html_table(["Risk", "Share"], [[name, f"{x:.1%}"] for name, x in rows])


def _sampling(question: Question, best: Bound, worst: Bound) -> str:
    if all(sample is None for sample in question.book.samples):
        return "<p>No risk is a sample, so there is none.</p>"
    rows = [
        [label, _money(x.sampling_error(20), 2)]
        for label, x in (("Best case", best), ("Worst case", worst))
    ]
    return export.html_table(["Figure", "Standard error"], rows) + (
        "<p><small>An estimate, by resampling. The brackets hold for the samples as they are, and "
        "leave out that the samples are finite.</small></p>"
    )


def _checks(checked: Sequence[tuple[str, Bound, Any]]) -> str:
    failures, assumed = [], set[str]()
    for label, bound, marginals in checked:
        try:
            assumed |= set(verify(bound, marginals).assumptions)
        except ValueError as error:
            failures.append(f"{label} is NOT verified: {error}")
    passed = f"{len(checked) - len(failures)} of the {len(checked)} bounds on this page"
    return f"<p>verify recomputed both ends of {passed}.</p>" + _list(
        [*failures, *(f"Assumed: {text}." for text in sorted(assumed))]
    )


def _curve(shares: Sequence[float], best: Sequence[Bound], worst: Sequence[Bound]) -> str:
    """The outer ends, as SVG. The shares are evenly spaced, since they run from 0 to 1."""
    ends = [[bound.lower for bound in best], [bound.upper for bound in worst]]
    finite = [x for own in ends for x in own if math.isfinite(x)]
    low, span = min(finite), (max(finite) - min(finite)) or 1.0
    xs = np.linspace(30, 440, len(shares))
    marks = [
        f'<text x="{x:.0f}" y="222" fill="#555">{100 * share:.3g}%</text>'
        for x, share in zip(xs, shares, strict=True)
    ]
    for own, colour, shift, label in zip(
        ends, ("#0072b2", "#d55e00"), (15, -7), ("best", "worst"), strict=True
    ):
        points = [
            (x, 185 - 160 * (y - low) / span, y)
            for x, y in zip(xs, own, strict=True)
            if math.isfinite(y)
        ]
        line = " ".join(f"{x:.0f},{y:.0f}" for x, y, _ in points)
        marks.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        marks += [
            f'<text x="{x:.0f}" y="{y + shift:.0f}" fill="{colour}">{_money(v, 3)}</text>'
            for x, y, v in points
        ]
        marks.append(
            f'<text x="30" y="{30 + shift * 2 / 3:.0f}" fill="{colour}">{label} case</text>'
        )
    return (
        '<svg viewBox="0 0 470 230" font-size="11" text-anchor="middle" role="img" '
        f'aria-label="Best and worst case against the doubted share">{"".join(marks)}</svg>'
        "<small>The marginals are kept. No pairing of that share can pass these lines.</small>"
    )


def _money(value: float, digits: int = 5) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def _bracket(bound: Bound) -> str:
    return f"[{export.number(bound.lower)}, {export.number(bound.upper)}]"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(item)}</li>' for item in items)}</ul>"
