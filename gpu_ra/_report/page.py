"""A report's figures as HTML, which needs no network and runs no script."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from gpu_ra._io.export import html_table
from gpu_ra._report.words import money, percent, sentence

_MOST_LINES = 12  # of a table of risks; the rest share one line
_STYLE = """
body { font: 14px/1.4 system-ui, sans-serif; color: #222; max-width: 1000px; margin: 24px auto;
padding: 0 16px; overflow-wrap: anywhere }
h1 { font-size: 22px; margin: 0 } h2 { font-size: 15px; margin: 18px 0 6px } p, ul { margin: 6px 0 }
header p { font-size: 17px; border-left: 4px solid #0072b2; padding: 2px 12px; margin: 14px 0 }
main { columns: 2 330px; column-gap: 36px } section { break-inside: avoid; display: flow-root }
table { border-collapse: collapse; width: 100% } small, th { color: #555 } svg { width: 100% }
td, th { padding: 2px 5px; border-bottom: 1px solid #e4e4e4; text-align: right; font-weight: 400;
overflow-wrap: normal } ul { padding-left: 18px } code { font-size: 12px }
td:first-child, th:first-child { text-align: left; overflow-wrap: anywhere; min-width: 8em }
small { display: block; margin-top: 4px }
@media (max-width: 480px) { table { font-size: 12px } header p { font-size: 15px } }
@media print { body { font-size: 11px; margin: 0 } code { font-size: 9px } main { columns: 2 } }
""".replace("\n", " ")
Figures = dict[str, Any]


def page(figures: Figures) -> str:
    shares, title = figures["shares"], escape(figures["title"])
    sections = {
        "The figures": _figures(figures),
        "If a share of the outcomes is paired wrongly": _curve(figures),
        "Which dependence matters": _sensitivity(figures),
        "Each group's share": _shares("Group", shares.get("group")),
        "Each risk's share": _shares("Risk", shares.get("column")),
        "Warnings": _list(figures["warnings"] or ["None"]),
        "Independent check": _checks(figures["checks"]),
        "How the input was read": _list(figures["notes"]),
    }
    body = "".join(f"<section><h2>{k}</h2>{text}</section>" for k, text in sections.items() if text)
    unit = f"amounts in {figures['currency'] or 'the units of the data'}"
    return (
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<header><h1>{title}</h1><small>{figures['date']} · {escape(unit)}</small>"
        f"<p>{escape(' '.join(figures['conclusion']))}</p></header>"
        f"<main>{body}</main><footer>{_provenance(figures)}</footer></html>\n"
    )


def _figures(figures: Figures) -> str:
    model, rows = figures["model"] or {}, []
    for name, value in figures["figures"].items():
        error = model["sampling_error"] if name == model.get("name") else None
        rows.append([name, money(value), _error(error)])
    ranges = []
    for name, case in (("Best case", figures["best"]), ("Worst case", figures["worst"])):
        rows.append([name, money(case["value"]), _error(case["sampling_error"])])
        ranges.append(f"between {money(case['lower'])} and {money(case['upper'])}")
    proven = f"<p>The best case is proven to lie {ranges[0]}, and the worst {ranges[1]}.</p>"
    units = "groups" if figures["groups"] else "risks"
    basis = (
        f"Every figure is the {figures['measure']} at {percent(figures['level'])} of the total of "
        f"the same {len(figures['units']):,} {units}. Each keeps its own distribution, and only "
        "the dependence between them changes. Positive amounts are losses. Copulas are simulated. "
        "A proven range holds for the data as they are, and leaves out the sampling error."
    )
    header = ["Dependence", figures["measure"], "Sampling error"]
    assumed = _list(f"assumed: {text}" for text in figures["assumptions"])
    return f"{html_table(header, rows)}{proven}<small><p>{basis}</p>{assumed}</small>"


def _error(error: float | None) -> str:
    return "" if error is None else money(error, 2)


def _sensitivity(figures: Figures) -> str:
    if not (units := figures["sensitivity"]):
        return ""
    rows = [[x["unit"], money(x["best_lower"]), money(x["worst_upper"])] for x in units]
    which = f" These are the {len(units)} with the greatest shares." * (
        len(units) < len(figures["units"])
    )
    return html_table(["Paired afresh", "At best", "At worst"], rows) + (
        "<small>In each line only that one is paired differently, and all the others keep their "
        f"joint outcomes.{which}</small>"
    )


def _shares(kind: str, cases: dict[str, dict[str, float]] | None) -> str:
    if not cases:
        return ""
    titles = {"model": "Of the model's figure", "worst": "Of the worst case"}
    columns = [cases[case] for case in titles if case in cases]
    names = sorted(columns[-1], key=lambda name: -columns[-1][name])
    lines = [[name] for name in names]
    if len(names) > _MOST_LINES + 1:
        lines[_MOST_LINES:] = [names[_MOST_LINES:]]
    labels = [own[0] if len(own) == 1 else f"{len(own):,} others" for own in lines]
    cells = [_percentages([sum(x[name] for name in own) for own in lines]) for x in columns]
    rows = [*zip(labels, *cells, strict=True), ("Total", *["100.0%"] * len(cells))]
    return html_table([kind, *(text for case, text in titles.items() if case in cases)], rows)


def _percentages(shares: list[float]) -> list[str]:
    """Rounded to tenths that add up to 100%: those with the greatest remainders are rounded up."""
    tenths = np.floor(exact := 1000 * np.array(shares))
    tenths[np.argsort(tenths - exact, kind="stable")[: 1000 - int(tenths.sum())]] += 1
    return [f"{x / 10:.1f}%" for x in tenths]


def _checks(checks: dict[str, Any]) -> str:
    passed = f"{checks['verified']} of the {checks['bounds']} bounds on this page"
    text = f"<p>A checker that shares no code with the search recomputed both ends of {passed}.</p>"
    return text + _list([*checks["failures"], *(f"assumed: {x}" for x in checks["assumed"])])


def _provenance(figures: Figures) -> str:
    data = figures["data"]
    size = f"{data['risks']:,} risks" + (f" × {data['rows']:,} rows" if data["rows"] else "")
    gains = ", gains=True" * data["gains"]
    name = escape(f"{data['name']}, " if data["name"] else "")
    return (
        f"<h2>To repeat this report</h2><p>The data: {name}{size}. The SHA-256 of their names and "
        f"values, as <code>gpu_ra.Model(data{gains}).sha256</code> gives it, is <code>"
        f"{data['sha256']}</code>.</p><p>The call, with gpu_ra {figures['version']}:<br>"
        f"<code>{escape(figures['call'])}</code></p>"
    )


def _curve(figures: Figures) -> str:
    """The outer ends, as SVG. The shares are evenly spaced, since they run from 0 to 1."""
    if not figures["doubted"]:
        return ""
    points: list[Figures] = [*figures["doubted"], figures | {"share": 1.0}]
    own = figures["model"]["value"]
    ends = [
        [own, *(x[case][end] for x in points)]
        for case, end in (("best", "lower"), ("worst", "upper"))
    ]
    capital = [figures["capital"]["value"]] if figures["capital"] else []
    finite = [x for line in (*ends, capital) for x in line if math.isfinite(x)]
    low, span = min(finite), (max(finite) - min(finite)) or 1.0
    xs = np.linspace(30, 440, len(points) + 1)

    def height(value: float) -> float:
        return float(185 - 160 * (value - low) / span)

    def text(x: float, y: float, colour: str, words: str) -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" fill="{colour}">{words}</text>'

    shares = [0, *(point["share"] for point in points)]
    marks = [text(x, 222, "#555", percent(s, 3)) for x, s in zip(xs, shares, strict=True)]
    for y in map(height, capital):
        marks.append(f'<path d="M10 {y:.0f}H460" stroke="#777" stroke-dasharray="4"/>')
        marks.append(text(435, y - 4, "#555", "capital"))
    lines = zip(ends, ("#0072b2", "#d55e00"), (15, -7), ("best", "worst"), strict=True)
    for values, colour, shift, label in lines:
        shown = [(x, height(y), y) for x, y in zip(xs, values, strict=True) if math.isfinite(y)]
        line = " ".join(f"{x:.0f},{y:.0f}" for x, y, _ in shown)
        marks.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        marks += [text(x, y + shift, colour, _brief(v)) for x, y, v in shown[shift > 0 :]]
        marks.append(text(34, 20 + shift * 2 / 3, colour, f"{label} case"))
    return (
        '<svg viewBox="0 0 470 230" font-size="11" text-anchor="middle" role="img" '
        f'aria-label="Best and worst case against the doubted share">{"".join(marks)}</svg>'
        "<small>The other outcomes stay as they are. No pairing of that share can pass these "
        "lines.</small>"
    )


def _brief(value: float) -> str:
    """Three digits, which is all that fits beside a point."""
    for size, letters in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if abs(value) >= size:
            return money(value / (1e3 if letters == "k" else size), 3) + letters
    return money(value, 3)


def _list(items: Iterable[str]) -> str:
    lines = "".join(f"<li>{escape(sentence(item))}</li>" for item in items)
    return lines and f"<ul>{lines}</ul>"
