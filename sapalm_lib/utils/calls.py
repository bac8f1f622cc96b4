"""Calls by address, which numba lacks. Each is checked against the signature of its callee."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from sapalm_lib.utils.emitter import I64, Intrinsic, Value

_MISMATCH = "A kernel calls a function by address, with other types than it was compiled for."


def signature_digest(returns: types.Type, arguments: Iterable[types.Type]) -> int:
    """The same in every process. An array counts by its dtype and its number of dimensions."""
    text = repr([_plain(kind) for kind in (returns, *arguments)])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def _plain(kind: types.Type) -> object:
    if isinstance(kind, types.Array):
        return str(kind.dtype), kind.ndim
    if isinstance(kind, types.BaseTuple):
        return list(map(_plain, kind))
    if isinstance(kind, types.TypeRef):  # it has no value, so callers pass 0
        return "int64"
    return str(types.unliteral(kind))


def _caller(returns: types.Type) -> Callable[..., Any]:
    """Make call(address, arguments), for an address from ``jit.address``.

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
            entry = builder.load(builder.inttoptr(args[0], ir.ArrayType(I64, 2).as_pointer()))
            start, digest = cgutils.unpack_tuple(builder, entry, 2)
            differs = builder.icmp_signed("!=", digest, I64(signature_digest(returns, kinds)))
            with cgutils.if_unlikely(builder, differs):
                convention.return_user_exc(builder, TypeError, (_MISMATCH,))
            pointer = ir.PointerType(convention.get_function_type(returns, kinds))
            function = builder.inttoptr(start, pointer)
            values = cgutils.unpack_tuple(builder, args[1])
            status, result = convention.call_function(builder, function, returns, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returns(types.int64, arguments), emit

    return cast(Callable[..., Any], call)


call = _caller(types.void)
call_for_number = _caller(types.float64)
