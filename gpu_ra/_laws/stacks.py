"""A list of laws as a few stacks, each of which answers for all of its own in one call."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_ra._laws.composite.enclosed import Enclosed
from gpu_ra._laws.empirical.atoms import Atoms
from gpu_ra._laws.law import Law, Negated, stacked
from gpu_ra._laws.numerical.curvature import curvature
from gpu_ra._laws.opaque import MANY, Opaque
from gpu_ra._laws.parametric.families import Family
from gpu_ra._types import Integers


def by_kind(laws: Sequence[Law]) -> list[Integers]:
    groups = defaultdict(list)
    for k, law in enumerate(laws):
        groups[law.kind()].append(k)
    return [*map(np.array, groups.values())]


def stacks_of(laws: Sequence[Law]) -> list[tuple[Integers, Law]]:
    """Each stack, after the places of its laws. Many that stand alone are tabulated together."""
    kinds = by_kind(laws)
    alone = [int(rows[0]) for rows in kinds if rows.size == 1]
    alone = [k for k in alone if _may_be_tabulated(laws[k])] if len(alone) >= MANY else []
    found: list[tuple[Integers, Law]] = []
    if len(alone) >= MANY:
        found, tabled = [(np.array(alone), Opaque([laws[k] for k in alone]))], set(alone)
        kinds = [rows for rows in kinds if rows[0] not in tabled]
    return found + [(rows, stacked([laws[k] for k in rows.tolist()])) for rows in kinds]


def curvatures(laws: Sequence[Law], rows: Integers, stack: Law, mass: float) -> Any:
    """``curvature`` of the laws in some rows. A scan goes deeper than any table of them."""
    if isinstance(stack.negated() if isinstance(stack, Negated) else stack, Opaque):
        return np.reshape([curvature(laws[k], mass) for k in rows.tolist()], (-1, 2)).T
    return curvature(stack, mass)


def _may_be_tabulated(law: Law) -> bool:
    return not (isinstance(law, Atoms | Enclosed | Family) or law.breaks(True).size)
