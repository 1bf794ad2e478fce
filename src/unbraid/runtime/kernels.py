"""How kernels are compiled, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from unbraid.runtime.compilers import as_kernel

Array = NDArray[Any]
HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio spreads bits evenly
Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel, int() keeps a narrow type, and every signed index is tested for being negative.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. A kernel releases the GIL, so plain threads run it in parallel."""
    return cast(Function, as_kernel(function, allocates=True))


def leaf(function: Function) -> Function:
    """A kernel that allocates nothing, and so counts no references; that would cost more than a short call does."""
    return cast(Function, as_kernel(function, allocates=False))


def starts_of(counts: Array) -> Array:
    """Offsets of consecutive groups of the given sizes, with the total at the end."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def gather_ranges(first: Array, counts: Array) -> Array:
    """The indices first[0], first[0] + 1, ... (counts[0] of them), then the same for first[1], and so on."""
    starts = starts_of(counts)
    return np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)


def pairs_within(low: Array, high: Array, values: Array) -> tuple[Array, Array]:
    """All pairs of a range i and a value j with low[i] <= values[j] <= high[i], in order of i and then of value."""
    order = np.argsort(values, kind="stable")
    first = np.searchsorted(values[order], low)
    end = np.searchsorted(values[order], high, "right")
    return np.repeat(np.arange(len(low)), end - first), order[gather_ranges(first, end - first)]


@leaf
def first_at_or_after(rising: Array, low: int, high: int, wanted: float) -> int:
    """The first place in low:high whose value is at least `wanted`."""
    place = unsigned(low)
    left = unsigned(max(high - low, 0))
    one = unsigned(1)
    while left > one:  # with no branch to mispredict
        half = left >> one
        place = place + half * unsigned(rising[place + half] < wanted)
        left = left - half
    return signed(place) + (left > 0 and rising[place] < wanted)


@leaf
def threshold_for(heights: Array, count: int) -> float:
    """A level that about `count` of the positive float32 heights exceed; ties can make it more, never fewer.

    It is found by bisection, as counting has no branches and is far quicker than sorting.
    """
    if len(heights) <= count:
        return 0.0
    highest = np.float32(0)
    for at in range(len(heights)):
        highest = max(highest, heights[at])
    high = np.float64(highest)
    low = 1e-9 * high
    for _ in range(24):
        middle = np.float32(np.sqrt(low * high))
        above = 0
        for at in range(len(heights)):
            above += heights[at] > middle
        low, high = (np.float64(middle), high) if above >= count else (low, np.float64(middle))
        if above == count:
            break
    return low
