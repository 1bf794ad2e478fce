"""Choosing what turns a function into a kernel: our compiler, numba's plain one, or none."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from unbraid.runtime.interpreting import InterpretedKernel

# The versions whose private names compiling.py and kernel_cache.py were tested with. pyproject.toml allows no others.
OLDEST_NUMBA = (0, 61)
NEWEST_NUMBA = (0, 68)
PUBLIC_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
OPTIONS = PUBLIC_OPTIONS | {"no_cfunc_wrapper": True}
LEAF_OPTIONS = OPTIONS | {"_nrt": False}
log = logging.getLogger(__name__)


def _plain_kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **PUBLIC_OPTIONS)(function)
    except RuntimeError:  # no folder for a cache can be written
        return numba.njit(**PUBLIC_OPTIONS)(function)


@cache
def _own_compiler() -> type | None:
    cause = "has not been tested with unbraid"
    if OLDEST_NUMBA <= numba.version_info.short <= NEWEST_NUMBA:
        try:
            from unbraid.runtime.compiling import Kernel, check_private_names

            check_private_names()
        except (ImportError, AttributeError) as error:
            cause = f"lacks a name that unbraid's compiler uses ({error})"
        else:
            return Kernel
    log.warning(
        "numba %s %s, so kernels are compiled with plain njit and are slower. Install numba %d.%d to avoid that.",
        numba.__version__,
        cause,
        *NEWEST_NUMBA,
    )
    return None


def as_kernel(function: Callable[..., Any], *, allocates: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return InterpretedKernel(function)
    if compiler := _own_compiler():
        return compiler(function, OPTIONS if allocates else LEAF_OPTIONS)
    return _plain_kernel(function)
