"""Compiling a kernel and all that it calls as one piece.

numba optimises and assembles every function alone, with a wrapper for Python, and then does it all again inside each
caller. Here a callee is only translated. Its code is private to the kernel that Python calls, so LLVM is also free to
drop the many fields of a named tuple that the callee never reads.
"""

import gc
import logging
import time
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher

from unbraid.runtime.kernel_cache import KernelCache

SECONDS_BETWEEN_NOTES = 30
log = logging.getLogger(__name__)


def check_private_names() -> None:
    """Raise AttributeError if numba lacks a name that is overridden or called here or in the cache."""
    used = {
        JITCodeLibrary: (
            "_optimize_functions",
            "_optimize_final_module",
            "_finalize_final_module",
            "_ensure_finalized",
        ),
        Compiler: ("compile_extra",),
        CPUDispatcher: ("_numba_type_",),
        CPUTargetOptions: ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"),
        FunctionCache: ("_index_key",),
        IndexDataCacheFile: ("_dump", "_load_data"),
        CompileResult: ("_reduce", "_rebuild"),
    }
    for owner, names in used.items():
        for name in names:
            getattr(owner, name)


class _WholeLibrary(JITCodeLibrary):
    """The code of a kernel that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:  # as numba marks what it has linked in
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _CalleeLibrary(_WholeLibrary):
    """Code that is only ever linked into other code, and so is never assembled."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _WholeCompiler(Compiler):
    library_class: type[_WholeLibrary] = _WholeLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _CalleeCompiler(_WholeCompiler):
    library_class = _CalleeLibrary


class _NotedCache(KernelCache):
    """Says on the terminal why nothing seems to happen."""

    last_note = -float("inf")

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = super().load_overload(signature, context)
        if stored is None and time.monotonic() > _NotedCache.last_note + SECONDS_BETWEEN_NOTES:
            _NotedCache.last_note = time.monotonic()
            log.info("Compiling kernels for this processor. They are kept, so later calls start at once.")
        return stored


class Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options | {"nopython": True}, pipeline_class=_WholeCompiler)
        self._options, self._cache = options, _NotedCache(self)

    @cached_property
    def _callee(self) -> Any:
        options: dict[str, Any] = self._options | {"no_cpython_wrapper": True}
        return numba.njit(pipeline_class=_CalleeCompiler, **options)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel sees."""
        return self._callee._numba_type_

    @property
    def awaits_storing(self) -> bool:
        return bool(self._cache.awaits_storing)

    def compile(self, signature: Any) -> Any:
        """The collector would go through numba's many objects again and again, for a seventh of the time."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            with global_compiler_lock, self._cache.turn:
                return super().compile(signature)
        finally:
            if was_enabled:
                gc.enable()
