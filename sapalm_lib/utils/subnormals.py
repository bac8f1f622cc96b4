"""Numbers below the least normal float take x86 processors many times longer than others.

Components that a penalty does not need shrink geometrically, and so pass through them.
A worker therefore has its processor treat them as zero.
"""

import platform

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sapalm_lib.utils.emitter import I64, Emitter, Value, instructions
from sapalm_lib.utils.jit import kernel

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_WORD = ir.IntType(32)

AS_ZERO = 0x8040  # the bits of the mode that flush results, and inputs


@instructions(types.int64)
def _exchange(e: Emitter, keep: Value, add: Value) -> Value:
    """MXCSR = MXCSR & keep | add. Returns what it was."""
    if not _IS_X86:
        return I64(0)
    builder = e.builder
    word = cgutils.alloca_once(builder, _WORD)
    address = builder.bitcast(word, cgutils.voidptr_t)
    e.call("llvm.x86.sse.stmxcsr", ir.VoidType(), address)
    before = builder.zext(builder.load(word), I64)
    builder.store(builder.trunc(builder.or_(builder.and_(before, keep), add), _WORD), word)
    e.call("llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
    return before


@kernel
def current_mode() -> int:
    """This thread's bits of AS_ZERO."""
    return int(_exchange(-1, 0) & AS_ZERO)


@kernel
def set_mode(bits: int) -> None:
    """Set them."""
    _exchange(~AS_ZERO, bits)
