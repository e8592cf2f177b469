"""A report's conclusion and warnings, in the words of someone who does not know this library."""

import math
import re
from typing import Any

from gpu_ra._report.analysis import Analysis
from gpu_ra._warnings import Collected, ConvergenceWarning


def conclusion(figures: dict[str, Any]) -> list[str]:
    """Two sentences. The range is that of the outer ends, which no dependence can pass."""
    what, model = f"{figures['measure']} at {percent(figures['level'])}", figures["model"]
    unit = f" {figures['currency']}" if figures["currency"] else ""
    low, high = figures["best"]["lower"], figures["worst"]["upper"]
    if model is None:
        value = figures["figures"].get("Independence")
        first = f"No model of the dependence was given for this {what}."
        if value is not None:
            first = f"If the risks are independent, the {what} is {money(value)}{unit}."
    else:
        whose = "The model's" if model["name"] == "The model" else f"Under {_under(model)}, the"
        error = model["sampling_error"]
        error = f", with a sampling error of {money(error, 2)}" if error else ""
        first = f"{whose} {what} is {money(model['value'])}{unit}{error}."
    units = "groups" if figures["groups"] else "risks"
    second = (
        f"The dependence between the {units} can move it no lower than {money(low)} and no higher "
        f"than {money(high)}{unit}"
    )
    if capital := figures["capital"]:
        second += f", and a capital of {money(capital['value'])} {_verdict(figures)}"
    return [first, f"{second}."]


def _under(model: dict[str, Any]) -> str:
    return "a Gaussian copula" if "copula" in model["name"] else str(model["name"]).lower()


def _verdict(figures: dict[str, Any]) -> str:
    capital, share = figures["capital"]["value"], figures["capital"]["least_share"]
    if capital >= figures["worst"]["upper"]:
        return "survives every dependence"
    if capital < figures["best"]["lower"]:
        return "survives no dependence"
    if figures["model"] and capital < figures["model"]["value"]:
        return "does not cover that figure"
    if capital >= figures["worst"]["lower"]:
        return "is too near the worst case to tell whether it survives"
    if share and share["upper"] <= 1:
        return f"fails if {percent(share['upper'], 2)} of the outcomes are paired in the worst way"
    return "does not survive the worst case"


def warnings(caught: Collected, analysis: Analysis) -> Collected:
    """Each once, and one for all the brackets that are wider than was asked."""
    plain = {
        sentence(re.sub(r"\b(worst|best)_(var|es)\b", "a bound", text)): category
        for text, category in caught.items()
        if not text.startswith("rtol was not met")
    }
    widths = {
        label: (bound.upper - bound.lower) / (abs(bound.value) or math.nan)
        for label, (bound, _) in analysis.bounds.items()
        if bound._too_wide()
    }
    if widths:
        widest = max(widths, key=lambda label: widths[label] if widths[label] > 0 else -1)
        size = f"{percent(widths[widest], 2)} wide" if widths[widest] < 10 else "wide open"
        text = (
            f"Of the {len(analysis.bounds)} proven ranges, {len(widths)} could not be made as "
            f"narrow as was asked. Each still holds its true value. That of {widest} is {size}."
        )
        plain[text] = ConvergenceWarning
    return plain


def sentence(text: str) -> str:
    start = text[:1] if text.startswith("gpu_ra") else text[:1].upper()
    return f"{start}{text[1:].rstrip('.')}."


def money(value: float, digits: int = 5) -> str:
    if math.isinf(value):
        return f"{'minus ' * (value < 0)}infinity"
    value = float(f"{value:.{digits}g}") if digits < 5 else value  # an estimate has no more
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: float, digits: int = 10) -> str:
    return f"{float(f'{100 * share:.{digits}g}'):.10g}%"
