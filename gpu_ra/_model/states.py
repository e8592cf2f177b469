"""Risks whose laws are known in each state of a factor."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from gpu_ra._checks import check_count, check_values, naming
from gpu_ra._laws.composite.derived import mixed
from gpu_ra._laws.composite.enclosed import increasing
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._model.labels import match, side_by_side
from gpu_ra._model.marginal import check_weights
from gpu_ra._model.model import portfolio_of
from gpu_ra._model.state import State, States
from gpu_ra._types import Marginals

_FACTOR_RANGE = (-4.0, 2.0)  # in standard deviations: bad years are cut finely, good ones not


def states(marginals: Iterable[Marginals], weights: Any = None) -> States:
    """The same risks in each state of a factor. Within a state, their dependence is unknown.

    The weights are scaled to sum to 1, and are equal if they are left out.

    >>> from gpu_ra import worst_var
    >>> calm, stormy = [[0, 1], [0, 1]], [[0, 10], [0, 10]]
    >>> worst_var(states([calm, stormy], [0.9, 0.1]), 0.9).value
    10.0
    """
    portfolios: list[Portfolio] = []
    marginals, weights = side_by_side(marginals=marginals, weights=weights)
    for k, own in enumerate(marginals):
        with naming(f"state {k + 1}"):
            portfolios.append(_like(portfolio_of(own), portfolios[0]) if k else portfolio_of(own))
    if not portfolios:
        raise ValueError("give at least one state")
    shape = (len(portfolios),)
    weights = check_weights(np.ones(shape) if weights is None else weights, shape, "state")
    each = [
        State(w, own)
        for w, own in zip((weights / weights.sum()).tolist(), portfolios, strict=True)
        if w
    ]
    kinds, source = np.unique([s.portfolio.source for s in each], axis=1, return_inverse=True)
    laws = [
        increasing(
            lambda *laws: mixed(laws, weights[weights > 0]),
            own := [state.portfolio.laws[k] for state, k in zip(each, kind, strict=True)],
            {
                "states": [
                    [state.weight, law.description] for state, law in zip(each, own, strict=True)
                ]
            },
        )
        for kind in kinds.T
    ]
    return States(each, Portfolio(laws, source.ravel().astype(np.int32), portfolios[0].given_names))


def one_factor_credit(
    exposures: Any, default_probabilities: Any, correlation: Any, *, n_states: int = 16
) -> States:
    """Loans in the one-factor Gaussian model, with the factor cut into ``n_states`` bands.

    A loan loses its exposure with its mean default probability over the band, so its own law is
    exact. ``correlation`` is the asset correlation. Each argument is a number or has one a loan.
    docs/dependence.md says what a bound on these states proves about the continuous factor.

    >>> one_factor_credit([100, 50, 20], 0.01, 0.2)
    States(16 states of 3 risks)
    """
    from scipy.integrate import quad_vec

    given = {
        "exposures": exposures,
        "default_probabilities": default_probabilities,
        "correlation": correlation,
    }
    columns = []
    for name, values in zip(given, side_by_side(**given), strict=True):
        with naming(name):
            columns.append(np.atleast_1d(check_values(values)))
    if any(x.ndim > 1 for x in columns) or len({x.size for x in columns} - {1}) > 1:
        raise ValueError(f"{', '.join(given)} must each be a number, or have one for each loan")
    sizes, chances, rho = np.broadcast_arrays(*columns)
    if ((chances < 0) | (chances > 1) | (rho < 0) | (rho >= 1)).any():
        raise ValueError("default probabilities must lie in [0, 1], and correlations in [0, 1)")
    cuts = np.linspace(*_FACTOR_RANGE, check_count(n_states, "n_states") + 1)[1:-1]
    edges = special.ndtr(np.concatenate([[-np.inf], cuts, [np.inf]]))

    scores, loading, rest = special.ndtri(chances), np.sqrt(rho), np.sqrt(1 - rho)

    def conditional(u: float) -> Any:
        factor = special.ndtri(np.clip(u, 1e-300, 1 - 1e-16))
        return special.ndtr((scores - loading * factor) / rest)

    def band(low: float, high: float) -> list[Atoms]:
        means = quad_vec(conditional, low, high, epsrel=1e-12, norm="max")[0] / (high - low)
        pairs = list(zip(sizes.tolist(), means.clip(0, 1).tolist(), strict=True))
        laws = {(x, p): Atoms(np.array([0, x]), np.array([1 - p, p])) for x, p in set(pairs)}
        return [laws[pair] for pair in pairs]

    return states(map(band, edges[:-1], edges[1:]), np.diff(edges))


def _like(portfolio: Portfolio, first: Portfolio) -> Portfolio:
    """A state's risks, in the order of the first state's."""
    with naming("its risks must be those of state 1"):
        places = match(portfolio.names, first.names)
        if portfolio.n_risks > first.n_risks:
            raise ValueError(f"it has {min(set(portfolio.names) - set(first.names))!r} besides")
    return Portfolio(portfolio.laws, portfolio.ordered(places).source, first.given_names)
