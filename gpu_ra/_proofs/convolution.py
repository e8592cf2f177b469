"""The convolution bound of Blanchet, Lam, Liu and Wang (arXiv:2007.09320).

For a width w > 0 and depths b_j ≥ 0 with w + Σ b_j ≤ mass, the worst VaR at level 1 - mass is
at most Σ_j (the mean of quantile j over [b_j, b_j + w] from the top). With w ≥ q - p and
mass = 1 - p, the same sum bounds the worst range VaR.
"""

import numpy as np
from scipy import special

from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._proofs.allocation import balance, best_split, gaps
from gpu_ra._solvers import zoom
from gpu_ra._types import EPSILON, Floats

_LOGITS = (-28.0, 36.0)
_SINGLED_OUT = 10


class ConvolutionBound:
    """The least bound found so far is ``value``, rounded up."""

    def __init__(
        self, portfolio: Portfolio, mass: float, least_width: float = 0.0, narrow: bool = False
    ) -> None:
        # Windows held ``narrow`` give the standard bound, in which each is a single quantile.
        self._narrow = narrow
        self._portfolio, self._whole = portfolio, mass
        # Probabilities near an atom's edge are snapped to it, which must not overspend the mass.
        snapping = 0 if portfolio.smooth else 4 * EPSILON * (portfolio.n_risks + 2)
        self._mass = mass * (1 - 4 * EPSILON) - min(snapping, 1e-6 * mass)
        self._least = min(least_width, self._mass)
        self.value = np.inf
        self.width = self._mass
        self.depths: Floats = np.zeros((len(portfolio.laws), 1))
        self.balanced = False  #: whether the best allocation has equal gaps
        self._start: Floats | None = None

    def search(self) -> float:
        """Try equal gaps, the optimum when densities fall, and one leader, when they rise."""
        zoom(self._balanced, *_LOGITS, rounds=2 if self._narrow else 6)
        equal_gaps = self.value
        self._with_leader(np.linspace(*_LOGITS, 5))
        self.balanced = self.value == equal_gaps
        return self.value

    def search_widely(self) -> float:
        """Also try allocations of any shape, as atoms and humped densities need."""
        before = self.value
        if self._narrow:
            self._split(np.array([-20.0]))
            return self.value
        zoom(self._with_leader, *_LOGITS, rounds=5)
        logit, _ = zoom(self._split, *_LOGITS, rounds=2, points=9)
        zoom(self._split, logit - 4, logit + 4, rounds=5, points=9)
        self.balanced &= self.value >= before - 1e-9 * abs(before)
        return self.value

    def is_optimal(self) -> bool:
        """Whether ``search`` alone finds the best allocation, as it does for monotone densities."""
        traits = [law.traits() for law in self._portfolio.laws]
        if all(known.falls_above(1 - self._whole) for known in traits):
            return self.balanced and self.width > 1e-3 * self._whole
        return all(known.rises_below(1.0) for known in traits) and self.width < 1e-3 * self._whole

    def sharpness(self) -> tuple[bool, str]:
        """Whether a theorem says that the best allocation gives the worst VaR itself, and why."""
        traits = [law.traits() for law in self._portfolio.laws]
        if self._portfolio.n_risks <= 2:
            return True, "it is sharp for two risks"
        if all(known.falls_above(1 - self._whole) for known in traits):
            return True, "every density falls away into the tail"
        if all(known.rises_below(1.0) for known in traits):
            return True, "every density rises into the tail"
        return False, "the tails' densities are not known to be all falling or all rising"

    def grid_error(self, n_rows: int) -> float:
        """About how far a grid of left ends falls short: half a cell's rise in every window."""
        depths = np.maximum(self.depths, self._whole / n_rows / self._portfolio.n_risks)
        width = np.array([max(self.width, self._whole / n_rows)])
        depths = np.minimum(depths, np.maximum(self._whole - width, 0))
        rise = float(self._portfolio.total(gaps(self._portfolio, depths, width))[0])
        return rise * self._whole / (2 * n_rows * float(width[0]))

    def _divide(self, logits: Floats) -> tuple[Floats, Floats]:
        """Candidate widths, and the budget that each leaves for depths."""
        spare, logits = (
            self._mass - self._least,
            np.minimum(logits, -20 if self._narrow else np.inf),
        )
        shrink = 1 - (len(self._portfolio.laws) + 32) * EPSILON
        return self._least + spare * special.expit(logits), shrink * spare * special.expit(-logits)

    def _means(self, depths: Floats, widths: Floats) -> Floats:
        """Window means, rounded up far enough that summing them cannot undo it."""
        means = self._portfolio.mean(depths, depths + widths, top=True).high
        with np.errstate(all="ignore"):
            return means + (len(means) + 256) * EPSILON * abs(means)

    def _keep(self, totals: Floats, widths: Floats, depths: Floats) -> Floats:
        totals = np.where(np.isnan(totals), np.inf, totals)
        best = int(totals.argmin())
        if totals[best] < self.value:
            self.value, self.width = float(totals[best]), float(widths[best])
            self.depths = depths[:, best : best + 1]
        return totals

    def _balanced(self, logits: Floats) -> Floats:
        widths, budgets = self._divide(logits)
        depths = balance(self._portfolio, widths, budgets, self._start)
        totals = self._keep(self._portfolio.total(self._means(depths, widths)), widths, depths)
        self._start = self.depths if self.depths.any() else None
        return totals

    def _with_leader(self, logits: Floats) -> Floats:
        """One risk takes the whole budget."""
        widths, budgets = self._divide(logits)
        none = np.zeros((len(self.depths), widths.size))
        idle, leading = self._means(none, widths), self._means(none + budgets, widths)
        with np.errstate(all="ignore"):
            leaders = np.nan_to_num(leading - idle, nan=np.inf).argmin(axis=0)
            led = np.arange(len(none))[:, None] == leaders
            others = self._portfolio.counts[:, None] - led
            totals = (np.where(others > 0, others * idle, 0) + np.where(led, leading, 0)).sum(
                axis=0
            )
        return self._keep(totals, widths, none)

    def _split(self, logits: Floats) -> Floats:
        """The widest risks take any shares. The others take one share, in balanced proportions."""
        portfolio, (widths, budgets) = self._portfolio, self._divide(logits)
        probe = np.array([self._mass / 2])
        spread = gaps(portfolio, np.full_like(self.depths, self._mass / 100), probe)[:, 0]
        widest = np.argsort(-spread, kind="stable")
        singles = np.concatenate([widest[portfolio.counts[widest] > k] for k in range(3)])[
            :_SINGLED_OUT
        ]
        others = portfolio.counts - np.bincount(singles, minlength=len(spread))
        rest = others > 0
        proportions = balance(portfolio, probe, probe / 50) * rest[:, None]
        proportions /= max(float(others @ proportions[:, 0]), 1e-300)

        def costs(shares: Floats) -> Floats:
            depths, spans = shares * budgets[:, None], np.repeat(widths, shares.shape[2])
            blocks = [
                portfolio.laws[law].mean(depth.ravel(), depth.ravel() + spans, top=True).high
                for law, depth in zip(singles, depths, strict=False)
            ]
            table = np.array([block + 512 * EPSILON * abs(block) for block in blocks])
            if rest.any():
                means = self._means(proportions * depths[-1].ravel(), spans)
                table = np.vstack([table, (others[rest, None] * means[rest]).sum(axis=0)])
            return table.reshape(shares.shape)

        with np.errstate(all="ignore"):
            shares = best_split(costs, len(singles) + int(rest.any()), widths.size)
            totals = costs(shares[:, :, None])[:, :, 0].sum(axis=0)
        return self._keep(totals, widths, np.repeat(self.depths, widths.size, axis=1))
