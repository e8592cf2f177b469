"""VaR, tail probabilities and expected shortfall under a doubted share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from gpu_ra import _clock
from gpu_ra._bounds.end import End, Source
from gpu_ra._matrix.store import Store
from gpu_ra._matrix.tasks import Task
from gpu_ra._numerics.allowances import EDGE, SUM_ERROR
from gpu_ra._numerics.roots import mean_of_least
from gpu_ra._problem.knowledge.base import Unknown
from gpu_ra._proofs.doubt import Dual, LeastPremium, Reaching, WorstShortfall
from gpu_ra._solve.bracket import Request
from gpu_ra._solve.doubted.search import FEW_ROWS, Choice, DoubtedSearch
from gpu_ra._types import Floats, Integers

_WIDTHS = (0.3, 1.0, 5.0)  # of the sum's own spread, for the first prices
_NEAR_PARTS = (0.9, 0.8, 0.7, 0.55, 0.4, 0.2)
_ROUNDS, _BISECTIONS = 5, 24
_RETENTIONS, _MAX_RETENTIONS, _PRICED, _SPLITS = 17, 300, 5, 64


class _DoubtedTail(DoubtedSearch):
    """The greatest values of the doubted rows are arranged so that as many as can reach a total."""

    def begin(self) -> None:
        super().begin()
        self.dual, self._units = (
            Reaching(self.table, self.share, self.ranked),
            np.append(self.spreads, 1),
        )

    def first_prices(self, threshold: float, mass: float) -> Iterator[Floats]:
        """From the likeliest start, and then from the next."""
        self.dual.threshold, spread = threshold, self.totals.std() or 1.0
        starts = self.quantiles(1 - min(mass, 1))
        shapes = [(starts, max(threshold - starts.sum(), 1e-3 * spread))]
        means = self.portfolio.mean().value[self.portfolio.source, 0]
        shapes += [(means, share * spread) for share in _WIDTHS]
        tried = sorted((np.append(x, math.log(width)) for x, width in shapes), key=self.dual.bound)
        for z in tried[:2]:
            if z is tried[0] or not _clock.halt_reason():
                yield self.dual.improve(z, self._units, rough=True)

    @abstractmethod
    def nearest(self, count: int) -> slice:
        """The ranks, from the top, of as many rows as have the least way to go."""

    def other_rows(self, repeats: int) -> Iterator[tuple[Integers, Floats]]:
        """Rows that narrowly miss, with others that have values to spare."""
        order, count = self.order, self.share * self.table.n_rows
        if repeats > 1 and count > FEW_ROWS:
            return
        spare = self.table.layers(
            self.table.some(order[self.nearest(math.ceil(count) + 1)]).means()
        )
        most = min(2 * math.ceil(count) + 2, spare.size)
        richest = np.sort(np.argpartition(-spare, most - 1)[:most])
        for donors in (order[:most], richest[np.argsort(-spare[richest], kind="stable")]):
            for part in _NEAR_PARTS:
                near = order[self.nearest(math.ceil(part * count))]
                others = donors[~np.isin(donors, near)][: math.ceil(count - part * count)]
                weights = np.full(near.size, part * count / max(near.size, 1))
                rest = np.full(others.size, (1 - part) * count / max(others.size, 1))
                yield np.append(near, others), np.append(weights, rest)

    def prices(self, z: Floats) -> dict[str, object]:
        starts, width = self.dual.starts(z)
        return {"starts": starts, "width": width}

    def bisect(
        self, choice: Choice, counts: range, too_many: Callable[[int, float], bool]
    ) -> Task[dict[int, tuple[Store | None, float]]]:
        """Some counts near the one that is sought: each with its matrix, and its least total.

        Once a coupling is known, most choices of rows fail at the least count, so that comes first.
        """
        found: dict[int, tuple[Store | None, float]] = {}
        low, high, size = counts.start, counts.stop - 1, choice.rows.size
        while low <= high and not (found and self.halted()):
            top, least = None, math.inf
            if count := (low + high + 1) // 2 if found or self.coupling is None else low:
                top = yield from self.arranged(choice.values[:, size - count :], "min")
                least = top.engine.moments(top.sums).least
            found[count] = top, least
            low, high = (low, count - 1) if too_many(count, least) else (count + 1, high)
        return found


class DoubtedVar(_DoubtedTail):
    def __init__(self, request: Request) -> None:
        super().__init__(request, request.problem.measure.tail.mass)

    def prove(self) -> Iterator[Dual]:
        dual, ranked = self.dual, self.ranked
        own = float(
            ranked[min(max(math.ceil(self.mass * ranked.size - 1e-9) - 1, 0), ranked.size - 1)]
        )
        if self.share > 0.75 * min(
            self.mass, 1 - self.mass
        ):  # or else the rank below is bound enough
            self.limit(self.within(self.problem.but(knowledge=Unknown()), self.name).ends[1])
        if (kept := math.ceil((self.mass - self.share) * ranked.size - 1e-9)) > 0:
            self.limit(End.by(Source.DOUBT, ranked[kept - 1] + self.rounding, rank=kept))
        if self.halted():
            yield dual
            return
        z = next(starts := self.first_prices(own + 0.7 * (self.upper - own), self.mass))
        for turn in range(_ROUNDS):
            low, high, part = (
                own,
                self.upper + abs(self.upper - own),
                self.table.some(dual.rows),
            )
            for everywhere in (False, True):  # on the likely rows first, and then a step at a time
                for step in range(_BISECTIONS):
                    dual.threshold = (
                        high + (high - low) * (4**step - 1) if everywhere else (low + high) / 2
                    )
                    gains = None if everywhere else dual.gains(z, part)[0]
                    if (short := dual.bound(z, gains) < self.mass - EDGE) and everywhere:
                        break
                    if not everywhere:
                        low, high = (low, dual.threshold) if short else (dual.threshold, high)
                low = min(low, high - 1e-5 * abs(high))
            before, value = self.upper, dual.threshold + self.rounding
            self.limit(
                End.by(
                    Source.DOUBT, value if short else math.inf, at=dual.threshold, **self.prices(z)
                )
            )
            yield dual
            if turn > 1 and not before - self.upper > self.allowed(before) / 20:
                break
            dual.threshold = self.upper
            z = dual.improve(min([z, *starts], key=dual.bound), self._units)

    def nearest(self, count: int) -> slice:
        needed = max(math.ceil(self.mass * self.table.n_rows - 1e-7), 1)
        return slice(max(needed - count, 0), needed)

    def pair(self, choice: Choice) -> Task[None]:
        needed, kept = math.ceil(self.mass * self.table.n_rows * choice.repeats - 1e-7), choice.kept

        def others(count: int) -> float:
            place = np.searchsorted(kept, needed - count) - 1
            return float(self.ranked[place]) if count < needed else math.inf

        # Fewer rows than this would leave the others under the total that is attained already.
        fewest = needed - int(kept[self.n_above(self.lower + 2 * self.rounding)])
        if not (counts := range(max(fewest, 0), min(needed, choice.rows.size) + 1)):
            return
        found = yield from self.bisect(choice, counts, lambda count, least: least < others(count))
        count, (top, least) = max(found.items(), key=lambda x: min(x[1][1], others(x[0])))
        rounding = max(self.rounding, top.rounding(least) if top else 0.0)
        self.offer(choice, top, min(least, others(count)) - rounding)


class DoubtedProbability(_DoubtedTail):
    def __init__(self, request: Request) -> None:
        super().__init__(request, 0.0)

    def begin(self) -> None:
        super().begin()
        measure = self.problem.measure
        self._threshold = measure.threshold - self.portfolio.slack(measure.threshold)
        self._offset, self.rounding = int(measure.offset), 4 * EDGE

    def prove(self) -> Iterator[Dual]:
        own = float((self.totals >= self._threshold).mean())
        self.limit(End.by(Source.RANGE, 1 - self._offset))
        self.limit(End.by(Source.DOUBT, own + self.share + EDGE - self._offset))
        starts = self.first_prices(self._threshold, own + self.share / 2)
        z = self.dual.improve(min(starts, key=self.dual.bound), self._units)
        self.limit(
            End.by(
                Source.DOUBT,
                self.dual.bound(z) - self._offset,
                at=self._threshold,
                **self.prices(z),
            )
        )
        yield self.dual

    def nearest(self, count: int) -> slice:
        first = min(int((self.totals >= self._threshold).sum()), self.table.n_rows - 1)
        return slice(first, first + count)

    def pair(self, choice: Choice) -> Task[None]:
        def short(count: int, least: float) -> bool:
            return bool(least < self._threshold)

        size = self.table.n_rows * choice.repeats
        own = int(choice.kept[self.n_above(math.nextafter(self._threshold, -math.inf))])
        fewest = math.floor(max((self.lower + self._offset) * size + 1e-6 - own, -1)) + 1
        found = yield from self.bisect(choice, range(fewest, choice.rows.size + 1), short)
        if counts := [k for k, x in found.items() if not short(k, x[1])]:
            count = max(counts) + own
            self.offer(choice, found[max(counts)][0], (count - self._offset * size) / size)


class DoubtedShortfall(DoubtedSearch):
    """The doubted rows are made comonotonic for the worst case, and even for the best."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, request.problem.measure.top_mass)

    def prove(self) -> Iterator[Dual]:
        yield self._most() if self.problem.worst else self._least()

    def _most(self) -> Dual:
        dual = WorstShortfall(self.table, self.share, self.mass)
        z = self.quantiles(1 - self.mass)
        shifted = (
            z
            + (np.quantile(self.totals, 1 - self.mass) - z.sum())
            * self.spreads
            / self.spreads.sum()
        )
        z = dual.improve(min(z, shifted, (z + shifted) / 2, key=dual.bound), self.spreads)
        self.limit(End.by(Source.DOUBT, dual.bound(z) / self.mass + self.rounding, starts=z))
        return dual

    def _least(self) -> Dual:
        """ES is the least over t of t + E (S - t)₊ / mass, so every stretch of t needs a bound."""
        dual, mass = LeastPremium(self.table, self.share), self.mass
        own, mean = -mean_of_least(-self.totals, mass), float(self.totals.mean())
        # Below this t, even the mean makes the bound exceed the table's own.
        first = (
            max((mean - mass * own) / (1 - mass), float(self.quantiles(0.0).sum()))
            if mass < 1
            else own
        )
        units, limits = (
            np.append(self.spreads, [1, 1]),
            [(None, None)] * self.table.n_risks + [(0, 1)] * 2,
        )
        prices = [np.append(self.quantiles(0.1), [0.5, 0.5])]
        proofs: dict[float, tuple[float, Floats]] = {}

        def price(t: float, *tried: Floats) -> None:
            dual.retention = t
            found = [(max(-dual.bound(z), mean - t, 0.0), z) for z in tried]
            proofs[t] = max([*found, proofs.get(t, found[0])], key=lambda x: x[0])

        for t in np.linspace(first, own, _RETENTIONS).tolist():
            dual.retention = t
            price(t, prices[0], dual.without_lows(prices[0]))
        while True:
            ts = np.array(sorted(proofs))
            premiums = np.array([proofs[t][0] for t in ts])
            values, k = ts[:-1] + premiums[1:] / mass, int((ts + premiums / mass).argmin())
            if len(proofs) > _MAX_RETENTIONS or ts.size < 2 or _clock.halt_reason():
                break
            lowest, at = int(values.argmin()), float(ts[k])
            if len(prices) <= _PRICED and len(proofs) >= _RETENTIONS + 4 * (len(prices) - 1):
                dual.retention = at
                prices.append(dual.improve(proofs[at][1], units, limits))
                for t in ts[
                    ts + premiums / mass < min(own, at + -dual.bound(prices[-1]) / mass)
                ].tolist():
                    price(t, prices[-1])
            elif (
                ts[k] + premiums[k] / mass - values[lowest] < self.allowed(values[lowest]) / 3
                and len(prices) > _PRICED
            ):
                break
            price(
                float(ts[lowest : lowest + 2].mean()),
                *(proofs[t][1] for t in ts[lowest : lowest + 2]),
            )
        if ts.size > 1:
            least = min(float(values.min()), own, first + (mean - first) / mass)
            each = np.array([proofs[t][1] for t in ts])
            self.limit(
                End.by(
                    Source.DOUBT,
                    least - self.rounding / mass - SUM_ERROR * abs(least),
                    retentions=ts,
                    prices=each,
                )
            )
        return dual

    def other_rows(self, repeats: int) -> Iterator[tuple[Integers, Floats]]:
        """The greatest totals with the least, in the parts that would be best if they mixed."""
        order, count = self.order[::-1], math.floor(self.share * self.table.n_rows)

        def rows(n_least: int) -> Integers:
            return np.append(order[:n_least], order[order.size - count + n_least :])

        def mixed(n_least: int) -> float:
            totals = self.totals.copy()
            totals[rows(n_least)] = totals[rows(n_least)].mean()
            return -mean_of_least(-totals, self.mass)

        if count and not self.problem.worst:
            tried = np.unique(np.linspace(0, count, _SPLITS).astype(int)).tolist()
            yield rows(min(tried, key=mixed)), np.ones(count)

    def pair(self, choice: Choice) -> Task[None]:
        store = None
        if choice.rows.size and self.problem.worst:
            (store := self.stored(choice.values)).arrange_in_step()
        elif choice.rows.size:
            store = yield from self.arranged(choice.values, "variance")
        sums = store.engine.download(store.sums) if store else []
        n_tail = self.mass * self.table.n_rows * choice.repeats
        near = choice.kept[: np.searchsorted(choice.kept, n_tail) + 2]  # no other row can count
        totals = np.append(sums, np.repeat(self.ranked[: near.size - 1], np.diff(near)))
        value = -mean_of_least(-totals, min(n_tail / totals.size, 1.0))
        margin = max(self.rounding, store.rounding(store.magnitude) if store else 0.0)
        margin += SUM_ERROR * abs(value)
        self.offer(choice, store, value - margin if self.problem.worst else value + margin)
