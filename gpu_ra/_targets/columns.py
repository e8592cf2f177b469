"""A table in an engine's memory, whose columns can each be ordered by any key."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_ra._engine.contract import Engine, Key, Slab
from gpu_ra._types import DeviceArray, Floats


class Fit(NamedTuple):
    """How a search for a target ended."""

    misses: list[float]  #: at the start, and after each round
    shortfall: str  #: why the target was not met; empty if it was


class Columns:
    """``values`` has each column ascending, and ``order`` the row that holds each of those."""

    def __init__(self, engine: Engine, lines: DeviceArray, seed: int) -> None:
        """Tied values are ranked at random."""
        self.engine, self.xp = engine, engine.xp
        self.n_columns, self.n_rows = lines.shape
        self.values = self.xp.empty(lines.shape, np.float64)
        self.order = self.xp.empty(lines.shape, np.int32)
        self._first = self.xp.zeros(1, np.int32)
        self._zeros = self.xp.zeros((1, self.n_rows), np.float64)
        self.shuffle(range(self.n_columns), seed)
        for line, values, order in zip(lines, self.values, self.order, strict=True):
            ranks = self.xp.argsort(self.xp.take(line, order), kind="stable")
            self.xp.copyto(order, self.xp.take(order, ranks))
            self.xp.copyto(values, self.xp.take(line, order))

    def shuffle(self, columns: Sequence[int], seed: int) -> None:
        for k in columns:
            self.engine.shuffle(self.slab(k, self._zeros[0], Key.up_to(1.0)), seed)

    def slab(self, k: int, sums: DeviceArray, key: Key, values: DeviceArray | None = None) -> Slab:
        values = self.values[k : k + 1] if values is None else values.reshape(1, -1)
        return Slab(values, self._first, self.order[k : k + 1], sums, key, k)

    def column(self, k: int, values: DeviceArray | None = None) -> DeviceArray:
        """A column by rows. Other ascending ``values`` may take the place of its own."""
        found = self.xp.full(self.n_rows, -0.0)  # the zero that keeps every sign
        self.engine.accumulate(self.slab(k, found, Key.up_to(1.0), values))
        return found

    def lines(self, values: Any = None) -> DeviceArray:
        each = [None] * self.n_columns if values is None else values
        return self.xp.stack([self.column(k, own) for k, own in enumerate(each)])

    def sort(self, columns: Sequence[int], keys: Any) -> None:
        """Give each column's greatest values to the rows with its greatest keys, all at once.

        That is the column step of a column of zeros. The keys must be under 2¹⁰ in size.
        """
        sums, key = [self.xp.negative(own) for own in keys], Key.up_to(2.0**11, fine=True)
        each = zip(columns, sums, strict=True)
        self.engine.sweep([self.slab(k, own, key, self._zeros) for k, own in each], 1)

    def product(self, first: Any, second: Any) -> Floats:
        """The mean over the rows of each line of one times each of the other, on the host."""
        return np.asarray(self.engine.download(self.xp.matmul(first, second.T)) / self.n_rows)

    def mix(self, weights: Floats, lines: DeviceArray) -> DeviceArray:
        return self.xp.matmul(self.engine.upload(np.ascontiguousarray(weights)), lines)
