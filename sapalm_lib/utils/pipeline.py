"""numba's compiler, without the work that code which allocates nothing does not need."""

import gc
from types import SimpleNamespace

from llvmlite import binding as llvm
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager

# The others rewrite closures, comprehensions and array expressions, and release references.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Code(JITCodeLibrary):  # type: ignore[misc]
    """Optimized once, as a whole. numba would first optimize each function by itself."""

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout
        tidy = llvm.create_new_module_pass_manager()
        tidy.add_sroa_pass()
        tidy.add_simplify_cfg_pass()
        tidy.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        """The linker keeps only what is called already, so each callee goes after its callers."""
        callees = library._linking_libraries if isinstance(library, _LinkOnlyCode) else []
        for callee in library, *callees:
            if callee in self._linking_libraries:
                self._linking_libraries.remove(callee)
            super().add_linking_library(callee)


class _LinkOnlyCode(_Code):
    """It is linked into kernels, together with its callees, and has no machine code of its own."""

    attribute = "noinline"  # since each copy of a loop would be vectorized and assembled anew
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.add_function_attribute(self.attribute)

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _InlinedCode(_LinkOnlyCode):
    attribute = "alwaysinline"


class ForKernels(Compiler):  # type: ignore[misc]
    """For numba's ``pipeline_class``."""

    code = _Code

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("nopython")
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]

    def compile_extra(self, function: object) -> object:
        self.state.library = self.code(self.state.targetctx.codegen(), "sapalm_lib")
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # compiling makes very many objects, and little garbage
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class ForSubroutines(ForKernels):
    """For a function that Python never calls, and that is assembled as part of each caller."""

    code = _LinkOnlyCode


class ForInlining(ForSubroutines):
    """The same, within each call. numba's ``forceinline`` would spread to all that it calls."""

    code = _InlinedCode
