"""The figures of a report, as plain data. All are for the same units: the groups' totals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._api import cases, sampling
from gpu_ra._api.question import Question
from gpu_ra._api.reverse import reverse_stress
from gpu_ra._api.risk_table import in_order
from gpu_ra._api.sensitivity import freed, own_shares
from gpu_ra._api.verify import verify
from gpu_ra._bounds.bound import Bound
from gpu_ra._matrix.run import Run, solve
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._model.book import Book
from gpu_ra._numerics.decimals import complement
from gpu_ra._options import Settings
from gpu_ra._problem.problem import Sense
from gpu_ra._report import dependences
from gpu_ra._warnings import ConvergenceWarning, warn_caller

_DOUBTED = (0.02, 0.1, 0.3, 1, 3, 10)  # of the tail's own probability
_DOUBTED_RTOL = 0.01  # finer than the chart can show
_SEARCHING = 0.6  # of a time limit, for the bounds; the rest is for checking them
_FREED = 12  # the units whose pairing is freed in turn; more would not fit the page
_SENSES = (Sense.BEST, Sense.WORST)


class Analysis:
    def __init__(
        self, book: Book, level: float, measure: str, options: Any, settings: Settings
    ) -> None:
        self._columns, self._units = book, book.grouped(options.get("groups"))
        self._level, self._measure = level, measure
        self._options, self._settings = options, settings
        self.bounds: dict[str, tuple[Bound, Book]] = {}  #: each with the marginals that it is for

    def run(self, correlation: Any, df: float, capital: float | None) -> dict[str, Any]:
        units, others = (
            self._units,
            dependences.Dependences(self._units, self._measure, self._level),
        )
        matrix = (
            None if correlation is None else dependences.of_units(correlation, self._columns, units)
        )
        figures, model = dict[str, float](), None
        if units.listing.is_table and not units.obstacle:
            own, model = "The model", units
            figures[own] = others.of_rows(units)
        elif matrix is not None:
            own, model = "Gaussian copula", others.copula(matrix, None, self._settings.seed)
            figures[own] = others.of_rows(model)
        else:
            own = others.independence if units.states else ""
        best, worst, curve = self._search(model)
        for label, figure in others.each(matrix, df, self._settings.seed).items():
            if label not in figures and (label == own or self._has_time(f"the figure for {label}")):
                figures[label] = figure()
        return {
            "units": list(units.names),
            "groups": {name: group.names for name, group in units.groups.items()},
            "assumptions": list(worst.assumptions),
            "model": self._model(own, figures[own], model) if own else None,
            "figures": figures,
            "best": self._entry(best),
            "worst": self._entry(worst),
            "capital": None if capital is None else self._capital(capital, model, best, worst),
            "doubted": curve,
            "sensitivity": self._sensitivity(model),
            "shares": self._shares(worst, model is units),
            "correlation": None if matrix is None else matrix.matrix.tolist(),
            "checks": self._checks(),
            "notes": [*self._columns.source.notes, *(matrix.notes if matrix else ())],
        }

    def _search(self, model: Book | None) -> tuple[Bound, Bound, list[dict[str, Any]]]:
        """All the bounds in one run, so that they share their launches."""
        mass, given = complement(self._level), self._settings
        doubted = [float(f"{x * mass:.2g}") for x in _DOUBTED if model and x * mass < 1]
        asked = [(cases.MEASURES[self._measure](self._level), sense) for sense in _SENSES]
        half = given.memory_limit and max(given.memory_limit // (1 + bool(doubted)), 1)
        each = half and max(half // max(len(doubted), 1), 1)
        quick = replace(given, rtol=given.rtol or _DOUBTED_RTOL, checkpoint=None, memory_limit=each)

        def task(run: Run) -> Task[list[list[Bound]]]:
            header = ["table", self._measure, [self._level]]  # as risk_table's checkpoint has it
            tasks = [Question(self._columns, self._options).bounds(run, header, asked)]
            for share in doubted:
                question = Question(model, {"doubted": share})
                tasks.append(question.bounds(Run(quick, run.ring), [], asked))
            return together(tasks)

        with _clock.limited(given.time_limit and _SEARCHING * _clock.seconds_left()):
            ends, *pairs = solve(task, {**self._options, "memory_limit": half})
        best, worst = in_order(*ends)
        self.bounds = {
            "the best case": (best, self._columns),
            "the worst case": (worst, self._columns),
        }
        curve: list[dict[str, Any]] = []
        marginals = self._columns if model is None or model is self._units else model
        for share, pair in zip(doubted, pairs, strict=True):
            curve.append({"share": share})
            for sense, bound in zip(_SENSES, pair, strict=True):
                self.bounds[f"the {sense} case with {100 * share:.3g}% doubted"] = bound, marginals
                curve[-1][sense.value] = _ends(bound)
        return best, worst, curve

    def _model(self, name: str, value: float, rows: Book | None) -> dict[str, Any]:
        mass, error = complement(self._level), None
        if rows is not None:
            window = (mass, 0.0) if self._measure == "var" else (0.0, mass)
            error = sampling.of_windows([rows.totals()], window[:1], window[1])
        return {"name": name, "value": value, "sampling_error": error}

    def _entry(self, bound: Bound) -> dict[str, Any]:
        """A sampling error that needs resampling is left out, as it would take far too long."""
        error, origin = None, bound._live()
        if any(x is not None for x in self._units.samples) and self._has_time("sampling errors"):
            origin.warn_of_few(bound)
            error = sampling.in_one_pass(origin.book, origin.problem, bound)
        return _ends(bound) | {"sampling_error": error}

    def _capital(
        self, capital: float, model: Book | None, best: Bound, worst: Bound
    ) -> dict[str, Any]:
        share = None
        if model and best.lower <= capital < worst.lower and self._has_time("the reverse stress"):
            kept = {"rtol", "backend", "memory_limit", "rng", "comm"} & self._options.keys()
            options = {name: self._options[name] for name in kept}
            found = reverse_stress(model, self._level, capital, measure=self._measure, **options)  # type: ignore[arg-type]
            share = {"lower": found.lower, "upper": found.upper}
        return {"value": capital, "least_share": share}

    def _shares(self, worst: Bound, has_model: bool) -> dict[str, Any]:
        """For the groups, and for the columns: the model's shares and the worst case's."""
        found: dict[str, Any] = {}
        tables = [("group", self._units)] * bool(self._units.groups) + [("column", self._columns)]
        for by, book in tables:
            makers: dict[str, Callable[[], Any]] = {"worst": lambda by=by: worst.shares(by=by)}  # type: ignore[misc]
            if has_model:
                makers["model"] = lambda book=book: self._own_shares(book)  # type: ignore[misc]
            for case, make in makers.items():
                try:
                    if self._has_time("the shares"):
                        found.setdefault(by, {})[case] = make()
                except ValueError as error:
                    warn_caller(f"the {case} figure cannot be shared among the risks: {error}")
        return found

    def _own_shares(self, book: Book) -> dict[str, float]:
        if np.isnan(found := own_shares(book, self._units, self._measure, self._level)).any():
            raise ValueError("it is 0")
        return dict(zip(book.names, found, strict=True))

    def _sensitivity(self, model: Book | None) -> list[dict[str, Any]]:
        """Of the units with the greatest shares. Two units would only repeat the bounds above."""
        if model is None or model.n_risks < 3 or not self._has_time("the single units"):
            return []
        sizes = np.array(own_shares(model, model, self._measure, self._level))
        chosen = np.argsort(-abs(sizes), kind="stable")[:_FREED].tolist()
        run = Run(replace(self._settings, checkpoint=None, progress=False))
        found = run.perform(freed(run, model, self._measure, self._level, chosen))
        for name, *pair in zip(found.units, found.best, found.worst, strict=True):
            for sense, bound in zip(_SENSES, pair, strict=True):
                self.bounds[f"the {sense} case for {name}"] = bound, bound._live().book
        return found._rows()

    def _checks(self) -> dict[str, Any]:
        passed, failures, assumed = 0, [], set[str]()
        for label, (bound, marginals) in self.bounds.items():
            try:
                if self._has_time("the check of every bound"):
                    assumed |= {*verify(bound, marginals).assumptions} - {*bound.assumptions}  # type: ignore[arg-type]
                    passed += 1
            except ValueError as error:
                failures.append(f"{label} is NOT verified: {error}")
        counts = {"bounds": len(self.bounds), "verified": passed}
        return counts | {"failures": failures, "assumed": sorted(assumed)}

    def _has_time(self, part: str) -> bool:
        if _clock.halt_reason():
            warn_caller(f"there was no time for {part}", ConvergenceWarning)
        return not _clock.halt_reason()


def _ends(bound: Bound) -> dict[str, Any]:
    return {"value": bound.value, "lower": bound.lower, "upper": bound.upper}
