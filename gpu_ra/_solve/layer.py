"""The worst case of a layer: some top mass of the risks is evened out around the layer's top."""

import math

import numpy as np
from scipy import special

from gpu_ra._bounds.end import End, Source
from gpu_ra._matrix.descent import Goal, best_descent
from gpu_ra._matrix.grids import Grid, aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task, together
from gpu_ra._numerics.allowances import of_additions
from gpu_ra._problem.measures.layer import Layer
from gpu_ra._proofs.layer import LayerBound
from gpu_ra._proofs.packing import plan_orders
from gpu_ra._proofs.transport import Programme
from gpu_ra._solve.bracket import NEGLIGIBLE, Request
from gpu_ra._solve.refinement import Search

_FIRST_ROWS = 2**9
_MOST_CELLS = 2**23  # unless a tolerance is given; such a grid takes a few seconds
_WHOLE = (
    30.0  # a mass with this logit, or a greater, is taken to be 1, if no risk is unbounded below
)
#: The first grid tries masses this far apart in logits, and then halves that so many times. Each
#: later grid starts from the best so far, with a step that is as wide as the bracket is.
_FIRST_STEP, _FIRST_HALVINGS, _LATER_TRIALS = 3.0, 7, 5
_PATIENCE = 0.02  # of the width that is wanted: what a sweep must gain


class LayerSearch(Search):
    def __init__(self, request: Request) -> None:
        self._layer: Layer = request.problem.measure
        super().__init__(request, f"layer {self._layer.attachment!r} {self._layer.limit!r}")
        self._logit, self._step = math.nan, _FIRST_STEP

    def begin(self) -> None:
        layer = self._layer
        self.negligible = NEGLIGIBLE * self.run.settings.tolerance * layer.limit
        self.rounding = of_additions(self.portfolio.n_risks) * (abs(layer.attachment) + layer.limit)
        self.raise_lower(End.by(Source.RANGE, layer.least))
        self.lower_upper(End.by(Source.RANGE, layer.least + layer.limit))
        self.show("covers on the single risks")
        top = layer.attachment + layer.limit
        ends = [*LayerBound(self.portfolio, top, layer.limit, layer.least).ends()]
        self.lower_upper(min([*ends, self.ends[1]], key=lambda end: end.value))

    def first_rows(self) -> int:
        return max(_FIRST_ROWS, 4 * self.portfolio.n_risks)

    def most_rows(self) -> float:
        return _MOST_CELLS / self.portfolio.n_risks if self.run.settings.rtol is None else math.inf

    def attempt(self, n_rows: int) -> Task[None]:
        if self.stages:
            odds = self.width / max(min(abs(self.lower), abs(self.upper)), self.negligible, 1e-300)
            self._step = max(min(2 * math.log1p(odds), _FIRST_STEP), 2 * self._step)
        else:  # no less mass can pay as much as the covers do
            share = (self.upper - self._layer.least) / self._layer.limit
            least = float(special.logit(min(max(share, 1e-30), 1 - 1e-12))) - _FIRST_STEP
            logits = [*np.arange(least, 12, _FIRST_STEP)[:8].tolist(), least + _FIRST_STEP, _WHOLE]
        found = yield from self._tried(n_rows, [self._logit] if self.stages else logits)
        trials = _LATER_TRIALS if self._cheap(n_rows / 4) else 0
        for _ in range(trials if self.stages else _FIRST_HALVINGS):
            if (
                self.closed()
                or self.halted()
                or (best := max(found, key=found.__getitem__)) >= _WHOLE
            ):
                break
            self._step /= 2
            found |= yield from self._tried(n_rows, [best - self._step, best + self._step])
        self._logit = max(found, key=found.__getitem__)

    def tighten(self) -> Task[None]:
        """For few atoms, a linear programme gives both ends."""
        yield from ()
        if Programme.suits(self.portfolio) and not self.run.settings.n_rows:
            programme = Programme(self.portfolio)
            least, prices = programme.least(-self._layer.payouts(programme.totals))
            self.rounding += programme.rounding
            self.lower_upper(End.by(Source.TRANSPORT, self.rounding - least, prices=[prices]))
            if (plan := self.agreed(programme.plan)) is not None:
                orders = plan_orders(plan, aligned_rows(self.portfolio.breaks()), top_down=False)
                (store := self._store(orders.shape[1], 1.0)).arrange([orders])
                self._offer(store, 1.0)

    def _tried(self, n_rows: int, logits: list[float]) -> Task[dict[float, float]]:
        """What each mass pays."""

        def one(logit: float) -> Task[float]:
            is_whole = logit >= _WHOLE and np.isfinite(self.portfolio.support[:, 0]).all()
            mass = self.agreed(1.0 if is_whole else float(special.expit(min(logit, _WHOLE))))
            goal = Goal(
                "variance",
                lambda store: -self._paid(store, mass),
                floor=-self.upper,
                least_gain=_PATIENCE * max(self.target(), self.negligible),
                method=self.run.settings.method or "column",
            )
            name, restarts = f"{self.name}, {n_rows} rows of {mass!r}", self.run.settings.restarts
            outcome = yield from best_descent(
                self.run, name, self._store(n_rows, mass), goal, restarts or 1
            )
            self.count(outcome)
            return self._offer(outcome.store, mass)

        logits = list(dict.fromkeys(logits))
        return dict(zip(logits, (yield from together(map(one, logits))), strict=True))

    def _store(self, n_rows: int, mass: float) -> Store:
        columns = GridColumns(self.portfolio, Grid(1 - mass, mass, 0.0, "lower"), n_rows)
        return self.run.store(columns, columns.source)

    def _paid(self, store: Store, mass: float, rounding: float = 0.0) -> float:
        """The rest of the mass is counted as paying nothing."""
        paid = float(self._layer.payouts(store.engine.download(store.sums) - rounding).mean())
        return mass * paid + (1 - mass) * self._layer.least

    def _offer(self, store: Store, mass: float) -> float:
        layer = self._layer
        rounding = store.rounding(abs(layer.attachment) + layer.limit)
        value = self.agreed(self._paid(store, mass, rounding * (not self.portfolio.whole_numbers)))
        end = End.by(Source.LAYER_ROWS, value - self.rounding, mass=mass, orders=store)
        if self.raise_lower(end) or self.coupling is None:
            self.coupling, self.covered = QuantileMatrix(store, self.portfolio.given_names), mass
        return value
