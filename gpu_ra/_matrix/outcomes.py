"""A table of joint outcomes in an engine's memory. Only figures for a row or a risk leave it."""

import numpy as np

from gpu_ra._engine.by_row import WEIGHT_UNIT
from gpu_ra._engine.contract import Engine
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._types import DeviceArray, Floats, Integers


class Outcomes:
    """``table`` is rows × risks, and the host has the rows' ``totals``."""

    def __init__(self, engine: Engine, table: DeviceArray, totals: Floats) -> None:
        self.engine, self._table, self.totals = engine, engine.upload(table), totals
        self.n_rows, self.n_risks = map(int, table.shape)

    def some(self, rows: Integers) -> "Outcomes":
        return Outcomes(self.engine, self._take(rows), self.totals[rows])

    def layers(self, lows: Floats, width: float = np.inf) -> Floats:
        """Each row's sum of ``x - low`` within [0, width], rounded up."""
        engine = self.engine
        out = engine.xp.empty(self.n_rows, np.float64)
        engine.add_layers(out, self._table, engine.upload(lows), width)
        return np.asarray(engine.download(out) * (1 + of_additions(self.n_risks)))

    def weight_above(self, weights: Floats, *bars: Floats) -> Floats:
        """For each line of bars and each risk, nearly the weight of the rows that are above."""
        rounded = np.round(weights / WEIGHT_UNIT) * WEIGHT_UNIT
        return self.engine.weight_above(
            self._table, *map(self.engine.upload, (rounded, np.array(bars)))
        )

    def means(self) -> Floats:
        """Each risk's, added in the order of the rows."""
        engine = self.engine
        out, lows = engine.xp.empty(self.n_risks, np.float64), engine.xp.zeros(self.n_rows)
        columns, found = engine.upload(self._table.T), np.zeros(self.n_risks)
        for sign, part in ((1, columns), (-1, engine.xp.negative(columns))):
            engine.add_layers(out, part, lows, np.inf)
            found += sign * engine.download(out)
        return found / self.n_rows

    def sorted(self, rows: Integers) -> DeviceArray:
        """Risks × rows, each ascending."""
        return self.engine.xp.sort(self.engine.upload(self._take(rows).T), axis=1)

    def _take(self, rows: Integers) -> DeviceArray:
        return self.engine.xp.take(self._table, self.engine.upload(rows), axis=0)
