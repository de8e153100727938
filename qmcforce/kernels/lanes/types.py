"""The lane types as numba sees them, and their arithmetic as LLVM vector instructions."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_builtin, lower_cast, lower_getattr_generic
from numba.core.typeconv import Conversion
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import models, register_model

WIDTH = 8
LLVM_LANES = ir.VectorType(ir.DoubleType(), WIDTH)

# For annotations only: the values exist in compiled code alone.
Real: TypeAlias = Any
Number: TypeAlias = Any  # real at Γ and in molecules, complex at other twists
Vector: TypeAlias = Any
Mask: TypeAlias = Any
Array: TypeAlias = Any  # an array whose elements are one of the above


class LanesType(types.Type):
    """A real number, complex number or 3-vector per lane, held as 1, 2 or 3 machine vectors."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.parts = {"real": 1, "complex": 2, "vector": 3}[kind]
        super().__init__(name=f"{kind}_lanes")

    def unify(self, context: Any, other: Any) -> LanesType | None:
        return common_type(self, other)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if common_type(self, other) == self else None


class MaskType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="mask_lanes")


REAL, COMPLEX, VECTOR, MASK = LanesType("real"), LanesType("complex"), LanesType("vector"), MaskType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.ArrayType(LLVM_LANES, lanes.parts))


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, mask: MaskType) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), WIDTH))


def common_type(*operands: Any) -> LanesType | None:
    """The narrowest lane type that holds all operands, if there is one."""
    kinds = set()
    for operand in operands:
        if isinstance(operand, LanesType):
            kinds.add(operand.kind)
        elif isinstance(operand, types.Number):
            kinds.add("complex" if isinstance(operand, types.Complex) else "real")
        else:
            return None
    kinds.discard("real")
    return None if len(kinds) > 1 else LanesType(kinds.pop() if kinds else "real")


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(LLVM_LANES, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def unpack(context: Any, builder: Any, value: Any, source: Any, target: Any = None) -> list[Any]:
    """The machine vectors of a value, widened to `target` if that is given."""
    if isinstance(source, LanesType):
        parts = [builder.extract_value(value, k) for k in range(source.parts)]
    elif isinstance(source, types.Complex):
        parts = [broadcast(builder, builder.extract_value(value, k)) for k in range(2)]
    else:
        parts = [broadcast(builder, context.cast(builder, value, source, types.float64))]
    if target is None or len(parts) == target.parts:
        return parts
    return parts * 3 if target == VECTOR else [*parts, ir.Constant(LLVM_LANES, None)]


def pack(builder: Any, parts: list[Any]) -> Any:
    value = ir.Constant(ir.ArrayType(LLVM_LANES, len(parts)), ir.Undefined)
    for k, part in enumerate(parts):
        value = builder.insert_value(value, part, k)
    return value


@lower_cast(LanesType, LanesType)
@lower_cast(types.Number, LanesType)
@lower_cast(types.IntegerLiteral, LanesType)
def _widen(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return pack(builder, unpack(context, builder, value, source, target))


def fused(builder: Any, instruction: str, a: Any, b: Any) -> Any:
    """An instruction that may merge into a fused multiply-add. Nothing is reordered."""
    return getattr(builder, instruction)(a, b, flags=("contract",))


def _complex_product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (rr, ri), (ir_, ii) = ([fused(builder, "fmul", x, y) for y in b] for x in a)
    return [fused(builder, "fsub", rr, ii), fused(builder, "fadd", ri, ir_)]


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = signature.return_type if instruction in ("fadd", "fsub") else None
        a, b = (unpack(context, builder, v, t, target) for v, t in zip(values, signature.args, strict=True))
        if instruction == "fmul" and len(a) == len(b) == 2:
            return pack(builder, _complex_product(builder, a, b))
        count = max(len(a), len(b))
        return pack(
            builder, [fused(builder, instruction, a[k % len(a)], b[k % len(b)]) for k in range(count)]
        )

    return lower


def _comparison(symbol: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (a,), (b,) = (unpack(context, builder, v, t) for v, t in zip(values, signature.args, strict=True))
        return builder.fcmp_ordered(symbol, a, b)

    return lower


def _declare(function: Any, result_type: Callable[..., Any]) -> None:
    class Template(AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            if any(isinstance(operand, LanesType | MaskType) for operand in operands):
                result = result_type(*operands)
                return None if result is None else result(*map(unliteral, operands))
            return None

    infer_global(function)(Template)


def _define(functions: list[Any], result_type: Callable[..., Any], lower: Callable[..., Any]) -> None:
    for function in functions:
        _declare(function, result_type)
        for operands in [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]:
            lower_builtin(function, *operands)(lower)


def _quotient_type(a: Any, b: Any) -> LanesType | None:
    return common_type(a, b) if common_type(b) == REAL else None


def _comparison_type(a: Any, b: Any) -> MaskType | None:
    return MASK if common_type(a, b) == REAL else None


_define([operator.add, operator.iadd], common_type, _arithmetic("fadd"))
_define([operator.sub, operator.isub], common_type, _arithmetic("fsub"))
_define([operator.mul, operator.imul], common_type, _arithmetic("fmul"))
_define([operator.truediv], _quotient_type, _arithmetic("fdiv"))
_define([operator.lt], _comparison_type, _comparison("<"))
_define([operator.gt], _comparison_type, _comparison(">"))
_define([operator.eq], _comparison_type, _comparison("=="))
_declare(operator.neg, common_type)
_declare(operator.and_, lambda a, b: MASK if a == b == MASK else None)


@lower_builtin(operator.neg, LanesType)
def _negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return pack(builder, [builder.fneg(part) for part in unpack(context, builder, *values, *signature.args)])


@lower_builtin(operator.and_, MaskType, MaskType)
def _both(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.and_(*values)


_COMPONENTS = {"real": {"real": 0}, "complex": {"real": 0, "imag": 1}, "vector": {"x": 0, "y": 1, "z": 2}}


@infer_getattr
class _Components(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> LanesType | None:
        return REAL if name in _COMPONENTS[lanes.kind] else None


@lower_getattr_generic(LanesType)
def _component(context: Any, builder: Any, lanes: LanesType, value: Any, name: str) -> Any:
    return pack(builder, [builder.extract_value(value, _COMPONENTS[lanes.kind][name])])
