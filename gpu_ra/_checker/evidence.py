"""A type for each kind of evidence, and the reading of stored evidence into it.

docs/evidence.md specifies them. Whatever passes here has the right fields, types and ranges.
Whether it proves anything is for the other files to say.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from gpu_ra._checker.risks import Array, Unsupported, need

_MOST_ROWS = 2**31


def _number(
    least: float = -math.inf, most: float = math.inf, whole: bool = False
) -> Callable[[Any], Any]:
    def read(x: Any) -> Any:
        kinds = int if whole else int | float
        need(isinstance(x, kinds) and not isinstance(x, bool), f"is no {'whole ' * whole}number")
        need(least <= x <= most and not math.isnan(x), f"is not between {least:g} and {most:g}")
        return x

    return read


def _array(kinds: str, ndim: int, least: float = -math.inf) -> Callable[[Any], Any]:
    def read(x: Any) -> Any:
        fits = isinstance(x, np.ndarray) and x.dtype.kind in kinds and x.ndim == ndim
        need(fits, f"is no array of {ndim} dimension(s) and the right type")
        need(np.isfinite(x) & (x >= least), "has a value that is out of range")
        return x

    return read


def _flag(x: Any) -> bool:
    need(isinstance(x, bool), "is neither true nor false")
    return bool(x)


def _orders(x: Any) -> Any:
    """They may be too large to hold, so each is checked as it is used."""
    need(isinstance(x, Iterable) and getattr(x, "ndim", 2) == 2, "are not one for each column")
    return x


Number = Annotated[float, _number()]
Size = Annotated[float, _number(0, 1e300)]
Probability = Annotated[float, _number(0, 1)]
Index = Annotated[int, _number(0, _MOST_ROWS, whole=True)]
Count = Annotated[int, _number(1, _MOST_ROWS, whole=True)]
Flag = Annotated[bool, _flag]
Flags = Annotated[Array, _array("bi", 1, 0)]
Indices = Annotated[Array, _array("i", 1, 0)]
Vector = Annotated[Array, _array("f", 1)]
Sizes = Annotated[Array, _array("f", 1, 0)]
Matrix = Annotated[Array, _array("f", 2)]
SizeMatrix = Annotated[Array, _array("f", 2, 0)]
Orders = Annotated[Iterable[Array], _orders]
Remark = Annotated[object, lambda x: x]  #: the search's own note, which proves nothing

KINDS: dict[str, type["Evidence"]] = {}


@dataclass_transform(frozen_default=True)
class Part:
    """Some fields that belong together."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)


class Evidence(Part):
    """The evidence for one end."""

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        super().__init_subclass__()
        cls.kind, KINDS[kind] = kind, cls


# Ends of a worst VaR.
class Support(Evidence, kind="support"):
    pass


class Rearrangement(Evidence, kind="rearrangement"):
    orders: Orders
    descending: Flag
    fold: Count
    cycles: Indices


class PeelAndMix(Evidence, kind="peel and mix"):
    mass: Probability
    target: Number
    stages: SizeMatrix


class StandIn(PeelAndMix, kind="stand-in"):
    risks: Indices
    stand_in: Vector
    orders: Orders


class RisingDensities(Evidence, kind="rising densities"):
    mass: Probability


class Convolution(Evidence, kind="convolution bound"):
    depths: Sizes
    width: Probability


class TwoRisks(Evidence, kind="two risks"):
    n_rows: Count


class Floor(Part):
    logits: Vector
    top: SizeMatrix
    bottom: SizeMatrix


class TailFloor(Evidence, kind="tail floor"):
    mass: Probability
    floor: Floor | None


class Packing(Evidence, kind="packing programme"):
    depths: list[Sizes]
    prices: list[Sizes]


class Lump(Part):
    risk: Index
    knots: Vector
    gaps: Vector


class LumpPrices(Part):
    retentions: Vector
    weights: Sizes
    prices: list[Vector]
    least: Remark = None


class Lumps(Evidence, kind="lumps"):
    mass: Probability
    totals: Vector
    lumps: list[Lump]
    proofs: list[LumpPrices]


# Couplings of the whole laws.
class ObservedRows(Evidence, kind="observed rows"):
    pass


class ClosedForm(Evidence, kind="closed form"):
    opposed: Flag


class Level(Part):
    orders: Orders
    parent: Index | None = None
    rows: Indices | None = None


class Cells(Evidence, kind="cells"):
    levels: list[Level] | None = None
    rounded: Flags | None = None
    each: list[Evidence] | None = None


class Paired(Evidence, kind="rows paired afresh"):
    repeats: Count
    rows: Indices
    orders: Orders


# Inequalities.
class Range(Evidence, kind="range"):
    pass


class InfiniteMoment(Evidence, kind="infinite moment"):
    opposed: Remark = None


class ConvexFloor(Evidence, kind="convex floor"):
    floors: list[Floor | None]


class Prices(Part):
    states: list[list[Vector]]
    multiplier: Size
    at: Number | None = None


class Transport(Evidence, kind="transport programme"):
    prices: list[Prices]
    floor: Floor | None = None
    floors: list[Floor | None] | None = None


class VarianceCap(Evidence, kind="variance cap"):
    at: Number
    floor: Floor | None


class Cantelli(Evidence, kind="Cantelli"):
    pass


class DoubtedShare(Evidence, kind="doubted share"):
    rank: Count | None = None
    at: Number | None = None
    starts: Vector | None = None
    width: Size | None = None
    retentions: Vector | None = None
    prices: Matrix | None = None


class Extreme(Evidence, kind="greatest or least"):
    at: Number | None = None


# Ends that are read off another problem's.
class Negation(Evidence, kind="negation"):
    of: Evidence


class Logarithms(Evidence, kind="logarithms"):
    of: Evidence


class Enclosure(Evidence, kind="enclosure"):
    of: Evidence
    side: Index


class Inversion(Evidence, kind="inversion"):
    mass: Probability
    of: Evidence


class StateMean(Evidence, kind="state mean"):
    each: list[Evidence]


class StateShare(Part):
    mass: Probability
    of: Evidence | None


class StateShares(Evidence, kind="state shares"):
    at: Number
    each: list[StateShare]


# Layers, and independent blocks.


class SingleCovers(Evidence, kind="single covers"):
    starts: Vector
    widths: Sizes
    gap: Size


class LayerRows(Evidence, kind="layer rows"):
    mass: Probability
    orders: Orders


class IndependentBlocks(Evidence, kind="independent blocks"):
    starts: Vector
    step: Size
    size: Count
    tops: list[StateShare] | None = None
    floors: list[Floor | None] | None = None
    couplings: list[Evidence] | None = None


def read(stored: Any) -> Evidence:
    """From plain data and arrays.

    A field that is missing, unknown or malformed is refused by name.
    """
    found: Evidence = _read(Evidence, stored)
    return found


def _read(kind: Any, stored: Any) -> Any:
    if get_origin(kind) in (Union, UnionType):  # something or None, which was also stored as {}
        empty = stored is None or (isinstance(stored, dict) and not stored)
        return None if empty else _read(get_args(kind)[0], stored)
    if get_origin(kind) is Annotated:
        return get_args(kind)[1](stored)
    if get_origin(kind) is list:
        need(isinstance(stored, list), "is no list")
        return [_read(get_args(kind)[0], item) for item in stored]
    need(isinstance(stored, dict) and is_dataclass(kind), "has no fields")
    stored, title = dict(stored), ""
    if kind is Evidence:
        name = stored.pop("kind", None)
        need(isinstance(name, str) and name in KINDS, f"the checker does not cover {name!r}")
        kind, title = KINDS[name], f"{name}: "
    found = {}
    for name in stored.keys() | {x.name for x in fields(kind) if x.default is MISSING}:
        try:
            need(name in _types(kind), "is no field of it")
            need(name in stored, "is missing")
            found[name] = _read(_types(kind)[name], stored[name])
        except Unsupported as error:
            raise Unsupported(f"{title}{name} {error}") from None
    return kind(**found)


@cache
def _types(kind: type) -> dict[str, Any]:
    return {
        name: x for name, x in get_type_hints(kind, include_extras=True).items() if name != "kind"
    }
