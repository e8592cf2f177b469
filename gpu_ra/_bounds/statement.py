"""The question that a result answers, in words. Every form of a result takes it from here."""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_ra._types import Integers

_MOST_NAMES = 12  # a longer list is cut short, with a count of the rest


def arguments(parameters: Mapping[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """What tells one result from another of the same measure and marginals."""
    blocks = {"independent": _blocks(parameters)} if "independent" in parameters else {}
    gains = {"sign": "a positive figure is a loss"} if record.get("gains") else {}
    return (
        dict(parameters) | blocks | gains | ({"groups": text} if (text := _groups(record)) else {})
    )


def call(measure: str, parameters: Mapping[str, Any], record: Mapping[str, Any]) -> str:
    given = (f"{name}={value}" for name, value in arguments(parameters, record).items())
    return f"{measure}({', '.join(given)})"


def assumptions(parameters: Mapping[str, Any], record: Mapping[str, Any]) -> tuple[str, ...]:
    """What narrowed a result beyond its marginals, and then what was seen only at some points."""
    found, given = [], parameters
    if groups := _groups(record):
        found.append(f"the rows are joint outcomes within the groups {groups}")
    if given.get("ordered"):
        found.append("the first risk never exceeds the second")
    if "max_variance" in given:
        average = given.get("max_correlation")
        why = "" if average is None else f", as the average correlation is at most {average:g}"
        found.append(f"the variance of the sum is at most {given['max_variance']:.7g}{why}")
    if given.get("doubted", 1) < 1:
        but = f", but for a doubted share of {given['doubted']:g}" * (given["doubted"] > 0)
        found.append(f"the table's rows are joint outcomes{but}")
    if given.get("trusted"):
        found.append(f"a trusted share of {given['trusted']:.7g} of the rows are joint outcomes")
    if given.get("states"):
        found.append(f"each risk's law is known in each of {given['states']:,} states")
    if "independent" in given:
        found.append(f"the blocks {_blocks(given)} are independent of each other")
    if "aggregate" in given:
        found.append(f"the total is the {given['aggregate']} of the risks, and not their sum")
    if record.get("gains"):
        found.append("the input is gains, with its signs turned, so a positive figure is a loss")
    return (*found, *record.get("sampled", ()))


def footnotes(each: Sequence[Sequence[str]]) -> str:
    """For the foot of a table of results."""
    return "".join(f"\nassumed: {text}" for text in dict.fromkeys(x for own in each for x in own))


def listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {rest:,} more" * (rest > 0)


def _blocks(parameters: Mapping[str, Any]) -> str:
    few = sum(map(len, blocks := parameters["independent"])) <= _MOST_NAMES
    each = [
        ", ".join(x) if few or len(x) == 1 else f"{x[0]} and {len(x) - 1:,} more" for x in blocks
    ]
    return listed([f"[{text}]" for text in each])


def _groups(record: Mapping[str, Any]) -> str:
    """Those that join columns. Any other column stands alone, as it would with no groups."""
    joined = {name: own for name, own in record.get("groups", {}).items() if len(own) > 1}
    few = sum(map(len, joined.values())) <= _MOST_NAMES
    each = [
        f"{name}: {' + '.join(own) if few else f'{len(own)} risks'}" for name, own in joined.items()
    ]
    return f"{{{listed(each)}}}" if each else ""


def labels(states: Sequence[tuple[Integers, bool]]) -> Integers:
    """From each state's rows and whether they are trusted: each row's state, or -1 if it is."""
    found = np.empty(sum(len(rows) for rows, _ in states), np.int64)
    for number, (rows, trusted) in enumerate(states):
        found[rows] = -1 if trusted else number
    return found


def digest(values: ArrayLike, name: str = "") -> str:
    """By which a record states what is too large for it."""
    return sha256(np.ascontiguousarray(values, "<f8").tobytes() + name.encode()).hexdigest()
