"""Keeping compiled kernels on disk under a digest of all that went into them.

numba's own cache goes by the kernel's source file. It misses a change to a callee or a constant in another file, and
compiles everything in a file again for a changed comment.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from unbraid.runtime import plain_operations
from unbraid.runtime.turns import own_turn

CUT_SHORT = (EOFError, pickle.UnpicklingError)  # what reading an empty or truncated file raises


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


class KernelCache:
    """Stands in for a dispatcher's cache. It is set up at the first call, when all callees are defined.

    A process that misses a kernel waits for its turn and looks again, so only one compiles it. The dispatcher ends the
    `turn` once the kernel is stored.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self.turn = ExitStack()

    @cached_property
    def _stem(self) -> Path:
        """The kernel's files are this path with suffixes."""
        function = self._dispatcher.py_func
        usual_folder = FunctionCache(function).cache_path
        build = f"{_describe(self._dispatcher)} {numba.__version__} {getattr(numba.config, 'BOUNDSCHECK', None)}"
        name = f"{function.__name__}-{hashlib.sha256(build.encode()).hexdigest()[:20]}"
        # With names like these, all installations can share one chosen folder.
        chosen = os.environ.get("NUMBA_CACHE_DIR", "")
        return Path(chosen if os.access(chosen, os.W_OK) else usual_folder, name)

    @cached_property
    def _stored(self) -> FunctionCache:
        stored: Any = FunctionCache(self._dispatcher.py_func)
        stored._cache_file = IndexDataCacheFile(str(self._stem.parent), self._stem.name, source_stamp=0)
        return stored

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it needs for compiling, which costs every command half a second."""
        rtsys.initialize(context)
        with suppress(OSError, *CUT_SHORT):
            if (compiled := self._stored._load_overload(signature, context)) is not None:
                return compiled
        self.turn.enter_context(own_turn(self._stem.with_suffix(".lock")))
        with suppress(OSError):
            try:
                return self._stored._load_overload(signature, context)
            except CUT_SHORT:
                self._remove_files()
        return None

    def _remove_files(self) -> None:
        """All of them, as a new index would give the old numbered files to other signatures."""
        for path in list(self._stem.parent.glob(f"{self._stem.name}.*.nbc")):
            path.unlink(missing_ok=True)
        self._stem.with_suffix(".nbi").unlink(missing_ok=True)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*CUT_SHORT):  # a damaged index that could not be removed
            self._stored.save_overload(signature, compiled)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stored, name)
