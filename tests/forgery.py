"""Certificates that are changed in one place."""

import copy
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np

import gpu_ra as ra
from gpu_ra._bounds import certificate
from gpu_ra._checker import evidence as ev
from gpu_ra._matrix.matrix import internals
from tests.certified import UNRELEASED

CHANGES = {
    "set to": lambda old, new: new,
    "emptied": lambda old, _: None,
    "times": lambda old, factor: _kept_whole(old, old * factor),
    "plus": lambda old, step: _kept_whole(old, old + step),
    "reversed": lambda old, _: old[::-1] if isinstance(old, list) else old[..., ::-1],
    "sorted": lambda old, _: np.sort(old),
    "one shorter": lambda old, _: old[:-1],
    "first only": lambda old, _: old[:1],
    "first throughout": lambda old, _: (
        old[:1] * len(old) if isinstance(old, list) else old[[0] * len(old)]
    ),
    "each times": lambda old, factor: [CHANGES["times"](x, factor) for x in old],
}


def _kept_whole(old, new):
    if isinstance(old, np.ndarray):
        return new.astype(old.dtype)
    return type(old)(new)


def unpacked(bound):
    """A bound whose evidence is all plain data and arrays."""

    def held(x):
        if isinstance(x, dict):
            return {key: held(item) for key, item in x.items()}
        if isinstance(x, list):
            return [held(item) for item in x]
        return np.array(list(x)) if isinstance(x, certificate._Orders) else x

    stored = certificate.plain(bound._evidence, lambda: internals(bound.coupling)[0])
    return replace(bound, _evidence=held(stored))


@cache
def pinned(case):
    if case in UNRELEASED:
        return unpacked(UNRELEASED[case].ask(UNRELEASED[case].marginals()))
    return unpacked(ra.Bound.load(Path(__file__).parent / f"released/evidence-a82ae5b/{case}.ra"))


def at(stored, path):
    for step in path:
        stored = stored[step]
    return stored


def forged(bound, path, change, by=None):
    stored = copy.deepcopy(bound._evidence)
    parent = at(stored, path[:-1])
    parent[path[-1]] = CHANGES[change](parent[path[-1]], by)
    return replace(bound, _evidence=stored)


def fields_of(kind):
    """Those on which a proof rests, with their types."""
    return {name: x for name, x in ev._types(kind).items() if x != ev.Remark}


def places(bound):
    """The class, the field and the path of everything in a bound's evidence."""

    def walk(read, path):
        if isinstance(read, list):
            for k, item in enumerate(read):
                yield from walk(item, [*path, k])
        elif isinstance(read, ev.Part):
            for name in fields_of(type(read)):
                if getattr(read, name) is not None:
                    yield type(read), name, [*path, name]
                    yield from walk(getattr(read, name), [*path, name])

    for end in ("lower", "upper"):
        yield from walk(ev.read(bound._evidence[end]), [end])


def all_parts():
    """Every kind of evidence, and every kind of part that one holds."""
    found, waiting = [], list(ev.KINDS.values())
    while waiting:
        kind = waiting.pop(0)
        if isinstance(kind, type) and issubclass(kind, ev.Part):
            if kind not in (*found, ev.Evidence):
                found.append(kind)
                waiting += fields_of(kind).values()
        else:
            waiting += get_args(kind)
    return found
