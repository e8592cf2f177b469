"""What every kind of law, and every law that is built from others, must do."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra._laws.composite.derived import Slice
from gpu_ra._model.marginal import as_law


def jumping(u):
    return 1 + u + 5 * (u > 0.9)


#: Those that stand on data, which end somewhere, are marked.
KINDS = {
    "family": stats.lomax(3, loc=1),
    "SciPy's": stats.fisk(3),
    "inverted": stats.foldnorm(1),
    "variable": stats.truncate(stats.Normal(mu=3.0, sigma=2.0), 0, 9),
    "function": jumping,
    "counts": stats.poisson(3, loc=1),
    "weighted": ra.discrete([1, 2, 9], [0.5, 0.4, 0.1]),
    "data: sample": np.random.default_rng(0).lognormal(size=50),
    "data: curve": ra.exceedance_curve([2, 10, 100], [1, 5, 20]),
}
BUILT = {
    "itself": lambda x: x,
    "twice negated": lambda x: ra.negate(ra.negate(x)),
    "layer": lambda x: ra.layer(x, 0.5),
    "mixture": lambda x: ra.mixture([x, [0.0] * 1000], [1, 1]),
    "spliced": lambda x: ra.spliced(stats.uniform(), x, 0.9),
    "comonotonic": lambda x: ra.comonotonic_sum([x, stats.uniform()]),
    "slice": lambda x: Slice(as_law(x), 0.5, 0.5, 0.0),
    "compound": lambda x: ra.compound([0, 1, 2], x),
}
DEPTHS = np.array([1e-4, 0.013, 0.1, 0.27, 0.5, 0.81])


@pytest.mark.parametrize("build", BUILT)
@pytest.mark.parametrize("kind", KINDS)
def test_a_law_conforms(kind, build):
    law = as_law(BUILT[build](KINDS[kind]))
    lower, upper = (law.quantile(DEPTHS, True, side) for side in (False, True))
    slack = (1e-3 if build == "compound" else 1e-8) * (1 + abs(upper))
    assert (np.diff(lower) <= slack[1:]).all()
    assert build == "compound" or (lower <= upper + 2 * slack).all()
    assert law.quantile(1 - DEPTHS) == pytest.approx(lower, rel=1e-7)
    assert (law.beyond(lower + slack, True, inclusive=False) <= DEPTHS * (1 + 1e-6)).all()
    assert (law.beyond(upper - slack, True) >= DEPTHS * (1 - 1e-6)).all()

    edges, mean = np.linspace(0.013, 0.81, 401), law.mean(0.013, 0.81, top=True)
    assert law.quantile(edges[1:], True, True).mean() - 1e-9 <= mean.high
    assert law.quantile(edges[:-1], True).mean() + 1e-9 >= mean.low
    assert mean.low <= mean.value <= mean.high

    for other in (copy.deepcopy(law), pickle.loads(pickle.dumps(law))):
        assert other.quantile(DEPTHS, True) == pytest.approx(lower, rel=1e-12)
    if kind.startswith("data"):
        assert law.horizon().depth > 0
        assert law.horizon().is_curve == kind.endswith("curve")
        assert law.negated().negated().horizon() == law.horizon()
