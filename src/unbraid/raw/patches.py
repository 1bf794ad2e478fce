"""Adding a short row of float32 values into an array at once, which numba does not do by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

PATCH = 8  # values in a row
ROW = ir.VectorType(ir.FloatType(), PATCH)


def _row_pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    if kind.dtype != types.float32 or kind.layout != "C" or kind.ndim != 1:
        raise TypeError("a patch lies in a contiguous float32 array")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), ROW.as_pointer())


def _add_patch(_: Any, values: Any, at: Any, height: Any, shape: Any) -> tuple[Any, Any]:
    """values[at : at + PATCH] += height * shape[:PATCH], with no check of bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _row_pointer(context, builder, values, arguments[0], arguments[1])
        source = _row_pointer(context, builder, shape, arguments[3], ir.IntType(64)(0))
        heights = ROW(ir.Undefined)
        for lane in range(PATCH):
            heights = builder.insert_element(heights, arguments[2], ir.IntType(32)(lane))
        added = builder.fmul(heights, builder.load(source, align=4))
        builder.store(builder.fadd(builder.load(target, align=4), added), target, align=4)
        return context.get_dummy_value()

    return types.none(values, types.int64, types.float32, shape), code


def _clear_patch(_: Any, values: Any, at: Any) -> tuple[Any, Any]:
    """values[at : at + PATCH] = 0, with no check of bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(ROW([0.0] * PATCH), _row_pointer(context, builder, values, *arguments), align=4)
        return context.get_dummy_value()

    return types.none(values, types.int64), code


add_patch: Any = intrinsic(_add_patch)
clear_patch: Any = intrinsic(_clear_patch)
