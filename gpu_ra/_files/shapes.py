"""Tables whose rows are not equally likely outcomes: weighted, by period, or points of a curve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from gpu_ra._checks import naming
from gpu_ra._model.actuarial import exceedance_curve
from gpu_ra._model.marginal import discrete
from gpu_ra._tables import cells as rules
from gpu_ra._tables import roles
from gpu_ra._tables.layouts import NOT_LOSSES
from gpu_ra._tables.samples import Group
from gpu_ra._tables.table import Table, find, listed
from gpu_ra._types import Floats

RESTS = ("zero", "rescale")
_SUM_ERROR = 1e-6  # what printing probabilities in single precision explains
_MOST_LISTED_PERIODS = 2**24  # more are held as weighted atoms
_WEIGHT_ROUNDING = 5e-7  # Oasis prints a period's weight to six decimals


@dataclass(frozen=True)
class Shape:
    """The columns that have a role, each by its place, and the options that go with them."""

    value: int | None
    by: int | None
    weights: int | None
    period: int | None
    return_period: int | None
    exceedance: int | None
    periods: int | None
    rest: str | None

    @classmethod
    def of(cls, table: Table, given: dict[str, Any], risks: Sequence[str] | None) -> "Shape":
        """The columns given by name, and else those whose own names settle their role."""
        named = {role: name for role, name in given.items() if role not in ("periods", "rest")}
        taken = {rules.folded(name) for name in (*named.values(), *(risks or ())) if name}

        def declined(role: str) -> bool:
            return str(named[role]).lower() == "none" and "none" not in map(
                rules.folded, table.names
            )

        def only(role: str, *others: str) -> int | None:
            places = [k for x in (role, *others) for k in roles.named(table, x)]
            return next((k for k in places if rules.folded(table.names[k]) not in taken), None)

        found = {
            role: None if name is None or declined(role) else find(name, table.names)
            for role, name in named.items()
        }
        kinds = [
            role for role in ("return_period", "exceedance", "period", "weights") if named[role]
        ]
        if len(set(kinds) - {"weights"}) > 1 or (
            "weights" in kinds and {*kinds} & {"return_period", "exceedance"}
        ):
            raise ValueError(
                f"--{kinds[0]} and --{kinds[1]} cannot be given together".replace("_", "-")
            )
        by_event = only("event") is not None or only("by") is not None
        if not kinds and (place := only("return_period")) is not None:
            found["return_period"] = place
        elif (
            not kinds
            and (place := only("exceedance")) is not None
            and _holds_probabilities(table, place)
        ):
            found["exceedance"] = place
        elif not (kinds or by_event or given["periods"]) and _holds_levels(table, only("level")):
            found["exceedance"] = only("level")
        elif not kinds and (given["periods"] or only("period_weight") is not None):
            found["period"] = only("period", "year")
        elif not kinds and by_event and only("period") is not None:
            found["period"] = only("period")
        if found["period"] is not None and not named["weights"]:
            found["weights"] = only("period_weight", "weights")
        elif not kinds and found["return_period"] is found["exceedance"] is None:
            place = only("weights")
            found["weights"] = (
                place if place is not None and _holds_probabilities(table, place) else None
            )
        if (
            found["value"] is None
            and only("value") is not None
            and (found["by"] is not None or roles.layout(table))
        ):
            found["value"] = only("value")
        if found["by"] is None and found["value"] is not None:
            found["by"] = only("by")
        if given["periods"] and found["period"] is None:
            raise ValueError("--periods needs the column of the periods; give --period")
        if given["rest"] and found["weights"] is None:
            raise ValueError("--rest needs the column of the probabilities; give --weights")
        return cls(periods=given["periods"], rest=given["rest"], **found)

    def helpers(self) -> set[int]:
        places = self.weights, self.period, self.return_period, self.exceedance
        return {place for place in places if place is not None}

    def describers(self, table: Table) -> set[int]:
        """The other columns that describe the rows of a table of this shape, and are no risks."""
        chances = roles.named(table, "weights") + roles.named(table, "exceedance")
        places = {k for k in chances if _holds_probabilities(table, k)}
        places |= {
            k
            for role in ("stack", "return_period", "period_weight")
            for k in roles.named(table, role)
        }
        return (places - self.helpers() if self.helpers() else set()) | {
            *roles.named(table, "about")
        }

    def marginals(self, table: Table, groups: dict[str, Group]) -> dict[str, Any]:
        if self.period is not None:
            return _by_period(table, self, groups)
        if self.weights is not None:
            table.notes.append(f"the rows are weighted by {table.label(self.weights)!r}")
            weights = helper_column(table, self.weights)
            return {
                name: _weighted(table, name, x.values, weights[x.rows], self.rest)
                for name, x in groups.items()
            }
        if self.helpers():
            return _curves(table, self, groups)
        return {name: group.values for name, group in groups.items()}


def choose_rows(table: Table, where: Any) -> set[int]:
    """Keep the rows that ``where`` asks for, and give the columns that it names."""
    if not isinstance(where, Mapping):
        clauses = [
            str(x).partition("=") for x in ([where] if isinstance(where, str) else where or ())
        ]
        if not all(sign for _, sign, _ in clauses):
            raise ValueError(f"--where must be COLUMN=VALUE, not {where!r}")
        where = {name: value for name, _, value in clauses}
        if len(where) < len(clauses):
            raise ValueError("--where names a column twice, and a row has only one value there")
    for name, value in where.items():
        codes, labels = table.labels(find(name, table.names))
        hits = [k for k, label in enumerate(labels) if rules.folded(label) == rules.folded(value)]
        if (number := rules.parse(value, ".")) is not None:
            numbers = [rules.parse(label, table.decimal or ".") for label in labels]
            if number % 1 and number not in numbers:  # the column may be in single precision
                number = float(np.float32(number))
            hits += [k for k, other in enumerate(numbers) if other == number]
        if not hits:
            raise ValueError(f"no row has {name} = {value}, only {listed(labels)}")
        table.keep(np.isin(codes, hits))
        table.notes.append(f"kept the {len(table.rows):,} rows with {name} = {value}")
    return {find(name, table.names) for name in where}


def refuse_pooling(table: Table, shape: Shape) -> None:
    """Results of several kinds must not be taken as one."""
    places = set(roles.named(table, "stack")) - {shape.by, *shape.helpers()}
    for place in sorted(places) if shape.helpers() or roles.layout(table) else ():
        name, labels = table.names[place], table.labels(place)[1]
        others = NOT_LOSSES.get(rules.letters(name), {})
        meanings = [
            others.get(x) or others.get(rules.letters(x).strip("0123456789")) for x in labels
        ]
        usable = [x for x, meaning in zip(labels, meanings, strict=True) if not meaning]
        example = f"--where {name}={usable[0] if usable else -1 if '-2' in others else 3}"
        if len(labels) > 1 and (
            shape.weights is None or shape.period is not None or len(labels) < len(table.rows)
        ):
            raise ValueError(
                f"it stacks several kinds of result, with {name} = {listed(labels, 6)}; "
                f"choose one, as in {example}"
            )
        if meanings[0]:
            raise ValueError(f"{name} {labels[0]} gives {meanings[0]}, not losses; try {example}")
        if rules.letters(name) == "eptype" and labels[0].upper() in ("1", "OEP"):
            table.notes.append(f"{name} {labels[0]} is each period's largest event, not its total")


def _holds_probabilities(table: Table, place: int) -> bool:
    cells = list(filter(rules.says_something, table.cells(place)))
    readings = [[rules.parse_percentage(cell, mark) for cell in cells] for mark in ".,"]
    most = 100 if "%" in table.names[place] else 1
    within = (sum(x is not None and 0 <= x <= most for x in reading) for reading in readings)
    return max(within) > len(cells) / 2


def _holds_levels(table: Table, place: int | None) -> bool:
    levels = np.empty(0) if place is None else roles.points(table, place)
    return np.unique(levels).size > 1 and bool(((levels >= 0) & (levels <= 100)).all())


def helper_column(table: Table, place: int) -> Floats:
    """A helper's numbers, none of which may be absent. A name with % in it means hundredths."""
    if not np.isfinite(values := roles.points(table, place)).all():
        values = table.numbers(place, padded=False, percentages=True).astype(np.float64)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise ValueError(
            f"line {table.line(row)}, column {table.label(place)!r}: it is empty or negative"
        )
    bare = not any(map(rules.is_percentage, table.cells(place, stop=10)))
    return values / 100 if "%" in table.names[place] and bare else values


def _weighted(table: Table, name: str, values: Floats, weights: Floats, rest: str | None) -> Any:
    total = math.fsum(weights)
    counts = (
        total > 1
        and ((weights % 1 == 0).all() or abs(total - 100) < 100 * _SUM_ERROR)
        and weights.max() > 1
    )
    if total < 1 and rest == "zero":
        values, weights = np.append(values, 0.0), np.append(weights, 1 - total)
    elif abs(total - 1) > _SUM_ERROR:
        if not (rest == "rescale" or counts) or total == 0:
            remedy = (
                "give --rest zero if nothing is lost otherwise, or --rest rescale"
                if total < 1
                else "if it stacks several sets, choose with --where; else give --rest rescale"
            )
            raise ValueError(f"the probabilities of {name!r} sum to {total:.9g}; {remedy}")
        table.notes.append(f"the weights of {name!r} sum to {total:.9g}, and are rescaled")
    return discrete(values, weights)


def _by_period(table: Table, shape: Shape, groups: dict[str, Group]) -> dict[str, Any]:
    assert shape.period is not None
    name = table.label(shape.period)
    periods: Any = table.raw(shape.period)
    if np.isnan(periods).any():
        periods, labels = table.labels(shape.period)
        for row in np.flatnonzero(periods == labels.index(""))[:1] if "" in labels else ():
            raise ValueError(f"line {table.line(row)} has no {name}")
    _, firsts, codes = np.unique(periods, return_index=True, return_inverse=True)
    totals: dict[str, Any] = {
        risk: np.bincount(codes[x.rows], x.values, firsts.size) for risk, x in groups.items()
    }
    _doubt_repeats(table, codes, groups)
    count = shape.periods
    if shape.weights is not None:
        weights = helper_column(table, shape.weights)
        for row in np.flatnonzero(weights != weights[firsts][codes])[:1]:
            raise ValueError(f"line {table.line(row)} gives its {name} a second weight")
        if np.ptp(weights):
            table.notes.append(
                f"events add up within each {name}, and periods not listed lost nothing"
            )
            return {
                risk: _weighted(table, risk, x, weights[firsts], shape.rest or "zero")
                for risk, x in totals.items()
            }
        count = _count_periods(weight := float(weights[0]), count)
        rounded = weight / 100 < _WEIGHT_ROUNDING and _is_printed(weight)
        if rounded and not (shape.periods or 0.99 * count <= periods.max() <= count):
            table.doubts.append(
                f"a weight of {weight:g} may have been rounded; it is taken as {count:,} periods, "
                "so give --periods N"
            )
    if count is None:
        raise ValueError(
            f"column {name!r} lists {firsts.size:,} periods, but not those that lost nothing; give "
            "their number in all as --periods N, or --period none if each row is a whole outcome"
        )
    if firsts.size > count:
        raise ValueError(
            f"column {name!r} lists {firsts.size:,} periods, more than the {count:,} in all"
        )
    quiet = count - firsts.size
    table.notes.append(
        f"events add up within each {name}: {firsts.size:,} of {count:,} periods have any"
    )
    if count > _MOST_LISTED_PERIODS:
        weights = np.append(np.ones(firsts.size), quiet)
        return {risk: discrete(np.append(x, 0), weights) for risk, x in totals.items()}
    return {risk: np.pad(x, (0, quiet)) for risk, x in totals.items()}


def _count_periods(weight: float, given: int | None) -> int:
    """The number of periods that a constant weight stands for, as far as its digits go."""
    if not 0 < weight <= 1:
        raise ValueError(f"a period's weight must lie between 0 and 1, not {weight:g}")
    half = 10.0 ** int(Decimal(f"{weight:.7g}").as_tuple().exponent) / 2
    least, most = math.ceil(1 / (weight + half)), math.floor(1 / (weight - half))
    exact = abs(round(1 / weight) * weight - 1) < 2e-7
    if given is None and not (exact or least == most):
        raise ValueError(
            f"a weight of {weight:g} may mean {least:,} to {most:,} periods; give --periods N"
        )
    slack = max(
        min(half / weight, 0.01), _SUM_ERROR, _is_printed(weight) * _WEIGHT_ROUNDING / weight
    )
    if given is not None and abs(1 / (given * weight) - 1) > slack * (1 + 1e-6):
        raise ValueError(f"--periods is {given:,}, but each period has the weight {weight:g}")
    return given or round(1 / weight)


def _is_printed(weight: float) -> bool:
    return math.isclose(weight, round(weight, 6), rel_tol=1e-6)


def _doubt_repeats(table: Table, periods: Any, groups: dict[str, Group]) -> None:
    """Nearly every event standing twice in its period suggests stacked results."""
    for place in roles.named(table, "event")[:1]:
        events, rows = table.labels(place)[0], next(iter(groups.values())).rows
        times = np.unique(periods[rows] * (events.max() + 1) + events[rows], return_counts=True)[1]
        if (times > 1).mean() > 0.5:
            table.doubts.append(
                "most events stand more than once in a period, and are added up; if the table "
                "stacks several kinds of result, choose with --where COLUMN=VALUE"
            )


def _curves(table: Table, shape: Shape, groups: dict[str, Group]) -> dict[str, Any]:
    (place,), curves = shape.helpers(), {}
    points, keyword = (
        helper_column(table, place),
        "probabilities" if shape.return_period is None else "return_periods",
    )
    if shape.exceedance in roles.named(table, "level"):
        points = (1 - (points / 100 if points.max() > 1 else points)).round(14)
    for name, (rows, losses) in groups.items():
        if np.unique(points[rows]).size < losses.size:
            raise ValueError(
                f"{name!r} has more than one loss for a {table.label(place)}; if the table stacks "
                "several curves, choose with --where COLUMN=VALUE or --by"
            )
        with naming(f"risk {name!r}"):
            curves[name] = exceedance_curve(losses=losses, **{keyword: points[rows]})
    table.notes.append(f"each risk is an exceedance curve over {table.label(place)!r}")
    return curves
