"""Aids that make calls between the kernels of this folder cheap to compile and to run.

numba optimises every function, and makes machine code of it, together with all that it calls. In a
deep tree of calls that would do the lowest functions dozens of times over. A `callee` is only
translated to LLVM's language, and is optimised once, within the kernel that needs it.

A small model's rates take a few nanoseconds, and pass through several functions that are each
handed a dozen arrays. numba counts the references to every array at every call, which would take
far longer than the arithmetic. So the kernels pass their arrays on as `borrowed`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite.binding import Linkage
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def callee(function: F) -> F:
    """Compile a function that only kernels call. It needs no entry from Python, and no cache."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def small(function: F) -> F:
    """Compile a callee that LLVM is to write out at each call."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    """A callee's code, which is there only to be linked into its callers."""

    def _optimize_final_module(self) -> None:
        """Set a copy aside for the callers, and leave LLVM no function to make machine code of."""
        self._for_callers = self._final_module.clone()
        for own, copy in zip(
            self._final_module.functions, self._for_callers.functions, strict=True
        ):
            if not own.is_declaration:
                own.linkage = "available_externally"
                if copy.linkage == Linkage.external:
                    copy.linkage = "linkonce_odr"

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class _CalleeCompiler(Compiler):  # type: ignore[misc]
    """numba's usual compiler, whose code is only for linking."""

    def define_pipelines(self) -> Any:
        # These methods are private to numba. If it lacks one, compiling only takes longer.
        relied_on = ("_optimize_final_module", "_get_module_for_linking", "_ensure_finalized")
        if all(hasattr(JITCodeLibrary, name) for name in relied_on):
            self.state.library = _ForLinking(self.state.targetctx.codegen(), "callee")
        return super().define_pipelines()


_OPTIONS = {"error_model": "numpy", "pipeline_class": _CalleeCompiler, "no_cfunc_wrapper": True}


def _borrowed(typing_context: Any, value: Any) -> Any:
    """Return an array, or a tuple of arrays, whose references are not counted.

    This is a numba intrinsic. Use it only on a kernel's arguments, which its caller keeps alive.
    """

    def without_owner(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for k, part in enumerate(kind):
            inner = without_owner(context, builder, part, builder.extract_value(item, k))
            item = builder.insert_value(item, inner, k)
        return item

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return without_owner(context, builder, value, arguments[0])

    return value(value), generate


borrowed: Any = intrinsic(_borrowed)
