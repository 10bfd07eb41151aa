"""Compiling a kernel once, however many other kernels call it.

Numba optimizes each function, and makes machine code and a Python wrapper for it, and does so again with all
its callees at every level above. Here a function is only translated to LLVM. The rest is done once, for each
kernel that Python calls.
"""

from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import numba
from numba.core import cgutils, codegen, compiler, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from fastse_kernels.cache import KernelCache


class _LinkedOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _entry(*arguments: Any) -> Any:
    return body(*arguments)  # type: ignore[name-defined]  # noqa: F821


class Kernel:
    """A function that both Python and other kernels can call. `options` are those of `numba.njit`."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self._options = function, options
        self.name = f"{function.__module__}.{function.__name__}"
        self._translated: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @cached_property
    def dispatcher(self) -> Any:
        entry = FunctionType(_entry.__code__, {"body": self, "__name__": __name__}, self.function.__name__)
        entry.__qualname__ = self.name  # which names its files in the cache
        dispatcher = numba.njit(entry, no_cfunc_wrapper=True, **self._options | {"forceinline": False})
        dispatcher._cache = KernelCache(entry)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        """What Numba takes this for, inside a kernel."""

        def declare(_: Any, *arguments: Any) -> Any:
            body = self._translate(tuple(map(types.unliteral, arguments)))

            def call(context: Any, builder: Any, _: Any, packed: Any) -> Any:
                context.add_linking_libs([body.library])
                values = cgutils.unpack_tuple(builder, packed[0])
                return context.call_internal(builder, body.fndesc, body.signature, values)

            return body.signature.return_type(types.StarArgTuple.from_types(body.signature.args)), call

        declare.__name__ = self.function.__name__
        callee = intrinsic(declare)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(callee)

    def _translate(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._translated:
            flags, target = compiler.Flags(), cpu_target.target_context
            cpu_target.options.parse_as_flags(flags, self._options | {"nopython": True})
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            self._translated[arguments] = compiler.compile_extra(
                cpu_target.typing_context,
                target,
                self.function,
                arguments,
                None,
                flags,
                {},
                library=_LinkedOnly(target.codegen(), self.name),
            )
        return self._translated[arguments]
