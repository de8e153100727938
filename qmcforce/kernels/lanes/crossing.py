"""Operations across the lanes, for kernels that take one walker at a time and fill the lanes otherwise."""

from __future__ import annotations

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from qmcforce.kernels.lanes.types import LanesType, pack, scalar_type, unpack


def _parts_in_lane(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, lane: Any
) -> list[Any]:
    fields = context.make_array(array_type)(context, builder, array)
    element, lanes = cgutils.get_item_pointer(context, builder, array_type, fields, [index]), array_type.dtype
    first = builder.bitcast(element, context.get_value_type(scalar_type(lanes.precision)).as_pointer())
    places = (builder.add(lane, lane.type(part * lanes.precision.width)) for part in range(lanes.parts))
    return [builder.gep(first, [place]) for place in places]


@intrinsic
def count_lanes(typing: Any, x: Any) -> Any:
    return types.intp(x), lambda context, *_: context.get_constant(types.intp, x.precision.width)


@intrinsic
def in_lane(typing: Any, x: Any, lane: Any) -> Any:
    """The plain number, in double precision, that one lane holds."""
    is_complex = x.kind == "complex"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            context.cast(
                builder, builder.extract_element(part, values[1]), scalar_type(x.precision), types.float64
            )
            for part in unpack(context, builder, values[0], x, x.precision)
        ]
        return cgutils.pack_struct(builder, parts) if is_complex else parts[0]

    return (types.complex128 if is_complex else types.float64)(x, types.intp), generate


@intrinsic
def with_lane(typing: Any, x: Any, lane: Any, number: Any) -> Any:
    """Real lanes with one of them replaced."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (part,) = unpack(context, builder, values[0], x, x.precision)
        own = context.cast(builder, values[2], types.float64, scalar_type(x.precision))
        return pack(builder, [builder.insert_element(part, own, values[1])])

    return x(x, types.intp, types.float64), generate


@intrinsic
def add_along(typing: Any, array: Any, first: Any, lane: Any, x: Any) -> Any:
    """array[first + j] += lane j of x, in that one `lane`, for as many j as the array has."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts, size = (
            unpack(context, builder, values[3], x, x.precision),
            _size(context, builder, array, values[0]),
        )
        for j in range(x.precision.width):
            index = builder.add(values[1], size.type(j))
            with builder.if_then(builder.icmp_signed("<", index, size), likely=True):
                places = _parts_in_lane(context, builder, array, values[0], index, values[2])
                for place, part in zip(places, parts, strict=True):
                    builder.store(
                        builder.fadd(builder.load(place), builder.extract_element(part, size.type(j))), place
                    )
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.intp, x), generate) if array.dtype == x else None


@intrinsic
def take_along(typing: Any, array: Any, first: Any, lane: Any) -> Any:
    """Lanes whose j-th is that one `lane` of array[first + j], or zero beyond the array's end."""
    lanes: LanesType = array.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = _size(context, builder, array, values[0])
        parts = unpack(context, builder, context.get_constant_null(lanes), lanes, lanes.precision)
        for j in range(lanes.precision.width):
            index = builder.add(values[1], size.type(j))
            is_there = builder.icmp_signed("<", index, size)
            index = builder.select(is_there, index, values[1])
            for k, place in enumerate(_parts_in_lane(context, builder, array, values[0], index, values[2])):
                number = builder.load(place)
                parts[k] = builder.insert_element(
                    parts[k], builder.select(is_there, number, number.type(0)), size.type(j)
                )
        return pack(builder, parts)

    return lanes(array, types.intp, types.intp), generate


def _size(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).nitems
