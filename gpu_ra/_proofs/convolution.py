"""The convolution bound of Blanchet, Lam, Liu and Wang (arXiv:2007.09320).

For a width w > 0 and depths b_j ≥ 0 with w + Σ b_j ≤ mass, the worst VaR at level 1 - mass is
at most Σ_j (the mean of quantile j over [b_j, b_j + w] from the top). With w ≥ q - p and
mass = 1 - p, the same sum bounds the worst range VaR.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._laws.portfolio import Portfolio
from gpu_ra._numerics.allowances import EDGE, of_row, of_shares
from gpu_ra._numerics.roots import zoom
from gpu_ra._proofs.allocation import balance, best_split, gaps
from gpu_ra._proofs.peeling import Peel
from gpu_ra._types import Floats

_LOGITS = (-28.0, 36.0)  # of the width's share of the mass: from a single quantile to all of it
_SINGLED_OUT = 10  # the risks that the dynamic programme treats one by one
_SPLIT_LAWS = 128  # among more, ten risks' shares no longer matter, and cost seconds to find
_SLACK = 1e-7  # peeling aims this share under the bound, which it then misses by the square
_ROOT_PRECISION = 1e-10  # a range's lower end loses as much as the width is missed by
_MAX_STEPS = 150  # peeling that takes longer is heading for a width of 0
_STEPS_PER_MEAN = 25  # a mean costs as much as five steps
_VANISHED = 1e-3  # a share of the mass under which the width counts as 0
# Among few risks whose densities do not all fall no theorem uses the peel, so it gets only a trial.
_FEW_RISKS, _TRIAL_STEPS = 40, 24
_zoom = partial(zoom, hasty=True)


class ConvolutionBound:
    """The least bound found so far is ``value``, rounded up."""

    def __init__(
        self, portfolio: Portfolio, mass: float, least_width: float = 0.0, narrow: bool = False
    ) -> None:
        # Windows held ``narrow`` give the standard bound, in which each is a single quantile.
        self._narrow = narrow
        self.portfolio, self._whole, self.least_width = portfolio, mass, least_width
        # Probabilities near an atom's edge are snapped to it, which must not overspend the mass.
        snapping = 0 if portfolio.smooth else EDGE * (portfolio.n_risks + 2)
        self._mass = mass * (1 - EDGE) - min(snapping, 1e-6 * mass)
        self._least = min(least_width, self._mass)
        self.value = np.inf
        self.width = self._mass
        self.depths: Floats = np.zeros((len(portfolio.laws), 1))
        self._of_risks: Callable[[], Floats] = partial(np.zeros, portfolio.n_risks)
        self.balanced = False  #: whether the best allocation has equal gaps
        self.peel = Peel(portfolio, mass)
        self.settled = False  #: whether the peel has come to rest, ``slack`` under the bound
        self.held_to_width = False  #: whether it was the least width that stopped the peel

    @property
    def slack(self) -> float:
        return max(_SLACK * abs(self.value), 16 * self.peel.rounding * (self.peel.steps > 0))

    def end(self) -> End:
        return End.by(Source.CONVOLUTION, self.value, depths=self._of_risks, width=self.width)

    def search(self) -> float:
        """Try equal gaps, the optimum when densities fall, and one leader, when they rise."""
        if not self._narrow and math.isfinite(self.peel.floor):
            self._peel()
        if not (self.settled or self._hurried()):
            _zoom(self._balanced, *_LOGITS, rounds=2 if self._narrow else 6)
        equal_gaps = self.value
        if not (
            self._hurried() or (self.settled and self.portfolio.monotone(self._whole)[0].all())
        ):
            self._with_leader(np.linspace(*_LOGITS, 5))
        self.balanced = self.value >= equal_gaps - self.slack
        return self.value

    def search_widely(self) -> float:
        """Also try allocations of any shape, as atoms and humped densities need."""
        before = self.value
        if self._narrow:
            self._split(np.array([-20.0]))
            return self.value
        _zoom(self._with_leader, *_LOGITS, rounds=5)
        if len(self.depths) <= _SPLIT_LAWS and not self._hurried():
            if self.settled:
                _zoom(self._balanced, *_LOGITS, rounds=6)
            logit, _ = _zoom(self._split, *_LOGITS, rounds=2, points=9)
            _zoom(self._split, logit - 4, logit + 4, rounds=5, points=9)
        self.balanced &= self.value >= before - _SLACK * abs(before)
        return self.value

    def is_optimal(self) -> bool:
        """Whether ``search`` alone finds the best allocation, as it does for monotone densities."""
        falls, rises = self.portfolio.monotone(self._whole)
        vanished = self.width < _VANISHED * self._whole
        return bool(self.balanced and not vanished if falls.all() else rises.all() and vanished)

    def sharpness(self) -> tuple[bool, str]:
        """Whether a theorem says that the best allocation gives the worst VaR itself, and why."""
        if self.portfolio.n_risks <= 2:
            return True, "it is sharp for two risks"
        falls, rises = self.portfolio.monotone(self._whole)
        if falls.all():
            return True, "every density falls away into the tail"
        if rises.all():
            return True, "every density rises into the tail"
        return False, "the tails' densities are not known to be all falling or all rising"

    def grid_error(self, n_rows: int) -> float:
        """About how far a grid of left ends falls short: half a cell's rise in every window."""
        depths = np.maximum(self.depths, self._whole / n_rows / self.portfolio.n_risks)
        width = np.array([max(self.width, self._whole / n_rows)])
        depths = np.minimum(depths, np.maximum(self._whole - width, 0))
        rise = float(self.portfolio.total(gaps(self.portfolio, depths, width))[0])
        return rise * self._whole / (2 * n_rows * float(width[0]))

    def _hurried(self) -> bool:
        """Whether the time is up, and there is a bound to show for it."""
        return math.isfinite(self.value) and bool(_clock.halt_reason())

    def _peel(self) -> None:
        """Peel towards the bound so far, and lower it with the depths reached (Dinkelbach)."""
        peel, budget, drop = self.peel, self._mass - self._least, math.inf
        self._consider(self.depths + budget / (2 * self.portfolio.n_risks))
        theorem = (
            self.portfolio.n_risks > _FEW_RISKS or self.portfolio.monotone(self._whole)[0].all()
        )
        while math.isfinite(before := self.value) and peel.steps < (
            _MAX_STEPS if theorem else _TRIAL_STEPS
        ):
            if self._hurried():
                break
            rise = max(self.slack / 4, drop / 100)
            at_rest = peel.settle(before - self.slack, rise, _STEPS_PER_MEAN)
            if peel.spent >= budget:
                return self._hold_width(budget) if self._least and budget > 0 else None
            self._consider(peel.depths)
            drop = before - self.value
            if at_rest and max(drop, rise) <= self.slack / 4 * (1 + 1e-6):
                self.settled = True
                break

    def _hold_width(self, budget: float) -> None:
        """Find the target at which peeling leaves just the least width."""
        from scipy.optimize import brentq

        floor = Peel(self.portfolio, self._whole).floor

        def overspent(log_excess: float) -> float:
            self.peel = peel = Peel(self.portfolio, self._whole)
            excess = math.exp(log_excess)
            self.settled = peel.settle(floor + excess, _ROOT_PRECISION * excess, _MAX_STEPS)
            if peel.spent < 2 * budget:
                self._consider(peel.depths * min(1, budget / peel.spent))
            return math.log(peel.spent / budget)

        low = high = math.log(max(self.peel.target - floor, 1e-300))
        while high < 600 and overspent(high) > 0:
            low, high = high, high + max(0.5, 2 * (high - low))
        if low < high < 600:
            overspent(brentq(overspent, low, high, xtol=_ROOT_PRECISION, maxiter=40, disp=False))
        self.held_to_width = True

    def _consider(self, depths: Floats) -> None:
        depths = depths * (1 - 2 * of_shares(len(depths)))
        spent = self.portfolio.total(depths) * (1 + of_shares(len(depths)))
        widths = np.maximum(self._mass - spent, self._least)
        self._keep(self.portfolio.total(self._means(depths, widths)), widths, depths)

    def _divide(self, logits: Floats) -> tuple[Floats, Floats]:
        """Candidate widths, and the budget that each leaves for depths."""
        spare, logits = (
            self._mass - self._least,
            np.minimum(logits, -20 if self._narrow else np.inf),
        )
        shrink = 1 - of_shares(len(self.portfolio.laws))
        return self._least + spare * special.expit(logits), shrink * spare * special.expit(-logits)

    def _means(self, depths: Floats, widths: Floats, laws: Portfolio | None = None) -> Floats:
        """Window means, rounded up far enough that summing them cannot undo it."""
        means = (laws or self.portfolio).mean(depths, depths + widths, top=True).high
        with np.errstate(all="ignore"):
            return means + of_row(len(self.depths) + _SINGLED_OUT) * abs(means)

    def _keep(
        self,
        totals: Floats,
        widths: Floats,
        depths: Floats,
        of_risks: Callable[[int], Floats] | None = None,
    ) -> Floats:
        """Take the best candidate. Give ``of_risks`` if risks of one law differ in their depths."""
        totals = np.where(np.isnan(totals), np.inf, totals)
        best = int(totals.argmin())
        if totals[best] < self.value:
            self.value, self.width = float(totals[best]), float(widths[best])
            self.depths = depths[:, best : best + 1]
            alike = partial(np.take, depths[:, best].copy(), self.portfolio.source)
            self._of_risks = alike if of_risks is None else partial(of_risks, best)
        return totals

    def _balanced(self, logits: Floats) -> Floats:
        widths, budgets = self._divide(logits)
        start = self.depths if self.depths.all() and not self.peel.steps else None
        depths = balance(self.portfolio, widths, budgets, start)
        return self._keep(self.portfolio.total(self._means(depths, widths)), widths, depths)

    def _with_leader(self, logits: Floats) -> Floats:
        """One risk takes the whole budget."""
        widths, budgets = self._divide(logits)
        none = np.zeros((len(self.depths), widths.size))
        idle, leading = self._means(none, widths), self._means(none + budgets, widths)
        with np.errstate(all="ignore"):
            leaders = np.nan_to_num(leading - idle, nan=np.inf).argmin(axis=0)
            led = np.arange(len(none))[:, None] == leaders
            others = self.portfolio.counts[:, None] - led
            totals = (np.where(others > 0, others * idle, 0) + np.where(led, leading, 0)).sum(
                axis=0
            )
        source = self.portfolio.source

        def of_risks(k: int) -> Floats:
            return np.asarray(
                budgets[k] * (np.arange(source.size) == np.argmax(source == leaders[k]))
            )

        return self._keep(totals, widths, none, of_risks)

    def _split(self, logits: Floats) -> Floats:
        """The widest risks take any shares. The others take one share, in balanced proportions."""
        portfolio, (widths, budgets) = self.portfolio, self._divide(logits)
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

        single_laws = portfolio.some(singles)

        def costs(shares: Floats) -> Floats:
            depths = (shares * budgets[:, None]).reshape(len(shares), -1)
            spans = np.repeat(widths, shares.shape[2])
            table = self._means(depths[: singles.size], spans, single_laws)
            if rest.any():
                means = self._means(proportions * depths[-1], spans)
                table = np.vstack([table, (others[rest, None] * means[rest]).sum(axis=0)])
            return table.reshape(shares.shape)

        with np.errstate(all="ignore"):
            shares = best_split(costs, len(singles) + int(rest.any()), widths.size)
            totals = costs(shares[:, :, None])[:, :, 0].sum(axis=0)

        def of_risks(k: int) -> Floats:
            each = proportions[portfolio.source, 0] * shares[-1, k]
            for place, law in enumerate(singles):
                copy = np.count_nonzero(singles[:place] == law)
                each[np.flatnonzero(portfolio.source == law)[copy]] = shares[place, k]
            return np.asarray(each * budgets[k])

        return self._keep(totals, widths, np.repeat(self.depths, widths.size, axis=1), of_risks)
