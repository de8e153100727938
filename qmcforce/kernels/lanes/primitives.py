"""Operations on lanes that map straight to machine instructions. They exist in compiled code only."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qmcforce.kernels.lanes.types import (
    COMPLEX,
    LLVM_LANES,
    MASK,
    REAL,
    VECTOR,
    WIDTH,
    broadcast,
    common_type,
    fused,
    pack,
    unpack,
)


def _on_parts(result: Any, operands: tuple[Any, ...], emit: Callable[..., list[Any]]) -> Any:
    """An intrinsic's signature and code, from a function of the operands' machine vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [unpack(context, builder, v, t) for v, t in zip(values, signature.args, strict=True)]
        return pack(builder, emit(builder, *parts))

    return result(*operands), generate


def _call(builder: Any, name: str, operand: Any) -> Any:
    function_type = ir.FunctionType(LLVM_LANES, [LLVM_LANES])
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [operand])


def _inner_product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [fused(builder, "fmul", x, y) for x, y in zip(a, b, strict=True)]
    return [functools.reduce(lambda x, y: fused(builder, "fadd", x, y), terms)]


def _fold(builder: Any, part: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for shift in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [k ^ shift for k in range(WIDTH)])
        part = combine(part, builder.shuffle_vector(part, part, order))
    return builder.extract_element(part, ir.IntType(32)(0))


def _choose(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """A plain number in every lane. Passing it on saves compiling the callee a second time."""
    return _on_parts(REAL, (x,), lambda builder, a: a)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _on_parts(REAL, (x,), lambda builder, a: [_call(builder, "sqrt", a[0])])


@intrinsic
def rint(typing: Any, x: Any) -> Any:
    return _on_parts(x, (x,), lambda builder, a: [_call(builder, "rint", part) for part in a])


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    return _on_parts(REAL, (x, y), lambda builder, a, b: [_choose(builder, "<", a[0], b[0])])


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    return _on_parts(REAL, (x, y), lambda builder, a, b: [_choose(builder, ">", a[0], b[0])])


@intrinsic
def vector(typing: Any, x: Any, y: Any, z: Any) -> Any:
    return _on_parts(VECTOR, (x, y, z), lambda builder, a, b, c: a + b + c)


@intrinsic
def complex_from(typing: Any, real: Any, imaginary: Any) -> Any:
    return _on_parts(COMPLEX, (real, imaginary), lambda builder, a, b: a + b)


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    return _on_parts(REAL, (a, b), _inner_product) if a == b == VECTOR else None


@intrinsic
def squared_modulus(typing: Any, x: Any) -> Any:
    return _on_parts(REAL, (x,), lambda builder, a: _inner_product(builder, a, a))


@intrinsic
def conjugate(typing: Any, x: Any) -> Any:
    return _on_parts(common_type(x), (x,), lambda builder, a: [a[0], *map(builder.fneg, a[1:])])


@intrinsic
def power_of_two(typing: Any, n: Any) -> Any:
    """2ⁿ for whole n within the normal range, by writing n into the exponent bits."""

    def emit(builder: Any, a: list[Any]) -> list[Any]:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        biased = builder.fadd(a[0], ir.Constant(LLVM_LANES, [2.0**52 + 1023] * WIDTH))
        bits = builder.shl(builder.bitcast(biased, integers), ir.Constant(integers, [52] * WIDTH))
        return [builder.bitcast(bits, LLVM_LANES)]

    return _on_parts(REAL, (n,), emit)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled over a tuple of coefficients with the constant term first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (variable,) = unpack(context, builder, values[0], x)
        *lower, total = (broadcast(builder, c) for c in cgutils.unpack_tuple(builder, values[1]))
        for coefficient in reversed(lower):
            total = fused(builder, "fadd", fused(builder, "fmul", total, variable), coefficient)
        return pack(builder, [total])

    return REAL(x, coefficients), generate


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    result = common_type(chosen, otherwise)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (unpack(context, builder, values[k], signature.args[k], result) for k in (1, 2))
        return pack(builder, [builder.select(values[0], x, y) for x, y in zip(a, b, strict=True)])

    return (result(mask, chosen, otherwise), generate) if mask == MASK and result is not None else None


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(WIDTH)))

    return types.boolean(mask), generate


@intrinsic
def lane_sum(typing: Any, x: Any) -> Any:
    result = types.complex128 if x == COMPLEX else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = [_fold(builder, part, builder.fadd) for part in unpack(context, builder, values[0], x)]
        return cgutils.pack_struct(builder, sums) if x == COMPLEX else sums[0]

    return result(x), generate


@intrinsic
def lane_minimum(typing: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (part,) = unpack(context, builder, values[0], x)
        return _fold(builder, part, functools.partial(_choose, builder, "<"))

    return types.float64(x), generate


@intrinsic
def row(typing: Any, table: Any, index: Any) -> Any:
    """Row `index` of a plain C-ordered (n, 3) array, as the same vector in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(table)(context, builder, values[0]).data
        position = context.cast(builder, values[1], signature.args[1], types.intp)
        start = builder.gep(data, [builder.mul(position, position.type(3))])
        components = [builder.load(builder.gep(start, [position.type(k)])) for k in range(3)]
        return pack(builder, [broadcast(builder, component) for component in components])

    suitable = table.ndim == 2 and table.layout == "C" and table.dtype == types.float64
    return (VECTOR(table, index), generate) if suitable else None


@intrinsic
def clear(typing: Any, array: Any) -> Any:
    """Set a C-ordered array to zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = context.make_array(array)(context, builder, values[0])
        cgutils.memset(builder, fields.data, builder.mul(fields.nitems, fields.itemsize), 0)
        return context.get_dummy_value()

    return (types.none(array), generate) if array.layout == "C" else None
