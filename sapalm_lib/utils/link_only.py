"""Compiling a subroutine only as far as its callers need.

numba optimizes and assembles every function, and then again as part of each caller. For one
that Python never calls, the first time is wasted.
"""

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Its functions can be linked into others, but have no machine code of their own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_specific()


class LinkOnly(Compiler):  # type: ignore[misc]
    """For numba's ``pipeline_class``."""

    def compile_extra(self, function: object) -> object:
        codegen = self.state.targetctx.codegen()
        self.state.library = _Library(codegen, "subroutine")
        return super().compile_extra(function)
