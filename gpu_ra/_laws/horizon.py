"""Levels that lie beyond what a sample or a curve knows."""

from gpu_ra._laws.portfolio import Portfolio


def beyond_horizon(portfolio: Portfolio, level: float, samples: bool = True) -> list[str]:
    """A warning that names the first such risk, if there is one."""
    beyond = [
        (k, horizon.why)
        for k, horizon in enumerate(law.horizon() for law in portfolio.laws)
        if 1 - level < horizon.depth * (1 - 1e-9) and (samples or horizon.is_curve)
    ]
    others = f", and so for {len(beyond) - 1:,} more" * (len(beyond) > 1)
    return [
        f"level {level:g} is beyond what {portfolio.subject(k)} can support: {why}{others}"
        for k, why in beyond[:1]
    ]
