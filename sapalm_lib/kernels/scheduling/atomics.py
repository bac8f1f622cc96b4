"""What numba lacks for lock-free work: atomic counters, yielding, and calls by address."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

yield_core = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


@intrinsic
def fetch_add(typing: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to counters[index] in one indivisible step, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = _cell(context, builder, signature, args)
        return builder.atomic_rmw("add", cell, args[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def load(typing: Any, counters: Any, index: Any) -> Any:
    """Read counters[index] afresh. Writes made before it was raised are then visible."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = _cell(context, builder, signature, args)
        return builder.load_atomic(cell, "acquire", 8)

    return types.int64(counters, types.intp), emit


def _caller(returns: Any) -> Any:
    """Make call(address, arguments), for a function compiled for exactly those arguments.

    A kernel that calls through an address is compiled once for all the user's functions, so
    it stays in the disk cache. Exceptions pass through as in any compiled call.
    """

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            convention, kinds = context.call_conv, tuple(arguments)
            pointer = ir.PointerType(convention.get_function_type(returns, kinds))
            function = builder.inttoptr(args[0], pointer)
            values = cgutils.unpack_tuple(builder, args[1])
            status, result = convention.call_function(builder, function, returns, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returns(types.int64, arguments), emit

    return call


call, call_for_number = _caller(types.void), _caller(types.float64)
