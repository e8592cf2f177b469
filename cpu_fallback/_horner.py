"""Polynomials for compiled code, at one point or at eight. Horner's rule is written out.

Numba would vectorise no loop within a loop, and none as short as the runs of a zoom.
"""

from typing import Any

from llvmlite import ir
from numba.core import types

from gpu_ra._engine.laws import CENTRE, N_TERMS, RECIPROCALS, SCALE
from gpu_ra.cpu_fallback._jit import element, machine_operation

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


@machine_operation
def value_at(typing: Any, polynomial: Any, p: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _value(builder, _fields(context, builder, signature, arguments[0]), arguments[1])

    return types.float64(polynomial, types.float64), generate


@machine_operation
def mean_between(typing: Any, polynomial: Any, near: Any, far: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _mean(builder, _fields(context, builder, signature, arguments[0]), *arguments[1:])

    return types.float64(polynomial, types.float64, types.float64), generate


@machine_operation
def write_eight(
    typing: Any, polynomial: Any, out: Any, near: Any, far: Any, first: Any, limits: Any
) -> Any:
    """Means from ``first`` on, or given no ``far``, values. ``limits``: a shift, least, most."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lanes(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            return builder.bitcast(builder.gep(array.data, [arguments[4]]), _VECTOR.as_pointer())

        fields = [_spread(builder, x) for x in _fields(context, builder, signature, arguments[0])]
        shift, least, most = (
            _spread(builder, builder.extract_value(arguments[5], k)) for k in range(3)
        )
        start = builder.load(lanes(2), align=8)
        if far is types.none:
            found = builder.fadd(_value(builder, fields, start), shift)
        else:
            found = _mean(builder, fields, start, builder.load(lanes(3), align=8))
        found = builder.select(builder.fcmp_ordered("<", found, least), least, found)
        found = builder.select(builder.fcmp_ordered(">", found, most), most, found)
        builder.store(found, lanes(1), align=8)
        return context.get_dummy_value()

    return types.none(polynomial, out, near, far, types.intp, limits), generate


def _fields(context: Any, builder: Any, signature: Any, polynomial: Any) -> list[Any]:
    places = (context.get_constant(types.intp, k) for k in range(SCALE + 1))
    return [builder.load(element(context, builder, signature, [polynomial, k])) for k in places]


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _standard(builder: Any, fields: list[Any], p: Any) -> Any:
    return builder.fmul(builder.fsub(p, fields[CENTRE]), fields[SCALE])


def _value(builder: Any, fields: list[Any], p: Any) -> Any:
    x = _standard(builder, fields, p)
    square, sums = builder.fmul(x, x), []
    for parity in (0, 1):
        *lower, value = fields[parity:N_TERMS:2]
        for term in reversed(lower):
            value = builder.fadd(builder.fmul(value, square), term)
        sums.append(value)
    return builder.fadd(builder.fmul(sums[1], x), sums[0])


def _mean(builder: Any, fields: list[Any], near: Any, far: Any) -> Any:
    x, y = (_standard(builder, fields, p) for p in (near, far))
    *lower, value = (
        builder.fmul(term, x.type([share] * WIDTH if x.type == _VECTOR else share))
        for term, share in zip(fields, RECIPROCALS, strict=False)
    )
    partial = value
    for term in reversed(lower):
        partial = builder.fadd(builder.fmul(partial, x), term)
        value = builder.fadd(builder.fmul(value, y), partial)
    return value
