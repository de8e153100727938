"""Operations on lanes that map straight to machine instructions. They exist in compiled code only."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qmcforce.kernels.lanes.precision import DOUBLE, SINGLE
from qmcforce.kernels.lanes.types import (
    LanesType,
    MaskType,
    broadcast,
    common_precision,
    common_type,
    fused,
    is_kind,
    pack,
    scalar_type,
    unpack,
    widened,
)


def _on_parts(kind: str, operands: tuple[Any, ...], emit: Callable[..., list[Any]]) -> Any:
    """An intrinsic's signature and code, from a function of the operands' machine vectors."""
    precision = common_precision(*operands)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            unpack(context, builder, *own, precision) for own in zip(values, signature.args, strict=True)
        ]
        return pack(builder, emit(builder, *parts))

    return LanesType(kind, precision)(*operands), generate


def _kind(x: Any) -> str:
    return getattr(common_type(x), "kind", "real")


def _call(builder: Any, name: str, operand: Any) -> Any:
    lanes = operand.type
    symbol = f"llvm.{name}.v{lanes.count}{lanes.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(lanes, [lanes]), symbol)
    return builder.call(function, [operand])


def _inner_product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [fused(builder, "fmul", x, y) for x, y in zip(a, b, strict=True)]
    return [functools.reduce(lambda x, y: fused(builder, "fadd", x, y), terms)]


def _fold(builder: Any, part: Any, combine: Callable[[Any, Any], Any]) -> Any:
    width = part.type.count
    for shift in (width >> level for level in range(1, width.bit_length())):
        order = ir.Constant(ir.VectorType(ir.IntType(32), width), [k ^ shift for k in range(width)])
        part = combine(part, builder.shuffle_vector(part, part, order))
    return builder.extract_element(part, ir.IntType(32)(0))


def _choose(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


@intrinsic
def splat(typing: Any, x: Any, like: Any) -> Any:
    """A plain number in every lane, with the precision of other lanes or of an array of them.

    Passing it on saves compiling the callee a second time.
    """
    result = LanesType("real", common_precision(getattr(like, "dtype", like)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return pack(builder, widened(context, builder, values[0], signature.args[0], result))

    return result(x, like), generate


@intrinsic
def by_precision(typing: Any, lanes: Any, for_double: Any, for_single: Any) -> Any:
    """One of two constants, as the lanes are."""
    chosen = 2 if common_precision(lanes) == SINGLE else 1
    operands = lanes, for_double, for_single
    return operands[chosen](*operands), lambda context, builder, signature, values: values[chosen]


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _on_parts("real", (x,), lambda builder, a: [_call(builder, "sqrt", a[0])])


@intrinsic
def rint(typing: Any, x: Any) -> Any:
    return _on_parts(_kind(x), (x,), lambda builder, a: [_call(builder, "rint", part) for part in a])


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    return _on_parts("real", (x, y), lambda builder, a, b: [_choose(builder, "<", a[0], b[0])])


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    return _on_parts("real", (x, y), lambda builder, a, b: [_choose(builder, ">", a[0], b[0])])


@intrinsic
def vector(typing: Any, x: Any, y: Any, z: Any) -> Any:
    return _on_parts("vector", (x, y, z), lambda builder, a, b, c: a + b + c)


@intrinsic
def complex_from(typing: Any, real: Any, imaginary: Any) -> Any:
    return _on_parts("complex", (real, imaginary), lambda builder, a, b: a + b)


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    return _on_parts("real", (a, b), _inner_product) if _kind(a) == _kind(b) == "vector" else None


@intrinsic
def squared_modulus(typing: Any, x: Any) -> Any:
    return _on_parts("real", (x,), lambda builder, a: _inner_product(builder, a, a))


@intrinsic
def conjugate(typing: Any, x: Any) -> Any:
    return _on_parts(_kind(x), (x,), lambda builder, a: [a[0], *map(builder.fneg, a[1:])])


@intrinsic
def power_of_two(typing: Any, n: Any) -> Any:
    """2ⁿ for whole n within the normal range, by writing n into the exponent bits."""

    bits, mantissa, bias = (32, 23, 127) if common_precision(n) == SINGLE else (64, 52, 1023)

    def emit(builder: Any, a: list[Any]) -> list[Any]:
        lanes = a[0].type
        integers = ir.VectorType(ir.IntType(bits), lanes.count)
        biased = builder.fadd(a[0], ir.Constant(lanes, [2.0**mantissa + bias] * lanes.count))
        shifted = builder.shl(
            builder.bitcast(biased, integers), ir.Constant(integers, [mantissa] * lanes.count)
        )
        return [builder.bitcast(shifted, lanes)]

    return _on_parts("real", (n,), emit)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled over a tuple of coefficients with the constant term first."""
    precision = common_precision(x)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (variable,) = unpack(context, builder, values[0], x, precision)
        *lower, total = (broadcast(builder, c, precision) for c in cgutils.unpack_tuple(builder, values[1]))
        for coefficient in reversed(lower):
            total = fused(builder, "fadd", fused(builder, "fmul", total, variable), coefficient)
        return pack(builder, [total])

    return LanesType("real", precision)(x, coefficients), generate


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(mask, MaskType):
        return None
    if (result := common_type(chosen, otherwise, LanesType("real", mask.precision))) is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (widened(context, builder, values[k], signature.args[k], result) for k in (1, 2))
        return pack(builder, [builder.select(values[0], x, y) for x, y in zip(a, b, strict=True)])

    return result(mask, chosen, otherwise), generate


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(mask.precision.width)))

    return types.boolean(mask), generate


@intrinsic
def lane_sum(typing: Any, x: Any) -> Any:
    """It is always double, since it is for adding to long sums."""
    precision, is_complex = common_precision(x), is_kind("complex", x)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = [
            context.cast(builder, _fold(builder, part, builder.fadd), scalar_type(precision), types.float64)
            for part in unpack(context, builder, values[0], x, precision)
        ]
        return cgutils.pack_struct(builder, sums) if is_complex else sums[0]

    return (types.complex128 if is_complex else types.float64)(x), generate


@intrinsic
def lane_minimum(typing: Any, x: Any) -> Any:
    precision = common_precision(x)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (part,) = unpack(context, builder, values[0], x, precision)
        return _fold(builder, part, functools.partial(_choose, builder, "<"))

    return scalar_type(precision)(x), generate


@intrinsic
def row(typing: Any, table: Any, index: Any) -> Any:
    """Row `index` of a plain C-ordered (n, 3) array, in its precision, as one vector in every lane."""
    precision = {types.float32: SINGLE, types.float64: DOUBLE}.get(table.dtype)
    if precision is None or table.ndim != 2 or table.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        position = context.cast(builder, values[1], signature.args[1], types.intp)
        start = builder.gep(data, [builder.mul(position, position.type(3))])
        components = [builder.load(builder.gep(start, [position.type(k)])) for k in range(3)]
        return pack(builder, [broadcast(builder, component, precision) for component in components])

    return LanesType("vector", precision)(table, index), generate


@intrinsic
def clear(typing: Any, array: Any) -> Any:
    """Set a C-ordered array to zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = context.make_array(array)(context, builder, values[0])
        cgutils.memset(builder, fields.data, builder.mul(fields.nitems, fields.itemsize), 0)
        return context.get_dummy_value()

    return (types.none(array), generate) if array.layout == "C" else None
