"""Eight uint32 in one register, for compiled code. LLVM maps them to whatever the CPU has."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from gpu_ra.cpu_fallback._jit import element, machine_operation

WIDTH = 8
_VECTOR = ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):  # type: ignore[misc]
    """The type, as Numba knows it."""


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@machine_operation
def load(typing: Any, array: Any, line: Any) -> Any:
    """Elements ``WIDTH * line`` onwards of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(array, types.intp), generate


@machine_operation
def store(typing: Any, array: Any, line: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


@machine_operation
def ordered(typing: Any, first: Any, second: Any) -> Any:
    """Lane by lane, the lesser and the greater."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        less = builder.icmp_unsigned("<", *arguments)
        pair = builder.select(less, *arguments), builder.select(less, *arguments[::-1])
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(_LANES, 2)(_LANES, _LANES), generate


@machine_operation
def swapped(typing: Any, lanes: Any, mask: Any) -> Any:
    """Lane k takes the value of lane ``k ^ mask``. The mask must be a literal."""
    if not isinstance(mask, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources = [k ^ mask.literal_value for k in range(WIDTH)]
        return builder.shuffle_vector(arguments[0], arguments[0], ir.Constant(_VECTOR, sources))

    return _LANES(_LANES, mask), generate


@machine_operation
def blended(typing: Any, first: Any, second: Any, mask: Any) -> Any:
    """Lane k is from ``first`` if ``k < k ^ mask``, else from ``second``. The mask is a literal."""
    if not isinstance(mask, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources = [k if k < k ^ mask.literal_value else WIDTH + k for k in range(WIDTH)]
        return builder.shuffle_vector(arguments[0], arguments[1], ir.Constant(_VECTOR, sources))

    return _LANES(_LANES, _LANES, mask), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, line = arguments[:2]
    first = element(context, builder, signature, [array, builder.mul(line, line.type(WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())
