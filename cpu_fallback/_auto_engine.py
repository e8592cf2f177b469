"""The host engine of ``backend="auto"``: compiled loops where they exist, and NumPy until then.

Compiling one loop takes up to six seconds. It is put off until NumPy has spent that long on the
loop's work, so a cold start takes at most about twice NumPy's time. Runs that share Numba's cache
add up their time there, so short runs come to be compiled too. Both ways give the same bits.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._engine.contract import Slab, Tiles
from gpu_ra._engine.laws import Panels, Samples
from gpu_ra.cpu_fallback import _compiled_by_row as by_row
from gpu_ra.cpu_fallback import _compiled_laws as laws
from gpu_ra.cpu_fallback import _compiled_loops as loops
from gpu_ra.cpu_fallback import _compiled_queries as queries
from gpu_ra.cpu_fallback import _compiled_sweep as sweeps
from gpu_ra.cpu_fallback import _compiled_tiles as tiled
from gpu_ra.cpu_fallback import _jit
from gpu_ra.cpu_fallback._compiled_engine import CompiledEngine
from gpu_ra.cpu_fallback._numpy_engine import NumpyEngine

#: The seconds that the larger loops take to compile. Any other takes under one.
_COMPILE_SECONDS: dict[Any, float] = {
    laws.fill_from_panels: 6.0,
    laws.fill_from_samples: 2.0,
    queries.read_panels: 2.0,
    sweeps.sweep_as_team: 6.0,
    sweeps.sweep_few_rows: 1.5,
    tiled.sweep: 3.0,
}
_TIME_MARGIN = 4  # under a time limit, compiling may take one part in this many of what is left
_LEAST_SECONDS_PER_CELL = 1e-8  # of NumPy's time, so that one huge call need not be waited for
_TICK = 0.02  # the seconds that one byte of a tally on disk stands for


class _Loop:
    """A compiled function for one type of values, and the time that NumPy has spent for it."""

    def __init__(self, function: Any, narrow: bool) -> None:
        self._price = _COMPILE_SECONDS.get(function, 1.0)
        self._function, self._narrow, self._known = function, narrow, -1
        self._ready, self._spent, self._unsaved = False, 0.0, 0.0
        folder = _jit.cache_folder(function)
        self._tally = folder and folder / f"{function.__name__}{'32' * narrow}.numpy-time"
        with suppress(OSError):
            self._spent = _TICK * self._tally.stat().st_size if self._tally else 0.0

    def is_ready(self) -> bool:
        """Whether it is in memory or on disk. The disk is read again only if memory has changed."""
        if not self._ready and self._known != len(self._function.overloads):
            self._known = len(self._function.overloads)
            signatures = _jit.signatures(self._function)
            self._ready = any(("float32" in str(x)) == self._narrow for x in signatures)
        return self._ready

    def is_due(self, n_cells: int) -> bool:
        """Whether to compile it for a call on this many cells."""
        repaid = self._spent + _LEAST_SECONDS_PER_CELL * n_cells >= self._price
        return repaid and _TIME_MARGIN * self._price <= _clock.seconds_left()

    def owe(self, seconds: float) -> None:
        self._spent += seconds
        ticks, self._unsaved = divmod(self._unsaved + seconds, _TICK)
        if ticks and self._tally:
            with suppress(OSError), self._tally.open("ab") as file:
                file.write(b"." * int(ticks))

    def settle(self) -> None:
        """Clear the tally, so that an upgrade, which empties the cache, starts from nothing."""
        if self._tally:
            with suppress(OSError):
                self._tally.unlink()


@cache
def _loop(function: Any, narrow: bool = False) -> _Loop:
    return _Loop(function, narrow)


def _for_laws(batch: Panels | Samples, of_panels: Any, of_samples: Any) -> list[_Loop]:
    if isinstance(batch, Panels):
        return [_loop(of_panels)]
    return [_loop(of_samples, True) if batch.values.dtype == np.float32 else _loop(of_samples)]


def _for_slabs(slabs: list[Slab], n_sweeps: int) -> list[_Loop]:
    few = {slab.n_rows <= sweeps.FEW_ROWS for slab in slabs}
    return [_loop(sweeps.sweep_few_rows if is_few else sweeps.sweep_as_team) for is_few in few]


def _always(function: Any) -> Callable[..., list[_Loop]]:
    return lambda *_, **__: [_loop(function)]


def _n_cells(first: Any) -> int:
    """The size of an operation, from its first argument."""
    if isinstance(first, list):
        return sum(map(_n_cells, first))
    if isinstance(first, Tiles):
        return int(len(first.steps) * first.running.size)
    return int(getattr(first.order if isinstance(first, Slab) else first, "size", 0))


def _either(name: str, needs: Callable[..., list[_Loop]]) -> Any:
    """An operation that is compiled, if the loops that it ``needs`` are ready or due."""

    def operation(self: "AutoEngine", *given: Any, **named: Any) -> Any:
        missing = [loop for loop in needs(*given, **named) if not loop.is_ready()]
        if all(loop.is_due(_n_cells(given[0])) for loop in missing):
            for loop in missing:
                loop.settle()
            return getattr(CompiledEngine, name)(self, *given, **named)
        start = time.thread_time()
        result = getattr(NumpyEngine, name)(self, *given, **named)
        for loop in missing:
            loop.owe((time.thread_time() - start) / len(missing))
        return result

    return operation


class AutoEngine(CompiledEngine):
    """It goes by the name of the engine that does its sweeps."""

    @property
    def name(self) -> str:  # type: ignore[override]
        kinds = sweeps.sweep_as_team, sweeps.sweep_few_rows, tiled.sweep
        return "cpu" if any(_loop(kind).is_ready() for kind in kinds) else "numpy"

    fill = _either(
        "fill", lambda _, x: _for_laws(x.laws, laws.fill_from_panels, laws.fill_from_samples)
    )
    read = _either(
        "read", lambda _, x: _for_laws(x.laws, queries.read_panels, queries.read_samples)
    )
    running_sums = _either(
        "running_sums", lambda _, x, term: _for_laws(x, None, queries.running_sums)
    )
    take = _either("take", _always(tiled.take))
    shuffle = _either("shuffle", _always(loops.shuffle))
    accumulate = _either("accumulate", _always(loops.accumulate))
    sweep = _either("sweep", _for_slabs)
    sweep_tiles = _either("sweep_tiles", _always(tiled.sweep))
    join_tiles = _either("join_tiles", _always(tiled.join))
    pick = _either("pick", _always(tiled.pick))
    move_rows = _either("move_rows", _always(loops.move_rows))
    move_to_end = _either("move_to_end", _always(loops.move_to_end))
    trade = _either("trade", _always(by_row.trade))
    add_layers = _either("add_layers", _always(by_row.add_layers))
    weight_above = _either("weight_above", _always(by_row.weight_above))
    moments = _either("moments", _always(loops.strip_moments))
    match = _either("match", _always(loops.match))
