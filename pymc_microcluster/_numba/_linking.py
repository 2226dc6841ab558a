"""Compiling a kernel and the functions that it calls as one unit.

By itself Numba optimises each function together with everything that it calls, and makes machine
code of it. A helper at the bottom of five calls is then compiled six times. Here a helper is only
translated, and LLVM optimises it once, inside the kernel.
"""

import gc
from typing import Any

from numba.core import codegen, compiler, registry

#: Compiling makes millions of objects that stay alive, so collecting garbage early wastes time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
# Reference counts are atomic, and updating one for each array of a state on each call costs
# more than the arithmetic of a hot loop. Code that allocates nothing can do without them.
NO_ALLOCATION: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
#: Numba's passes for closures, comprehensions and array expressions, which no helper has.
_IDLE_PASSES = {"inline_closure_likes", "nopython_rewrites"}


class _Flags(compiler.Flags):
    """Numba's flags, with a quicker hash and comparison that give the same answers.

    They are part of a key that is looked up dozens of times for each indexing of an array, which
    otherwise takes a quarter of the time to compile.
    """

    __slots__ = ()
    _DEFAULTS, _HASH = compiler.Flags().values(), hash(compiler.Flags())

    def values(self) -> dict[str, Any]:
        return self._DEFAULTS | self._values

    def __hash__(self) -> int:
        return self._HASH


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Leave out Numba's first round, which the optimisation of the whole kernel repeats."""
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    def _optimize_final_module(self) -> None:
        # LLVM may change the arguments of a private function, and drops it once it is inlined.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._optimize_final_module()


class KernelCompiler(compiler.Compiler):
    """Numba's pipeline for a function that Python calls."""

    def compile_extra(self, func: Any) -> Any:
        """Compile ``func`` with its helpers."""
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        self.state.flags = _Flags(self.state.flags)
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and _OBJECTS_BETWEEN_COLLECTIONS)
        try:
            return super().compile_extra(func)
        finally:
            gc.set_threshold(*thresholds)


#: The options of every function that Python calls.
ENTRY_POINT: dict[str, Any] = {"pipeline_class": KernelCompiler, "no_cfunc_wrapper": True}


class _HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


def compile_helper(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Translate ``function`` for these types of arguments, and return Numba's result."""
    target, flags = registry.cpu_target, _Flags()
    target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing, context = target.typing_context, target.target_context
    library = _HelperLibrary(context.codegen(), function.__qualname__)
    pipeline = _HelperCompiler(typing, context, library, arguments, None, flags, {})
    return pipeline.compile_extra(function)
