"""The compiled engine's other loops. Each mirrors a method of the NumPy engine."""

from typing import Any

from numpy import uint32 as u32

from gpu_ra._engine.contract import DEALING_ROUND, DEPTH, LANES, SHUFFLE_ROUNDS
from gpu_ra.cpu_fallback._jit import compiled


@compiled
def shuffle(order: Any, keys: Any, mask: Any, shift: Any) -> None:
    last = u32(order.shape[1] - 1)
    for column in range(len(order)):
        rows = order[column]
        for k in range(rows.size):
            rows[k] = k
        for turn in range(SHUFFLE_ROUNDS):
            first, second = u32(keys[column, turn, 0] | 1), u32(keys[column, turn, 1] | 1)
            offset = u32(keys[column, turn, 1] >> 7)
            for k in range(rows.size):
                row = u32(rows[k])
                mixed = u32(u32(u32(row * first) + offset) & mask)
                mixed = u32(u32(u32(mixed ^ u32(mixed >> shift)) * second) & mask)
                mixed = u32(mixed ^ u32(mixed >> shift))
                row = mixed if row <= mask else row
                dealt = u32(last - u32(row >> 1)) if row & 1 else u32(row >> 1)
                rows[k] = dealt if turn == DEALING_ROUND else u32(last - row)


@compiled
def accumulate(values: Any, source: Any, order: Any, sums: Any) -> None:
    for column in range(source.size):
        table, rows = values[source[column]], order[column]
        for k in range(rows.size):
            sums[u32(rows[k])] += table[k]


@compiled
def move_rows(order: Any, old: Any, new: Any, destination: Any) -> None:
    for k in range(old.size):
        destination[u32(old[k])] = new[k]
    for rows in order:
        for k in range(rows.size):
            rows[k] = destination[u32(rows[k])]


@compiled
def move_to_end(order: Any, firsts: Any, rows: Any, marks: Any, last: bool) -> None:
    for column in range(len(order)):
        own, moved = order[column], rows[firsts[column] : firsts[column + 1]]
        for row in moved:
            marks[row] = 1
        first, step = (0, 1) if last else (own.size - 1, -1)
        place = first
        for k in range(own.size):
            own[u32(place)] = row = own[u32(first + step * k)]
            place += 0 if marks[u32(row)] else step
        for row in moved:
            own[place], marks[row] = row, 0
            place += step


@compiled
def strip_moments(sums: Any, strips: Any, lanes: Any) -> None:
    least, greatest, first, second = lanes[0], lanes[1], lanes[2], lanes[3]
    origin = sums[0]
    for strip in range(len(strips)):
        least[:], greatest[:], first[:], second[:] = origin, origin, 0.0, 0.0
        for depth in range(DEPTH):
            part = sums[(strip * DEPTH + depth) * LANES :][:LANES]
            for lane in range(part.size):
                least[lane] = min(least[lane], part[lane])
                greatest[lane] = max(greatest[lane], part[lane])
                first[lane] += part[lane] - origin
                second[lane] += (part[lane] - origin) * (part[lane] - origin)
        half = LANES // 2
        while half:
            for lane in range(half):
                least[lane] = min(least[lane], least[lane + half])
                greatest[lane] = max(greatest[lane], greatest[lane + half])
                first[lane] += first[lane + half]
                second[lane] += second[lane + half]
            half //= 2
        for k in range(4):
            strips[strip, k] = lanes[k, 0]


@compiled
def match(x: Any, y: Any, partners: Any, waiting: Any) -> None:
    opened = depth = 0
    for closing in range(y.size):
        while opened < x.size and x[opened] <= y[closing]:
            waiting[depth] = opened
            opened += 1
            depth += 1
        depth -= 1
        partners[waiting[depth]] = closing
