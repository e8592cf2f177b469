"""Levels that lie beyond what a sample or a curve knows."""

from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.portfolio import Portfolio


def beyond_horizon(portfolio: Portfolio, level: float, samples: bool = True) -> list[str]:
    """A warning that names the first such risk, if there is one."""
    beyond = [
        k
        for k, law in enumerate(portfolio.laws)
        if 1 - level < law.horizon()[0] * (1 - 1e-9) and (samples or not isinstance(law, Atoms))
    ]
    others = f", and so for {len(beyond) - 1:,} more" * (len(beyond) > 1)
    return [
        f"level {level:g} is beyond what {portfolio.subject(k)} can support: "
        f"{portfolio.laws[k].horizon()[1]}{others}"
        for k in beyond[:1]
    ]
