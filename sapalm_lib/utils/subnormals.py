"""Numbers below the least normal float take x86 processors many times longer than others.

Components that a penalty does not need shrink geometrically, and so pass through them.
A worker therefore has its processor treat them as zero.
"""

import platform
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils.emitter import Intrinsic, Value
from sapalm_lib.utils.jit import kernel

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_WORD = ir.IntType(32)

AS_ZERO = 0x8040  # the bits of the mode that flush results, and inputs


@intrinsic
def _exchange(typing: Context, keep: types.Integer, add: types.Integer) -> Intrinsic:
    """MXCSR = MXCSR & keep | add. Returns what it was."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        if not _IS_X86:
            return _WORD(0)
        word = cgutils.alloca_once(builder, _WORD)
        address = builder.bitcast(word, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        save, load = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(save, [address])
        before = builder.load(word)
        builder.store(builder.or_(builder.and_(before, args[0]), args[1]), word)
        builder.call(load, [address])
        return before

    return types.int32(types.int32, types.int32), emit


@kernel
def current_mode() -> int:
    """This thread's bits of AS_ZERO."""
    return int(_exchange(-1, 0) & AS_ZERO)


@kernel
def set_mode(bits: int) -> None:
    """Set them."""
    _exchange(~AS_ZERO, bits)
