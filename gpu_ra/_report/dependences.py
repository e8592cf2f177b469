"""A figure under each of the dependences that people commonly assume."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpu_ra._api.copula import copula_table
from gpu_ra._checks import to_host
from gpu_ra._laws.composite.derived import Comonotonic, mixed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law
from gpu_ra._model.book import Book
from gpu_ra._model.correlation import Correlation, read_correlation
from gpu_ra._model.listing import Listing
from gpu_ra._sums.distribution import Distribution
from gpu_ra._sums.independent import IndependentSum

_SIMULATED_ROWS = 200_000  # at least, for a copula of samples


class Dependences:
    def __init__(self, units: Book, measure: str, level: float) -> None:
        self._units, self._measure, self._level = units, measure, level
        self._within = " within each state" * bool(units.states)
        self.independence = f"Independence{self._within}"

    def each(self, matrix: Any, df: float, seed: int) -> dict[str, Callable[[], float]]:
        """Each by its name, to be worked out if there is time."""
        found: dict[str, Callable[[], float]] = {self.independence: self._independent}
        if matrix is not None:
            found["Variance-covariance"] = partial(self._by_formula, matrix)
            for name, own in (
                ("Gaussian copula", None),
                (f"t copula, {df:g} degrees of freedom", df),
            ):
                found[name] = partial(self._by_copula, matrix, own, seed)
        return found | {f"Comonotonic{self._within}": self._comonotonic}

    def of_rows(self, table: Book) -> float:
        return self._of(Atoms(table.totals()))

    def copula(self, matrix: Any, df: float | None, seed: int) -> Book:
        lengths = {len(x) for x in self._units.samples if x is not None}
        size = (n := lengths.pop()) * -(-_SIMULATED_ROWS // n) if len(lengths) == 1 else None
        table = copula_table(self._units, matrix, df, size, seed)  # type: ignore[arg-type]
        columns = list(table.values() if isinstance(table, dict) else table.T)
        return Book(Listing(self._units.listing.names, columns))

    def _by_copula(self, matrix: Correlation, df: float | None, seed: int) -> float:
        return self.of_rows(self.copula(matrix, df, seed))

    def _independent(self) -> float:
        return self._of(IndependentSum(self._units.portfolio(), self._units.states)._law)

    def _comonotonic(self) -> float:
        if not (states := self._units.states):
            return self._of(Comonotonic(self._units.portfolio()))
        weights = np.array([state.weight for state in states])
        return self._of(mixed([Comonotonic(state.portfolio) for state in states], weights))

    def _by_formula(self, correlation: Correlation) -> float:
        """The matrix is used as it stands, even if it is slightly indefinite."""
        laws = self._units.portfolio()
        means = laws.mean().value[laws.source, 0]
        excesses = np.array([*map(self._of, laws.laws)])[laws.source] - means
        square = float(excesses @ correlation.matrix @ excesses)
        if square < -1e-9 * (excesses @ excesses):
            raise ValueError("correlation: it gives the sum of these risks a negative variance")
        return float(means.sum() + math.sqrt(abs(square)))

    def _of(self, law: Law) -> float:
        total = Distribution(law, ())
        figure = total.value_at_risk if self._measure == "var" else total.expected_shortfall
        return float(figure(self._level))


def of_units(given: Any, columns: Book, units: Book) -> Correlation:
    """From a matrix for the columns, that which it implies for their groups; or the groups' own."""
    if units.states:
        raise ValueError("states and a correlation cannot be given together")
    try:
        found = read_correlation(given, columns.names)
    except ValueError as error:
        try:
            return read_correlation(given, units.names)
        except ValueError:
            raise error from None
    if not units.groups:
        return found
    weights = np.zeros((units.n_risks, columns.n_risks))
    for line, (_, places, samples) in zip(weights, units.groups.values(), strict=True):
        line[places] = [to_host(x).std(dtype=np.float64) for x in samples] if samples else 1.0
        line[places] = line[places] / line.max() if line.any() else 1.0
    covariance = weights @ found.matrix @ weights.T
    if (variances := np.diag(covariance)).min() <= 0:
        name = units.names[int(variances.argmin())]
        raise ValueError(f"correlation: it leaves the group {name!r} no variance")
    note = "each correlation of two groups is the one that their columns' correlations imply"
    matrix = covariance / np.sqrt(np.outer(variances, variances))
    return Correlation(matrix, units.names, [*found.notes, note])
