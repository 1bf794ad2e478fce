"""Instructions that numba has no word for: comparing many values at once, reading ahead, and unaligned words."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unbraid.runtime import plain_operations
from unbraid.runtime.plain_operations import NARROW, WIDE

_INDEX = ir.IntType(32)
_WORD = ir.IntType(64)
_BYTE = ir.IntType(8)
Compiled = tuple[Any, Callable[..., Any]]


def operation(definition: Callable[..., Compiled]) -> Callable[..., Any]:
    """`definition` takes a typing context and its arguments' types, and gives a signature and a writer of code.

    Its equal in plain_operations.py stands in where kernels run as Python.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return getattr(plain_operations, definition.__name__)
    return intrinsic(definition)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    """To the place, given second, in the array that is given first. `count` values from there on will be read."""
    kind = signature.args[0]
    if kind.layout != "C" or kind.ndim != 1:
        raise TypeError("the array must be flat and contiguous")
    array = context.make_array(kind)(context, builder, arguments[0])
    place = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if count and numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        for end in (place, builder.add(place, place.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.gep(array.data, [place])


def _compared(context: Any, builder: Any, signature: Any, arguments: Any, count: int, signs: tuple[str, ...]) -> Any:
    """A bit for each of `count` values that stands to each of the later arguments as its sign says."""
    dtype = signature.args[0].dtype
    vector = ir.VectorType(context.get_data_type(dtype), count)
    values = builder.load(builder.bitcast(_pointer(context, builder, signature, arguments, count), vector.as_pointer()))
    values.align = 1
    holds = ir.VectorType(ir.IntType(1), count)([1] * count)
    for sign, bound, kind in zip(signs, arguments[2:], signature.args[2:], strict=True):
        first = builder.insert_element(vector(None), context.cast(builder, bound, kind, dtype), _INDEX(0))
        bounds = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, count)(None))
        if isinstance(dtype, types.Float):
            holds = builder.and_(holds, builder.fcmp_ordered(sign, values, bounds))
        else:
            compare = builder.icmp_signed if dtype.signed else builder.icmp_unsigned
            holds = builder.and_(holds, compare(sign, values, bounds))
    return builder.zext(builder.bitcast(holds, ir.IntType(count)), _WORD)


@operation
def bits_between(_: Any, values: Any, first: Any, low: Any, high: Any) -> Compiled:
    """A bit for each of the WIDE values from `first` on that lies from `low` to `high`, which take the values' type."""
    return types.int64(values, first, low, high), lambda *given: _compared(*given, WIDE, (">=", "<="))  # type: ignore[call-arg]


@operation
def bits_above(_: Any, values: Any, first: Any, level: Any) -> Compiled:
    """A bit for each of the NARROW values from `first` on that exceeds `level`."""
    return types.int64(values, first, level), lambda *given: _compared(*given, NARROW, (">",))  # type: ignore[call-arg]


@operation
def word_at(_: Any, data: Any, first: Any) -> Compiled:
    """The eight bytes from `first` on, as one unsigned number."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, 8)
        return builder.load(builder.bitcast(pointer, _WORD.as_pointer()), align=1)

    return types.uint64(data, first), code


@operation
def prefetch(_: Any, values: Any, place: Any) -> Compiled:
    """Start to bring a value into the cache, and go on without waiting. Any place is harmless."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.bitcast(_pointer(context, builder, signature, arguments, 0), _BYTE.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        for_reading = _INDEX(0)
        keep_close = _INDEX(3)
        as_data = _INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, for_reading, keep_close, as_data])
        return context.get_dummy_value()

    return types.none(values, place), code
