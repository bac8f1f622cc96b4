"""Calls by address, which numba lacks."""

from collections.abc import Sequence
from typing import cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.kernels.vector.emitter import Intrinsic, Value
from sapalm_lib.utils.jit import Function


def _caller(returns: types.Type) -> Function:
    """Make call(address, arguments), for a function compiled for exactly those arguments.

    A kernel that calls through an address is compiled once for all the user's functions, so
    it stays in the disk cache. Exceptions pass through as in any compiled call.
    """

    @intrinsic
    def call(typing: Context, address: types.Integer, arguments: types.BaseTuple) -> Intrinsic:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[Value]
        ) -> Value:
            convention = context.call_conv
            kinds = tuple(arguments)
            pointer = ir.PointerType(convention.get_function_type(returns, kinds))
            function = builder.inttoptr(args[0], pointer)
            values = cgutils.unpack_tuple(builder, args[1])
            status, result = convention.call_function(builder, function, returns, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returns(types.int64, arguments), emit

    return cast(Function, call)


call = _caller(types.void)
call_for_number = _caller(types.float64)
