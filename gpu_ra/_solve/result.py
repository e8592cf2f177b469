"""From a finished bracket to the ``Bound`` that a caller gets."""

import math
from typing import Any

from gpu_ra._bounds.bound import Bound
from gpu_ra._bounds.end import End, Evidence, Source
from gpu_ra._bounds.status import Status
from gpu_ra._matrix.assembly import assembled
from gpu_ra._matrix.matrix import built
from gpu_ra._model.book import Book
from gpu_ra._numerics.allowances import SUM_ERROR, of_additions
from gpu_ra._solve.bracket import Bracket
from gpu_ra._version import __version__


def offer_rows(bracket: Bracket, book: Book, aggregate: str) -> None:
    """The caller's own rows are a coupling too. They must meet the problem's constraints."""
    problem, portfolio = bracket.problem, bracket.portfolio
    threshold, totals = problem.measure.parameters.get("threshold", 0.0), book.totals(aggregate)
    slack = 2 * of_additions(portfolio.n_risks) * abs(threshold) * (aggregate == "product")
    slack = portfolio.slack(threshold) if aggregate == "sum" else slack
    value = problem.measure.of_rows(totals, problem.worst, slack)
    move, sign = (bracket.raise_lower, -1) if problem.worst else (bracket.lower_upper, 1)
    exact = portfolio.whole_numbers and problem.measure.name == "var"
    if move(End.by(Source.OBSERVED, value + sign * (not exact) * (slack + SUM_ERROR * abs(value)))):
        shape = totals.size, portfolio.n_risks
        bracket.coupling = assembled(
            bracket.run, lambda _: book.table().T, shape, portfolio.given_names
        )
        bracket.covered, bracket.parts = 1.0, None
        bracket.mark(shape[0])


def result(
    bracket: Bracket,
    status: Status,
    parameters: dict[str, Any],
    facts: Evidence,
    origin: Any,
) -> Bound:
    """``facts`` are what a checker needs to know of the question, beyond its parameters."""
    run, portfolio, lower, upper = bracket.run, bracket.portfolio, bracket.lower, bracket.upper
    settings, coupling, parts = run.settings, bracket.coupling, bracket.parts
    value, attained = bracket.estimate(), bracket.attained
    if not lower <= value <= upper or math.isinf(value):  # an estimate that the ends rule out
        value = min((lower, upper), key=lambda end: abs(end - value) if end != value else 0.0)
        value = min((attained, lower, upper), key=math.isinf) if not math.isfinite(value) else value
    is_attained = value == attained or abs(value - attained) <= 2 * bracket.rounding
    limit = {"time_limit": settings.time_limit} if settings.time_limit else {}
    matrix = coupling and built(coupling)
    bound = Bound(
        measure=bracket.problem.name,
        parameters=parameters,
        value=float(value) + 0.0,
        lower=lower,
        upper=upper,
        converged=bool(bracket.closed()),
        stop_reason=_final(bracket, status).value.format(bracket.rows_needed),
        n_rows=0 if coupling is None else coupling.n_rows,
        sweeps=bracket.sweeps,
        backend=run.engine(0).name if matrix is None else matrix.backend,
        coupling=coupling,
        stages=tuple(bracket.stages),
        trace=tuple(bracket.trace),
        record={
            "names": list(portfolio.names),
            "marginals": portfolio.describe() if portfolio.on_gpu is None else portfolio.describe,
            "options": settings.decisive() | limit,
            "version": __version__,
            "value_is": "attained" if is_attained else "estimated",
            "sources": [end.route() for end in bracket.ends],
        }
        | bracket.notes,
        _parts=None if parts is None else parts[portfolio.source, 0].tolist(),
        _evidence={"lower": bracket.ends[0].evidence, "upper": bracket.ends[1].evidence} | facts,
        _origin=origin,
    )
    run.log(f"{bound!r}" + f", width {bracket.width:.3g}" * math.isfinite(bracket.width))
    return bound


def _final(bracket: Bracket, status: Status) -> Status:
    """The words follow the final ends, whatever an inner search made of its own."""
    if not bracket.closed():
        return Status.NO_GAIN if status.claims_success else status
    if status in (Status.RTOL_MET, Status.ATOL_MET, Status.NO_GAIN):
        atol = bracket.run.settings.atol
        return Status.ATOL_MET if bracket.allowed(bracket.estimate()) <= atol else Status.RTOL_MET
    return status
