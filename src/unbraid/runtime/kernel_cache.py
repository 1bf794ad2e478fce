"""Keeping compiled kernels on disk under a digest of all that went into them.

numba's own cache goes by the kernel's source file. It misses a change to a callee or a constant in another file, and
compiles everything in a file again for a changed comment.
"""

import hashlib
import inspect
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from unbraid.runtime import plain_operations
from unbraid.runtime.kernel_files import KernelFiles, kernel_folders
from unbraid.runtime.turns import own_turn

log = logging.getLogger(__name__)


def _code_parts(code: CodeType, names: dict[str, Any]) -> Iterator[str]:
    """The instructions, their constants and the globals that they name; no line number and no path."""
    yield repr((code.co_code, code.co_names, code.co_varnames))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant, names)
        else:
            yield _describe(constant)
    yield from (_describe(names[name]) for name in code.co_names if name in names)


def _describe(value: Any) -> str:
    """A text that changes whenever `value` would compile to something else."""
    if hasattr(value, "py_func"):
        return kernel_digest(value.py_func) + repr(sorted(value.targetoptions.items()))
    if hasattr(value, "_defn"):  # an intrinsic, which may use its module's functions and the widths of vectors
        return inspect.getsource(sys.modules[value._defn.__module__]) + inspect.getsource(plain_operations)
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes()))
    if isinstance(value, type) and hasattr(value, "_fields"):
        fields = [(name, _describe(kind)) for name, kind in value.__annotations__.items()]
        return repr((value.__module__, value.__qualname__, fields))
    if isinstance(value, ModuleType | FunctionType | type):
        return value.__name__
    if isinstance(value, frozenset):
        return repr(sorted(map(_describe, value)))
    if parts := value if isinstance(value, tuple) else get_args(value):
        return repr([_describe(part) for part in parts])
    return repr(value)


@cache
def kernel_digest(function: FunctionType) -> str:
    """Covers the kernel's code, its callees and constants, and the named tuples in its annotations."""
    parts = [function.__module__, function.__qualname__, _describe(function.__defaults__)]
    parts += _code_parts(function.__code__, function.__globals__)
    parts += map(_describe, function.__annotations__.values())
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:20]


@cache
def _warn_not_kept(cause: str) -> None:
    log.warning("Compiled kernels cannot be kept (%s). Set NUMBA_CACHE_DIR to a folder that has room for them.", cause)


class KernelCache(FunctionCache):
    """Stands in for a dispatcher's cache. It is set up at the first call, when all callees are defined.

    A process that misses a kernel waits for its turn and looks again, so only one compiles it. The dispatcher ends the
    `turn` once the kernel is stored.
    """

    def __init__(self, dispatcher: Any) -> None:
        """numba's own would raise where no folder can be written."""
        self._dispatcher = dispatcher
        self._py_func = dispatcher.py_func
        self.turn = ExitStack()

    @cached_property
    def _stem(self) -> str:
        """With names like these, all installations can share one chosen folder."""
        build = f"{_describe(self._dispatcher)} {numba.__version__} {getattr(numba.config, 'BOUNDSCHECK', None)}"
        return f"{self._py_func.__name__}-{hashlib.sha256(build.encode()).hexdigest()[:20]}"

    @property
    def cache_path(self) -> str:
        return str(kernel_folders(self._py_func)[1] or "")

    @property
    def awaits_storing(self) -> bool:
        """Whether no folder has the kernel, for any signature, and one would take it."""
        folders, own = kernel_folders(self._py_func)
        return own is not None and not any((folder / f"{self._stem}.nbi").exists() for folder in folders)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it needs for compiling, which costs every command half a second."""
        rtsys.initialize(context)
        key = self._index_key(signature, context.codegen())
        folders, own = kernel_folders(self._py_func)
        stored = next(filter(None, (KernelFiles(folder, self._stem).load_whole(key) for folder in folders)), None)
        if stored is None and own:
            self.turn.enter_context(own_turn(own / f"{self._stem}.lock"))
            stored = KernelFiles(own, self._stem).load_whole(key, may_remove=True)
        return stored and CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A kernel that is not kept only costs the next call time."""
        if compiled.library.has_dynamic_globals:  # its code holds addresses of this process
            return
        if (own := kernel_folders(self._py_func)[1]) is None:
            _warn_not_kept("neither the installation nor the home folder can be written")
            return
        try:
            KernelFiles(own, self._stem).save(self._index_key(signature, compiled.codegen), compiled._reduce())
        except MemoryError:
            raise
        except Exception as error:  # a full disk, or a damaged index that could not be removed
            _warn_not_kept(getattr(error, "strerror", None) or "a damaged file is in the way")
