"""Batcher's bitonic sort of one tile's keys, eight lanes at a time and with no branch on data.

The keys are ``LINES`` lines of eight lanes, and are sorted down each lane and then across: rank k
ends at ``place(k)``. Two sorted runs merge by comparing each key with its mirror image, which
leaves two bitonic halves, and then with the key half as far away, and so on down to neighbours.
"""

from typing import Any

from gpu_ra._engine.contract import TILE_ROWS
from gpu_ra.cpu_fallback._jit import compiled, inlined
from gpu_ra.cpu_fallback._lanes import WIDTH, blended, load, ordered, store, swapped

LINES = TILE_ROWS // WIDTH


@inlined
def place(rank: Any) -> Any:
    return (rank & (LINES - 1)) * WIDTH + rank // LINES


@compiled
def sort(keys: Any) -> None:
    run = 1
    while run < LINES:
        for first in range(0, LINES, 2 * run):
            for k in range(run):
                _exchange(keys, first + k, first + 2 * run - 1 - k)
        _finish(keys, run)
        run *= 2
    for line in range(LINES // 2):
        _mirror(keys, line, 1)
    _finish(keys, LINES)
    for line in range(LINES // 2):
        _mirror(keys, line, 3)
    for line in range(LINES):
        store(keys, line, _across(load(keys, line), 1))
    _finish(keys, LINES)
    for line in range(LINES // 2):
        _mirror(keys, line, 7)
    for line in range(LINES):
        store(keys, line, _across(_across(load(keys, line), 2), 1))
    _finish(keys, LINES)


@compiled
def _finish(keys: Any, run: int) -> None:
    """Sort every bitonic run of this many lines, two halvings to a pass."""
    while run >= 4:
        step = run // 4
        for k in range(LINES // 4):
            line = 4 * k - 3 * (k & (step - 1))
            a, c = ordered(load(keys, line), load(keys, line + 2 * step))
            b, d = ordered(load(keys, line + step), load(keys, line + 3 * step))
            (a, b), (c, d) = ordered(a, b), ordered(c, d)
            store(keys, line, a)
            store(keys, line + step, b)
            store(keys, line + 2 * step, c)
            store(keys, line + 3 * step, d)
        run = step
    if run == 2:
        for line in range(0, LINES, 2):
            _exchange(keys, line, line + 1)


@inlined
def _exchange(keys: Any, low: int, high: int) -> None:
    least, most = ordered(load(keys, low), load(keys, high))
    store(keys, low, least)
    store(keys, high, most)


@inlined
def _mirror(keys: Any, line: int, mask: int) -> None:
    """The first step in merging runs that span lanes."""
    least, most = ordered(load(keys, line), swapped(load(keys, LINES - 1 - line), mask))
    store(keys, line, blended(least, most, mask))
    store(keys, LINES - 1 - line, swapped(blended(most, least, mask), mask))


@inlined
def _across(lanes: Any, mask: int) -> Any:
    least, most = ordered(lanes, swapped(lanes, mask))
    return blended(least, most, mask)
