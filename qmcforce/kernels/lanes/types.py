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

from qmcforce.kernels.lanes.precision import DOUBLE, SINGLE, Precision

WIDTH = DOUBLE.width
PARTS = {"real": 1, "complex": 2, "vector": 3}

# For annotations only: the values exist in compiled code alone.
Real: TypeAlias = Any
Number: TypeAlias = Any  # real at Γ and in molecules, complex at other twists
Vector: TypeAlias = Any
Mask: TypeAlias = Any
Array: TypeAlias = Any  # an array whose elements are one of the above


class LanesType(types.Type):
    """A real number, complex number or 3-vector per lane, held as 1, 2 or 3 machine vectors."""

    def __init__(self, kind: str, precision: Precision) -> None:
        self.kind, self.precision = kind, precision
        self.parts = PARTS[kind]
        super().__init__(name=f"{precision.name}_{kind}_lanes")

    def unify(self, context: Any, other: Any) -> LanesType | None:
        return common_type(self, other)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if common_type(self, other) == self else None


class MaskType(types.Type):
    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        super().__init__(name=f"{precision.name}_mask_lanes")


def scalar_type(precision: Precision) -> Any:
    return types.float32 if precision == SINGLE else types.float64


def machine_vector(precision: Precision) -> Any:
    return ir.VectorType(ir.FloatType() if precision == SINGLE else ir.DoubleType(), precision.width)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.ArrayType(machine_vector(lanes.precision), lanes.parts))


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, mask: MaskType) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), mask.precision.width))


def common_precision(*operands: Any) -> Precision:
    """Plain numbers adapt to the lanes. Until it has met those, type inference takes them to be double."""
    return SINGLE if any(getattr(own, "precision", None) == SINGLE for own in operands) else DOUBLE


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
    return (
        None if len(kinds) > 1 else LanesType(kinds.pop() if kinds else "real", common_precision(*operands))
    )


def is_kind(kind: str, *operands: Any) -> bool:
    return getattr(common_type(*operands), "kind", None) == kind


def broadcast(builder: Any, scalar: Any, precision: Precision) -> Any:
    lanes = machine_vector(precision)
    if scalar.type != lanes.element:
        scalar = (builder.fptrunc if precision == SINGLE else builder.fpext)(scalar, lanes.element)
    first = builder.insert_element(ir.Constant(lanes, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None))


def unpack(context: Any, builder: Any, value: Any, source: Any, precision: Precision) -> list[Any]:
    """The machine vectors of a value."""
    if isinstance(source, LanesType):
        if source.precision != precision:
            raise TypeError(f"{source} cannot meet lanes of {precision.name} precision")
        return [builder.extract_value(value, k) for k in range(source.parts)]
    if isinstance(source, types.Complex):
        return [broadcast(builder, builder.extract_value(value, k), precision) for k in range(2)]
    return [broadcast(builder, context.cast(builder, value, source, scalar_type(precision)), precision)]


def widened(context: Any, builder: Any, value: Any, source: Any, target: LanesType) -> list[Any]:
    """Those of the same value as a `target`."""
    parts = unpack(context, builder, value, source, target.precision)
    if len(parts) == target.parts:
        return parts
    return parts * 3 if target.kind == "vector" else [*parts, ir.Constant(parts[0].type, None)]


def pack(builder: Any, parts: list[Any]) -> Any:
    value = ir.Constant(ir.ArrayType(parts[0].type, len(parts)), ir.Undefined)
    for k, part in enumerate(parts):
        value = builder.insert_value(value, part, k)
    return value


@lower_cast(LanesType, LanesType)
@lower_cast(types.Number, LanesType)
@lower_cast(types.IntegerLiteral, LanesType)
def _widen(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return pack(builder, widened(context, builder, value, source, target))


def fused(builder: Any, instruction: str, a: Any, b: Any) -> Any:
    """An instruction that may merge into a fused multiply-add. Nothing is reordered."""
    return getattr(builder, instruction)(a, b, flags=("contract",))


def _complex_product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (rr, ri), (ir_, ii) = ([fused(builder, "fmul", x, y) for y in b] for x in a)
    return [fused(builder, "fsub", rr, ii), fused(builder, "fadd", ri, ir_)]


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, operands = signature.return_type, zip(values, signature.args, strict=True)
        if instruction in ("fadd", "fsub"):
            a, b = (widened(context, builder, *own, target) for own in operands)
        else:
            a, b = (unpack(context, builder, *own, target.precision) for own in operands)
        if instruction == "fmul" and len(a) == len(b) == 2:
            return pack(builder, _complex_product(builder, a, b))
        count = max(len(a), len(b))
        return pack(
            builder, [fused(builder, instruction, a[k % len(a)], b[k % len(b)]) for k in range(count)]
        )

    return lower


def _comparison(symbol: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        precision, operands = signature.return_type.precision, zip(values, signature.args, strict=True)
        (a,), (b,) = (unpack(context, builder, *own, precision) for own in operands)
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
    return common_type(a, b) if is_kind("real", b) else None


def _comparison_type(a: Any, b: Any) -> MaskType | None:
    return MaskType(common_precision(a, b)) if is_kind("real", a, b) else None


_define([operator.add, operator.iadd], common_type, _arithmetic("fadd"))
_define([operator.sub, operator.isub], common_type, _arithmetic("fsub"))
_define([operator.mul, operator.imul], common_type, _arithmetic("fmul"))
_define([operator.truediv], _quotient_type, _arithmetic("fdiv"))
_define([operator.lt], _comparison_type, _comparison("<"))
_define([operator.gt], _comparison_type, _comparison(">"))
_define([operator.eq], _comparison_type, _comparison("=="))
_declare(operator.neg, common_type)
_declare(operator.and_, lambda a, b: a if isinstance(a, MaskType) and a == b else None)


@lower_builtin(operator.neg, LanesType)
def _negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = widened(context, builder, values[0], signature.args[0], signature.return_type)
    return pack(builder, [builder.fneg(part) for part in parts])


@lower_builtin(operator.and_, MaskType, MaskType)
def _both(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.and_(*values)


_COMPONENTS = {"real": {"real": 0}, "complex": {"real": 0, "imag": 1}, "vector": {"x": 0, "y": 1, "z": 2}}


@infer_getattr
class _Components(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> LanesType | None:
        return LanesType("real", lanes.precision) if name in _COMPONENTS[lanes.kind] else None


@lower_getattr_generic(LanesType)
def _component(context: Any, builder: Any, lanes: LanesType, value: Any, name: str) -> Any:
    return pack(builder, [builder.extract_value(value, _COMPONENTS[lanes.kind][name])])
