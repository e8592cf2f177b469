"""Deciding the mixability of laws of atoms: by an arrangement, or by a programme's prices."""

from contextlib import suppress

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._matrix.grids import Grid, aligned_rows
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import GridColumns
from gpu_ra._matrix.store import Store
from gpu_ra._numerics.allowances import of_row
from gpu_ra._proofs.packing import OutOfWork, Packing, plan_orders

Verdict = tuple[str, str, QuantileMatrix | None]


def is_constant(store: Store, portfolio: Portfolio) -> bool:
    """Whether the rows have the atoms in their exact shares, and equal sums but for rounding."""
    edges, moments = portfolio.breaks() * store.n_rows, store.engine.moments(store.sums)
    aligned = (abs(edges - edges.round()) < 1e-11 * store.n_rows).all()
    return bool(
        aligned and moments.greatest - moments.least <= of_row(store.n_columns) * store.magnitude
    )


def by_programme(run: Run, portfolio: Portfolio) -> Verdict | None:
    """The sum can be constant exactly when all the probability can reach its mean."""
    if (packing := Packing.of(portfolio, 1.0)) is None:
        return None
    mean, plan = float(portfolio.total(portfolio.mean().value)[0]), None
    slack = 16 * packing.rounding
    with suppress(OutOfWork):
        plan = packing.pack(mean - slack, decide=True)
    ceiling, plan = run.ring.agree((packing.ceiling, plan))
    if ceiling < mean - 2 * slack:
        reason = f"checked prices show that every coupling has a sum of {ceiling:.9g} or less"
        return "not mixable", f"{reason}, under the mean of {mean:.9g}", None
    if plan is None or packing.assured_mass(plan) < 1 - 1e-9:
        return None
    orders = plan_orders(plan, aligned_rows(portfolio.breaks()), top_down=True)
    store = run.store(
        sorted_columns := GridColumns(portfolio, Grid(0.0, 1.0, 0.0, "midpoint"), orders.shape[1]),
        sorted_columns.source,
    )
    store.arrange([orders])
    if is_constant(store, portfolio):
        return arranged(store, portfolio)
    return "mixable", "a programme's plan has constant sums, though no equally likely rows do", None


def arranged(store: Store, portfolio: Portfolio) -> Verdict:
    reason = f"an arrangement of {store.n_rows:,} rows has constant sums"
    return "mixable", reason, QuantileMatrix(store, portfolio.given_names)
