"""A value of 32 float32 lanes that kernels keep in registers.

numba leaves a sum over a short row in memory, which makes a small network ten times as slow. Every lane is computed by
plain multiplication and addition in a fixed order, so results are the same on every processor.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model
from numpy.typing import NDArray

from unbraid.runtime.machine import Compiled, operation
from unbraid.runtime.plain_operations import LANES

CACHE_LINE = 64  # bytes, on x86 and most ARM processors
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


Vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    if kind.dtype != types.float32 or kind.layout != "C" or kind.ndim != 2:
        raise TypeError("vectors are rows of a contiguous float32 matrix")
    rows = context.make_array(kind)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(rows.shape, 0))
    return builder.bitcast(builder.gep(rows.data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


@operation
def load(_: Any, rows: Any, row: Any) -> Compiled:
    """A row of a matrix with LANES columns."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return Vector(rows, row), code


@operation
def load_from(_: Any, values: Any, first: Any) -> Compiled:
    """LANES values of a flat array of float32 or of bytes, from any place in it."""
    if values.dtype not in (types.float32, types.uint8) or values.layout != "C" or values.ndim != 1:
        raise TypeError("vectors are read from a flat and contiguous array of float32 or of bytes")

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(values)(context, builder, arguments[0])
        place = context.cast(builder, arguments[1], signature.args[1], types.intp)
        if numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
            for end in (place, builder.add(place, place.type(LANES - 1))):
                cgutils.do_boundscheck(context, builder, end, array.nitems)
        kind = ir.VectorType(context.get_data_type(values.dtype), LANES)
        lanes = builder.load(builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer()), align=1)
        return lanes if values.dtype == types.float32 else builder.uitofp(lanes, _VECTOR)

    return Vector(values, first), code


@operation
def store(_: Any, rows: Any, row: Any, vector: Any) -> Compiled:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(rows, row, vector), code


@operation
def spread(_: Any, value: Any) -> Compiled:
    """One number in every lane."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.cast(builder, arguments[0], signature.args[0], types.float32)
        first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return Vector(value), code


@operation
def add(_: Any, first: Any, second: Any) -> Compiled:
    return Vector(first, second), lambda _, builder, __, arguments: builder.fadd(*arguments)


@operation
def multiply(_: Any, first: Any, second: Any) -> Compiled:
    return Vector(first, second), lambda _, builder, __, arguments: builder.fmul(*arguments)


@operation
def where_positive(_: Any, gate: Any, values: Any) -> Compiled:
    """`values` in the lanes where `gate` is above 0, and 0 in the others."""

    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], _VECTOR(None)), arguments[1], _VECTOR(None))

    return Vector(gate, values), code


def _folded(builder: Any, lanes: Any, join: Callable[[Any, Any], Any]) -> Any:
    """Halves are joined until one lane is left."""
    half = LANES // 2
    while half:
        masks = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
        lanes = join(*(builder.shuffle_vector(lanes, lanes, mask) for mask in masks))
        half = half // 2
    return builder.extract_element(lanes, _INDEX(0))


@operation
def total(_: Any, vector: Any) -> Compiled:
    return types.float32(vector), lambda _, builder, __, arguments: _folded(builder, arguments[0], builder.fadd)


@operation
def largest(_: Any, vector: Any) -> Compiled:
    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _folded(builder, arguments[0], lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return types.float32(vector), code


@operation
def square_root(_: Any, vector: Any) -> Compiled:
    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), arguments)

    return Vector(vector), code


@operation
def float_bits(_: Any, value: Any) -> Compiled:
    """The bits of a number as a float32. Among positive numbers they rise with it, much as its logarithm does."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.cast(builder, arguments[0], signature.args[0], types.float32)
        return builder.sext(builder.bitcast(number, _INDEX), ir.IntType(64))

    return types.int64(value), code


@operation
def positive_lanes(_: Any, vector: Any) -> Compiled:
    """A whole number with a bit set for each lane that is above 0."""

    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        lanes = builder.bitcast(builder.fcmp_ordered(">", arguments[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.zext(lanes, ir.IntType(64))

    return types.int64(vector), code


@operation
def lowest_bit(_: Any, bits: Any) -> Compiled:
    return types.int64(bits), lambda _, builder, __, arguments: builder.cttz(arguments[0], cgutils.true_bit)


def aligned(values: NDArray[Any]) -> NDArray[Any]:
    """A copy that begins on a cache line, so that no vector straddles more lines than it must."""
    padded = np.empty(values.nbytes + CACHE_LINE, np.uint8)
    copy = padded[-padded.ctypes.data % CACHE_LINE :][: values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy
